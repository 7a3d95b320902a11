"""Least squares for the nodes of a grid, with a penalty on their curvature and slope."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tiledinterp.errors import notify
from tiledinterp.solvers.krylov import Operator, conjugate_gradients
from tiledinterp.solvers.multigrid import footprints
from tiledinterp.solvers.multigrid.cycle import Equations, Level
from tiledinterp.solvers.multigrid.diagonals import Shape, Term
from tiledinterp.solvers.multigrid.footprints import Window

MAX_ITERATIONS = 1500


@dataclass(frozen=True, eq=False)
class GridProblem:
    """Minimise Σ wᵢ ((A g)ᵢ − fᵢ)² + curvature ‖L g‖² + slope ‖∇g‖². Axes are (z, y, x), of length 1 if unused."""

    shape: Shape
    spacing: np.ndarray
    """(3,), in units of the spacing along x."""
    windows: list[Window]
    weights: np.ndarray
    values: np.ndarray
    """(n, k)."""

    def take(self, rows: np.ndarray) -> GridProblem:
        """The same grid with fewer samples."""
        windows = [(start[rows], weights[rows]) for start, weights in self.windows]
        return GridProblem(self.shape, self.spacing, windows, self.weights[rows], self.values[rows])

    def predict(self, nodes: np.ndarray) -> np.ndarray:
        """A g: (n, k), for `nodes` (k, z, y, x)."""
        return np.column_stack([footprints.sample(self.shape, self.windows, layer.ravel()) for layer in nodes])

    def solve(self, curvature: float, slope: float, tolerance: float) -> tuple[np.ndarray, float]:
        """The nodes (k, z, y, x), and the size of the last steps as a share of the data's range."""
        nodes, remainder, determined = self._trend(plane=slope == 0)
        if not determined:
            notify("The points are too few or too collinear to fix the grid's tilt and twist, so it has the least.")
        # Dividing by the curvature's factor leaves whole numbers in its stencil, whose sums cancel exactly.
        terms = _penalty(self.shape, self.spacing, slope / curvature if determined else 1e-6)
        weights = self.weights / curvature
        top = Level(
            Equations(shape=self.shape, spacing=self.spacing, terms=terms, windows=self.windows, weights=weights)
        )
        worst = 0.0
        stencil, image = top.stencil, top.stencil.vector()
        for layer, rest, values in zip(nodes, remainder.T, self.values.T, strict=True):
            right = stencil.vector()
            footprints.spread(self.shape, self.windows, rest * self.weights / curvature, right[stencil.margin :])
            solution, step = iterate(lambda vector: top.multiply(vector, image), top.cycle, right, values, tolerance)
            layer += stencil.nodes(solution).reshape(self.shape)
            worst = max(worst, step)
        return nodes, worst

    def _trend(self, plane: bool) -> tuple[np.ndarray, np.ndarray, bool]:
        """The best fit that costs no penalty, what it leaves of the values, and whether the data fix all such fits."""
        axes = [axis for axis in range(3) if plane and self.shape[axis] > 1]
        ramps = [np.linspace(-1, 1, size) for size in self.shape]
        at = [
            (weights * ramp[start[:, None] + np.arange(weights.shape[1])]).sum(axis=1)
            for (start, weights), ramp in zip(self.windows, ramps, strict=True)
        ]
        centre, root = [np.average(column, weights=self.weights) for column in at], np.sqrt(self.weights)[:, None]
        products = [part for count in range(len(axes) + 1) for part in itertools.combinations(axes, count)]
        free = np.column_stack(
            [np.prod([np.ones(len(root)), *(at[a] - centre[a] for a in part)], axis=0) for part in products]
        )
        design = free[:, : 1 + len(axes)]
        fit = np.linalg.lstsq(design * root, self.values * root, rcond=1e-9)[0]
        nodes = np.zeros((self.values.shape[1], *self.shape)) + fit[0][:, None, None, None]
        for axis, slopes in zip(axes, fit[1:], strict=True):
            nodes += np.expand_dims(
                np.outer(slopes, ramps[axis] - centre[axis]), [1 + a for a in range(3) if a != axis]
            )
        determined = np.linalg.matrix_rank(np.linalg.qr(free * root, mode="r"), rtol=1e-9) == len(products)
        return nodes, self.values - design @ fit, bool(determined)


def iterate(
    multiply: Operator, cycle: Operator, right: np.ndarray, values: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float]:
    """The solution for one `right` side, and the size of its last steps as a share of the range of the `values`."""
    steps = conjugate_gradients(
        lambda vector: multiply(vector[:, 0])[:, None], lambda vector: cycle(vector[:, 0])[:, None], right[:, None]
    )
    scale, sizes = max(np.ptp(values), 1e-5 * np.abs(values).max(), 1e-300), [np.inf]
    for solution, _, step in itertools.islice(steps, MAX_ITERATIONS):  # noqa: B007
        sizes.append(max(step.max(), -step.min()) / scale)
        if max(sizes[-3:]) <= tolerance:
            break
    return solution[:, 0], max(sizes[-3:])


def _penalty(shape: Shape, spacing: np.ndarray, slope: float) -> list[Term]:
    """LᵀL + slope ∇ᵀ∇. L sums the second differences along the axes on which a node has both neighbours."""
    identity = [sparse.eye_array(size, format="csr") for size in shape]
    first = [(eye[1:] - eye[:-1]) / step for eye, step in zip(identity, spacing, strict=True)]
    second = {a: identity[a][1:-1].T @ (first[a][1:] - first[a][:-1]) / spacing[a] for a in range(3) if shape[a] > 2}
    terms: list[Term] = []
    for a, b in itertools.product(second, repeat=2):
        left, right = ([second[axis] if axis == own else identity[axis] for axis in range(3)] for own in (a, b))
        terms.append((1.0, [one.T @ other for one, other in zip(left, right, strict=True)]))
    for a in range(3):
        if slope and shape[a] > 1:
            terms.append((slope, [first[a].T @ first[a] if axis == a else identity[axis] for axis in range(3)]))
    return terms
