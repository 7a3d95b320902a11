"""Opening a grid in any format that xarray or GDAL reads, told by its content."""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tiledinterp.cf.grids import axis_names, georeferenced, with_stated_axes
from tiledinterp.cf.values import measured_values
from tiledinterp.core.notices import collect_notices, muting_libraries, notify
from tiledinterp.datasets.netcdf_files import NETCDF_STARTS
from tiledinterp.datasets.opening import open_netcdf_groups, open_zarr
from tiledinterp.errors import InputError, reraise_storage_error, unknown
from tiledinterp.folders import exists, open_folder
from tiledinterp.folders.locations import Location, is_url, suffix_of
from tiledinterp.folders.sightings import Sighting
from tiledinterp.folders.streams import open_bytes, zip_members
from tiledinterp.grid import Grid
from tiledinterp.store import conventions
from tiledinterp.store.exports import SUFFIXES
from tiledinterp.store.grid_store import GridStore
from tiledinterp.store.raster_files import RasterFile
from tiledinterp.store.step_coordinates import stack_of

if TYPE_CHECKING:
    import xarray


def open_grid(location: Location) -> xarray.Dataset:
    """Open a grid lazily, `georeferenced` and with its values unpacked. Give a notice if it is incomplete."""
    import xarray

    source = str(location)
    if not exists(location):
        raise InputError(f"{location} does not exist. Check the path.")
    try:
        dataset = _opened(source)
    except InputError:
        raise
    except (OSError, ValueError, KeyError) as error:
        reraise_storage_error(error)
        raise InputError(f"{location} is not a grid that xarray or GDAL opens: {error}") from error
    if dataset.attrs.get("complete") == 0:
        notify("storage", f"{location} is incomplete: its missing tiles are empty. Run its job again to finish it.")
    dataset = georeferenced(dataset, source)
    # Variables stand in for dataset[name], whose cost grows with their number, and a GeoTIFF may have thousands.
    arrays = [xarray.DataArray(dataset.variables[name], name=name) for name in variable_list(dataset)]
    measured = {array.name: own.variable for array in arrays if (own := measured_values(array, source)) is not array}
    return dataset.assign(measured)


def _opened(location: str) -> xarray.Dataset:
    kind = _kind_of(location)
    if kind == "Zarr":
        try:
            return with_stated_axes(open_zarr(location, decode_times=True, decode_timedelta=None))
        except ValueError:  # xarray knows no "months since"
            return with_stated_axes(open_zarr(location))
    if kind == "NetCDF":
        dataset = open_netcdf_groups(location)
        if "xysize" not in dataset.dims:  # GMT's old layout, which only GDAL can unfold
            return dataset.chunk(dict.fromkeys(dataset.dims, 1024 if len(dataset.dims) < 3 else 128))
    from tiledinterp.store.bands import open_bands  # slow to import

    return open_bands(RasterFile.of(location))


def _kind_of(location: str) -> str:
    """Return "Zarr" or "NetCDF", which xarray opens, or else "GDAL"."""
    if Path(location).is_dir():
        return "GDAL" if Path(location, "hdr.adf").exists() else "Zarr"  # Esri's binary grid is a folder too
    if is_url(location) and suffix_of(location) in (".zarr", ""):
        return "Zarr"
    if zip_members(location):
        return "GDAL"
    with open_bytes(location) as stream:
        return "NetCDF" if stream.read(4).startswith(NETCDF_STARTS) else "GDAL"


def sight_grid(location: str) -> list[Sighting]:
    """Return the files of a grid as this process sees them now."""
    files = [location]
    with suppress(OSError):  # `open_grid` says what is wrong with it
        if exists(location) and _kind_of(location) == "GDAL":
            files = RasterFile.of(location).files()
    return list(map(Sighting.of, files))


def guard_against_replacement(location: str) -> Callable[[], None]:
    """Return a check that raises if the store has been replaced since this call, when tiles may read as empty."""

    def state() -> Any:
        store = GridStore.open(open_folder(location))
        return store and (store.record, store.is_complete(), store.folder.read(store.key("fit.json")))

    def check() -> None:
        if state() != before:
            raise OSError(f"{location} was replaced while it was being read. Run the command again")

    before = state()
    return check


def variable_list(dataset: xarray.Dataset, wanted: list[str] | None = None) -> list[str]:
    """Check and return the `wanted` variables. By default, return all gridded ones in the order of their creation."""
    axes, made = {*axis_names(dataset)}, str(dataset.attrs.get("variables", "")).split("/")
    names = [str(name) for name in dataset.data_vars if {*dataset.variables[name].dims} >= axes]
    for name in wanted or ():
        if name not in names:
            raise unknown("variable", name, names)
    if not names:
        raise InputError(f"No variable lies along {', '.join(sorted(axes))}. This is not a grid.")
    return list(dict.fromkeys(wanted or [*filter({*names}.__contains__, made), *names]))


def _extremes(dataset: xarray.Dataset) -> dict[str, list[float]]:
    """Return the lowest and the highest value of each variable, reading every chunk once."""
    import dask.array

    names = variable_list(dataset)
    alike = dask.array.stack([dataset.variables[name].data for name in names])
    axes = tuple(range(1, alike.ndim))
    with muting_libraries():  # about chunks that are all NaN
        ends = dask.compute(dask.array.nanmin(alike, axes), dask.array.nanmax(alike, axes))
    return dict(zip(names, np.transpose(ends).tolist(), strict=True))


def describe_grid(location: str) -> dict[str, Any] | None:
    """Describe an output of tiledinterp in values that JSON can hold. Return None for any other file."""
    facts: dict[str, Any] = {}
    if store := GridStore.open(open_folder(location)):
        record, done = store.record, store.done()
        facts = {"complete": store.is_complete(), "tiles_done": int(done.sum()), "tiles_total": record.tiles_total}
        facts |= {"variables": store.value_range(), "format_version": record.format_version}
        facts["format"] = f"Zarr {record.zarr_format}, store format {record.format_version}"
        if not store.attributes():  # a job that was killed at once has written only its record
            return facts
    elif SUFFIXES.get(suffix_of(location), "CSV") == "CSV":
        return None
    with suppress(InputError), collect_notices():
        dataset = open_grid(location)
        if conventions.is_signed(dataset.attrs):
            if not store:
                ends = _extremes(dataset)
                facts = {"complete": True, "format": SUFFIXES[suffix_of(location)]}
                facts["variables"] = {name: None if np.isnan(span[0]) else span for name, span in ends.items()}
            grid, attributes = Grid.like(dataset), dataset.attrs
            facts |= {key: attributes[key] for key in ("method", "registration", "source") if key in attributes}
            facts |= {
                key: json.loads(attributes[key])
                for key in ("inputs", "settings", "cv_rmse", "covariates")
                if key in attributes
            }
            facts |= {"grid": str(grid), "size": grid.size, "spacing": grid.spacing, "region": grid.region}
            if stack := stack_of(dataset[variable_list(dataset)[0]]):
                facts["steps"] = dict(zip(stack.dims, stack.shape, strict=True))
            facts["crs"] = grid.crs.to_string() if grid.crs else None
    return facts or None
