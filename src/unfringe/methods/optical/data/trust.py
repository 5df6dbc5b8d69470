"""What the optical methods share: the data to trust, their likelihood, and the verdict."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from unfringe.likelihoods.closure import ClosureLikelihood
from unfringe.methods.grids import shortest_useful
from unfringe.methods.optical.data.agreement import leave_out, with_sound_phases, with_sound_squares
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.optical import PHASES, Observable, OpticalData
from unfringe.model.result import Table, fit_table
from unfringe.model.types import Array
from unfringe.operators.resample import regrid

MOST_CHANNELS = 32
#: Enough data to tell the basins of the misfit apart.
_MOST_DATA = 2500
#: Fewer different baselines than six telescopes give at one moment make no image.
_FEWEST_BASELINES = 15
#: The factor by which an observable must raise χ² per datum to count as wrong.
_SPOILED = 3.0
#: The kind of the warning about that.
FEW_BASELINES = "few_baselines"


def triple_amplitudes(triples: Observable, squares: Observable) -> tuple[Array, Array]:
    """|V₁V₂V₃| and its deviation from the V² at each leg; NaN where a leg has none."""
    u, v = squares.u[:, 0], squares.v[:, 0]
    tree = KDTree(np.column_stack([np.append(u, -u), np.append(v, -v)]))
    distance, nearest = tree.query(np.stack([triples.u, triples.v], axis=-1))
    value, sigma = squares.value[nearest % len(u)], squares.sigma[nearest % len(u)]
    size = np.sqrt(np.maximum(value, sigma / 4))
    product = np.where(
        (distance < 0.01 * triples.length[:, None]).all(axis=1), size.prod(axis=1), np.nan
    )
    return product, product * np.linalg.norm(sigma / (2 * size**2), axis=1)


def _contradicted(triples: Observable, squares: Observable | None) -> bool:
    """Whether T3AMP is a placeholder or uncalibrated, as many pipelines leave it."""
    if np.median(triples.value) > 1.5 or np.median(triples.sigma) > 1e3:
        return True
    if squares is None:
        return False
    expected, error = triple_amplitudes(triples, squares)
    squares_apart = (triples.value - expected) ** 2 / (triples.sigma**2 + error**2)
    return bool(np.isfinite(expected).sum() > 5 and np.nanmean(np.minimum(squares_apart, 100)) > 3)


def _count_baselines(data: OpticalData) -> int:
    """How many points of the (u, v) plane in metres are measured, not counting mirror images."""
    single = [one for one in data.observables.values() if one.u.shape[1] == 1]
    parts = single or data.observables.values()
    places = np.concatenate([((o.u + 1j * o.v) * o.wavelength[:, None]).ravel() for o in parts])
    cells = np.round(places / np.abs(places).max() * 1e3)
    return len(np.unique(np.append(cells, -cells))) // 2


def trusted(data: OpticalData, job: Job, differential: bool = False) -> OpticalData:
    """The observables that can be fitted together. Raises if they cannot make an image."""
    data = with_sound_squares(data, job)
    parts = {k: o for k, o in data.observables.items() if differential or k != "visdphi"}
    if not data.phase_referenced and "visphi" in parts:
        del parts["visphi"]
        job.choose(
            "VISPHI", "not used", "the file does not say it is absolute (see --phase-referenced)"
        )
    if "vis2" in parts and "visphi" not in parts:
        for kind in ("visamp", "corrflux"):
            if parts.pop(kind, None):
                job.choose("VISAMP", "not used", "V² measures the same, and is better calibrated")
    if "t3amp" in parts and _contradicted(parts["t3amp"], parts.get("vis2")):
        del parts["t3amp"]
        job.choose("T3AMP", "not used", "it contradicts V² beyond the error bars of both")
    if not set(parts) - set(PHASES):
        raise UnfringeError(
            f"{data.observation.name}: phases alone fix no image; keep V² or amplitudes too"
        )
    data = replace(data, observables=parts)
    if not 1 < max(one.length.max() for one in parts.values()) < 1e15:
        raise UnfringeError(
            f"{data.observation.name}: its baselines are all zero, or absurd; check UCOORD, "
            "VCOORD and EFF_WAVE"
        )
    if (baselines := _count_baselines(data)) < _FEWEST_BASELINES:
        job.warn(
            FEW_BASELINES,
            f"There are only {baselines} different baselines: many images fit them, and this "
            "one mostly shows the prior. Fit a model instead (unfringe fit), or add data.",
        )
    if not set(parts) & set(PHASES):
        job.warn("no_phases", "There are no phases, so the image turned by 180° fits just as well.")
    return data


def prepared(data: OpticalData, job: Job) -> OpticalData:
    """The trusted data with differential phases, scaled errors, and any known total flux."""
    data = with_sound_phases(trusted(data, job, differential=True), job)
    parts, scale = dict(data.observables), job.settings.error_scale or 1
    fluxes, spectrum = parts.get("corrflux"), data.spectrum
    if spectrum and not spectrum.covers(data.wavelengths):
        job.choose("OI_FLUX", "not used", "it does not cover all the wavelengths")
        spectrum = None
    if fluxes and spectrum and "visamp" not in parts:
        total = spectrum.at(fluxes.wavelength)
        if 0.01 < np.quantile((fluxes.value - 2 * fluxes.sigma) / total, 0.95) < 1.1:
            del parts["corrflux"]
            parts["visamp"] = replace(
                fluxes, value=fluxes.value / total, sigma=fluxes.sigma / total
            )
            job.choose("total flux", "from OI_FLUX", "the correlated fluxes are divided by it")
        else:
            job.choose("OI_FLUX", "not used", "it is not on the scale of the correlated fluxes")
            spectrum = None
    parts = {kind: replace(one, sigma=scale * one.sigma) for kind, one in parts.items()}
    labels = np.concatenate([one.label for one in parts.values()])
    if pairs := int(np.isin(data.correlations[:, :2], labels).all(axis=1).sum()):
        job.choose("errors", f"correlated in {pairs} pairs", "as OI_CORR says")
    return replace(data, observables=parts, spectrum=spectrum)


def without_differential(data: OpticalData) -> OpticalData:
    """The data less their differential phases, if there are others to check those against."""
    others = {"t3phi", "visphi"} & set(data.observables)
    return data.only([kind for kind in data.observables if kind != "visdphi"]) if others else data


def spoiled_by_phases(misfit: float, without: float, job: Job) -> bool:
    """Whether χ² per datum is so much lower without the absolute phases that they must be wrong.

    Phases that hold the atmosphere's pistons still add up to the closure phases.
    """
    if spoiled := misfit > _SPOILED * max(without, 1):
        leave_out(job, "VISPHI", "the other observables fit far better without it")
    return spoiled


def cube_channels(data: OpticalData, job: Job) -> Array:
    """Wavelengths of the planes of a cube: the data's own, binned if there are too many."""
    waves = data.wavelengths
    reason = "those of the data"
    if len(waves) > 1:
        # Instruments' channels that nearly coincide are one.
        cells = np.cumsum(np.diff(waves, prepend=0) > 0.2 * np.ptp(waves) / len(waves))
        if cells[-1] > MOST_CHANNELS:
            cells = np.minimum(
                (waves - waves[0]) / np.ptp(waves) * MOST_CHANNELS, MOST_CHANNELS - 1
            ).astype(int)
            reason = "binned; narrow --wavelengths to keep the full resolution"
        waves = np.array([waves[cells == cell].mean() for cell in np.unique(cells)])
    job.choose("channels", len(waves), reason)
    return waves


