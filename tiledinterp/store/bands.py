"""The bands of a raster that GDAL reads, as the lazy variables of a Dataset."""

from __future__ import annotations

from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray

from tiledinterp.cf.grids import GRID_MAPPING
from tiledinterp.errors import InputError
from tiledinterp.store.raster_files import RasterFile

_CHUNK_EDGE = 1024
# GDAL has applied these already, where a band copied them from a NetCDF file.
_APPLIED = ("scale_factor", "add_offset", "_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")


def open_bands(file: RasterFile) -> xarray.Dataset:
    """Return a variable (y, x) for each band, unpacked, with NaN where the raster has no value."""
    with file.open() as raster:
        if not raster.count:
            raise InputError(
                f"{file.location} holds several rasters: {', '.join(raster.subdatasets[:20])}. "
                "Extract one with gdal_translate."
            )
        (dx, turn, west, shear, dy, north), attributes = raster.transform[:6], raster.tags()
        if turn or shear:
            raise InputError(f"{file.location} is rotated. Warp it to north-up with gdalwarp first.")
        coords: dict[str, Any] = {
            "x": west + dx * (np.arange(raster.width) + 0.5),
            "y": north + dy * (np.arange(raster.height) + 0.5),
        }
        if raster.crs:
            coords[GRID_MAPPING] = ((), 0, {"crs_wkt": raster.crs.to_wkt()})
        attributes.setdefault("registration", "node" if attributes.pop("AREA_OR_POINT", None) == "Point" else "cell")

        # Opening a file takes as long as it has bands, so the bands of a small grid are read together.
        together = max(_CHUNK_EDGE**2 // (raster.width * raster.height), 1)
        chunks = dask.array.core.normalize_chunks((together, _CHUNK_EDGE, _CHUNK_EDGE), (raster.count, *raster.shape))
        meta = np.empty((0, 0, 0), np.result_type(*raster.dtypes, np.float32))
        values = dask.array.map_blocks(partial(_read_chunk, file), chunks=chunks, meta=meta, dtype=meta.dtype)
        variables = {}
        for band, name, unit in zip(raster.indexes, raster.descriptions, raster.units, strict=True):
            described = {key: text for key, text in raster.tags(band).items() if key not in _APPLIED}
            name = name if name and name not in variables and name not in coords else f"band_{band}"
            variables[name] = (("y", "x"), values[band - 1], described | ({"units": unit} if unit else {}))
    return xarray.Dataset(variables, coords, attributes)


def _read_chunk(file: RasterFile, block_info: Any = None) -> np.ndarray:
    (first, stop), *window = block_info[None]["array-location"]
    dtype = block_info[None]["dtype"]
    with file.open() as raster:
        bands = raster.indexes[first:stop]
        is_uniform = len(set(raster.dtypes)) == 1  # rasterio reads only bands of one type at once
        layers = [
            raster.read(some, window=tuple(window), masked=True) for some in ([bands] if is_uniform else zip(bands))
        ]
        values = np.ma.concatenate(layers).astype(dtype).filled(np.nan)
        scales, offsets = (np.array(own[first:stop], dtype)[:, None, None] for own in (raster.scales, raster.offsets))
    return values * scales + offsets
