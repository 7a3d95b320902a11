"""Evaluating a model at the rows of a table, and tabulating what it predicts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tiledinterp.crs import check_degrees, parse_crs, same_crs, transform
from tiledinterp.engine.pointwise import Pointwise
from tiledinterp.engine.review import Expectation
from tiledinterp.engine.validation import Score
from tiledinterp.errors import collect_notices, counted, notify
from tiledinterp.meanings import looked_up
from tiledinterp.methods.base import Model
from tiledinterp.points import Points
from tiledinterp.readers.columns import check_units, select_coordinates
from tiledinterp.readers.formats import open_table
from tiledinterp.readers.markers import without_markers
from tiledinterp.readers.table import Batch, ReadOptions


class Targets:
    """A table of places. Its coordinate columns have the names in `options`, or else usual ones."""

    def __init__(self, path: str, options: ReadOptions, crs: Any, ndim: int) -> None:
        self._table, self._options = open_table(path, ReadOptions(nodata=options.nodata)), options
        named = {axis: None for axis in "xy" if getattr(options, axis) not in self._table.columns}
        self._axes = select_coordinates(self._table, replace(options, **named), ndim)  # type: ignore[arg-type]
        self._table.coordinates = self._axes[:2]
        self._crs = parse_crs(self._table.crs or crs)
        check_units(self._axes, self._crs, path)

    def predicted(self, model: Model, steps: Pointwise) -> Iterator[list[tuple[str, np.ndarray]]]:
        """Batches of the table's own columns, followed by one for each of the user's value columns."""
        table, points = self._table, steps.declared
        others = [name for name in table.columns if name not in self._axes]
        expectations = Expectation.of_each(points, model.method)
        empty = 0
        with collect_notices(forward=True):  # each once, and not once per batch
            for batch in table.batches(self._axes, others):
                coords = self._coords(batch, model.extent.crs)
                values = steps.finished(model.predict(coords).reshape(len(coords), len(model.names)))
                empty += int(np.isnan(values).any(axis=1).sum())

                columns = [(name, batch[name]) for name in table.columns]
                for name, column, expectation in zip(points.names, values.T, expectations, strict=True):
                    if not np.isnan(column).all():
                        expectation.review((np.nanmin(column), np.nanmax(column)))
                    columns.append(
                        (f"{name}_predicted" if name in table.columns else name, _written(points, name, column))
                    )
                yield columns
        if empty:
            notify(f"Could not predict {counted(empty, 'row')}: beyond the method's reach, or without coordinates.")

    def _coords(self, batch: Batch, target: Any) -> np.ndarray:
        coords = np.column_stack([without_markers(batch[axis], self._options.nodata) for axis in self._axes])
        check_degrees(coords, self._crs)
        if self._crs is not None and target is not None and not same_crs(self._crs, target):
            return transform(coords, self._crs, target)
        return coords


def residual_table(points: Points, score: Score) -> list[tuple[str, np.ndarray]]:
    """Named columns: the rows of `points`, with what cross-validation made of each."""
    columns = list(zip("xyz", points.coords.T, strict=False))
    if points.groups is not None:
        columns.append(("group", points.groups))
    predictions, residuals = (array.reshape(len(points), -1).T for array in (score.predicted, score.residuals))
    for name, predicted, residual in zip(points.names, predictions, residuals, strict=True):
        columns.append((name, _written(points, name, points.values[name])))
        columns.append((f"{name}_predicted", _written(points, name, predicted)))
        columns.append((f"{name}_residual", residual))
    return columns


def _written(points: Points, name: str, values: np.ndarray) -> np.ndarray:
    """`values` of a column as a table shows them: as labels, if it has any."""
    labels = points.labels.get(name)
    return looked_up(values, np.array(labels, dtype=object), missing="") if labels else values
