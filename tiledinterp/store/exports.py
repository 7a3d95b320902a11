"""Writing a grid as GeoTIFF, NetCDF or CSV: block by block, and whole or not at all."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tiledinterp.errors import InputError, import_extra
from tiledinterp.folders import is_url
from tiledinterp.grid import Grid, axis_names
from tiledinterp.resources import pieces
from tiledinterp.store import conventions
from tiledinterp.store.tables import whole_file, write_csv

if TYPE_CHECKING:
    import xarray

SUFFIXES = {".tif": "GeoTIFF", ".tiff": "GeoTIFF", ".nc": "NetCDF", ".csv": "CSV"}
_EXTRAS = {"GeoTIFF": ("rasterio", "geotiff"), "NetCDF": ("netCDF4", "netcdf")}
_BLOCK_NODES = 2**21


def check_export(output: str, overwrite: bool, ndim: int = 2) -> None:
    """Refuse at once what `export` would refuse in the end."""
    path = Path(output)
    if (kind := SUFFIXES.get(path.suffix.lower())) is None:
        raise InputError(f"The output {output} must end in .zarr, .tif, .nc or .csv.")
    if is_url(output):
        raise InputError("Only Zarr is written to object storage. Choose a local file, or end the output in .zarr.")
    if kind in _EXTRAS:
        import_extra(*_EXTRAS[kind], f"Writing {kind}")
    if kind == "GeoTIFF" and ndim != 2:
        raise InputError(f"A GeoTIFF holds a 2-D grid, but this one is {ndim}-D. Write .nc or .zarr.")
    if path.exists() and not _is_ours(path, kind):
        raise InputError(
            f"{output} exists and tiledinterp cannot tell that it wrote it, so not even --overwrite replaces it."
        )
    if path.exists() and not overwrite:
        raise InputError(f"{output} exists. Choose another output, or pass --overwrite to replace it.")


def export(dataset: xarray.Dataset, names: list[str], output: str, overwrite: bool) -> None:
    """Write the variables `names` in the format of the suffix of `output`."""
    if dataset.attrs.get("complete") == 0:
        raise InputError("The store is incomplete, and an export would hide that. Run its job again to finish it.")
    grid, axes, path = Grid.like(dataset), axis_names(dataset), Path(output)
    check_export(output, overwrite, grid.ndim)
    if extra := {str(dim) for name in names for dim in dataset[name].dims} ^ {*axes}:
        raise InputError(f"The variables must lie along {', '.join(axes)} alone, but differ in {', '.join(extra)}.")
    ascending = {axis: slice(None, None, 1 if dataset[axis][0] <= dataset[axis][-1] else -1) for axis in axes}
    arrays = [dataset[name].isel(ascending).transpose(*axes[::-1]) for name in names]
    attributes = {key: value for key, value in dataset.attrs.items() if isinstance(value, str | int | float)}
    attributes |= conventions.SIGNATURE | {"variables": "/".join(names), "registration": grid.registration}
    path.parent.mkdir(parents=True, exist_ok=True)
    if (kind := SUFFIXES[path.suffix.lower()]) == "CSV":
        write_csv(path, _rows(arrays, grid))
        return
    with whole_file(path) as partial:
        (_geotiff if kind == "GeoTIFF" else _netcdf)(arrays, grid, attributes, partial)


def _is_ours(path: Path, kind: str) -> bool:
    with suppress(OSError, ValueError):
        if kind == "GeoTIFF":
            with open_raster(path) as raster:
                return conventions.is_signed(raster.tags())
        if kind == "NetCDF":
            with import_extra(*_EXTRAS[kind], kind).Dataset(path) as file:
                return conventions.is_signed(vars(file))
    return False


def open_raster(path: Path) -> Any:
    """Open a GeoTIFF and nothing else: some formats of GDAL name further files and hosts."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return import_extra("rasterio", "geotiff", "Reading GeoTIFF").open(path.absolute(), driver="GTiff")


