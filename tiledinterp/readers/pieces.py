"""Reading one table as points, piece by piece."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tiledinterp.core.crs import is_geographic
from tiledinterp.core.drops import UNCHOSEN, NoPointsError
from tiledinterp.core.meanings import coded
from tiledinterp.core.notices import collect_notices, notify
from tiledinterp.core.units import Conversion, degrees_in
from tiledinterp.errors import InputError
from tiledinterp.folders.locations import absolute
from tiledinterp.readers.columns import check_units
from tiledinterp.readers.doubts import FlagReview
from tiledinterp.readers.joining import Joining
from tiledinterp.readers.labels import clean_labels, text_columns
from tiledinterp.readers.markers import warn_of_markers, warn_of_totals, without_markers
from tiledinterp.readers.mixups import check_axis_names, check_rows_on_the_globe
from tiledinterp.readers.opened import OpenedTable
from tiledinterp.readers.steps import StepColumns
from tiledinterp.readers.table import SEGMENTS, Batch, Part, ReadOptions
from tiledinterp.readers.where.rows import RowTest
from tiledinterp.readers.withheld import without_withheld_rows
from tiledinterp.spatial.loaded_points import LoadedPoints

_FIRST_ROWS = 10_000  # rows that are read to judge the magnitude of a column's values
_ROWS = " rows"  # the key of each row's number in a batch


def iter_points(
    options: ReadOptions,
    item: Any,
    dropped: Counter[str],
    lines: Counter[str] | None = None,
    *,
    joining: Joining | None = None,
) -> Iterator[LoadedPoints]:
    """Yield the points of `item`, which is a table or a (path, part), in pieces of bounded size.

    Dropped rows are counted in `dropped`, and lines of text that are not rows in `lines`. For one of several files,
    `joining` gives the units and the steps. The pieces keep the file's own CRS.
    """
    source, part = item if isinstance(item, tuple) else (item, None)
    reader = _Reader(source, options, joining, dropped)
    yield from reader.pieces(part, in_parts=isinstance(item, tuple))
    if lines is not None:
        lines.update(reader.table.lines)


class _Reader:
    """Takes the batches of a table through markers, flags, the user's condition and units, to points."""

    def __init__(self, source: Any, options: ReadOptions, joining: Joining | None, dropped: Counter[str]) -> None:
        if joining and options.window and options.window.crs is None:  # the grid will be in the files' common system
            options = replace(options, window=replace(options.window, crs=joining.crs))
        self._options, self._dropped = options, dropped
        self._open = partial(OpenedTable.of, source, options, joining.names[absolute(source)] if joining else None)
        opened = self._open()
        if joining and joining.steps and not opened.chosen.by and {*joining.steps} <= {*opened.table.columns}:
            opened = replace(opened, chosen=replace(opened.chosen, by=list(joining.steps)))
        self.table, self._chosen, self._crs = table, chosen, crs = opened.table, opened.chosen, opened.crs

        self._attributes = {
            name: opened.attributes(name) for name in (*chosen.coords, *opened.roles.values(), *chosen.by)
        }
        check_units(table, chosen.coords, crs)
        check_axis_names(
            chosen.coords, [table.attributes(name).get("units") for name in chosen.coords], crs, table.path
        )
        self._conversions = self._angles_to_degrees()
        unnamed = "value" if len(chosen.values) == 1 else "value_{}"
        self._names = {column: column if table.named else unnamed.format(column) for column in chosen.values}
        if joining:
            self._names |= joining.value_names(opened)
            joining.check_crs(opened)
            for name, (change, attributes) in joining.conversions(opened).items():
                self._conversions[name], self._attributes[name] = change, attributes

        self._labelled = text_columns(table, chosen.values, options.markers)
        self._test = self._row_test()
        tested = self._test.columns if self._test else []
        self._steps = StepColumns(table, chosen, options, tested, self._conversions, reopen=self._open)
        used, others = [*chosen.coords, *chosen.values], [*filter(None, [chosen.weights]), *chosen.covariates.values()]
        self._texts = [*self._labelled, *filter(None, [chosen.groups]), *chosen.by]
        self._flags = FlagReview(table, options, used=used, spoken_for=[*others, *self._texts, *tested])
        table.codes = self._flags.columns
        self._numbers = [name for name in dict.fromkeys([*used, *others]) if name not in self._labelled]
        self._tested = [name for name in tested if name not in (*self._numbers, *self._texts)]
        self._first_values: dict[str, np.ndarray] = {}

    def pieces(self, part: Part, *, in_parts: bool) -> Iterator[LoadedPoints]:
        numbers = [*self._numbers, *(name for name in self._tested if name in self.table.numeric)]
        texts = [*self._texts, *self._flags.columns, *(name for name in self._tested if name not in numbers)]
        is_start, rows_read = part is None or not part[0], 0
        for batch in self.table.batches(numbers, list(dict.fromkeys(texts)), part):
            count = len(batch[numbers[0]])
            if is_start and is_geographic(self._crs):
                batch[_ROWS] = np.arange(rows_read, rows_read := rows_read + count)
            for name in numbers:
                batch[name] = without_markers(batch[name], self._options.nodata, partial(self._start_of, name))
            batch = self._kept_rows(batch)
            if len(batch[numbers[0]]) == 0:
                continue
            if self._chosen.groups is None and SEGMENTS in batch:
                self._use_late_segments(in_parts=in_parts)
            self._review(batch)
            self._convert(batch)
            if (piece := self._as_points(batch)) is not None:
                yield self._steps.with_all_labels(piece, is_start=is_start)
        self._dropped.update(+self.table.skipped)

    def _row_test(self) -> RowTest | None:
        if self._options.where is None:
            return None
        test = RowTest(self._options.where, self.table, self._options)
        for name in test.columns:
            if name not in self._chosen.coords and not self.table.can_label(
                name, [*self._chosen.coords, *self._chosen.values]
            ):
                raise InputError(f'"{name}" in {self.table.path} has not one value for each sample, as --where needs.')
        return test

    def _angles_to_degrees(self) -> dict[str, Conversion]:
        """Return the conversion of a longitude and a latitude that are in radians."""
        names = self._chosen.coords[:2] if is_geographic(self._crs) else []
        sizes = {name: degrees_in(self._attributes[name].get("units")) or 1 for name in names}
        return {name: Conversion(size) for name, size in sizes.items() if size != 1}

    def _start_of(self, name: str) -> np.ndarray:
        """Return the first values of a column, from the start of the file whichever part is being read."""
        if name not in self._first_values:
            with collect_notices():  # the main read gives these notices
                batches = self._open().table.batches([name], [])
                self._first_values[name] = next((batch[name][:_FIRST_ROWS] for batch in batches), np.empty(0))
        return self._first_values[name]

    def _kept_rows(self, batch: Batch) -> Batch:
        self._dropped.update(+self.table.skipped)
        self.table.skipped.clear()
        batch = without_withheld_rows(batch, self._chosen, self._dropped, path=self.table.path)
        if self._test is None or (kept := self._test.passes(batch)).all():
            return batch
        self._dropped[UNCHOSEN] += int(np.count_nonzero(~kept))
        return {name: column[kept] for name, column in batch.items()}

    def _use_late_segments(self, *, in_parts: bool) -> None:
        """Use segment labels that start far down a file as groups, unless it is read in parts."""
        if not in_parts:
            self._chosen = replace(self._chosen, groups=SEGMENTS)
            return
        notify(
            "file",
            f"{self.table.path} is read in parts, and its first rows have no segment label, so its labels are not used "
            "as groups. To use them, put a label above the first row.",
        )

    def _review(self, batch: Batch) -> None:
        for name in self._numbers:
            warn_of_markers(name, batch[name])
        warn_of_totals(self.table.path, [batch[name] for name in self._numbers])
        self._flags.review(batch, self._chosen.values)

    def _convert(self, batch: Batch) -> None:
        for name, change in self._conversions.items():
            if name in self._numbers:
                batch[name] = change(batch[name])
        if self._chosen.weights and (of_values := self._conversions.get(self._chosen.values[0])):
            batch[self._chosen.weights] = batch[self._chosen.weights] / of_values.scale**2
        if is_geographic(self._crs) and len(self._chosen.coords) > 1:
            check_rows_on_the_globe(batch, self._chosen, batch.get(_ROWS), self.table.path)

    def _as_points(self, batch: Batch) -> LoadedPoints | None:
        chosen, names = self._chosen, self._names
        values, meanings = {name: batch[column] for column, name in names.items()}, {}
        for column in self._labelled:
            values[names[column]], meanings[names[column]] = coded(clean_labels(batch[column], self._options.markers))
        try:
            with collect_notices():
                piece = LoadedPoints(
                    np.column_stack([batch[name] for name in chosen.coords]),
                    values,
                    weights=batch[chosen.weights] if chosen.weights else None,
                    groups=batch[chosen.groups] if chosen.groups else None,
                    crs=self._crs,
                    covariates={name: batch[column] for name, column in chosen.covariates.items()},
                    by=self._steps.labels(batch),
                )
        except NoPointsError as error:
            self._dropped.update(self._steps.reportable_drops(error.dropped))
            return None
        self._dropped.update(self._steps.reportable_drops(piece.dropped))

        columns = (
            {name: column for column, name in names.items()} | {name: name for name in chosen.by} | chosen.covariates
        )
        axes = [{"long_name": name} if self.table.named else {} for name in chosen.coords]
        return piece.with_meanings(meanings).changed(
            sources=(self.table.path,),
            attributes={name: self._attributes[column] for name, column in columns.items()},
            axis_attributes=tuple(
                axis | self._attributes[name] for axis, name in zip(axes, chosen.coords, strict=True)
            ),
        )
