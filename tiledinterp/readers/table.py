"""What every input format provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Batch = dict[str, np.ndarray]
Part = tuple[int, int] | None
"""A start and a stop in a unit of the format's own, or None for the whole."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What a user may say about the input. `read_points` documents the fields."""

    x: str | None = None
    y: str | None = None
    z: str | None = None
    values: Sequence[str] | None = None
    weights: str | None = None
    groups: str | None = None
    crs: Any = None
    nodata: Sequence[str | float] = ()


class Table(ABC):
    """Named columns that can be read in batches."""

    path: str
    format: str
    """A description for people, such as "text, comma-separated"."""
    columns: list[str]
    numeric: list[str]
    """The columns that hold numbers."""
    named: bool = True
    """False if the file gives no names, so that the columns are called 1, 2, 3 and so on."""
    crs: Any = None

    def attributes(self, column: str) -> dict[str, str]:
        """What the file says of a column: its "units", "long_name" and "standard_name"."""
        return {}

    def parts(self) -> list[Part]:
        """Stretches of a large file that can be read at the same time."""
        return [None]

    @abstractmethod
    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        """The columns `numbers` as float64 with NaN for gaps, and `labels` as they are, in bounded pieces."""


def arrow_floats(column: Any) -> np.ndarray:
    """A float64 Arrow column as an array, with NaN for nulls. Arrow's own conversion would import pandas."""
    parts = [np.empty(0)]
    for chunk in getattr(column, "chunks", [column]):
        if len(chunk):
            rows = slice(chunk.offset, chunk.offset + len(chunk))
            validity, data = chunk.buffers()
            values = np.frombuffer(data, dtype=np.float64, count=rows.stop)[rows]
            if chunk.null_count:
                present = np.unpackbits(np.frombuffer(validity, dtype=np.uint8), bitorder="little")[rows]
                values = np.where(present, values, np.nan)
            parts.append(values)
    return np.concatenate(parts)
