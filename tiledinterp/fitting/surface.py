"""Surfaces: the fitted functions of position that methods return."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tiledinterp.grid import Grid, node_coords
from tiledinterp.spatial.packets import Packets
from tiledinterp.spatial.space import Space


class Surface(ABC):
    """A fitted function of position, for k value columns. `Method.surface` returns one.

    A subclass needs only `at`. It is pickled for the workers, and called from several threads at once. The value at
    a place must not depend on which other places are asked for, or the tiles of a grid would not agree.

    Examples
    --------
    >>> class Level(Surface):
    ...     def at(self, coords):
    ...         return np.full((1, len(coords)), 5.0)
    >>> Level().fill([np.arange(3), np.arange(2)]).shape
    (1, 2, 3)
    """

    diagnostics: Sequence[dict[str, Any]] = ()
    """Facts about the fit for each column, which `Model.diagnostics` shows."""

    @abstractmethod
    def at(self, coords: np.ndarray) -> np.ndarray:
        """Return the values (k, m) at finite `coords` (m, d) in the points' CRS. NaN marks a place without one."""

    def fill(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """Return the values (k, z, y, x) on a tile with ascending `axes` (x, y, z). Override this only for speed."""
        return self.at(node_coords(axes)).reshape(-1, *(len(axis) for axis in reversed(axes)))

    def may_reach(self, axes: Sequence[np.ndarray]) -> bool:
        """Return False if the tile is sure to be all NaN, so that it is skipped. Override this only for speed."""
        return True


class PacketSurface(Surface):
    """A surface that is evaluated sixteen positions at a time, one in each lane of a vector."""

    space: Space

    @abstractmethod
    def evaluate(self, lanes: np.ndarray) -> np.ndarray:
        """Return the values (packets, k, 16) at positions (packets, width, 16)."""

    def at(self, coords: np.ndarray) -> np.ndarray:
        packets = Packets.of_positions(self.space.embed(coords))
        return packets.unpack(self.evaluate(packets.lanes))

    def fill(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        packets = Packets.of_axes(self.space, axes)
        return packets.unpack(self.evaluate(packets.lanes))


def settled_method(surface: Surface) -> Any:
    """Return the method with the settings that were known only once it had fitted `surface`, or None."""
    return getattr(surface, "settled_method", None)


class SolvedSurface(Surface):
    """The outcome of a global solve. A store saves it, so that a resumed job does not solve again."""

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """Return what `EngineTraits.restore` needs to rebuild it. Stores keep the arrays under these names."""


class SharedAxes(tuple[np.ndarray, ...]):
    """The axes of a tile that is filled for several time steps. They carry the values that the steps share."""

    def __init__(self, axes: Sequence[np.ndarray]) -> None:
        self.filled: dict[int, np.ndarray] = {}


class JoinableSurface(Surface):
    """A surface that can fill tiles faster together with those of other time steps."""

    @classmethod
    @abstractmethod
    def joined(cls, surfaces: Sequence[Self], grid: Grid) -> Sequence[Surface]:
        """Return a surface with the same values in place of each, for the tiles of `grid`."""


@dataclass(frozen=True, eq=False)
class Share(Surface):
    """The `columns` that belong to one time step, of a surface that was fitted to several steps at once."""

    whole: Surface
    columns: list[int]

    def at(self, coords: np.ndarray) -> np.ndarray:
        return self.whole.at(coords)[self.columns]

    def fill(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        filled = axes.filled if isinstance(axes, SharedAxes) else {}
        if id(self.whole) not in filled:
            filled[id(self.whole)] = self.whole.fill(axes)
        first, last = self.columns[0], self.columns[-1]
        is_a_run = self.columns == list(range(first, last + 1))  # which needs no copy
        return filled[id(self.whole)][slice(first, last + 1) if is_a_run else self.columns]

    def may_reach(self, axes: Sequence[np.ndarray]) -> bool:
        return self.whole.may_reach(axes)
