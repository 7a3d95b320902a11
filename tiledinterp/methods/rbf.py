"""Radial basis functions, with one global solve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tiledinterp.errors import InputError, check_count, notify
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Surface
from tiledinterp.methods.radial import (
    CLOSED_FORM,
    AnyKernelMethod,
    RadialSurface,
    check_residual,
    conditioning_advice,
    report_tail,
)
from tiledinterp.methods.radial_tuning import tune
from tiledinterp.points import Extent, Points, as_coords
from tiledinterp.resources import require_memory
from tiledinterp.solvers.dense import DenseSolver, dense_bytes
from tiledinterp.solvers.least_squares import LeastSquares, least_squares_bytes
from tiledinterp.solvers.system import System
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.thinning import coarse_to_fine
from tiledinterp.spatial.tree import Tree, build_tree


@dataclass(frozen=True, kw_only=True)
class RBF(AnyKernelMethod):
    """Radial basis functions, solved once over all samples: s(x) = Σ λⱼ φ(ε ‖x − xⱼ‖) + p(x).

    The coefficients solve [[A + diag(smoothing / weight), P], [Pᵀ, 0]] [λ; μ] = [f; 0], as in SciPy's
    `RBFInterpolator`, whose results these equal.

    Examples
    --------
    >>> RBF(kernel="linear").fit(Points([0, 2, 3], [0, 4, 0])).predict([1, 2.5]).round(9)
    array([2., 2.])
    """

    centers: Any = None
    """Fit fewer kernels than samples by least squares: a count, spread evenly, or coordinates (m, d)."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.centers):
            object.__setattr__(self, "centers", as_coords(self.centers))
            if not len(self.centers) or not np.isfinite(self.centers).all():
                raise InputError("centers must be a count, or at least one row of finite coordinates.")
        elif self.centers is not None:
            check_count("centers", self.centers)

    def _check(self, extent: Extent, grid: Grid | None) -> None:
        super()._check(extent, grid)
        self._check_size(extent if self.blocks is None else replace(extent, count=1))

    def _check_size(self, extent: Extent) -> None:
        if self.centers is None:
            way_out = "Use local-rbf, multilevel-rbf or compact-rbf, or rbf with fewer centers or after --decimate."
            require_memory(dense_bytes(extent.count), f"A dense solve of {extent.count:,} points", way_out)
        else:
            count = len(as_coords(self.centers, extent.ndim)) if np.ndim(self.centers) else self.centers
            count = min(count, extent.count)
            require_memory(least_squares_bytes(count), f"A fit with {count:,} centers", "Use fewer, or local-rbf.")

    def _resolve(self, points: Points, grid: Grid | None) -> Self:
        return tune(self, points, None if self.centers is None else self._least_squares_errors)

    def _surface(self, points: Points, grid: Grid | None) -> Surface:
        system = self._system(self._samples(points))
        self._check_size(replace(points.extent, count=len(system.samples)))
        report_tail(system.polynomials, system.samples.space)
        if self.centers is None:
            solution, residual = DenseSolver(system).solve()
            check_residual(residual, conditioning_advice(self.kernel))
        else:
            fit = LeastSquares(system, self._centres(system.samples))
            if fit.deficiency > 0:
                notify(
                    f"The fit is ill-conditioned, and left out {fit.deficiency} of its directions. Use fewer centers."
                )
            solution = fit.solve()
        return RadialSurface(system.samples.space, (solution,))

    def _has_closed_form(self, count: int) -> bool:
        return self.blocks is None and (count <= CLOSED_FORM or self.centers is not None)

    def _loo_errors(self, system: System) -> np.ndarray:
        if self.centers is None:
            return super()._loo_errors(system)
        return LeastSquares(system, self._centres(system.samples)).leave_one_out()

    def _centres(self, samples: Samples) -> Tree:
        if np.ndim(self.centers):
            return build_tree(samples.space.embed(self.centers))[0]
        return build_tree(samples.positions[coarse_to_fine(samples.tree)[: self.centers]])[0]

    def _least_squares_errors(self, system: System) -> np.ndarray | None:
        fit = LeastSquares(system, self._centres(system.samples))
        return fit.leave_one_out() if fit.deficiency <= 0 else None
