"""Patches that barriers run through, or hide some members from.

Each face of such a patch gets a fit of its own, from the samples on its side. Its weight is that
of the patch, within the face. So the blend can jump only where a face ends, which is at a barrier.
A fit would cross a barrier that has the same face on both sides, so those patches are first made small.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tiledinterp.jit.lanes import WIDTH
from tiledinterp.spatial.neighbourhood import count_within, rows_within
from tiledinterp.spatial.patches import Layout, Level, meet_the_sphere
from tiledinterp.spatial.samples import Rows, Samples
from tiledinterp.spatial.sight.members import Candidates, choose_members
from tiledinterp.spatial.sight.view import Sight
from tiledinterp.spatial.tree import Tree
from tiledinterp.spatial.walls.faces import ANCHORS, Members, find_faces
from tiledinterp.spatial.walls.segments import NONE

# The radius down to which a patch is halved: over the reach of its members, and over the side of the survey.
_AT_A_TIP, _AT_A_BEND = (1 / 32, 1 / 400), (1 / 4, 1 / 100)
_BENT = 0.1  # of the pairs of anchors in one face are hidden from each other
_WIDEST_HALF = 1.3  # edges: halves of wide patches have much the same members, and need less overlap
_BITS = 1 << np.arange(WIDTH)


class Cut(NamedTuple):
    """Faces, as patches of their own."""

    level: Level
    around: Rows
    """Arrays (f, n, ...): their members, nearest first, padded with the weight 0."""


def refined(sight: Sight, level: Level, layout: Layout, queries: Tree) -> Iterator[Level]:
    """The patches of `level`, with smaller ones in place of those that hold a tip or a bend."""
    space = sight.index.space
    corners = np.array(list(itertools.product((-0.25, 0.25), repeat=space.width)))
    while len(level.centres):
        halved = _need_halving(sight, level, layout)
        yield level._replace(centres=level.centres[~halved])
        centres = (level.centres[halved, None] + corners * level.edge).reshape(-1, space.width)
        edge, radius = level.edge / 2, min(level.radius, _WIDEST_HALF * level.edge) / 2
        needed = (count_within(queries, centres, radius, 1) > 0) & meet_the_sphere(space, centres, edge)
        level = level._replace(centres=centres[needed], edge=edge, radius=radius, soft=True)


def _need_halving(sight: Sight, level: Level, layout: Layout) -> np.ndarray:
    at_a_tip, at_a_bend = (min(own[0] * level.reach, own[1] * layout.side) for own in (_AT_A_TIP, _AT_A_BEND))
    places = sight.index.space.project(level.centres)
    halved = sight.walls.are_near(places, level.radius) & (level.radius > at_a_tip)
    if not halved.any():
        return halved
    faces = find_faces(sight.walls, places[halved], level.radius)
    are_bent = np.zeros(len(faces.anchors), dtype=bool)
    if level.radius > at_a_bend:
        anchors, own = faces.anchors[:, :WIDTH], faces.of_anchors[:, :WIDTH]
        together = (own[:, :, None] == own[:, None]) @ _BITS
        hidden = together & ~sight.walls.viewers(anchors, anchors)
        are_bent = np.bitwise_count(hidden).sum(axis=1) > _BENT * (np.bitwise_count(together).sum(axis=1) - WIDTH)
    halved[halved] = faces.are_intricate | are_bent
    return halved


def are_affected(sight: Sight, level: Level, samples: Samples, members: np.ndarray) -> np.ndarray:
    """(m,): false if no barrier is within a patch or among its `members` (m, n)."""
    places = samples.space.project(level.centres)
    farthest = samples.positions[members[np.arange(len(members)), (members >= 0).sum(axis=1) - 1]]
    reach = np.maximum(np.linalg.norm(farthest - level.centres, axis=1), level.radius)
    return sight.walls.are_near(places, reach + np.linalg.norm(places - level.centres, axis=1))


def cut(sight: Sight, level: Level, samples: Samples, members: np.ndarray, queries: Tree) -> Cut | None:
    """The faces of the patches that hold any of `queries`, and can be reached from a sample."""
    places = samples.space.project(level.centres)
    starts, rows = rows_within(queries, level.centres, level.radius)
    faces = find_faces(sight.walls, places, level.radius, Members(queries.positions, starts, rows))
    numbers = np.repeat(np.arange(len(places)) * ANCHORS, np.diff(starts)) + faces.of_members
    numbers, rows = numbers[faces.of_members != NONE], rows[faces.of_members != NONE]
    sizes = np.bincount(numbers, minlength=1)
    patches, own = np.divmod(np.flatnonzero(sizes), ANCHORS)
    if not len(patches):
        return None

    around = samples.pick(members[patches])
    around = around._replace(weights=around.weights * (members[patches] >= 0))
    is_inside = _faces_of_members(sight, level, samples, members)[patches] == own[:, None]
    # An anchor that hugs a rough shore sees little, so it serves only a face that has no other.
    lanes = np.where(faces.of_anchors[patches, :WIDTH] == own[:, None], np.arange(WIDTH), own[:, None])
    anchors = faces.anchors[patches[:, None], lanes]
    around = choose_members(sight, Candidates(around, is_inside, anchors, level.centres[patches]))

    reached, sizes = around.weights[:, 0] > 0, sizes[sizes > 0]
    rows = rows[np.argsort(numbers, kind="stable")][np.repeat(reached, sizes)]
    level = level._replace(
        centres=level.centres[patches[reached]], starts=np.append(0, sizes[reached].cumsum()), rows=rows
    )
    return Cut(level, around.pick(reached)) if reached.any() else None


def _faces_of_members(sight: Sight, level: Level, samples: Samples, members: np.ndarray) -> np.ndarray:
    """(m, n): `NONE` for those beyond the patch."""
    steps = samples.positions[members] - level.centres[:, None]
    is_within = (np.einsum("mnw,mnw->mn", steps, steps) <= level.radius**2) & (members >= 0)
    within = Members(samples.positions, np.append(0, is_within.sum(axis=1).cumsum()), members[is_within])
    faces = np.full(members.shape, NONE)
    faces[is_within] = find_faces(sight.walls, samples.space.project(level.centres), level.radius, within).of_members
    return faces
