"""What was understood of an input, for ``tiledinterp info``."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from tiledinterp.crs import crs_label, is_geographic, longitude_arc, longitude_spans, parse_crs
from tiledinterp.extent import Extent
from tiledinterp.grid import default_spacing
from tiledinterp.readers.columns import ALL, UnclearError, select_columns
from tiledinterp.readers.files import iter_points
from tiledinterp.readers.formats import open_table
from tiledinterp.readers.table import ReadOptions


def describe_file(path: str, options: ReadOptions) -> dict[str, Any]:
    """Facts that JSON can hold. The file is streamed, and an unclear choice of columns is one of the facts."""
    table = open_table(path, options)
    crs = parse_crs(table.crs if options.crs is None else options.crs)
    facts: dict[str, Any] = {
        "format": table.format,
        "columns": table.columns,
        "crs": crs.to_string() if crs else None,
        "crs_name": crs_label(crs),
    }
    options = options if options.values or table.value else replace(options, values=[ALL])
    try:
        chosen = select_columns(table, options)
    except UnclearError as question:
        rows = sum(len(batch[table.columns[0]]) for batch in table.batches([], table.columns[:1]))
        return facts | {"rows": rows, "question": str(question)}
    dropped, count, groups = Counter[str](), 0, set[Any]()
    boxes, spans, ranges, present = [], [], [], []
    for piece in iter_points(options, path, dropped):
        count += len(piece)
        boxes.append([piece.coords.min(axis=0), piece.coords.max(axis=0)])
        spans.append(longitude_spans(piece.coords[:, 0]))
        ranges.append(piece.value_range)
        present.append([int(np.isfinite(column).sum()) for column in piece.values.values()])
        groups.update([] if piece.groups is None else piece.groups.tolist())
    facts |= {"coordinates": chosen.coords, "rows": count + dropped.total(), "points_used": count}
    facts |= {"points_dropped": dropped.total(), "dropped": dict(dropped), "groups": len(groups)}
    if not count:
        return facts
    box = _merged(boxes)
    if is_geographic(crs):
        box[:, 0] = longitude_arc(_merged(spans))
    extent = Extent(count, tuple(box[0].tolist()), tuple(box[1].tolist()), crs)
    measured = zip(piece.names, np.sum(present, axis=0).tolist(), _merged(ranges).T.tolist(), strict=True)
    values = {name: {"count": found, "range": span if found else None} for name, found, span in measured}
    return facts | {"bounds": box.T.ravel().tolist(), "spacing": default_spacing(extent), "values": values}


def _merged(pairs: list[Any]) -> np.ndarray:
    stacked = np.array(pairs)
    return np.array([np.fmin.reduce(stacked[:, 0]), np.fmax.reduce(stacked[:, 1])])
