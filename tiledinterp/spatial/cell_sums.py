"""Statistics of cells that can be summed piece by piece, so that only the sums need to be kept or shuffled.

Each sum is held in two floats, which makes it exact for all but extreme ranges of numbers. The result therefore has the
same bits for any order of the rows and any cutting into pieces. An iterative solver would magnify any difference.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tiledinterp.jit.compiler import kernel
from tiledinterp.jit.exact import two_product, two_sum
from tiledinterp.spatial.cells import ByCell, cell_labels, grid_coords
from tiledinterp.spatial.loaded_points import LoadedPoints

SUMMED = ("mean", "sum", "count", "min", "max", "range")
"""The statistics. "range" turns a single column into three: its "min", "max" and "count"."""
_RULES: dict[str, np.ufunc] = {"min": np.fmin, "max": np.fmax, "count": np.add}


@dataclass(frozen=True)
class CellSums(ByCell):
    """A `Reduction` to one row for each cell, in three steps: `summed`, `merged` and `finished`.

    Sums travel as points, each at the place of one row of its cell. A column is named by a rule and its subject.
    """

    statistic: str
    keeps_places: bool = False
    """Whether a row gets the mean position and covariates of its cell, and the total weight. Else it is centred."""

    @property
    def name(self) -> str:
        return f"summed {self.statistic} {self.keeps_places}"

    def __call__(self, points: LoadedPoints) -> LoadedPoints:
        return self.finished(self.summed(points), like=points)

    def summed(self, points: LoadedPoints) -> LoadedPoints:
        """Return the sums of each cell that holds any of the `points`."""
        labels, first = cell_labels(points.coords, points.step_positions.values(), self.grid)
        columns: dict[str, np.ndarray] = {}
        for rule, subject, terms in self._terms(points):
            columns |= _combined(rule, subject, labels, len(first), terms)
        return self._at_rows(points, first, columns)

    def merged(self, sums: LoadedPoints) -> LoadedPoints:
        """Combine the rows of `sums` that belong to one cell."""
        labels, first = cell_labels(sums.coords, sums.step_positions.values(), self.grid)
        columns: dict[str, np.ndarray] = {}
        for name, terms in sums.values.items():
            rule, subject = name.split(" ", 1)
            if rule != "rest":
                columns |= _combined(rule, subject, labels, len(first), terms, sums.values.get(f"rest {subject}"))
        return self._at_rows(sums, first, columns)

    def finished(self, sums: LoadedPoints, like: LoadedPoints) -> LoadedPoints:
        """Turn `sums`, with one row for each cell, into points with the columns of `like`."""
        found = sums.values

        def total(subject: str) -> np.ndarray:
            return found[f"sum {subject}"] if f"sum {subject}" in found else found[f"count {subject}"]

        def mean(subject: str) -> np.ndarray:
            weight = f"weight of {subject}" if f"sum weight of {subject}" in found else "rows"
            means = np.empty(len(sums))
            _divide(total(subject), found[f"rest {subject}"], total(weight), means)
            return means

        def of_column(statistic: str, name: str) -> np.ndarray:
            subject = "rows" if statistic == "count" else f"value {name}"
            return mean(subject) if statistic == "mean" else found[f"{statistic} {subject}"]

        if self.statistic == "range":
            values = {statistic: of_column(statistic, like.names[0]) for statistic in _RULES}
        else:
            values = {name: of_column(self.statistic, name) for name in like.names}
        cells = like.changed(values=values, gradients=None, groups=None, step_positions=sums.step_positions)
        if not self.keeps_places:
            return cells.changed(coords=self.centres(sums.coords), weights=None, covariates={})
        return cells.changed(
            coords=np.column_stack([mean(f"axis {axis}") for axis in range(like.ndim)]),
            weights=None if like.weights is None else total("rows"),
            covariates={name: mean(f"covariate {name}") for name in like.covariates},
        )

    def _at_rows(self, points: LoadedPoints, first: np.ndarray, columns: dict[str, np.ndarray]) -> LoadedPoints:
        """Return the `columns` as points at the places of the rows `first`."""
        steps = {name: positions[first] for name, positions in points.step_positions.items()}
        bare = points.changed(weights=None, gradients=None, groups=None, covariates={}, step_positions=steps)
        return bare.changed(coords=points.coords.take(first, axis=0), values=columns)

    def _terms(self, points: LoadedPoints) -> Iterator[tuple[str, str, np.ndarray]]:
        """Yield each rule, the name of what it combines, and its term (n,) for each row. NaN counts for nothing."""
        ones, values = np.broadcast_to(1.0, len(points)), {f"value {name}": v for name, v in points.values.items()}
        if self.statistic != "mean":
            for rule in _RULES if self.statistic == "range" else [self.statistic]:
                subjects = {"rows": ones} if rule == "count" else values
                yield from ((rule, subject, terms) for subject, terms in subjects.items())
            return
        weights = ones if points.weights is None else points.weights
        yield "count" if points.weights is None else "sum", "rows", weights
        for subject, column in values.items() if len(values) > 1 else ():  # only then can a row lack a value
            yield "sum", f"weight of {subject}", np.where(np.isnan(column), 0.0, weights)
        if self.keeps_places:
            values |= {f"axis {axis}": along for axis, along in enumerate(grid_coords(points.coords, self.grid).T)}
            values |= {f"covariate {name}": column for name, column in points.covariates.items()}
        for subject, column in values.items():
            yield "sum", subject, column if points.weights is None else column * weights


def _combined(
    rule: str, subject: str, labels: np.ndarray, count: int, terms: np.ndarray, rests: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Combine the `terms` under each of `count` labels. A sum comes with the rest that its float cannot hold."""
    if rule != "sum":
        combined = np.full(count, 0.0 if rule == "count" else np.nan)
        _RULES[rule].at(combined, labels, terms)
        return {f"{rule} {subject}": combined}
    sums, rest = np.zeros(count), np.zeros(count) if rests is None else np.bincount(labels, rests, count)
    _add_up(labels, np.require(terms, requirements=["C", "W"]), sums, rest)
    return {f"sum {subject}": sums, f"rest {subject}": rest}


@kernel
def _add_up(labels: np.ndarray, terms: np.ndarray, sums: np.ndarray, rests: np.ndarray) -> None:
    for row, label in enumerate(labels):
        if not np.isnan(terms[row]):
            sums[label], error = two_sum(sums[label], terms[row])
            rests[label] += error
    for label in range(len(sums)):
        sums[label], rests[label] = two_sum(sums[label], rests[label])


@kernel
def _divide(sums: np.ndarray, rests: np.ndarray, weights: np.ndarray, means: np.ndarray) -> None:
    """Divide with one rounding, so that the mean of equal numbers is that number."""
    for row in range(len(means)):
        first = sums[row] / weights[row]
        product, error = two_product(first, weights[row])
        means[row] = first + (sums[row] - product - error + rests[row]) / weights[row]
