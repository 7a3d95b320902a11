"""Variables beside the values, which tell how well each node is supported."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tiledinterp.crs import is_geographic
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method, Model
from tiledinterp.spatial.coverage import node_distances
from tiledinterp.spatial.decimation import cell_indices, grid_coords
from tiledinterp.spatial.index import Index, build_index
from tiledinterp.spatial.samples import places_only
from tiledinterp.spatial.space import Space

LAYERS = ("error", "distance", "count")
Layer = Callable[[Sequence[np.ndarray]], np.ndarray]
"""From a tile's axes to one or more layers (k, z, y, x)."""


def layer_columns(
    layers: Sequence[str], method: Method, columns: dict[str, dict[str, str]], grid: Grid
) -> list[tuple[str, dict[str, str]]]:
    """The name and attributes of each added variable, given those of the value `columns`."""
    added = []
    if "error" in layers:
        from tiledinterp.selection.uncertainty import check_has_errors

        check_has_errors(method)
        for name, attributes in columns.items():
            units = {key: value for key, value in attributes.items() if key == "units"}
            added.append((f"{name}_error", {"long_name": f"standard error of {name}", **units}))
    if "distance" in layers:
        unit = (
            {}
            if grid.crs is None
            else {"units": "metre" if is_geographic(grid.crs) else grid.crs.axis_info[0].unit_name}
        )
        added.append(("distance", {"long_name": "distance to the nearest sample", **unit}))
    return added + [("count", {"long_name": "samples in the cell"})] * ("count" in layers)


def error_layer(model: Model, points: Any) -> Layer:
    """The standard errors of `model`, which was fitted to `points`."""
    from tiledinterp.selection.uncertainty import StandardError

    parts = tuple((columns, StandardError.of(model.method, group)) for columns, group in points.complete_groups())
    return replace(model, parts=parts).fill


def sample_layers(layers: Sequence[str], points: Any, grid: Grid) -> tuple[Layer, ...]:
    """Those of `layers` that depend on the places of the samples alone."""
    if not (
        makers := [
            maker for name, maker in (("distance", _distances), ("count", partial(_counts, grid))) if name in layers
        ]
    ):
        return ()
    index = build_index(points, Space.of(points.extent), places_only)
    return tuple(partial(maker, index) for maker in makers)


def _distances(index: Index, axes: Sequence[np.ndarray]) -> np.ndarray:
    return node_distances(index, axes)[None]


def _counts(grid: Grid, index: Index, axes: Sequence[np.ndarray]) -> np.ndarray:
    size = [len(axis) for axis in axes]
    centre, radius = index.space.ball(
        [np.array([a[0] - 0.51 * s, a[-1] + 0.51 * s]) for a, s in zip(axes, grid.spacing, strict=True)]
    )
    counts, corner = np.zeros(np.prod(size)), cell_indices(np.array([[axis[0] for axis in axes]]), grid)
    for coords in index.values_within(centre, radius):
        cells = cell_indices(grid_coords(coords, grid), grid) - corner
        cells = cells[np.all((cells >= 0) & (cells < size), axis=1)]
        counts += np.bincount(np.ravel_multi_index(tuple(cells.T[::-1]), size[::-1]), minlength=len(counts))
    return counts.reshape(1, *size[::-1])
