"""The heuristics of the default radio path, each with what would stand in its place without it.

A run notes those that change anything in it. So each can be switched off on just those draws.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from operator import eq
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

import numpy as np

from unfringe.methods.radio.sky.halo import Halo
from unfringe.methods.selection import CLEARLY
from unfringe.operators.points import no_sources


def _same(one: Any, other: Any) -> bool:
    return one is other


def _equal(one: Any, other: Any) -> bool:
    return all(map(np.array_equal, one, other)) and len(one) == len(other)


def _close(one: Any, other: Any) -> bool:
    return np.allclose(one, other, rtol=0.02)


#: By name: the function under `methods.radio`, its stand-in, and whether two answers are alike.
HEURISTICS: dict[str, tuple[str, Callable[..., Any], Callable[[Any, Any], bool]]] = {
    "few atoms first": ("tuned:TunedSolver._simple_sky", lambda *_: None, _same),
    "sign of the dirty image": ("tuned:TunedSolver._signed_for", lambda own, _: own, _same),
    "cheaper atoms for a halo": (
        "tuned:missed_halo",
        lambda *_: Halo(),
        lambda halo, _: halo.significance <= CLEARLY,
    ),
    "cores off the grid": ("tuned:AtomsCycle.with_cores", lambda _, solved, *__: solved, _same),
    "points before the image": ("tuned:plain_points", lambda *_: no_sources(), _equal),
    "afresh after a stall": ("tuned:_stalled", lambda *_: False, eq),
    "absorption on few baselines": ("evidence.trials:Trials._stands_out", lambda *_: False, eq),
    "baseline errors": ("robust:systematics_of", lambda _: None, _same),
    "a rival with no gains": ("rivals:_without_gains", lambda _, __, fit: fit, _same),
    "a start from closures": ("rivals:_from_closures", lambda _, __, fit: fit, _same),
    "least flux among ties": ("evidence.trials:Trials._adds_flux", lambda *_: False, _same),
    "no shift in the gains": (
        "calibration.gains:_without_shift",
        lambda sums: sums,
        lambda one, other: _close(one.cross, other.cross),
    ),
    "spill under sources": (
        "deconvolution.deltas:spill",
        lambda sources, image, *_: (np.zeros(len(sources)), 0 * image),
        _equal,
    ),
    "texture as noise": (
        "sky.components:texture",
        lambda sources, *_: np.zeros(len(sources)),
        np.array_equal,
    ),
}


def _home(name: str) -> tuple[Any, str]:
    """The module or class that holds a heuristic, and its name there."""
    module, _, path = HEURISTICS[name][0].partition(":")
    owner, _, own = path.rpartition(".")
    return resolve_name(f"unfringe.methods.radio.{module}:{owner}"), own


def without(name: str) -> Any:
    """A context in which this one is switched off."""
    return patch.object(*_home(name), HEURISTICS[name][1])


@contextmanager
def watched() -> Iterator[set[str]]:
    """Gives the names of those that have acted."""
    acted: set[str] = set()

    def call(name: str, real: Callable[..., Any], *arguments: Any) -> Any:
        (_, stand_in, alike), answer = HEURISTICS[name], real(*arguments)
        acted.update([] if alike(answer, stand_in(*arguments)) else [name])
        return answer

    with ExitStack() as stack:
        for name in HEURISTICS:
            spy = partial(call, name, getattr(*_home(name)))
            stack.enter_context(patch.object(*_home(name), lambda *given, spy=spy: spy(*given)))
        yield acted
