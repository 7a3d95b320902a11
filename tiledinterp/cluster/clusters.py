"""Where the command runs its tasks."""

from __future__ import annotations

import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT

from tiledinterp.cluster.queues import Keeper
from tiledinterp.cluster.watch import kept_by
from tiledinterp.core.resources import granted_memory, limits, parse_memory
from tiledinterp.errors import (
    HostError,
    InputError,
    NoSchedulerError,
    StorageError,
    check_choice,
    check_count,
    import_extra,
)

_QUEUE_ONLY = ("queue", "account", "walltime", "interface", "host", "directives", "prologue", "log_directory")
# Dask's defaults hand every freed array back to the system, to be faulted in again, and sample the stack.
_LOCAL_TUNING = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**26,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    "distributed.worker.profile.enabled": False,
    # These feed the dashboard, which is off. At their defaults they would take 5% of a core in the driver.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.deploy.cluster-repr-interval": "5s",
}
_WORKER_START = """
import gc, signal
signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the driver's to handle
gc.set_threshold(20_000)  # the objects that importing makes need not be searched for garbage so often
"""
_LEAST_MEMORY = 2 * 10**9  # bytes for each worker, unless the user chooses their number
_TLS = ("tls_ca_file", "tls_cert", "tls_key")
_SHELL_SAFE = re.compile(r"[\w@%+=:,./-]*")


