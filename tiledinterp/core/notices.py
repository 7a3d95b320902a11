"""Notices: what a run tells its user without stopping. Code acts on the kind of a notice, never on its wording."""

from __future__ import annotations

import contextlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

from tiledinterp.errors import TiledInterpWarning, check_choice

NOTICE_KINDS = (
    *("file", "coordinates", "degrees", "units", "missing-values", "quality", "dropped", "dates", "column-kind"),
    *(
        "strays",
        "remote-strays",
        "outliers",
        "amount",
        "duplicates",
        "decimated",
        "blocks",
        "outside-region",
        "left-out",
    ),
    *("crossovers", "levelling", "separate-sets", "not-levelled", "covariate", "barriers", "closed-off"),
    *("degree", "collinear", "conditioning", "convergence", "settings", "weak-fit", "failed-fit", "layer"),
    *("region", "range", "below-zero", "empty", "output", "storage", "outdated", "other"),
)
"""The page "Notices" of the manual explains each. Users filter by these names, so none may change.
A series merges the notices of one kind, so messages of one fit that say different things need different kinds."""

_collector: ContextVar[list[Notice] | None] = ContextVar("notices", default=None)
_hidden: list[frozenset[str]] = []  # for the whole process, as the filters of `warnings` are
_INTERNAL = (str(Path(__file__).parents[1]) + os.sep, contextlib.__file__)


class Notice(str):
    """Something that a run dropped, merged or adjusted, or that deserves a second look.

    A notice is a string, which holds the text. The wording may change between releases, but the kind does not.

    Parameters
    ----------
    text : str
        The sentences that the user reads.
    kind : str
        What the notice is about, such as "outliers" or "dropped". The page "Notices" lists all kinds.
    column : str, optional
        The name of the column that it concerns, if it concerns a single one.
    affected : int, optional
        The number of rows, samples or tiles that it concerns, if they were counted.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> with ti.hide_notices("duplicates"):
    ...     model = ti.RBF().fit(ti.Points([0, 1, 1, 2], [5, 6, 8, 9]))
    >>> [(notice.kind, notice.affected) for notice in model.notices]
    [('duplicates', 1)]
    """

    def __new__(cls, text: str, kind: str = "other", column: str | None = None, affected: int | None = None) -> Notice:
        return super().__new__(cls, text)

    def __init__(self, text: str, kind: str = "other", column: str | None = None, affected: int | None = None) -> None:
        self.kind, self.column, self.affected = kind, column, None if affected is None else int(affected)

    def as_dict(self) -> dict[str, Any]:
        """Return the four parameters by name, as ``--json`` prints them."""
        return {"kind": self.kind, "column": self.column, "affected": self.affected, "text": str(self)}


@contextlib.contextmanager
def hide_notices(*kinds: str) -> Iterator[None]:
    """Give no warning for notices of some kinds within a ``with`` block.

    `Report.notices` and `Model.notices` still list them. A lazy Dataset that is made in the block keeps these kinds
    hidden when it is computed later.

    Parameters
    ----------
    *kinds : str
        The kinds to hide, such as "dropped". The page "Notices" lists all kinds.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> with ti.hide_notices("dropped"):
    ...     points = ti.Points([0, 1, 2], [5, float("nan"), 9])
    >>> points.dropped
    {'without a value': 1}
    """
    for kind in kinds:
        check_choice("kind of notice", kind, NOTICE_KINDS)
    _hidden.append(frozenset(kinds))
    try:
        yield
    finally:
        _hidden.remove(frozenset(kinds))


def notices_as_json(notices: Sequence[Notice]) -> dict[str, Any]:
    """Return the two entries for ``--json``: the texts alone, and each text with its kind and column."""
    return {"notices": list(notices), "notice_details": [notice.as_dict() for notice in notices]}


def hidden_kinds() -> frozenset[str]:
    """Return the kinds that `hide_notices` is hiding now."""
    return frozenset().union(*_hidden)


def notify(kind: str, text: str, *, column: str | None = None, affected: int | None = None) -> None:
    """Give a new notice. `Notice` documents the parameters."""
    assert kind in NOTICE_KINDS
    pass_on([Notice(text, kind, column, affected)])


def pass_on(notices: Iterable[Notice]) -> None:
    """Hand `notices` to the innermost `collect_notices` block, or else warn at the line of the user's call."""
    collected = _collector.get()
    for notice in notices:
        if collected is None:
            _warn(notice)
        elif notice not in collected:
            collected.append(notice)


@contextlib.contextmanager
def collect_notices(*, forward: bool = False) -> Iterator[list[Notice]]:
    """Gather this thread's notices in a list, each once. With `forward`, pass them on when the block ends."""
    collected: list[Notice] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)
    if forward:
        pass_on(collected)


class _AnyButOurs(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return not issubclass(category, TiledInterpWarning)


class _ForeignWarning(Warning, metaclass=_AnyButOurs):
    """In a filter, this stands for every warning that is no notice."""


@contextlib.contextmanager
def muting_libraries() -> Iterator[None]:
    """Ignore the warnings of other libraries within the block, but never a notice.

    `warnings.catch_warnings` will not do. If two threads are in it at once, its filter may stay for good.
    """
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", None, _ForeignWarning, None, 0))
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # someone has reset the filters
            filters.remove(entry)


def _warn(notice: Notice) -> None:
    if notice.kind in hidden_kinds():
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    warnings.warn(TiledInterpWarning(notice), stacklevel=level)
