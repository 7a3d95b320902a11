"""The samples that decide which patches cover a tile. Their members are noted where they are found.

A ball that is not crowded depends on every sample in it. A crowded one needs only enough samples to stay so, and the
largest balls hold the whole survey. So each is stood in for by a small crowded ball inside it, close to the tile.
"""

from __future__ import annotations

from collections.abc import Callable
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

    def add(self, centres: np.ndarray, radius: float, wide: float, *, tight: np.ndarray, split: np.ndarray) -> None:
        """Take cubes of one size. The narrow balls of the `tight` ones are not crowded, and the `split` are halved."""
        if wide <= self._small:
            return note_balls(self.space, centres, wide)
        holds = count_within(self.queries, centres, radius, 1) > 0
        note_balls(self.space, centres[~split | (tight & holds)], wide)
        balls = np.column_stack([centres, np.where(holds, radius, wide)])
        self._crowded.append(balls[split & ~(tight & holds)])

    def add_ancestors(self, centres: np.ndarray, radius: float, edge: float) -> None:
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
