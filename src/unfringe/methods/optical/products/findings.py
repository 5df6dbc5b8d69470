"""A fitted parametric model as users see it: components and parameters, with their errors."""

from collections.abc import Sequence

import numpy as np

from unfringe.methods.optical.sky.parametric import ParametricModel
from unfringe.model.component import Component
from unfringe.model.job import Job
from unfringe.model.result import Table
from unfringe.model.types import Array
from unfringe.model.units import MAS
from unfringe.operators.components import Source
from unfringe.operators.kepler import Orbit
from unfringe.operators.profiles import PROFILES

_PERIODS = dict.fromkeys(("position_angle_deg", "skew_angle_deg", "periastron_argument_deg"), 360.0)
_PERIODS |= {"major_axis_deg": 180.0, "node_deg": 360.0}
_LIMB_NAMES: dict[str, tuple[str, ...]] = {"limb": ("limb_exponent",), "limb-linear": ("limb_u",)}
_LIMB_NAMES |= dict.fromkeys(("limb-quadratic", "limb-sqrt"), ("limb_a", "limb_b"))
#: A scatter under this part of a value is the rounding of one that is fixed.
_ROUNDING = 1e-12
#: The jackknife's factor for three folds. It also makes two variants count as about their distance.
_JACKKNIFE = 2 / 3


def true_shares(parametric: ParametricModel, wavelength: Array) -> Array:
    """Each source's part of the flux, with any V(0) above one divided out."""
    shares = np.maximum(parametric.shares(wavelength), 0)
    return shares / shares.sum(axis=0)


def _flattened(one: Source) -> bool:
    return bool({"tilt", "tilt_east"} & set(one.free)) or one.axis_ratio < 1


def name_of(one: Source) -> str:
    """The kind, as users know it."""
    return (
        "ellipse" if one.kind == "disc" and _flattened(one) else one.kind.replace("star", "point")
    )


def _form_numbers(one: Source) -> dict[str, float]:
    if one.kind not in PROFILES:
        return {}
    numbers = {"fwhm_mas" if one.kind == "gaussian" else "diameter_mas": abs(one.size) / MAS}
    numbers |= dict(zip(_LIMB_NAMES.get(one.kind, ()), (one.limb, one.second_limb), strict=False))
    if one.kind == "ring":
        numbers["width_mas"] = abs(one.width) / MAS
    if _flattened(one):
        numbers["axis_ratio"] = one.axis_ratio
        numbers["inclination_deg"] = np.degrees(np.arccos(one.axis_ratio))
        numbers["major_axis_deg"] = (np.degrees(one.value_of("tilt_angle")) + 90) % 180
    if one.value_of("skew") > _ROUNDING or {"skew", "skew_east"} & set(one.free):
        numbers["skew"] = one.value_of("skew")
        numbers["skew_angle_deg"] = np.degrees(one.value_of("skew_angle")) % 360
    return numbers


def _place_numbers(east: float, north: float) -> dict[str, float]:
    numbers = {"east_mas": east / MAS, "north_mas": north / MAS}
    if east or north:
        numbers["separation_mas"] = np.hypot(east, north) / MAS
        numbers["position_angle_deg"] = np.degrees(np.arctan2(east, north)) % 360
    return numbers


def _orbit_numbers(orbit: Orbit) -> dict[str, float]:
    return {
        "period_days": orbit.period,
        "eccentricity": orbit.eccentricity,
        "periastron_mjd": orbit.passage,
        "semi_major_axis_mas": orbit.axis / MAS,
        "inclination_deg": np.degrees(np.arccos(np.cos(orbit.inclination))),
        "node_deg": np.degrees(orbit.node) % 360,
        "periastron_argument_deg": np.degrees(orbit.argument) % 360,
    }


def _headline(model: ParametricModel) -> dict[str, float]:
    """The form of the first shape, and the place and flux of the first companion."""
    first, *later = (one for one in model.sources if one.kind not in ("background", "star"))
    shapes = [one for one in later if one.kind in ("ring", "gaussian") or not one.placed]
    formed = [] if first.kind == "pixels" else [_form_numbers(one) for one in (first, *shapes)]
    numbers = next(filter(None, formed), {})
    if not later:
        return numbers
    one = min(later, key=lambda one: one in shapes)
    if one.placed:
        numbers |= _place_numbers(one.east - first.east, one.north - first.north)
    central = first.flux + sum(star.flux for star in model.sources if star.kind == "star")
    numbers["flux_ratio"] = one.flux / central
    return numbers | (_orbit_numbers(one.orbit) if one.orbit else {})


