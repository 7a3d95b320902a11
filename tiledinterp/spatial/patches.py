"""The overlapping patches of a partition of unity. They depend on the samples alone, never on the queries.

Space is cut into cubes, and a cube is halved while its patch, the ball around it, holds too many samples.
Where samples are scarce, neighbouring fits differ more, and a narrow overlap would show their outlines. So there
cubes are halved further, until a much wider ball holds few enough.
A patch's members are the samples in its ball (for a wide or a halved one, the nearest to its centre), and the samples
nearest to rings of probes farther out. The probes reach across gaps and to neighbouring survey lines, which the
nearest samples alone never would.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from tiledinterp.crs import EARTH_RADIUS
from tiledinterp.jit.compiler import kernel
from tiledinterp.jit.lanes import WIDTH, load, splat, total, where
from tiledinterp.spatial.decimation import label_rows
from tiledinterp.spatial.index import Index
from tiledinterp.spatial.neighbourhood import Neighbourhood, count_within, nearest_rows
from tiledinterp.spatial.samples import Focus, Samples
from tiledinterp.spatial.space import Space
from tiledinterp.spatial.tree import MAX_DEPTH, Tree, scan_ball

# By the width of the space: a patch's radius in edges of its cube, which must exceed half the diagonal.
RADIUS = (0.85, 0.85, 0.98, 1.1)
# The cubes' offset from the data's centre. No lattice of samples can tie with such numbers.
_OFFSET = np.array([0.5113277, 0.4871913, 0.5239067, 0.4783109])
_WIDENING = (2.0, 3.0, 1.5)  # by the dimension of the data
_SOFT_WIDENING = (2.0, 2.0, 1.5)  # soft weights stay high for longer, so less hides the outlines as well
_ROUNDING = 1e-14  # of the Earth's radius, in a height above it
_PER_RING = 12


class Layout(NamedTuple):
    """How patches are sized, and what their members are."""

    side: float
    """The edge of the largest cubes."""
    neighbors: int
    """The most samples in a patch."""
    nearest: int | None = None
    """How many a wide or a halved patch takes, if its ball holds fewer. By default `neighbors`."""
    narrow_rings: tuple[float, ...] = (1.2, 1.9, 3.8)
    wide_rings: tuple[float, ...] = (0.9, 1.35, 2.2, 4.5)
    """Of probes, in multiples of `Level.reach`."""
    finest: float = math.inf
    """Narrow patches with a larger radius are halved once more, though their members still reach as far."""
    soft: bool = False
    """Whether they blend by (1 − r²)², not by Wendland's weights. Where neighbours differ, that hides outlines."""


class Level(NamedTuple):
    """Patches of one size and kind."""

    centres: np.ndarray
    radius: float
    wide: bool
    reach: float
    """The radius that they had before they were halved for `Layout.finest`."""
    soft: bool
    edge: float
    """Of their cubes."""
    starts: np.ndarray = np.empty(0, dtype=np.int64)
    rows: np.ndarray = np.empty(0, dtype=np.int64)
    """If given, patch i covers only the queries ``rows[starts[i] : starts[i + 1]]``."""


class Members(NamedTuple):
    """Of some patches."""

    level: Level
    samples: Samples
    rows: np.ndarray
    """(m, n): among the `samples`, nearest first, and padded with −1."""


