"""Running tasks on the active Dask client or on threads, behind one small interface."""

from __future__ import annotations

import sys
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import dask
import dask.threaded
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from dask.utils import funcname

from tiledinterp.cluster.threads import use_threads
from tiledinterp.resources import limits, memory_budget

Collect = Callable[[Any], None]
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
    def worker_threads(self) -> int:
        """How many tasks share one worker's memory."""
        return int(dask.config.get("num_workers", None) or CPU_COUNT)

    def memory(self) -> int:
        """The memory of the smallest worker, in bytes."""
        return memory_budget()

    def share(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Compute a value once, and return a handle on it that `map` takes."""
        return function(*arguments)

    def map(self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], collect: Collect) -> None:
        """Pass ``function(shared value, item)`` for each item to `collect`, as the results arrive."""
        graph = {("task", index): (partial(function, shared, item),) for index, item in enumerate(items)}
        progress = Callback(posttask=lambda key, result, *_: collect(result))
        # Leaving a pool of our own waits for running tasks, so none writes after an error has been reported.
        with dask.threaded.ContextAwareThreadPoolExecutor(self.worker_threads) as pool:
            dask.threaded.get(graph, list(graph), pool=pool, callbacks=[progress._callback])

    def call(self, function: Callable[[Any, Any], Any], shared: Any, item: Any = None) -> Any:
        """``function(shared value, item)``, computed where the value is."""
        results: list[Any] = []
        self.map(function, shared, [item], results.append)
        return results[0]

    def gather(self, function: Callable[[Any, int, Any], Any], value: Any, items: Sequence[Any]) -> list[Any]:
        """``function(value, number, item)`` for each item, in order. Items may be `dask.delayed`."""
        task = partial(_numbered, function, self.memory())
        if isinstance(items[0], Delayed):
            shared = dask.delayed(_Opaque(value), name=f"job-{uuid.uuid4().hex}", traverse=False).item
            tasks = [dask.delayed(task)(shared, (number, item)) for number, item in enumerate(items)]
            results = dask.compute(*tasks, scheduler=None if isinstance(self, ClusterRunner) else "threads")
        else:
            self.map(task, self.share(identity, value), list(enumerate(items)), (results := []).append)
        return [result for _, result in sorted(results, key=lambda pair: pair[0])]


class ClusterRunner(Runner):
    """Runs tasks on a `distributed` client."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, ()  # a task that was given one runs its own steps on threads

    @property
    def worker_threads(self) -> int:
        return max(self._client.nthreads().values(), default=1)

    def memory(self) -> int:
        workers = self._client.scheduler_info()["workers"].values()
        return memory_budget(min(filter(None, (worker["memory_limit"] for worker in workers)), default=None))

    def share(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return _Shared(self._client, partial(function, *arguments))

    def map(self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], collect: Collect) -> None:
        from distributed import KilledWorker, as_completed

        name = f"{funcname(function).strip('_')}-{uuid.uuid4().hex}"
        pending, deaths = dict(enumerate(map(_Opaque, items))), Counter[int]()
        while pending:
            keys = [(name, deaths[index], index) for index in pending]
            with _sending_data():
                futures = self._client.map(
                    partial(_unwrapped, function), list(pending.values()), key=keys, shared=shared.future()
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

    def __init__(self, client: Any, compute: Callable[[], Any]) -> None:
        self._client, self._compute = client, _Opaque(compute)
        self._future: Any = None

    def future(self) -> Any:
        if self._future is None or self._future.status == "error":
            self._future = self._client.submit(_called, self._compute, key=f"shared-{uuid.uuid4().hex}")
        return self._future


class _Opaque:
    """Keeps Dask from searching an item for keys and tasks."""

    def __init__(self, item: Any) -> None:
        self.item = item


def identity(value: Any) -> Any:
    """For sharing a value that exists already."""
    return value


def _called(wrapped: _Opaque) -> Any:
    return wrapped.item()


def _unwrapped(function: Callable[[Any, Any], Any], wrapped: _Opaque, shared: Any) -> Any:
    return function(shared, wrapped.item)


def _numbered(function: Callable[..., Any], memory: int, value: Any, numbered: tuple[int, Any]) -> tuple[int, Any]:
    with use_threads(1), limits(memory=memory):
        return numbered[0], function(value, *numbered)


@contextmanager
def _sending_data() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # the points, once
        yield
