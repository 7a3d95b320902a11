"""The overlapping patches of a partition of unity. They depend on the samples alone, never on the queries.

Space is cut into cubes, and a cube is halved while its patch, the ball around it, holds too many samples.
Where samples are scarce, neighbouring fits differ more, and a narrow overlap would show their outlines. So there
cubes are halved further, until a much wider ball holds few enough.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from tiledinterp.core.crs import EARTH_RADIUS
from tiledinterp.spatial.equal_rows import label_rows
from tiledinterp.spatial.index import Index
from tiledinterp.spatial.neighbourhood import count_within
from tiledinterp.spatial.patch_reach import LayoutReach
from tiledinterp.spatial.reach import is_noting
from tiledinterp.spatial.samples import Focus
from tiledinterp.spatial.space import Space, lengths
from tiledinterp.spatial.tree import Tree

# A patch's radius in edges of its cube, by the width of the space. It must exceed half the diagonal.
RADIUS = (0.85, 0.85, 0.98, 1.1)
# The cubes' offset from the data's centre. The odd digits keep regularly spaced samples off the cubes' faces.
_OFFSET = np.array([0.5113277, 0.4871913, 0.5239067, 0.4783109])
_WIDENING = (2.0, 3.0, 1.5)  # a wide patch's radius over a narrow one's, by the dimension of the data
_SOFT_WIDENING = (2.0, 2.0, 1.5)  # soft weights fall off more slowly, so less widening hides the outlines
_ROUNDING = 1e-14  # the rounding error of a height above the sphere, as a share of the Earth's radius


class PatchLayout(NamedTuple):
    """How patches are sized, and what their members are."""

    side: float
    """The edge of the largest cubes."""
    neighbors: int
    """The most samples in a patch."""
    nearest: int | None = None
    """How many nearest samples a wide or halved patch takes if its ball holds fewer. By default `neighbors`."""
    narrow_rings: tuple[float, ...] = (1.2, 1.9, 3.8)
    wide_rings: tuple[float, ...] = (0.9, 1.35, 2.2, 4.5)
    """The radii of the rings of probes around narrow and wide patches, in multiples of `Level.reach`."""
    finest: float = math.inf
    """Narrow patches with a larger radius are halved once more, though their members still reach as far."""
    soft: bool = False
    """Whether patches blend by (1 − r²)² instead of Wendland's weights, which hides outlines where fits differ."""


class Level(NamedTuple):
    """Patches of one size and kind."""

    centres: np.ndarray
    radius: float
    wide: bool
    reach: float
    """The patches' radius before any halving for `PatchLayout.finest`."""
    soft: bool
    edge: float
    """The edge of the patches' cubes."""
    starts: np.ndarray = np.empty(0, dtype=np.int64)
    rows: np.ndarray = np.empty(0, dtype=np.int64)
    """If given, patch i covers only the queries ``rows[starts[i] : starts[i + 1]]``."""

    def pick(self, patches: slice | np.ndarray) -> Level:
        """Return a subset of the patches. It is valid only for a level without `starts` and `rows`."""
        return self._replace(centres=self.centres[patches])


