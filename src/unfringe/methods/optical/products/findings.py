"""A fitted parametric model as users see it: components and parameters, with their errors."""

from collections.abc import Sequence

import numpy as np

from unfringe.methods.optical.sky.parametric import ParametricModel
from unfringe.model.component import Component
from unfringe.model.job import Job
from unfringe.model.result import Table
from unfringe.model.types import Array
from unfringe.model.units import MAS
from unfringe.operators.components import PROFILES, Source

_PERIODS = {"position_angle_deg": 360.0, "major_axis_deg": 180.0}


def true_shares(parametric: ParametricModel, wavelength: Array) -> Array:
    """Each source's part of the flux, with any V(0) above one divided out."""
    shares = np.maximum(parametric.shares(wavelength), 0)
    return shares / shares.sum(axis=0)


def _source_numbers(one: Source, share: float) -> dict[str, float]:
    numbers = {"east_mas": one.east / MAS, "north_mas": one.north / MAS, "flux": share}
    if one.east or one.north:
        numbers["separation_mas"] = np.hypot(one.east, one.north) / MAS
        numbers["position_angle_deg"] = np.degrees(np.arctan2(one.east, one.north)) % 360
    if "index" in one.free:
        numbers["index"] = one.index
    if one.kind in PROFILES:
        numbers["fwhm_mas" if one.kind == "gaussian" else "diameter_mas"] = abs(one.size) / MAS
    if one.kind == "limb":
        numbers["limb_exponent"] = one.shape
    if one.kind == "ring":
        numbers["width_mas"] = abs(one.shape * one.size) / MAS
    if "tilt_east" in one.free:
        numbers["inclination_deg"] = np.degrees(np.arcsin(np.hypot(one.tilt_east, one.tilt_north)))
        numbers["major_axis_deg"] = np.degrees(np.arctan2(one.tilt_north, -one.tilt_east)) % 180
    return numbers


def _numbers(
    parametric: ParametricModel, total: float, star_index: float
) -> list[dict[str, float]]:
    """Those of the whole sky, and then those of each source that is a component."""
    middle, first = np.array(parametric.wavelength), parametric.sources[0]
    shares = true_shares(parametric, middle)
    whole: dict[str, float] = {}
    listed = []
    central = first.flux + sum(one.flux for one in parametric.sources if one.kind == "star")
    for k, (one, share) in enumerate(zip(parametric.sources, shares, strict=True)):
        if one.kind == "background":
            whole["background"] = share
            whole |= {"v0": 1 - parametric.shares(middle)[k]} if one.flux < 0 else {}
            whole |= {"background_index": one.index} if "index" in one.free else {}
        elif one.kind != "pixels":
            listed.append(numbers := _source_numbers(one, share * total))
        if one.kind == "star":
            whole |= {"star_flux": share, "image_index": star_index - one.index}
        elif k == 0 and one.kind in PROFILES:
            whole |= {name: numbers[name] for name in list(numbers)[3:] if name not in _PLACE}
        elif k and "east" in one.free and "flux_ratio" not in whole:
            apart = one._replace(east=one.east - first.east, north=one.north - first.north)
            place = _source_numbers(apart, 0)
            whole |= {name: place.get(name, 0) for name in _PLACE}
            whole["flux_ratio"] = one.flux / central
    return [whole, *listed]


_PLACE = ("separation_mas", "position_angle_deg")


def findings(
    parametric: ParametricModel,
    samples: Sequence[Sequence[ParametricModel]],
    total: float = 1.0,
    star_index: float = 0.0,
) -> tuple[list[Component], dict[str, float]]:
    """The components and the parameters.

    Args:
        samples: Sets of scattered parametric models. An error is the greatest scatter that one of them has.
        total: The flux of the whole sky, in the unit of the image.
        star_index: The assumed spectral index of a star, which sets that of the image.
    """
    found = _numbers(parametric, total, star_index)
    errors: list[dict[str, float]] = [{} for _ in found]
    for some in samples:
        others = [_numbers(one, total, star_index) for one in some]
        for k, numbers in enumerate(found):
            for name, value in numbers.items():
                offsets = np.array([other[k].get(name, value) - value for other in others])
                if period := _PERIODS.get(name):
                    offsets = (offsets + period / 2) % period - period / 2
                if (error := float(offsets.std(ddof=1))) > errors[k].get(name, 0):
                    errors[k][name] = error
    kinds = [one.kind for one in parametric.sources if one.kind not in ("pixels", "background")]
    components = []
    for kind, numbers, own in zip(kinds, found[1:], errors[1:], strict=True):
        more = {name: float(value) for name, value in numbers.items()}
        east, north, flux = (more.pop(name) for name in ("east_mas", "north_mas", "flux"))
        components.append(Component(kind.replace("star", "point"), east, north, flux, more, own))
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
