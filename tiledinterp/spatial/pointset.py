"""The interface that points in memory and points on storage both implement."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from tiledinterp.core.barriers import Barriers
from tiledinterp.core.extent import Extent
from tiledinterp.core.meanings import Meaning
from tiledinterp.core.resources import fits_memory
from tiledinterp.core.survey import Survey
from tiledinterp.points import Points
from tiledinterp.spatial.index import Index
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.memo import Memo
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.space import Space

if TYPE_CHECKING:
    from pyproj import CRS

Result = TypeVar("Result")
_REMEMBERED_BYTES = 800  # per point, for all the large results that a memo keeps
Convert = Callable[[LoadedPoints, Space], Samples]
"""A function that places points in a space, and decides what values their samples carry."""


class Reduction(Protocol):
    """A function that replaces the rows of each cell by fewer. It needs to see only one cell's rows at a time."""

    @property
    def cells(self) -> str:
        """A name for the cells. Reductions with the same name share a shuffle."""

    @property
    def name(self) -> str:
        """A name for the way that a cell's rows are combined."""

    def centres(self, coords: np.ndarray) -> np.ndarray:
        """Return the centre (n, d) of the cell that holds each of `coords`."""

    def __call__(self, points: LoadedPoints) -> LoadedPoints: ...


class PointSet(Protocol):
    """Points that can describe themselves without being read. Code that keeps to this works on both data paths.

    `LoadedPoints` holds its rows in memory, and `ScannedPoints` leaves them on storage. The members that have no
    docstring here are those of `Points`.
    """

    def __len__(self) -> int: ...

    @property
    def extent(self) -> Extent: ...

    @property
    def ndim(self) -> int: ...

    @property
    def crs(self) -> CRS | None: ...

    @property
    def names(self) -> list[str]: ...

    @property
    def value_range(self) -> np.ndarray: ...

    @property
    def attributes(self) -> Mapping[str, dict[str, Any]]: ...

    @property
    def dropped(self) -> Mapping[str, int]: ...

    @property
    def sources(self) -> tuple[str, ...]: ...

    def complete_groups(self) -> Sequence[tuple[list[int], PointSet]]: ...

    def to_crs(self, crs: Any) -> PointSet: ...

    @property
    def in_memory(self) -> bool:
        """Whether `loaded` costs nothing."""

    @property
    def axis_attributes(self) -> tuple[dict[str, str], ...]:
        """What a table says of each coordinate: its name as "long_name", its "units" and so on. It may be empty."""

    @property
    def covariate_names(self) -> list[str]: ...

    @property
    def by_names(self) -> list[str]:
        """The columns of labels that give the grid its leading dimensions."""

    @property
    def preview(self) -> LoadedPoints:
        """A few thousand rows from all over. They may differ between data paths, so no result may depend on them."""

    @property
    def survey(self) -> Survey:
        """Where the rows lie, apart from any strays."""

    @property
    def lineage(self) -> Hashable:
        """A key for how the rows derive from the input. Sets with the same key and `names` hold the same rows."""

    @property
    def memo(self) -> Memo:
        """The cached results for these rows, and for the sets that they derive from."""

    def with_memo(self, memo: Memo) -> PointSet:
        """Return the same rows with a `memo`, in which `remembered` keeps its results."""

    def meaning(self, name: str) -> Meaning:
        """Return what is known about the numbers in a column."""

    def with_meanings(self, meanings: Mapping[str, Meaning]) -> PointSet:
        """Return the same rows, with other meanings for some columns."""

    def with_barriers(self, barriers: Barriers) -> PointSet:
        """Return the same rows with `barriers` in their extent. Sets that derive from them inherit the barriers."""

    def with_columns(self, names: list[str]) -> PointSet:
        """Return the columns `names` on the rows where they have values, which must be the same rows for all."""

    def gathered(self, function: Callable[[LoadedPoints], Result]) -> list[Result]:
        """Apply `function` to each piece of the rows, and return the results, which must be small."""

    def mapped(self, name: str, function: Callable[[LoadedPoints], LoadedPoints]) -> PointSet:
        """Apply `function` piece by piece. It may drop rows and change columns. `name` must identify the function."""

    def kept(self, name: str, keep: Callable[[LoadedPoints], np.ndarray]) -> PointSet:
        """Return the rows for which `keep` gives true. On storage they need no shuffle of their own."""

    def split(self, name: str, number: Callable[[LoadedPoints], np.ndarray]) -> Mapping[int, PointSet]:
        """Split the rows by the integer that `number` gives each, and drop their labels in `by`.

        Rows with a negative number are left out.
        """

    def loaded(self) -> LoadedPoints:
        """Return all rows in memory."""

    def indexed(self, space: Space, convert: Convert) -> Index:
        """Index the rows in `space`; see `build_index`."""

    def reduced(self, reduction: Reduction) -> PointSet:
        """Apply `reduction`. On storage, the rows of each cell are first brought together."""


def as_point_set(points: Any) -> PointSet:
    """Wrap a user's `Points` as a `PointSet`. Points on storage, which the engine may pass, stay as they are."""
    return points if hasattr(points, "lineage") and not isinstance(points, Points) else LoadedPoints.of(points)


def users_names(points: PointSet) -> list[str]:
    """Return the user's name for each column. The sine and the cosine of a direction both have its name."""
    return [points.meaning(name).part_of or name for name in points.names]


def columns_by_users_name(points: PointSet) -> dict[str, list[str]]:
    """Return the columns that stand for each of the user's columns."""
    columns: dict[str, list[str]] = {}
    for name, own in zip(points.names, users_names(points), strict=True):
        columns.setdefault(own, []).append(name)
    return columns


@contextmanager
def remembering(points: PointSet) -> Iterator[PointSet]:
    """Yield `points` with a memo that lasts for the block, unless they have an open one already."""
    with Memo() as memo:
        yield points if points.memo.is_open else points.with_memo(memo)


def has_room_to_remember(points: PointSet) -> bool:
    """Tell whether `remembered` would keep results that are as large as `points`."""
    return points.memo.is_open and (not points.in_memory or fits_memory(len(points) * _REMEMBERED_BYTES))


def remembered(points: PointSet, what: Hashable, make: Callable[[], Result], *, is_small: bool = False) -> Result:
    """Return ``make()``, unless the memo of `points` holds `what` already. `make` must give no notice."""
    if points.memo.is_open if is_small else has_room_to_remember(points):
        return points.memo.result((points.lineage, *points.names, what), make, is_small=is_small)
    return make()


def kept_rows(points: PointSet, name: str, keep: Callable[[LoadedPoints], np.ndarray]) -> PointSet:
    """Return ``points.kept(name, keep)``, which is computed only once in a fit."""
    return remembered(points, name, lambda: points.kept(name, keep))


def build_index(points: PointSet, space: Space, convert: Convert = Samples.of) -> Index:
    """Index `points`. On storage, `convert` is given them piece by piece; coincident rows share a piece."""
    return points.indexed(space, convert)
