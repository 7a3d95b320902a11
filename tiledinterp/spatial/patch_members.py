"""The samples that each patch fits.

A patch fits the samples in its ball (if wide or halved, those nearest its centre), and those nearest to rings of probes
farther out. The probes reach across gaps and to neighbouring survey lines, which the nearest samples alone never would.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tiledinterp.jit.compiler import kernel
from tiledinterp.jit.lanes import WIDTH, load, splat, store, total, where
from tiledinterp.spatial.closest import nearest_one
from tiledinterp.spatial.index import Index
from tiledinterp.spatial.neighbourhood import Neighbourhood, nearest_rows
from tiledinterp.spatial.patches import Level, PatchLayout
from tiledinterp.spatial.reach import is_noting, note_balls
from tiledinterp.spatial.samples import Focus, Samples
from tiledinterp.spatial.space import Space, lengths
from tiledinterp.spatial.tree import MAX_DEPTH, Tree, scan_ball

_PER_RING = 12
_FEW = 80  # patches
_ROUNDING = 1e-9  # of a radius


class Members(NamedTuple):
    """The samples that the patches of one `Level` fit."""

    level: Level
    samples: Samples
    rows: np.ndarray
    """(m, n): each patch's rows of `samples`, nearest first, padded with −1."""


def patch_members(samples: Index, level: Level, layout: PatchLayout, focus: Focus | None) -> Iterator[Members]:
    """Yield the members of `level`'s patches: first those that `focus` suffices for, then those that need a read."""
    if focus is not None:
        found, searches = _members(focus.samples, level, layout)
        is_settled = focus.is_whole(level.centres, searches.radii)
        if is_settled.any():
            searches.note(samples.space, level.centres, is_settled)
            yield Members(level.pick(is_settled), found.samples, found.rows[is_settled])
        level = level.pick(~is_settled)
    if len(level.centres):
        found, searches = _members(samples, level, layout)
        searches.note(samples.space, level.centres, slice(None))
        yield found


class _Searches(NamedTuple):
    """The balls, around m centres and their p probes, beyond which no sample could have displaced a member."""

    near: np.ndarray
    """(m,): the radius around each centre."""
    steps: np.ndarray
    """(m or 1, p, width): the offsets of the probes."""
    gaps: np.ndarray
    """(m, p): the radius around each probe."""

    @property
    def radii(self) -> np.ndarray:
        """The radius (m,) around each centre that holds all its balls."""
        return np.maximum((lengths(self.steps) + self.gaps).max(axis=1), self.near) * (1 + _ROUNDING)

    def note(self, space: Space, centres: np.ndarray, patches: np.ndarray | slice) -> None:
        if not is_noting():
            return
        if len(centres) > _FEW:  # one ball for each is quicker, and much the same where patches are small
            return note_balls(space, centres[patches], self.radii[patches])
        note_balls(space, centres[patches], self.near[patches])
        probes = (centres[:, None] + self.steps)[patches]
        note_balls(space, probes.reshape(-1, space.width), self.gaps[patches].ravel())


def _members(samples: Index, level: Level, layout: PatchLayout) -> tuple[Members, _Searches]:
    centres = level.centres
    steps = level.reach * probe_steps(samples.space, centres, layout.wide_rings if level.wide else layout.narrow_rings)
    probes = (centres[:, None] + steps).reshape(-1, centres.shape[1])
    local = samples.around(np.concatenate([centres, probes]), Neighbourhood(layout.neighbors))
    far, gaps = (found.reshape(len(centres), -1) for found in nearest_one(local.tree, probes))

    rows = np.ascontiguousarray(np.hstack([_near_rows(local.tree, level, layout), far]))
    members = np.full(rows.shape, -1)
    _sort_distinct(local.positions, centres, rows, np.empty(rows.shape[1] + WIDTH), members)

    # The members come nearest first, so those of the centre's own search end at or before this rank.
    ranks = np.minimum((members >= 0).sum(axis=1), min(layout.nearest or layout.neighbors, layout.neighbors)) - 1
    radii = np.maximum(lengths(local.positions[members[np.arange(len(members)), ranks]] - centres), level.radius)
    if len(local) <= layout.neighbors:
        radii[:] = np.inf
    return Members(level, local, members), _Searches(radii, steps, gaps)


