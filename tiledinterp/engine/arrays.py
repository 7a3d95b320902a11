"""The Dask arrays and the coordinates of a lazy grid."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dask.array
import numpy as np

from tiledinterp.grid import Grid, Tiling
from tiledinterp.store import conventions


def tile_array(
    function: Callable[..., np.ndarray], shared: Any, *, tiling: Tiling, layers: int, dtype: str, name: str
) -> dask.array.Array:
    """The array (layers, z, y, x) of ``function(shared, x, y, z)`` over the tiles. `shared` stays one graph key."""
    grid = tiling.grid
    arguments = [shared, None]  # blockwise takes each argument with its index, and None passes it whole
    for axis, dim, edge in zip(grid.axes, grid.dims[::-1], tiling.tile_shape[::-1], strict=True):
        arguments += [dask.array.from_array(axis, chunks=edge, name=f"{dim}-{name}"), dim]
    return dask.array.blockwise(
        function,
        "k" + "".join(grid.dims),
        *arguments,
        new_axes={"k": layers},
        name=name,
        meta=np.empty((0,) * (grid.ndim + 1), dtype),
        align_arrays=False,
    )


def grid_coordinates(grid: Grid) -> dict[str, Any]:
    """The coordinates of a Dataset on `grid`."""
    coords: dict[str, Any] = {}
    for (name, attributes), axis in zip(conventions.axis_attributes(grid).items(), grid.axes, strict=True):
        coords[name] = (name, axis, attributes)
    if grid.crs is not None:
        coords[conventions.GRID_MAPPING] = ((), np.int32(0), conventions.mapping_attributes(grid))
    return coords
