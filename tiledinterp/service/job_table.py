"""The jobs that the service has accepted, and the user to whom each output belongs."""

from __future__ import annotations

import json
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from tiledinterp.service.database import Database

ACTIVE = ("accepted", "running")
STATUSES = (*ACTIVE, "successful", "failed", "dismissed")
_SECONDS = "(julianday(coalesce(finished, 'now')) - julianday(started)) * 86400"


@dataclass(frozen=True, kw_only=True)
class JobRecord:
    """One row of the table. Times are in UTC, as ISO text."""

    number: int
    id: str
    user: str
    output: str
    """The one spelling of the output: its path from the root, with no link in it, or its URL."""
    settings: dict[str, Any]
    """The keys of the job file."""
    status: str
    message: str
    progress: int
    summary: dict[str, Any] | None
    may_replace: bool
    """Whether a file at the output can only be this job's own work, as after a kill just before it was recorded."""
    created: str
    started: str | None
    finished: str | None
    updated: str


@dataclass(frozen=True, kw_only=True)
class JobFilter:
    """Which jobs to list. None sets no condition."""

    user: str | None = None
    statuses: Sequence[str] = STATUSES
    created: tuple[str | None, str | None] = (None, None)
    seconds: tuple[float | None, float | None] = (None, None)
    """The least and the most time for which a job has run."""
    before: int | None = None
    """A job's number, below which the list begins."""
    limit: int = -1


class JobTable:
    """Reads and changes the jobs."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def add(self, user: str, output: str, settings: dict[str, Any], *, may_replace: bool) -> JobRecord:
        """Accept a job, and give its output to its user."""
        job, now = uuid.uuid4().hex[:16], timestamp()
        with self.database.transaction():
            self.database.rows("DELETE FROM outputs WHERE folded = ? AND user != ?", output.casefold(), user)
            self.database.rows("INSERT OR REPLACE INTO outputs VALUES (?, ?, ?)", output, output.casefold(), user)
            self.database.rows(
                "INSERT INTO jobs (id, user, output, settings, status, may_replace, created, updated) "
                "VALUES (?, ?, ?, ?, 'accepted', ?, ?, ?)",
                *(job, user, output, json.dumps(settings), may_replace, now, now),
            )
        return self._select("id = ?", job)[0]

    def get(self, job: str) -> JobRecord | None:
        return next(iter(self._select("id = ?", job)), None)

    def active(self) -> list[JobRecord]:
        """Return the jobs that wait or run, the oldest first."""
        return self._select("status IN (?, ?) ORDER BY number", *ACTIVE)

    def listed(self, wanted: JobFilter) -> list[JobRecord]:
        """Return the `wanted` jobs, the newest first."""
        tests = {
            "user = ?": wanted.user,
            "created >= ?": wanted.created[0],
            "created <= ?": wanted.created[1],
            f"{_SECONDS} >= ?": wanted.seconds[0],
            f"{_SECONDS} <= ?": wanted.seconds[1],
            "number < ?": wanted.before,
        }
        given = {test: value for test, value in tests.items() if value is not None}
        condition = " AND ".join([f"status IN ({', '.join('?' * len(wanted.statuses))})", *given])
        return self._select(
            f"{condition} ORDER BY number DESC LIMIT ?", *wanted.statuses, *given.values(), wanted.limit
        )

    def change(self, job: str, *, among: Sequence[str] = ACTIVE, **changes: Any) -> None:
        """Set some columns of a job, unless it has left the statuses `among`, as when it was dismissed meanwhile."""
        changes["updated"] = timestamp()
        if "summary" in changes:
            changes["summary"] = json.dumps(changes["summary"])
        columns, places = ", ".join(f"{name} = ?" for name in changes), ", ".join("?" * len(among))
        statement = f"UPDATE jobs SET {columns} WHERE id = ? AND status IN ({places})"
        self.database.rows(statement, *changes.values(), job, *among)

    def owners_of(self, output: str) -> dict[str, str]:
        """Return the user of each output that has this name in any letter case, since some disks ignore that."""
        rows = self.database.rows("SELECT output, user FROM outputs WHERE folded = ?", output.casefold())
        return {row["output"]: row["user"] for row in rows}

    def release(self, output: str) -> None:
        """Let an output belong to nobody, unless an active job will write it."""
        needed = "SELECT 1 FROM jobs WHERE jobs.output = outputs.output AND status IN (?, ?)"
        self.database.rows(f"DELETE FROM outputs WHERE output = ? AND NOT EXISTS ({needed})", output, *ACTIVE)

    def replacement_of(self, job: JobRecord) -> JobRecord | None:
        """Return the last job that has written to the output of `job`, if that has made another grid."""
        has_written = "status = 'successful' OR (progress > 0 AND output LIKE '%.zarr')"
        later = self._select(
            f"output = ? AND number > ? AND ({has_written}) ORDER BY number DESC LIMIT 1", job.output, job.number
        )
        same = {"overwrite": None, "resume": None, "update": None, "output": None}
        return next((one for one in later if (one.user, one.settings | same) != (job.user, job.settings | same)), None)

    def _select(self, condition: str, *parameters: Any) -> list[JobRecord]:
        rows = map(dict, self.database.rows(f"SELECT * FROM jobs WHERE {condition}", *parameters))
        return [
            JobRecord(**row | {name: json.loads(row[name] or "null") for name in ("settings", "summary")})
            for row in rows
        ]


def timestamp(moment: datetime | None = None) -> str:
    """Write a `moment`, by default the present one, as text that sorts like the times."""
    return (moment or datetime.now(UTC)).astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
