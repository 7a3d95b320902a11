"""The service under load: its overhead, its answers while it is busy, and jobs whose processes are killed."""

import random
import subprocess
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from benchmarks.harness import OURS
from benchmarks.service_process import ServiceProcess, write_job
from tiledinterp import synthetic
from tiledinterp.errors import HostError
from tiledinterp.jobs.job_file import job_of
from tiledinterp.service.client import ServiceClient
from tiledinterp.service.job_table import ACTIVE
from tiledinterp.store.reading import open_grid

_USERS, _JOBS_EACH = 5, 40
_BETWEEN_KILLS = (3, 12)  # seconds
_SMALL = {"inputs": "survey.csv", "values": "height", "spacing": 100, "method": "shepard"}
_LONG = _SMALL | {"spacing": 4, "method": "shepard:neighbors=200", "tile": 128}
_KINDS = [
    _SMALL | {"method": method, "data_path": data_path, "spacing": spacing, "tile": 64}
    for method, data_path, spacing in product(("shepard", "nearest", "auto"), ("broadcast", "partitioned"), (100, 40))
]

Settings = dict[str, Any]


def service_overhead(scratch: Path) -> None:
    """the time of a small job, and of a request for a status"""
    root = _new_root(scratch)
    command = _median_seconds(lambda number: _run_command(root, _SMALL | {"output": f"command{number}.zarr"}))
    in_process = _SMALL | {"version": 1, "inputs": str(root / "survey.csv")}
    warm = _median_seconds(lambda n: job_of(in_process | {"output": str(root / f"warm{n}.zarr")}, "job").run())
    print(f"  a small job: {command:.2f} s by `tiledinterp run`, and {warm:.2f} s in a warm process")
    with ServiceProcess(root, "--workers", 2) as service:
        ada, ben, cleo = (ServiceClient(service.url, service.token(name)) for name in ("ada", "ben", "cleo"))
        for state in ("idle", "busy"):
            seconds = _median_seconds(lambda n, state=state: _make(ada, _SMALL | {"output": f"{state}{n}.zarr"}))
            job = ada.jobs(1)[0]["jobID"]
            times = 1000 * np.array([_seconds(ada.status, job) for _ in range(2000)])
            typical, high, worst = np.percentile(times, [50, 99, 100])
            print(f"  {state} workers: it takes {seconds:.2f} s from its submission to its end")
            print(f"    a status takes {typical:.1f} ms (median), {high:.1f} ms (99%), {worst:.0f} ms at most")
            if state == "idle":
                for client, number in product((ben, cleo), range(50)):
                    client.submit(_LONG | {"output": f"long{id(client)}-{number}.zarr"})
        print(f"    at the end, the others have these jobs: {ada.queue()}")


def service_load(scratch: Path) -> None:
    """200 jobs of five users, while the service, its scheduler, workers and drivers are killed at random"""
    root, chance = _new_root(scratch), random.Random(0)
    for number, kind in enumerate(_KINDS):
        _run_command(root, kind | {"output": f"expected{number}.zarr"})
    kinds = {
        f"user{user}/{number}.{chance.choice(['zarr', 'tif', 'nc'])}": chance.randrange(len(_KINDS))
        for user, number in product(range(_USERS), range(_JOBS_EACH))
    }
    started, kills = time.perf_counter(), Counter[str]()
    with ServiceProcess(root, "--workers", 2) as service, ThreadPoolExecutor(_USERS) as pool:
        users = [pool.submit(_work_as, f"user{user}", service, kinds) for user in range(_USERS)]
        while not all(user.done() for user in users):
            time.sleep(chance.uniform(*_BETWEEN_KILLS))
            kills[_kill_one(service, chance)] += 1
    statuses = [status for user in users for status in user.result()]
    repeated = sum("Started again" in log.read_text() for log in root.glob(".tiledinterp/logs/*"))
    print(f"  {len(statuses)} jobs in {time.perf_counter() - started:.0f} s; {repeated} were started again")
    print(f"  killed: {dict(kills)}")
    print(f"  ended as: {dict(Counter(status['status'] for status in statuses))}")
    faults = [f"{output} was lost" for output in kinds.keys() - {status["output"] for status in statuses}]
    faults += filter(None, (_fault_of(status, root, kinds[status["output"]]) for status in statuses))
    print("\n".join(f"  FAULT: {fault}" for fault in faults) or "  each has the command's grid")


def _new_root(scratch: Path) -> Path:
    (root := scratch / "root").mkdir()
    pd.DataFrame(synthetic.survey())[["x", "y", "height"]][::10].to_csv(root / "survey.csv", index=False)
    return root


def _run_command(root: Path, settings: Settings) -> None:
    subprocess.run([*OURS, "run", write_job(root / "job.toml", settings)], check=True, capture_output=True)


def _make(client: ServiceClient, settings: Settings) -> None:
    job = client.submit(settings)["jobID"]
    while (status := client.status(job))["status"] in ACTIVE:
        time.sleep(0.02)
    assert status["status"] == "successful", status


def _seconds(function: Callable[[Any], Any], argument: Any) -> float:
    started = time.perf_counter()
    function(argument)
    return time.perf_counter() - started


def _median_seconds(function: Callable[[int], Any]) -> float:
    return float(np.median([_seconds(function, number) for number in range(12)][3:]))


def _work_as(user: str, service: ServiceProcess, kinds: dict[str, int]) -> list[Settings]:
    """Submit a user's jobs, and return their last statuses. A job that the service has accepted is never sent again."""
    client, unsent = ServiceClient(service.url, service.token(user)), [one for one in kinds if one.startswith(user)]
    while True:
        try:
            statuses = client.jobs(1000)
            unsent = [one for one in unsent if one not in {status["output"] for status in statuses}]
            if not unsent and not any(status["status"] in ACTIVE for status in statuses):
                return statuses
            while unsent:
                client.submit(_KINDS[kinds[unsent[0]]] | {"output": unsent[0]})
                del unsent[0]
        except HostError:  # the service was killed, perhaps after it had accepted the job
            pass
        time.sleep(1)


def _kill_one(service: ServiceProcess, chance: random.Random) -> str:
    victim = chance.choice(["service", "worker", "worker", "own_cluster", "driver"])
    if victim == "service":
        service.kill()
        service.start()
        return victim
    with suppress(IndexError, psutil.NoSuchProcess):
        chance.choice(service.workers() if victim == "worker" else service.children(victim)).kill()
        return victim
    return "none"


def _fault_of(status: Settings, root: Path, kind: int) -> str | None:
    if status["status"] != "successful":
        return f"{status['output']} {status['status']}: {status['message']}"
    made, expected = (open_grid(root / name) for name in (status["output"], f"expected{kind}.zarr"))
    made, expected = made.height.sortby("y").values, expected.height.values
    tolerance = 1e-9 * (np.nanmax(expected) - np.nanmin(expected))
    return None if np.allclose(made, expected, 0, tolerance, equal_nan=True) else f"{status['output']} differs"


BENCHMARKS = {"service_overhead": service_overhead, "service_load": service_load}
