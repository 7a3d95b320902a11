"""Shepard's method with distances taken in the feature space of a Mercer kernel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from tiledinterp.core.extent import Extent
from tiledinterp.errors import InputError, check_choice, check_count, check_number
from tiledinterp.fitting.lengths import check_length
from tiledinterp.fitting.traits import EngineTraits
from tiledinterp.grid import Grid
from tiledinterp.jit.compiler import inline
from tiledinterp.jit.functions import expm1, power
from tiledinterp.jit.lanes import Lanes, sqrt, where
from tiledinterp.methods.shepard import InversePower
from tiledinterp.methods.weighted.base import Mean, PairwiseMean, WeightedMean
from tiledinterp.spatial.neighbourhood import Pairs
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.samples import Samples

_RADIAL = ("gaussian", "laplacian", "cauchy")


@inline
def _half_feature_distance(kind: int, u2: Lanes) -> Lanes:
    """d_k²/2 = 1 − k for a radial kernel at u² = d²/s², in forms that do not cancel at small d."""
    if kind == 2:
        return u2 / (1.0 + u2)
    return 0.0 - expm1(u2 * -0.5 if kind == 0 else 0.0 - sqrt(u2))


class RadialFeatures(NamedTuple):
    """w = d_k^(−p), relative to the nearest sample's. `kind` counts in `_RADIAL`, and `scale` is 1/s²."""

    kind: int
    scale: float
    half_power: float

    def __call__(self, squared: Lanes, nearest: Lanes) -> Lanes:
        closest = _half_feature_distance(self.kind, nearest * self.scale)
        ratio = closest / _half_feature_distance(self.kind, squared * self.scale)
        return where(squared > nearest, power(ratio, self.half_power), 1.0)


@dataclass(frozen=True, kw_only=True)
class KernelShepard(WeightedMean):
    """Shepard's method in the feature space of a kernel k: wᵢ = dᵢ^(−p), with dᵢ² = k(x,x) − 2k(x,xᵢ) + k(xᵢ,xᵢ).

    It is the weighted mean of Shepard (1968), with the distance that a Mercer kernel induces (Schölkopf, 2000).
    Neighbours are still chosen by ordinary distance.

    Parameters
    ----------
    kernel : str or function
        gaussian, laplacian, cauchy, polynomial or linear. A function k(a, b) gets two arrays (m, d) of positions
        relative to the centre of the data, and returns the m values for their rows, pair by pair.
    scale : float, optional
        The kernel's length s. By default it is twice the mean spacing, or for polynomial half the side of the box.
    power : float
        The exponent p.
    degree, offset : int, float
        The constants of the polynomial kernel, (x·z/s² + offset)^degree.
    neighbors, radius, min_neighbors, sectors, anisotropy
        As for `Shepard`.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> ti.KernelShepard(scale=2).fit(ti.Points([0, 2], [0, 10])).predict([0, 0.5, 1]).round(3)
    array([0.   , 1.115, 5.   ])
    """

    kernel: str | Callable[[np.ndarray, np.ndarray], Any] = "gaussian"
    scale: float | None = None
    power: float = 2.0
    neighbors: int | None = 12
    degree: int = 2
    offset: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.kernel):
            check_choice("kernel", self.kernel, (*_RADIAL, "polynomial", "linear"))
        check_number("scale", self.scale, above=0, optional=True)
        check_number("power", self.power, above=0)
        check_count("degree", self.degree)
        check_number("offset", self.offset, least=0)
        if self.kernel != "polynomial" and (self.degree, self.offset) != (2, 1):
            raise InputError('degree and offset belong to kernel="polynomial". Choose it, or leave them out.')

    @property
    def traits(self) -> EngineTraits:
        # The other kernels measure from the centre of all samples.
        return replace(super().traits, notes_reach=self.kernel in (*_RADIAL, "linear"))

    def check(self, extent: Extent, grid: Grid | None) -> None:
        super().check(extent, grid)
        check_length("scale", self.scale, extent)

    def resolve(self, points: PointSet, grid: Grid | None) -> Self:
        if self.scale is not None or self.kernel == "linear" or callable(self.kernel):
            return self
        extent = points.extent
        scale = max(extent.sides(metres=True)) / 2 if self.kernel == "polynomial" else 2 * extent.spacing(metres=True)
        return replace(self, scale=float(f"{scale or 1:.3g}"))

    def _mean(self, points: PointSet) -> Mean:
        index = self._index(points)
        if self.kernel == "linear":
            return Mean(self, index, InversePower(self.power / 2, 0.0))
        if self.kernel in _RADIAL:
            formula = RadialFeatures(_RADIAL.index(self.kernel), float(self.scale or 1) ** -2, self.power / 2)
            return Mean(self, index, formula)
        return PairwiseMean(self, index, _GeneralFeatures(self))


@dataclass(frozen=True, eq=False)
class _GeneralFeatures:
    """The weights for kernels that depend on more than the distance."""

    method: KernelShepard

    def __call__(self, samples: Samples, positions: np.ndarray, pairs: Pairs) -> np.ndarray:
        scale = self.method.scale or 1.0
        a, b = positions[pairs.queries] / scale, samples.positions[pairs.rows] / scale
        kernel = self.method.kernel
        squared = _user_distance(kernel, a, b) if callable(kernel) else self._polynomial_distance(a, b)
        squared = np.where(pairs.squared > samples.space.slack**2, np.maximum(squared, 0), 0)
        nearest = np.full(len(positions), np.inf)
        np.minimum.at(nearest, pairs.queries, squared)
        ratio = np.divide(nearest[pairs.queries], squared, out=np.ones(len(squared)), where=squared > 0)
        return ratio ** (self.method.power / 2)

    def _polynomial_distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """d_k² for degree n, by a recurrence in which nothing cancels as b nears a.

        With A = k₁(a,a), B = k₁(b,b) and C = k₁(a,b): Dₙ = Aⁿ − 2Cⁿ + Bⁿ
        = C Dₙ₋₁ + (A − C)(Aⁿ⁻¹ − Bⁿ⁻¹) + |a − b|² Bⁿ⁻¹.
        """
        step = a - b
        own, other, cross = (_dot(u, v) + self.method.offset for u, v in ((a, a), (b, b), (a, b)))
        distance = gap = np.zeros(len(a))
        for n in range(self.method.degree):
            distance = cross * distance + _dot(a, step) * gap + _dot(step, step) * other**n
            gap = own * gap + _dot(a + b, step) * other**n
        return distance


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("pw,pw->p", a, b)


def _user_distance(kernel: Callable[..., Any], a: np.ndarray, b: np.ndarray) -> np.ndarray:
    squared = np.asarray(kernel(a, a) - 2 * kernel(a, b) + kernel(b, b), dtype=np.float64)
    if squared.shape != (len(a),) or not np.isfinite(squared).all():
        raise InputError(
            f"Given two arrays of shape {a.shape}, the kernel must return {len(a)} finite numbers, one per pair "
            f"of rows; it returned shape {squared.shape}. Sum over axis=-1."
        )
    return squared