def _numbers(model: ParametricModel, total: float, star_index: float) -> list[dict[str, float]]:
    """Those of the whole sky, and then those of each source that is a component."""
    middle, whole, listed = np.array(model.wavelength), _headline(model), []
    shares = true_shares(model, middle)
    for k, (one, share) in enumerate(zip(model.sources, shares, strict=True)):
        chromatic = "index" in one.free or one.index
        if one.kind == "background":
            whole["background"] = share
            whole |= {"v0": 1 - model.shares(middle)[k]} if one.flux < 0 else {}
            whole |= {"background_index": one.index} if chromatic else {}
        elif one.kind != "pixels":
            numbers = _place_numbers(one.east, one.north) | {"flux": share * total}
            listed.append(
                numbers | ({"index": one.index} if chromatic else {}) | _form_numbers(one)
            )
        if one.kind == "star":
            whole |= {"star_flux": share, "image_index": star_index - one.index}
        elif one.kind in ("ring", "gaussian") and model.sources[0].kind == "point":
            whole["star_flux"] = shares[0]
    return [whole, *listed]


def _deviations(
    numbers: dict[str, float], others: Sequence[dict[str, float]], centred: bool
) -> dict[str, float]:
    """The scatter of each number that moves: about its mean if `centred`, or else its value."""
    found = {}
    for name, value in numbers.items():
        offsets = np.array([other.get(name, value) - value for other in others])
        if period := _PERIODS.get(name):
            offsets = (offsets + period / 2) % period - period / 2
        error = offsets.std(ddof=1) if centred else np.sqrt(_JACKKNIFE * offsets @ offsets)
        if error > _ROUNDING * max(abs(value), 1):
            found[name] = float(error)
    return found


def findings(
    parametric: ParametricModel,
    samples: Sequence[Sequence[ParametricModel]],
    total: float = 1.0,
    star_index: float = 0.0,
    variants: Sequence[ParametricModel] = (),
) -> tuple[list[Component], dict[str, float]]:
    """The components and the parameters.

    Args:
        samples: Sets of scattered models. An error is the greatest scatter that one of them has.
        variants: The models that other fair choices give. Their distance adds to each error.
        total: The flux of the whole sky, in the unit of the image.
        star_index: The assumed spectral index of a star, which sets that of the image.
    """
    found = _numbers(parametric, total, star_index)

    def deviations(models: Sequence[ParametricModel], centred: bool) -> list[dict[str, float]]:
        others = zip(*(_numbers(one, total, star_index) for one in models), strict=True)
        return [_deviations(*pair, centred) for pair in zip(found, others, strict=False)]

    errors: list[dict[str, float]] = [{} for _ in found]
    for some in samples:
        for own, new in zip(errors, deviations(some, True), strict=True):
            own |= {name: max(error, own.get(name, 0)) for name, error in new.items()}
    for own, new in zip(errors, deviations(variants, False), strict=False):
        own |= {name: float(np.hypot(error, own.get(name, 0))) for name, error in new.items()}
    kinds = [name_of(one) for one in parametric.sources if one.kind not in ("pixels", "background")]
    components = []
    for kind, numbers, own in zip(kinds, found[1:], errors[1:], strict=True):
        more = {name: float(value) for name, value in numbers.items()}
        east, north, flux = (more.pop(name) for name in ("east_mas", "north_mas", "flux"))
        components.append(Component(kind, east, north, flux, more, own))
    parameters = {name: float(value) for name, value in found[0].items()}
    return components, parameters | {f"{name}_error": one for name, one in errors[0].items()}


def spectra(
    parametric: ParametricModel, wavelengths: Array, total: Array | None
) -> dict[str, Table]:
    """The table of each source's flux by wavelength, if there is anything to tell."""
    if len(wavelengths) < 2 or (total is None and not any(one.index for one in parametric.sources)):
        return {}
    total = np.ones(len(wavelengths)) if total is None else total
    table = {"wavelength": wavelengths, "total": total}
    for one, share in zip(parametric.sources, true_shares(parametric, wavelengths), strict=True):
        name = "image" if one.kind == "pixels" else one.kind
        same = sum(other.split("_")[0] == name for other in table)
        table[f"{name}_{same + 1}" if same else name] = share * total
    return {"spectra": table}


def tell_of_background(parameters: dict[str, float], job: Job) -> None:
    """Record the choice that the parameters show."""
    why = "as asked" if job.settings.background else "the data ask for it"
    if "v0" in parameters:
        job.choose("V(0)", f"{parameters['v0']:.3f}", f"{why}; the calibration is off")
    elif "background" in parameters:
        part = f"{parameters['background']:.1%} of the flux is over-resolved"
        job.choose("background", part, f"{why}; it is not in the image")
