"""What has changed since the earlier grid was made, and which of its tiles still hold."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tiledinterp.engine.gridder import Gridder
from tiledinterp.engine.plan import Plan
from tiledinterp.engine.recording import basis_of, with_text_labels
from tiledinterp.engine.stacked import AnyGridder
from tiledinterp.engine.updates.settings import node_offsets
from tiledinterp.fitting.traits import traits_of
from tiledinterp.spatial.census import Census
from tiledinterp.spatial.equal_rows import label_rows
from tiledinterp.spatial.reach import boxes_around, diagonal, is_fenced, joined, overlap
from tiledinterp.spatial.reach_squares import marked_squares
from tiledinterp.store.ledger import Ledger
from tiledinterp.store.marks import widest
from tiledinterp.store.tiling import Tiling

_MOST_CHANGED = 0.5  # the share of the rows that may lie in changed cells
_SAME_PLACE = 1e-6  # of a cell's diagonal


@dataclass(frozen=True, eq=False)
class Comparison:
    """A plan and the `census` of its rows, beside the ledger of the `earlier` grid."""

    earlier: Ledger
    plan: Plan
    census: Census

    @cached_property
    def has_same_basis(self) -> bool:
        """Whether only the points and the region can have changed. Only then are any estimates or tiles kept."""
        return self.earlier.basis == basis_of(self.plan)

    @property
    def keeps_estimates(self) -> bool:
        """Whether most of a local method's map can stay. Only for that are the earlier estimates worth keeping."""
        if not self.has_same_basis or not traits_of(self.plan.method).is_local or self.plan.tiling.stack:
            return False
        assert self.changed_cells is not None
        rows = self.census.coarsened(self.changed_cells.exponent)
        labels, _ = label_rows(np.concatenate([rows.cells, self.changed_cells.cells]))
        are_changed = np.isin(labels[: len(rows.counts)], labels[len(rows.counts) :])
        return bool(rows.counts[are_changed].sum() <= _MOST_CHANGED * rows.counts.sum())

    @cached_property
    def sources(self) -> list[np.ndarray]:
        """For each dimension of the arrays, the earlier index of each step or node, or −1 for a new one."""
        old, grid, found = self.earlier.tiling, self.plan.grid, []
        known = dict(zip(old.stack.dims, old.stack.labels, strict=True))
        stack = with_text_labels(self.plan.tiling).stack
        for dim, labels in zip(stack.dims, stack.labels, strict=True):
            indexes = {label: index for index, label in enumerate(known.get(dim, ()))}
            found.append(np.array([indexes.get(label, -1) for label in labels]))
        for offset, size, before in zip(node_offsets(grid, old.grid)[::-1], grid.shape, old.grid.shape, strict=True):
            nodes = np.arange(size) - round(offset)
            found.append(np.where((nodes >= 0) & (nodes < before), nodes, -1))
        return found

    @property
    def keeps_layout(self) -> bool:
        """Whether every earlier value stays in its chunk, because the arrays have at most grown at their ends."""
        old = self.earlier.tiling
        return old.chunk_shape == self.plan.tiling.chunk_shape and all(
            np.array_equal(own[:size], np.arange(size)) for own, size in zip(self.sources, old.shape, strict=True)
        )

    @cached_property
    def changed_cells(self) -> Census | None:
        """The cells of a single map whose rows have changed, or None if the earlier ones are unknown."""
        return None if self.plan.tiling.stack or not self.earlier.basis else self.census.less(self.earlier.census)

    def reached(self, ledger: Ledger, boxes: np.ndarray) -> np.ndarray:
        """Return a mask of the tiles in a `ledger` whose reach meets any of `boxes` (n, 2, width)."""
        if not (self.earlier.is_fenced and is_fenced(self.plan.points.extent, self.plan.grid)):
            return overlap(ledger.reaches[:, 0], boxes)
        return overlap(ledger.reaches[:, 1], boxes) & (ledger.squares & marked_squares(boxes, self.plan.grid)).any(
            axis=1
        )

    @property
    def changed_boxes(self) -> np.ndarray:
        """The boxes (n, 2, width) around the `changed_cells`."""
        cells = self.changed_cells
        assert cells is not None
        return boxes_around(cells.centres, cells.edge, self.plan.grid.crs)

    @cached_property
    def _earlier_steps(self) -> np.ndarray:
        """The earlier number of each step, or −1, in the shape of the stack."""
        stack = self.plan.tiling.stack
        if stack.dims != self.earlier.tiling.stack.dims:
            return np.full(stack.shape, -1)
        along = np.meshgrid(*self.sources[: len(stack.dims)], indexing="ij")
        numbers = np.ravel_multi_index(along, self.earlier.tiling.stack.shape, mode="clip")
        return np.where(np.min(along, axis=0) >= 0, numbers, -1)

    @cached_property
    def changed_steps(self) -> np.ndarray:
        """A mask of the steps that are new, or whose rows have changed, in the shape of the stack."""
        now, before = _by_step(self.census, self.plan.tiling), _by_step(self.earlier.census, self.earlier.tiling)
        steps = self._earlier_steps
        return (steps < 0) | np.any(now != before[steps.ravel()], axis=1).reshape(steps.shape)

    def tiles(self) -> dict[str, Any]:
        """Return the last four fields of the new ledger. The tiles that no changed row reaches count as stored."""
        old, tiling = self.earlier, self.plan.tiling
        found = Ledger.no_tiles(tiling, len(self.plan.variables))
        if not self.has_same_basis:
            return found
        if tiling.grid.size != old.tiling.grid.size:  # the fence has moved, and a global fit may depend on the region
            squares = np.full_like(old.squares, 255)
            old = replace(old, stored=old.stored & old.is_bounded, reaches=old.reaches[:, [0, 0]], squares=squares)
        holds = old.stored if tiling.stack else old.stored & ~self.reached(old, self.changed_boxes)
        for tile, parts in self._parts():
            steps = tiling.slices(tile)[: len(tiling.stack.dims)]
            found["stored"][tile] = holds[parts].all() and not (steps and self.changed_steps[steps].any())
            found["reaches"][tile] = joined(old.reaches[parts])
            found["squares"][tile] = np.bitwise_or.reduce(old.squares[parts])
            found["spans"][tile] = widest(old.spans[parts])
        return found

    def _parts(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each tile that has no new node or step, with the earlier tiles that it overlaps."""
        old, tiling = self.earlier.tiling, self.plan.tiling
        along = [
            [np.unique(own // before) for own in np.split(sources, range(edge, len(sources), edge))]
            for sources, edge, before in zip(self.sources, tiling.chunk_shape, old.chunk_shape, strict=True)
        ]
        for tile, place in enumerate(np.ndindex(tiling.counts)):
            parts = [own[index] for own, index in zip(along, place, strict=True)]
            if all(part[0] >= 0 for part in parts):
                yield tile, np.ravel_multi_index(np.ix_(*parts), old.counts).ravel()

    def moved_outliers(self, outliers: np.ndarray) -> np.ndarray:
        """Return the boxes (n, 2, width) of the `outliers` that are new, and of the earlier ones that are gone."""
        width, tables = self.earlier.reaches.shape[-1], [self.earlier.outliers, outliers]
        if all(map(len, tables)):
            from scipy.spatial import KDTree  # slow to import

            close = _SAME_PLACE * diagonal(self.plan.grid.spacing, self.plan.grid.crs)
            units = [close] * 2 * width + [0.5] * 2
            pairs = zip(tables, tables[::-1], strict=True)
            tables = [one[KDTree(other / units).query(one / units, p=np.inf)[0] > 1] for one, other in pairs]
        return np.concatenate([table[:, : 2 * width].reshape(-1, 2, width) for table in tables])

    def described(self) -> dict[str, Any]:
        """Return the entries of `Report.changes` that are known before any tile is computed."""
        attributes, stack, old = self.earlier.attributes, self.plan.tiling.stack, self.earlier.tiling
        files, before = self.plan.points.sources, json.loads(attributes.get("inputs", "[]"))
        changes = no_changes(attributes.get("points_used", 0))
        changes["files_added"], changes["files_removed"] = sorted({*files} - {*before}), sorted({*before} - {*files})
        changes["affects_all"] = bool(self.earlier.basis) and not self.has_same_basis
        changes["nodes_added"] = math.prod(self.plan.grid.size) - math.prod(old.grid.size)
        if (cells := self.changed_cells) is not None and len(cells.counts):
            corners = cells.cells.min(axis=0), cells.cells.max(axis=0) + 1
            changes["region"] = (np.transpose(corners).ravel() * cells.edge).tolist()
        if stack and stack.dims == old.stack.dims:
            steps = self._earlier_steps.ravel()
            changed = self.changed_steps.ravel() & (steps >= 0) & bool(self.earlier.basis)
            changes["steps_added"] = list(map(stack.name, np.flatnonzero(steps < 0).tolist()))
            changes["steps_changed"] = list(map(stack.name, np.flatnonzero(changed).tolist()))
            changes["steps_removed"] = list(map(old.stack.name, np.setdiff1d(range(old.stack.size), steps).tolist()))
        return changes


def no_changes(points_before: int) -> dict[str, Any]:
    """Return `Report.changes` of an update that has nothing to do."""
    lists = "files_added", "files_removed", "steps_added", "steps_changed", "steps_removed"
    return {"points_before": points_before, "region": None, "affects_all": False, "nodes_added": 0, "values": {}} | {
        name: [] for name in lists
    }


def unaltered_tiles(gridder: AnyGridder, job: tuple[dict[str, Any], Ledger]) -> np.ndarray:
    """Return a mask of the ledger's stored tiles that the options treat as they did with the earlier estimates."""
    before, ledger = job
    stored = ledger.stored.copy()
    if not isinstance(gridder, Gridder):
        return stored
    if not gridder.is_local:
        stored &= ~ledger.is_bounded
    numbers = {str(one.column): place for place, one in enumerate(gridder.variables) if one.kind == "number"}
    for name, operation in gridder.operations.items():
        if json.dumps(before.get(name)) != json.dumps(ledger.estimates[name]):
            for tile in np.flatnonzero(stored).tolist():
                spans = {column: ledger.spans[tile, place] for column, place in numbers.items()}
                stored[tile] = not operation.alters(before.get(name), ledger.tiling.axes(tile), spans)
    return stored


def _by_step(census: Census, tiling: Tiling) -> np.ndarray:
    """Return the count and the checksum (steps, 2) of each step's rows."""
    table = np.zeros((tiling.stack.size, 2), dtype=np.int64)
    table[census.cells[:, 0]] = np.column_stack([census.counts, census.sums])
    return table
