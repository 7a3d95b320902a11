"""Accepting a job, or refusing it with the reason."""

from __future__ import annotations

import threading
from typing import Any

from tiledinterp.core.confinement import OutOfBoundsError
from tiledinterp.errors import InputError
from tiledinterp.service.drivers import Drivers
from tiledinterp.service.job_table import JobRecord, JobTable
from tiledinterp.service.screening import screened_job
from tiledinterp.service.site import Site

_REFUSALS = {"refused": InputError, "crashed": InputError, "forbidden": OutOfBoundsError}


class QueueFullError(InputError):
    """A user has as many jobs waiting as the service takes."""


class Admission:
    """Checks each submitted job as a dry run would, and enters it in the `table`."""

    def __init__(self, site: Site, table: JobTable, drivers: Drivers) -> None:
        self._site, self._table, self._drivers = site, table, drivers
        self._entering = threading.Lock()

    def admit(self, user: str, settings: dict[str, Any]) -> JobRecord:
        """Return the accepted job. Raise `InputError` if it cannot work."""
        output = screened_job(settings, self._site.confinement).output
        earlier = self._check_room(user, output)
        request = {"action": "check", "settings": settings, "output": output, "of_output": not earlier}
        request["cluster"] = {key: one for key, one in self._site.cluster.items() if key in ("workers", "memory")}
        answer = self._drivers.ask(request, self._site.limits.check_seconds) or {}
        # A failure of the storage may pass, and the run will find out.
        if kind := _REFUSALS.get(answer.get("outcome", "")):
            raise kind(answer["message"])
        with self._entering:
            earlier += self._check_room(user, output)
            is_twin = bool(earlier) and earlier[-1].settings == settings
            may_replace = is_twin and (earlier[-1].may_replace or not self._site.holds(output))
            return self._table.add(user, output, settings, may_replace=may_replace)

    def _check_room(self, user: str, output: str) -> list[JobRecord]:
        """Refuse a full queue, and an output of someone else. Return the active jobs that write this one."""
        active, most = self._table.active(), self._site.limits.queued
        if sum(job.user == user for job in active) >= most:
            raise QueueFullError(
                f"You have {most:,} jobs waiting or running, which is the limit. Wait, or cancel some."
            )
        earlier = [job for job in active if job.output.casefold() == output.casefold()]
        owners = self._table.owners_of(output)
        for spelling, owner in ({output: ""} | owners).items():  # an output that no job has claimed has no owner
            is_awaited = bool(owner and earlier)  # its owner's job has yet to write it
            if owner != user and (is_awaited or self._site.holds(spelling, or_begun=True)):
                whose = f"belongs to {owner}" if owner else "exists, and was not made through the service"
                raise OutOfBoundsError(f"{spelling} {whose}, so no job of yours may replace it. Choose another output.")
        return earlier