def _blocks(array: xarray.DataArray) -> Iterator[tuple[slice, ...]]:
    """Windows of a few million nodes, made of whole chunks."""
    edges = [max(sizes) for sizes in array.chunks] if array.chunks else [256] * array.ndim
    for axis in reversed(range(array.ndim)):
        edges[axis] = min(edges[axis] * max(int(_BLOCK_NODES // np.prod(edges)), 1), array.shape[axis])
    return itertools.product(*map(pieces, array.shape, edges))


def _dtype(arrays: list[xarray.DataArray]) -> str:
    return "float32" if all(array.dtype == np.float32 for array in arrays) else "float64"


def _geotiff(arrays: list[xarray.DataArray], grid: Grid, attributes: dict[str, Any], path: Path) -> None:
    import rasterio
    import rasterio.shutil

    (dx, dy), (width, height), plain = grid.spacing, grid.size, path.with_suffix(".plain.partial")
    corner = rasterio.Affine(dx, 0, grid.axis(0)[0] - dx / 2, 0, -dy, grid.axis(1)[-1] + dy / 2)
    profile = {"width": width, "height": height, "count": len(arrays), "dtype": _dtype(arrays), "nodata": np.nan}
    profile |= {
        "crs": grid.crs.to_wkt() if grid.crs else None,
        "transform": corner,
        "tiled": True,
        "bigtiff": "IF_SAFER",
    }
    try:
        with rasterio.Env(GDAL_CACHEMAX=128 * 2**20, GDAL_PAM_ENABLED="NO"), warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)  # unit cells at the origin
            with rasterio.open(plain, "w", driver="GTiff", interleave="band", **profile) as raster:
                raster.update_tags(**attributes, AREA_OR_POINT="Point" if grid.registration == "node" else "Area")
                for band, array in enumerate(arrays, 1):
                    raster.set_band_description(band, str(array.name))
                    raster.set_band_unit(band, str(array.attrs.get("units", "")))
                    raster.update_tags(band, **_band_tags(array))
                    for rows, columns in _blocks(array):
                        window = (height - rows.stop, height - rows.start), (columns.start, columns.stop)
                        raster.write(array[rows, columns].values[::-1].astype(_dtype(arrays)), band, window=window)
            settings = {
                "compress": "DEFLATE",
                "level": 1,
                "predictor": "YES",
                "resampling": "AVERAGE" if _can_be_averaged(arrays) else "NEAREST",
                "bigtiff": "IF_SAFER",
            }
            rasterio.shutil.copy(plain, path, driver="COG", num_threads="ALL_CPUS", **settings)
    finally:
        plain.unlink(missing_ok=True)


def _band_tags(array: xarray.DataArray) -> dict[str, Any]:
    described = conventions.descriptive(array.attrs)
    tags = {"long_name": described.get("long_name", array.name)}
    if {"flag_values", "flag_meanings"} <= described.keys():
        tags["flag_values"] = " ".join(f"{value:g}" for value in described["flag_values"])
        tags["flag_meanings"] = described["flag_meanings"]
    return tags


def _can_be_averaged(arrays: list[xarray.DataArray]) -> bool:
    """Whether overviews may blend the nodes."""
    return not any(array.attrs.get("kind") in ("direction", "class") for array in arrays)


def _netcdf(arrays: list[xarray.DataArray], grid: Grid, attributes: dict[str, Any], path: Path) -> None:
    import netCDF4

    with netCDF4.Dataset(path, "w") as file:
        # node_offset and actual_range are how GMT tells the registration.
        _describe(file, attributes | {"node_offset": np.int32(grid.registration == "cell")})
        for number, (name, described) in enumerate(conventions.axis_attributes(grid).items()):
            file.createDimension(name, grid.size[number])
            axis = file.createVariable(name, "f8", name)
            _describe(axis, described | {"actual_range": grid.region[2 * number : 2 * number + 2]})
            axis[:] = grid.axis(number)
        if grid.crs is not None:
            _describe(file.createVariable(conventions.GRID_MAPPING, "i4"), conventions.mapping_attributes(grid))
        for name, array in zip(conventions.variable_names([str(a.name) for a in arrays], grid), arrays, strict=True):
            chunks = [min(size, (2**16, 256, 32)[grid.ndim - 1]) for size in grid.shape]
            variable = file.createVariable(
                name, _dtype([array]), grid.dims, "zlib", complevel=1, chunksizes=chunks, fill_value=np.nan
            )
            described = conventions.variable_attributes(name, grid) | conventions.descriptive(array.attrs)
            _describe(variable, described | ({} if grid.crs is None else {"coordinates": conventions.GRID_MAPPING}))
            ends = np.full(2, np.nan)
            for block in _blocks(array):
                variable[block] = values = array[block].values
                ends = np.array(
                    [
                        end.reduce(values, None, initial=so_far)
                        for end, so_far in zip((np.fmin, np.fmax), ends, strict=True)
                    ]
                )
            variable.actual_range = ends


def _describe(target: Any, attributes: dict[str, Any]) -> None:
    """As bytes, text is stored as characters. Beyond ASCII it would become strings, which GMT cannot read."""
    target.setncatts({key: value.encode() if isinstance(value, str) else value for key, value in attributes.items()})


def _rows(arrays: list[xarray.DataArray], grid: Grid) -> Iterator[list[tuple[str, np.ndarray]]]:
    """The nodes that have a value."""
    for block in _blocks(arrays[0]):
        values = [array[block].values.ravel() for array in arrays]
        mesh = np.meshgrid(*(grid.axis(grid.ndim - 1 - at, part) for at, part in enumerate(block)), indexing="ij")
        for part in pieces(len(values[0]), 2**16):
            kept = part.start + np.flatnonzero(~np.isnan([column[part] for column in values]).all(axis=0))
            coords = [(name, axis.ravel()[kept]) for name, axis in zip(grid.dims[::-1], mesh[::-1], strict=True)]
            yield coords + [(str(array.name), column[kept]) for array, column in zip(arrays, values, strict=True)]
