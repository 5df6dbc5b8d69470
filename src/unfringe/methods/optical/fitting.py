"""`unfringe fit`: a sky of a few shapes, with errors by bootstrap."""

from dataclasses import replace
from functools import partial

import numpy as np

from unfringe.methods.optical.data.trust import (
    FEW_BASELINES,
    has_our_sign,
    judge,
    likelihood_of,
    prepared,
    thinned,
    total_flux,
    without_differential,
)
from unfringe.methods.optical.products.findings import (
    findings,
    spectra,
    tell_of_background,
    true_shares,
)
from unfringe.methods.optical.search.companions import (
    THRESHOLD,
    Detection,
    best_companion,
    detection_limits,
    tell_of_search,
    with_background,
)
from unfringe.methods.optical.sky.parametric import Fit, ParametricModel
from unfringe.methods.optical.sky.shapes import (
    FAIR,
    HOPELESS,
    MOST_COMPANIONS,
    MOST_DATA,
    add_concentric,
    brightest_first,
    first_source,
    frame_of,
    resolved,
    settle_background,
    settle_index,
    settle_smearing,
)
from unfringe.methods.outcome import conclude
from unfringe.methods.parallel import in_pool
from unfringe.model.errors import UnfringeError
from unfringe.model.grid import Grid
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.result import Result
from unfringe.model.types import Array
from unfringe.operators.beam import beam_of_baselines
from unfringe.operators.components import PROFILES

#: The words of `--model`. A "companion" is a point, or a disc if it is resolved, found by search.
_WORDS = {
    "binary": ("disc", "companion"),
    **{kind: (kind,) for kind in ("point", "companion", *PROFILES)},
}
_SPELLINGS = {"disk": "disc", "star": "point"}
#: What "auto" tries, simplest first, before it looks for companions.
_MENU = (("disc",), ("gaussian",), ("limb",), ("ring",), ("point", "gaussian"), ("point", "ring"))
_MOST_PARTS = 6
_MOST_PIXELS = 512

#: A fit, and the searches that placed its companions.
Model = tuple[Fit, tuple[Detection, ...]]


def _kinds(model: str) -> tuple[str, ...]:
    words = [word.strip() for word in model.lower().replace(",", "+").split("+")]
    words = [_SPELLINGS.get(word, word) for word in words]
    if set(words) - set(_WORDS) or words[0] == "companion" or len(words) > _MOST_PARTS:
        raise UnfringeError(
            f"there is no model '{model}'; use auto, binary, point, disc, limb, ring or gaussian, "
            f"or a sum of up to {_MOST_PARTS}, as in point+ring or limb+companion"
        )
    return tuple(kind for word in words for kind in _WORDS[word])


def _placed(fit: Fit, kind: str, job: Job, least: float = 0) -> Model | None:
    """The best fit with one more source of this kind, placed by the search for a point."""
    base = fit if job.settings.background is False else with_background(fit)
    if not (found := best_companion(base, 0, least)):
        return None
    new = settle_smearing(found.fit, job.settings.smearing)
    last = len(new.parametric.sources) - 1
    if kind != "point":
        wide = resolved(new, last, "disc" if kind == "companion" else kind)
        new = wide if kind != "companion" or wide.earns(new) else new
    new = brightest_first(new) if kind == "companion" else new
    return new, (found._replace(fit=new),)


def _add(model: Model, kind: str, job: Job) -> Model:
    """One more source: at the centre, unless a place of its own fits better."""
    fit, detections = model
    placed = _placed(fit, kind, job)
    first = fit.parametric.sources[0].kind
    if kind != "companion" and (kind, first) != ("point", "point"):
        centred = add_concentric(fit, kind)
        last = len(centred.parametric.sources) - 1
        loose = centred.parametric.changing(
            last, centred.parametric.sources[last].freeing("east", "north")
        )
        moved = centred.of(loose).solved()
        centred = moved if moved.earns(centred) else centred
        if not (placed and placed[1][0].significance > THRESHOLD and placed[0].earns(centred)):
            return centred, detections
    if not placed:
        raise UnfringeError("no place for a companion improves the fit; try --model auto")
    return placed[0], detections + placed[1]