def covering_patches(samples: Index, layout: Layout, queries: Tree, focus: Focus | None) -> Iterator[Level]:
    """The patches that hold one of `queries`, and the narrow ones that would if they were wide."""
    side, count, width = layout.side, layout.neighbors, queries.positions.shape[1]
    widening = (_SOFT_WIDENING if layout.soft else _WIDENING)[len(samples.space.centre) - 1]
    beyond = int(RADIUS[width - 1] * widening + 0.5)  # how many cubes away a patch can reach
    offset, edge = _OFFSET[:width] * side, side
    cells = np.floor((queries.boxes[0] + offset) / side).astype(np.int64)
    if np.ptp(cells, axis=0).max() > 1:
        cells = np.floor((queries.positions + offset) / side).astype(np.int64)
        cells = cells[label_rows(cells)[1]]
    else:
        cells = np.array(list(itertools.product(*cells.T)))
    cells = (cells[:, None] + np.array(list(itertools.product(range(-beyond, beyond + 1), repeat=width)))).reshape(
        -1, width
    )
    cells, children = cells[label_rows(cells)[1]], np.array(list(itertools.product((0, 1), repeat=width)))
    space, crowded = samples.space, partial(_are_crowded, samples, focus)
    may_meet = _cut_the_sphere if layout.soft else meet_the_sphere  # Wendland's grids must keep their patches
    while len(cells):
        centres, radius = (cells + 0.5) * edge - offset, RADIUS[width - 1] * edge
        wide = radius * widening
        needed = (count_within(queries, centres, wide, 1) > 0) & may_meet(space, centres, edge)
        cells, centres = cells[needed], centres[needed]
        tight = ~crowded(centres, radius, count) | (edge < 1e-14 * side)
        roomy, snug = tight.copy(), tight.copy()
        roomy[tight] = ~crowded(centres[tight], wide, count) | (edge < 1e-14 * side)
        snug[tight] = ~roomy[tight] & crowded(space.project(centres[tight]), 0.55 * radius, count // 40)
        yield Level(centres[roomy], wide, wide=True, reach=wide, soft=layout.soft, edge=edge)
        narrow = Level(centres[snug], radius, wide=False, reach=radius, soft=layout.soft, edge=edge)
        if radius > layout.finest:
            halves = (narrow.centres[:, None] + (children - 0.5) * edge / 2).reshape(-1, width)
            narrow = narrow._replace(centres=halves, radius=radius / 2, edge=edge / 2)
        yield narrow
        cells, edge = (2 * cells[~(roomy | snug), None] + children).reshape(-1, width), edge / 2


def _are_crowded(samples: Index, focus: Focus | None, centres: np.ndarray, radius: float, count: int) -> np.ndarray:
    if focus is None:
        return samples.crowded(centres, radius, count)
    crowded = focus.samples.crowded(centres, radius, count)
    unsure = np.flatnonzero(~crowded)
    unsure = unsure[~focus.is_whole(centres[unsure], radius)]
    crowded[unsure] = samples.crowded(centres[unsure], radius, count)
    return crowded


def holding_queries(level: Level, queries: Tree) -> Level:
    """Without the patches that hold none."""
    return level._replace(centres=level.centres[count_within(queries, level.centres, level.radius, 1) > 0])


def meet_the_sphere(space: Space, centres: np.ndarray, edge: float) -> np.ndarray | bool:
    """False for the cubes around `centres` (m, width) that are known to miss it."""
    if not space.curvature:
        return True
    return np.linalg.norm(centres - space.project(centres), axis=1) <= edge * space.width**0.5 / 2


def _cut_the_sphere(space: Space, centres: np.ndarray, edge: float) -> np.ndarray | bool:
    """As `meet_the_sphere`, but by how far each cube reaches up and down. A third fewer are left, with any stretch."""
    if not space.spherical:
        return True
    to_plain = np.eye(space.width)[:3] if space.stretch is None else np.linalg.inv(space.stretch)[:3]
    radial = np.einsum("mw,pw->mp", centres, to_plain) + np.array([0, 0, EARTH_RADIUS])
    radii = np.maximum(_lengths(radial), np.finfo(float).tiny)
    height = edge / 2 * np.abs(np.einsum("mp,pw->mw", radial, to_plain)).sum(axis=1) / radii
    height += _ROUNDING * EARTH_RADIUS
    corner = edge / 2 * np.linalg.norm(to_plain, axis=0).sum()
    return (radii - height <= EARTH_RADIUS) & (np.hypot(radii + height, corner) >= EARTH_RADIUS)


def patch_members(samples: Index, level: Level, layout: Layout, focus: Focus | None) -> Iterator[Members]:
    """Those of the patches of `level`, in one or two parts. What the `focus` can settle is not read again."""
    if focus is not None:
        found, probes, nearest = _members(focus.samples, level, layout)
        is_settled = focus.is_whole(level.centres, _searched_radii(found, probes, nearest, layout))
        if is_settled.any():
            yield found._replace(level=level._replace(centres=level.centres[is_settled]), rows=found.rows[is_settled])
        level = level._replace(centres=level.centres[~is_settled])
    if len(level.centres):
        yield _members(samples, level, layout)[0]


def _searched_radii(found: Members, probes: np.ndarray, nearest: np.ndarray, layout: Layout) -> np.ndarray:
    """(m,): around each centre. A sample beyond that could not have displaced a member."""
    level, positions = found.level, found.samples.positions
    if len(positions) <= layout.neighbors:
        return np.full(len(level.centres), np.inf)
    last = found.rows[np.arange(len(found.rows)), (found.rows >= 0).sum(axis=1) - 1]
    of_probes = _lengths(probes - level.centres[:, None]) + _lengths(positions.take(nearest, axis=0) - probes)
    farthest = np.maximum(of_probes.max(axis=1), _lengths(positions[last] - level.centres))
    return np.maximum(farthest, level.radius) * (1 + 1e-9)


def _lengths(steps: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...w,...w->...", steps, steps))


def _members(samples: Index, level: Level, layout: Layout) -> tuple[Members, np.ndarray, np.ndarray]:
    """Also returns the probes (m, p, width), and the rows (m, p) that are nearest to them."""
    centres, count = level.centres, layout.neighbors
    steps = probe_steps(samples.space, centres, layout.wide_rings if level.wide else layout.narrow_rings)
    probes = (centres[:, None] + level.reach * steps).reshape(-1, centres.shape[1])
    local = samples.around(np.concatenate([centres, probes]), Neighbourhood(count))
    far = nearest_rows(local.tree, probes, 1).reshape(len(centres), -1)
    found = [far]
    nearest = min(layout.nearest or count, count) if level.wide or level.radius != level.reach else 0
    if nearest:
        found.insert(0, nearest_rows(local.tree, centres, nearest))
    if nearest < count:
        found.insert(0, _within_balls(local.tree, level, count, padding=far[:, :1]))
    rows = np.ascontiguousarray(np.hstack(found))
    members = np.full(rows.shape, -1)
    _sort_distinct(local.positions, centres, rows, np.full(rows.shape[1] + WIDTH, np.inf), members)
    return Members(level, local, members), probes.reshape(*far.shape, -1), far


def _within_balls(tree: Tree, level: Level, count: int, padding: np.ndarray) -> np.ndarray:
    """(m, `count`): the rows in each patch, and then repeats of its `padding` (m, 1)."""
    rows = np.repeat(padding, count, axis=1)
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
    """(m or 1, probes, width): from `centres` to probes on circles or shells with the radii `rings`."""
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
    """Ordering by distance makes a patch's arithmetic the same however its samples were found."""
    size = rows.shape[1]
    for patch in range(len(rows)):
        for index in range(size):
            squared[index] = 0.0
            for axis in range(positions.shape[1]):
                squared[index] += (positions[rows[patch, index], axis] - centres[patch, axis]) ** 2
        for index in range(size):
            if index and rows[patch, index] == rows[patch, index - 1]:
                continue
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
