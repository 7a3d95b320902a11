"""Global radial basis fits of many time steps, at stations that come and go.

The system of all stations is built once. Each step solves its own rows and columns of it, or, if it lacks only a few
stations, corrects the solution of the whole system. All steps are evaluated by one matrix product.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from tiledinterp.core.extent import Extent, coordinate_spans
from tiledinterp.core.notices import collect_notices
from tiledinterp.core.resources import fits_memory, pieces
from tiledinterp.fitting.surface import Share, Surface
from tiledinterp.methods.radial.base import AnyKernelMethod, covariance_of, report_tail
from tiledinterp.solvers.polynomials import Polynomials
from tiledinterp.solvers.summation import kernel_matrix
from tiledinterp.solvers.system import error_scale
from tiledinterp.spatial.equal_rows import label_rows
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.merging import twin_distance
from tiledinterp.spatial.neighbourhood import nearest_rows
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.space import Space
from tiledinterp.spatial.tree import build_tree

_MOST_STATIONS = 6000  # beyond this, `RBF` does not solve densely
_MATRICES = 4  # of the size of the system, at the peak
_FEW_MISSING = 0.25  # the share of the stations up to which correcting the whole solution is quicker than a solve
_WORTH_INVERTING = 8  # steps
_WORTH_SHARING = 2  # the least mean number of fits that a station must take part in
_MATRIX_SIZE = 2**18  # kernel values that are evaluated at a time, so that they stay in the cache
_EXACT = 1e-10  # the largest residual, relative to the data's range; beyond it a step goes to the general solver
_DETERMINED = 1e-4  # the least ratio of the smallest to the largest eigenvalue of a step's polynomial Gram matrix


def fit_at_stations(method: AnyKernelMethod, steps: Sequence[PointSet]) -> list[Surface | None]:
    """Return the surface of each of the `steps`, or None where a step must be fitted on its own."""
    alike: dict[bytes | None, list[int]] = {}
    for number, points in enumerate(steps):
        if points.in_memory and len(points) <= _MOST_STATIONS:
            alike.setdefault(_frame(method, points.extent), []).append(number)
    surfaces: dict[int, Surface | None] = {}
    for numbers in alike.values():
        surfaces.update(zip(numbers, _fit(method, [steps[number].loaded() for number in numbers]), strict=True))
    return [surfaces.get(number) for number in range(len(steps))]


def _frame(method: AnyKernelMethod, extent: Extent) -> bytes | None:
    """Return a key shared by steps that measure distance alike. On the sphere, anisotropy depends on the centre."""
    if method.anisotropy is None:
        return None
    space = Space.of(extent)
    return space.centre.tobytes() if space.spherical else None


def _fit(method: AnyKernelMethod, steps: list[LoadedPoints]) -> list[Surface | None]:
    coords = np.concatenate([step.coords for step in steps])
    stations, first = label_rows(coords)
    if len(first) > _MOST_STATIONS or not fits_memory(_MATRICES * 8 * len(first) ** 2):
        return [None] * len(steps)
    if len(coords) < _WORTH_SHARING * len(first):
        return [None] * len(steps)
    everywhere = steps[0].changed(coords=coords[first])
    with collect_notices() as notices:
        network = _Network.of(method, everywhere)
    if notices:
        return [None] * len(steps)

    rows = np.split(stations, np.cumsum([len(step) for step in steps])[:-1])
    if sum(map(network.can_correct, steps)) >= _WORTH_INVERTING:
        network = network.inverted()
    solutions = [network.solve(step, own) for step, own in zip(steps, rows, strict=True)]
    solved = [solution for solution in solutions if solution is not None]
    whole = _Sums(network.basis, np.concatenate(solved) if solved else np.empty(0))
    columns = iter(range(len(whole.coefficients)))
    return [None if one is None else Share(whole, [next(columns) for _ in one]) for one in solutions]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Basis:
    """The basis functions: the kernel at each of n stations, and then the q polynomials of the tail."""

    space: Space
    formula: Any
    unit: float
    stations: np.ndarray
    polynomials: Polynomials

    def __call__(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the kernels (n, m) and the polynomials (q, m) at m `positions`."""
        return kernel_matrix(self.formula, self.unit, self.stations, positions), self.polynomials(positions).T


