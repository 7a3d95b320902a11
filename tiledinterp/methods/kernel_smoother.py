"""The kernel estimator of Nadaraya and Watson."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from tiledinterp.core.extent import Extent
from tiledinterp.errors import check_choice, check_number
from tiledinterp.fitting.lengths import check_reach
from tiledinterp.fitting.traits import EngineTraits
from tiledinterp.grid import Grid
from tiledinterp.jit.functions import exp
from tiledinterp.jit.lanes import Lanes, sqrt, where
from tiledinterp.methods.weighted.base import Mean, WeightedMean
from tiledinterp.methods.weighted.gaussian_loop import gaussian_tile
from tiledinterp.spatial.index import TooMany
from tiledinterp.spatial.neighbourhood import Neighbourhood
from tiledinterp.spatial.pointset import PointSet

WINDOWS = ("gaussian", "uniform", "epanechnikov", "quartic", "triangular", "cressman")


class Window(NamedTuple):
    """w = K(u), u = d/τ. `kind` counts in `WINDOWS`, and `scale` is 1/τ²."""

    kind: int
    scale: float

    def __call__(self, squared: Lanes, nearest: Lanes) -> Lanes:
        if self.kind == 0:
            return exp((nearest - squared) * (self.scale / 2))
        u2 = squared * self.scale
        if self.kind == 1:
            return where(u2 <= 1 + 1e-7, 1.0, 0.0)
        # Rounding must not decide whether a lone sample on the rim has any weight.
        rest = where(u2 < 1 - 1e-7, 1.0 - u2, 0.0)
        if self.kind == 2:
            return rest
        if self.kind == 3:
            return rest * rest
        if self.kind == 4:
            return rest / (1.0 + sqrt(u2))
        return rest / (1.0 + u2)


@dataclass(frozen=True, kw_only=True)
class KernelSmoother(WeightedMean):
    """The kernel estimator: f(x) = Σ wᵢ fᵢ / Σ wᵢ, with wᵢ = K(dᵢ / τ).

    It smooths, and does not pass through the samples. It is from Nadaraya (1964) and Watson (1964).

    Parameters
    ----------
    bandwidth : float, optional
        The length τ. By default it makes the radius three times the mean spacing of the samples.
    kernel : str
        K: gaussian, which is exp(−d²/2τ²), or epanechnikov, quartic, triangular, uniform or cressman.
    radius : float, optional
        Use only the samples within this distance. By default it is 3τ for the Gaussian, and τ for the other kernels.
    neighbors, min_neighbors, sectors, anisotropy
        As for `Shepard`.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> ti.KernelSmoother(bandwidth=1).fit(ti.Points([0, 2], [0, 10])).predict([0, 9]).round(3)
    array([1.192,   nan])
    """

    bandwidth: float | None = None
    kernel: str = "gaussian"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernel", self.kernel, WINDOWS)
        check_number("bandwidth", self.bandwidth, above=0, optional=True)

    @property
    def traits(self) -> EngineTraits:
        return replace(super().traits, is_local=True, fills=False)

    def check(self, extent: Extent, grid: Grid | None) -> None:
        super().check(extent, grid)
        check_reach("bandwidth", self.bandwidth, extent)

    def resolve(self, points: PointSet, grid: Grid | None) -> Self:
        widths = 3 if self.kernel == "gaussian" else 1
        bandwidth = self.bandwidth or (self.radius or float(f"{3 * points.extent.spacing(metres=True):.3g}")) / widths
        return replace(self, bandwidth=bandwidth, radius=self.radius or widths * bandwidth)

    def _mean(self, points: PointSet) -> Mean:
        index = self._index(points)
        assert self.bandwidth is not None and self.radius is not None
        plain = self.neighbors is None and self.min_neighbors == 1 and index.space.stretch is None
        # Beyond about 25 τ, weights would underflow unless they are related to the nearest sample's.
        factors = self.kernel == "gaussian" and index.space.width == 2 and self.radius <= 25 * self.bandwidth
        surface = GaussianMean if plain and factors else Mean
        return surface(self, index, Window(WINDOWS.index(self.kernel), float(self.bandwidth) ** -2))


class GaussianMean(Mean):
    """The same numbers as `Mean`, with a faster way to fill a tile."""

    def fill(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        centre, radius = self.space.ball(axes)
        reach = self.neighbourhood.search(self.space, len(self.index)).reach
        try:
            samples = self.index.around(centre[None], Neighbourhood(radius=radius + reach**0.5))
        except TooMany:
            return super().fill(axes)
        self.note_reach(axes)
        return gaussian_tile(samples, axes, self.formula.scale, reach)
