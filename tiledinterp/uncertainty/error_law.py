"""A model of the standard error in terms of the kriging variance and the local roughness, fitted to hold-out errors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

_COVERED = 0.9545  # the share of hold-out errors within two standard errors, as in a normal distribution
_FAR = 3.0  # in typical variances: beyond this a field may level off, or vary faster than its variogram says
_WIDEST = 0.99  # the quantile of the trials' kriging variances beyond which the fitted model is not trusted
_INDEPENDENCE = 0.5  # the effective number of trials per sample: trials overlap, and their errors have long tails
_STEPS = 10  # iterations of Fisher scoring: a fixed number, so that the last bits of the data cannot change it
_LONGEST_STEP = 0.5  # the largest change of a coefficient in one iteration

# The prior of ln a, b, c and d. Its means hold where the variogram is right, and its standard deviations say how far
# surveys depart from that. Roughness is estimated with some noise, so its power d is a little below a half.
_PRIOR = np.array([0.0, 0.5, 0.0, 0.45])
_PRIOR_SD = np.array([1e3, 0.1, 0.15, 0.12])
_LEAST_GROWTH = 0.1  # the least power b of the variance

_OFFSETS = (0.1, 0.3, 1.0, 3.0)  # the offsets to try, in typical variances
_FLOORS = (0.15, 0.3, 0.5, 0.8, 1.3)  # the floors to try, in median absolute errors
_PENALTY = 1.0  # minus the log prior of having an offset or a floor
_SMOOTHEST = 1e-4  # this share of the mean roughness is added, so that flat ground has a logarithm
_EXACT = 1e-6  # this share of the mean absolute error is added to each error, for the same reason


@dataclass(frozen=True, kw_only=True)
class ErrorLaw:
    """s² = floor² + (a · (v + offset)^b · (1 + v / 3)^c · r^d)², for a kriging variance v and a roughness r.

    Both v and r are relative to their typical values. The offset and the floor model the disagreement between close
    samples, as at crossovers. The offset's part grows with the roughness, and the floor's part does not.
    """

    coefficients: np.ndarray
    """The fitted ln a, b, c and d."""
    offset: float = 0.0
    floor: float = 0.0
    unit: float = 1.0
    """The factor that turns s into a standard error in the column's unit."""
    typical_variance: float
    widest_variance: float
    typical_log_roughness: float
    least_roughness: float

    @classmethod
    def of(
        cls, errors: np.ndarray, variances: np.ndarray, roughness: np.ndarray, shares: np.ndarray, count: int
    ) -> ErrorLaw:
        """Fit the model to arrays (m,) of trials on `count` different samples. The weights, `shares`, sum to 1."""
        least = _SMOOTHEST * (shares @ roughness) + np.finfo(float).tiny
        logs = np.log(roughness + least)
        usual = cls(
            coefficients=_PRIOR,
            typical_variance=_quantile(variances, 0.5, shares),
            widest_variance=_quantile(variances, _WIDEST, shares),
            typical_log_roughness=shares @ logs,
            least_roughness=least,
        )
        sizes = np.abs(errors)
        if not sizes.any():
            return replace(usual, unit=0.0)

        relative = sizes / (shares @ sizes) + _EXACT
        median = _quantile(relative, 0.5, shares)
        shapes = [usual, *(replace(usual, offset=offset) for offset in _OFFSETS)]
        shapes += [replace(usual, floor=floor * median) for floor in _FLOORS]
        fitted = [shape._fitted(relative, variances, logs, _INDEPENDENCE * count * shares) for shape in shapes]
        best = min(fitted, key=lambda found: round(found[0], 3))[1]._monotonic()
        return replace(best, unit=_quantile(sizes / best(variances, logs), _COVERED, shares) / 2)

    @classmethod
    def restored(cls, figures: Mapping[str, Any]) -> ErrorLaw:
        """Rebuild a law from the result of `as_dict`."""
        return cls(**{**figures, "coefficients": np.array(figures["coefficients"], dtype=float)})

    def as_dict(self) -> dict[str, Any]:
        """Return the fields by name, for JSON."""
        return {name: np.asarray(figure).tolist() for name, figure in vars(self).items()}

    def correction(self, errors: np.ndarray, variances: np.ndarray, roughness: np.ndarray, shares: np.ndarray) -> float:
        """Return the factor on its standard errors that would make them cover these trials (m,) as they should."""
        return _quantile(np.abs(errors) / self(variances, self.log_roughness(roughness)), _COVERED, shares) / 2

    def log_roughness(self, roughness: np.ndarray) -> np.ndarray:
        """Return the logarithm of the roughness, which is the form that is blended between patches."""
        return np.log(roughness + self.least_roughness)

    def __call__(self, variances: np.ndarray, log_roughness: np.ndarray) -> np.ndarray:
        """Return standard errors (m,). Beyond `widest_variance` they grow as the root of the kriging variance."""
        within = np.minimum(variances, self.widest_variance)
        spatial = np.exp((self._features(within, log_roughness) * self.coefficients).sum(axis=1))
        beyond = np.sqrt(np.maximum(variances / self.widest_variance, 1))
        return self.unit * np.hypot(spatial * beyond, self.floor)

    def _features(self, variances: np.ndarray, log_roughness: np.ndarray) -> np.ndarray:
        relative = variances / self.typical_variance
        near, far = np.log(relative + self.offset + np.finfo(float).tiny), np.log1p(relative / _FAR)
        return np.column_stack([np.ones(len(near)), near, far, log_roughness - self.typical_log_roughness])

    def _fitted(
        self, sizes: np.ndarray, variances: np.ndarray, log_roughness: np.ndarray, weights: np.ndarray
    ) -> tuple[float, ErrorLaw]:
        """Return minus the log posterior and the model at the posterior's mode, for Laplace-distributed errors."""
        features, coefficients = self._features(variances, log_roughness), _PRIOR
        for _ in range(_STEPS):
            spatial = np.exp(features @ coefficients)
            expected = np.hypot(spatial, self.floor)
            slopes = features * ((spatial / expected) ** 2)[:, None]
            gradient = (weights * (1 - sizes / expected)) @ slopes + (coefficients - _PRIOR) / _PRIOR_SD**2
            curvature = slopes.T @ (weights[:, None] * slopes) + np.diag(_PRIOR_SD**-2.0)
            step = np.linalg.solve(curvature, gradient)
            coefficients = coefficients - step / max(1, np.abs(step).max() / _LONGEST_STEP)

        expected = np.hypot(np.exp(features @ coefficients), self.floor)
        penalty = np.sum(((coefficients - _PRIOR) / _PRIOR_SD) ** 2) / 2 + _PENALTY * bool(self.offset or self.floor)
        return weights @ (np.log(expected) + sizes / expected) + penalty, replace(self, coefficients=coefficients)

    def _monotonic(self) -> ErrorLaw:
        """Limit the powers so that the error never falls as the kriging variance or the roughness grows."""
        level, near, far, rough = self.coefficients
        near = max(near, _LEAST_GROWTH)
        return replace(self, coefficients=np.array([level, near, max(far, -near), max(rough, 0)]))


def _quantile(values: np.ndarray, share: float, weights: np.ndarray) -> float:
    """Return a weighted quantile, interpolated so that it is continuous in the weights."""
    order = np.argsort(values)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(share * weights.sum(), below, values[order]))
