"""A star's surface: an image that is confined to the disc, and is smooth but for its edge."""

from dataclasses import replace

from unfringe.methods.optical.data.trust import softened
from unfringe.methods.optical.search.held_out import Ladder, ladder_of
from unfringe.methods.optical.search.objective import Solution
from unfringe.methods.optical.search.trials import TRIAL, try_background
from unfringe.methods.optical.sky.limits import Limit
from unfringe.methods.optical.sky.shapes import Outline, first_source
from unfringe.methods.selection import LIKELY
from unfringe.model.errors import UnfringeError
from unfringe.model.units import format_angle
from unfringe.operators.components import Source
from unfringe.operators.profiles import LIMB_LAWS

#: A disc shows its edge only beyond the first null, which lies at 1.22 finest fringes.
_RESOLVED = 1.4
#: The exponents of real limbs, from a hot star to a supergiant in a molecular band.
_EXPONENTS = (0.0, 1.5)


def _disc(shapes: Outline) -> Source:
    """The darkened disc that the amplitudes give. The nulls, which spots fill, count less."""
    assert shapes.fit is not None
    soft, model = softened(shapes.fit.likelihood, 9, 0.1), shapes.fit.parametric
    soft, first = soft.altered(soft.weight * ~soft.is_phase), model.sources[0]
    if first.kind not in LIMB_LAWS:
        first = first_source(model, soft, "disc").sources[0]
    model = replace(model, limits=(Limit(0, "limb", *_EXPONENTS),))
    model = model.changing(0, first._replace(kind="limb").holding("east", "north"))
    return replace(shapes.fit, parametric=model, likelihood=soft).solved(15).sources[0]


def _confined(found: Solution, disc: Source) -> Solution:
    start = found.on(replace(found.sky, support=disc._replace(free=())))
    start = replace(start, unknowns=start.sky.pack(disc.draw(start.sky.grid)))
    likelihood, stage = start.problem.likelihood, "trying a stellar disc"
    start = start.descended(stage, TRIAL / 2, 0.3 * likelihood.count, softened(likelihood, 9, 0.05))
    # A halo that the free pixels held now needs a background.
    return try_background(
        start.descended(stage, TRIAL, likelihood.count), lambda sky: start.on(sky)
    )


def try_surface(
    found: Solution, shapes: Outline, ladder: Ladder | None
) -> tuple[Solution, Ladder | None]:
    """Confine the image to a resolved disc, unless the free one predicts held-out data better.

    Args:
        ladder: That of the free image, if it has been made.
    """
    job, sky = found.problem.job, found.sky
    asked, first = job.settings.surface, shapes.fit and shapes.fit.sources[0]
    own = job.settings.prior not in (None, "smooth") or job.images
    if asked and (own or not first or sky.parametric.find("star") is not None):
        raise UnfringeError(
            "--surface has its own prior and start, and is for optical data with no point at the "
            "centre; leave it out, or leave out --prior, --prior-image, --start and --star"
        )
    if asked is False or own or not first or sky.parametric.find("star") is not None or job.stopped:
        return found, ladder
    if not (asked or (first.kind in LIMB_LAWS and first.size > _RESOLVED * sky.fringe)):
        return found, ladder
    if not 2 * sky.grid.pixel < (disc := _disc(shapes)).size < min(sky.grid.shape) * sky.grid.pixel:
        if asked:
            raise UnfringeError(
                f"the disc of {format_angle(disc.size)} does not suit the grid; change --size or "
                "--pixel, or leave out --surface"
            )
        return found, ladder
    trial, why = _confined(found, disc), "as asked"
    confined = ladder_of(trial)
    if not asked:
        ladder = ladder or ladder_of(found)
        if not (confined and ladder) or ladder.best.lead(confined.best) > LIKELY:
            return found, ladder
        why = f"held-out χ² is {confined.best.score:.3g}, and {ladder.best.score:.3g} without it"
    job.choose("support", f"a disc of {format_angle(disc.size)}", why)
    return trial, confined
