"""Running tasks on the active Dask client or on threads, behind one small interface."""

from __future__ import annotations

import inspect
import math
import queue
import sys
import threading
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial, update_wrapper
from typing import Any

import dask
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from dask.utils import funcname

from tiledinterp.cluster.checks import Check, call_checked, check_workers, own_software
from tiledinterp.cluster.sealing import Sealed, run_sealed, sealed, sealed_item
from tiledinterp.cluster.stopping import stop_on
from tiledinterp.cluster.threads import use_threads
from tiledinterp.cluster.watch import POLL_EVERY, WorkerWatch
from tiledinterp.core.resources import granted_memory, limits, memory_budget, memory_was_set
from tiledinterp.errors import sleep

Collect = Callable[[Any], None]
# Dask abandons a task at its fourth worker death, whatever the cause, and wall-time limits kill many workers.
_RESUBMISSIONS = 3
_FETCH_WITHIN = 20  # seconds for a small result that is known to be ready
_is_directing: ContextVar[bool] = ContextVar("is_directing", default=False)
_share: ContextVar[Callable[[], float] | None] = ContextVar("share", default=None)
_TASKS_PER_THREAD = 2  # that are submitted in turn, so that no thread waits for the client


@contextmanager
def taking_turns(share: Callable[[], float]) -> Iterator[None]:
    """Submit only enough tasks to fill a `share` of the cluster's threads, since Dask serves the first job first."""
    token = _share.set(share)
    try:
        yield
    finally:
        _share.reset(token)


@contextmanager
def directing() -> Iterator[None]:
    """Mark the work that precedes the tiles. Only that work may hand tasks to the workers, which are idle then."""
    token = _is_directing.set(True)
    try:
        yield
    finally:
        _is_directing.reset(token)


def is_directing() -> bool:
    """Tell whether the caller is inside a `directing` block. This is false within a task."""
    return _is_directing.get()


def current_runner() -> Runner:
    """Return a runner on the active Dask client, or on threads if there is no client."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # there is no client
            return ClusterRunner(distributed.get_client())
    return Runner()


@contextmanager
def runner_within_task(checks: Sequence[Check] = ()) -> Iterator[Runner]:
    """Yield a runner on this worker's cluster, or else on threads. A task frees its thread for others meanwhile."""
    if not is_on_worker():
        yield Runner()
        return
    with sys.modules["distributed"].worker_client() as client:
        runner = _InTaskRunner(client, checks)
        try:
            yield runner
        finally:
            runner.is_over = True


@contextmanager
def scheduler_for(parts: Sequence[Delayed], otherwise: str | None = None) -> Iterator[Any]:
    """Yield the scheduler for the `parts` of a DataFrame: the cluster if they are persisted, or else `otherwise`."""
    distributed = sys.modules.get("distributed")
    if distributed is None or not distributed.futures_of(parts[0]):  # the parts of a DataFrame share its graph
        yield otherwise
    elif is_on_worker():
        with distributed.worker_client() as client:  # this frees the task's thread, which may be the only one
            yield client
    else:
        yield distributed.get_client()


def is_on_worker() -> bool:
    """Tell whether the caller is a task on a cluster. A thread that such a task has started does not count."""
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    try:
        distributed.get_worker().get_current_task()
    except (ValueError, KeyError):
        return False
    return True


