"""Spreading independent solves over the cluster, or else over threads."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from unfringe.model.job import Job


def in_pool(threads: int, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """The results in order. Tasks not yet begun are dropped if the caller stops reading."""
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


def spread(job: Job, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """The results in order. With a cluster, `function` and the items must pickle."""
    return list(job.map(function, items) if job.cluster else in_pool(job.threads, function, items))
