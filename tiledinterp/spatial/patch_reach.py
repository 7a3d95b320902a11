"""The samples that decide which patches cover a tile. Their members are noted where they are found.

A ball that is not crowded depends on every sample in it. A crowded one needs only enough samples to stay so, and the
largest balls hold the whole survey. So each is stood in for by a small crowded ball inside it, close to the tile.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from tiledinterp.spatial.closest import nearest_one
from tiledinterp.spatial.neighbourhood import count_within
from tiledinterp.spatial.reach import note_balls
from tiledinterp.spatial.space import Space, lengths
from tiledinterp.spatial.tree import Tree

_SMALL = 1 / 32  # of the tile's diameter: balls up to this radius are noted whole, wherever they lie
_GENERATIONS = 4  # a wide patch lies within the narrow ball of any cube that is further up its line


@dataclass
class LayoutReach:
    """Follows the halving of the cubes over some `queries`, and notes the samples that its decisions rest on."""

    space: Space
    queries: Tree
    offset: np.ndarray
    """Where the cubes start."""
    are_crowded: Callable[[np.ndarray, float], np.ndarray]
    _crowded: list[np.ndarray] = field(default_factory=list)
    """Rows of the centre and the radius of each large ball that was found crowded."""

    def add(self, centres: np.ndarray, edge: float, radii: tuple[float, float], states: Sequence[np.ndarray]) -> None:
        """Take cubes of one size, with their narrow and wide `radii`, and masks of the tight, roomy and snug ones."""
        (radius, wide), (tight, roomy, snug) = radii, states
        if wide <= self._small:
            note_balls(self.space, centres, wide)
            return self._add_ancestors(centres[roomy], radius, edge)
        holds = count_within(self.queries, centres, radius, 1) > 0
        is_aside = snug & ~holds & (wide > self.queries.diameter)
        is_whole = (roomy | snug | (tight & holds)) & ~is_aside
        note_balls(self.space, centres[is_whole], wide)
        self._crowded.append(np.column_stack([centres, np.where(holds, radius, wide)])[~is_whole])
        self._add_descendants(centres[is_aside], edge, wide)
        self._add_ancestors(centres[roomy], radius, edge)

    def _add_descendants(self, centres: np.ndarray, edge: float, wide: float) -> None:
        """Take narrow patches that hold no query. They matter only if a wide patch in their place would hold one."""
        signs = np.array(list(itertools.product((-1, 1), repeat=self.space.width)))
        below, owners = centres, np.arange(len(centres))
        for generation in range(1, 1 + _GENERATIONS):
            if not len(below):
                return
            below = (below[:, None] + signs * edge / 2 ** (generation + 1)).reshape(-1, self.space.width)
            holds = count_within(self.queries, below, radius := wide / 2**generation, 1) > 0
            below, owners = below[holds], np.repeat(owners, len(signs))[holds]
            is_crowded = self.are_crowded(below, radius)
            note_balls(self.space, centres[owners[~is_crowded]], wide)
            self._crowded.append(np.column_stack([below, np.full(len(below), radius)])[is_crowded])

    def _add_ancestors(self, centres: np.ndarray, radius: float, edge: float) -> None:
        """Take wide patches. One may reach a query outside an ancestor, which would end the line if it were a patch."""
        for generation in range(1, 1 + _GENERATIONS * bool(len(centres))):
            size = 2**generation
            above = (np.floor((centres + self.offset) / (size * edge)) + 0.5) * size * edge - self.offset
            note_balls(self.space, above[count_within(self.queries, above, size * radius, 1) == 0], size * radius)

    def finish(self) -> None:
        """Note a small crowded ball within each large one."""
        centres, radii = np.split(np.concatenate([np.empty((0, self.space.width + 1)), *self._crowded]), [-1], axis=1)
        if not len(radii):
            return
        radii, size = radii[:, 0], self._small or radii.min()
        steps = self.queries.positions[nearest_one(self.queries, np.ascontiguousarray(centres))[0]] - centres
        while len(radii):
            is_whole = radii <= size
            note_balls(self.space, centres[is_whole], radii[is_whole])
            centres, radii, steps = centres[~is_whole], radii[~is_whole], steps[~is_whole]
            inner = centres + steps * ((radii - size) / np.maximum(lengths(steps), radii - size))[:, None]
            is_enough = self.are_crowded(inner, size)
            note_balls(self.space, inner[is_enough], size)
            centres, radii, steps, size = centres[~is_enough], radii[~is_enough], steps[~is_enough], 2 * size

    @property
    def _small(self) -> float:
        return _SMALL * self.queries.diameter
