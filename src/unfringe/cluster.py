"""Running a method's independent tasks on Dask workers."""

import logging
import os
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial, reduce
from typing import Any

from unfringe.model.errors import UnfringeError
from unfringe.model.version import __version__

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 120


def _hold(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return function


def _call(function: Callable[[Any], Any], item: Any) -> Any:
    return function(item)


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

    def _finished(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """The futures in order, once done. Only a few are in flight, so images do not pile up."""
        window = 2 * max(sum(self.client.nthreads().values()), 1)
        flying: deque[Any] = deque()
        try:
            # A task, not scattered data: the scheduler can remake it if its holder dies.
            shared = self._submit(_hold, function)
            for item in items:
                flying.append(self._submit(_call, shared, item))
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
