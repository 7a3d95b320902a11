"""The Dask arrays and the coordinates of a lazy grid."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dask.array
import numpy as np

from tiledinterp.cf.grids import GRID_MAPPING
from tiledinterp.grid import Grid
from tiledinterp.series.stack import Stack
from tiledinterp.store import conventions
from tiledinterp.store.step_coordinates import step_coordinates
from tiledinterp.store.tiling import Tiling


def tile_array(
    function: Callable[..., np.ndarray], shared: Any, *, tiling: Tiling, layers: int, dtype: str, name: str
) -> dask.array.Array:
    """Build the lazy array (layers, *dims) whose tiles are ``function(shared, *axes)``, with one key for `shared`."""
    arguments = [shared, None]  # blockwise takes each argument with its index, and None passes it whole
    for axis, edge in enumerate(tiling.chunk_shape[::-1]):
        arguments += [dask.array.from_array(tiling.axis(axis), chunks=edge, name=f"axis{axis}-{name}"), (axis,)]
    ndim = len(tiling.dims)
    return dask.array.blockwise(
        function,
        tuple(range(ndim, -1, -1)),
        *arguments,
        new_axes={ndim: layers},
        name=name,
        meta=np.empty((0,) * (ndim + 1), dtype),
        align_arrays=False,
    )


def stack_coordinates(stack: Stack) -> dict[str, Any]:
    """Return the coordinates of the leading dimensions of a Dataset."""
    return {dim: (dim, *coordinate) for dim, coordinate in step_coordinates(stack).items()}


def grid_coordinates(grid: Grid, given: conventions.AxisAttributes) -> dict[str, Any]:
    """Return the coordinates of a Dataset on `grid`, with the attributes that the input has `given` its axes."""
    coords: dict[str, Any] = {}
    for (name, attributes), axis in zip(conventions.axis_attributes(grid, given).items(), grid.axes, strict=True):
        coords[name] = (name, axis, attributes)
    if grid.crs is not None:
        coords[GRID_MAPPING] = ((), np.int32(0), conventions.mapping_attributes(grid))
    return coords
