"""Thinning dense samples to one for each cell or block, on either data path."""

from __future__ import annotations

import numpy as np

from tiledinterp.barriers.decimation import DecimationBySide
from tiledinterp.core.crs import is_geographic
from tiledinterp.core.extent import Extent
from tiledinterp.core.notices import notify
from tiledinterp.errors import InputError, counted
from tiledinterp.grid import Grid, assume_crs
from tiledinterp.spatial.decimation import decimation_for
from tiledinterp.spatial.pointset import PointSet, remembered
from tiledinterp.spatial.space import Space


def one_per_cell(points: PointSet, grid: Grid, statistic: str = "mean") -> PointSet:
    """Do the work of `decimate`, heeding any barriers that the points have."""
    decimation = decimation_for(points.preview, grid := assume_crs(grid, points.crs), statistic)
    if points.extent.barriers is not None:
        decimation = DecimationBySide(grid, statistic, Space.of(points.extent))
    return remembered(points, (decimation.cells, statistic), lambda: points.reduced(decimation))


def block_means(
    points: PointSet, edges: tuple[float, ...] | None, *, report: bool = False, frame: Extent | None = None
) -> PointSet:
    """Average the samples in blocks with these `edges`, if any are given. With `report`, give a notice of it.

    The blocks start from the corner of the `frame`, which by default is the points' own extent.
    """
    if edges is None:
        return points
    fewer = one_per_cell(points, block_grid(frame or points.extent, edges))
    if report and (merged := len(points) - len(fewer)):
        notify("blocks", f"Decimated {counted(len(points), 'point')} to {len(fewer):,} block means.", affected=merged)
    return fewer


def block_grid(extent: Extent, edges: tuple[float, ...]) -> Grid:
    """Return a grid whose cells are the blocks. They start from the lower corner of `extent`."""
    steps = edges * extent.ndim if len(edges) == 1 else edges
    if len(steps) != extent.ndim:
        raise InputError(f"blocks has {len(edges)} edges for {extent.ndim}-D points. Give one, or one per axis.")
    region = np.repeat(extent.lower, 2).tolist()
    if is_geographic(extent.crs):  # so that longitudes wrap on the far side of the globe
        region[1] += steps[0] * ((extent.upper[0] - extent.lower[0]) // steps[0])
    return Grid(region, steps, crs=extent.crs)
