"""The parts of a running service, apart from HTTP."""

from __future__ import annotations

import base64
import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

import anyio

from tiledinterp.errors import InputError
from tiledinterp.folders.local import LocalFolder
from tiledinterp.service.admission import Admission
from tiledinterp.service.database import Database, only_service
from tiledinterp.service.dispatcher import Dispatcher
from tiledinterp.service.drivers import Drivers
from tiledinterp.service.job_table import JobRecord, JobTable
from tiledinterp.service.site import Site

_SLOW_AT_ONCE = 3  # checks and pictures; each takes a process, and none may hold up a request for a status
_DRAW_SECONDS = 120


@dataclass(frozen=True)
class Service:
    """What the routes work with."""

    site: Site
    table: JobTable
    drivers: Drivers
    dispatcher: Dispatcher
    admission: Admission
    slow_requests: anyio.CapacityLimiter = field(default_factory=lambda: anyio.CapacityLimiter(_SLOW_AT_ONCE))

    @classmethod
    @contextmanager
    def started(cls, site: Site) -> Iterator[Service]:
        """Start the workers, and go on with the jobs that an earlier service left."""
        with only_service(site.records):
            table = JobTable(Database(site.records))
            with closing(Drivers(site)) as drivers, closing(Dispatcher(site, table, drivers)) as dispatcher:
                yield cls(site, table, drivers, dispatcher, Admission(site, table, drivers))

    def submit(self, user: str, settings: dict[str, Any]) -> JobRecord:
        """Accept a job, or raise `InputError`."""
        job = self.admission.admit(user, settings)
        self.dispatcher.note(job, f"Accepted from {user}.")
        logging.getLogger("tiledinterp.service").info(f"Job {job.id} of {user} was accepted.")
        self.dispatcher.wake()
        return job

    def picture_of(self, job: JobRecord) -> bytes:
        """Return a PNG of a finished job's grid. It is drawn when it is first asked for."""
        pictures = LocalFolder(self.site.records / "maps")
        if (image := pictures.read(f"{job.id}.png")) is None:
            answer = self.drivers.ask({"action": "draw", "output": job.output}, _DRAW_SECONDS) or {}
            if "image" not in answer:
                raise InputError(f"The map cannot be drawn. {answer.get('message', 'It takes too long.')}")
            pictures.write(f"{job.id}.png", image := base64.b64decode(answer["image"]))
        return image
