"""Giving the notices of a lazy Dataset, which has no end at which to gather them."""

from __future__ import annotations

import sys
import threading
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tiledinterp.cluster.runner import is_on_worker
from tiledinterp.core.notices import Notice, pass_on
from tiledinterp.engine.journal import Reporter, as_entry
from tiledinterp.engine.review import Expectation
from tiledinterp.errors import TiledInterpWarning

_MOST_ALIKE = 4  # warnings about the steps of a series
_lock = threading.Lock()  # of the module, since an announcer is pickled


@dataclass
class Announcer:
    """Gives each notice once, and reviews the tiles as they pass. On a cluster each worker has a copy."""

    expectations: Sequence[Expectation]
    tiles_total: int
    given: set[Notice]
    hidden: frozenset[str]
    """The kinds that were hidden when the Dataset was made."""
    reporter: Reporter
    _blank: dict[str, set[Any]] = field(default_factory=dict)
    """The tiles without any value in each column, identified by their first node."""
    _of_steps: Counter[tuple[str, str | None]] = field(default_factory=Counter)

    def review(self, axes: Sequence[np.ndarray], values: np.ndarray) -> None:
        """Give notices about what is doubtful in the variables (k, z, y, x) of a tile."""
        for expectation, layer in zip(self.expectations, values, strict=False):
            lowest, highest = np.fmin.reduce(layer, axis=None), np.fmax.reduce(layer, axis=None)
            if not np.isnan(lowest):
                expectation.review((lowest, highest))
                continue
            blank = self._blank.setdefault(expectation.name, set())
            blank.add(tuple(axis[0] for axis in axes))
            if len(blank) == self.tiles_total:
                expectation.review(None)

    def announce(self, notices: Iterable[Notice], *, of_steps: bool = False) -> None:
        """Warn of the `notices` that are new. On a worker, the warning is sent to the client.

        The chunks of a long series would warn of much the same again and again, so only the first few notices
        `of_steps` of each kind are warned of. The journal gets them all.
        """
        with _lock:
            new = [notice for notice in notices if notice not in self.given]
            self.given.update(new)
            self._of_steps.update((notice.kind, notice.column) for notice in new if of_steps)
        if new:
            self.reporter.sender()(as_entry(new))
        new = [notice for notice in new if notice.kind not in self.hidden]
        new = [notice for notice in new if not of_steps or self._of_steps[notice.kind, notice.column] <= _MOST_ALIKE]
        if not is_on_worker():
            return pass_on(new)
        for notice in new:
            sys.modules["distributed"].warn(TiledInterpWarning(notice), TiledInterpWarning)
