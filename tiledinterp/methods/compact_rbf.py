"""Wendland's compactly supported kernels, with one sparse solve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from tiledinterp.core.extent import Extent
from tiledinterp.covariates.estimation import Estimator
from tiledinterp.errors import check_choice, check_number
from tiledinterp.fitting.lengths import check_reach
from tiledinterp.fitting.surface import Surface
from tiledinterp.fitting.traits import EngineTraits
from tiledinterp.grid import Grid
from tiledinterp.methods.radial.base import (
    CLOSED_FORM,
    RadialMethod,
    RadialSurface,
    check_degree,
    check_residual,
    conditioning_advice,
    report_tail,
    samples_of,
    solve_all,
    system_of,
)
from tiledinterp.solvers.radial_kernels import COMPACT, Covariance, Radial
from tiledinterp.solvers.sparse import solve_sparse
from tiledinterp.spatial.density import mean_neighbours
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.space import Space


@dataclass(frozen=True, kw_only=True)
class CompactRBF(RadialMethod):
    """Radial basis functions with a compact kernel, φ(r) = (1 − r)₊⁴ (4r + 1), in one sparse solve.

    Here r is the distance over the support, and the kernel is from Wendland (1995). Farther than the support from
    every sample, the surface is the polynomial alone. `MultilevelRBF` bridges such gaps.

    Parameters
    ----------
    support : float, optional
        The radius of the kernel. By default it holds 80 to 300 samples on average, and more in a smaller survey.
    kernel : str
        wendland (C2), wendland_c0 or wendland_c4.
    degree : int
        The degree of the polynomial, or −1 for none.
    smoothing : float
        The nugget. At 0 the surface passes through the samples.
    anisotropy
        As for `RBF`.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> ti.CompactRBF(support=1, degree=-1).fit(ti.Points([0, 5], [16, 8])).predict([0, 0.5, 2]).round(6)
    array([16.,  3.,  0.])
    """

    support: float | None = None
    degree: int = 0
    smoothing: float = 0.0
    kernel: str = "wendland"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernel", self.kernel, COMPACT)
        check_degree(self.degree)
        check_number("smoothing", self.smoothing, least=0)
        check_number("support", self.support, above=0, optional=True)

    def check(self, extent: Extent, grid: Grid | None) -> None:
        super().check(extent, grid)
        check_reach("support", self.support, extent)

    def resolve(self, points: PointSet, grid: Grid | None) -> Self:
        if self.support is not None:
            return self
        samples = Samples.of(points.loaded(), Space.of(points.extent, self.anisotropy))
        wanted = np.clip(2e7 / len(samples), 80, 300) / (10 if points.ndim == 1 else 1)
        radii = (samples.tree.diameter or 1.0) * 0.9 ** np.arange(130)
        affordable = mean_neighbours(samples.positions, radii) <= wanted
        return replace(self, support=float(f"{radii[affordable.argmax() if affordable.any() else -1]:.3g}"))

    @property
    def _covariance(self) -> Covariance:
        assert self.support is not None
        return Covariance(Radial.named(self.kernel, 1 / self.support), self.degree, self.smoothing)

    def _estimator(self) -> Estimator:
        return replace(super()._estimator(), solve_all=partial(solve_all, self))

    @property
    def traits(self) -> EngineTraits:
        return replace(super().traits, closed_form_limit=CLOSED_FORM)

    def surface(self, points: PointSet, grid: Grid | None) -> Surface:
        system = system_of(self, samples_of(self, points, report=True))
        report_tail(system.polynomials, system.samples.space, system.samples.positions, points)
        solution, residual = solve_sparse(system)
        check_residual(residual, conditioning_advice(self.kernel))
        return RadialSurface(system.samples.space, (solution,))
