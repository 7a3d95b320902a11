"""The option `level`: an offset is removed from each group, so that lines agree where they cross."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from tiledinterp.core.barriers import Barriers
from tiledinterp.grid import Grid
from tiledinterp.levelling.groups import group_labels, groups_digest, numbered
from tiledinterp.levelling.offsets import Offsets, levelled_columns, without_offsets
from tiledinterp.methods.base import Method
from tiledinterp.points import Points
from tiledinterp.series.splitting import Series
from tiledinterp.spatial.footprint import Footprint
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.steps.barriers import Barrier
from tiledinterp.steps.base import Axes, Step, Tile, TileOperation

if TYPE_CHECKING:
    import pandas


class Level(Step):
    """Levels the groups. Each column and each time step has offsets of its own."""

    changes_the_fit = True
    needs_all_points = True

    def __init__(self, given: bool) -> None:
        self._digest = ""
        self._kept: Mapping[str, Mapping[str, float]] = {}

    def declare(self, points: PointSet) -> PointSet:
        return numbered(points)

    def planned(self, points: PointSet, grid: Grid | None, method: Method) -> Self:
        levelled_columns(points)
        planned = copy.copy(self)
        planned._digest = groups_digest(points)
        return planned

    @property
    def setting(self) -> bool:
        return True

    @property
    def identity(self) -> str:
        """A digest of the groups, which the identity of the points leaves out."""
        return self._digest

    def keeping(self, record: Any) -> Self:
        keeping = copy.copy(self)
        keeping._kept = record["levelled"] if record else {}
        return keeping

    def note_files(self, footprint: Footprint, grid: Grid) -> Footprint:
        for name in footprint.points.names:
            footprint.indexed(f"{name} with its groups", columns=2)
        return footprint.mapped("levelled")

    def correct(self, points: PointSet, barriers: Barriers | None) -> PointSet:
        found = [Offsets.of(points, name, barriers) for name in levelled_columns(points)]
        if self._kept:
            found = [offsets.keeping(self._kept.get(offsets.name, {})) for offsets in found]
        for offsets in found:
            offsets.report(advice="" if self._kept else "`tiledinterp offsets` lists them.")
        applied = {one.name: one.applied(self._kept.get(one.name, {})) for one in found}
        meanings = {name: points.meaning(name)._replace(offsets=own) for name, own in applied.items()}
        return without_offsets(points, found).with_meanings(meanings)

    def operation(self, points: PointSet, grid: Grid | None) -> TileOperation:
        return _Levelled(group_labels(points), {name: dict(points.meaning(name).offsets) for name in points.names})


@dataclass(frozen=True, eq=False)
class _Levelled(TileOperation):
    """Only records the offsets, since they have been subtracted from the samples already."""

    groups: tuple[str, ...]
    offsets: Mapping[str, Mapping[str, float]]

    @property
    def record(self) -> dict[str, Any]:
        return {"groups": self.groups, "levelled": self.offsets}

    def alters(self, before: Any, axes: Axes, spans: Mapping[str, Sequence[float]]) -> bool:
        """Tell whether an earlier group has another offset now. The rows of new groups are changes anyway."""
        return any(
            own.get(group, 0) != before["levelled"][name].get(group, 0)
            for name, own in self.offsets.items()
            for group in {*before["groups"]} & {*self.groups}
        )

    def apply(self, tile: Tile) -> None:
        """Leave the tile as it is."""


def group_offsets(points: Points, *, barriers: Any = None) -> pandas.DataFrame:
    """List the offsets that ``level=True`` subtracts from the `groups` of `points`.

    Parameters
    ----------
    points : Points
        The samples, with their line or track in `groups`.
    barriers : optional
        As for `interpolate`, in the CRS of the points unless they are a file.

    Returns
    -------
    pandas.DataFrame
        A row for each group, value column and time step: "group" (its label as text), "column", "offset", the numbers
        of "samples" and "crossings", and the RMS "misfit_before" and "misfit_after" at those, in the column's unit.

    Examples
    --------
    >>> import numpy as np
    >>> along, across = np.arange(-5.0, 6), np.zeros(11)
    >>> cross = np.vstack([np.column_stack([along, across]), np.column_stack([across, along])])
    >>> points = Points(cross, np.repeat([12.0, 10.0], 11), groups=np.repeat(["line", "tie"], 11))
    >>> group_offsets(points).set_index("group").offset.round(3).to_dict()
    {'line': 1.0, 'tie': -1.0}
    """
    import pandas

    whole = numbered(LoadedPoints.of(points)).loaded()
    lines = None if barriers is None else Barrier(barriers).among(whole)
    tables = []
    for step in map(whole.take, Series.of(whole, strict=False).rows(whole).values()):
        labels = {dim: texts[0] for dim, texts in step.by.items()}
        for name in levelled_columns(whole):
            tables.append(pandas.DataFrame(dict(Offsets.of(step, name, lines).table()) | labels))
    return pandas.concat(tables, ignore_index=True)
