"""What a lazy Dataset learns when it is computed: the resolved settings, and the notices.

The Dataset holds a `Journal` in its encoding, which xarray hands on to computed copies and selections. The tasks hold a
`Reporter`. On a cluster that sends its entries to the user's process as events, so that they outlast the cluster.
"""

from __future__ import annotations

import sys
import time
import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from tiledinterp.cluster.runner import is_on_worker
from tiledinterp.core.notices import Notice
from tiledinterp.core.progress import StatusLine

KEY = "tiledinterp"
"""The key of the `Handle` in a Dataset's encoding."""
_TOPIC = "tiledinterp-journal"
_PATIENCE = 2  # seconds
_listening: weakref.WeakSet[Any] = weakref.WeakSet()
_journals: weakref.WeakValueDictionary[str, Journal] = weakref.WeakValueDictionary()
_status_line = StatusLine()


@dataclass(eq=False)
class Journal:
    """The facts of one call of `interpolate`. It holds neither the points nor the model."""

    token: str
    facts: dict[str, Any]
    """The fields of `Report` that the plan knows."""
    notices: list[Notice]
    attributes: dict[str, Any] | None = None
    """The root attributes with the resolved settings, once the fit is done."""
    seconds: float = 0.0
    fit: Callable[[], Callable[[], dict[str, Any]] | None] = field(default=lambda: None)
    """A weak reference to a function that fits, if that is still to do, and returns the entry about it."""

    def __post_init__(self) -> None:
        _journals.setdefault(self.token, self)

    def __deepcopy__(self, memo: Any) -> Journal:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _found_or_made, (self.token, self.facts, self.notices, self.attributes, self.seconds)

    def fitted_attributes(self) -> dict[str, Any] | None:
        """Return the `attributes`. An event may arrive a moment after the tiles that followed it."""
        deadline = time.monotonic() + _PATIENCE
        while self.attributes is None and time.monotonic() < deadline:
            time.sleep(0.01)
        return self.attributes

    def enter(self, entry: dict[str, Any]) -> None:
        """Take in what a `Reporter` has sent."""
        self.notices = list(dict.fromkeys([*self.notices, *(Notice(**one) for one in entry.get("notices", ()))]))
        if "attributes" in entry:
            self.attributes, self.seconds = entry["attributes"], entry["seconds"]
        if "stage" in entry:
            _status_line(entry["stage"])


class Handle(str):
    """The token of a journal, which keeps that alive. As text, it passes wherever an encoding is written out."""

    journal: Journal

    @classmethod
    def of(cls, journal: Journal) -> Handle:
        handle = cls(journal.token)
        handle.journal = journal
        return handle


@dataclass(frozen=True)
class Reporter:
    """Sends entries to the journal with this `token`."""

    token: str

    def __reduce__(self) -> tuple[Any, ...]:
        """Listen to the cluster, because pickling is the only sign that a graph is being sent to one."""
        if (distributed := sys.modules.get("distributed")) and self.token in _journals and not is_on_worker():
            with suppress(ValueError):  # there is no client
                _listen(distributed.Client.current())
        return Reporter, (self.token,)

    def sender(self) -> Callable[[dict[str, Any]], None]:
        """Return a function that sends an entry from any thread of this process."""
        if self.token in _journals or not is_on_worker():
            return lambda entry: _receive((None, (self.token, entry)))
        worker = sys.modules["distributed"].get_worker()
        return lambda entry: worker.log_event(_TOPIC, (self.token, entry))


def as_entry(notices: Iterable[Notice]) -> dict[str, Any]:
    """Return an entry that adds `notices` to a journal."""
    return {"notices": [notice.as_dict() for notice in notices]}


def _listen(client: Any) -> None:
    if client not in _listening:
        _listening.add(client)
        client.subscribe_topic(_TOPIC, _receive)


def _receive(event: tuple[Any, tuple[str, dict[str, Any]]]) -> None:
    _, (token, entry) = event
    if (journal := _journals.get(token)) is not None:
        journal.enter(entry)


def _found_or_made(token: str, *fields: Any) -> Journal:
    return _journals.get(token) or Journal(token, *fields)
