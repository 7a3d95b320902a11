"""The service's own processes, which talk to it in lines of JSON and end when it does, even by SIGKILL."""

from __future__ import annotations

import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

Message = dict[str, Any]
ENDED: Message = {"ended": True}
"""What `Child.receive` returns once the process is gone."""

_GRACE = 5  # seconds for a process to give up its leases
# GDAL picks a driver by a file's content. These would follow it to other files or hosts.
_SKIPPED_DRIVERS = "VRT OGR_VRT GDALG GTI SQLite GML NAS GMLAS WFS OAPIF CSW HTTP WMS WMTS WCS OGCAPI STACIT STACTA MRF"
_ENVIRONMENT = {
    "GDAL_SKIP": _SKIPPED_DRIVERS,
    "PROJ_NETWORK": "OFF",
    "PYTHONWARNINGS": "ignore:resource_tracker",  # which would report each end of the cluster as a leak
}


class Child:
    """A handle on a process that runs one `module` of the service in `folder`."""

    def __init__(self, module: str, folder: Path, setup: Message) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", module],  # -P: nothing is imported from the users' folder
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=folder,
            env=os.environ | _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(filter(os.path.isabs, sys.path))},
            text=True,
            start_new_session=True,
        )
        self._received: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._sending = threading.Lock()
        threading.Thread(target=self._listen, daemon=True).start()
        self.send(setup)

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def send(self, message: Message) -> None:
        with self._sending, suppress(OSError, ValueError):  # `receive` tells of its end
            print(json.dumps(message), file=self._process.stdin, flush=True)

    def receive(self, seconds: float | None = None) -> Message | None:
        """Return the next message, or None if there is none within so many `seconds`."""
        try:
            return self._received.get(timeout=seconds)
        except queue.Empty:
            return None

    def interrupt(self) -> None:
        """Ask the process to end, and make sure that it does. This does not wait."""
        self._process.terminate()
        timer = threading.Timer(_GRACE, self._process.kill)
        timer.daemon = True
        timer.start()

    def end(self) -> None:
        """End the process at once."""
        self._process.kill()
        self._process.wait()

    def _listen(self) -> None:
        assert self._process.stdout is not None and self._process.stdin is not None
        with self._process.stdout, suppress(ValueError):  # a kill may cut a line short
            for line in self._process.stdout:
                self._received.put(json.loads(line))
        self.end()
        with self._sending, suppress(OSError):
            self._process.stdin.close()
        self._received.put(ENDED)


class Parent:
    """A child's end of the pipes. `heed` may take a message as it arrives, by returning True."""

    def __init__(self, heed: Callable[[Message], bool] = lambda message: False) -> None:
        self._out = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)  # whatever a library prints goes to the service's log
        self._received: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._sending = threading.Lock()
        threading.Thread(target=self._listen, args=(heed,), daemon=True).start()

    def send(self, message: Mapping[str, Any]) -> None:
        with self._sending, suppress(OSError):  # the service is gone, which `_listen` sees too
            print(json.dumps(message), file=self._out, flush=True)

    def receive(self) -> Message:
        return self._received.get()

    def _listen(self, heed: Callable[[Message], bool]) -> None:
        with suppress(ValueError):
            for line in os.fdopen(os.dup(0)):
                if not heed(message := json.loads(line)):
                    self._received.put(message)
        os._exit(1)  # stores are safe without unwinding, and a solve may be too busy to be interrupted
