"""The summary of an input file that ``tiledinterp info`` prints."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tiledinterp.core.crs import crs_label, parse_crs
from tiledinterp.core.extent import merge_spans
from tiledinterp.core.notices import collect_notices, notify
from tiledinterp.core.spacing import default_spacing
from tiledinterp.readers.columns import ALL, Selection, UnclearError, select_columns, select_coordinates
from tiledinterp.readers.misplaced import review_extent
from tiledinterp.readers.opened import open_with_name
from tiledinterp.readers.pieces import iter_points
from tiledinterp.readers.streamed_places import PlaceTally
from tiledinterp.readers.table import CellError, ReadOptions, Table
from tiledinterp.readers.text import TextTable
from tiledinterp.series.labels import sorted_labels
from tiledinterp.spatial.concatenation import concatenate
from tiledinterp.spatial.loaded_points import LoadedPoints


def describe_file(path: str, options: ReadOptions) -> dict[str, Any]:
    """Stream a file and return a JSON-ready summary. An unclear choice of columns is reported, not raised."""
    table = open_with_name(path, options)
    crs = parse_crs(table.crs if options.crs is None else options.crs)
    facts: dict[str, Any] = {
        "format": table.format,
        "columns": table.columns,
        "crs": crs.to_string() if crs else None,
        "crs_name": crs_label(crs),
    }
    try:
        chosen, tally = _tally_readable_columns(path, table, options)
    except UnclearError as question:
        rows = sum(len(batch[table.columns[0]]) for batch in table.batches([], table.columns[:1]))
        return facts | {"rows": rows, "question": str(question)} | _line_facts(table, {"row": rows}, table.lines)
    facts |= {
        "coordinates": chosen.coords,
        "rows": tally.count + tally.dropped.total(),
        "points_used": tally.count,
        "points_dropped": tally.dropped.total(),
        "dropped": dict(tally.dropped),
        "groups": len(tally.groups),
    }
    facts |= _line_facts(table, {"point": tally.count, "dropped row": tally.dropped.total()}, tally.lines)
    if not tally.count:
        return facts

    sample = concatenate(tally.samples)
    for name in sample.by_names:
        meaning = sample.meaning(name)
        labels, _ = sorted_labels(name, meaning.labels, meaning)
        facts.setdefault("steps", {})[name] = len(labels)
    survey = tally.survey(lambda: iter_points(tally.options, path, Counter()))
    review_extent(survey.extent)
    survey.report_strays()
    bounds = np.transpose([tally.extent.lower, tally.extent.upper]).ravel().tolist()
    values = tally.values() if chosen.values else {}
    return facts | {"bounds": bounds, "spacing": default_spacing(survey.extent), "values": values}


def _tally_readable_columns(path: str, table: Table, options: ReadOptions) -> tuple[Selection, _Tally]:
    """Tally the named columns. If none were named, tally all numeric columns except any with an unreadable cell."""
    if options.values or table.value:
        return select_columns(table, options), _Tally.of(path, options)
    try:
        chosen = select_columns(table, replace(options, values=[ALL]))
    except UnclearError:
        coords = select_coordinates(table, options, ndim=3 if options.z else 2)
        chosen = Selection(coords=coords, values=[], weights=None, groups=None)

    axes: dict[str, Any] = dict(zip("xyz", chosen.coords, strict=False))
    if table.xy == tuple(chosen.coords[:2]):
        axes = {}
    has_choice = len(chosen.values) > 1
    while True:
        # With no values, a coordinate stands in for them, so that the positions are still counted.
        reading = replace(options, values=chosen.values or chosen.coords[:1], **axes)
        try:
            with collect_notices(forward=True):  # give each notice once, and only for the attempt that succeeds
                return chosen, _Tally.of(path, reading)
        except CellError as error:
            if error.column not in chosen.values or not (has_choice or error.is_limit):
                raise
            notify("file", f'"{error.column}" is not described. {error}', column=error.column)
            chosen = replace(chosen, values=[name for name in chosen.values if name != error.column])


def _line_facts(table: Table, rows: dict[str, int], others: Counter[str]) -> dict[str, Any]:
    """Count the lines of a text table by kind, such as point, header or comment."""
    if not isinstance(table, TextTable):
        return {}
    lines = {kind: count for kind, count in (rows | others).items() if count}
    return {"lines": lines, "lines_total": sum(lines.values())}


@dataclass(kw_only=True)
class _Tally(PlaceTally):
    """Running totals of a file's points, dropped rows, groups and value ranges."""

    options: ReadOptions
    lines: Counter[str] = field(default_factory=Counter)
    dropped: Counter[str] = field(default_factory=Counter)
    groups: set[Any] = field(default_factory=set)
    ranges: list[np.ndarray] = field(default_factory=list)
    present: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, path: str, options: ReadOptions) -> _Tally:
        tally = cls(options=options)
        for piece in iter_points(options, path, tally.dropped, tally.lines):
            tally.add(piece)
        if tally.groups and tally.samples[0].groups is None:  # the rows above the first label form a group too
            tally.groups.add("")
        return tally

    def add(self, piece: LoadedPoints) -> None:
        super().add(piece)
        self.ranges.append(piece.value_range)
        self.present.update({name: int(np.isfinite(column).sum()) for name, column in piece.values.items()})
        if piece.groups is not None:
            self.groups.update(piece.groups.tolist())

    def values(self) -> dict[str, dict[str, Any]]:
        measured = zip(self.present.items(), merge_spans(self.ranges).T.tolist(), strict=True)
        return {name: {"count": count, "range": span if count else None} for (name, count), span in measured}
