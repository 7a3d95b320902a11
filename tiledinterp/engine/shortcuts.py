"""What can be said of a job before its input is read, and lets it read less or keep less."""

from __future__ import annotations

import numpy as np

from tiledinterp.core.crs import is_geographic
from tiledinterp.core.notices import collect_notices
from tiledinterp.errors import InputError
from tiledinterp.fitting.traits import traits_of
from tiledinterp.grid import Grid, GridRequest
from tiledinterp.methods.base import Method
from tiledinterp.readers.window import Window
from tiledinterp.spatial.cell_sums import CellSums
from tiledinterp.steps.pipeline import Pipeline

_MARGIN = 2  # cells: the region may grow by one, and the rows of a node's own cell may be merged


def window_for(wanted: Grid | GridRequest, method: Method, options: Pipeline) -> Window | None:
    """Return the part of the map outside which no sample can change the grid, if there is one."""
    reach, grid = traits_of(method).reach, _lattice(wanted)
    if reach is None or wanted.region is None or grid is None or options.looks_at_points:
        return None
    margins = _MARGIN * np.repeat(grid.spacing[:2], 2) * [-1, 1, -1, 1]
    return Window(tuple(np.add(grid.region[:4], margins).tolist()), reach, grid.crs)


def summing_for(wanted: Grid | GridRequest, method: Method, options: Pipeline) -> CellSums | None:
    """Return the sums over the grid's cells, if the job needs nothing else of the rows."""
    if options.looks_at_points or (grid := _lattice(wanted)) is None:
        return None
    if "decimate" in options.steps:
        return CellSums(grid, "mean", keeps_places=True) if options.settings["decimate"] == "mean" else None
    return None if (sums := traits_of(method).sums) is None else sums(grid)


def _lattice(wanted: Grid | GridRequest) -> Grid | None:
    """Return a grid with the cells that the job will have, if those are known and in 2-D."""
    if isinstance(wanted, Grid):
        return wanted if wanted.ndim == 2 else None
    if wanted.spacing is None or (wanted.region is None and is_geographic(wanted.crs)):
        return None
    try:
        with collect_notices():  # the real grid gives the notices and the errors
            steps = np.broadcast_to(wanted.spacing, 2).tolist()
            region = [0, steps[0], 0, steps[1]] if wanted.region is None else wanted.region
            return Grid(region, steps, wanted.registration, wanted.crs)
    except (InputError, ValueError):
        return None
