"""Points placed in a space and indexed."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tiledinterp.core.resources import in_parallel
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.neighbourhood import Neighbourhood, count_within
from tiledinterp.spatial.space import Space
from tiledinterp.spatial.tree import Tree, build_tree, rows_in_ball

Result = TypeVar("Result")


class Rows(NamedTuple):
    """Samples without an index."""

    positions: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable[Rows], axis: int = 0) -> Rows:
        return cls(*(np.concatenate(arrays, axis) for arrays in zip(*parts, strict=True)))

    def pick(self, rows: Any) -> Rows:
        """Return every array indexed by `rows`."""
        if isinstance(rows, np.ndarray) and rows.dtype.kind == "i":
            return Rows(*(_taken(array, rows) for array in self))
        return Rows(self.positions[rows], self.values[rows], self.weights[rows])


def _taken(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return ``array[rows]``, several times faster."""
    if array.ndim == 2 and array.strides[1] == 0:  # one column that stands for all
        return np.broadcast_to(_taken(array[:, :1].reshape(-1), rows)[..., None], (*rows.shape, array.shape[1]))
    return array.take(rows, axis=0) if array.flags.c_contiguous else array[rows]


class Amendment(NamedTuple):
    """A replacement of some samples by others."""

    removed: np.ndarray
    """The `Samples.rows` of the samples to remove."""
    added: Rows
    rows: np.ndarray
    """The `Samples.rows` that the `added` samples get."""


@dataclass(frozen=True, eq=False)
class Samples:
    """Points without missing values, with every array in the order of their tree. An `Index` in memory."""

    space: Space
    tree: Tree
    values: np.ndarray
    """(n, k)."""
    weights: np.ndarray
    """(n,)."""
    rows: np.ndarray
    """(n,): each sample's row in the original points."""

    @classmethod
    def of(cls, points: LoadedPoints, space: Space) -> Samples:
        """Index `points` in `space`."""
        weights = np.ones(len(points)) if points.weights is None else points.weights
        return cls.at(space, space.embed(points.coords), np.column_stack(list(points.values.values())), weights)

    @classmethod
    def at(
        cls,
        space: Space,
        positions: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray,
        rows: np.ndarray | None = None,
    ) -> Samples:
        """Index arrays that are in any order."""
        tree, order = build_tree(positions, [*values.T, weights])
        return cls(space, tree, values.take(order, axis=0), weights.take(order), order if rows is None else rows[order])

    def take(self, rows: np.ndarray) -> Samples:
        """Return a newly indexed subset, whose `rows` are row numbers in these samples."""
        return Samples.at(self.space, self.positions[rows], self.values[rows], self.weights[rows], rows)

    def pick(self, rows: np.ndarray | slice) -> Rows:
        """Return the positions, values and weights at `rows`, which may have any shape."""
        return Rows(self.positions, self.values, self.weights).pick(rows)

    def with_amendment(self, amendment: Amendment | None) -> Samples:
        if amendment is None or not len(amendment.removed):
            return self
        kept = np.flatnonzero(~np.isin(self.rows, amendment.removed))
        both = Rows.joined([self.pick(kept), amendment.added])
        return Samples.at(self.space, *both, rows=np.append(self.rows[kept], amendment.rows))

    def around(self, queries: np.ndarray, neighbourhood: Neighbourhood) -> Samples:
        return self

    def crowded(self, centres: np.ndarray, radius: float, count: int) -> np.ndarray:
        return count_within(self.tree, centres, radius, count + 1) > count

    def focus(self, queries: Tree) -> None:
        """Return None, because all samples are in memory already."""

    def values_within(self, centre: np.ndarray, radius: float) -> Iterator[np.ndarray]:
        yield self.values[rows_in_ball(self.tree, centre, radius)]

    def may_hold(self, centre: np.ndarray, radius: float) -> bool:
        return bool(self.crowded(centre[None], radius, 0)[0])

    def gathered(self, function: Callable[[Samples, Samples], Result]) -> list[Result]:
        return [function(self, self)]

    def refined(self, refine: Callable[[Samples, Samples], Samples | None]) -> Samples:
        return refine(self, self) or self

    def scanned(self, function: Callable[[Rows, Samples], Result]) -> list[Result]:
        return [function(self.pick(slice(None)), self)]

    def delegated(self, function: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
        return in_parallel(function, items)

    def amended(self, amend: Callable[[Samples, np.ndarray, Samples], Amendment | None], reach: float) -> Samples:
        return self.with_amendment(amend(self, np.ones(len(self), dtype=bool), self))

    def viewed(self, space: Space, columns: list[int]) -> Samples:
        assert space.key == self.space.key, "in memory, each space gets a tree of its own"
        return replace(self, values=padded_columns(self.values, columns))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def positions(self) -> np.ndarray:
        """(n, width)."""
        return self.tree.positions


class Focus(NamedTuple):
    """The samples of a larger index that lie around some queries."""

    samples: Samples
    is_whole: Callable[[np.ndarray, np.ndarray | float], np.ndarray]
    """A test (m,) of balls, given centres (m, width) and radii. It is true only if all their samples are loaded."""


def padded_columns(table: np.ndarray, columns: list[int]) -> np.ndarray:
    """Return the `columns` of `table` (n, k). An index beyond the last column gives the last column."""
    if columns == list(range(table.shape[1])):
        return table
    if table.shape[1] == 1:
        return np.broadcast_to(table, (len(table), len(columns)))
    return table.take(columns, axis=1, mode="clip")


def with_coords(points: LoadedPoints, space: Space) -> Samples:
    """Index `points` with their coordinates as the first value columns, followed by the measured values."""
    samples = Samples.of(points, space)
    return replace(samples, values=np.hstack([points.coords[samples.rows], samples.values]))


def places_only(points: LoadedPoints, space: Space) -> Samples:
    """Index `points` with their coordinates as the only values."""
    return Samples.at(space, space.embed(points.coords), points.coords, np.ones(len(points)))
