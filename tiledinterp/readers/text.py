"""Delimited text."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.csv

from tiledinterp.errors import InputError
from tiledinterp.readers.streams import line_number, open_bytes, plain_size
from tiledinterp.readers.table import Batch, Part, ReadOptions, Table, arrow_floats

_BLOCK, _PART = 2**23, 2**26
_GAPS = ["", "NA", "N/A", "NaN", "nan", "null"]


class TextTable(Table):
    """A table separated by commas or white space, with or without a header."""

    def __init__(self, path: str, options: ReadOptions) -> None:
        self.path, self._gaps = path, [*_GAPS, *map(str, options.nodata)]
        with open_bytes(path) as stream:
            lines = stream.read(2**16).decode(errors="replace").splitlines()[:50]
        if not lines:
            raise InputError(f"There are no valid points: {path} is empty.")
        self._delimiter = "," if "," in lines[0] else " "
        self.format = "text"
        rows = [self._split(line) for line in lines]
        self.named = not all(map(self._is_number, rows[0]))
        self.columns = rows[0] if self.named else [str(number + 1) for number in range(len(rows[0]))]
        first = rows[min(self.named, len(rows) - 1)]
        self.numeric = [name for name, cell in zip(self.columns, first, strict=False) if self._is_number(cell)]

    def parts(self) -> list[Part]:
        size = plain_size(self.path)
        return [None] if size is None else [(start, start + _PART) for start in range(0, size, _PART)]

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        kinds = dict.fromkeys(labels, pa.string()) | dict.fromkeys(numbers, pa.float64())
        convert = pyarrow.csv.ConvertOptions(column_types=kinds, include_columns=list(kinds), null_values=self._gaps)
        with open_bytes(self.path) as stream:
            start, stop = part or (0, 2**62)
            stream.seek(max(start - 1, 0))
            if start or self.named:  # a line belongs to the part in which it starts
                stream.readline()
            while (at := stream.tell()) < stop and (
                block := stream.read(min(_BLOCK, stop - at) - 1) + stream.readline()
            ):
                if self._delimiter == " ":
                    block = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t\r]+", b" ", block))
                try:
                    table = pyarrow.csv.read_csv(
                        pa.py_buffer(block),
                        pyarrow.csv.ReadOptions(column_names=self.columns),
                        pyarrow.csv.ParseOptions(delimiter=self._delimiter),
                        convert,
                    )
                except pa.ArrowInvalid as error:
                    raise self._explain(block, line_number(self.path, at), numbers) from error
                yield {name: table[name].to_numpy() for name in labels} | {n: arrow_floats(table[n]) for n in numbers}

    def _split(self, line: str) -> list[str]:
        return line.split() if self._delimiter == " " else [cell.strip() for cell in next(csv.reader([line]), [])]

    def _is_number(self, cell: str) -> bool:
        try:
            return cell in self._gaps or float(cell) is not None
        except ValueError:
            return False

    def _explain(self, block: bytes, first: int, numbers: list[str]) -> InputError:
        for number, line in enumerate(block.decode(errors="replace").split("\n"), first):
            cells, where = self._split(line.rstrip()), f"{self.path}, line {number}"
            if cells and len(cells) != len(self.columns):
                return InputError(f"{where}: {len(cells)} fields where {len(self.columns)} are expected. Correct it.")
            for name, cell in zip(self.columns, cells, strict=False):
                if name in numbers and not self._is_number(cell):
                    return InputError(
                        f'{where}: "{cell}" in column "{name}" is not a number. '
                        f'Correct it, or pass --nodata "{cell}" to drop such rows.'
                    )
        return InputError(f"{self.path} is not a table of numbers.")
