"""Cloud-optimised GeoTIFF. GDAL reports a failed write only on stderr, so every file is read back and checked."""

from __future__ import annotations

import base64
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tiledinterp.core.crs import crs_label, is_geographic, parse_crs
from tiledinterp.core.notices import notify
from tiledinterp.errors import InputError
from tiledinterp.folders.locations import Location
from tiledinterp.grid import Grid
from tiledinterp.series.stack import Stack
from tiledinterp.store import conventions
from tiledinterp.store.blocks import Window, stored_dtype, windows
from tiledinterp.store.checksums import add_checksums, window_checksum
from tiledinterp.store.raster_files import open_raster
from tiledinterp.store.step_coordinates import stack_of

if TYPE_CHECKING:
    import xarray

_MOST_BANDS = 2**16 - 1
_FEW_BANDS = 8
# The ledger goes into the XMP tag. GDAL would show it in the default domain, and copies no other with the bands' tags.
_XMP = "xml:XMP"
_PACKET = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    '<rdf:Description rdf:about="" xmlns:tiledinterp="urn:tiledinterp:" tiledinterp:ledger="{}"/></rdf:RDF></x:xmpmeta>'
)
_BLOCK_EDGE, _BLOCK_STEP = 256, 16  # nodes; TIFF takes multiples of the second
_GDAL_CACHE = 128 * 2**20  # bytes; GDAL's default is a share of the whole machine's memory


def write(
    arrays: list[xarray.DataArray], grid: Grid, attributes: dict[str, Any], path: Path, ledger: bytes | None = None
) -> str:
    """Write a band per time step of `arrays` (..., y, x), via a file beside `path`. Return their checksum."""
    import rasterio.shutil

    plain = path.with_name(f"plain-{path.name}")
    with _gdal():
        checksum = _write_plain(arrays, grid, attributes, plain)
        if ledger is not None:
            with rasterio.open(plain, "r+", driver="GTiff") as raster:
                start, _, rest = _PACKET.format(base64.b64encode(ledger).decode()).partition("=")
                raster.update_tags(ns=_XMP, **{start: rest})  # rasterio joins them with the sign again
        resampling = "AVERAGE" if _can_be_averaged(arrays) else "NEAREST"
        if _count_bands(arrays) <= _FEW_BANDS:
            layout = {"driver": "COG", "level": 1, "predictor": "YES", "resampling": resampling}
        else:  # a block of the COG driver holds all bands, so it grows with the series
            _add_overviews(plain, grid, resampling)
            layout = {"driver": "GTiff", "zlevel": 1, "predictor": 3, "copy_src_overviews": True, **_band_blocks(grid)}
        rasterio.shutil.copy(plain, path, num_threads="ALL_CPUS", compress="DEFLATE", bigtiff="IF_SAFER", **layout)
        _review_crs(path, grid)
    return checksum


def describe(path: Location) -> tuple[dict[str, Any], list[str]]:
    """Return the global attributes and the names of the variables."""
    with open_raster(path) as raster:
        return raster.tags(), list(raster.descriptions)


def read_ledger(path: Location) -> bytes | None:
    """Return the ledger that `write` was given."""
    with open_raster(path) as raster:
        found = re.search('tiledinterp:ledger="([A-Za-z0-9+/]*)', raster.tags(ns=_XMP).get(_XMP, ""))
    return base64.b64decode(found[1] + "==") if found and len(found[1]) % 4 != 1 else None


def checksum(path: Location) -> str:
    """Return the checksum of all values. Raise `OSError` if a value or an overview cannot be read."""
    with _gdal():
        with open_raster(path) as raster:
            total, levels = _checksum_of(raster), len(raster.overviews(1))
        for level in range(levels):
            with open_raster(path, overview_level=level) as overview:
                _checksum_of(overview)
    return total


@contextmanager
def _gdal() -> Iterator[None]:
    import rasterio
    from rasterio._err import CPLE_BaseError

    try:
        with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE, GDAL_PAM_ENABLED="NO"), warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)  # unit cells at the origin
            yield
    except (CPLE_BaseError, rasterio.errors.RasterioError, SystemError) as error:
        raise OSError(str(error)) from error


def _count_bands(arrays: list[xarray.DataArray]) -> int:
    return len(arrays) * math.prod(arrays[0].shape[:-2])


