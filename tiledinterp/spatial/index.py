"""One interface to samples in memory and to samples on storage, so that a local method is written once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from tiledinterp.errors import InputError
from tiledinterp.points import Extent, Points
from tiledinterp.spatial.neighbourhood import Neighbourhood, nearest_rows
from tiledinterp.spatial.samples import Rows, Samples
from tiledinterp.spatial.space import Space
from tiledinterp.spatial.tree import morton_order, nearest_to

if TYPE_CHECKING:
    from tiledinterp.grid import Grid

Result = TypeVar("Result")
Convert = Callable[[Points, Space], Samples]
Refine = Callable[[Samples, "Index"], Samples | None]


class TooMany(Exception):
    """The neighbours of so many queries do not fit in memory at once."""


class Index(Protocol):
    """Samples that can be searched."""

    @property
    def space(self) -> Space: ...

    def __len__(self) -> int: ...

    def around(self, queries: np.ndarray, neighbourhood: Neighbourhood) -> Samples:
        """Samples in memory that include the neighbours of positions (m, width) or packets. May raise `TooMany`."""

    def crowded(self, centres: np.ndarray, radius: float, count: int) -> np.ndarray:
        """(m,): whether more than `count` samples are within a straight `radius` of each of `centres`."""

    def values_within(self, centre: np.ndarray, radius: float) -> Iterator[np.ndarray]:
        """The values (n, k) of at least the samples within a straight `radius` of `centre`, in bounded pieces."""

    def may_hold(self, centre: np.ndarray, radius: float) -> bool:
        """False only if no sample is within a straight `radius` of `centre`. It reads nothing from storage."""


class StoredPoints(ABC):
    """Points too many for memory. They describe themselves as `Points` do, but have no arrays."""

    extent: Extent
    value_range: np.ndarray

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The value columns."""

    @property
    def ndim(self) -> int:
        return self.extent.ndim

    @property
    def crs(self) -> Any:
        return self.extent.crs

    @abstractmethod
    def complete_groups(self) -> list[tuple[list[int], Any]]:
        """As for `Points`."""

    @abstractmethod
    def decimate(self, grid: Grid, statistic: str) -> StoredPoints:
        """One sample per cell."""

    @abstractmethod
    def index(self, space: Space, convert: Convert) -> Index:
        """See `build_index`."""

    @abstractmethod
    def refine(self, index: Index, refine: Refine) -> Index:
        """See `refine_index`."""


AnyPoints = Points | StoredPoints


def build_index(points: AnyPoints, space: Space, convert: Convert = Samples.of) -> Index:
    """Index `points`. On storage, `convert` is given them piece by piece; coincident rows share a piece."""
    return convert(points, space) if isinstance(points, Points) else points.index(space, convert)


def refine_index(points: AnyPoints, index: Index, refine: Refine) -> Index:
    """Replace the samples of an index of `points`, piece by piece, with ``refine(piece, index)``."""
    if isinstance(points, Points):
        assert isinstance(index, Samples)
        return refine(index, index) or index
    return points.refine(index, refine)


def halving(function: Callable[[slice], Result], count: int, start: int = 0) -> list[Result]:
    """Apply `function` to the slice of `count` queries or, where their neighbours are `TooMany`, to its halves."""
    try:
        return [function(slice(start, start + count))]
    except TooMany:
        if count == 1:
            raise InputError(
                "The neighbours of a single node do not fit in the memory budget. "
                "Limit them with neighbors or a smaller radius, use --decimate, or raise --memory."
            ) from None
    return halving(function, count // 2, start) + halving(function, count - count // 2, start + count // 2)


def scatter_over(extent: Extent, count: int) -> np.ndarray:
    """Coordinates (count, d) spread evenly over the box, by Roberts' additive sequence."""
    ratio = (1.6180339887, 1.3247179572, 1.2207440846)[extent.ndim - 1]
    shares = (0.37 + np.outer(np.arange(1, count + 1), ratio ** -np.arange(1.0, extent.ndim + 1))) % 1
    return extent.lower + shares * np.subtract(extent.upper, extent.lower)


def nearest_samples(index: Index, positions: np.ndarray, count: int = 1) -> Rows:
    """The `count` samples nearest to each of `positions` (m, width), in arrays (m, count, ...), unsorted."""
    order = morton_order(np.ascontiguousarray(positions))[0]

    def find(part: slice) -> Rows:
        local = index.around(positions[order[part]], Neighbourhood(count))
        return local.pick(nearest_rows(local.tree, positions[order[part]], count, ordered=True))

    return Rows(*(np.concatenate(parts)[np.argsort(order)] for parts in zip(*halving(find, len(order)), strict=True)))


def window(index: Index, centre: np.ndarray, count: int) -> Samples:
    """The `count` samples nearest to one `centre`."""
    (local,) = halving(lambda _: index.around(centre[None], Neighbourhood(count)), 1)
    return local.take(nearest_to(local.tree, centre, count))
