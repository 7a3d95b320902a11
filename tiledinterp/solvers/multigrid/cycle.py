"""A multigrid preconditioner for AᵀWA + R on a grid, where R is a sum of Kronecker products.

Coarse levels are quadratic splines: with linear ones, curvature is so poorly represented that wide gaps
converge slowly. Their operators are exact Galerkin products, which both parts allow axis by axis. Levels are
smoothed by Chebyshev polynomials of the fourth kind, and the coarsest is solved by a banded Cholesky.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
from scipy import linalg, sparse

from tiledinterp.errors import InputError
from tiledinterp.solvers.multigrid import diagonals, footprints
from tiledinterp.solvers.multigrid.diagonals import Shape, Term
from tiledinterp.solvers.multigrid.footprints import Footprints, Window

_DEGREES = 2, 10  # of the smoother on the finest level, and on the others, where it is cheap
_DIRECT_FLOPS = 3e9, 3e8  # below which the finest level, and any other, is solved directly


def prolongation(size: int) -> sparse.csr_array:
    """Chaikin's subdivision, from the next coarser level to `size` nodes."""
    nodes = np.arange(size)
    share = np.where(nodes % 2, 0.25, 0.75)
    return sparse.csr_array((np.r_[share, 1 - share], (np.r_[nodes, nodes], np.r_[nodes // 2, nodes // 2 + 1])))


def level_bytes(shape: Shape, window: Shape, samples: int) -> float:
    """About what a hierarchy and the iteration on it take."""
    by_samples = 8 * 3 * samples * (window[0] * window[1] + sum(window) + 16)
    return math.prod(shape) * (240 if shape[0] == 1 else 420) + by_samples


class Level:
    """One level, with all that are coarser."""

    def __init__(
        self,
        shape: Shape,
        spacing: np.ndarray,
        terms: list[Term],
        windows: list[Window],
        weights: np.ndarray,
        depth: int = 0,
    ) -> None:
        self.shape, self._weights, self._degree = shape, weights, _DEGREES[depth > 0]
        window: Shape = tuple(part.shape[1] for _, part in windows)  # type: ignore[assignment]
        size, band = (
            math.prod(shape),
            diagonals.flat_offset(shape, [min(max(w - 1, 2), n - 1) for w, n in zip(window, shape, strict=True)]),
        )
        can_halve = np.array(shape) > 4
        direct = size * band**2 <= _DIRECT_FLOPS[depth > 0] or not can_halve.any() or shape[:2] == (1, 1)
        # Wide windows make a matrix that costs more to store and apply than the samples that it came from.
        diagonal_count = math.prod(2 * width - 1 for width in window) / 2
        stored = direct or max(window) <= 3 or diagonal_count * size < len(weights) * (window[0] * window[1] + 16)
        self.stencil = diagonals.assemble(shape, terms, window if stored else (1, 1, 1))
        self._footprints = None if stored else Footprints.of(shape, windows)
        if stored:
            footprints.add_normal_matrix(shape, windows, weights, self.stencil)
        if direct:
            self._factor = self._factorise()
            return
        self._inverse = self._inverse_bound(windows)
        self._spare = self.stencil.vector(), self.stencil.vector()
        # Only the finest axes are halved, since a smoother cannot act along the others.
        halve = can_halve & (spacing <= 1.5 * spacing[can_halve].min())
        self._up = [
            prolongation(n) if h else sparse.eye_array(n, format="csr") for n, h in zip(shape, halve, strict=True)
        ]
        coarse: Shape = tuple(up.shape[1] for up in self._up)  # type: ignore[assignment]
        terms = [
            (factor, [up.T @ part @ up for up, part in zip(self._up, parts, strict=True)]) for factor, parts in terms
        ]
        windows = [footprints.coarsen(w, n) if h else w for w, n, h in zip(windows, coarse, halve, strict=True)]
        self._halve, self._coarser = halve, Level(coarse, spacing * (1 + halve), terms, windows, weights, depth + 1)

    def multiply(self, vector: np.ndarray, result: np.ndarray) -> np.ndarray:
        """K `vector`, into `result`."""
        self.stencil.run(diagonals.multiply, vector, result)
        if self._footprints is not None:
            margin = self.stencil.margin
            footprints.add_normal_product(self._footprints, self._weights, vector[margin:], result[margin:])
        return result

    def cycle(self, right: np.ndarray) -> np.ndarray:
        """An approximate solution of K x = `right`. The next call may reuse its memory."""
        if not hasattr(self, "_coarser"):
            solution = self.stencil.vector()
            self.stencil.nodes(solution)[:] = linalg.cho_solve_banded(
                (self._factor, True), self.stencil.nodes(right), check_finite=False
            )
            return solution
        current, other = self._spare
        np.multiply(right, self._inverse, out=current)
        current *= 4 / 3
        other[:] = 0
        current, other = self._smooth(right, current, other, first=2)
        np.subtract(right, self.multiply(current, other), out=other)
        coarse = self._coarser.stencil
        restricted = coarse.vector()
        coarse.nodes(restricted)[:] = transfer(self.stencil.nodes(other).reshape(self.shape), self._halve).ravel()
        correction = coarse.nodes(self._coarser.cycle(restricted)).reshape(self._coarser.shape)
        self.stencil.nodes(current)[:] += transfer(correction, self._halve, self.shape).ravel()
        return self._smooth(right, current, other, first=1)[0]

    def _smooth(
        self, right: np.ndarray, current: np.ndarray, other: np.ndarray, first: int
    ) -> tuple[np.ndarray, np.ndarray]:
        for k in range(first, self._degree + 1):
            target = right
            if self._footprints is not None:
                target, margin = right.copy(), self.stencil.margin
                footprints.add_normal_product(self._footprints, -self._weights, current[margin:], target[margin:])
            momentum, gain = max(2 * k - 3, 0) / (2 * k + 1), (8 * k - 4) / (2 * k + 1)
            self.stencil.run(diagonals.relax, target, self._inverse, current, other, momentum, gain)
            current, other = other, current
        return current, other

    def _inverse_bound(self, windows: list[Window]) -> np.ndarray:
        """1/D for a diagonal D ⪰ K, by Gershgorin's theorem."""
        stencil, scale = self.stencil, self.stencil.vector()
        stencil.nodes(scale)[:] = (stencil.nodes(stencil.diagonals[0]) + 1e-30) ** -0.5
        bounds = np.divide(diagonals.row_bounds(stencil, scale), scale, where=scale > 0, out=stencil.vector())
        if self._footprints is not None:  # the rows of A sum to 1
            footprints.spread(self.shape, windows, self._weights, bounds[stencil.margin :])
        return np.divide(1, bounds, where=bounds > 0, out=bounds)

    def _factorise(self) -> np.ndarray:
        stencil = self.stencil
        for lift in (0, 1e-15, 1e-13, 1e-11, 1e-8, 1e-4):  # where rounding spoils it, the iteration makes up
            band = np.zeros((stencil.offsets[-1] + 1, stencil.size), order="F")
            band[stencil.offsets] = [stencil.nodes(diagonal) for diagonal in stencil.diagonals]
            band[0] *= 1 + lift
            with suppress(linalg.LinAlgError):
                return linalg.cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
        raise InputError("The grid's system is singular. Use more smoothing, or some tension.")


def transfer(values: np.ndarray, halve: np.ndarray, finer: Shape | None = None) -> np.ndarray:
    """Prolong `values` (z, y, x) along the axes `halve` to the shape `finer`, or without one, restrict them."""
    for axis in np.flatnonzero(halve)[:: -1 if finer else 1]:
        size = finer[axis] if finer else (values.shape[axis] + 1) // 2 + 1
        result = np.empty((*values.shape[:axis], size, *values.shape[axis + 1 :]))
        source, target = (
            array.reshape(-1, array.shape[axis], math.prod(values.shape[axis + 1 :])) for array in (values, result)
        )
        (diagonals.prolong if finer else diagonals.restrict)(source, target)
        values = result
    return values
