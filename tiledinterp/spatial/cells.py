"""The cell of a grid that holds each sample. The cells continue beyond the region."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tiledinterp.core.crs import is_geographic, wrap_longitudes
from tiledinterp.core.resources import pieces
from tiledinterp.grid import Grid
from tiledinterp.spatial.equal_rows import label_rows

_TOGETHER = 2**15  # rows, which stay in the processor's cache between the steps


@dataclass(frozen=True)
class ByCell:
    """What every `Reduction` to the cells of a `grid` has."""

    grid: Grid

    @property
    def cells(self) -> str:
        return f"cells {self.grid.region[::2]} {self.grid.spacing} {self.grid.registration}"

    def centres(self, coords: np.ndarray) -> np.ndarray:
        return cell_centres(coords, self.grid)


def grid_coords(coords: np.ndarray, grid: Grid) -> np.ndarray:
    """Return `coords` (n, d) with longitudes wrapped into the 360° range that is centred on `grid`."""
    if not is_geographic(grid.crs):
        return coords
    longitudes = wrap_longitudes(coords[:, 0], (grid.region[0] + grid.region[1]) / 2 - 180)
    return np.column_stack([longitudes, coords[:, 1:]])


def cell_indices(coords: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the index (n, d) of the cell that holds each row. A row on a border belongs to the upper cell."""
    shift = (0.5 if grid.registration == "node" else 0.0) + 1e-7
    cells = np.empty(coords.shape[::-1], dtype=np.int64)
    for part in pieces(len(coords), _TOGETHER):
        for axis, (origin, step) in enumerate(zip(grid.region[::2], grid.spacing, strict=True)):
            cells[axis, part] = np.floor((coords[part, axis] - origin) / step + shift)
    return cells.T


def cell_centres(coords: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the coordinates (n, d) of the node whose cell holds each row, even beyond the region."""
    cells = cell_indices(grid_coords(coords, grid), grid)
    each = zip(cells.T, grid.region[::2], grid.spacing, strict=True)
    return np.column_stack([origin + (own + 0.5 * (grid.registration == "cell")) * step for own, origin, step in each])


def cell_labels(coords: np.ndarray, steps: Iterable[np.ndarray], grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return the `label_rows` of the cells that hold `coords` (n, d). Each time step has cells of its own."""
    cells, positions = cell_indices(grid_coords(coords, grid), grid), [step.astype(np.int64) for step in steps]
    return label_rows(np.column_stack([cells, *positions]) if positions else cells)
