"""Updates of the weights: outliers, and baselines that are noisier than they state."""

import numpy as np

from unfringe.methods.radio.calibration.update import Look, Proposal
from unfringe.methods.radio.measurement.passes import Request
from unfringe.methods.radio.state import RadioState

#: The tail of Gaussian noise, taken for outliers, holds under this much χ² and this part of it.
_CHANCE = 100, 1e-4
#: A baseline gets its own scale if its variance is off by this factor, and by this many deviations.
_OFF, _SURE = 2.0, 4.0
#: The deviation of the mean of n values of ln z, times √n; successive differences share a datum.
_LOG_SCATTER = 1.5


class Flagging:
    """Once outliers are seen, every pass weights them down against its own model."""

    def request(self, state: RadioState, request: Request) -> Request:
        return request._replace(outliers=True)

    def propose(self, state: RadioState, look: Look) -> Proposal | None:
        found = look.found
        if look.stale or not found.tally:
            return None
        return Proposal(
            state.with_equation(flagging=True),
            state.with_equation(flagging=False),
            evidence=found.tally.removed,
            chance=(_CHANCE[0] + _CHANCE[1] * found.size) * found.chi2 / found.size,
            matters=not state.equation.flagging,
        )


class Reweighting:
    """The variance of each baseline over that of the typical one; 1 unless it is clearly more.

    None is lowered: the fit takes up the noise of a heavy baseline, which would feed on itself.
    """

    def request(self, state: RadioState, request: Request) -> Request:
        return request._replace(outliers=True)

    def propose(self, state: RadioState, look: Look) -> Proposal | None:
        tally, present = look.found.tally, state.equation.scales
        if not (
            tally
            and look.steady
            and not look.stale
            and (measured := tally.differences > 0).sum() >= 3
        ):
            return None
        counts = np.maximum(tally.differences, 1)
        logs = tally.logs / counts + (0 if present is None else np.log(present))
        logs -= np.median(logs[measured])
        deviations = logs * np.sqrt(counts) / _LOG_SCATTER * (measured & (logs > np.log(_OFF)))
        said = f"{np.sum(deviations > _SURE)} baselines reweighted"
        return Proposal(
            state.with_equation(scales=np.exp(logs * (deviations > _SURE))),
            state.with_equation(scales=None),
            evidence=deviations.max(),
            chance=_SURE,
            name="noise scales",
            described=lambda: (said, "their scatter belies their weights"),
        )
