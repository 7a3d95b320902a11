"""Leases: files that say that a process is at work on a store, and that lapse when it dies."""

from __future__ import annotations

import json
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from tiledinterp.folders import Folder

_RENEW, _LAPSE, _POLL = 10.0, 120.0, 0.2  # seconds


def is_held(folder: Folder, key: str) -> bool:
    """Whether the holder of a lease lives. On this host we can look; elsewhere it must have renewed lately."""
    try:
        holder = json.loads(folder.read(key) or "")
        if holder["host"] != _host():
            return time.time() - holder["renewed"] < _LAPSE
        process = psutil.Process(holder["pid"])
        return abs(process.create_time() - holder["started"]) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except (ValueError, KeyError, TypeError, psutil.Error):
        return False


@contextmanager
def lease(folder: Folder, key: str) -> Iterator[bool]:
    """Try to take the lease `key`, and keep renewing it. Yields whether it was free."""
    if not folder.write(key, _holder(), replace=False):
        yield False
        return
    ended = threading.Event()

    def renew() -> None:
        while not ended.wait(_RENEW):
            with suppress(OSError):  # the work itself will report a full disk
                folder.write(key, _holder())

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield True
    finally:
        ended.set()
        renewer.join()
        folder.remove(key)


@contextmanager
def turn(folder: Folder, key: str, is_needless: Callable[[], bool]) -> Iterator[None]:
    """Wait until no other process holds `key` and hold it, or until there is no more need.

    A lapsed lease is never deleted, which two waiters could both do. The next number is taken instead.
    """
    number = 0
    while not is_needless():
        with lease(folder, f"{key}/{number}") as taken:
            if taken:
                yield
                return
        if is_held(folder, f"{key}/{number}"):
            time.sleep(_POLL)
        elif folder.read(f"{key}/{number}") is not None:
            number += 1
    yield


def _holder() -> bytes:
    process = {"host": _host(), "pid": os.getpid(), "started": psutil.Process().create_time()}
    return json.dumps(process | {"renewed": time.time()}).encode()


def _host() -> str:
    """Containers can share a host name and yet not see each other's processes."""
    with suppress(OSError):
        return f"{socket.gethostname()} {Path('/proc/self/ns/pid').readlink()}"
    return socket.gethostname()
