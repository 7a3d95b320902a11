"""The Zarr metadata of a grid, built in memory so that writing it can never disturb a chunk."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec
from zarr.storage import MemoryStore

from tiledinterp.cf.grids import GRID_MAPPING
from tiledinterp.grid import AXIS_NAMES
from tiledinterp.store import conventions
from tiledinterp.store.georeference import GDAL_SIDECAR, gdal_sidecar, geozarr_attributes
from tiledinterp.store.step_coordinates import stored_coordinates
from tiledinterp.store.tiling import Tiling

RECORD_GROUP = "_tiledinterp"


@dataclass(frozen=True)
class StoreLayout:
    """The arrays of a store. Each chunk is one tile, so no two tasks ever write the same chunk."""

    tiling: Tiling
    variables: dict[str, dict[str, Any]]
    """The attributes of each variable, by name."""
    dtype: str
    zarr_format: int
    axis_attributes: conventions.AxisAttributes = ()

    def files(self, attributes: dict[str, Any]) -> dict[str, bytes]:
        """Return every file of the store except the tiles, by key. The root's own files come last."""
        files: dict[str, Any] = {}
        store, tiling, grid = MemoryStore(files), self.tiling, self.tiling.grid
        located = geozarr_attributes(grid)
        root = zarr.create_group(store, zarr_format=self.zarr_format, attributes=attributes | located)  # type: ignore[arg-type]
        for (name, described), nodes in zip(
            conventions.axis_attributes(grid, self.axis_attributes).items(), grid.axes, strict=True
        ):
            self._array(root, name, (name,), nodes.shape, (min(len(nodes), 2**22),), "float64", described)[:] = nodes
        for name, (stored, described) in stored_coordinates(tiling.stack).items():
            dtype = str if stored.dtype.kind == "U" else stored.dtype.name
            self._array(root, name, (name,), stored.shape, stored.shape, dtype, described)[:] = stored
        if grid.crs is not None:
            self._array(root, GRID_MAPPING, (), (), (), "int32", conventions.mapping_attributes(grid))
            located |= {"coordinates": GRID_MAPPING}
        for name, described in self.variables.items():
            self._array(root, name, tiling.dims, tiling.shape, tiling.chunk_shape, self.dtype, described | located)
        with warnings.catch_warnings():
            # Format 3 does not specify consolidated metadata yet, but xarray warns wherever it is missing.
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            zarr.consolidate_metadata(store)
        # Make the record's folder a group, so that Zarr readers that list the store find nothing foreign in it.
        zarr.create_group(store, path=RECORD_GROUP, zarr_format=self.zarr_format)  # type: ignore[arg-type]
        contents = {key: files[key].to_bytes() for key in sorted(files, key=lambda key: "/" not in key)}
        if self.zarr_format == 2 and grid.crs is not None:  # a GDAL that reads format 3 reads CF too
            return {GDAL_SIDECAR: gdal_sidecar(grid, self.variables, len(tiling.dims))} | contents
        return contents

    def _array(
        self,
        root: zarr.Group,
        name: str,
        dims: tuple[str, ...],
        shape: tuple[int, ...],
        chunks: tuple[int, ...],
        dtype: Any,
        attributes: dict[str, Any],
    ) -> Any:
        fill_value = np.nan if dtype in ("float64", "float32") else None
        settings: dict[str, Any] = {"fill_value": fill_value, "attributes": attributes}
        settings["config"] = {"write_empty_chunks": fill_value is None and bool(dims)}  # format 2 has no default
        if self.zarr_format == 2:
            settings["attributes"] = attributes | {"_ARRAY_DIMENSIONS": list(dims)}
            settings["compressors"] = {"id": "zstd", "level": 1}
        else:
            settings["dimension_names"] = dims
            settings["compressors"] = ZstdCodec(level=1)
        return root.create_array(name, shape=shape, chunks=chunks, dtype=dtype, **settings)


def owned_names(variables: list[str]) -> list[str]:
    """Return the names that we write at the top level of a store, apart from the record."""
    return ["zarr.json", ".zmetadata", ".zattrs", ".zgroup", GDAL_SIDECAR, *variables, *AXIS_NAMES, GRID_MAPPING]