def nearest_channel(wavelength: Array, channels: Array) -> Array:
    """The index of the nearest of the rising `channels` to each wavelength."""
    return np.searchsorted((channels[1:] + channels[:-1]) / 2, wavelength)


def usual_field(data: OpticalData) -> float:
    """A little more than the widest fringe."""
    lengths = np.hypot(*data.baselines)
    return 1.2 / np.quantile(lengths[lengths >= shortest_useful(lengths)], 0.01)


def likelihood_of(
    data: OpticalData, chromatic: bool = True, timed: bool = False
) -> ClosureLikelihood:
    """The likelihood, with baselines that agree to 1e-6 of the longest taken as one."""
    return ClosureLikelihood(data, 1e-6 * np.hypot(*data.baselines).max(), chromatic, timed)


def thinned(data: OpticalData, most: int = _MOST_DATA) -> OpticalData:
    """A fixed sample of about so many data."""
    if len(data) <= most:
        return data
    generator, share = np.random.default_rng(0), most / len(data)
    return replace(
        data,
        observables={
            k: o.take(generator.random(len(o)) < max(share, 50 / len(o)))
            for k, o in data.observables.items()
        },
    )


def softened(likelihood: ClosureLikelihood, reach: float, floor: float) -> ClosureLikelihood:
    """The likelihood with an error floor and a taper on the long baselines."""
    scale = np.where(likelihood.is_phase, 1, np.abs(likelihood.value))
    if "logcamp" in likelihood.rows:
        scale[likelihood.rows["logcamp"]] = 1
    for kind, (power, least) in {
        "vis2": (2, 0.05),
        "t3amp": (3, 0.05),
        "visamp": (1, 0.05),
    }.items():
        if rows := likelihood.rows.get(kind):  # a null is deep, and must not outweigh all else
            scale[rows] = np.sqrt(power) * np.maximum(scale[rows], least**power)
    taper = 1 / (1 + (likelihood.length / (reach * likelihood.length.max())) ** 12)
    soft = likelihood.altered(
        taper * (likelihood.weight > 0) / (likelihood.sigma**2 + (floor * scale) ** 2),
        correlated=False,
    )
    soft.core = max(soft.core, 0.05 * floor)
    return soft


