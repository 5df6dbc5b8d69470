"""What the header of a user's FITS image says of its sky, polarisations, spectrum and unit."""

import re
from typing import Any, NamedTuple

import numpy as np
from astropy import units

from unfringe.io.fitsfile import celestial_frame, keyword, rest_frequency, spectral_frame
from unfringe.io.radio.correlations import STOKES
from unfringe.io.radio.rows import parallel_hands
from unfringe.model.errors import UnfringeError
from unfringe.model.observation import Observation
from unfringe.model.projection import LONGITUDES, Projection
from unfringe.model.types import Array
from unfringe.model.units import LIGHT_SPEED

_LINEAR = {"FREQ": "Hz", "WAVE": "m", "AWAV": "m"}
_VELOCITIES = ("VRAD", "VOPT", "VELO", "FELO", "ZOPT", "BETA")
_AIPS_FRAMES = {"LSR": "LSRK", "HEL": "BARYCENT", "OBS": "TOPOCENT"}
_SPELLINGS = {
    "hz": "Hz", "khz": "kHz", "mhz": "MHz", "ghz": "GHz", "microns": "um", "m/s": "m/s",
    "km/s": "km/s", "jy": "Jy", "beam": "beam", "pixel": "pix", "pix": "pix", "px": "pix",
    "sr": "sr", "arcsec": "arcsec", "kelvin": "K",
}  # fmt: skip
#: A model from WSClean is zero wherever it found nothing; its other images are nowhere zero.
_LEAST_ZEROS = 0.05
#: The keywords of the first two axes.
CELESTIAL = re.compile(
    r"(CTYPE|CRVAL|CRPIX|CDELT|CROTA)[12]|(PC|CD)0*[12]_?0*[12]|PV[12]_\d+|(LON|LAT)POLE"
    r"|[AB]P?_(ORDER|\d_\d)"
)


def axis_step(header: Any, axis: int) -> float:
    """The change of an axis's coordinate from one pixel to the next, in any of its spellings."""
    scale = keyword(header, f"PC{axis}_{axis}", keyword(header, f"PC0{axis}_0{axis}", 1.0))
    return keyword(header, f"CD{axis}_{axis}", keyword(header, f"CDELT{axis}", 0.0) * scale)


def projection_of(header: Any, shape: tuple[int, ...]) -> Projection | None:
    """The celestial axes, which must be the first two; None if it has none."""
    kinds = [keyword(header, f"CTYPE{n}") for n in range(1, 5)]
    celestial = [bool(re.match(r"(RA--|DEC-|.L(ON|AT))", kind)) for kind in kinds]
    if any(celestial[2:]) or celestial[0] != celestial[1]:
        raise UnfringeError("its first two axes are not those of the sky; transpose it")
    if not celestial[0]:
        return None
    cards = {key: header[key] for key in header if CELESTIAL.fullmatch(key)}
    for axis in (1, 2):
        unit = keyword(header, f"CUNIT{axis}").lower() or "deg"
        cards[f"CUNIT{axis}"] = "deg" if unit.startswith("deg") else unit
    frame, equinox = celestial_frame(header)
    made = Projection(cards, shape, frame, Observation(frame=frame, equinox=equinox).epoch)
    try:
        world = made.world
    except ValueError as error:
        cause = str(error).strip().splitlines()[-1]
        raise UnfringeError(f"its WCS is invalid ({cause}); mend its header") from None
    if not world.has_celestial or world.wcs.lngtyp not in ("RA", *LONGITUDES):
        raise UnfringeError(f"its axes {', '.join(world.wcs.ctype)} are not known; regrid it")
    if not any(key.startswith("CD") for key in cards):
        raise UnfringeError("it has no pixel size; add CDELT1 and CDELT2 to its header")
    return made


def _linear(header: Any, axis: int) -> Array:
    pixels = np.arange(header[f"NAXIS{axis}"]) + 1 - keyword(header, f"CRPIX{axis}", 1.0)
    return keyword(header, f"CRVAL{axis}", 1.0) + pixels * (axis_step(header, axis) or 1.0)


def _frequencies(header: Any, axis: int) -> Array | None:
    """Along a spectral axis; None for a velocity axis with no rest frequency."""
    from astropy.wcs import WCS

    kind, spelled = keyword(header, f"CTYPE{axis}").upper(), keyword(header, f"CUNIT{axis}")
    unit = _SPELLINGS.get(spelled.lower(), spelled)
    kind = "VRAD" if kind == "VELOCITY" else kind  # as GILDAS spells it
    if kind[:4] in _LINEAR and not re.fullmatch(r"....-(.2.|LOG)", kind):
        values = _linear(header, axis) * units.Unit(unit or _LINEAR[kind[:4]])
        return values.to_value(units.Hz, units.spectral())
    rest = rest_frequency(header) or LIGHT_SPEED / (keyword(header, "RESTWAV", 0.0) or np.inf)
    if kind[:4] in _VELOCITIES and not rest:
        return None
    cards = {f"{stem}1": keyword(header, f"{stem}{axis}", 0.0) for stem in ("CRVAL", "CRPIX")}
    cards |= {"CTYPE1": kind, "CUNIT1": unit, "CDELT1": axis_step(header, axis), "RESTFRQ": rest}
    world = WCS(cards | {"VELREF": keyword(header, "VELREF", 0)})
    world.wcs.sptr("FREQ-???")
    return world.wcs_pix2world(np.arange(header[f"NAXIS{axis}"]), 0)[0]