class Runner:
    """Runs tasks on threads, as many as Dask would use."""

    @property
    def worker_threads(self) -> int:
        """The number of tasks that share one worker's memory."""
        return int(dask.config.get("num_workers", None) or CPU_COUNT)

    def memory(self) -> int:
        """Return the memory of the smallest worker, in bytes."""
        return min(memory_budget(), granted_memory())

    def check_workers(self, check: Check) -> None:
        """Run a `check` on every worker that is present. Threads see what the client sees, and need none."""

    def requiring(self, check: Check) -> Runner:
        """Do what `check_workers` does. Return a runner whose workers repeat the `check` before each task."""
        return self

    def share(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Compute a value once, and return a handle on it that `map` takes."""
        return function(*arguments)

    def derive(self, function: Callable[[Any, Any], Any], shared: Any, item: Any) -> Any:
        """Do what `share` does for ``function(shared value, item)``."""
        return function(shared, item)

    def map(self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], collect: Collect) -> None:
        """Pass ``function(shared value, item)`` for each item to `collect`, as the results arrive."""
        stop = threading.Event()
        pool = ThreadPoolExecutor(self.worker_threads, "tiledinterp-task", initializer=stop_on, initargs=(stop,))
        try:
            for future in as_completed([pool.submit(function, shared, item) for item in items]):
                collect(future.result())
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)  # this waits, so that no task writes after an error is reported

    def call(self, function: Callable[[Any, Any], Any], shared: Any, item: Any = None) -> Any:
        """Return ``function(shared value, item)``, computed where the value is."""
        results: list[Any] = []
        self.map(function, shared, [item], results.append)
        return results[0]

    def gather(self, function: Callable[[Any, int, Any], Any], value: Any, items: Sequence[Any]) -> list[Any]:
        """Return ``function(value, number, item)`` for each item, in order. Items may be `dask.delayed`."""
        task = update_wrapper(partial(_numbered, function, self.memory()), function, ["__name__"], [])
        if isinstance(items[0], Delayed):
            shared = dask.delayed(Opaque(value), name=f"job-{uuid.uuid4().hex}", traverse=False).item
            tasks = [dask.delayed(self.guarded(task))(shared, (number, item)) for number, item in enumerate(items)]
            with scheduler_for(items, None if isinstance(self, ClusterRunner) else "threads") as scheduler:
                results = dask.compute(*tasks, scheduler=scheduler)
        else:
            self.map(task, self.share(identity, value), list(enumerate(items)), (results := []).append)
        return [result for _, result in sorted(results, key=lambda pair: pair[0])]

    def guarded(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return `function` with this runner's checks before it, for a task in a graph of the caller's own."""
        return function


class ClusterRunner(Runner):
    """Runs tasks on a `distributed` client."""

    def __init__(self, client: Any, checks: Sequence[Check] = ()) -> None:
        self._client = client
        self._checks = checks or [own_software().check]

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, ()  # a task that receives this runner runs its subtasks on threads

    @property
    def worker_threads(self) -> int:
        return max(self._client.nthreads().values(), default=0) or int(dask.config.get("num_workers", None) or 1)

    def memory(self) -> int:
        """Return the smallest worker's memory. If the user set no budget, wait for a worker to report its limit."""
        watch = WorkerWatch(self._client)
        watch.admit()
        while not (workers := self._memory_limits()) and not memory_was_set():
            watch.poll()
            sleep(POLL_EVERY)
        return memory_budget(min(filter(None, workers), default=None))

    def _memory_limits(self) -> list[int]:
        # Later versions of distributed describe only the first few workers unless they are asked for all.
        every = {"n_workers": -1} if "n_workers" in inspect.signature(self._client.scheduler_info).parameters else {}
        return [worker["memory_limit"] for worker in self._client.scheduler_info(**every)["workers"].values()]

    def check_workers(self, check: Check) -> None:
        WorkerWatch(self._client).admit()
        check_workers(self._client, check)

    def requiring(self, check: Check) -> Runner:
        self.check_workers(check)
        return ClusterRunner(self._client, [*self._checks, check])

    def share(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return _Shared(self._client, partial(_of_nothing, partial(self.guarded(function), *arguments)))

    def derive(self, function: Callable[[Any, Any], Any], shared: Any, item: Any) -> Any:
        return _Shared(self._client, self.guarded(function), shared, item)

    def map(self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], collect: Collect) -> None:
        from distributed import KilledWorker

        name = f"{getattr(function, '__name__', funcname(function)).strip('_')}-{uuid.uuid4().hex}"
        start, pending = sealed(self.guarded(function)), deque(range(len(items)))
        deaths: Counter[int] = Counter()
        indexes: dict[Any, int] = {}
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        watch = WorkerWatch(self._client)
        watch.admit()
        try:
            while pending or indexes:
                if taken := [pending.popleft() for _ in range(min(len(pending), self._room(watch) - len(indexes)))]:
                    value = shared.future()
                    with sending_data():
                        futures = self._client.map(
                            run_sealed,
                            [[*start, sealed_item(items[index]), value] for index in taken],
                            key=[(name, deaths[index], index) for index in taken],
                        )
                    indexes |= zip(futures, taken, strict=True)
                    for future in futures:
                        future.add_done_callback(ended.put)
                if (arrival := _next_outcome(ended, watch)) is None:
                    continue
                future, outcome = arrival
                index = indexes.pop(future)
                future.release()
                if isinstance(outcome, KilledWorker) and deaths[index] < _RESUBMISSIONS:
                    deaths[index] += 1
                    pending.append(index)
                elif isinstance(outcome, BaseException):
                    raise outcome
                else:
                    collect(outcome.item)
        finally:
            for future in indexes:
                future.release()

    def guarded(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return update_wrapper(partial(call_checked, self._checks, function), function, ["__name__"], [])

    def _room(self, watch: WorkerWatch) -> int:
        """Return how many tasks may be on the cluster at once."""
        share = _share.get()
        return sys.maxsize if share is None else max(math.ceil(_TASKS_PER_THREAD * watch.threads * share()), 1)


def _next_outcome(ended: queue.SimpleQueue[Any], watch: WorkerWatch) -> tuple[Any, Any] | None:
    """Return a future that has `ended`, with its `Opaque` result or its error, or else None after a short wait."""
    watch.poll()
    try:
        future = ended.get(timeout=POLL_EVERY)
    except queue.Empty:
        return None
    try:
        outcome = Opaque(future.result(timeout=_FETCH_WITHIN))
    except Exception as error:
        if isinstance(error, TimeoutError) and future.status != "error":  # its worker died with the result
            future.add_done_callback(ended.put)
            return None
        watch.admit()  # a newcomer with other software would explain any error
        return future, error
    watch.note_progress()
    return future, outcome


class _InTaskRunner(ClusterRunner):
    """The runner of `runner_within_task`. It falls back to threads after that block.

    The runner may live on in the task's result, where waiting for other workers could deadlock the cluster.
    """

    is_over = False

    def gather(self, function: Callable[[Any, int, Any], Any], value: Any, items: Sequence[Any]) -> list[Any]:
        if self.is_over:
            return Runner().gather(function, value, items)
        return super().gather(function, value, items)


class _Shared:
    """A shared value. It is a task, not scattered data, so that the scheduler can recompute it if workers die."""

    def __init__(
        self, client: Any, compute: Callable[[Any, Any], Any], source: _Shared | None = None, item: Any = None
    ) -> None:
        self._client, self._compute, self._source, self._item = client, compute, source, item
        self._future: Any = None

    def future(self) -> Any:
        if self._future is None or self._future.status == "error":
            task = [
                *sealed(partial(_sealed_result, self._compute)),
                sealed_item(self._item),
                self._source and self._source.future(),
            ]
            with sending_data():
                self._future = self._client.submit(run_sealed, task, key=f"shared-{uuid.uuid4().hex}")
        return self._future


class Opaque:
    """Keeps Dask from searching an item for keys and tasks."""

    def __init__(self, item: Any) -> None:
        self.item = item


def identity(value: Any) -> Any:
    """Return `value`. This lets `Runner.share` take a value that exists already."""
    return value


def call_opaque(wrapped: Opaque) -> Any:
    """Call a wrapped function that takes no arguments."""
    return wrapped.item()


def _of_nothing(compute: Callable[[], Any], value: None, item: None) -> Any:
    return compute()


def _sealed_result(compute: Callable[[Any, Any], Any], value: Any, item: Any) -> Sealed:
    return Sealed(compute(value, item))


def _numbered(function: Callable[..., Any], memory: int, value: Any, numbered: tuple[int, Any]) -> tuple[int, Any]:
    with use_threads(1), limits(memory=memory):
        return numbered[0], function(value, *numbered)


@contextmanager
def sending_data() -> Iterator[None]:
    """Silence Dask's warning about large graphs within the block, whose tasks are meant to carry data."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # the points are sent only once
        yield
