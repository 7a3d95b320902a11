"""The SQLite file that holds the service's jobs, tokens and outputs. Its format has a version."""

from __future__ import annotations

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tiledinterp.errors import InputError

_PATIENCE = 30  # seconds to wait for another process, such as `tiledinterp token`
# Entry n takes a file from version n to n + 1. A released entry never changes.
_MIGRATIONS = [
    [
        "CREATE TABLE tokens (hash TEXT PRIMARY KEY, user TEXT NOT NULL, is_operator INTEGER NOT NULL)",
        "CREATE TABLE outputs (output TEXT PRIMARY KEY, folded TEXT NOT NULL, user TEXT NOT NULL)",
        "CREATE INDEX outputs_by_folded ON outputs (folded)",
        """CREATE TABLE jobs (
            number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, user TEXT NOT NULL, output TEXT NOT NULL,
            settings TEXT NOT NULL, status TEXT NOT NULL, message TEXT NOT NULL DEFAULT '',
            progress INTEGER NOT NULL DEFAULT 0, summary TEXT, may_replace INTEGER NOT NULL DEFAULT 0,
            created TEXT NOT NULL, started TEXT, finished TEXT, updated TEXT NOT NULL
        )""",
        "CREATE INDEX jobs_by_status ON jobs (status)",
        "CREATE INDEX jobs_by_output ON jobs (output)",
        "CREATE INDEX jobs_by_user ON jobs (user)",
    ]
]
FORMAT_VERSION = len(_MIGRATIONS)


class Database:
    """One connection, which the threads of a process take in turn."""

    def __init__(self, records: Path) -> None:
        path, self._lock = records / "service.sqlite", threading.RLock()
        try:
            # SQLite's default journal works on network disks too, unlike its write-ahead log.
            self._connection = sqlite3.connect(path, _PATIENCE, isolation_level=None, check_same_thread=False)
            self._connection.row_factory = sqlite3.Row
            with self.transaction():
                self._migrate(path)
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{path} cannot be opened: {error}. Use the service's own account, or restore the file from a backup."
            ) from error

    def rows(self, statement: str, *parameters: Any) -> list[sqlite3.Row]:
        """Run one statement, and return its rows."""
        with self._lock:
            return self._connection.execute(statement, parameters).fetchall()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Make the statements of the block take effect together, or not at all."""
        with self._lock, self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            yield

    def _migrate(self, path: Path) -> None:
        version = self.rows("PRAGMA user_version")[0][0]
        if version > FORMAT_VERSION:
            raise InputError(f"{path} has the format {version}. Upgrade tiledinterp to use it.")
        for reached, statements in enumerate(_MIGRATIONS[version:], version + 1):
            for statement in (*statements, f"PRAGMA user_version = {reached}"):
                self.rows(statement)


@contextmanager
def only_service(records: Path) -> Iterator[None]:
    """Keep a second service out of the same root. The system lifts the lock however this process ends."""
    connection = sqlite3.connect(records / "service.lock", timeout=2, isolation_level=None)
    try:
        try:
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError:
            raise InputError(
                f"Another service is running on {records.parent}. Stop it, or choose another root."
            ) from None
        yield
    finally:
        connection.close()
