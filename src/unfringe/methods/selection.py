"""The rule of evidence: keep an addition only if it predicts held-out data better, by more than
the held-out groups disagree. Among ties the simpler model stays.
"""

import numpy as np
from scipy.special import ndtri, stdtr

from unfringe.model.types import Array

#: Leads in standard errors. The first decides between models that are about as simple, and the
#: second, which comes once in 40 times by chance, admits an addition.
LIKELY, CLEARLY = 1.0, 2.0


def advantage(new: Array, old: Array, counts: Array) -> float:
    """By how many standard errors `new` predicts held-out data better than `old`.

    Misfits are compared as logarithms, which is the likelihood if each group has a noise level of
    its own. So a short baseline with a huge signal does not decide alone.

    Args:
        new, old: The misfit of each held-out group, such as a baseline.
        counts: The number of data in each.
    """
    if len(counts) < 2:
        return 0.0
    gains, shares = np.log(old / new), counts / counts.sum()
    gain = float(shares @ gains)
    doubt = np.linalg.norm(shares * (gains - gain)) / np.sqrt(1 - shares @ shares)
    # With few groups the standard error is itself in doubt, which Student's t allows for.
    tail = stdtr(1 / (shares @ shares) - 1, -abs(gain) / (float(doubt) or np.inf))
    return float(-np.sign(gain) * ndtri(max(tail, 1e-300)))
