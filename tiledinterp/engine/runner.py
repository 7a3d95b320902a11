"""Running tasks on the active Dask client or on threads, behind one small interface."""

from __future__ import annotations

import sys
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.threaded
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.utils import funcname

from tiledinterp.resources import memory_budget

# Dask gives a task up at its fourth worker death, whoever caused it, and wall-time limits cause many.
_RESUBMISSIONS = 3


def current_runner() -> Runner:
    """A runner on the active client, if there is one."""
    if distributed := sys.modules.get("distributed"):
        try:
            return ClusterRunner(distributed.get_client())
        except ValueError:
            pass
    return Runner()


class Runner:
    """Runs tasks on Dask's threads."""

    @property
    def threads(self) -> int:
        """How many tasks run at once."""
        return int(dask.config.get("num_workers", None) or CPU_COUNT)

    def memory(self) -> int:
        """The memory of the smallest worker, in bytes."""
        return memory_budget()

    def share(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Compute a value once, and return a handle on it that `map` takes."""
        return function(*arguments)

    def map(
        self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], collect: Callable[[Any], None]
    ) -> None:
        """Pass ``function(shared value, item)`` for each item to `collect`, as the results arrive."""
        graph = {("task", index): (lambda item=item: function(shared, item),) for index, item in enumerate(items)}
        progress = Callback(posttask=lambda key, result, *_: collect(result))
        with _thread_pool(self.threads) as pool:
            dask.threaded.get(graph, list(graph), pool=pool, callbacks=[progress._callback])

    def call(self, function: Callable[[Any, Any], Any], shared: Any, item: Any = None) -> Any:
        """``function(shared value, item)``, computed where the value is."""
        results: list[Any] = []
        self.map(function, shared, [item], results.append)
        return results[0]


class ClusterRunner(Runner):
    """Runs tasks on a `distributed` client."""

    def __init__(self, client: Any) -> None:
        self._client = client

    @property
    def threads(self) -> int:
        return sum(self._client.nthreads().values()) or 1

    def memory(self) -> int:
        workers = self._client.scheduler_info()["workers"].values()
        return min(filter(None, (worker["memory_limit"] for worker in workers)), default=memory_budget())

    def share(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return _Shared(self._client, function, arguments)

    def map(
        self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], collect: Callable[[Any], None]
    ) -> None:
        from distributed import KilledWorker, as_completed

        name = f"{funcname(function).strip('_')}-{uuid.uuid4().hex}"
        pending, deaths = dict(enumerate(items)), Counter[int]()
        while pending:
            handle = shared.future() if isinstance(shared, _Shared) else shared
            keys = [(name, deaths[index], index) for index in pending]
            futures = self._client.map(
                _swap, [_Opaque(i) for i in pending.values()], key=keys, f=function, shared=handle
            )
            indexes = dict(zip(futures, list(pending), strict=True))
            try:
                for future in as_completed(futures, loop=self._client.loop):
                    index = indexes.pop(future)
                    try:
                        result = future.result()
                    except KilledWorker:
                        deaths[index] += 1
                        if deaths[index] > _RESUBMISSIONS:
                            raise
                    else:
                        del pending[index]
                        collect(result)
                    future.release()
            finally:
                for future in indexes:
                    future.release()


class _Shared:
    """A value that is a task and not scattered data, so that the scheduler can recompute it if workers die."""

    def __init__(self, client: Any, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._submit = lambda: client.submit(function, *arguments, key=f"fit-{uuid.uuid4().hex}")
        self._future: Any = None

    def future(self) -> Any:
        if self._future is None or self._future.status == "error":
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")  # the points, once
                self._future = self._submit()
        return self._future


class _Opaque:
    """Keeps Dask from searching an item for keys and tasks."""

    def __init__(self, item: Any) -> None:
        self.item = item


def _swap(wrapped: _Opaque, f: Callable[[Any, Any], Any], shared: Any) -> Any:
    return f(shared, wrapped.item)


def _thread_pool(threads: int) -> Any:
    """A pool of our own: leaving it waits for running tasks, so none writes after an error has been reported."""
    return dask.threaded.ContextAwareThreadPoolExecutor(threads)
