"""Watching over a cluster's workers while a runner waits for results."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from weakref import WeakKeyDictionary

from tiledinterp.cluster.checks import check_scheduler_software, check_worker_software
from tiledinterp.cluster.queues import Keeper
from tiledinterp.errors import Waiting

POLL_EVERY = 0.5  # seconds
_keeper: ContextVar[Keeper | None] = ContextVar("keeper", default=None)
_admitted: WeakKeyDictionary[Any, set[str]] = WeakKeyDictionary()
"""The addresses of the workers whose software each client has checked."""


@contextmanager
def kept_by(keeper: Keeper) -> Iterator[None]:
    """Let `keeper` replace lost workers whenever a runner waits within the block."""
    token = _keeper.set(keeper)
    try:
        yield
    finally:
        _keeper.reset(token)


class WorkerWatch:
    """Checks the workers that join, replaces those that leave, and tells the user when there are none."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._keeper = _keeper.get()
        self._waiting = Waiting()
        self._last_poll = time.monotonic()
        self.threads = 0
        """The number of threads of all workers, when they were last admitted."""

    def note_progress(self) -> None:
        """Record that a task has finished."""
        if self._keeper is not None:
            self._keeper.note_progress()

    def admit(self) -> set[str]:
        """Refuse any new worker with other software, which might not even unpack a task. Return all addresses."""
        if self._client not in _admitted:
            check_scheduler_software(self._client)
            _admitted[self._client] = set()
        threads = self._client.nthreads()
        present, self.threads = set(threads), sum(threads.values())
        if new := present - _admitted[self._client]:
            check_worker_software(self._client, sorted(new))
        _admitted[self._client] = present
        return present

    def poll(self) -> None:
        """Do all of this watch's work. Call this often; it limits its own requests."""
        if self._keeper is not None:
            self._keeper.tend()
        if time.monotonic() - self._last_poll < POLL_EVERY:
            return
        self._last_poll = time.monotonic()
        if self.admit():
            self._waiting = Waiting()
        elif self._keeper is not None:
            self._waiting.say("Waiting for the queue to start a worker job.")
        else:
            self._waiting.say(f"Waiting for a worker to join the scheduler at {self._client.scheduler.address}.")
