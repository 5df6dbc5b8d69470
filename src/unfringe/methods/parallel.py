"""Spreading independent solves over the cluster, or else over threads."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import takewhile
from queue import SimpleQueue
from threading import Event
from typing import Any

from unfringe.model.job import Job


def in_pool(threads: int, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """The results in order. Tasks not yet begun are dropped if the caller stops reading."""
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


class LinkedStop(Event):
    """A request to stop that also follows another, but does not pass its own on."""

    def __init__(self, other: Event | None) -> None:
        super().__init__()
        self._other = other

    def is_set(self) -> bool:
        return super().is_set() or bool(self._other and self._other.is_set())


def side_by_side(
    threads: int, function: Callable[[Any], Iterable[Any]], items: Sequence[Any], stop: Event
) -> Iterator[Any]:
    """All that `function` yields for each item, in order, and as soon as that allows.

    When the caller stops reading, `stop` is set, and the tasks that have begun are waited for.
    """
    end, left = object(), Event()

    def fill(item: Any, queue: SimpleQueue[Any]) -> None:
        try:
            for one in takewhile(lambda _: not left.is_set(), function(item)):
                queue.put(one)
        finally:
            queue.put(end)

    pool, queues = ThreadPoolExecutor(threads), [SimpleQueue[Any]() for _ in items]
    try:
        futures = [pool.submit(fill, *pair) for pair in zip(items, queues, strict=True)]
        for queue, future in zip(queues, futures, strict=True):
            while (one := queue.get()) is not end:
                yield one
            future.result()
    finally:
        left.set()
        stop.set()
        pool.shutdown(cancel_futures=True)


def spread(job: Job, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """The results in order. With a cluster, `function` and the items must pickle."""
    return list(job.map(function, items) if job.cluster else in_pool(job.threads, function, items))
