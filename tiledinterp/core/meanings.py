"""What the numbers of a value column stand for."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tiledinterp.errors import InputError

KINDS = ("number", "direction", "axis", "class")


class Meaning(NamedTuple):
    """What is known about the numbers in a column of the input."""

    kind: str | None = None
    """One of `KINDS`, if the user has declared it."""
    labels: tuple[str, ...] = ()
    """The sorted texts of a column that was text. Its values are positions in this tuple."""
    part_of: str | None = None
    """The user's column that this one stands in for, as a sine and a cosine stand in for a direction."""
    residual_of: tuple[str, ...] = ()
    """The covariates whose effects have been subtracted from the column."""
    offsets: tuple[tuple[str, float], ...] = ()
    """The groups that have been levelled, each with the offset that was subtracted from it."""
    is_placeholder: bool = False
    """Whether the column holds zeros, because it has no sample in this time step."""
    date_order: str | None = None
    """The order of day, month and year in labels that are dates, such as "dmy", if the user has declared it."""
    last_year: int | None = None
    """The latest year that a year of two digits may stand for, if the user has declared it."""
    calendar: str | None = None
    """The CF calendar of labels that are a model's dates, such as "noleap"."""

    @property
    def is_quantity(self) -> bool:
        """Whether the column is a plain number, so that its sums, bounds and extremes have a meaning."""
        return self.kind in (None, "number") and not self.labels

    def recoded(self, values: np.ndarray, other: Meaning) -> np.ndarray:
        """Turn `values` into positions among the labels of `other`, which must include this column's labels."""
        if not self.labels or self.labels == other.labels:
            return values
        positions = {label: position for position, label in enumerate(other.labels)}
        return looked_up(values, np.array([positions[label] for label in self.labels], dtype=float))

    def lasting(self, values: np.ndarray) -> np.ndarray:
        """Turn `values` into hashes of their labels, which do not depend on what other labels the column has."""
        if not self.labels:
            return values
        digests = (hashlib.sha256(label.encode(errors="replace")).digest()[:6] for label in self.labels)
        return looked_up(values, np.array([int.from_bytes(digest) for digest in digests], dtype=float))


def looked_up(positions: np.ndarray, table: np.ndarray, missing: Any = np.nan) -> np.ndarray:
    """Return the entries of `table` at `positions`, which are whole numbers or NaN."""
    return np.where(np.isnan(positions), missing, table[np.nan_to_num(positions).astype(np.int64)])


def is_mostly_words(cells: Sequence[Any]) -> bool:
    """Tell whether a column is text, rather than numbers with a few typing errors."""
    texts = [cell for cell in cells if isinstance(cell, str) and cell.strip()]
    others = sum(isinstance(cell, int | float) and cell == cell for cell in cells)
    words = sum(not _is_number(text) for text in texts)
    return 2 * words > len(texts) + others


def as_labels(column: Any) -> tuple[np.ndarray, Meaning] | None:
    """Turn a column of text into positions among its sorted labels. Return None if it is not text."""
    cells = np.asarray(column)
    if cells.ndim != 1 or cells.dtype.kind not in "OUT" or not is_mostly_words(cells.tolist()):
        return None
    texts = np.array([cell.strip() if isinstance(cell, str) else "" for cell in cells.tolist()], dtype=str)
    if np.ma.isMaskedArray(column):
        texts[np.ma.getmaskarray(column)] = ""
    return coded(texts)


def coded(texts: np.ndarray) -> tuple[np.ndarray, Meaning]:
    """Turn trimmed `texts` (n,) into positions among their sorted labels. An empty text becomes NaN."""
    present = texts != ""
    labels, found = np.unique(texts[present].astype(str), return_inverse=True)
    positions = np.full(len(texts), np.nan)
    positions[present] = found
    return positions, Meaning(labels=tuple(labels.tolist()))


def step_labels(column: Any) -> tuple[np.ndarray, Meaning]:
    """Turn dates, numbers or words into positions among their sorted texts. A missing one becomes NaN."""
    cells = np.asarray(column)
    if cells.dtype.kind == "O":  # which may be of mixed types, and so cannot be sorted
        numbers: dict[Any, int] = {}
        rows = np.array([numbers.setdefault(cell, len(numbers)) for cell in cells.ravel().tolist()], dtype=np.int64)
        distinct: Any = list(numbers)
    else:
        distinct, rows = _distinct(cells.ravel())
    positions, meaning = coded(np.array([_label_text(cell) for cell in distinct], dtype=str))
    calendar = next((cell.calendar for cell in distinct[:2] if hasattr(cell, "calendar")), None)  # as in cftime
    positions = np.where(np.ma.getmask(column), np.nan, positions[rows].reshape(cells.shape))
    return positions, meaning._replace(calendar=calendar)


def _distinct(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct `cells`, and the number of each cell among them."""
    if cells.dtype.kind not in "iumM" or not cells.dtype.isnative:
        return np.unique(cells, return_inverse=True)
    numbers = cells.view(f"i{cells.itemsize}")
    ordered = np.sort(numbers)  # far quicker than the argsort that `np.unique` would need
    distinct = ordered[np.diff(ordered, prepend=ordered[:1] - 1) != 0]
    return distinct.view(cells.dtype), np.searchsorted(distinct, numbers)


def _label_text(cell: Any) -> str:
    text = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()
    if not isinstance(cell, str | bytes) and text in ("None", "nan", "NaT", "<NA>"):
        return ""
    return text.removesuffix(".0") if isinstance(cell, float | np.floating) else text


def merged_meanings(pieces: Sequence[Mapping[str, Meaning]]) -> dict[str, Meaning]:
    """Merge the meanings of several `pieces` of one input, so that each column has the labels of all."""
    merged: dict[str, Meaning] = {}
    for meanings in pieces:
        for name, meaning in meanings.items():
            earlier = merged.get(name, meaning)
            labels = tuple(sorted({*meaning.labels, *earlier.labels}))
            merged[name] = meaning._replace(labels=labels, calendar=_common_calendar(name, earlier, meaning))
    return merged


def _common_calendar(name: str, one: Meaning, other: Meaning) -> str | None:
    if one.calendar and other.calendar and one.calendar != other.calendar:
        raise InputError(
            f'The inputs count "{name}" in different calendars, {one.calendar} and {other.calendar}. Grid them apart, '
            "or convert one with xarray's convert_calendar."
        )
    return one.calendar or other.calendar


def _is_number(text: str) -> bool:
    try:
        float(text.replace(",", "."))
    except ValueError:
        return False
    return True
