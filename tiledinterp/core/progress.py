"""Saying what a long fit is doing. A short one says nothing.

Code names its current `stage`, which costs nothing. A thread reports that stage every few seconds, to the logger
"tiledinterp" at the level INFO. In a terminal or a notebook it also keeps one line up to date, unless that log is
shown, as it is in the command.
"""

from __future__ import annotations

import logging
import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

FIRST_SECONDS, EVERY_SECONDS = 3.0, 2.0
_log = logging.getLogger("tiledinterp")
if multiprocessing.parent_process() is not None:  # nothing sets the level on a worker, whose client may want its log
    _log.setLevel(_log.level or logging.INFO)


class StatusLine:
    """The line in a terminal or a notebook. Each text overwrites the last, and an empty one clears it."""

    def __init__(self) -> None:
        self._width = 0

    def __call__(self, text: str) -> None:
        is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        is_logged = _log.isEnabledFor(logging.INFO) and _log.hasHandlers()
        if is_watched and (text or self._width) and not is_logged and multiprocessing.parent_process() is None:
            print(f"\r{text:<{self._width}}", end="" if text else "\r", file=sys.stderr, flush=True)
            self._width = len(text)


@dataclass
class _Watch:
    stage: str | None


_watch: ContextVar[_Watch | None] = ContextVar("watch", default=None)


def stage(text: str) -> None:
    """Name what the running fit is doing now, as in "Choosing the settings"."""
    if (watch := _watch.get()) is not None:
        watch.stage = text


@contextmanager
def watching(first: str | None, show: Callable[[str], None] | None = None) -> Iterator[None]:
    """Report the stages of the block, from the `first`. `show` replaces the `StatusLine`.

    Without a `first` stage, nothing is logged until one is named, since a worker may be logging its own.
    """
    if _watch.get() is not None:
        if first is not None:
            stage(first)
        yield
        return
    watch, ended, started, line = _Watch(first), threading.Event(), time.monotonic(), show or StatusLine()

    def report() -> None:
        pause = FIRST_SECONDS
        while not ended.wait(pause):
            pause, text = EVERY_SECONDS, f"{watch.stage or 'Fitting'} ({time.monotonic() - started:.0f} s)"
            line(text)
            if watch.stage is not None:
                _log.info(text)
        if time.monotonic() - started >= FIRST_SECONDS:
            line("")

    token, thread = _watch.set(watch), threading.Thread(target=report, name="tiledinterp-progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        _watch.reset(token)
        ended.set()
        thread.join()
