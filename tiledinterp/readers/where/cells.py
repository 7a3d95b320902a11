"""The cells of a column or a constant, read as the numbers, dates or texts that a comparison needs."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from tiledinterp.core.meanings import Meaning, looked_up, step_labels
from tiledinterp.errors import InputError
from tiledinterp.readers.labels import clean_labels
from tiledinterp.readers.numbers import readings
from tiledinterp.readers.table import ReadOptions
from tiledinterp.series.dates import date_fields, review_short_years

_TRUTHS = {"true": 1.0, "false": 0.0}
_DAY = 86_400  # seconds
YEAR = 12 * 31 * _DAY
"""The length of a year in the keys of dates. Every month counts 31 days there, so that any calendar fits."""


class Cells:
    """One column of a batch. `name` is for messages, and tells whether numbers such as 20200131 are dates."""

    def __init__(self, name: str, cells: np.ndarray, options: ReadOptions, calendar: str | None = None) -> None:
        self.name, self._cells, self._options, self._calendar = name, cells, options, calendar

    def __len__(self) -> int:
        return len(self._cells)

    @property
    def are_numbers(self) -> bool:
        return self._cells.dtype.kind in "iufb"

    @property
    def calendar(self) -> str | None:
        return self._labels[1].calendar if self._cells.dtype.kind == "O" else None

    @cached_property
    def are_dates(self) -> bool:
        return not self.are_numbers and self.dates is not None and not np.isnan(self.dates).all()

    def numbers(self, *, strictly: bool) -> np.ndarray:
        """Return the numbers, with NaN for gaps. A word is refused if `strictly`, and is otherwise a gap too."""
        if self.are_numbers:
            return self._cells.astype(np.float64, copy=False)
        return self.by_text(lambda text: self._number(text, strictly), missing=np.nan)

    @cached_property
    def dates(self) -> np.ndarray | None:
        """Keys that sort like the dates, with NaN for gaps. They are None if the cells are no dates."""
        if self._cells.dtype.kind == "M":
            months = self._cells.astype("datetime64[M]")
            seconds = (self._cells - months.astype("datetime64[D]")) / np.timedelta64(1, "s")
            return (months.astype(np.int64) + 1970 * 12) * (YEAR / 12) + seconds
        positions, meaning = self._labels
        meaning = meaning._replace(date_order=self._options.date_order, last_year=self._options.last_year)
        if not meaning.labels:
            return positions
        if (fields := date_fields(self.name, meaning.labels, meaning)) is None:
            return None
        review_short_years(self.name, meaning)
        year, month, day, hour, minute, second, microsecond = np.array(fields, dtype=np.float64).T
        seconds = (day - 1) * _DAY + hour * 3600 + minute * 60 + second + microsecond / 1e6
        return looked_up(positions, (year * 12 + month - 1) * (YEAR / 12) + seconds)

    @property
    def texts(self) -> np.ndarray:
        """The cells as text, with "" for gaps."""
        return self.by_text(str, missing="")

    def by_text(self, function: Callable[[str], object], missing: object) -> np.ndarray:
        """Apply `function` once to each distinct text, and return its result for every row."""
        positions, meaning = self._labels
        return looked_up(positions, np.array([*map(function, meaning.labels), missing]), missing)

    def counts(self) -> dict[str, int]:
        """Count the rows of each distinct text, leaving out the gaps."""
        positions, meaning = self._labels
        found = np.bincount(positions[~np.isnan(positions)].astype(np.int64), minlength=len(meaning.labels))
        return dict(zip(meaning.labels, found.tolist(), strict=True))

    @cached_property
    def _labels(self) -> tuple[np.ndarray, Meaning]:
        positions, meaning = step_labels(self._cells)
        cleaned = clean_labels(np.array([*meaning.labels, ""], dtype=object), self._options.markers)
        places, kept = step_labels(cleaned)
        return looked_up(positions, places), kept._replace(calendar=meaning.calendar or self._calendar)

    def _number(self, text: str, strictly: bool) -> float:
        found = readings(text)
        number = found.get(self._options.decimal or ".", found.get(",", _TRUTHS.get(text.lower())))
        if number is None and strictly:
            raise InputError(
                f'--where compares "{self.name}" with a number, but it holds "{text}". Compare it with a text in '
                f'quotes, or pass --nodata "{text}".'
            )
        return np.nan if number is None else number
