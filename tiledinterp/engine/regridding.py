"""From one rectilinear grid to another, axis by axis and tile by tile."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray

from tiledinterp.cf.grids import axis_names, dataset_crs, georeferenced
from tiledinterp.cf.values import measured_values
from tiledinterp.core.crs import crs_label, is_geographic, same_crs, wrap_longitudes
from tiledinterp.core.notices import notify
from tiledinterp.core.resources import pieces
from tiledinterp.core.units import period_of
from tiledinterp.engine.arrays import grid_coordinates
from tiledinterp.engine.plan import checked_tiling
from tiledinterp.errors import InputError, check_choice
from tiledinterp.grid import AXIS_NAMES, Grid, assume_crs
from tiledinterp.methods.profiles import piecewise, snap
from tiledinterp.store.conventions import descriptive, variable_attributes

# How many source nodes beyond a tile decide it. A spline feels all, but their pull at least halves with each.
_HALO = {"nearest": 1, "linear": 1, "pchip": 3, "spline": 44}
_MOST_SOURCE = 2048  # nodes along an axis under one tile


def regrid(
    data_array: xarray.DataArray, grid: Grid, method: str = "linear", chunks: int | Sequence[int] | None = None
) -> xarray.DataArray:
    """Interpolate a rectilinear grid onto `grid`, lazily. Each tile reads only the part of the source that it needs.

    Parameters
    ----------
    data_array : xarray.DataArray
        Its axes are named x, y and z, or lon and lat, or the like. They may descend, and be unevenly spaced.
        Other dimensions, such as time, are kept. If its attribute "kind" says that it is a class, it is never blended.
        A direction or an axis is blended as a unit vector.
    grid : Grid
        In the same CRS.
    method : "nearest", "linear", "spline" or "pchip"
        The spline is the not-a-knot cubic. Nodes beyond the source, or next to a NaN, are NaN.
    chunks : int, or one per axis (x, y, z), optional
        The edge of a tile, in nodes.

    Examples
    --------
    >>> coarse = xarray.DataArray([0.0, 10.0, 30.0], {"x": [0, 2, 4]})
    >>> regrid(coarse, Grid((0, 4), spacing=1)).values
    array([ 0.,  5., 10., 20., 30.])
    """
    check_choice("method", method, _HALO)
    if not isinstance(data_array, xarray.DataArray) or data_array.dtype.kind not in "iufb":
        raise InputError('regrid takes a DataArray of numbers. Pick one variable of a Dataset: dataset["name"].')
    data_array = measured_values(georeferenced(data_array, "the source"), "the source")
    names, crs = axis_names(data_array)[: grid.ndim], dataset_crs(data_array)
    if len(names) < grid.ndim:
        raise InputError(f"The grid is {grid.ndim}-D, but the source has only the axes {', '.join(names)}.")
    if crs is not None and grid.crs is not None and not same_crs(crs, grid.crs):
        raise InputError(
            f"The source is in {crs_label(crs)} and the grid in {crs_label(grid.crs)}, but regrid does not "
            "reproject. Use gdalwarp or rioxarray, or grid its nodes as points."
        )
    grid = assume_crs(grid, crs if grid.ndim > 1 else None)
    source = data_array.transpose(..., *names[::-1])
    values = (source if source.chunks else source.chunk(dict.fromkeys(names, 1024))).data
    edges, kind = checked_tiling(grid, chunks).tile_shape[::-1], source.attrs.get("kind")
    method = _method_for(str(kind), method, str(source.name or "value"))

    def resampled(array: Any) -> Any:
        for number, (name, edge) in enumerate(zip(names, edges, strict=True)):
            wraps = number == 0 and (is_geographic(grid.crs) or name.lower().startswith("lon"))
            array = _along(array, array.ndim - 1 - number, source[name], grid.axis(number), method, edge, wraps)
        return array

    if method != "nearest" and (period := period_of(kind, source.attrs.get("units"))):
        turns = values.astype(np.float64) * (2 * np.pi / period)
        values = (
            np.round(np.arctan2(resampled(np.sin(turns)), resampled(np.cos(turns))) * (period / (2 * np.pi)), 9)
            % period
        )
    else:
        values = resampled(values)
    kept = {
        key: part for key, part in source.coords.items() if not {*names} & {*part.dims} and "crs_wkt" not in part.attrs
    }
    attrs = variable_attributes(str(source.name or "value"), grid) | descriptive(source.attrs)
    if method == "spline":  # it may overshoot
        attrs.pop("range", None)
    dims = (*source.dims[: -grid.ndim], *AXIS_NAMES[: grid.ndim][::-1])
    values = values.astype(np.float32 if source.dtype == np.float32 else np.float64)
    return xarray.DataArray(
        values, kept | grid_coordinates(grid, [source[name].attrs for name in names]), dims, source.name, attrs
    )


def _method_for(kind: str, method: str, name: str) -> str:
    """Return the method that suits a variable of this `kind`, and say what the user would not expect."""
    if kind in ("count", "total"):
        notify(
            "settings",
            f'"{name}" is a {kind} for each cell, whose sum regrid does not keep. Grid the points again.',
            column=name,
        )
    if kind != "class" or method == "nearest":
        return method
    notify(
        "column-kind",
        f'"{name}" is a class, so each node takes the nearest code. --method nearest says so.',
        column=name,
    )
    return "nearest"


def _along(
    values: Any, axis: int, given: xarray.DataArray, targets: np.ndarray, method: str, edge: int, wraps: bool
) -> Any:
    """Replace one axis of a Dask array."""
    order = np.argsort(given.values)
    knots = given.values[order].astype(np.float64)
    if not np.all(np.diff(knots) > 0):
        raise InputError(f'The source\'s coordinates "{given.name}" repeat or are NaN. Drop those first.')
    slack = 4 * float(np.finfo(given.dtype if given.dtype.kind == "f" else float).eps) * np.abs(knots).max()
    if wraps and len(knots) > 1:
        targets = wrap_longitudes(targets, knots[0] - slack)
        if knots[0] + 360 - knots[-1] <= 1.01 * np.diff(knots).max():  # it goes round the globe
            turn = knots < knots[0] + 360 - slack
            order, knots = np.tile(order[turn], 3), np.add.outer([-360, 0, 360], knots[turn]).ravel()
    targets, parts = snap(targets, knots, slack), []
    below = np.searchsorted(knots, targets)
    for tile in pieces(len(targets), edge):
        # A coarse tile is read in several stretches, so that none is large.
        cuts = np.flatnonzero(np.diff(np.abs(below[tile] - below[tile.start]) // _MOST_SOURCE)) + 1 + tile.start
        for start, stop in itertools.pairwise([tile.start, *cuts, tile.stop]):
            window = slice(max(below[start:stop].min() - _HALO[method], 0), below[start:stop].max() + _HALO[method])
            rows = order[window]
            span = slice(rows.min(), rows.max() + 1) if np.ptp(rows) < len(rows) else np.unique(rows)
            block = values[(slice(None),) * axis + (span,)].rechunk({axis: -1})
            within = np.searchsorted(np.unique(rows), rows)
            resample = partial(_resample, axis, within, knots[window], targets[start:stop], method)
            sizes = (*block.chunks[:axis], (stop - start,), *block.chunks[axis + 1 :])
            parts.append(block.map_blocks(resample, chunks=sizes, meta=np.empty((0,) * block.ndim)))
    return dask.array.concatenate(parts, axis).rechunk({axis: edge})


def _resample(
    axis: int, rows: np.ndarray, knots: np.ndarray, targets: np.ndarray, method: str, block: np.ndarray
) -> np.ndarray:
    moved = np.moveaxis(block, axis, 0)[rows].astype(np.float64)
    lines = moved.reshape(len(knots), -1)
    lines[np.isinf(lines)] = np.nan
    if method in ("nearest", "linear"):
        result = piecewise(method, knots, lines)(targets)
    else:
        result = _between_gaps(method, knots, lines, targets)
    on_knots = np.isin(targets, knots)  # they keep their value even beside a NaN
    result[on_knots] = lines[np.searchsorted(knots, targets[on_knots])]
    return np.moveaxis(result.reshape(len(targets), *moved.shape[1:]), 0, axis)


def _between_gaps(method: str, knots: np.ndarray, lines: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Fit each unbroken run of values on its own. Lines that share a run are fitted together."""
    result = np.full((len(targets), lines.shape[1]), np.nan)
    line, edge = np.nonzero(np.diff(np.isfinite(lines.T), prepend=False, append=False))
    runs, labels = np.unique(edge.reshape(-1, 2), axis=0, return_inverse=True)
    for number, (start, stop) in enumerate(runs):
        columns, inside = line[::2][labels == number], (targets >= knots[start]) & (targets <= knots[stop - 1])
        if inside.any():
            result[np.ix_(inside, columns)] = piecewise(method, knots[start:stop], lines[start:stop, columns])(
                targets[inside]
            )
    return result
