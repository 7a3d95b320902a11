"""The memory and the threads that the running task may use. The engine sets them; the default is the machine's."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from pathlib import Path
from typing import TypeVar

import psutil

from tiledinterp.errors import InputError, byte_size

Item = TypeVar("Item")
Result = TypeVar("Result")
_memory: ContextVar[int | None] = ContextVar("memory", default=None)
_threads: ContextVar[int | None] = ContextVar("threads", default=None)
_demands: ContextVar[list[float] | None] = ContextVar("demands", default=None)


@contextmanager
def limits(*, memory: int | None = None, threads: int | None = None) -> Iterator[None]:
    """Set the budget in bytes and the number of threads for a block."""
    tokens = _memory.set(memory or _memory.get()), _threads.set(threads or _threads.get())
    try:
        yield
    finally:
        _memory.reset(tokens[0])
        _threads.reset(tokens[1])


def parse_memory(memory: str | int) -> int:
    """Bytes, from a size such as "2GB" or "512 MiB"."""
    match = re.fullmatch(r"([\d.]+(?:e\+?\d\d?)?) ?(?:([kmgt])(i?))?b?", str(memory).lower())
    with suppress(ValueError):
        if match and (size := float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")) >= 1e6:
            return int(size)
    raise InputError(f'memory is "{memory}", but it must be a size with its unit, such as 2GB.')


def memory_budget(worker: int | None = None) -> int:
    """In bytes: the limit that was set or that of a `worker`, whichever is less, or else the machine's memory."""
    if given := [size for size in (_memory.get(), worker) if size]:
        return min(given)
    total = psutil.virtual_memory().total
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return total


def fits_memory(size: float) -> bool:
    """Whether `size` bytes leave room for the rest of the process."""
    return size <= 0.75 * memory_budget()


@contextmanager
def note_demands() -> Iterator[list[float]]:
    """Gather the sizes that `require_memory` is asked for."""
    demands: list[float] = []
    token = _demands.set(demands)
    try:
        yield demands
    finally:
        _demands.reset(token)


def require_memory(size: float, task: str, way_out: str) -> None:
    """Refuse a `task` that would not fit, before anything is allocated."""
    if (demands := _demands.get()) is not None:
        demands.append(size)
    if not fits_memory(size):
        raise InputError(
            f"{task} needs {byte_size(size)}, which is too much for the memory budget of "
            f"{byte_size(memory_budget())}. {way_out}"
        )


def thread_count() -> int:
    """How many cores this task may keep busy."""
    return _threads.get() or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """``[function(item) for item in items]``, on this task's threads."""
    items = list(items)
    if thread_count() <= 1 or len(items) <= 1:
        return [function(item) for item in items]
    pool = _pool(thread_count(), os.getpid())
    with limits(threads=1):
        futures = [pool.submit(copy_context().run, function, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Iterative solvers ask thousands of times, so the threads are kept. A forked process needs its own."""
    return ThreadPoolExecutor(threads, "tiledinterp")


def pieces(count: int, size: int) -> list[slice]:
    """Cut ``range(count)`` into slices of at most `size`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
