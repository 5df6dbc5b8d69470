"""Running a method's independent tasks on Dask workers."""

import logging
import os
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial, reduce
from typing import Any
from weakref import WeakKeyDictionary

from unfringe.model.errors import UnfringeError
from unfringe.model.job import Kept
from unfringe.model.resources import available_bytes
from unfringe.model.version import __version__

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 120
#: With this Dask makes glibc map every array afresh, which costs a worker a third of its time.
_TRIMMING = "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_"


def _hold(value: Any) -> Any:
    return value


def _call(function: Callable[[Any], Any], item: Any) -> Any:
    return function(item)


def _loaded(load: Callable[[], Any]) -> Callable[[], Any]:
    return partial(_hold, load())


def _call_with(function: Callable[[Any], Any], *parts: Any) -> Any:
    return function(parts)


def _version() -> str:
    return __version__


def _require_workers(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise UnfringeError(
            f"{client.scheduler.address}: the cluster has no workers; start some with 'dask worker'"
        ) from None


def _restore_environment(saved: dict[str, str]) -> None:
    """Undo what Dask sets in this process for its workers, such as OMP_NUM_THREADS=1."""
    for name in os.environ.keys() - saved.keys():
        del os.environ[name]
    os.environ.update(saved)


class DaskExecutor:
    """Hands tasks to a `distributed.Client`. The tasks of a worker that dies are run again."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self._kept: WeakKeyDictionary[Kept, Any] = WeakKeyDictionary()

    def memory(self) -> float:
        """The bytes that the workers may still take. Those on one host share its memory."""
        workers = self.client.scheduler_info(n_workers=-1)["workers"]
        hosts: dict[str, list[tuple[float, float]]] = {}
        for address, free in self.client.run(available_bytes, on_error="ignore").items():
            if worker := workers.get(address):
                hosts.setdefault(worker["host"], []).append((free, worker["memory_limit"] or free))
        return sum(min(own[0][0], sum(limit for _, limit in own)) for own in hosts.values())

    def _placed(self, part: Any) -> Any:
        """What is kept becomes the result of a task, which later ones follow to its worker."""
        if not isinstance(part, Kept):
            return part
        if part not in self._kept:
            self._kept[part] = self._submit(_loaded, part.load)
        return self._kept[part]

    def _task(self, function: Any, item: Any) -> Any:
        if type(item) is tuple:
            return self._submit(_call_with, function, *map(self._placed, item))
        return self._submit(_call, function, self._placed(item))

    def _finished(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """The futures in order, once done. Only a few are in flight, so images do not pile up."""
        window = 2 * max(sum(self.client.nthreads().values()), 1)
        flying: deque[Any] = deque()
        try:
            # A task, not scattered data: the scheduler can remake it if its holder dies.
            shared = self._submit(_hold, function)
            for item in items:
                flying.append(self._task(shared, item))
                if len(flying) >= window:
                    yield self._done(flying.popleft())
            while flying:
                yield self._done(flying.popleft())
        finally:
            for future in flying:
                future.cancel()

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """The results in order."""
        with closing(self._finished(function, items)) as futures:  # type: ignore[type-var]
            yield from map(self._result, futures)

    def total(
        self,
        function: Callable[[Any], Any],
        items: Iterable[Any],
        add: Callable[[Any, Any], Any],
        count: Callable[[int], None],
    ) -> Any:
        """The sum of the results, made on the workers in a binary tree. Only it travels here."""
        sums: list[Any] = []
        with closing(self._finished(function, items)) as futures:  # type: ignore[type-var]
            for done, future in enumerate(futures, 1):
                if future.status == "error":
                    self._result(future)
                for _ in range((done & -done).bit_length() - 1):  # as a binary counter carries
                    future = self._submit(add, sums.pop(), future)
                sums.append(future)
                count(done)
        return self._result(reduce(partial(self._submit, add), sums))

    def _done(self, future: Any) -> Any:
        """Wait as long as it takes, but not for a cluster that has lost all its workers."""
        from distributed import wait

        while not future.done():
            _require_workers(self.client)
            with suppress(TimeoutError), self.client.as_current():
                wait([future], timeout=_CONNECT_SECONDS)
        return future

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return self._done(future).result()
        except KilledWorker:
            raise UnfringeError(
                "one task killed several workers in turn, probably for lack of memory; use fewer "
                "--workers or a smaller --size"
            ) from None

    def _submit(self, *call: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # an image, by design
            return self.client.submit(*call, pure=False)


@contextmanager
def connect(workers: int | None, scheduler: Any) -> Iterator[DaskExecutor | None]:
    """A local cluster of `workers` processes, or the one at an address or behind a client.

    With neither there is no cluster, and Dask is not imported.
    """
    if workers is None and scheduler is None:
        yield None
        return
    if (workers is not None and scheduler is not None) or (workers is not None and workers < 1):
        raise UnfringeError("give either --workers, with a number from 1 up, or --scheduler")
    try:
        import dask
        import distributed
    except ImportError:
        raise UnfringeError(
            "workers need Dask; run 'pip install \"dask[distributed]\"', or install unfringe with "
            "its [cluster] extra"
        ) from None
    with ExitStack() as stack:
        if workers:
            restore = partial(_restore_environment, dict(os.environ))
            stack.callback(restore)  # Dask sets them again when it replaces a worker
            stack.enter_context(dask.config.set({_TRIMMING: None}))
            scheduler = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    # Even with no dashboard, the scheduler would take port 8787.
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                )
            )
            restore()
        try:
            client = scheduler
            if not isinstance(client, distributed.Client):
                client = distributed.Client(
                    scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
                )
                stack.enter_context(client)
        except (OSError, ValueError):
            raise UnfringeError(
                f"{scheduler}: no Dask scheduler answers there; check the address (as in "
                "tcp://host:8786) and that 'dask scheduler' is running"
            ) from None
        _require_workers(client)
        if workers and hasattr(os, "setpgrp"):
            client.run(os.setpgrp)  # Ctrl-C is for us: the workers must finish the last pass
        try:
            versions = set(client.run(_version).values())
        except ImportError:
            versions = {"none"}
        if versions != {__version__}:
            raise UnfringeError(f"{scheduler}: install unfringe {__version__} on every worker")
        yield DaskExecutor(client)
