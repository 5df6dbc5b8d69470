"""Running passes over the data, here or on a cluster, and adding up what they give."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from unfringe.model.job import Executor, Job, Reporter
from unfringe.model.resources import release_free_memory


def _unchanged(value: Any) -> Any:
    return value


class Work(NamedTuple):
    """The sum of `function` over some tuples, which `finish` then gets in this process."""

    function: Callable[[tuple], Any]
    items: Sequence[tuple]
    finish: Callable[[Any], Any] = _unchanged


def add(first: Any, second: Any, spend: bool = False) -> Any:
    """The sum of two results of a pass, field by field; with `spend`, in the first's arrays."""
    if first is None or second is None:
        return second if first is None else first
    if spend and isinstance(first, np.ndarray) and first.dtype == np.result_type(first, second):
        return np.add(first, second, out=first)
    if isinstance(first, dict):
        return {key: add(first.get(key), second.get(key), spend) for key in first | second}
    if not isinstance(first, tuple | list):
        return first + second
    sums = [add(one, other, spend) for one, other in zip(first, second, strict=True)]
    return getattr(first, "_make", list)(sums)


def _call(task: tuple) -> Any:
    return task[0](task[1:])


@dataclass(frozen=True)
class Workers:
    """Where passes run, and who hears of their progress. Sums do not depend on timing.

    Attributes:
        frugal: Whether free memory is handed back before each pass. It is dear to take again.
    """

    threads: int
    cluster: Executor | None
    reporter: Reporter
    frugal: bool = True

    @classmethod
    def of(cls, job: Job) -> "Workers":
        """Those of a job."""
        return cls(job.threads, job.cluster, job)

    def _count(self, stage: str, done: int, count: int) -> None:
        """A pass with a `stage` comes before there is any image, so a request to stop ends it."""
        if stage:
            self.reporter.report(stage, done / count)
            if self.reporter.stopped and done < count:
                raise KeyboardInterrupt

    def total(self, work: Work, stage: str = "") -> Any:
        """The result of one piece of work."""
        function, items, finish = work
        if self.cluster:
            return finish(
                self.cluster.total(
                    function, items, add, lambda n: self._count(stage, n, len(items))
                )
            )
        sums = None
        if self.frugal:
            release_free_memory()
        for done, item in enumerate(items, 1):
            sums = add(sums, function(item), True)
            self._count(stage, done, len(items))
        return finish(sums)

    def totals(self, works: Sequence[Work], stage: str = "") -> Iterator[Any]:
        """The result of each. Many small ones share the cluster."""
        if len(works) == 1:
            yield self.total(works[0], stage)
            return
        tasks = [(work.function, *item) for work in works for item in work.items]
        parts = (self.cluster.map if self.cluster else map)(_call, tasks)
        for done, work in enumerate(works, 1):
            yield work.finish(reduce(add, islice(parts, len(work.items))))
            self._count(stage, done, len(works))
