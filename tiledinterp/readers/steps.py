"""The `by` columns that divide a table into time steps, and a notice when such a column seems to be overlooked."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tiledinterp.core.meanings import merged_meanings, step_labels
from tiledinterp.core.notices import collect_notices, notify
from tiledinterp.core.units import Conversion
from tiledinterp.errors import InputError
from tiledinterp.readers.columns import Selection
from tiledinterp.readers.labels import clean_labels
from tiledinterp.readers.opened import OpenedTable
from tiledinterp.readers.table import Batch, ReadOptions, Table, as_floats
from tiledinterp.series.dates import is_named_like_date, looks_like_date
from tiledinterp.spatial.equal_rows import mixed_bits
from tiledinterp.spatial.loaded_points import LoadedPoints

_REPEATED = 0.25  # the least share of rows that repeat an earlier position; ties and crossings are far fewer
_ROWS_PER_DATE = 2  # the least average; with fewer, the column is the time of each reading, as at a base station
_JUDGED = 50  # labels that are checked for looking like dates


class StepColumns:
    """The time-step labels of one table, read batch by batch."""

    def __init__(
        self,
        table: Table,
        chosen: Selection,
        options: ReadOptions,
        tested: list[str],
        conversions: Mapping[str, Conversion],
        reopen: Callable[[], OpenedTable],
    ) -> None:
        """`tested` are the columns of the user's condition, which may rule whole steps out."""
        self._table = table
        self._chosen = chosen
        self._options = options
        self._conversions = conversions
        self._reopen = reopen
        self._is_reviewed = bool(chosen.by or options.by)
        known = {name: table.all_labels(name) for name in chosen.by}
        self._is_array = any(labels is not None for labels in known.values()) or bool(chosen.by and not options.by)
        known = {name: labels for name, labels in known.items() if not _may_rule_out(table, tested, name, labels)}
        self._known = {
            name: step_labels(self._converted(name, labels))[1] for name, labels in known.items() if labels is not None
        }

    def labels(self, batch: Batch) -> Batch:
        """Return the cleaned labels of each `by` column in `batch`."""
        return {
            name: self._cleaned(self._table.as_steps(name, self._converted(name, batch[name])))
            for name in self._chosen.by
        }

    def reportable_drops(self, dropped: Mapping[str, int]) -> Mapping[str, int]:
        """Return the counts in `dropped` to report. A gap in an array of stations and times is not a dropped row."""
        return {
            reason: count for reason, count in dropped.items() if not (self._is_array and reason == "without a value")
        }

    def with_all_labels(self, piece: LoadedPoints, *, is_start: bool) -> LoadedPoints:
        """Return `piece` with every known label and the date order. Check the first piece for an overlooked `by`."""
        if is_start and not self._is_reviewed:
            self._is_reviewed = True
            self._suggest_by(piece)
        if not self._chosen.by:
            return piece
        meanings = merged_meanings([self._known, {name: piece.meaning(name) for name in self._chosen.by}])
        declared: Any = {"date_order": self._options.date_order, "last_year": self._options.last_year}
        return piece.with_meanings({name: meaning._replace(**declared) for name, meaning in meanings.items()})

    def _converted(self, name: str, cells: np.ndarray) -> np.ndarray:
        """Convert levels to the common unit, and round them, since 85000 Pa and 850 hPa must be one label."""
        if name not in self._conversions:
            return cells
        return np.round(self._conversions[name](as_floats(cells, name, self._table.path)), 9)

    def _cleaned(self, cells: np.ndarray) -> np.ndarray:
        if cells.dtype.kind in "OU" and all(isinstance(cell, str | None) for cell in cells.tolist()):
            return clean_labels(cells, self._options.markers)
        return cells

    def _suggest_by(self, piece: LoadedPoints) -> None:
        """Suggest --by if positions repeat under different dates in a column that is not being read."""
        table, chosen = self._table, self._chosen
        unused = [name for name in table.columns if name not in (*chosen.coords, *chosen.values)]
        suspects = [name for name in unused if _is_named_like_step(name) or name not in table.numeric]
        if not suspects or _repeats(mixed_bits(piece.coords.T)) < _REPEATED * len(piece):
            return
        for name in sorted(suspects, key=lambda name: not _is_named_like_step(name)):
            if self._separates_repeats(name):
                notify(
                    "dates",
                    f'Places in {table.path} repeat under different dates in "{name}", and all their rows go into one '
                    f'grid. For a grid of each date, pass --by "{name}" (by="{name}" in Python).',
                    column=name,
                )
                return

    def _separates_repeats(self, name: str) -> bool:
        try:
            with collect_notices():  # the main read gives these notices
                table = self._reopen().table
                batch = next(iter(table.batches(self._chosen.coords, [name])))
                dates, meaning = step_labels(table.as_steps(name, batch[name]))
        except InputError:
            return False
        if not _is_named_like_step(name) and not all(map(looks_like_date, meaning.labels[:_JUDGED])):
            return False
        places = [batch[axis] for axis in self._chosen.coords]
        separated = _repeats(mixed_bits(places)) - _repeats(mixed_bits([*places, dates]))
        return separated >= _REPEATED * len(dates) and len(dates) >= _ROWS_PER_DATE * len(meaning.labels)


def _may_rule_out(table: Table, tested: list[str], name: str, labels: np.ndarray | None) -> bool:
    """Tell whether a condition on the columns `tested` chooses among the labels of `name`, or they are unknown."""
    return labels is None or any(table.follows(column, name) for column in tested)


def _is_named_like_step(name: str) -> bool:
    return is_named_like_date(name) or name.lower() in ("year", "yr", "week", "season", "epoch")


def _repeats(hashes: np.ndarray) -> int:
    return int(np.count_nonzero(np.diff(np.sort(hashes)) == 0))
