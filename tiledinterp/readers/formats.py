"""Recognising a format by its content. Each reader is imported when it is needed."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from tiledinterp.datasets.netcdf_files import NETCDF_STARTS
from tiledinterp.errors import InputError
from tiledinterp.folders.streams import open_bytes, zip_members
from tiledinterp.readers.foreign import foreign_xml, refuse_foreign, refuse_foreign_zip
from tiledinterp.readers.table import FORMAT_OPTIONS, ReadOptions, Table
from tiledinterp.readers.vector import VectorTable, vector_format
from tiledinterp.readers.wide import WideTable
from tiledinterp.readers.xml_elements import xml_root

_START = 2**14  # bytes that are read to recognise the format; a licence may precede the first XML element


def open_table(source: Any, options: ReadOptions) -> Table:
    """Open a file, DataFrame or Dataset as a `Table`, and refuse options that do not apply to its format."""
    table = _open_file(source, options) if isinstance(source, str) else _wrap(source, options)
    for name, flag in FORMAT_OPTIONS.items():
        if getattr(options, name) and name not in table.takes:
            raise InputError(f"{flag} ({name} in Python) does not apply to {table.path}, which is {table.format}.")
    return table if options.wide is None else WideTable(table, options.wide, options.by)


def _wrap(data: Any, options: ReadOptions) -> Table:
    from tiledinterp.readers.dataset import DatasetTable
    from tiledinterp.readers.frame import FrameTable

    return DatasetTable(data, options) if hasattr(data, "data_vars") else FrameTable(data)


def _open_file(path: str, options: ReadOptions) -> Table:
    if Path(path).is_dir() or path.endswith((".zarr", "/")):
        return _open_dataset(path, "Zarr", options)
    members = zip_members(path)
    if "xl/workbook.xml" in members:
        from tiledinterp.readers.excel import ExcelTable

        return ExcelTable(path, options)
    if kind := vector_format(b"", members):
        return VectorTable(path, options, kind)
    refuse_foreign_zip(path, members)
    with open_bytes(path) as stream:
        start = stream.read(_START)
    if kind := vector_format(start, []):
        return VectorTable(path, options, kind)
    if start.startswith(NETCDF_STARTS):
        return _open_dataset(path, "NetCDF", options)
    if start.startswith(b"PAR1"):
        from tiledinterp.readers.parquet import ParquetTable

        return ParquetTable(path, options)
    if start.startswith(b"LASF"):
        from tiledinterp.readers.las.table import LidarTable

        return LidarTable(path, options)
    refuse_foreign(path, start)
    if root := xml_root(start):
        return _open_xml(path, options, root)
    return _open_text(path, options, members)


def _open_dataset(path: str, kind: str, options: ReadOptions) -> Table:
    from tiledinterp.readers.dataset import open_dataset  # xarray is slow to import

    return open_dataset(path, kind, options)


def _open_xml(path: str, options: ReadOptions, root: str) -> Table:
    from tiledinterp.readers.gpx import GpxTable
    from tiledinterp.readers.kml import KmlTable

    if root == "gpx":
        return GpxTable(path, options)
    if root in ("kml", "Document", "Folder"):  # old writers leave <kml> out
        return KmlTable(path, options)
    raise foreign_xml(path, root)


def _open_text(path: str, options: ReadOptions, members: list[str]) -> Table:
    from tiledinterp.readers.aseg.definition import find_definition
    from tiledinterp.readers.aseg.table import AsegTable
    from tiledinterp.readers.text import TextTable

    # An explicit delimiter asks for a plain table, which lets the user bypass a wrong .dfn file.
    if options.delimiter is None and (definition := find_definition(path, members)):
        return AsegTable(path, options, definition)
    return TextTable(path, options)
