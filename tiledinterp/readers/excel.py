"""Excel workbooks. A sheet is laid out as freely as a text table, so it is read as one."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

from tiledinterp.core.notices import muting_libraries
from tiledinterp.errors import InputError, byte_size, import_extra
from tiledinterp.folders import open_file
from tiledinterp.readers.numbers import is_numeric
from tiledinterp.readers.table import MAX_COLUMNS, Part, ReadOptions, choose_table, reading_errors
from tiledinterp.readers.text import TextTable

_MAX_ROWS, _MAX_CELLS = 2**20, 2**27
_MAX_BYTES, _MAX_PACKING = (
    2**26,
    100,
)  # an unpacked workbook may exceed that size, or be packed that tightly, but not both


class ExcelTable(TextTable):
    """One sheet of a workbook. A formula is read as its saved result."""

    takes = ("table", "decimal", "censored")

    def __init__(self, path: str, options: ReadOptions) -> None:
        openpyxl = import_extra("openpyxl", "excel", "Reading Excel")
        with (
            reading_errors(path, "an Excel workbook"),
            open_file(path) as file,
            muting_libraries(),
        ):  # about styles and extensions
            _check_size(path, zipfile.ZipFile(file))
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                filled = [sheet.title for sheet in book.worksheets if _has_numbers(sheet)]
                name = choose_table(path, options.table, book.sheetnames, filled)
                content = b"".join(_lines(path, book[name]))
        super().__init__(path, replace(options, delimiter="\t"), content)
        self.format = f'Excel, sheet "{name}"'

    def parts(self) -> list[Part]:
        return [None]


def _check_size(path: str, archive: zipfile.ZipFile) -> None:
    for part in archive.infolist():
        if part.file_size > max(_MAX_BYTES, _MAX_PACKING * part.compress_size):
            raise InputError(f"{path} unpacks to {byte_size(part.file_size)} of repeated content. Export it as CSV.")


def _has_numbers(sheet: Any) -> bool:
    sheet.reset_dimensions()
    rows = sheet.iter_rows(max_row=200, values_only=True)
    return any(sum(cell is not None and is_numeric(str(cell).strip()) for cell in row) > 1 for row in rows)


def _lines(path: str, sheet: Any) -> Iterator[bytes]:
    sheet.reset_dimensions()  # the size that a file declares can be wrong
    rows, widest, filled = [], 1, 0
    for row in sheet.iter_rows(values_only=True):
        rows.append("\t".join(map(_cell, row)).rstrip("\t") if any(cell is not None for cell in row) else "")
        if (width := rows[-1].count("\t") + 1) > MAX_COLUMNS:
            raise InputError(
                f"{path}, row {len(rows)}, has a cell in column {width:,}, but the limit is {MAX_COLUMNS:,} columns. "
                "If it is a stray one, delete it."
            )
        widest, filled = max(widest, width), filled + bool(rows[-1])
        if len(rows) > _MAX_ROWS or filled * widest > _MAX_CELLS:
            raise InputError(
                f"{path} is larger than a sheet of points can be. Delete any stray cells, or export it as CSV."
            )
    return ((row and row + "\t" * (widest - 1 - row.count("\t"))).encode(errors="replace") + b"\n" for row in rows)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.17e}"  # in this form the decimal point cannot pass for a thousands separator
    text = "" if value is None else " ".join(str(value).split())
    return '"{}"'.format(text.replace('"', '""')) if '"' in text else text
