"""Giving the notices of a lazy Dataset, which has no end at which to gather them."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tiledinterp.cluster.runner import is_on_worker
from tiledinterp.engine.review import Expectation
from tiledinterp.errors import TiledInterpWarning, notify

_lock = threading.Lock()  # of the module, since an announcer is pickled


@dataclass
class Announcer:
    """Gives each notice once, and reviews the tiles as they pass. On a cluster each worker has a copy."""

    expectations: Sequence[Expectation]
    tiles_total: int
    given: set[str]
    _blank: dict[str, set[Any]] = field(default_factory=dict)
    """For each column, the first nodes of the tiles that had no value."""

    def review(self, axes: Sequence[np.ndarray], values: np.ndarray) -> None:
        """Notify of what is doubtful in the variables (k, z, y, x) of a tile."""
        for expectation, layer in zip(self.expectations, values, strict=False):
            lowest, highest = np.fmin.reduce(layer, axis=None), np.fmax.reduce(layer, axis=None)
            if not np.isnan(lowest):
                expectation.review((lowest, highest))
                continue
            blank = self._blank.setdefault(expectation.name, set())
            blank.add(tuple(axis[0] for axis in axes))
            if len(blank) == self.tiles_total:
                expectation.review(None)

    def announce(self, notices: Iterable[str]) -> None:
        """Warn of those that are new."""
        for message in notices:
            with _lock:
                is_new = message not in self.given
                self.given.add(message)
            if is_new:
                _warn(message)


def _warn(message: str) -> None:
    """Warn where the user is: on the client, if this runs on a worker."""
    if is_on_worker():
        sys.modules["distributed"].warn(message, TiledInterpWarning)
    else:
        notify(message)