def _tilted(fit: Fit, k: int) -> Fit:
    """The fit with the source in place k inclined, if that earns its place."""
    source = fit.parametric.sources[k].freeing("tilt_east", "tilt_north")
    starts = (
        source._replace(
            size=1.15 * source.size, tilt_east=0.7 * np.sin(a), tilt_north=0.7 * np.cos(a)
        )
        for a in np.radians([0, 60, 120])
    )
    best = min(
        (fit.of(fit.parametric.changing(k, one)).solved(15) for one in starts), key=lambda f: f.chi2
    )
    return best.solved() if best.earns(fit, 0.1) else fit


def _refined(fit: Fit, job: Job) -> Fit:
    """With the inclinations, spectra and background that the data ask for."""
    for k, one in enumerate(fit.parametric.sources):
        if one.kind in ("ring", "gaussian") and "tilt_east" not in one.free:
            fit = _tilted(fit, k)
        if k and one.kind != "background":
            fit = settle_index(fit, k)
    fit = settle_smearing(fit, job.settings.smearing)
    return settle_background(fit, job.settings.background)


def _build(start: Fit, kinds: tuple[str, ...], job: Job) -> Model:
    model: Model = first_source(start.parametric, start.likelihood, kinds[0]), ()
    for kind in kinds[1:]:
        model = _add(model, kind, job)
    return _refined(model[0], job), model[1]


def _automatic(start: Fit, job: Job) -> Model:
    """The simplest model of the menu that no other beats, with all significant companions."""
    models = []
    for done, kinds in enumerate(_MENU):
        job.report("trying models", done / len(_MENU))
        models.append(_build(start, kinds, job))
    best = _simplest(models)
    # A bright companion spoils every single shape, so that the wrong one may seem best.
    bases = [best] if best is models[0] else [models[0], best]
    for fit, detections in bases:
        while len(detections) < MOST_COMPANIONS and not job.stopped:
            placed = _placed(fit, "companion", job, HOPELESS)
            if not placed or placed[1][0].significance < THRESHOLD:
                break
            if placed[0].reduced > FAIR and not placed[0].earns(fit, 0.3):
                break
            fit, detections = _refined(placed[0], job), detections + placed[1]
            models.append((fit, detections))
    return _simplest(models)


def _simplest(models: list[Model]) -> Model:
    best, *others = sorted(models, key=lambda model: (len(model[0].origin), model[0].chi2))
    for other in others:
        if 2 * len(other[0].origin) > other[0].likelihood.count:
            break
        alike = len(other[0].origin) == len(best[0].origin)
        if other[0].chi2 < best[0].chi2 if alike else other[0].earns(best[0], 0.005):
            best = other
    return best


def _groups(data: OpticalData) -> Array:
    """For each datum, the number of its baseline or triangle at its time."""
    keys = [
        np.column_stack([np.nan_to_num(o.time), np.abs(o.u + 1j * o.v).sum(axis=1) * o.wavelength])
        for o in data.observables.values()
    ]
    return np.unique(np.round(np.concatenate(keys) * [1e5, 1e3]), axis=0, return_inverse=True)[
        1
    ].ravel()


def _again(fit: Fit, groups: Array, generator: np.random.Generator) -> ParametricModel:
    count = groups.max() + 1
    times = np.bincount(generator.integers(count, size=count), minlength=count)[groups]
    return (
        replace(fit, likelihood=fit.likelihood.altered(fit.likelihood.weight * times))
        .solved(8)
        .parametric
    )


def _picture(parametric: ParametricModel, total: float) -> tuple[Grid, Array, Array]:
    """A grid that holds every source, the model on it, and the model without its points."""
    reach = max(
        max(abs(one.east), abs(one.north))
        + one.size
        * (1.5 if one.kind == "gaussian" else 0.6 + 1.5 * one.shape * (one.kind == "ring"))
        for one in parametric.sources
    )
    field = max(2.3 * reach, 6 * parametric.fringe)
    side = int(np.clip(32 * np.ceil(field / parametric.fringe / 4), 128, _MOST_PIXELS))
    grid = Grid((side, side), float(f"{field / side:.3g}"))
    whole, extended = np.zeros((2, side, side))
    for one, share in zip(
        parametric.sources, true_shares(parametric, np.array(parametric.wavelength)), strict=True
    ):
        if one.kind != "background":
            whole += (image := total * share * one.draw(grid))
            extended += image * (one.kind != "point")
    return grid, whole, extended


