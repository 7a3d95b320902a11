"""A stock of driver processes. They are started ahead of need and used again, since starting one takes seconds."""

from __future__ import annotations

import shutil
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import psutil

from tiledinterp.service.children import ENDED, Child, Message
from tiledinterp.service.site import Site

_SPARE, _MOST_IDLE = 1, 6
_LARGEST = 2**30  # bytes that an idle driver may keep


class Drivers:
    """Lends drivers to any thread."""

    def __init__(self, site: Site) -> None:
        self._site, self._lock = site, threading.Lock()
        self._temporary = _fresh_temporary_folder(site.records / "temporary-folder")
        self._idle: list[Child] = []
        self._idle += [self._start() for _ in range(_SPARE + 1)]

    def take(self) -> Child:
        with self._lock:
            self._idle = [driver for driver in self._idle if driver.is_alive]
            while len(self._idle) <= _SPARE:
                self._idle.insert(0, self._start())
            return self._idle.pop()

    def give_back(self, driver: Child, answer: Message | None) -> None:
        """Keep a driver for later if its last `answer` shows that it is sound, and otherwise end it."""
        is_sound = False
        with suppress(psutil.Error):
            is_sound = answer is not None and answer.get("outcome") in ("done", "refused", "forbidden")
            is_sound = is_sound and psutil.Process(driver.pid).memory_info().rss < _LARGEST
        with self._lock:
            if is_sound and len(self._idle) < _MOST_IDLE:
                self._idle.append(driver)
                return
        driver.end()

    def ask(self, request: Message, seconds: float) -> Message | None:
        """Return a driver's answer, or None if it dies or takes longer than so many `seconds`."""
        driver, deadline = self.take(), time.monotonic() + seconds
        driver.send(request)
        while (answer := driver.receive(max(deadline - time.monotonic(), 0))) and answer is not ENDED:
            if "outcome" in answer:
                break
        self.give_back(driver, answer)
        return None if answer is ENDED else answer

    def close(self) -> None:
        with self._lock:
            for driver in self._idle:
                driver.end()
        shutil.rmtree(self._temporary, ignore_errors=True)

    def _start(self) -> Child:
        site = self._site
        setup = {
            "confinement": asdict(site.confinement),
            "temporary": self._temporary,
            "most_values": site.limits.values,
        }
        return Child("tiledinterp.service.driver", site.root, setup)


def _fresh_temporary_folder(note: Path) -> str:
    """Make a folder for the drivers' temporary files, and delete the one that a killed service has left."""
    with suppress(FileNotFoundError):
        if (earlier := Path(note.read_text())).name.startswith("tiledinterp-service-"):
            shutil.rmtree(earlier, ignore_errors=True)
    folder = str(Path(tempfile.mkdtemp(prefix="tiledinterp-service-")).resolve())
    note.write_text(folder)
    return folder
