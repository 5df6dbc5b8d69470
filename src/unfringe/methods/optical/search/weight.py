"""The weight of the prior: the heaviest that fits the data nearly as well as any."""

from unfringe.methods.optical.search.held_out import Ladder
from unfringe.methods.optical.search.objective import Solution

_STEP = 3.0
_MOST_STEPS = 12
#: The least gain in χ² that is worth a step, and a χ² per datum that needs no bettering.
_WORTHWHILE, _AMPLE = 0.05, 0.7
#: Above this χ² per datum, a step that gains nothing may be a ledge and not the knee.
_DOUBTFUL = 1.3
#: Below this the prior no longer keeps sparse data from being fitted by scattered specks,
#: so only a great gain in χ² is worth going there.
_LEAST_WEIGHT, _GREAT = 30.0, 0.3
#: A bare disc has no roughness at all; a spot of a tenth of its brightness has about this.
_SMOOTHEST = 0.1


def weighed(
    found: Solution, patient: bool, noise: float = 0.0, ladder: Ladder | None = None
) -> Solution:
    """Lower the weight by steps, until a step buys almost no better fit.

    Args:
        patient: Whether to look three steps further while the fit is poor.
        noise: χ² per datum of the noise alone, if a model with few parameters has shown it.
        ladder: If it shows that the knee fits errors which the error bars omit, it decides.
    """
    job, count = found.problem.job, found.problem.likelihood.count
    if (asked := job.settings.prior_weight) is not None:
        job.choose("prior weight", f"{asked:.3g}", "as asked")
        return found.descended("weighing the prior", 0.7, asked)
    # Begin where the prior clearly outweighs the misfit that is within reach.
    reachable = max(found.misfit, 1)
    weight = 3 * reachable * count / max(found.roughness, _SMOOTHEST)
    knee, idle = None, 0
    for _ in range(_MOST_STEPS):
        found = found.descended("weighing the prior", 0.7, weight)
        scale = max(min(reachable, found.misfit), 1) if patient else reachable
        least = _LEAST_WEIGHT * scale * min(count / 200, 1)
        gain = _WORTHWHILE if _STEP * weight >= least else _GREAT
        if knee is None or (knee.misfit > 1.3 * reachable and gain == _WORTHWHILE):
            knee = found
        elif (
            knee.misfit >= max(_AMPLE, noise)
            and found.misfit < (1 - gain) * (1 - _WORTHWHILE) ** idle * knee.misfit
        ):
            knee, idle = found, 0
        elif (idle := idle + 1) >= (3 if patient and knee.misfit > _DOUBTFUL else 1):
            break
        if ladder and ladder.forbids(knee.weight):
            break
        if job.stopped or (weight < least and not (patient and found.misfit > _DOUBTFUL)):
            break
        weight /= _STEP
    assert knee is not None
    if ladder and ladder.forbids(knee.weight):
        why = "the heaviest that predicts held-out data as well as any; the knee fits errors"
        job.choose("prior weight", f"{ladder.simplest.weight:.3g}", why)
        return knee.descended("weighing the prior", 0.7, ladder.simplest.weight)
    job.choose("prior weight", f"{knee.weight:.3g}", "the knee: a third of it fits hardly better")
    return knee
