"""Tables that show another table in a changed form."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tiledinterp.readers.table import Batch, Doubt, Part, Table

FILE = "file"
"""The column that holds the name of each row's file, unless the table has one of that name."""

_SHARED = ("path", "format", "columns", "numeric", "companions", "named", "crs", "xy", "value", "groups", "takes")


class TableView(Table):
    """The `inner` table as it is. A subclass adds columns of its own."""

    def __init__(self, inner: Table) -> None:
        self._inner = inner
        for name in (*_SHARED, "aliases", "signed", "lines", "skipped"):
            setattr(self, name, getattr(inner, name))

    def attributes(self, column: str) -> dict[str, Any]:
        return {} if self._is_added(column) else self._inner.attributes(column)

    def doubts(self, used: Sequence[str]) -> list[Doubt]:
        return self._inner.doubts(self._of_inner(used))

    def steps(self, coordinates: list[str], values: list[str]) -> list[str]:
        return self._inner.steps(coordinates, self._of_inner(values))

    def single_steps(self, coordinates: list[str], values: list[str]) -> list[str]:
        return self._inner.single_steps(coordinates, self._of_inner(values))

    def can_label(self, name: str, coordinates: list[str]) -> bool:
        return self._is_added(name) or self._inner.can_label(name, self._of_inner(coordinates))

    def follows(self, column: str, dimension: str) -> bool:
        return column == dimension if self._is_added(column) else self._inner.follows(column, dimension)

    def all_labels(self, name: str) -> np.ndarray | None:
        return None if self._is_added(name) else self._inner.all_labels(name)

    def as_steps(self, name: str, cells: np.ndarray) -> np.ndarray:
        return cells if self._is_added(name) else self._inner.as_steps(name, cells)

    def parts(self) -> list[Part]:
        return self._inner.parts()

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        self._inner.coordinates, self._inner.codes = self.coordinates, self.codes
        return self._inner.batches(self._of_inner(numbers), self._of_inner(labels), part)

    @abstractmethod
    def _is_added(self, name: str) -> bool: ...

    def _of_inner(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if not self._is_added(name)]


class WithFileName(TableView):
    """A table with one more column, which holds the `name` of its file."""

    def __init__(self, inner: Table, name: str) -> None:
        super().__init__(inner)
        self.columns, self._name = [*inner.columns, FILE], name

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        for batch in super().batches(numbers, labels, part):
            yield batch | {FILE: np.full(len(next(iter(batch.values()))), self._name, dtype=object)}

    def _is_added(self, name: str) -> bool:
        return name == FILE
