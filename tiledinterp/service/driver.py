"""The process that checks, runs or draws one job at a time. A job's work and its failures stay out of the service."""

from __future__ import annotations

import base64
import logging
import os
import signal
import sys
import tempfile
import time
import traceback
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from tiledinterp.cluster.clusters import Cluster, is_scheduler_file
from tiledinterp.cluster.runner import taking_turns
from tiledinterp.core.confinement import Confinement, OutOfBoundsError, confine
from tiledinterp.core.notices import collect_notices
from tiledinterp.errors import HostError, InputError, NoSchedulerError, StorageError, without_credentials
from tiledinterp.folders import exists, folder_and_name
from tiledinterp.folders.locations import suffix_of
from tiledinterp.jobs.delivery import is_store
from tiledinterp.jobs.job import Job, summary_of
from tiledinterp.service.children import Message, Parent
from tiledinterp.service.screening import check_files, screened_job

_TELL_EVERY = 0.25  # seconds between two reports of progress
_PRELOADED = ("distributed", "xarray", "pyproj", "tiledinterp.readers.text", "tiledinterp.readers.parquet")


class Driver:
    """Answers the service's requests. Each answer has an "outcome"."""

    def __init__(self) -> None:
        self._share, self._told = 1.0, 0.0
        self._parent = Parent(self._heed)
        setup = self._parent.receive()
        tempfile.tempdir = setup["temporary"]
        self._most_values = setup["most_values"]
        self._confinement = Confinement(**setup["confinement"])
        confine(replace(self._confinement, folders=(*self._confinement.folders, setup["temporary"])))
        logger = logging.getLogger("tiledinterp")
        logger.setLevel(logging.INFO)
        logger.addHandler(_Relay(self._parent))

    def serve(self) -> None:
        for module in _PRELOADED:  # while no user is waiting
            import_module(module)
        while True:
            request = self._parent.receive()
            with collect_notices() as self._notices:
                answer = self._answer(request)
            self._parent.send(answer | {"notices": [without_credentials(notice) for notice in self._notices]})

    def _answer(self, request: Message) -> Message:
        actions = {"check": self._check, "run": self._run, "draw": self._draw}
        try:
            return {"outcome": "done"} | actions[request["action"]](request)
        except InputError as error:
            outcome, text = "forbidden" if isinstance(error, OutOfBoundsError) else "refused", str(error)
        except (HostError, StorageError) as error:
            outcome, text = "no scheduler" if isinstance(error, NoSchedulerError) else "broken", f"{error}."
        except Exception as error:
            traceback.print_exc()
            outcome = "broken" if isinstance(error, OSError | MemoryError) else "crashed"
            text = f"The run failed: {type(error).__name__}: {error}"
        if outcome == "refused" and not _has_its_files(request.get("cluster", {})):
            outcome = "no scheduler"
        text = text.replace(f"{self._confinement.folders[0]}{os.sep}", "")  # users know paths from the root
        return {"outcome": outcome, "message": without_credentials(text).encode(errors="replace").decode()}

    def _job(self, request: Message) -> Job:
        """Screen the job anew, since its files may have changed while it waited."""
        job = screened_job(request["settings"], self._confinement)
        check_files(job, self._confinement)
        if job.output != request["output"]:
            raise OutOfBoundsError(f"A link has moved the output from {request['output']}. Submit the job again.")
        return replace(job, cluster=Cluster(**request["cluster"]), most_values=self._most_values)

    def _check(self, request: Message) -> Message:
        self._job(request).check(of_output=request["of_output"])
        return {}

    def _run(self, request: Message) -> Message:
        job, started = self._job(request), time.perf_counter()
        if request["is_repeated"]:
            job = replace(job, resume=True)
        if request["may_replace"] and not job.update and not is_store(job.output):
            job = replace(job, overwrite=True, resume=True)
            if suffix_of(job.output) == ".csv" and exists(job.output):  # which has no mark by which to know it as ours
                folder, name = folder_and_name(job.output)
                folder.remove_file(name)
        with taking_turns(lambda: self._share):
            report = job.run(progress=self._tell)
        return {"summary": summary_of(report, self._notices, time.perf_counter() - started)}

    def _draw(self, request: Message) -> Message:
        from tiledinterp.plotting import draw
        from tiledinterp.store.reading import open_grid, variable_list
        from tiledinterp.store.step_coordinates import pick_step

        screened_job(request["settings"], self._confinement)
        dataset = open_grid(request["output"])
        array, step = pick_step(dataset[variable_list(dataset)[0]], [])
        with tempfile.TemporaryDirectory() as folder:
            draw(array, image := Path(folder, "map.png"), title=", ".join(filter(None, [request["output"], step])))
            return {"image": base64.b64encode(image.read_bytes()).decode()}

    def _heed(self, message: Message) -> bool:
        self._share = message.get("share", self._share)
        return message.keys() == {"share"}

    def _tell(self, done: int, total: int) -> None:
        if done in (0, total) or time.monotonic() - self._told > _TELL_EVERY:
            self._told = time.monotonic()
            self._parent.send({"done": done, "total": total})


class _Relay(logging.Handler):
    """Passes the library's log on to the service: what a run waits for, and how a long solve goes."""

    def __init__(self, parent: Parent) -> None:
        super().__init__()
        self._parent = parent

    def emit(self, record: logging.LogRecord) -> None:
        self._parent.send({"log": without_credentials(record.getMessage())})


def _has_its_files(cluster: Message) -> bool:
    """Tell whether the scheduler's file and keys are there. A scheduler that is stopped deletes its file."""
    names = [one for key, one in cluster.items() if one and (key.startswith("tls_") or key == "scheduler")]
    return all(Path(name).exists() for name in names if is_scheduler_file(name))


def _unwind(*signalled: Any) -> None:
    sys.exit(1)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, _unwind)
    Driver().serve()