@dataclass(frozen=True, kw_only=True)
class Cluster:
    """Where to run: on threads by default, or on local `workers`, an existing `scheduler` or a batch queue."""

    workers: int | None = None
    threads: int | None = None
    """The number of threads in each worker."""
    memory: str | None = None
    """The memory budget of each worker."""
    scheduler: str | None = None
    """An address, or the path of a scheduler file."""
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    kind: str | None = None
    """The kind of batch queue: "slurm" or "pbs"."""
    queue: str | None = None
    account: str | None = None
    walltime: str | None = None
    interface: str | None = None
    host: str | None = None
    directives: list[str] | None = None
    prologue: list[str] | None = None
    log_directory: str | None = None

    def __post_init__(self) -> None:
        given = {field.name for field in fields(self) if getattr(self, field.name) is not None}
        for name in given & {"workers", "threads"}:
            check_count(name, getattr(self, name))
        if self.memory is not None:
            parse_memory(self.memory)
        if self.scheduler and (extra := given & {"workers", "threads", "kind"}):
            raise InputError(
                f"scheduler joins a cluster, and {extra.pop()} is for starting one. Give only one of them."
            )
        if given & {*_TLS} and not (self.scheduler and self.tls_ca_file and self.tls_cert):
            raise InputError("TLS needs a scheduler, a CA file and a certificate, with its key unless that is in it.")
        if self.kind is None and (extra := given & {*_QUEUE_ONLY}):
            raise InputError(f'{extra.pop()} is a setting of a batch queue. Add kind = "slurm" or "pbs".')
        if self.kind is not None:
            self._check_queue()

    def _check_queue(self) -> None:
        check_choice("kind of cluster", self.kind, ("slurm", "pbs"))
        if self.workers is None or self.memory is None:
            raise InputError(f'A {self.kind} cluster needs workers and memory, such as 8 and "4GB".')
        # These end up in a shell script, where only the prologue is meant to be code.
        for name in ("queue", "account", "walltime", "interface", "host", "log_directory"):
            if not _SHELL_SAFE.fullmatch(getattr(self, name) or ""):
                raise InputError(f"{name} is {getattr(self, name)!r}, but it must not hold spaces or shell syntax.")
        if any(re.search(r"[\r\n]", directive) for directive in self.directives or ()):
            raise InputError("Each of directives must be one line. Commands belong in prologue.")

    @contextmanager
    def connect(self, start: bool = True) -> Iterator[None]:
        """Make the cluster's client the active one. Without `start`, apply its limits but start no workers."""
        with ExitStack() as stack:
            stack.enter_context(limits(memory=self._memory))
            stack.enter_context(dask.config.set(num_workers=self.threads or (self.workers and self._threads)))
            if self.scheduler:
                stack.enter_context(_explaining_a_loss(stack.enter_context(self._join(self.scheduler))))
            elif self.workers is not None and start:
                self._start(stack)
            yield

    def _start(self, stack: ExitStack) -> None:
        from distributed import Client

        assert self.workers is not None
        stack.enter_context(dask.config.set(_LOCAL_TUNING))
        if self.kind:
            keeper = stack.enter_context(closing(Keeper(kind=self.kind, workers=self.workers, logs=self._logs)))
            stack.enter_context(kept_by(keeper))
        cluster = stack.enter_context(self._queued(keeper) if self.kind else self._local())
        client = stack.enter_context(Client(cluster))
        client.forward_logging("tiledinterp", logging.INFO)  # the progress of a long solve

    @property
    def _memory(self) -> int | None:
        """Each worker's memory budget, if it is known in advance. Local workers split this process's allowance."""
        given = parse_memory(self.memory) if self.memory else None
        if self.workers is None or self.kind:
            return given
        return given or granted_memory() // self.workers

    @property
    def _logs(self) -> Path:
        return Path(self.log_directory or "tiledinterp-logs").absolute()

    @property
    def _threads(self) -> int:
        return self.threads or (1 if self.kind else max(CPU_COUNT // (self.workers or 1), 1))

    def check_tls_files(self) -> None:
        """Refuse certificates and keys that this account cannot read."""
        for path in filter(None, (getattr(self, name) for name in _TLS)):
            if not os.access(path, os.R_OK):
                raise InputError(
                    f"The TLS file {path} does not exist, or this account may not read it. Check the path."
                )

    def _join(self, scheduler: str) -> Any:
        from distributed import Client, Security

        self.check_tls_files()
        security = None
        if self.tls_ca_file:
            keys = {"tls_client_cert": self.tls_cert, "tls_client_key": self.tls_key}
            security = Security(require_encryption=True, tls_ca_file=self.tls_ca_file, **keys)
        if is_scheduler_file(scheduler) and not Path(scheduler).is_file():
            raise InputError(f"The scheduler file {scheduler} does not exist. Start the scheduler first.")
        try:
            return Client(
                **{"scheduler_file" if is_scheduler_file(scheduler) else "address": scheduler}, security=security
            )
        except OSError as error:
            raise NoSchedulerError(
                f"The scheduler at {scheduler} does not answer ({error}). Check that it runs, that this host can reach "
                "it, and the TLS files"
            ) from error

    @contextmanager
    def standing(self) -> Iterator[Any]:
        """Yield a cluster of local `workers` for other processes to join. It takes only those that have its keys."""
        with dask.config.set(_LOCAL_TUNING), self._local(protocol="tls://", security=True) as cluster:
            yield cluster

    def _local(self, **options: Any) -> Any:
        from distributed import LocalCluster

        # A scheduler runs whatever it is sent, so this one listens on loopback only.
        return LocalCluster(
            n_workers=self.workers,
            threads_per_worker=self._threads,
            memory_limit=self._memory,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            preload=[_WORKER_START],
            silence_logs=logging.CRITICAL,
            **options,
        )

    def _queued(self, keeper: Keeper) -> Any:
        """Start a cluster on a batch queue. Its scheduler faces the network, so it uses TLS with single-use keys."""
        jobqueue = import_extra("dask_jobqueue", "jobqueue", "A batch queue")
        import_extra("cryptography", "jobqueue", "A batch queue")
        logs = self._logs
        if not _SHELL_SAFE.fullmatch(f"{logs}{sys.executable}"):
            raise InputError(
                f"A job script cannot name {logs} or {sys.executable}. Use paths without spaces or quotes."
            )
        logs.mkdir(parents=True, exist_ok=True)
        listening = {"host": self.host} if self.host else {}
        return keeper.start(
            jobqueue.SLURMCluster if self.kind == "slurm" else jobqueue.PBSCluster,
            cores=self._threads,
            processes=1,
            memory=self.memory,
            queue=self.queue,
            account=self.account,
            walltime=self.walltime,
            interface=self.interface,
            job_name="tiledinterp",
            job_extra_directives=self.directives,
            job_script_prologue=self.prologue,
            worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            + (["--host", self.host] if self.host == "127.0.0.1" else []),
            log_directory=str(logs),
            security=True,
            shared_temp_directory=str(logs),
            scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0", **listening},
        )


@contextmanager
def _explaining_a_loss(client: Any) -> Iterator[None]:
    """Replace the various errors with which Dask reports a lost connection to its scheduler."""
    from distributed.client import FutureCancelledError
    from distributed.comm import CommClosedError

    address = client.scheduler.address
    try:
        yield
    except Exception as error:
        is_lost = isinstance(error, CommClosedError | FutureCancelledError) or "Timed out trying to connect" in str(
            error
        )
        if isinstance(error, InputError | HostError | StorageError) or not (is_lost or client.status != "running"):
            raise
        raise NoSchedulerError(
            f"The connection to the scheduler at {address} was lost. Run the job again; it goes on where it stopped"
        ) from error


def usual_workers() -> int:
    """Return how many local workers suit this machine: one for each core, as far as each gets enough memory."""
    return max(min(CPU_COUNT, granted_memory() // _LEAST_MEMORY), 1)


def is_scheduler_file(scheduler: str) -> bool:
    """Tell whether `scheduler` is a path, and not an address such as tcp://host:8786 or host:8786."""
    return "://" not in scheduler and not re.search(r":\d+$", scheduler)
