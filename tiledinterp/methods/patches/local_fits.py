"""Fitting many small sets of samples: plainly, or each with a metric and a scale of values of its own.

Patches and cross-validation both use this module, so settings that cross-validation chooses hold for the patches.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tiledinterp.methods.patches.compression import Compressions, compressed
from tiledinterp.methods.patches.local_rbf_loop import Fits
from tiledinterp.methods.patches.steering import Steering, coherences, metrics
from tiledinterp.solvers.batched.solving import flatness, solve_systems
from tiledinterp.solvers.batched.systems import Factors, Systems
from tiledinterp.solvers.polynomials import exponents
from tiledinterp.solvers.radial_kernels import Covariance
from tiledinterp.spatial.samples import Rows
from tiledinterp.spatial.space import Space, lengths


def plain_fits(
    covariance: Covariance,
    space: Space,
    samples: Rows,
    members: np.ndarray,
    *,
    checked: bool = False,
    factors: Factors | None = None,
) -> Fits:
    """Fit each row of `members` (m, n), which index `samples`, nearest first, padded with −1. See `solve_systems`."""
    systems, powers = local_systems(samples.positions, members), exponents(space.width, covariance.degree)
    solutions = solve_systems(
        systems,
        samples,
        formula=covariance.formula,
        smoothing=covariance.smoothing,
        powers=powers,
        flat=flatness(space),
        factors=factors,
        checked=checked,
    )
    return Fits(
        formula=covariance.formula,
        positions=samples.positions,
        systems=systems,
        solutions=solutions,
        powers=powers,
        anchors=np.empty((0, space.width)),
        metrics=np.empty((0, space.width, space.width)),
        compressions=Compressions.none(),
    )


def local_systems(positions: np.ndarray, members: np.ndarray) -> Systems:
    """Centre each polynomial on the nearest member, because a patch beyond the data has no member near its centre."""
    nearest = positions[members[:, 0]]
    last = positions[members[np.arange(len(members)), (members >= 0).sum(axis=1) - 1]]
    sizes = np.linalg.norm(last - nearest, axis=1)
    return Systems(members, nearest, np.where(sizes > 0, sizes, 1.0))


def flattened(around: Rows) -> tuple[Rows, np.ndarray]:
    """Flatten `around` (m, n, ...), whose padding has the weight 0. Return the samples and the members (m, n)."""
    present = around.weights > 0
    rows = Rows(
        positions=np.ascontiguousarray(around.positions.reshape(present.size, -1)),
        values=np.ascontiguousarray(around.values.reshape(present.size, -1)),
        weights=np.where(present, around.weights, 1.0).ravel(),
    )
    return rows, np.where(present, np.arange(present.size).reshape(present.shape), -1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Sites:
    """A set of m places, each with its own copy of the samples around it, for one column."""

    covariance: Covariance
    space: Space
    places: np.ndarray
    """(m, width), on the sphere if there is one."""
    around: Rows
    """The samples (m, n, ...), nearest first, with positions relative to the place. Padding has the weight 0."""

    @classmethod
    def of(cls, covariance: Covariance, space: Space, samples: Rows, centres: np.ndarray, members: np.ndarray) -> Sites:
        """Return the sites of patches with these `centres` and `members`."""
        places = space.project(centres)
        members = members[:, : (members >= 0).sum(axis=1).max()]
        positions, values, weights = samples.pick(members)
        around = Rows(positions - places[:, None], values, weights * (members >= 0))
        return cls(covariance=covariance, space=space, places=places, around=around)

    def fits(self, strikes: np.ndarray | None, compression: float | None, checked: bool = False) -> Fits:
        """Fit each site with the anisotropy of its own strike in `strikes` (m,), and with any `compression`."""
        local = self.metrics(strikes)
        present = self.around.weights > 0
        values, compressions = self.around.values[:, :, 0], Compressions.none()
        if compression is not None:
            values, compressions = compressed(values, present, compression)
        seen = Rows(self.around.positions @ local, values[:, :, None], self.around.weights)
        fits = plain_fits(self.covariance, self.space, *flattened(seen), checked=checked)
        return fits._replace(anchors=self.places, metrics=local, compressions=compressions)

    def strikes(self, steering: Steering, first: Fits | None = None) -> np.ndarray:
        """Estimate each site's strike (m,) from a `first` fit without steering or compression."""
        first = first or self.fits(strikes=None, compression=None)
        values = first.at(self.places[:, None] + steering.probes(self._tangents, self._gaps))
        return steering.strikes(coherences(values[:, :, 0]), self._gaps)

    def metrics(self, strikes: np.ndarray | None) -> np.ndarray:
        """Return each site's metric (m, width, width), which is the identity without `strikes`."""
        if strikes is None:
            return np.tile(np.eye(self.space.width), (len(self.places), 1, 1))
        return metrics(strikes, self._tangents)

    @cached_property
    def _tangents(self) -> np.ndarray:
        return self.space.tangents(self.places)

    @cached_property
    def _gaps(self) -> np.ndarray:
        return np.where(self.around.weights > 0, lengths(self.around.positions), np.inf).min(axis=1)
