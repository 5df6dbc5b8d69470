from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord, SpectralCoord
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS
from reference import kinds
from whole_skies import CENTRE, blob, noisy, track

import unfringe
from unfringe.model.units import ARCSEC, LIGHT_SPEED

REST, PIXEL = 1420.405752e6, 4 * ARCSEC
CHANNELS = REST * (1 - np.linspace(115e3, -115e3, 24) / LIGHT_SPEED)  # 10 km/s apart


def profile(frequency, middle, width=12.0):
    return np.exp(-(((LIGHT_SPEED * (1 - frequency / REST) / 1e3 - middle) / width) ** 2) / 2)


def night(days, path, rng):
    """A line at 20 km/s in the LSR, shifted by Astropy to the telescope."""
    where = track(CHANNELS, 2)
    where = replace(where, time=where.time + days)
    times, index = np.unique(where.time, return_inverse=True)
    site = EarthLocation.from_geocentric(*where.observation.antennas[0], unit="m")
    still = {"pm_ra_cosdec": 0 * units.mas / units.yr, "pm_dec": 0 * units.mas / units.yr}
    target = SkyCoord(
        *CENTRE, 1, unit=("rad", "rad", "Mpc"), radial_velocity=0 * units.km / units.s, **still
    )
    with iers.conf.set_temp("auto_download", False):
        seen = [site.get_itrs(Time(time, format="mjd")) for time in times]
        shifts = [SpectralCoord(1 * units.Hz, observer=one, target=target) for one in seen]
        factor = np.array(
            [one.with_observer_stationary_relative_to("lsrk").value for one in shifts]
        )
    unfringe.write(noisy(where, profile(where.frequency * factor[index], 20), 0.01, rng), path)


@pytest.mark.filterwarnings("ignore")
def test_nights_half_a_year_apart_line_up(cli, rng):
    night(-90, "a.ms", rng)
    night(90, "b.uvfits", rng)
    data, means = unfringe.read("a.ms", "b.uvfits", frame="lsrk"), []
    for part in (data.take(data.time < 60_000), data.take(data.time > 60_000)):
        speeds = LIGHT_SPEED * (1 - part.frequency / REST) / 1e3
        means.append(np.average(speeds, weights=part.values.real))
    assert means == pytest.approx([20, 20], abs=0.1)
    assert data.observation.spectral_frame == "LSRK"
    assert np.allclose(np.diff(np.unique(data.frequency)), CHANNELS[1] - CHANNELS[0], rtol=1e-3)
    some = unfringe.read("a.ms", "b.uvfits", channels="0:1")
    assert "doppler_drift" in kinds(unfringe.image(some, cube=True, size=16, threads=1))


def test_averaged_channels_are_weighted_means(tmp_path, rng):
    where = track(CHANNELS, 1)
    data = replace(noisy(where, 0, 1, rng), sigma=rng.uniform(1, 2, len(where)))
    unfringe.write(data, tmp_path / "a.ms")
    found, weight = unfringe.read(tmp_path / "a.ms", average=4), data.weight.reshape(-1, 4)
    assert np.allclose(found.values, np.average(data.values.reshape(-1, 4), 1, weight), atol=1e-5)
    assert np.allclose(found.weight, weight.sum(axis=1), rtol=1e-5)
    assert np.allclose(found.u, data.u.reshape(-1, 4).mean(axis=1), rtol=1e-9)


def test_a_cube_has_emission_and_absorption_at_their_velocities(cli, rng):
    where = track(CHANNELS, 8)
    slope = 1 + 200 * (where.frequency / REST - 1)
    clean = blob(where, 8 * PIXEL, 0) * (slope - 0.3 * profile(where.frequency, -20))
    clean += blob(where, -6 * PIXEL, 5 * PIXEL, 2 * PIXEL) * profile(where.frequency, 25)
    unfringe.write(noisy(where, clean, 0.1, rng), "a.ms")
    line = ("--rest-frequency", "1420.405752MHz", "--continuum", "0:4,19:23", "--channels", "2:21")
    cli("image", "a.ms", *line, "--size", 48, "--pixel", "4arcsec", "--threads", 1)
    result = unfringe.read_result("a.image.fits")
    speeds = result.tables["spectrum"]["velocity"]
    assert speeds == pytest.approx(np.arange(95, -96, -10)) and not result.warnings
    assert not result.image[[0, -1]].any()
    emission = result.image[:, 21:38, 22:39].sum(axis=(1, 2))
    assert emission == pytest.approx(profile(CHANNELS[2:22], 25), abs=0.06)
    assert result.maps["restored"][11, 24, 16] == pytest.approx(-0.3 * 0.917, abs=0.015)
    assert result.maps["moment1"][[29, 24], [30, 16]] == pytest.approx([25, -20], abs=1.5)
    assert result.maps["moment0"][24, 16] == pytest.approx(-0.3 * 12 * 2.507, rel=0.08)
    for name in ("a.image.fits", "a.image.restored.fits"):
        axis = WCS(name).spectral.wcs_pix2world(np.arange(20), 0)[0]
        assert axis / 1e3 == pytest.approx(speeds)
    model = unfringe.predict("a.image.fits", unfringe.read("a.ms", channels="9"))
    assert np.abs(model.values).max() == pytest.approx(1, abs=0.06)
    assert "none of" in cli.fails("image", "a.ms", "--continuum", "50:59", "-o", "b.fits")
    spectral_cube = pytest.importorskip("spectral_cube")
    cube = spectral_cube.SpectralCube.read("a.image.restored.fits")
    assert cube.spectral_axis.to_value("km/s") == pytest.approx(speeds)
