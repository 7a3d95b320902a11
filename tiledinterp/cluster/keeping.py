"""Keeping a result on a cluster from one computation of a graph to the next, which Dask alone would not do."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

from tiledinterp.cluster.runner import Opaque, call_opaque, sending_data

Result = TypeVar("Result")


def kept_result(key: str, compute: Callable[[], Result]) -> Result:
    """Within a task: ``compute()``, unless the cluster has it under `key`.

    It is kept for the client that waits for this task, until that calls `release` or closes. If workers die, the
    scheduler computes it again.
    """
    from distributed import get_worker, worker_client

    worker = get_worker()
    needed_by = worker.get_current_task()
    with worker_client() as client, sending_data():  # it frees this task's thread, which may be the only one
        future = client.submit(call_opaque, Opaque(compute), key=key, workers=worker.address, allow_other_workers=True)
        if (error := future.exception()) is not None:
            raise error
        client.run_on_scheduler(_keep, key, needed_by)
        is_here = key in worker.data  # then no copy is made
        return cast(Result, worker.data[key] if is_here else future.result())


def release(key: str) -> None:
    """On the client: let go of a `kept_result`, if there is one. It never waits, so a finaliser may call it."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # there is no client
            distributed.Future(key, distributed.default_client()).release()


def _keep(key: str, needed_by: Any, dask_scheduler: Any) -> None:
    task = dask_scheduler.tasks.get(needed_by)
    while task is not None and not task.who_wants:
        task = next(iter(task.dependents), None)
    for client in list(task.who_wants) if task is not None else ():
        if client.client_key != "fire-and-forget":  # that one never closes
            dask_scheduler.client_desires_keys(keys=[key], client=client.client_key)
