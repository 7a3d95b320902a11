"""Points in memory, as the package works with them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from tiledinterp.core.barriers import Barriers
from tiledinterp.core.meanings import Meaning
from tiledinterp.core.survey import PREVIEW_ROWS, Survey, survey_in_memory
from tiledinterp.errors import InputError
from tiledinterp.points import Points
from tiledinterp.spatial.memo import Memo

Where = TypeVar("Where")
Result = TypeVar("Result")
_STORED_AS = {
    "meanings": "_meanings",
    "step_positions": "_by",
    "barriers": "_barriers",
    "axis_attributes": "_axis_attributes",
}


class LoadedPoints(Points):
    """`Points` in memory that also implement `PointSet`, which documents the members. All rows form one piece."""

    in_memory = True
    memo = Memo()  # never opened, so it keeps nothing
    _CACHED = ("extent", "survey", "lineage")

    @classmethod
    def of(cls, points: Any) -> LoadedPoints:
        """Wrap a user's `points` without copying their arrays."""
        if not isinstance(points, Points):
            raise InputError(f"points is a {type(points).__name__}. Wrap the data: Points(coords, values).")
        if isinstance(points, cls):
            return points
        loaded = cls.__new__(cls)
        vars(loaded).update(_state_of(points))
        return loaded

    def for_user(self, like: Points | None = None) -> Points:
        """Return the same rows as plain `Points`, or with the class and the other attributes of the user's `like`."""
        points = Points.__new__(Points) if like is None or isinstance(like, LoadedPoints) else like.take()
        vars(points).update(_state_of(self))
        return points

    def changed(self, **attributes: Any) -> Self:
        """Return a copy with other attributes. Nothing is checked, and no row is dropped."""
        return self._replace(**{_STORED_AS.get(name, name): value for name, value in attributes.items()})

    @property
    def meanings(self) -> Mapping[str, Meaning]:
        return self._meanings

    @property
    def step_positions(self) -> Mapping[str, np.ndarray]:
        """For each column in `by`, the position (n,) of each row among the labels of its `meaning`."""
        return self._by

    @property
    def axis_attributes(self) -> tuple[dict[str, str], ...]:
        return self._axis_attributes

    @property
    def covariate_names(self) -> list[str]:
        return list(self.covariates)

    @property
    def by_names(self) -> list[str]:
        return list(self._by)

    @property
    def preview(self) -> Self:
        return self.take(slice(None, None, 1 + len(self) // PREVIEW_ROWS))

    @cached_property
    def survey(self) -> Survey:
        return survey_in_memory(self.extent, self.coords)

    @cached_property
    def lineage(self) -> Hashable:
        return object()

    def complete_groups(self) -> list[tuple[list[int], Self]]:
        return [(columns, self._as(self.lineage, group)) for columns, group in super().complete_groups()]

    def meaning(self, name: str) -> Meaning:
        return self._meanings.get(name, Meaning())

    def with_meanings(self, meanings: Mapping[str, Meaning]) -> Self:
        def recoded(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {n: self.meaning(n).recoded(c, meanings[n]) if n in meanings else c for n, c in columns.items()}

        return self._same_places(
            values=recoded(self.values), _by=recoded(self._by), _meanings=self._meanings | dict(meanings)
        )

    def with_barriers(self, barriers: Barriers) -> Self:
        return self.changed(barriers=barriers)

    def with_memo(self, memo: Memo) -> Self:
        return self._same_places(memo=memo)

    def with_columns(self, names: list[str]) -> Self:
        if names == self.names:
            return self
        present = ~np.isnan(self.values[names[0]])
        return self._as(self.lineage, self.take(slice(None) if present.all() else present, names))

    def gathered(self, function: Callable[[LoadedPoints], Result]) -> list[Result]:
        return [function(self)]

    def mapped(self, name: str, function: Callable[[LoadedPoints], LoadedPoints]) -> LoadedPoints:
        return self._as((self.lineage, *self.names, name), function(self))

    def kept(self, name: str, keep: Callable[[LoadedPoints], np.ndarray]) -> Self:
        return self._as((self.lineage, *self.names, name), self.take(keep(self)))

    def split(self, name: str, number: Callable[[LoadedPoints], np.ndarray]) -> dict[int, Self]:
        plain = self.changed(step_positions={})
        return {one: plain.take(rows) for one, rows in rows_by_number(number(self)).items() if one >= 0}

    def loaded(self) -> Self:
        return self

    def indexed(self, space: Where, convert: Callable[[LoadedPoints, Where], Result]) -> Result:
        return convert(self, space)

    def reduced(self, reduction: Callable[[LoadedPoints], LoadedPoints]) -> LoadedPoints:
        return reduction(self)

    def _as(self, lineage: Hashable, derived: Any) -> Any:
        if derived is not self:
            derived.lineage = lineage
        return derived

    def _same_places(self, **changes: Any) -> Self:
        """Return a changed copy that keeps what is cached of the coordinates."""
        return self._replace(**{key: vars(self)[key] for key in ("extent", "survey") if key in vars(self)}, **changes)


def _state_of(points: Points) -> dict[str, Any]:
    """Return the attributes that `Points` declares, without any that a user or `LoadedPoints` has added."""
    return {name: one for name, one in vars(points).items() if name in Points.__annotations__ or name == "extent"}


def rows_by_number(numbers: np.ndarray) -> dict[int, np.ndarray]:
    """Return the rows at which each of the whole `numbers` (n,) occurs."""
    if not len(numbers):
        return {}
    narrow = numbers.astype(np.int16) if np.abs([numbers.min(), numbers.max()]).max() < 2**15 else numbers
    order = np.argsort(narrow, kind="stable")  # NumPy sorts 16 bits in linear time
    starts = np.flatnonzero(np.diff(narrow[order])) + 1
    return dict(zip(numbers[order[np.append(0, starts)]].tolist(), np.split(order, starts), strict=True))


def rows_within(box: np.ndarray, points: LoadedPoints) -> LoadedPoints:
    """Return the rows within a `box` (2, d). It may have only the first few axes."""
    each = [(low <= axis) & (axis <= high) for axis, low, high in zip(points.coords.T, *box, strict=False)]
    return points.take(np.flatnonzero(np.logical_and.reduce(each)))
