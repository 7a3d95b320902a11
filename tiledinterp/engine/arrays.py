"""The Dask arrays and the coordinates of a lazy grid."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dask.array
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from tiledinterp.cf.grids import GRID_MAPPING
from tiledinterp.grid import Grid
from tiledinterp.series.stack import Stack
from tiledinterp.store import conventions
from tiledinterp.store.step_coordinates import step_coordinates
from tiledinterp.store.tiling import Tiling


def tile_array(
    function: Callable[..., np.ndarray], shared: Any, *, tiling: Tiling, layers: int, dtype: str, name: str
) -> dask.array.Array:
    """Build the lazy array (layers, *dims) whose tiles are ``function(shared, *axes)``, with one key for `shared`.

    For a series, `shared` is a `chunk_array`, and each tile gets the value of its own chunk.
    """
    ndim = len(tiling.dims)
    # Blockwise takes each argument with its index, and None passes it whole.
    arguments = [shared, tuple(range(ndim - 1, tiling.grid.ndim - 1, -1)) or None]
    for axis, edge in enumerate(tiling.chunk_shape[::-1]):
        arguments += [dask.array.from_array(tiling.axis(axis), chunks=edge, name=f"axis{axis}-{name}"), (axis,)]
    return dask.array.blockwise(
        function,
        tuple(range(ndim, -1, -1)),
        *arguments,
        new_axes={ndim: layers},
        name=name,
        meta=np.empty((0,) * (ndim + 1), dtype),
        align_arrays=False,
    )


def chunk_array(function: Callable[[Any, int], Any], shared: Delayed, stack: Stack, name: str) -> dask.array.Array:
    """Build an array whose blocks are ``function(shared, number)`` for each chunk of a `stack`.

    Its tasks are listed one by one. Dask would fuse a blockwise layer into each tile, and so repeat its work.
    """
    blocks = enumerate(np.ndindex(stack.chunk_counts))
    tasks = {(name, *block): (function, shared.key, number) for number, block in blocks}
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[shared])  # type: ignore[list-item, arg-type]
    meta = np.empty((0,) * len(stack.dims), object)
    return dask.array.Array(graph, name, stack.chunk_shape, meta=meta, shape=stack.shape)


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
