"""Copying the earlier values into tiles that are cut differently, or from a file into its working store."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import zarr

from tiledinterp.core.resources import in_parallel
from tiledinterp.folders.base import at_once
from tiledinterp.store.grid_store import GridStore
from tiledinterp.store.marks import spans_of
from tiledinterp.store.tiling import Tiling


def set_aside(earlier: GridStore, key: str) -> list[Any]:
    """Copy the variables of a store to the subfolder `key`, and return them as arrays."""
    folder, record = earlier.folder, earlier.record
    folder.remove(key)
    files = [file for name in record.variables for file in folder.files_below(name)]
    at_once(lambda file: folder.write(f"{key}/{file}", folder.read(file)), files)
    zarr_format: Any = record.zarr_format
    return [
        zarr.open_array(folder.zarr_store(), path=f"{key}/{name}", mode="r", zarr_format=zarr_format)
        for name in record.variables
    ]


def carry(arrays: Sequence[Any], sources: Sequence[np.ndarray], store: GridStore, tiling: Tiling) -> np.ndarray:
    """Fill the `store` from the earlier `arrays`, by `Comparison.sources`. Return the spans (tiles, k, 2)."""

    def carry_tile(tile: int) -> np.ndarray:
        where = tiling.slices(tile)
        wanted = [own[part] for own, part in zip(sources, where, strict=True)]
        known = [np.flatnonzero(own >= 0) for own in wanted]
        if not all(map(len, known)):
            return np.full((len(arrays), 2), np.nan)
        indexes = [own[rows] for own, rows in zip(wanted, known, strict=True)]
        window = tuple(slice(int(own.min()), int(own.max()) + 1) for own in indexes)
        values = np.full((len(arrays), *map(len, wanted)), np.nan, arrays[0].dtype)
        for layer, array in zip(values, arrays, strict=True):
            earlier = store.folder.patiently(lambda array=array: _loaded(array[window]))  # type: ignore[misc]
            layer[np.ix_(*known)] = earlier[np.ix_(*(own - own.min() for own in indexes))]
        store.write_tile(where, values)
        return spans_of(values)

    return np.array(in_parallel(carry_tile, range(len(tiling))))


def _loaded(part: Any) -> np.ndarray:
    return part.compute(scheduler="synchronous") if hasattr(part, "compute") else part
