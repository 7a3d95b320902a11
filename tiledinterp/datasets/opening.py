"""Opening a file or a store lazily, with its times left as numbers."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tiledinterp.core.notices import muting_libraries
from tiledinterp.datasets.groups import flattened
from tiledinterp.datasets.netcdf_files import in_library, open_netcdf
from tiledinterp.errors import InputError, byte_size
from tiledinterp.folders import checked_zarr, open_file, open_folder
from tiledinterp.folders.locations import absolute, is_url

if TYPE_CHECKING:
    import xarray

LEDGER_GROUP = "tiledinterp_ledger"
"""The group in which our NetCDF files keep their ledger. It holds no data."""
_UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
_CELLS_PER_BYTE = 2000  # compression packs about half as many, so a file that declares more has not stored them
_FEW_CELLS = 10**8  # are read in seconds, whether they are stored or not


def open_zarr(location: str, **options: Any) -> xarray.Dataset:
    """Open the root of a Zarr store. The `options` are xarray's."""
    import xarray

    folder = open_folder(location)
    with muting_libraries():
        return folder.patiently(lambda: xarray.open_zarr(checked_zarr(folder), **_UNDECODED | options))


def open_netcdf_groups(location: str) -> xarray.Dataset:
    """Open a NetCDF or HDF5 file with the variables of all its groups. The Dataset can be sent to workers."""
    import xarray

    with in_library, muting_libraries():
        file = xarray.backends.CachingFileManager(
            open_netcdf, absolute(location), mode="r", lock=in_library, manager_id=_version_of(location)
        )
        groups = {}
        try:
            for group in _groups_of(file.acquire()):
                axes = {name: group.variables[name].shape for name in group.dimensions if name in group.variables}
                for name, shape in axes.items():  # xarray reads these at once
                    check_stored(location, name, math.prod(shape))
                store = xarray.backends.NetCDF4DataStore(file, group.path, mode="r", lock=in_library)
                groups[group.path] = xarray.open_dataset(store, cache=False, **_UNDECODED)
            dataset = flattened(groups)
        except BaseException:
            file.close()
            raise
    dataset.set_close(file.close)
    return dataset


def close(dataset: xarray.Dataset) -> None:
    """Close a file in turn. The garbage collector would do so while another thread is inside the library."""
    with in_library:
        dataset.close()


def check_stored(location: str, name: str, cells: int) -> None:
    """Refuse to read so many `cells` of a NetCDF variable if the file is far too small to hold them."""
    if cells <= _FEW_CELLS:
        return
    with open_file(location) as file:
        size = file.seek(0, io.SEEK_END)
    if cells > _CELLS_PER_BYTE * size:
        raise InputError(
            f'"{name}" in {location} declares {cells:,} cells, but the file has only {byte_size(size)}, so nearly all '
            "were never written. Cut out the part that holds data, as ncks -d does."
        )


def _version_of(location: str) -> str | None:
    """Identify a file on a disk, so that all its readers share one handle. With several, the library may crash."""
    if is_url(location):
        return None
    status = Path(absolute(location)).stat()
    return f"{status.st_ino} {status.st_size} {status.st_mtime_ns}"


def _groups_of(group: Any) -> Iterator[Any]:
    yield group
    for name, inner in group.groups.items():
        if name != LEDGER_GROUP:
            yield from _groups_of(inner)
