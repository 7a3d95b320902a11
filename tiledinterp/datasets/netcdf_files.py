"""Opening a NetCDF or HDF5 file, compressed or not. The library gets no URL, which it would fetch by its own rules."""

from __future__ import annotations

import threading
from typing import Any

from tiledinterp.core.confinement import OutOfBoundsError, is_confined
from tiledinterp.errors import import_extra
from tiledinterp.folders.locations import Location, absolute, is_url, name_of
from tiledinterp.folders.object_files import local_copy
from tiledinterp.folders.streams import open_bytes, plain_size, read_whole

NETCDF_STARTS = (b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF")


class _LibraryLock:
    """A lock that arrives on a worker as that process's own."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self.acquire, self.release = self._lock.acquire, self._lock.release

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *error: Any) -> None:
        self._lock.release()

    def __reduce__(self) -> str:
        return "in_library"


in_library = _LibraryLock()
"""NetCDF and HDF5 are not thread-safe, and xarray guards only their reads."""


def open_netcdf(location: Location, mode: str = "r") -> Any:
    """Return the library's own Dataset of a file."""
    netcdf = import_extra("netCDF4", "netcdf", "NetCDF")
    path = absolute(location)
    if mode == "r" and is_confined():
        _check_self_contained(path)
    if mode == "r" and plain_size(path) is None:
        return netcdf.Dataset("memory", memory=read_whole(path))
    return netcdf.Dataset("memory", memory=local_copy(path)) if is_url(path) else netcdf.Dataset(path, mode)


def _check_self_contained(path: str) -> None:
    """Refuse an HDF5 file that takes data from other files, which the library would open without asking."""
    h5py = import_extra("h5py", "service", "Checking NetCDF")
    with open_bytes(path) as stream:
        if stream.read(3) == b"CDF":
            return
        with h5py.File(stream, "r") as file:

            def points_out(name: str, link: Any) -> bool | None:
                if not isinstance(link, h5py.HardLink):
                    return isinstance(link, h5py.ExternalLink) or None
                item = file[name]
                return (isinstance(item, h5py.Dataset) and bool(item.external or item.is_virtual)) or None

            is_pointing = file.visititems_links(points_out)
    if is_pointing:
        raise OutOfBoundsError(
            f"{name_of(path)} takes data from other files, which the service does not follow. Copy it with nccopy."
        )
