"""A multigrid preconditioner for AᵀWA + R on a grid, where R is a sum of Kronecker products.

Coarse levels are quadratic splines: with linear ones, curvature is so poorly represented that wide gaps
converge slowly. Their operators are exact Galerkin products, which both parts allow axis by axis. The
coarsest level is solved by a banded Cholesky.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from tiledinterp.errors import InputError
from tiledinterp.resources import in_parallel
from tiledinterp.solvers.multigrid import diagonals, footprints
from tiledinterp.solvers.multigrid.diagonals import Shape, Term
from tiledinterp.solvers.multigrid.footprints import Footprints, Window
from tiledinterp.solvers.multigrid.smoothers import BlockSmoother, PointSmoother, Smoother

_DIRECT_FLOPS = 3e9, 3e8  # below which the finest level, and any other, is solved directly
_FEWEST_TO_HALVE = 5  # nodes along an axis
_UNLIKE_SPACING = 1.5  # times the finest, beyond which an axis waits for the others to be halved


def prolongation(size: int) -> sparse.csr_array:
    """Chaikin's subdivision, from the next coarser level to `size` nodes."""
    nodes = np.arange(size)
    share = np.where(nodes % 2, 0.25, 0.75)
    return sparse.csr_array((np.r_[share, 1 - share], (np.r_[nodes, nodes], np.r_[nodes // 2, nodes // 2 + 1])))


def level_bytes(shape: Shape, window: Shape, samples: int) -> float:
    """About what a hierarchy and the iteration on it take."""
    by_samples = 8 * 3 * samples * (window[0] * window[1] + sum(window) + 16)
    return math.prod(shape) * (240 if shape[0] == 1 else 420) + by_samples


@dataclass(frozen=True, eq=False, kw_only=True)
class Equations:
    """K = AᵀWA + R on one level."""

    shape: Shape
    spacing: np.ndarray
    terms: list[Term]
    """Of R."""
    windows: list[Window]
    weights: np.ndarray
    depth: int = 0

    @property
    def window(self) -> Shape:
        """The nodes that a sample touches along each axis."""
        z, y, x = (weights.shape[1] for _, weights in self.windows)
        return z, y, x

    @property
    def is_small(self) -> bool:
        """Whether a banded Cholesky is the faster way, or the only one."""
        steps = [min(max(width - 1, 2), size - 1) for width, size in zip(self.window, self.shape, strict=True)]
        flops = math.prod(self.shape) * diagonals.flat_offset(self.shape, steps) ** 2
        return flops <= _DIRECT_FLOPS[self.depth > 0] or max(self.shape) < _FEWEST_TO_HALVE or self.shape[:2] == (1, 1)

    @property
    def is_worth_storing(self) -> bool:
        """Wide windows make a matrix that costs more to store and apply than the samples that it came from."""
        as_matrix = math.prod(2 * width - 1 for width in self.window) / 2 * math.prod(self.shape)
        as_samples = len(self.weights) * (self.window[0] * self.window[1] + 16)
        return self.is_small or max(self.window) <= 3 or as_matrix < as_samples

    @cached_property
    def halved(self) -> np.ndarray:
        """(3,): the axes that the next level halves. A smoother cannot act along any but the finest."""
        can_halve = np.array(self.shape) >= _FEWEST_TO_HALVE
        return can_halve & (self.spacing <= _UNLIKE_SPACING * self.spacing[can_halve].min())

    def coarser(self) -> Equations:
        """Those of the next level."""
        axes = zip(self.shape, self.halved, strict=True)
        ups = [prolongation(size) if halve else sparse.eye_array(size, format="csr") for size, halve in axes]
        z, y, x = (up.shape[1] for up in ups)
        terms: list[Term] = [
            (factor, [up.T @ part @ up for up, part in zip(ups, parts, strict=True)]) for factor, parts in self.terms
        ]
        windows = [
            footprints.coarsen(window, size) if halve else window
            for window, size, halve in zip(self.windows, (z, y, x), self.halved, strict=True)
        ]
        spacing = self.spacing * (1 + self.halved)
        return replace(self, shape=(z, y, x), spacing=spacing, terms=terms, windows=windows, depth=self.depth + 1)


class Level:
    """One level, with all that are coarser."""

    def __init__(self, equations: Equations) -> None:
        self.shape, self._weights = equations.shape, equations.weights
        self._coarser: Level | None = None
        if equations.is_small:
            self._assemble(equations)
            self._factor = self._factorise()
            return
        self._halved = equations.halved
        works: list[Callable[[], Any]] = [partial(self._prepare, equations), lambda: Level(equations.coarser())]
        self._smoother, self._coarser = in_parallel(lambda work: work(), works)

    def multiply(self, vector: np.ndarray, result: np.ndarray) -> np.ndarray:
        """K `vector`, into `result`."""
        self.stencil.run(diagonals.multiply, vector, result)
        if self._footprints is not None:
            margin = self.stencil.margin
            footprints.add_normal_product(self._footprints, self._weights, vector[margin:], result[margin:])
        return result

    def cycle(self, right: np.ndarray) -> np.ndarray:
        """An approximate solution of K x = `right`. The next call may reuse its memory."""
        nodes = self.stencil.nodes
        if self._coarser is None:
            solution = self.stencil.vector()
            nodes(solution)[:] = linalg.cho_solve_banded((self._factor, True), nodes(right), check_finite=False)
            return solution
        solution, residual = self._smoother.begin(right)
        target = _less_unstored(self._footprints, self._weights, self.stencil.margin, right, solution)
        self.stencil.run(diagonals.subtract, target, solution, residual)

        coarse = self._coarser.stencil
        restricted = coarse.vector()
        coarse.nodes(restricted)[:] = transfer(nodes(residual).reshape(self.shape), self._halved).ravel()
        correction = coarse.nodes(self._coarser.cycle(restricted)).reshape(self._coarser.shape)
        nodes(solution)[:] += transfer(correction, self._halved, self.shape).ravel()
        return self._smoother.finish(right)

    def _assemble(self, equations: Equations) -> None:
        shape, windows, is_stored = equations.shape, equations.windows, equations.is_worth_storing
        self.stencil = diagonals.assemble(shape, equations.terms, equations.window if is_stored else (1, 1, 1))
        self._footprints = None if is_stored else Footprints.of(shape, windows)
        if is_stored:
            footprints.add_normal_matrix(shape, windows, self._weights, self.stencil)

    def _prepare(self, equations: Equations) -> Smoother:
        self._assemble(equations)
        layers, rows, columns = self.shape
        if self._footprints is None and layers == 1 and min(rows, columns) >= _FEWEST_TO_HALVE:
            return BlockSmoother(self.stencil, equations.depth, columns)
        less_unstored = partial(_less_unstored, self._footprints, self._weights, self.stencil.margin)
        return PointSmoother(self.stencil, equations.depth, self._bounds(equations.windows), less_unstored)

    def _bounds(self, windows: list[Window]) -> np.ndarray:
        """A diagonal D ⪰ K, by Gershgorin's theorem."""
        stencil, scale = self.stencil, self.stencil.vector()
        stencil.nodes(scale)[:] = (stencil.nodes(stencil.diagonals[0]) + 1e-30) ** -0.5
        bounds = np.divide(diagonals.row_bounds(stencil, scale), scale, where=scale > 0, out=stencil.vector())
        if self._footprints is not None:  # the rows of A sum to 1
            footprints.spread(self.shape, windows, self._weights, bounds[stencil.margin :])
        return bounds

    def _factorise(self) -> np.ndarray:
        stencil = self.stencil
        for lift in (0, 1e-15, 1e-13, 1e-11, 1e-8, 1e-4):  # where rounding spoils it, the iteration makes up
            band = np.zeros((stencil.offsets[-1] + 1, stencil.size), order="F")
            band[stencil.offsets] = [stencil.nodes(diagonal) for diagonal in stencil.diagonals]
            band[0] *= 1 + lift
            with suppress(linalg.LinAlgError):
                return linalg.cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
        raise InputError("The grid's system is singular. Use more smoothing, or some tension.")


def _less_unstored(
    samples: Footprints | None, weights: np.ndarray, margin: int, right: np.ndarray, vector: np.ndarray
) -> np.ndarray:
    """`right`, less AᵀWA `vector` if that is left to the `samples`."""
    if samples is None:
        return right
    rest = right.copy()
    footprints.add_normal_product(samples, -weights, vector[margin:], rest[margin:])
    return rest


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