def covering_patches(
    samples: Index, layout: PatchLayout, queries: Tree, focus: Focus | None, spread: float = 0.0
) -> Iterator[Level]:
    """Yield the patches that hold any of `queries`, and the narrow patches that would if they were wide.

    With a `spread`, which must be less than the largest cubes, each query stands for a ball of that radius.
    """
    side, count, width = layout.side, layout.neighbors, queries.positions.shape[1]
    widening = (_SOFT_WIDENING if layout.soft else _WIDENING)[len(samples.space.centre) - 1]
    beyond = int(RADIUS[width - 1] * widening + 0.5)  # how many cubes away a patch can reach
    offset, edge = _OFFSET[:width] * side, side
    cells = np.floor((queries.boxes[0] + [[-spread], [spread]] + offset) / side).astype(np.int64)
    if np.ptp(cells, axis=0).max() > 1 and not spread:
        cells = np.floor((queries.positions + offset) / side).astype(np.int64)
        cells = cells[label_rows(cells)[1]]
    else:
        cells = np.array(list(itertools.product(*map(range, cells[0], cells[1] + 1))))
    around = np.array(list(itertools.product(range(-beyond, beyond + 1), repeat=width)))
    cells = (cells[:, None] + around).reshape(-1, width)
    cells, children = cells[label_rows(cells)[1]], np.array(list(itertools.product((0, 1), repeat=width)))
    space, crowded = samples.space, partial(_are_crowded, samples, focus)
    may_meet = _cut_the_sphere if layout.soft else meet_the_sphere  # the tighter test would alter Wendland grids
    reach = LayoutReach(space, queries, offset, partial(crowded, count=count)) if is_noting() else None
    while len(cells):
        centres, radius = (cells + 0.5) * edge - offset, RADIUS[width - 1] * edge
        wide = radius * widening
        needed = (count_within(queries, centres, wide + spread, 1) > 0) & may_meet(space, centres, edge)
        cells, centres = cells[needed], centres[needed]
        tight = ~crowded(centres, radius, count) | (edge < 1e-14 * side)
        roomy, snug = tight.copy(), tight.copy()
        roomy[tight] = ~crowded(centres[tight], wide, count) | (edge < 1e-14 * side)
        snug[tight] = ~roomy[tight] & crowded(space.project(centres[tight]), 0.55 * radius, count // 40)
        if reach is not None:
            reach.add(centres, edge, (radius, wide), (tight, roomy, snug))
        yield Level(centres[roomy], wide, wide=True, reach=wide, soft=layout.soft, edge=edge)
        narrow = Level(centres[snug], radius, wide=False, reach=radius, soft=layout.soft, edge=edge)
        if radius > layout.finest:
            halves = (narrow.centres[:, None] + (children - 0.5) * edge / 2).reshape(-1, width)
            narrow = narrow._replace(centres=halves, radius=radius / 2, edge=edge / 2)
        yield narrow
        cells, edge = (2 * cells[~(roomy | snug), None] + children).reshape(-1, width), edge / 2
    if reach is not None:
        reach.finish()


def _are_crowded(samples: Index, focus: Focus | None, centres: np.ndarray, radius: float, count: int) -> np.ndarray:
    if focus is None:
        return samples.crowded(centres, radius, count)
    crowded = focus.samples.crowded(centres, radius, count)
    unsure = np.flatnonzero(~crowded)
    unsure = unsure[~focus.is_whole(centres[unsure], radius)]
    crowded[unsure] = samples.crowded(centres[unsure], radius, count)
    return crowded


def holding_queries(level: Level, queries: Tree) -> Level:
    """Return `level` without the patches that hold none of `queries`."""
    return level.pick(count_within(queries, level.centres, level.radius, 1) > 0)


def meet_the_sphere(space: Space, centres: np.ndarray, edge: float) -> np.ndarray | bool:
    """Return false for each cube around `centres` (m, width) that is known to miss the sphere."""
    if not space.curvature:
        return True
    return np.linalg.norm(centres - space.project(centres), axis=1) <= edge * space.width**0.5 / 2


def _cut_the_sphere(space: Space, centres: np.ndarray, edge: float) -> np.ndarray | bool:
    """Do `meet_the_sphere`'s test by each cube's radial extent. It keeps a third fewer, and allows any stretch."""
    if not space.spherical:
        return True
    to_plain = np.eye(space.width)[:3] if space.stretch is None else np.linalg.inv(space.stretch)[:3]
    radial = np.einsum("mw,pw->mp", centres, to_plain) + np.array([0, 0, EARTH_RADIUS])
    radii = np.maximum(lengths(radial), np.finfo(float).tiny)
    height = edge / 2 * np.abs(np.einsum("mp,pw->mw", radial, to_plain)).sum(axis=1) / radii
    height += _ROUNDING * EARTH_RADIUS
    corner = edge / 2 * np.linalg.norm(to_plain, axis=0).sum()
    return (radii - height <= EARTH_RADIUS) & (np.hypot(radii + height, corner) >= EARTH_RADIUS)