def user_image(job: Job, option: str, grid: Grid) -> Array | None:
    """The image that an option names, on the grid and with unit flux."""
    sky = job.images.get(option)
    if sky is None:
        return None
    image = (
        regrid(replace(sky, image=np.maximum(sky.image.real, 0)), grid)
        .reshape(-1, *grid.shape)
        .sum(axis=0)
    )
    if not image.sum() > 0:
        raise UnfringeError(
            f"{sky.name}: it has no positive flux inside the field; check its pixel size"
        )
    return image / image.sum()


def total_flux(data: OpticalData, likelihood: ClosureLikelihood, values: Array) -> Array | None:
    """The source's flux at the data's wavelengths, or None if it is unknown.

    It is fitted to correlated fluxes, or else is OI_FLUX over its mean.
    """
    if "corrflux" in likelihood.rows:
        return np.interp(data.wavelengths, likelihood.channels, likelihood.totals(values))
    totals = data.spectrum.at(data.wavelengths) if data.spectrum else None
    return None if totals is None else totals / totals.mean()


def judge(
    data: OpticalData, likelihood: ClosureLikelihood, values: Array
) -> tuple[dict[str, float], dict[str, Table]]:
    """χ² per datum and a sample of the fit, by observable, for these model visibilities."""
    model, squares = likelihood.predict(values), likelihood.squares(values)
    complex_kinds = ("visamp", "visphi", *(("corrflux",) if "visphi" in likelihood.rows else ()))
    pooled: dict[str, list[Array]] = {}
    fits = {}
    for kind, rows in likelihood.rows.items():
        pooled.setdefault("vis" if kind in complex_kinds else kind, []).append(squares[rows])
        one = data.observables[kind]
        longest = np.arange(len(one)), np.hypot(one.u, one.v).argmax(axis=1)
        fits[kind] = fit_table(one.u[longest], one.v[longest], one.value, model[rows], one.sigma)
        sample = fit_table(one.wavelength, one.record, one.value, one.value, one.sigma)
        fits[kind] |= {"wavelength": sample["u"], "spectrum": sample["v"]}
    return {kind: float(np.concatenate(some).mean()) for kind, some in pooled.items()}, fits
