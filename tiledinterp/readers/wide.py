"""Wide tables, which have a row for each station and a column for each date."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tiledinterp.core.meanings import looked_up, step_labels
from tiledinterp.core.resources import pieces
from tiledinterp.core.units import unit_in_name
from tiledinterp.errors import InputError
from tiledinterp.readers.table import BATCH_ROWS, Batch, Part, Table
from tiledinterp.readers.views import TableView
from tiledinterp.series.dates import MONTH, looks_like_date

TIME = "time"

_YEAR = r"1[6-9]\d\d|2[0-2]\d\d"
_YEAR_FIRST = re.compile(rf"({_YEAR})(?:[-_./ m]?(0[1-9]|1[0-2])(?:[-_./ d]?([0-3]\d))?)?|({_YEAR})[-_./ m]([1-9])")
_MONTH_NAME = re.compile(
    r"(?i)jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?"
)
_STARTS_OF_DATES = re.compile(rf"(?i)(?<!\d)\d|(?<![a-z])(?={MONTH})|(?-i:(?<=[a-z])(?=[A-Z]))")
_SUFFIX = re.compile(r"\s*[(\[][^)\]]*[)\]]$|[ _][^\W\d]+$")  # a unit or a name after the date
_YEAR_NAMES = ("year", "yr", "yyyy")
_LONGEST_NAME = 100


class WideTable(TableView):
    """A wide table, read as a long one. Its dated columns become the column `name`, with their dates in "time"."""

    def __init__(self, inner: Table, name: str, by: Sequence[str]) -> None:
        super().__init__(inner)
        families = _families(inner.columns)
        self._dates, self._name = _chosen_family(families, name, inner), name
        dated = {column for family in families.values() for column in family}
        kept = [column for column in inner.columns if column not in dated]
        if taken := {name, TIME} & set(kept) or {name} & {TIME}:
            raise InputError(
                f'{inner.path} would have two columns "{taken.pop()}", since --wide adds "{name}" and "{TIME}". '
                "Rename one of them."
            )
        years = [one for one in kept if one.lower() in _YEAR_NAMES and one.lower() not in map(str.lower, by)]
        are_months = all(map(_MONTH_NAME.fullmatch, self._dates.values()))
        self._years = years[:1] if are_months else []
        """The column of years in a table that has a row for each year, and a column for each month."""
        self.columns = [*kept, name, TIME]
        self.numeric = [*(column for column in inner.numeric if column not in dated), name]
        self.value = name

    def attributes(self, column: str) -> dict[str, Any]:
        if column != self._name:
            return super().attributes(column)
        units = {self._inner.attributes(one).get("units") or unit_in_name(one) or "" for one in self._dates} - {""}
        if len(units) > 1:
            raise InputError(
                f"The dated columns of {self.path} are in {' and '.join(sorted(units))}. Give them one unit."
            )
        return {"units": units.pop()} if units else {}

    def steps(self, coordinates: list[str], values: list[str]) -> list[str]:
        if self._name not in values:
            raise InputError(f'--wide names the values "{self._name}". Leave --value out, or give it that name.')
        return [TIME]

    def all_labels(self, name: str) -> np.ndarray | None:
        if name != TIME:
            return super().all_labels(name)
        return None if self._years else np.array(list(self._dates.values()))

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        dates = np.array(list(self._dates.values()))
        for wide in super().batches(
            [*numbers, *self._dates], [*labels, *(one for one in self._years if one not in numbers)], part
        ):
            values = np.column_stack([wide.pop(column) for column in self._dates])
            for rows in pieces(len(values), max(BATCH_ROWS // len(dates), 1)):
                batch = {name: np.repeat(column[rows], len(dates)) for name, column in wide.items()}
                times = np.tile(dates, len(values[rows]))
                for column in self._years:
                    places, years = step_labels(batch[column])
                    suffixes = looked_up(places, np.array([f" {year}" for year in (*years.labels, "")]), missing="")
                    times = np.where(suffixes == "", "", np.char.add(times, suffixes))
                yield batch | {self._name: values[rows].ravel(), TIME: times}

    def _is_added(self, name: str) -> bool:
        return name in (self._name, TIME)


def _families(columns: list[str]) -> dict[str, dict[str, str]]:
    """Return the date of each dated column, grouped by what else the names hold, such as "rain" in Rain1990."""
    families: dict[str, dict[str, str]] = {}
    for column in columns:
        if found := _split(column):
            families.setdefault(re.sub(r"[\W_]+", " ", found[0].replace(found[1][:4], "")).strip().lower(), {})[
                column
            ] = found[1]
    return families


def _split(name: str) -> tuple[str, str] | None:
    """Return what the name of a column holds beside its date, and that date."""
    for text in dict.fromkeys([name, _SUFFIX.sub("", name)]) if len(name) < _LONGEST_NAME else ():
        for start in _STARTS_OF_DATES.finditer(text):
            if date := _as_date(text[start.start() :]):
                return text[: start.start()] + name[len(text) :], date
    return None


def _as_date(text: str) -> str | None:
    if re.fullmatch(rf"({_YEAR})[-/]\d\d", text):  # a month or a season, which only all names together tell
        return text
    if match := _YEAR_FIRST.fullmatch(text):
        return f"{match[1] or match[4]}-{int(match[2] or match[5] or 1):02}-{match[3] or '01'}"
    if hour := re.fullmatch(rf"({_YEAR})(\d\d)(\d\d)_?(\d\d)(\d\d)?", text):
        return f"{hour[1]}-{hour[2]}-{hour[3]} {hour[4]}:{hour[5] or '00'}"
    if quarter := re.fullmatch(rf"({_YEAR})[-_. ]?Q([1-4])", text):
        return f"{quarter[1]}-{3 * int(quarter[2]) - 2:02}-01"
    text = text.replace("_", "-")
    return text if looks_like_date(text) or _MONTH_NAME.fullmatch(text) else None


def _chosen_family(families: dict[str, dict[str, str]], name: str, table: Table) -> dict[str, str]:
    wanted = re.sub(r"[\W_]+", " ", name).strip().lower()
    matches = [key for key in families if key == wanted] or [key for key in families if wanted in key.split()]
    matches = matches or [key for key in families if len(families[key]) > 1] or list(families)
    if not matches:
        raise InputError(
            f"--wide needs columns that are named by dates, such as 1990, Rain1990 or 2020-01-31, but {table.path} "
            f"has: {', '.join(table.columns[:30])}. If the dates are in a column, name it with --by."
        )
    if len(matches) > 1:
        examples = ", ".join(next(iter(families[key])) for key in matches[:20])
        raise InputError(
            f"{table.path} has several series, such as {examples}. Give --wide the name of one, without its date."
        )
    return families[matches[0]]
