"""NetCDF files that CF readers and GMT both understand."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tiledinterp.cf.grids import GRID_MAPPING, STEP_KIND
from tiledinterp.core.units import metres_in
from tiledinterp.datasets.netcdf_files import open_netcdf
from tiledinterp.datasets.opening import LEDGER_GROUP
from tiledinterp.folders.locations import Location
from tiledinterp.grid import AXIS_NAMES, Grid
from tiledinterp.series.stack import Stack
from tiledinterp.store import conventions
from tiledinterp.store.blocks import stored_dtype, windows
from tiledinterp.store.checksums import add_checksums, window_checksum
from tiledinterp.store.step_coordinates import stack_of, stored_coordinates

if TYPE_CHECKING:
    import xarray

_CHUNK_EDGES = (2**16, 256, 32)  # by the number of axes


def write(
    arrays: list[xarray.DataArray], grid: Grid, attributes: dict[str, Any], path: Path, ledger: bytes | None = None
) -> str:
    """Write a variable for each of `arrays` (..., z, y, x), and return their checksum."""
    names = conventions.variable_names([str(array.name) for array in arrays], grid)
    with _opened(path, "w") as file:
        _write_axes(file, grid, [arrays[0][dim].attrs for dim in arrays[0].dims[::-1][: grid.ndim]])
        _write_steps(file, stack_of(arrays[0]))
        checksums = []
        for layer, (name, array) in enumerate(zip(names, arrays, strict=True)):
            checksums += _write_variable(file, name, array, grid, layer)
        own = {
            "variables": "/".join(names),
            "node_offset": np.int32(grid.registration == "cell"),  # this and actual_range tell GMT the registration
            conventions.CHECKSUM: add_checksums(checksums),
        }
        usual = {"title": f"Grid of {', '.join(names)}", "history": f"Written by {attributes['source']}"}
        _describe(file, usual | attributes | own)
        if ledger is not None:
            file.createGroup(LEDGER_GROUP).ledger = np.frombuffer(ledger, dtype=np.int8)
    return add_checksums(checksums)


def describe(path: Location) -> tuple[dict[str, Any], list[str]]:
    """Return the global attributes, and the names of the groups and of the variables that are not coordinates."""
    with _opened(path, "r") as file:
        return vars(file), [*_variables(file), *(file.groups.keys() - {LEDGER_GROUP})]


def read_ledger(path: Location) -> bytes | None:
    """Return the ledger that `write` was given."""
    with _opened(path, "r") as file:
        found = getattr(file.groups.get(LEDGER_GROUP), "ledger", None)
        return found.tobytes() if isinstance(found, np.ndarray) else None


def checksum(path: Location) -> str:
    """Return the checksum of all values. Raise `OSError` if a value cannot be read."""
    checksums = []
    with _opened(path, "r") as file:
        file.set_auto_mask(False)
        for layer, name in enumerate(file.getncattr("variables").split("/")):
            variable = file[name]
            leading = [[1]] * sum(dim not in AXIS_NAMES for dim in variable.dimensions)
            chunks = leading and [*leading, *[[edge] for edge in variable.chunking()[len(leading) :]]]
            parts = windows(variable.shape, chunks)
            checksums += [window_checksum(variable[window], window, layer) for window in parts]
    return add_checksums(checksums)


@contextmanager
def _opened(path: Location, mode: str) -> Iterator[Any]:
    try:
        with open_netcdf(path, mode) as file:
            yield file
    except RuntimeError as error:  # HDF5 reports a full disk this way
        raise OSError(str(error)) from error


def _variables(file: Any) -> list[str]:
    steps = [name for name in file.dimensions if getattr(file.variables.get(name), "kind", None) == STEP_KIND]
    ours = (*AXIS_NAMES[: len(file.dimensions) - len(steps)], *steps, GRID_MAPPING)
    return [name for name in file.variables if name not in ours]


def _write_steps(file: Any, stack: Stack) -> None:
    for name, (stored, described) in stored_coordinates(stack).items():
        file.createDimension(name, len(stored))
        is_text = stored.dtype.kind == "U"
        if stored.dtype == np.int64 and np.abs(stored).max() < 2**53:  # CF-1.8 has no integers of 64 bits
            stored = stored.astype(np.int32 if np.abs(stored).max() < 2**31 else np.float64)
        axis = file.createVariable(name, str if is_text else stored.dtype, name)
        _describe(axis, described)
        axis[:] = stored.astype(object) if is_text else stored


def _write_axes(file: Any, grid: Grid, given: conventions.AxisAttributes) -> None:
    axes = conventions.axis_attributes(grid, given)
    for number, (name, described) in enumerate(axes.items()):
        file.createDimension(name, grid.size[number])
        axis = file.createVariable(name, "f8", name)
        # CF's checkers take an axis X or Y for degrees unless it is called projected, but GDAL needs it on a map.
        if grid.crs is None and name != "z":
            if grid.ndim == 1 or "positive" in axes["y"]:
                del described["axis"]
            elif metres_in(described.get("units", "")):
                described["standard_name"] = f"projection_{name}_coordinate"
        _describe(axis, described | {"actual_range": grid.region[2 * number : 2 * number + 2]})
        axis[:] = grid.axis(number)
    if grid.crs is not None:
        _describe(file.createVariable(GRID_MAPPING, "i4"), conventions.mapping_attributes(grid))


def _write_variable(file: Any, name: str, array: xarray.DataArray, grid: Grid, layer: int) -> list[int]:
    dtype = stored_dtype([array])
    leading = array.dims[: -grid.ndim]
    chunks = [1] * len(leading) + [min(size, _CHUNK_EDGES[grid.ndim - 1]) for size in grid.shape]
    dims = (*leading, *grid.dims)
    variable = file.createVariable(name, dtype, dims, "zlib", complevel=1, chunksizes=chunks, fill_value=np.nan)
    described = conventions.variable_attributes(name, grid) | conventions.descriptive(array.attrs)
    if grid.crs is not None:
        described["coordinates"] = GRID_MAPPING
    if "flag_values" in described:
        described["flag_values"] = np.array(described["flag_values"], dtype)
        described["flag_meanings"] = re.sub(r"[^\w .+@-]", "_", described.get("flag_meanings", ""))  # as CF allows
    _describe(variable, described)

    lowest = highest = np.nan
    checksums = []
    for window in windows(array.shape, array.chunks):
        variable[window] = values = array[window].values.astype(dtype, copy=False)
        lowest = np.fmin.reduce(values, axis=None, initial=lowest)
        highest = np.fmax.reduce(values, axis=None, initial=highest)
        checksums.append(window_checksum(values, window, layer))
    variable.actual_range = np.array([lowest, highest], dtype)
    return checksums


def _describe(target: Any, attributes: dict[str, Any]) -> None:
    """Set attributes, passing text as bytes. Otherwise non-ASCII text gets the string type, which GMT cannot read."""
    target.setncatts({key: value.encode() if isinstance(value, str) else value for key, value in attributes.items()})
