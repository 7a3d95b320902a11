"""Shepard's inverse distance weighting."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tiledinterp.errors import InputError, check_choice, check_number
from tiledinterp.jit.functions import power
from tiledinterp.jit.lanes import Lanes, where
from tiledinterp.methods.base import Surface
from tiledinterp.methods.gradients import estimate_gradients
from tiledinterp.methods.weighted import Mean, WeightedMean
from tiledinterp.methods.weighted_loop import inverse_square_means
from tiledinterp.points import Points
from tiledinterp.spatial.samples import Samples


class InversePower(NamedTuple):
    """w = (d² + ε²)^(−p/2), relative to the nearest sample's."""

    half_power: float
    softening: float

    def __call__(self, squared: Lanes, nearest: Lanes) -> Lanes:
        ratio = (nearest + self.softening) / (squared + self.softening)
        return where(squared > nearest, power(ratio, self.half_power), 1.0)


@dataclass(frozen=True, kw_only=True)
class Shepard(WeightedMean):
    """Inverse distance weighting: w = (d² + ε²)^(−p/2).

    With ``neighbors=None`` and no radius, it sums over all samples.

    Examples
    --------
    >>> Shepard().fit(Points([0, 2], [200, 255])).predict([0, 1, 2])
    array([200. , 227.5, 255. ])
    """

    power: float = 2.0
    """p. Higher powers favour the nearest sample."""
    neighbors: int | None = 12
    smoothing: float = 0.0
    """ε, a length. At 0 the surface passes through the samples."""
    gradients: str | None = None
    """"given" or "estimate": blend tangent planes and not values, which removes the flat spots at the samples."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("power", self.power, above=0)
        check_number("smoothing", self.smoothing, least=0)
        if self.gradients is not None:
            check_choice("gradients", self.gradients, ("given", "estimate"))

    def _mean(self, points: Points, samples: Samples) -> Surface:
        formula = InversePower(self.power / 2, float(self.smoothing) ** 2)
        if self.gradients is None:
            original = self.power == 2 and self.neighbors is None and self.radius is None and self.min_neighbors == 1
            return (InverseSquareMean if original and not samples.space.curvature else Mean)(self, samples, formula)
        slopes = estimate_gradients(samples) if self.gradients == "estimate" else _given(points, samples)
        intercepts = samples.values - np.einsum("nkw,nw->nk", slopes, samples.positions)
        planes = np.concatenate([intercepts[:, :, None], slopes], axis=2).reshape(len(samples), -1)
        return MeanPlane(self, replace(samples, values=planes), formula)


class InverseSquareMean(Mean):
    """Shepard's original sum over all samples, which needs no search."""

    def evaluate(self, lanes: np.ndarray) -> np.ndarray:
        return inverse_square_means(self.samples, lanes, self.formula.softening)


class MeanPlane(Mean):
    """The mean of planes is the plane of their mean coefficients, which `samples.values` holds."""

    def evaluate(self, lanes: np.ndarray) -> np.ndarray:
        planes = super().evaluate(lanes).reshape(len(lanes), -1, 1 + lanes.shape[1], lanes.shape[2])
        return planes[:, :, 0] + np.einsum("pkwl,pwl->pkl", planes[:, :, 1:], lanes)


def _given(points: Points, samples: Samples) -> np.ndarray:
    if points.gradients is None or not all(np.isfinite(given).all() for given in points.gradients.values()):
        raise InputError(
            'gradients="given" needs a finite gradient for every value. '
            'Pass them as Points(..., gradients=...), or use gradients="estimate".'
        )
    embed = samples.space.embed_gradients
    return np.stack([embed(samples.positions, given[samples.rows]) for given in points.gradients.values()], axis=1)
