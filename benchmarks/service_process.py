"""A service on loopback, started by its command, and its job files, for the load run and the tests."""

import json
import re
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil

from benchmarks.harness import OURS
from tiledinterp.service.database import Database
from tiledinterp.service.site import RECORDS, served_folder
from tiledinterp.service.tokens import User, issue_token


class ServiceProcess:
    """Runs ``tiledinterp serve`` on `root`, and on the same port after each restart."""

    def __init__(self, root: Path, *flags: object) -> None:
        self.root, self.log, self.url = root, root.with_name(f"{root.name}.log"), ""
        self._flags, self._port = list(map(str, flags)), "0"

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.process.terminate()
        self.process.wait(30)

    def start(self) -> None:
        """Start the service, and wait until it listens."""
        with self.log.open("a") as log:
            earlier = log.tell()
            command = [*OURS, "serve", "--root", str(self.root), "--port", self._port, *self._flags]
            self.process = psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT)
        while not (found := re.search(rb"Serving .* at (\S+:(\d+))/", self.log.read_bytes()[earlier:])):
            if self.process.poll() is not None:
                raise RuntimeError(self.log.read_text())
            time.sleep(0.02)
        self.url, self._port = found[1].decode(), found[2].decode()

    def kill(self) -> None:
        """End the service by SIGKILL, and leave its processes to notice."""
        self.process.kill()
        self.process.wait()

    def token(self, name: str, *, is_operator: bool = False) -> str:
        """Return a new token."""
        return issue_token(Database(served_folder(str(self.root)) / RECORDS), User(name, is_operator))

    def children(self, module: str) -> list[psutil.Process]:
        """Return the processes that run "driver" or "own_cluster"."""
        return _running(self.process.children(), f"tiledinterp.service.{module}")

    def workers(self) -> list[psutil.Process]:
        """Return the service's own Dask workers."""
        return _running(self.process.children(recursive=True), "--multiprocessing-fork")


def write_job(path: Path | str, settings: dict[str, Any]) -> Path | str:
    """Write `settings` that have no tables as a job file, and return its `path`."""
    lines = [f"{name} = {json.dumps(value)}\n" for name, value in ({"version": 1} | settings).items()]
    Path(path).write_text("".join(lines))
    return path


def _running(processes: list[psutil.Process], argument: str) -> list[psutil.Process]:
    found = []
    for process in processes:
        with suppress(psutil.Error):
            if argument in process.cmdline():
                found.append(process)
    return found
