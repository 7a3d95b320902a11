"""Evaluating a model at the rows of a table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tiledinterp.crs import check_degrees, parse_crs, same_crs, transform
from tiledinterp.engine.review import review_range
from tiledinterp.errors import counted, notify
from tiledinterp.methods.base import Model
from tiledinterp.readers.columns import check_units, select_coordinates
from tiledinterp.readers.formats import open_table
from tiledinterp.readers.markers import without_markers
from tiledinterp.readers.table import ReadOptions


class Targets:
    """A table of places. Its coordinate columns have the names in `options`, or else usual ones."""

    def __init__(self, path: str, options: ReadOptions, crs: Any, ndim: int) -> None:
        self._table, self._options = open_table(path, ReadOptions(nodata=options.nodata)), options
        named = {axis: None for axis in "xy" if getattr(options, axis) not in self._table.columns}
        self._axes = select_coordinates(self._table, replace(options, **named), ndim)  # type: ignore[arg-type]
        self._table.coordinates = self._axes[:2]
        self._crs = parse_crs(self._table.crs or crs)
        check_units(self._axes, self._crs, path)

    def predicted(self, model: Model, data_range: np.ndarray) -> Iterator[list[tuple[str, np.ndarray]]]:
        """Batches of the table's own columns, followed by one for each of the model's."""
        table, target, empty = self._table, model.extent.crs, 0
        others = [name for name in table.columns if name not in self._axes]
        names = [f"{name}_predicted" if name in table.columns else name for name in model.names]
        ends = data_range[0], data_range[1]
        for batch in table.batches(self._axes, others):
            coords = np.column_stack([without_markers(batch[axis], self._options.nodata) for axis in self._axes])
            check_degrees(coords, self._crs)
            if self._crs is not None and target is not None and not same_crs(self._crs, target):
                coords = transform(coords, self._crs, target)
            values = model.predict(coords).reshape(len(coords), len(names))
            ends = np.fmin.reduce(np.vstack([ends[0], values])), np.fmax.reduce(np.vstack([ends[1], values]))
            empty += int(np.isnan(values).any(axis=1).sum())
            yield [*((name, batch[name]) for name in table.columns), *zip(names, values.T, strict=True)]
        for name, low, high, span in zip(names, *ends, data_range.T, strict=True):
            review_range(name, (low, high), span)
        if empty:
            notify(f"Could not predict {counted(empty, 'row')}: beyond the method's reach, or without coordinates.")
