"""Timing contenders, each in a process of its own so that its peak memory is its own."""

import multiprocessing
import os
import platform
import re
import shutil
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

CORES = os.cpu_count() or 1
OURS = [sys.executable, "-m", "tiledinterp"]
_FEWEST_CALLS = 2  # since a peer may compile in its first
_MOST_CALLS, _ENOUGH_SECONDS = 5, 12.0


class Unavailable(Exception):
    """A peer or a data set is not installed."""


@dataclass(frozen=True)
class Result:
    """The best time in seconds, the peak memory in bytes, and the answer."""

    seconds: float
    peak: int
    values: Any = None
    own_cpu: float = 0.0
    """The seconds that a command's first process has computed, without those that it started."""
    stolen: float = 0.0
    """The share of the CPU time wanted during a command that the host of a virtual machine gave to others."""
    first: float | None = None
    """The seconds of a function's first call in its process, which loads code and asks the system for memory."""


def time_function(function: Callable[..., Any], make_input: Callable[[], tuple]) -> Result:
    """The best of two to five calls of ``function(*make_input())``. Ours are compiled beforehand."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        try:
            if isinstance(function, partial):  # ours
                pool.submit(_warm_up, function, make_input).result()
            return pool.submit(_repeat, function, make_input).result()
        except (ImportError, BrokenProcessPool) as error:
            raise Unavailable(error) from error


def time_command(command: list[Any], repeats: int = 1, **environment: str) -> Result:
    """The best time of a command, and the peak memory of its largest process."""
    if shutil.which(command[0]) is None:
        raise Unavailable(f"{command[0]} is not installed")
    results = []
    for _ in range(repeats):
        with tempfile.TemporaryFile() as log, tempfile.TemporaryDirectory() as folder:
            started, before = time.perf_counter(), psutil.cpu_times()
            child = psutil.Popen(
                list(map(str, command)), stdout=log, stderr=log, cwd=folder, env=os.environ | environment
            )
            peak, own_cpu = _watch(child)
            results.append(Result(time.perf_counter() - started, peak, own_cpu=own_cpu, stolen=_stolen_since(before)))
            if child.returncode:
                log.seek(0)
                raise RuntimeError(log.read().decode(errors="replace"))
    return min(results, key=lambda result: result.seconds)


def compare(ours: Result, peers: dict[str, Callable[[], Result]], tolerance: float | None = None) -> None:
    """Print each peer's time as a multiple of ours. With `tolerance`, the answers must agree to that share."""
    first = "" if ours.first is None else f"            its first call took {ours.first:.2f} s"
    print(f"  {'tiledinterp':<30}{ours.seconds:8.2f} s {ours.peak / 1e6:7.0f} MB{first}", flush=True)
    for name, measure in peers.items():
        try:
            peer = measure()
        except Unavailable as reason:
            print(f"  {name:<30}skipped: {reason}")
            continue
        line = f"  {name:<30}{peer.seconds:8.2f} s {peer.peak / 1e6:7.0f} MB {peer.seconds / ours.seconds:7.1f}×"
        if peer.values is not None:
            difference = np.abs(peer.values - ours.values) / (np.nanmax(ours.values) - np.nanmin(ours.values))
            typical, worst = np.nanpercentile(difference, [99, 100])
            line += f"   differs by {typical:.0e} of the range (99th percentile), {worst:.0e} at most"
            if tolerance is not None and typical > tolerance:
                line += "   THE ANSWERS DISAGREE"
        print(line, flush=True)


def describe_machine() -> str:
    """One line to quote beside the figures."""
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{CORES} cores of {model[1] if model else platform.machine()}, Python {platform.python_version()}"


def _warm_up(function: Callable[..., Any], make_input: Callable[[], tuple]) -> None:
    """Fill the compile cache on a share of the problem, in another process."""
    warnings.simplefilter("ignore")
    coords, values, grid = make_input()
    step = 1 + len(values) // 20_000
    function(coords[::step], values[::step], type(grid)(grid.region, size=300, crs=grid.crs))


def _repeat(function: Callable[..., Any], make_input: Callable[[], tuple]) -> Result:
    warnings.simplefilter("ignore")
    arguments, times, peak = make_input(), [], 0
    while len(times) < _FEWEST_CALLS or (len(times) < _MOST_CALLS and sum(times) < _ENOUGH_SECONDS):
        values, started = None, time.perf_counter()
        values = function(*arguments)
        times.append(time.perf_counter() - started)
        peak = peak or _peak(os.getpid())
    return Result(min(times), peak, values, first=times[0])


def _watch(child: psutil.Process) -> tuple[int, float]:
    """Wait for a command. Returns the peak of its largest process, and `Result.own_cpu`. Looking is done sparingly."""
    peak, own_cpu, family, tick = 0, 0.0, [child.pid], 0
    while child.poll() is None:
        time.sleep(0.01)
        tick += 1
        if tick % 100 == 0:
            family = _family(child)
        if tick % 5 == 0:
            peak = max(peak, *map(_peak, family))
            with suppress(psutil.NoSuchProcess):
                own_cpu = sum(child.cpu_times()[:2])
    return peak, own_cpu


def _stolen_since(before: Any) -> float:
    now = psutil.cpu_times()
    stolen, used = now.steal - before.steal, now.user + now.system - before.user - before.system
    return stolen / (stolen + used or 1)


def _family(child: psutil.Process) -> list[int]:
    try:
        return [child.pid, *(process.pid for process in child.children(recursive=True))]
    except psutil.NoSuchProcess:
        return [child.pid]


def _peak(pid: int) -> int:
    """Linux's high-water mark of resident memory. `getrusage` would inherit the parent's."""
    try:
        mark = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    except OSError:
        return 0
    return 1024 * int(mark[1]) if mark else 0
