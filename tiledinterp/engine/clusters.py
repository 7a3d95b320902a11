"""Where the command runs its tasks."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from tiledinterp.errors import InputError, check_count
from tiledinterp.resources import limits


@dataclass(frozen=True, kw_only=True)
class Cluster:
    """Threads by default, `workers` local processes with `memory` each, or the `scheduler` at an address."""

    workers: int | None = None
    memory: str | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            check_count("workers", self.workers)
            if self.scheduler is not None:
                raise InputError("--workers starts a cluster and --scheduler joins one. Give only one of them.")
        if self.memory is not None:
            parse_memory(self.memory)

    @contextmanager
    def connect(self) -> Iterator[None]:
        """Make the cluster's client the active one."""
        if self.workers is None and self.scheduler is None:
            with limits(memory=parse_memory(self.memory) if self.memory else None):
                yield
            return
        from distributed import Client, LocalCluster

        if self.workers is None:
            with Client(self.scheduler):
                yield
            return
        # A scheduler runs whatever it is sent, so it listens on loopback only.
        with (
            LocalCluster(
                n_workers=self.workers,
                threads_per_worker=max(CPU_COUNT // self.workers, 1),
                memory_limit=parse_memory(self.memory) if self.memory else "auto",
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.ERROR,
            ) as cluster,
            Client(cluster),
        ):
            yield


def parse_memory(memory: str | int) -> int:
    """Bytes, from a size such as "2GB"."""
    try:
        size = parse_bytes(memory)
    except (ValueError, OverflowError):
        size = 0
    if size < 10**6:
        raise InputError(f'memory is "{memory}", but it must be a size with its unit, such as 2GB.')
    return size
