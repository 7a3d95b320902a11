"""The parts of a running service, apart from HTTP."""

from __future__ import annotations

import base64
import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import anyio

from tiledinterp.errors import InputError
from tiledinterp.folders.local import LocalFolder
from tiledinterp.service.admission import Admission
from tiledinterp.service.database import Database, only_service
from tiledinterp.service.dispatcher import Dispatcher
from tiledinterp.service.drivers import Drivers
from tiledinterp.service.job_table import JobRecord, JobTable
from tiledinterp.service.site import Site

Result = TypeVar("Result")

_SLOW_AT_ONCE, _SLOW_EACH = 4, 2  # checks and pictures, each of which takes a process
_DRAW_SECONDS = 120


@dataclass(frozen=True)
class Service:
    """What the routes work with."""

    site: Site
    table: JobTable
    drivers: Drivers
    dispatcher: Dispatcher
    admission: Admission
    _slow: anyio.CapacityLimiter = field(default_factory=lambda: anyio.CapacityLimiter(_SLOW_AT_ONCE))
    _slow_of_user: dict[str, anyio.Semaphore] = field(default_factory=dict)

    @classmethod
    @contextmanager
    def started(cls, site: Site) -> Iterator[Service]:
        """Start the workers, and go on with the jobs that an earlier service left."""
        with only_service(site.records):
            table = JobTable(Database(site.records))
            with closing(Drivers(site)) as drivers, closing(Dispatcher(site, table, drivers)) as dispatcher:
                yield cls(site, table, drivers, dispatcher, Admission(site, table, drivers))

    async def in_turn(self, user: str, work: Callable[[], Result]) -> Result:
        """Do the slow `work` of a request. It holds up no request for a status, and leaves room for other users."""
        async with self._slow_of_user.setdefault(user, anyio.Semaphore(_SLOW_EACH)):
            return await anyio.to_thread.run_sync(work, limiter=self._slow)

    def submit(self, user: str, settings: dict[str, Any]) -> JobRecord:
        """Accept a job, or raise `InputError`."""
        job = self.admission.admit(user, settings)
        self.dispatcher.note(job, f"Accepted from {user}.")
        logging.getLogger("tiledinterp.service").info(f"Job {job.id} of {user} was accepted.")
        self.dispatcher.wake()
        return job

    def kept_picture(self, job: JobRecord) -> bytes | None:
        return LocalFolder(self.site.records / "maps").read(f"{job.id}.png")

    def draw(self, job: JobRecord) -> bytes:
        """Return a PNG of a finished job's grid, and keep it."""
        request = {"action": "draw", "output": job.output, "settings": job.settings}
        answer = self.drivers.ask(request, _DRAW_SECONDS) or {}
        if "image" not in answer:
            raise InputError(f"The map cannot be drawn. {answer.get('message', 'It takes too long.')}")
        LocalFolder(self.site.records / "maps").write(f"{job.id}.png", image := base64.b64decode(answer["image"]))
        return image