@dataclass(frozen=True, eq=False, kw_only=True)
class _Network:
    """The radial basis system of all stations."""

    basis: _Basis
    matrix: np.ndarray
    """The system's matrix (n + q, n + q), without the smoothing."""
    smoothing: float
    gaps: np.ndarray
    """The distance (n,) from each station to its nearest neighbour."""
    inverse: np.ndarray | None = None
    """The inverse of the matrix with its smoothing, if enough steps use it."""

    @classmethod
    def of(cls, method: AnyKernelMethod, stations: LoadedPoints) -> _Network:
        formula, degree, smoothing = covariance_of(method)
        extent = Extent.of_spans(len(stations), coordinate_spans(stations.coords, stations.crs), stations.crs)
        space = Space.of(extent, method.anisotropy)
        positions = space.embed(stations.coords)
        tree = build_tree(positions)[0]
        polynomials = Polynomials.determined_by(positions, degree, space.slack)
        report_tail(polynomials, space, positions, stations)

        unit = (tree.diameter / 2 or 1.0) ** -2 if degree >= 1 else formula.scale  # as in `System.unit`
        kernels = kernel_matrix(formula, unit, positions, positions)
        # Scale the polynomials to the size of the kernels, so that pivoting treats both alike.
        size = (np.abs(kernels).mean() or 1.0) * math.sqrt(len(positions))
        polynomials = replace(polynomials, coefficients=polynomials.coefficients * size)
        tail = polynomials(positions)
        neighbours = tree.positions[nearest_rows(tree, positions, 2)]
        return cls(
            basis=_Basis(space=space, formula=formula, unit=unit, stations=positions, polynomials=polynomials),
            matrix=np.block([[kernels, tail], [tail.T, np.zeros((polynomials.count,) * 2)]]),
            smoothing=smoothing,
            gaps=np.linalg.norm(neighbours - positions[:, None], axis=2).max(axis=1),
        )

    def solve(self, step: LoadedPoints, rows: np.ndarray) -> np.ndarray | None:
        """Return the coefficients (k, n + q) of a `step` at the stations `rows`, or None if it needs its own fit."""
        count = len(self.gaps)
        if self._has_duplicates(step, rows) or not _determines(self.matrix[count:, rows]):
            return None
        values, nuggets = np.zeros((len(self.matrix), len(step.names))), np.zeros((len(self.matrix), 1))
        values[rows] = np.column_stack(list(step.values.values()))
        nuggets[rows, 0] = self.smoothing if step.weights is None else self.smoothing / step.weights
        chosen = np.concatenate([rows, np.arange(count, len(self.matrix))])
        tolerance = _EXACT * error_scale(values[rows], self.basis.polynomials.degree)

        for solver in [self._corrector] * (self.inverse is not None and self.can_correct(step)) + [self._own_solver]:
            solve, solution, misses = solver(chosen, nuggets), np.zeros(values.shape), values
            for _ in range(2):  # the second round refines the first
                with np.errstate(all="ignore"):
                    solution[chosen] += solve(misses[chosen])
                    misses = values - self.matrix @ solution - nuggets * solution
                if np.all(np.abs(misses[rows]) <= tolerance):
                    return np.ascontiguousarray(solution.T)
        return None

    def can_correct(self, step: LoadedPoints) -> bool:
        """Tell whether the system of a `step` is that of the network, less a few stations."""
        return len(step) >= (1 - _FEW_MISSING) * len(self.gaps) and (step.weights is None or not self.smoothing)

    def inverted(self) -> _Network:
        matrix, own = self.matrix.copy(), np.arange(len(self.gaps))
        matrix[own, own] += self.smoothing
        factors, pivots, is_singular = lapack.dgetrf(matrix.T, overwrite_a=True)
        if is_singular:
            return self
        room = int(lapack.dgetri_lwork(len(matrix))[0])
        return replace(self, inverse=lapack.dgetri(factors, pivots, lwork=room, overwrite_lu=True)[0].T)

    def _own_solver(self, chosen: np.ndarray, nuggets: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Factor the rows and columns `chosen`."""
        matrix = self.matrix.take(chosen, axis=0).take(chosen, axis=1)
        matrix[np.diag_indices(len(chosen))] += nuggets[chosen, 0]
        return _solver(matrix)

    def _corrector(self, chosen: np.ndarray, nuggets: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Give each missing station the value at which its coefficient is 0. Only their small system is factored."""
        inverse, missing = self.inverse, np.setdiff1d(np.arange(len(self.matrix)), chosen)
        assert inverse is not None
        among_missing = _solver(inverse[np.ix_(missing, missing)]) if len(missing) else np.asarray

        def solve(right: np.ndarray) -> np.ndarray:
            values = np.zeros((len(inverse), right.shape[1]))
            values[chosen] = right
            values[missing] = -among_missing(inverse[missing] @ values)
            return (inverse @ values)[chosen]

        return solve

    def _has_duplicates(self, step: LoadedPoints, rows: np.ndarray) -> bool:
        """Tell whether the step may have samples so close together that a fit would merge them."""
        close = np.count_nonzero(self.gaps[rows] <= max(twin_distance(step.extent), self.basis.space.slack))
        return bool(close > 1 or np.bincount(rows).max() > 1)


def _solver(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Factor a `matrix`, which is used up. If it is singular, the solutions are not finite."""
    # NumPy's own solve would hold the GIL. The transpose is in the order that LAPACK wants.
    factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
    return lambda right: lapack.dgetrs(factors, pivots, right, trans=1)[0]


def _determines(tail: np.ndarray) -> bool:
    """Tell whether the polynomials (q, m), orthogonal on all stations, stay clearly independent on these m."""
    if len(tail) <= 1:
        return True
    sizes = np.linalg.eigvalsh(tail @ tail.T)
    return bool(sizes[0] > _DETERMINED * sizes[-1])


@dataclass(frozen=True, eq=False)
class _Sums(Surface):
    basis: _Basis
    coefficients: np.ndarray
    """The coefficients (k, n + q), with 0 where a column lacks a station."""

    @property
    def space(self) -> Space:
        return self.basis.space

    def at(self, coords: np.ndarray) -> np.ndarray:
        positions, count = self.basis.space.embed(coords), len(self.basis.stations)
        sums = np.empty((len(self.coefficients), len(coords)))
        for part in pieces(len(coords), 1 + _MATRIX_SIZE // count):
            kernels, tail = self.basis(positions[part])
            sums[:, part] = self.coefficients[:, :count] @ kernels + self.coefficients[:, count:] @ tail
        return sums
