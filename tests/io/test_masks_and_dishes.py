"""Masks and single-dish images, against places and units that Astropy computes."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from unfringe import Grid, UnfringeError
from unfringe.io.images.masks import read_mask
from unfringe.io.images.single_dish import read_single_dish
from unfringe.model.observation import Observation, SpectralWindow
from unfringe.model.units import ARCSEC, LIGHT_SPEED

pytestmark = pytest.mark.usefixtures("cli")
REST, GRID = 230.538e9, Grid((40, 48), ARCSEC)
MIDDLE = SkyCoord(180, -60, unit="deg")
SPOT = MIDDLE.spherical_offsets_by(10 * units.arcsec, -6 * units.arcsec)
EAST, NORTH = np.meshgrid(GRID.east / ARCSEC - 10, GRID.north / ARCSEC + 6)
SEEN = Observation(
    centre=(MIDDLE.ra.rad, MIDDLE.dec.rad),
    dish=12.0,
    windows=(SpectralWindow((REST,), 1e6),),
    spectral_frame="LSRK",
)
RA, DEC = SPOT.to_string("hmsdms", sep=":", precision=5).split()
CASA = f"[{RA}, {DEC.replace(':', '.')}]"
CIRCLE = np.hypot(EAST, NORTH) < 4.3
BOX = (np.abs(EAST) < 6.5) & (np.abs(NORTH) < 2.5)
CORNERS = (
    SPOT.spherical_offsets_by(*[s * 6.5, s * 2.5] * units.arcsec).to_string(precision=8).split()
    for s in (1, -1)
)


def at(speeds):
    return REST * (1 - np.array(speeds) * 1e3 / LIGHT_SPEED)


def image(function, pixel, side, galactic=False, **cards):
    """A turned TAN image of a function of the arcseconds from SPOT, and of km/s."""
    middle = MIDDLE.galactic.spherical if galactic else MIDDLE.spherical
    kinds = ("GLON-TAN", "GLAT-TAN") if galactic else ("RA---TAN", "DEC--TAN")
    header = fits.Header({"CROTA2": 20.0, "RADESYS": "ICRS"})
    for n, kind, angle, sign in zip((1, 2), kinds, (middle.lon, middle.lat), (-1, 1), strict=True):
        header.update({f"CTYPE{n}": kind, f"CRVAL{n}": angle.deg, f"CRPIX{n}": side / 2})
        header[f"CDELT{n}"] = sign * pixel / 3600
    apart = WCS(header).pixel_to_world(*np.indices((side, side))[::-1]).separation(SPOT).arcsec
    header.update(CTYPE3="VRAD", CUNIT3="km/s", CRVAL3=-10.0, CDELT3=0.5, CRPIX3=1.0)
    header.update({"RESTFRQ": REST, "SPECSYS": "LSRK"} | cards)
    return fits.PrimaryHDU(function(apart, np.arange(-10, 10.1, 0.5)[:, None, None]), header)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        (f'# Region file format: DS9\r\nicrs\r\ncircle({RA},{DEC},4.3") # color=red', CIRCLE),
        (f'galactic; circle({SPOT.galactic.l.deg},{SPOT.galactic.b.deg},4.3")', CIRCLE),
        ("image\ncircle(15,15,4.3)", CIRCLE),
        (f'fk5\nbox({RA},{DEC},13",5",0)\n-circle({RA},{DEC},4.3")', BOX & ~CIRCLE),
        (f'icrs\ncircle({RA},{DEC},0.01")', np.hypot(EAST, NORTH) < 0.1),
        (f"#CRTFv0\ncircle[{CASA}, 4.3arcsec] coord=J2000", CIRCLE),
        (f"#CRTFv0\ncenterbox[{CASA}, [13arcsec, 5arcsec]] coord=ICRS", BOX),
        ("#CRTFv0\nbox[[{}deg, {}deg], [{}deg, {}deg]]".format(*np.ravel([*CORNERS])), BOX),
        (f"ellipse[{CASA}, [6.2arcsec, 2.2arcsec], 90deg]", np.hypot(EAST / 6.2, NORTH / 2.2) < 1),
        ("#CRTFv0\ncircle[[14pix, 14pix], 4.3pix]", CIRCLE),
    ],
)
def test_regions_land_on_their_pixels(text, wanted):
    Path("mask").write_text(text)
    assert np.array_equal(pickle.loads(pickle.dumps(read_mask("mask"))).on(GRID, SEEN), wanted)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('icrs\ncircle(10,10,4")', "leaves no pixel"),
        ("image\ncircle(15,15,4)\npanda(1,1,0,360,4,1,2,1)", "cannot be read"),
        ("# nothing", "no region"),
        ("#CRTFv0\ncircle[[1pix]]", "a mask"),
    ],
)
def test_a_useless_mask_is_refused(text, message):
    Path("mask").write_text(text)
    with pytest.raises(UnfringeError, match=f"^mask: .*{message}"):
        read_mask("mask").on(GRID, SEEN)


def test_a_mask_cube_follows_its_coordinates_and_its_velocities():
    image(lambda r, v: np.where((r < 6) & (v > 0), 1.0, np.nan), 0.8, 64, True).writeto("a.fits")
    mask, radius = read_mask("a.fits"), np.hypot(EAST, NORTH)
    planes = mask.on(GRID, SEEN, at([14, 8, 2, -4]))
    assert planes.any(axis=(1, 2)).tolist() == [False, True, True, False]
    assert planes[1][radius < 5.4].all() and not planes[1][radius > 6.6].any()
    assert np.array_equal(mask.on(GRID, SEEN), planes[1])
    with pytest.raises(UnfringeError, match="cover no channel"):
        mask.on(GRID, SEEN, at([50, 51]))
    fits.writeto("b.fits", CIRCLE * 1)
    assert np.array_equal(read_mask("b.fits").on(GRID, SEEN), CIRCLE)
    with pytest.raises(UnfringeError, match="no sky coordinates"):
        read_mask("b.fits").on(Grid((8, 8), ARCSEC), SEEN)


def cloud(radius, speeds):
    return np.exp(-((radius / 25) ** 2)) * (12 + speeds)


@pytest.mark.parametrize("kind", ["Jy/beam", "K (Tmb)", "BEAMS", "VELO-LSR"])
def test_a_single_dish_cube_is_resampled_in_jansky_per_beam(kind):
    beam = {} if kind == "BEAMS" else {"BMAJ": 28 / 3600, "BMIN": 28 / 3600}
    unit = image(cloud, 6, 24, kind == "BEAMS", BUNIT="Jy/beam", **beam)
    more = []
    if kind == "K (Tmb)":
        area = np.pi * (28 * units.arcsec) ** 2 / (4 * np.log(2))
        law = units.brightness_temperature(REST * units.Hz, area)
        unit.data, unit.header["BUNIT"] = units.Jy.to(units.K, unit.data, law), kind
    if kind == "BEAMS":
        columns = {"BMAJ": 28.0, "BMIN": 28.0, "BPA": 0.0}
        made = [fits.Column(n, "E", array=np.full(41, v)) for n, v in columns.items()]
        more = [fits.BinTableHDU.from_columns(made, name="BEAMS")]
    if kind == "VELO-LSR":
        unit.header.update(CTYPE3=kind, VELREF=257, CUNIT3="m/s", CRVAL3=-1e4, CDELT3=500.0)
        del unit.header["RESTFRQ"], unit.header["SPECSYS"]
    unit.data[:, :2] = np.nan
    fits.HDUList([unit, *more]).writeto("a.fits")
    dish = read_single_dish("a.fits", REST).in_channels(SEEN, at([4.1, 3.1, 2.1]))
    found = dish.at(SEEN, GRID.east, GRID.north[:, None])
    wanted = cloud(np.hypot(EAST, NORTH), np.array([4.1, 3.1, 2.1])[:, None, None])
    assert np.abs(found - wanted).max() < 0.01 and dish.beams[:, 0] == pytest.approx(28 * ARCSEC)
    assert np.isnan(dish.at(SEEN, np.array([0, 200 * ARCSEC]), 0)[:, 1]).all()


def test_a_single_dish_that_cannot_be_used_is_refused():
    def read(**cards):
        image(cloud, 6, 24, **cards).writeto("a.fits", overwrite=True)
        return read_single_dish("a.fits")

    for cards, message in [
        ({"BUNIT": "K"}, "no beam"),
        ({"BMAJ": 0.01}, "no unit"),
        ({"BMAJ": 0.01, "BUNIT": "K (Ta*)"}, "antenna temperature"),
        ({"BMAJ": 0.01, "BUNIT": "K", "RESTFRQ": 0.0}, "RESTFRQ"),
    ]:
        with pytest.raises(UnfringeError, match=f"^a.fits: .*{message}"):
            read(**cards)
    dish = read(BMAJ=0.01, BUNIT="K")
    with pytest.raises(UnfringeError, match="does not cover the data at"):
        dish.in_channels(SEEN, at([9, 10, 11]))
    far = replace(SEEN, centre=(MIDDLE.ra.rad, MIDDLE.dec.rad + 85 * ARCSEC))
    with pytest.raises(UnfringeError, match="does not cover the field"):
        dish.at(far, GRID.east, GRID.north[:, None])
