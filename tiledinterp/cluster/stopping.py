"""Telling running tasks that their run is over, and ending what must not outlive it."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)
_last_rites: list[Callable[[], None]] = []


def until_stopped(stop: threading.Event, task: Callable[[], Any]) -> Any:
    """Run `task` in this thread, where `should_stop` then follows the event."""
    token = _stop.set(stop)
    try:
        return task()
    finally:
        _stop.reset(token)


def should_stop() -> bool:
    """Whether nobody waits for the running task any more."""
    stop = _stop.get()
    return stop is not None and stop.is_set()


@contextmanager
def on_abrupt_exit(action: Callable[[], None]) -> Iterator[None]:
    """Within the block, `before_abrupt_exit` runs `action`."""
    _last_rites.append(action)
    try:
        yield
    finally:
        _last_rites.remove(action)


def before_abrupt_exit() -> None:
    """For a process that is about to end without unwinding."""
    for action in list(_last_rites):
        with suppress(Exception):
            action()
