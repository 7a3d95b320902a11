"""Solving for one offset per group from the misfits at all crossovers, by iteratively reweighted least squares."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from tiledinterp.levelling.crossings import Crossings
from tiledinterp.levelling.flanks import Flanks

_DEVIATION = 1.4826  # the standard deviation of a normal distribution, over its median absolute value
_CAUCHY = 2.4  # the residual, in standard deviations, that halves a crossover's weight; 95% efficient if normal
_ROUNDS = 12
_SURE = 3  # an offset of this many standard errors is real, however small the other groups' offsets are
_IMPLAUSIBLE = 6  # in prior standard deviations: a larger first estimate restarts at 0, or it would never recover
_LEAST_PRIOR = 1e-3  # the least prior variance of the offsets, relative to the variance of their estimates
_GENEROUS = 0.75  # the quantile of the absolute ridges that serves as a generous standard deviation
_ROUNDING = 1e-9  # rounding error, as a share of the largest misfit
_TINY = 1e-60


@dataclass(frozen=True, eq=False)
class Network:
    """A network of `count` groups, joined by their crossovers."""

    crossings: Crossings
    count: int

    @cached_property
    def by_crossings(self) -> np.ndarray:
        """The offsets (count,) that best explain the crossovers alone, with a median of 0 in each of the `sets`."""
        offsets, weights = np.zeros(self.count), self._relative_sd**-2
        for _ in range(_ROUNDS):
            offsets = self._solve(self._incidence, self.crossings.misfits, weights, start=offsets)
            residuals = self.remaining(offsets)
            weights = _robust_weights(residuals, self._deviations(residuals))
        return self.centred(offsets)

    def offsets(self, flanks: Flanks) -> np.ndarray:
        """Return the offsets (count,) from the crossovers and the `flanks`, with a mean of 0 in each of the `sets`.

        Offsets that noise could explain are shrunk toward 0: subtracting them would stripe a level survey.
        """
        offsets = self.by_crossings
        residuals = self.remaining(offsets)
        deviations = self._deviations(residuals)
        variances = 1 / np.maximum(abs(self._incidence).T @ _robust_weights(residuals, deviations), _TINY)
        prior_weights = 1 / self._prior_variances(offsets, variances, self._confirmations(flanks) >= 2)

        beside, ridges, errors = self._flank_equations(flanks)
        design = sparse.vstack([self._incidence, beside, sparse.eye_array(self.count)], format="csr")
        observed, deviations = np.append(self.crossings.misfits, ridges), np.append(deviations, errors)
        targets = np.pad(observed, (0, self.count))
        offsets = np.where(offsets**2 * prior_weights < _IMPLAUSIBLE**2, offsets, 0)
        weights = np.append(_robust_weights(self.remaining(offsets), deviations[: len(residuals)]), errors**-2)
        for _ in range(_ROUNDS):
            offsets = self._solve(design, targets, np.append(weights, prior_weights), start=offsets)
            weights = _robust_weights((targets - design @ offsets)[: len(observed)], deviations)
        return offsets - (np.bincount(self.sets, offsets) / np.bincount(self.sets))[self.sets]

    def joined_to(self, kept: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the `kept` offsets (count,), where those that are NaN are fitted to the others.

        `offsets` is the solution for all groups. Its differences at the crossovers are matched as closely as possible.
        """
        is_free = np.isnan(kept)
        shifts = np.where(is_free, 0, kept - offsets)
        if len(free := np.flatnonzero(is_free & (self.degrees > 0))):
            weights, targets = self._relative_sd**-2, -(self._incidence @ shifts)
            shifts[free] = self._solve(self._incidence[:, free], targets, weights, start=np.zeros(len(free)))
        return np.where(is_free, offsets + shifts, kept)

    def remaining(self, offsets: np.ndarray) -> np.ndarray:
        """Return the misfits (m,) that remain once the `offsets` are removed."""
        return self.crossings.misfits - self._incidence @ offsets

    @cached_property
    def degrees(self) -> np.ndarray:
        """The number of crossovers (count,) of each group."""
        return np.bincount(np.append(self.crossings.first, self.crossings.second), minlength=self.count)

    @cached_property
    def sets(self) -> np.ndarray:
        """The connected component (count,) of each group. A chain of crossovers joins the groups in one component."""
        return csgraph.connected_components(self._incidence.T @ self._incidence, directed=False)[1]

    @property
    def noise(self) -> float:
        """The standard deviation of a typical misfit that is due to the samples' noise."""
        return float(np.median(np.sqrt(self.crossings.variances) * self.crossings.scatters))

    @property
    def spare(self) -> int:
        """The degrees of freedom: the number of crossovers, less the number of offsets that they determine."""
        return len(self.crossings.misfits) - (self.count - int(self.sets.max()) - 1)

    @cached_property
    def _incidence(self) -> sparse.csr_array:
        first, second = self.crossings.first, self.crossings.second
        entries = np.tile(np.arange(len(first)), 2), np.append(first, second)
        return sparse.csr_array((np.repeat([1.0, -1.0], len(first)), entries), shape=(len(first), self.count))

    @cached_property
    def _relative_sd(self) -> np.ndarray:
        """The misfits' standard deviations (m,), relative to the median. Position errors raise them on steep slopes."""
        crossings = self.crossings
        scatters, slopes = (own / (np.median(own) + self._rounding) for own in (crossings.scatters, crossings.slopes))
        deviations = np.sqrt(crossings.variances * (2 + scatters**2 + slopes**2))
        return deviations / np.median(deviations)

    @cached_property
    def _rounding(self) -> float:
        return _ROUNDING * float(np.abs(self.crossings.misfits).max()) + _TINY

    def _deviations(self, residuals: np.ndarray) -> np.ndarray:
        """Estimate the misfits' standard deviations (m,). With few spare crossovers, only the samples' noise tells."""
        typical = _DEVIATION * np.median(np.abs(residuals / self._relative_sd))
        unbiased = typical * np.sqrt(len(residuals) / max(self.spare, 1))
        return float(max(unbiased, self.noise, self._rounding)) * self._relative_sd

    def centred(self, offsets: np.ndarray) -> np.ndarray:
        """Return the `offsets` (count,), less the median of those in each group's connected component."""
        sizes, ordered = np.bincount(self.sets), offsets[np.lexsort((offsets, self.sets))]
        starts = np.cumsum(sizes) - sizes
        return offsets - ((ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]) / 2)[self.sets]

    def _confirmations(self, flanks: Flanks) -> np.ndarray:
        """Count the crossovers and flanks (count,) that agree with each group's offset to within half its size."""
        offsets, middles = self.by_crossings, flanks.groups[:, 0]
        groups = np.concatenate([self.crossings.first, self.crossings.second, middles])
        flank_residuals = flanks.ridges - (flanks.factors * offsets[flanks.groups]).sum(axis=1)
        residuals = np.append(np.tile(self.remaining(offsets), 2), flank_residuals)
        return np.bincount(groups, np.abs(residuals) < np.abs(offsets[groups]) / 2, self.count)

    def _prior_variances(self, offsets: np.ndarray, variances: np.ndarray, are_confirmed: np.ndarray) -> np.ndarray:
        """Return the prior variance (count,) of each offset, given estimated `offsets` with these `variances`.

        A large offset gets a wider prior only if it is confirmed, since a single crossover may lie on a spike.
        """
        joined = self.degrees > 0
        noise = np.median(variances[joined])
        common = max((_DEVIATION * np.median(np.abs(offsets[joined]))) ** 2 - noise, _LEAST_PRIOR * noise)
        return np.maximum((offsets**2 - _SURE**2 * variances) * are_confirmed, common)

    def _flank_equations(self, flanks: Flanks) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """Return the matrix (t, count) that maps offsets to ridges, the ridges, and their standard deviations.

        The ground may have real ridges along the lines too. Their typical size is taken to be no larger than that of
        the observed ridges, or of the part of them that the crossovers leave unexplained.
        """
        within_a_set = np.ptp(self.sets[flanks.groups], axis=1) == 0
        groups, factors, ridges, errors = (array[within_a_set] for array in flanks)
        matrix = sparse.csr_array(
            (factors.ravel(), groups.ravel(), 3 * np.arange(len(ridges) + 1)), shape=(len(ridges), self.count)
        )
        if not len(ridges):
            return matrix, ridges, errors
        ground_sd = min(np.quantile(np.abs(own), _GENEROUS) for own in (ridges, ridges - matrix @ self.by_crossings))
        return matrix, ridges, np.hypot(errors, ground_sd) + self._rounding

    def _solve(
        self, design: sparse.csr_array, targets: np.ndarray, weights: np.ndarray, start: np.ndarray
    ) -> np.ndarray:
        """Solve by conjugate gradients, which work even though the crossovers alone leave the mean undetermined."""
        weighted = design.T @ sparse.diags_array(weights / np.median(weights))
        normal = weighted @ design
        scaling = sparse.diags_array(1 / np.where(normal.diagonal() > 0, normal.diagonal(), 1))
        return linalg.cg(normal, weighted @ targets, start, rtol=1e-12, atol=1e-3 * self._rounding, M=scaling)[0]


def _robust_weights(residuals: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Return Cauchy weights: 1/σ² for small `residuals`, and ever less for large ones."""
    return 1 / (deviations**2 + (residuals / _CAUCHY) ** 2)
