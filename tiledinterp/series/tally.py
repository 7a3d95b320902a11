"""How many samples each time step has, and their range. This is all that is known of a step before it is fitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tiledinterp.core.notices import notify
from tiledinterp.series.splitting import Series
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.pointset import PointSet

_SPREAD_EVENLY = 9  # steps from which the settings are chosen, beside the extreme ones
_NEGATIVE = 6  # steps that show whether a column really goes below 0, since its lowest values may be outliers


@dataclass(frozen=True, eq=False)
class Tally:
    """Figures for each of s time steps, and for each of k columns."""

    rows: np.ndarray
    """(s,)."""
    counts: np.ndarray
    """(k, s): the values that are not missing."""
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def of(cls, points: PointSet, series: Series) -> Tally:
        """Count `points` in one pass."""
        shape = len(points.names), series.stack.size
        whole = cls(np.zeros(shape[1], int), np.zeros(shape, int), np.full(shape, np.nan), np.full(shape, np.nan))
        for steps, part in points.gathered(partial(_of_piece, series)):
            whole.rows[steps] += part.rows
            whole.counts[:, steps] += part.counts
            whole.lowest[:, steps] = np.fmin(whole.lowest[:, steps], part.lowest)
            whole.highest[:, steps] = np.fmax(whole.highest[:, steps], part.highest)
        return whole

    def spread_evenly(self, count: int) -> list[int]:
        """Return up to `count` of the steps that have rows, from the first to the last."""
        return _spread(np.flatnonzero(self.rows), count)

    def among(self, steps: Sequence[int], count: int) -> list[int]:
        """Return all `steps`, or about `count` of them that include the fullest and those with the lowest values."""
        if len(steps) <= count:
            return list(steps)
        extreme = [self.rows[steps].argmax(), *np.nan_to_num(self.lowest[:, steps], nan=np.inf).argmin(axis=1)]
        return sorted({*(steps[int(place)] for place in extreme), *steps[:: 1 + len(steps) // count]})

    def telling_steps(self) -> list[int]:
        """Return the few steps that settings are chosen from: the extreme ones, and some from all over."""
        steps = {int(self.rows.argmax()), *self.spread_evenly(_SPREAD_EVENLY)}
        for counts, lowest, highest in zip(self.counts, self.lowest, self.highest, strict=True):
            steps |= {int(counts.argmax()), int(np.nan_to_num(highest - lowest).argmax())}
            values, firsts = np.unique(lowest, return_index=True)
            steps |= {*_spread(firsts[values < 0], _NEGATIVE)}
        return sorted(step for step in steps if self.rows[step])

    def report_gaps(self, series: Series, names: list[str]) -> None:
        """Give notices about the steps that lack rows, or values in one of the columns `names`."""
        if empty := np.flatnonzero(self.rows == 0).tolist():
            notify("empty", f"There are no samples for {series.listed(empty)}, so the grid is empty there.")
        for name, counts in zip(names, self.counts, strict=True):
            if empty := np.flatnonzero((counts == 0) & (self.rows > 0)).tolist():
                text = f'"{name}" has no samples for {series.listed(empty)}, so it is empty there.'
                notify("empty", text, column=name)


def _spread(steps: np.ndarray, count: int) -> list[int]:
    places = np.linspace(0, len(steps) - 1, min(count, len(steps))).round().astype(int)
    return steps[places].tolist()


def _of_piece(series: Series, points: LoadedPoints) -> tuple[np.ndarray, Tally]:
    """Return the steps that occur in a piece, and their tally."""
    numbers = series.numbers(points)
    rows = np.bincount(numbers)
    lowest, highest = np.full((2, len(points.names), len(rows)), np.nan)
    for column, values in enumerate(points.values.values()):
        np.fmin.at(lowest[column], numbers, values)
        np.fmax.at(highest[column], numbers, values)
    counts = [rows - np.bincount(numbers[np.isnan(values)], minlength=len(rows)) for values in points.values.values()]
    steps = np.flatnonzero(rows)
    return steps, Tally(rows[steps], np.array(counts)[:, steps], lowest[:, steps], highest[:, steps])
