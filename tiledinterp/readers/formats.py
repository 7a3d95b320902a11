"""Recognising a format by its content. Each reader is imported when it is needed."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from tiledinterp.errors import InputError
from tiledinterp.readers.streams import open_bytes, zip_members
from tiledinterp.readers.table import FORMAT_OPTIONS, ReadOptions, Table
from tiledinterp.readers.vector import VectorTable, vector_format

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook. Save it as .xlsx or CSV",
    b"II*\0": "a TIFF, not points. `tiledinterp regrid` takes grids",
    b"!CBD": "a Geosoft database. Export it as XYZ",
}


def open_table(source: Any, options: ReadOptions) -> Table:
    """The table in a file, DataFrame or Dataset."""
    table = _open_file(source, options) if isinstance(source, str) else _wrap(source)
    for name, flag in FORMAT_OPTIONS.items():
        if getattr(options, name) and name not in table.takes:
            raise InputError(f"{flag} ({name} in Python) does not apply to {table.path}, which is {table.format}.")
    return table


def _wrap(data: Any) -> Table:
    from tiledinterp.readers.dataset import DatasetTable
    from tiledinterp.readers.frame import FrameTable

    return DatasetTable(data) if hasattr(data, "data_vars") else FrameTable(data)


def _open_file(path: str, options: ReadOptions) -> Table:
    from tiledinterp.readers.dataset import open_dataset

    if Path(path).is_dir() or path.endswith(".zarr"):
        return open_dataset(path, "Zarr")
    members = zip_members(path)
    if "xl/workbook.xml" in members:
        from tiledinterp.readers.excel import ExcelTable

        return ExcelTable(path, options)
    if kind := vector_format(b"", members):
        return VectorTable(path, options, kind)
    with open_bytes(path) as stream:
        start = stream.read(256)
    if kind := vector_format(start, []):
        return VectorTable(path, options, kind)
    if start.startswith((b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF")):
        return open_dataset(path, "NetCDF")
    if start.startswith(b"PAR1"):
        from tiledinterp.readers.parquet import ParquetTable

        return ParquetTable(path, options)
    if start.startswith(b"LASF"):
        from tiledinterp.readers.lidar import LidarTable

        return LidarTable(path, options)
    for magic, cause in _UNREADABLE.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {cause}.")
    from tiledinterp.readers.text import TextTable

    return TextTable(path, options)