def _near_rows(tree: Tree, level: Level, layout: PatchLayout) -> np.ndarray:
    """Return the rows (m, n) in each ball or nearest to its centre. Rows may repeat, and −1 is padding."""
    count = layout.neighbors
    if not level.wide and level.radius == level.reach:
        return _within_balls(tree, level, count)
    nearest = nearest_rows(tree, level.centres, min(layout.nearest or count, count))
    if (layout.nearest or count) >= count:
        return nearest
    return np.hstack([_within_balls(tree, level, count), nearest])


def _within_balls(tree: Tree, level: Level, count: int) -> np.ndarray:
    """Return the rows (m, `count`) in each patch's ball, padded with −1."""
    rows = np.full((len(level.centres), count), -1)
    stack, found = np.empty(MAX_DEPTH, np.int64), np.empty(3 * count + 64, np.int64)
    _rows_in_balls(tree, level.centres, level.radius, stack, found, rows)
    return rows


@kernel
def _rows_in_balls(
    tree: Tree, centres: np.ndarray, radius: float, stack: np.ndarray, found: np.ndarray, rows: np.ndarray
) -> None:
    for patch in range(len(centres)):
        count = scan_ball(tree, centres[patch], radius, stack, found, rows.shape[1])
        for index in range(min(count, rows.shape[1])):
            rows[patch, index] = found[index]


def probe_steps(space: Space, centres: np.ndarray, rings: tuple[float, ...]) -> np.ndarray:
    """Return the offsets (m or 1, probes, width) from `centres` to probes on circles or shells of radii `rings`."""
    ndim, index = len(space.centre), np.arange(len(rings) * _PER_RING)
    ring, place = np.divmod(index, _PER_RING)
    if ndim == 1:
        return np.outer([1, -1], np.geomspace(rings[0], rings[-1], 6)).reshape(1, -1, 1)
    if ndim == 2:
        turn = 2 * np.pi * (place + ring / 2 + 0.13) / _PER_RING
        directions = np.column_stack([np.cos(turn), np.sin(turn)])
    else:  # a Fibonacci spiral on each shell
        spin, up = np.pi * (3 - 5**0.5) * index, (2 * place + 1) / _PER_RING - 1
        directions = np.column_stack([np.cos(spin) * np.sqrt(1 - up**2), np.sin(spin) * np.sqrt(1 - up**2), up])
    steps = directions * np.array(rings)[ring, None]
    return steps @ space.frames(centres) if space.spherical else steps[None]


@kernel
def _sort_distinct(
    positions: np.ndarray, centres: np.ndarray, rows: np.ndarray, squared: np.ndarray, members: np.ndarray
) -> None:
    """Sort members by distance and drop repeats, so that rounding does not depend on how they were found."""
    for patch in range(len(rows)):
        size = 0
        for row in rows[patch]:
            rows[patch, size] = row
            size += row >= 0
        for index in range(size):
            distance = 0.0
            for axis in range(positions.shape[1]):
                distance += (positions[rows[patch, index], axis] - centres[patch, axis]) ** 2
            squared[index] = distance
        store(squared, size, splat(np.inf))
        for index in range(size):
            closer = splat(0.0)
            for start in range(0, size, WIDTH):
                closer += where(load(squared, start) < squared[index], 1.0, 0.0)
            slot = int(total(closer))
            while members[patch, slot] >= 0 and members[patch, slot] != rows[patch, index]:
                slot += 1
            members[patch, slot] = rows[patch, index]
        filled = 0
        for index in range(size):
            row, members[patch, index] = members[patch, index], -1
            members[patch, filled] = row
            filled += row >= 0
