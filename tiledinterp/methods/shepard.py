"""Shepard's inverse distance weighting."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tiledinterp.errors import InputError, check_choice, check_number
from tiledinterp.fitting.traits import EngineTraits
from tiledinterp.grid import Grid
from tiledinterp.jit.functions import power
from tiledinterp.jit.lanes import Lanes, where
from tiledinterp.methods.weighted.base import Mean, WeightedMean
from tiledinterp.methods.weighted.gradients import estimate_gradients
from tiledinterp.methods.weighted.inverse_squares import FEWEST_FOR_BLOCKS, Terms
from tiledinterp.spatial.footprint import Footprint
from tiledinterp.spatial.index import Index
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.space import Space


class InversePower(NamedTuple):
    """w = (d² + ε²)^(−p/2), relative to the nearest sample's."""

    half_power: float
    softening: float

    def __call__(self, squared: Lanes, nearest: Lanes) -> Lanes:
        ratio = (nearest + self.softening) / (squared + self.softening)
        return where(squared > nearest, power(ratio, self.half_power), 1.0)


@dataclass(frozen=True, kw_only=True)
class Shepard(WeightedMean):
    """Inverse distance weighting: f(x) = Σ wᵢ fᵢ / Σ wᵢ, with wᵢ = (dᵢ² + ε²)^(−p/2).

    dᵢ is the distance to sample i. The method is from Shepard (1968), and ε is as in gdal_grid. Lengths are in the
    coordinates' unit, or in metres if that is degrees.

    Parameters
    ----------
    neighbors : int or None
        Use the k nearest samples, and any that tie with the k-th. None sets no limit.
    radius : float, optional
        Use only the samples within this distance, inclusive.
    min_neighbors : int
        A node with fewer neighbours is NaN.
    sectors : int, optional
        In 2-D, take `neighbors / sectors` samples from each of this many angular sectors.
    anisotropy : (angle, ratio), optional
        The long axis in degrees anticlockwise from east, and the factor on distances across it.
    power : float
        The exponent p. Higher powers favour the nearest sample.
    smoothing : float
        The length ε. At 0 the surface passes through the samples.
    gradients : "given" or "estimate", optional
        Blend each sample's tangent plane in place of its value, which removes the flat spots at the samples.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> ti.Shepard().fit(ti.Points([0, 2], [200, 255])).predict([0, 1, 2])
    array([200. , 227.5, 255. ])
    """

    power: float = 2.0
    neighbors: int | None = 12
    smoothing: float = 0.0
    gradients: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("power", self.power, above=0)
        check_number("smoothing", self.smoothing, least=0)
        check_choice("gradients", self.gradients, ("given", "estimate"), optional=True)

    @property
    def traits(self) -> EngineTraits:
        # A withheld sample would live on in the slopes that were estimated for its neighbours.
        is_estimated, usual = self.gradients == "estimate", super().traits
        return replace(
            usual,
            notes_reach=usual.is_local and not is_estimated,
            fit_together=None if self.gradients else usual.fit_together,
            reach=None if is_estimated else usual.reach,
            closed_form_limit=0 if is_estimated else math.inf,
            note_files=self._note_files,
        )

    def _note_files(self, footprint: Footprint, grid: Grid) -> None:
        if self.gradients != "given":
            footprint.indexed("samples", len(footprint.points.names))
        if self.gradients is not None:
            footprint.indexed("planes", (1 + grid.ndim) * len(footprint.points.names))

    def _mean(self, points: PointSet) -> Mean:
        formula = InversePower(self.power / 2, float(self.smoothing) ** 2)
        if self.gradients == "given":
            return MeanPlane(self, self._index(points, _given_planes), formula)
        index = self._index(points)
        if self.gradients == "estimate":
            estimate = partial(_estimated_planes, index.space.side(points.extent))
            return MeanPlane(self, index.refined(estimate), formula)
        original = (
            self.power == 2 and not self.traits.is_local and self.min_neighbors == 1 and not index.space.curvature
        )
        return (InverseSquareMean if original else Mean)(self, index, formula)


class InverseSquareMean(Mean):
    """Shepard's original sum over all samples, which needs no search."""

    def means(self, samples: Samples, lanes: np.ndarray) -> np.ndarray:
        if self.hollow:
            return super().means(samples, lanes)
        return Terms.of(samples, self.formula.softening).means(lanes)

    def fill(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        samples = self.index
        if self.hollow or len(axes) != 2 or not isinstance(samples, Samples) or len(samples) < FEWEST_FOR_BLOCKS:
            return super().fill(axes)
        return Terms.of(samples, self.formula.softening).tile(self.space, axes)


class MeanPlane(Mean):
    """The mean of planes is the plane of their mean coefficients, which the samples hold as their values."""

    def finished(self, means: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        terms = 1 + lanes.shape[1]
        planes = means.reshape(len(lanes), means.shape[1] // terms, terms, lanes.shape[2])
        return planes[:, :, 0] + np.einsum("pkwl,pwl->pkl", planes[:, :, 1:], lanes)


def _planes(samples: Samples, slopes: np.ndarray) -> Samples:
    intercepts = samples.values - np.einsum("nkw,nw->nk", slopes, samples.positions)
    return replace(samples, values=np.concatenate([intercepts[:, :, None], slopes], axis=2).reshape(len(samples), -1))


def _estimated_planes(size: float, piece: Samples, index: Index) -> Samples:
    return _planes(piece, estimate_gradients(piece, index, size))


def _given_planes(points: LoadedPoints, space: Space) -> Samples:
    if points.gradients is None or not all(np.isfinite(given).all() for given in points.gradients.values()):
        raise InputError(
            'gradients="given" needs a finite gradient for every value. '
            'Pass them as Points(..., gradients=...), or use gradients="estimate".'
        )
    samples = Samples.of(points, space)
    slopes = [space.embed_gradients(samples.positions, given[samples.rows]) for given in points.gradients.values()]
    return _planes(samples, np.stack(slopes, axis=1))
