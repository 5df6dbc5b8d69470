"""Building the parametric model that the user names, or finding the simplest that fits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unfringe.methods.optical.data.trust import softened
from unfringe.methods.optical.search.companions import (
    THRESHOLD,
    Detection,
    best_companion,
    reach,
    with_background,
)
from unfringe.methods.optical.sky.parametric import Fit
from unfringe.methods.optical.sky.shapes import (
    GOOD,
    HOPELESS,
    MOST_COMPANIONS,
    WRONG,
    add_concentric,
    brightest_first,
    first_source,
    flattened,
    resolved,
    settle_background,
    settle_flattening,
    settle_index,
    settle_smearing,
    skewed,
    smoothest,
)
from unfringe.methods.optical.sky.steering import Steering
from unfringe.model.errors import UnfringeError
from unfringe.model.job import Job
from unfringe.operators.components import PLACE, Source
from unfringe.operators.profiles import LIMB_LAWS, PROFILES

#: The kind of source behind each word of `--model`. A companion is placed by a search.
_KINDS = {kind: kind for kind in ("point", "companion", *PROFILES)}
_KINDS |= {"ellipse": "disc", "lopsided-ring": "ring", "orbit": "companion"}
_SPELLINGS = {"disk": "disc", "star": "point", "binary": "disc+companion", "limb-power": "limb"}
#: What "auto" tries before it looks for companions. Of two that fit alike, the earlier is chosen.
_MENU = (("disc",), ("gaussian",), ("limb",), ("ring",), ("point", "gaussian"), ("point", "ring"))
_MOST_PARTS = 6
#: A gain in χ² of 3σ, which rules out a model that is as simple.
RULED_OUT = 9.0


class Model(NamedTuple):
    """A fit, the searches that placed its companions, and the other shapes that fit as well."""

    fit: Fit
    detections: tuple[Detection, ...] = ()
    alike: tuple[Fit, ...] = ()


def words_of(model: str) -> tuple[str, ...]:
    """The parts of a model such as "point+ring"; none for "auto"."""
    parts = [word.strip() for word in model.lower().replace(",", "+").split("+")]
    parts = {"auto": [], "orbit": ["disc", "orbit"]}.get("+".join(parts), parts)
    words = [word for part in parts for word in _SPELLINGS.get(part, part).split("+")]
    misplaced = {"companion", "orbit"} & set(words[:1]) or "orbit" in words[:-1]
    if set(words) - set(_KINDS) or misplaced or len(words) > _MOST_PARTS:
        single = ", ".join(word for word in _KINDS if word != "companion")
        raise UnfringeError(
            f"there is no model '{model}'; use auto, binary, {single}, or a sum of up to "
            f"{_MOST_PARTS}, as in point+ring or limb+companion"
        )
    return tuple(words)


def is_companion(source: Source) -> bool:
    """Whether a later part is a star apart from the first, rather than a shape round it."""
    return source.kind in ("point", "disc") and source.placed


def _placed(fit: Fit, kind: str, job: Job, least: float = 0) -> Detection | None:
    """The best fit with one more source of this kind, placed by the search for a point."""
    base = fit if job.settings.background is False else with_background(fit)
    if not (found := best_companion(base, 0, least)):
        return None
    new = settle_smearing(found.fit, job.settings.smearing)
    if kind != "point":
        wide = resolved(new, len(new.sources) - 1, "disc" if kind == "companion" else kind)
        sized = any(
            one.name == "size" for one in new.parametric.limits_of(new.parametric.slots[-1])
        )
        new = wide if kind != "companion" or sized or wide.earns(new) else new
    return found._replace(fit=brightest_first(new) if kind == "companion" else new)


def _off_centre(fit: Fit, k: int) -> Fit:
    """With the source in place k moved off the first, if that fits better and it stays round it."""
    moved = fit.of(fit.parametric.changing(k, fit.sources[k].freeing("east", "north"))).solved()
    first, last = moved.sources[0], moved.sources[k]
    apart = np.hypot(last.east - first.east, last.north - first.north)
    return moved if apart < max(first.size, last.size) / 2 and moved.earns(fit) else fit


def _surrounded(fit: Fit, word: str, job: Job) -> Fit:
    """With one more source round the first. Its form comes first, as a shift can mimic it."""
    centred = refined(_shaped(add_concentric(fit, _KINDS[word]), word), job)
    moved = _off_centre(centred, len(fit.sources))
    return centred if moved is centred else refined(moved, job)


def _add(model: Model, word: str, job: Job) -> Model:
    """One more source: at the centre, unless a place of its own fits better."""
    kind = _KINDS[word]
    fit, found = model.fit, _placed(model.fit, kind, job)
    if kind != "companion" and (kind, fit.sources[0].kind) != ("point", "point"):
        centred = _surrounded(fit, word, job)
        if not (found and found.significance > THRESHOLD and found.fit.earns(centred)):
            return model._replace(fit=centred)
    if not found:
        raise UnfringeError("no place for a companion improves the fit; try --model auto")
    base = fit if job.settings.background is False else with_background(fit)
    found = found if (smooth := smoothest(base)) is base else found.against(smooth)
    return Model(_shaped(found.fit, word), (*model.detections, found))


def refined(fit: Fit, job: Job, any_shape: bool = False) -> Fit:
    """With the flattening, skew, spectra and background that the data ask for.

    A disc that the user named stays round; `any_shape` lifts that.
    """
    count = len(fit.origin)
    for k, one in enumerate(fit.sources):
        if one.kind in ("ring", "gaussian") or (any_shape and not k and one.kind in LIMB_LAWS):
            fit = settle_flattening(fit, k)
        if k and one.kind != "background":
            fit = settle_index(fit, k)
        if one.kind == "ring" and (other := skewed(fit, k)).earns(fit):
            fit = other
    fit = settle_smearing(fit, job.settings.smearing)
    fit = settle_background(fit, job.settings.background)
    # What one addition has explained may have hidden the need for another.
    return refined(fit, job, any_shape) if len(fit.origin) > count and fit.excess > GOOD else fit


def _shaped(fit: Fit, word: str) -> Fit:
    """With the last source flattened or skewed, if its word or its limits ask for that."""
    model = fit.parametric
    k = max(k for k, one in enumerate(fit.sources) if one.kind != "background")
    names = {one.name for one in model.limits_of(model.slots[k])}
    if word == "ellipse" or names & {"tilt", "tilt_angle"}:
        fit = flattened(fit, k, again=True)
    if word == "lopsided-ring" or names & {"skew", "skew_angle"}:
        fit = skewed(fit, k, again=True)
    return fit


def _frame(start: Fit, words: tuple[str, ...], steering: Steering) -> Fit:
    """With the limits of the search, and a radius that takes in any place that they name."""
    limits = steering.limits(words, start.parametric.fringe)
    ends = [abs(end) for one in limits if one.name in PLACE[:3] for end in (one.low, one.high)]
    far = 1.5 * max(filter(np.isfinite, ends), default=0)
    radius = steering.radius or (far if far > reach(start) else None)
    return start.of(replace(start.parametric, limits=limits, radius=radius))


def build(start: Fit, words: tuple[str, ...], steering: Steering, job: Job) -> Model:
    """The best fit of these parts. No words stand for the simplest model that fits."""
    if not words:
        return _automatic(start, steering, job)
    frame = _frame(start, words, steering)
    fit = first_source(frame.parametric, frame.likelihood, _KINDS[words[0]])
    model = Model(_shaped(fit, words[0]))
    for word in words[1:]:
        model = _add(model, word, job)
    fit = model.fit if "orbit" in words else released(model.fit, words, steering)
    return model._replace(fit=refined(fit, job))


def released(fit: Fit, words: tuple[str, ...], steering: Steering) -> Fit:
    """The fit, no longer kept near its starting values."""
    if (limits := steering.limits(words)) == fit.parametric.limits:
        return fit
    return fit.of(replace(fit.parametric, limits=limits)).solved()


def _smooth(start: Fit, words: tuple[str, ...], steering: Steering, job: Job) -> Fit:
    frame = _frame(start, words, steering)
    fit = _shaped(first_source(frame.parametric, frame.likelihood, words[0]), words[0])
    for word in words[1:]:
        fit = _surrounded(fit, word, job)
    fit = released(fit, words, steering)
    return fit if words[1:] else refined(fit, job, any_shape=True)


def _pruned(model: Model) -> Model:
    """Less any companion that a later one, or a better shape, has made needless."""
    fit, even = model.fit, model.fit.evened.solved(5)
    places = [k for k, one in enumerate(fit.sources) if k and is_companion(one)]
    for number, k in enumerate(places[len(places) - len(model.detections) :]):
        if not even.earns(even.of(even.parametric.without(k)).solved(15)):
            kept = model.detections[:number] + model.detections[number + 1 :]
            return _pruned(Model(fit.of(fit.parametric.without(k)).solved(), kept))
    return model


def only_hides(fit: Fit, before: Fit) -> bool:
    """Whether the model stays far wrong, and what was added removes less than most of χ²."""
    return fit.reduced > WRONG and fit.chi2 > before.chi2 / 4


def _is_detail(fit: Fit, before: Fit) -> bool:
    """Whether the last source is a spot on a disc, or only mends the form of another source."""
    last = fit.sources[-1]
    around = [
        one
        for one in fit.sources[:-1]
        if np.hypot(last.east - one.east, last.north - one.north) < one.size / 2 + one.width
    ]
    plain = last.kind == "point" and fit.excess < GOOD and fit.chi2 < before.chi2 / 2
    near = (
        np.hypot(last.east - one.east, last.north - one.north)
        for one in fit.sources[1:-1]
        if is_companion(one)
    )
    if min(near, default=np.inf) < fit.parametric.fringe or only_hides(fit, before):
        return True
    return any(one.kind in LIMB_LAWS or not plain for one in around)


def _with_companions(base: Fit, smooth: Fit, job: Job) -> Model:
    """The base with all significant companions. The first must also beat the `smooth` model."""
    model = Model(base)
    for _ in range(2 * MOST_COMPANIONS):
        if len(model.detections) == MOST_COMPANIONS or job.stopped:
            break
        found = _placed(model.fit, "companion", job, HOPELESS)
        if not found or not found.believed or _is_detail(found.fit, model.fit):
            break
        before = model.fit
        model = _pruned(Model(refined(found.fit, job, True), (*model.detections, found)))
        if not model.fit.chi2 < 0.999 * before.chi2:
            break
    if not model.detections or base is smooth:
        return model
    first, *others = model.detections
    first = first._replace(fit=model.fit).against(smooth)._replace(fit=first.fit)
    return model._replace(detections=(first, *others))


def _simplest(fits: list[Fit]) -> tuple[Fit, list[Fit]]:
    """The simplest that no other beats, and those no more complex that it does not rule out.

    They are compared with the errors that the closest fit shows to be shared weighed down.
    """
    fits = sorted(fits, key=lambda fit: len(fit.origin))
    fits = fits[:1] + [one for one in fits[1:] if 2 * len(one.origin) <= one.likelihood.count]
    closest = min(fits, key=lambda fit: fit.chi2)
    if closest.reduced > WRONG:  # spots, say, which rule the phases but hardly change the outline
        soft = softened(closest.likelihood, 9, 0.1)
        closest = replace(closest, likelihood=soft.altered(soft.weight * ~soft.is_phase)).solved(6)
    likelihood = closest.evened.likelihood
    even = [replace(fit, likelihood=likelihood).solved(6) for fit in fits]

    def beats(one: Fit, other: Fit) -> bool:
        more = len(one.origin) > len(other.origin)
        return one.earns(other) if more else one.chi2 < other.chi2 and one.gain(other) > RULED_OUT

    best = next(k for k, fit in enumerate(even) if not any(beats(one, fit) for one in even))
    rivals = (
        k for k, one in enumerate(even) if k != best and len(one.origin) <= len(even[best].origin)
    )
    return fits[best], [fits[k] for k in rivals if even[best].gain(even[k]) < RULED_OUT]


def _automatic(start: Fit, steering: Steering, job: Job) -> Model:
    """The simplest model of the menu that no other beats, with all significant companions."""
    menu = [words for words in _MENU if steering.suits(words)]
    if not any(len(words) == 1 for words in menu):  # a companion is named, or nothing suits
        pairs = [(*words, "companion") for words in _MENU if steering.suits((*words, "companion"))]
        if not menu or steering.suits(("disc", "companion")):
            return build(start, (*pairs, ("disc", "companion"))[0], steering, job)
    fits = []
    for done, words in enumerate(menu):
        job.report("trying models", done / len(menu))
        fits.append(_smooth(start, words, steering, job))
    smooth, alike = _simplest(fits)
    # A bright companion spoils every single shape, so that the wrong one may seem best.
    frame = _frame(start, menu[0], steering)
    plain = released(
        first_source(frame.parametric, frame.likelihood, menu[0][0]), menu[0], steering
    )
    same = [one.kind for one in smooth.sources] == [menu[0][0]] and len(smooth.origin) == len(
        plain.origin
    )
    models = [] if same else [_with_companions(plain, smooth, job)]
    if not any(one.detections and one.fit.chi2 < smooth.chi2 / 2 for one in models):
        models.append(_with_companions(smooth, smooth, job))  # or its shapes only mimic that one
    sure = [m for m in models if m.detections and m.detections[0].significance >= THRESHOLD]
    if sure:
        best = _simplest([model.fit for model in sure])[0]
        return next(model for model in sure if model.fit is best)
    paired = [model.fit for model in models if model.detections]
    alike += [fit for fit in paired if smooth.gain(fit) < RULED_OUT]
    mended = [m.fit for m in models if not m.detections and m.fit.gain(smooth) > RULED_OUT]
    return Model(_simplest([smooth, *mended])[0]) if mended else Model(smooth, (), tuple(alike))