class Planes(NamedTuple):
    """Stokes I of an image, with the axes (plane,) row, column, as the file orders them.

    Attributes:
        frequencies: Of each plane, in hertz in `frame`, if the header gives them.
        doubt: Why a cube has none.
        polarised: Whether the file has more than Stokes I, and that is not all zero.
    """

    image: Array
    frequencies: Array | None
    frame: str
    doubt: str
    polarised: bool


def stokes_i_planes(header: Any, data: Array, parameter: str = "I") -> Planes:
    """Tell the axes beyond the first two apart. Another Stokes `parameter` may be asked for."""
    found = parameter == "I"
    frequencies, frame, doubt, polarised = None, spectral_frame(header), "", False
    for axis in range(3, data.ndim + 1):
        kind = keyword(header, f"CTYPE{axis}").upper()
        if kind == "STOKES":
            names = [STOKES.get(round(code), "") for code in _linear(header, axis)]
            # Many writers leave the code of their one plane at zero.
            unset = len(names) == 1 and not keyword(header, f"CRVAL{axis}", 0.0)
            hands = [0] if unset else parallel_hands(names)
            if parameter != "I" and parameter in names:
                hands, found = [names.index(parameter)], True
            polarised = bool(np.delete(data, hands, -axis).any())
            data = data.take(hands, -axis).mean(axis=-axis, keepdims=True)
        elif kind[:4] in (*_LINEAR, *_VELOCITIES):
            frame = keyword(header, "SPECSYS").upper() or _AIPS_FRAMES.get(kind[5:], frame)
            try:
                frequencies = _frequencies(header, axis)
                doubt = "its velocities have no rest frequency; add RESTFRQ to its header"
            except ValueError:
                doubt = f"its axis {kind} cannot be read; check its CUNIT{axis} and CDELT{axis}"
    if not found:
        raise UnfringeError(f"it has no Stokes {parameter}; give an image with a STOKES axis")
    data = data.reshape([n for n in data.shape[:-2] if n > 1] + list(data.shape[-2:]))
    if data.ndim > 3:
        raise UnfringeError(f"its shape is {data.shape}; save one image or spectral cube of it")
    if frequencies is not None and len(frequencies) != (len(data) if data.ndim == 3 else 1):
        frequencies, doubt = None, "its planes are not along its spectral axis; give one of them"
    return Planes(data, frequencies, frame, doubt if frequencies is None else "", polarised)


def flux_unit(header: Any, data: Array) -> Any:
    """BUNIT as an Astropy unit, which is Jy per pixel if there is none; None if it is unknown."""
    spelled = keyword(header, "BUNIT").replace("µ", "u")
    if spelled.isupper():  # AIPS has only capitals, and means milli by the M of MJY/BEAM
        spelled = re.sub(r"^([MU])JY(?!/SR)", lambda found: f"{found[1].lower()}Jy", spelled)
    spelled = re.sub(r"(?i)(?<=[mu])jy", "Jy", spelled)
    spelled = re.sub(r"[A-Za-z]+", lambda word: _SPELLINGS.get(word[0].lower(), word[0]), spelled)
    unit = units.Unit(spelled or "Jy", parse_strict="silent")
    if isinstance(unit, units.UnrecognizedUnit):
        return None
    if unit.is_equivalent(units.Jy):
        return unit / units.pix
    # WSClean labels its MFS model, and in old versions every model, as it does its images.
    by_wsclean = keyword(header, "ORIGIN").lower().startswith("wsclean")
    if by_wsclean and unit == units.Jy / units.beam and np.mean(data == 0) > _LEAST_ZEROS:
        return units.Jy / units.pix
    return unit


def jansky_per_pixel(unit: Any, header: Any, area: float | None, planes: Planes) -> Array | None:
    """The factor from `unit` to Jy in a pixel of `area` steradians; None if it cannot be told."""
    if unit is not None and unit.is_equivalent(units.Jy / units.pix):
        return np.asarray(unit.to(units.Jy / units.pix))
    if unit is None or not area:
        return None
    if unit.is_equivalent(units.Jy / units.sr):
        return np.asarray(unit.to(units.Jy / units.sr) * area)
    major, minor = np.radians([keyword(header, name, 0.0) for name in ("BMAJ", "BMIN")])
    if unit.is_equivalent(units.Jy / units.beam) and major * minor > 0:
        beam = np.pi * major * minor / (4 * np.log(2))
        return np.asarray(unit.to(units.Jy / units.beam) * area / beam)
    if unit.is_equivalent(units.K) and planes.frequencies is not None:
        law = units.brightness_temperature(planes.frequencies * units.Hz)
        factor = unit.to(units.Jy / units.sr, np.ones(len(planes.frequencies)), law) * area
        return factor[:, None, None] if planes.image.ndim == 3 else factor[0]
    return None