def _warn(fit: Fit, detections: tuple[Detection, ...], chi2: dict[str, float], job: Job) -> None:
    if poor := ", ".join(f"{value:.3g} for {kind}" for kind, value in chi2.items() if value > FAIR):
        job.warn(
            "poor_fit",
            f"The model does not fit within the error bars: χ² per datum is {poor}. Try another "
            "--model, make an image, or raise the errors (--amplitude-floor, --phase-floor).",
        )
    for found in detections:
        if found.significance < THRESHOLD:
            job.warn(
                "no_companion",
                f"The companion is not detected: {found.significance:.1f}σ, allowing for the "
                "search. Its place and flux are those of the highest peak of the noise.",
            )


def fit_model(data: OpticalData, model: str, resamples: int, job: Job) -> Result:
    """Fit the named model, or with "auto" the best one."""
    kinds = None if model.strip().lower() == "auto" else _kinds(model)
    data = prepared(data, job)
    plain = without_differential(data)
    job.withdraw(FEW_BASELINES)
    start = Fit(frame_of(data, job.settings), likelihood_of(thinned(plain, MOST_DATA)))
    job.report("fitting", 0)
    fit, detections = _build(start, kinds, job) if kinds else _automatic(start, job)
    fit = replace(fit, likelihood=likelihood_of(data))
    if len(plain) < len(data) and not has_our_sign(fit.likelihood, fit.values, job):
        data, fit = plain, replace(fit, likelihood=likelihood_of(plain))
    fit = fit.solved()
    parametric, likelihood, middle = (
        fit.parametric,
        fit.likelihood,
        np.array(fit.parametric.wavelength),
    )
    if likelihood.count <= len(fit.origin):
        raise UnfringeError(
            f"{data.observation.name}: {likelihood.count} data cannot fix {len(fit.origin)} "
            "parameters; choose a simpler --model, or add data"
        )
    names = " + ".join(one.kind for one in parametric.sources)
    job.choose("model", names, "as asked" if kinds else "the simplest that no other beats by 4σ")
    generator, groups, samples = np.random.default_rng(job.settings.seed), _groups(data), []
    for one in in_pool(job.threads, partial(_again, fit, groups), generator.spawn(resamples)):
        samples.append(one)
        job.report("bootstrap", len(samples) / resamples)
        if job.stopped:
            break
    scatters = [fit.draws(400, generator), *([samples] if len(samples) > 1 else [])]
    how = f"{len(samples)} resamples of {groups.max() + 1} baselines and triangles at their times"
    job.choose(
        "error bars", how if samples else "from the covariance", "or the covariance, if greater"
    )
    total = total_flux(data, likelihood, fit.values)
    flux = 1.0 if total is None else float(total.mean())
    components, parameters = findings(parametric, scatters, flux)
    tell_of_background(parameters, job)
    grid, image, extended = _picture(parametric, flux)
    tables = spectra(parametric, data.wavelengths, total)
    tables["limits"] = detection_limits(with_background(fit))
    components = tell_of_search(components, list(detections), tables["limits"], job, grid)
    if detections:
        parameters["significance"] = detections[0].significance
    chi2, fits = judge(data, likelihood, fit.values)
    _warn(fit, detections, chi2, job)
    return conclude(
        job,
        data.observation,
        image,
        grid=grid,
        chi2=chi2,
        converged=fit.solved(3).chi2 > (1 - 1e-3) * fit.chi2,
        wavelengths=middle[None],
        beam=beam_of_baselines(likelihood.points.u, likelihood.points.v),
        maps={"extended": extended} if extended.any() and (extended != image).any() else {},
        fits=fits,
        history=np.array([fit.reduced]),
        components=tuple(components),
        parameters=parameters,
        tables=tables,
    )