def _band_blocks(grid: Grid) -> dict[str, Any]:
    """Return the options for blocks that hold one band each, and are hardly larger than the grid."""
    width, height = (min(-(-size // _BLOCK_STEP) * _BLOCK_STEP, _BLOCK_EDGE) for size in grid.size)
    return {"tiled": True, "interleave": "band", "blockxsize": width, "blockysize": height}


def _add_overviews(path: Path, grid: Grid, resampling: str) -> None:
    import rasterio

    factors = [2**level for level in range(1, 32) if max(grid.size) > _BLOCK_EDGE * 2**level]
    if factors:
        with rasterio.open(path, "r+", driver="GTiff") as raster:
            raster.build_overviews(factors, rasterio.enums.Resampling[resampling.lower()])


def _write_plain(arrays: list[xarray.DataArray], grid: Grid, attributes: dict[str, Any], path: Path) -> str:
    import rasterio

    (dx, dy), (width, height), dtype = grid.spacing, grid.size, stored_dtype(arrays)
    stack = stack_of(arrays[0])
    if _count_bands(arrays) > _MOST_BANDS:
        raise InputError(f"A GeoTIFF holds at most {_MOST_BANDS:,} bands, one for each step. Write .nc or .zarr.")
    checksums = []
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=width,
        height=height,
        count=_count_bands(arrays),
        dtype=dtype,
        nodata=np.nan,
        crs=grid.crs.to_wkt() if grid.crs else None,
        transform=rasterio.Affine(dx, 0, grid.axis(0)[0] - dx / 2, 0, -dy, grid.axis(1)[-1] + dy / 2),
        bigtiff="IF_SAFER",
        **_band_blocks(grid),
    ) as raster:
        for number, array in enumerate(arrays):
            bands = 1 + number * stack.size + np.arange(stack.size).reshape(stack.shape)
            _describe_bands(raster, bands, array, stack)
            for window in windows(array.shape, array.chunks):
                checksums += _write_window(raster, bands, array[window].values.astype(dtype), window)
        own = {"AREA_OR_POINT": "Point" if grid.registration == "node" else "Area"}
        own["variables"] = "/".join(raster.descriptions)
        raster.update_tags(**attributes | own | {conventions.CHECKSUM: add_checksums(checksums)})
    return add_checksums(checksums)


def _describe_bands(raster: Any, bands: np.ndarray, array: xarray.DataArray, stack: Stack) -> None:
    """Set the name, unit and tags of each band. A name looks like "rain 2020-01-31"."""
    for step, band in enumerate(bands.ravel().tolist()):
        labels = dict(zip(stack.dims, stack.texts(step), strict=True))
        raster.set_band_description(band, " ".join([str(array.name), *labels.values()]).replace("/", "_"))
        raster.set_band_unit(band, str(array.attrs.get("units", "")))
        raster.update_tags(band, **{f"step_{dim}": text for dim, text in labels.items()}, **_band_tags(array))


def _write_window(raster: Any, bands: np.ndarray, values: np.ndarray, window: Window) -> list[int]:
    """Write one window, and return the checksum of each of its bands."""
    *steps, rows, columns = window
    from_top = slice(raster.height - rows.stop, raster.height - rows.start)
    indexes = np.ravel(bands[tuple(steps)]).tolist()
    layers = values.reshape(len(indexes), *values.shape[-2:])[:, ::-1]
    raster.write(layers, indexes, window=((from_top.start, from_top.stop), (columns.start, columns.stop)))
    return [window_checksum(layer, (from_top, columns), band) for band, layer in zip(indexes, layers, strict=True)]


def _checksum_of(raster: Any) -> str:
    checksums = []
    together = raster.count if raster.interleaving.name == "pixel" else 1  # the bands in one block
    chunks = [[edge] for edge in (together, *raster.block_shapes[0])]
    for bands, rows, columns in windows((raster.count, *raster.shape), chunks):
        indexes = raster.indexes[bands]
        layers = raster.read(indexes, window=((rows.start, rows.stop), (columns.start, columns.stop)))
        checksums += [window_checksum(one, (rows, columns), band) for band, one in zip(indexes, layers, strict=True)]
    return add_checksums(checksums)


def _band_tags(array: xarray.DataArray) -> dict[str, Any]:
    described = conventions.descriptive(array.attrs)
    tags = {"long_name": described.get("long_name", array.name)}
    tags |= {key: described[key] for key in ("kind", "range") if key in described}
    if {"flag_values", "flag_meanings"} <= described.keys():
        tags["flag_values"] = " ".join(f"{value:g}" for value in described["flag_values"])
        tags["flag_meanings"] = described["flag_meanings"]
    return tags


def _can_be_averaged(arrays: list[xarray.DataArray]) -> bool:
    """Tell whether overviews may average nodes, which is wrong for directions and classes."""
    return not any(array.attrs.get("kind") in ("direction", "axis", "class") for array in arrays)


def _review_crs(path: Path, grid: Grid) -> None:
    if grid.crs is None:
        return
    with open_raster(path) as raster:
        kept = parse_crs(raster.crs.to_wkt()) if raster.crs else None
    is_rotated = is_geographic(grid.crs) and grid.crs.is_derived
    if kept is None or kept.is_engineering != grid.crs.is_engineering or (is_rotated and not kept.is_derived):
        notify(
            "output",
            f"GeoTIFF cannot hold the CRS {crs_label(grid.crs)}, so the file lacks it. NetCDF and Zarr keep it.",
        )
