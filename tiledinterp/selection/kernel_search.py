"""The search for the kernel, smoothing and anisotropy that predict withheld samples best."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from tiledinterp.crs import is_geographic
from tiledinterp.methods.local_rbf import LocalRBF
from tiledinterp.points import Extent
from tiledinterp.selection.trials import Trials
from tiledinterp.spatial.space import Anisotropy, Space

_POWER = 1.5  # of the errors: between their mean and their RMS, so that a few wild ones do not decide


class Candidate(NamedTuple):
    """A point of the search. Lengths and smoothing are relative to the typical gap."""

    exponent: float = 1.25
    """The kernel grows as r to this power: from rough, through the thin plate at 2, to the cubic at 3."""
    rounding: float = -math.inf
    """log₂ of the length within which its tip is rounded, as that of a potential field is."""
    smoothing: float = -math.inf
    """log₄."""
    angle: float = 0.0
    ratio: float = 0.0
    """log₂."""
    vertical: float = 0.0
    """log₂."""

    @property
    def surprise(self) -> float:
        """Minus the logarithm of how likely it is before any data are seen. It keeps few samples from overfitting."""
        shape = ((self.exponent - 1.2) / 0.6) ** 2 / 2 + (self.rounding > -math.inf)
        return shape + (self.ratio > 0) + (self.ratio / 0.8) ** 2 / 2 + (self.vertical / 4) ** 2 / 2


def choose_kernel(trials: Trials, extent: Extent, base: Anisotropy | None) -> dict[str, Any]:
    """Settings for `RBF` or `LocalRBF`. The trials were made under the anisotropy `base`."""
    search = _Search(trials, extent, base)
    shapes = [Candidate(exponent) for exponent in (0.5, 1, 1.5, 2, 3)]
    best = search.refine(
        search.best(shape._replace(smoothing=level) for shape in shapes for level in (-math.inf, -2, -0.5, 1))
    )
    rounded = [Candidate(e, r, s) for e in (0.5, 1.5) for r in (-1.5, 0) for s in (-6, max(best.smoothing, -3))]
    best = search.best([best, search.refine(search.best(rounded), 2)])
    if extent.ndim == 3:
        best = search.best(best._replace(vertical=level) for level in (0, -6, -4, -2, -1, 1, 2, 4))
    if extent.ndim > 1 and not (is_geographic(extent.crs) and max(extent.sides()[:2]) > 40):
        turned = search.best(best._replace(angle=angle, ratio=0.5) for angle in range(0, 180, 30))
        best = search.best([best, turned, turned._replace(ratio=1)])
    return search.settings(search.refine(best))


class _Search:
    def __init__(self, trials: Trials, extent: Extent, base: Anisotropy | None) -> None:
        self._trials, self._extent, self._base = trials, extent, base
        self._unit_weight = float(np.median(trials.stencils.weights[:, 0]))
        start = self._errors(Candidate())
        self._known = np.isfinite(start[:, 0])
        # Each column counts alike, and errors near rounding count as none.
        self._scale = trials.rmse(start) + 1e-7 * np.abs(trials.stencils.values[:, 0]).max(axis=0) + 1e-300
        losses = self._losses(start)
        # How many trials carry the loss: with normal errors about all of them, less a fifth since they overlap.
        self._evidence = 0.8 * 2.1 * losses.sum() ** 2 / (losses @ losses) / _POWER
        self._cost = cache(self._evaluate)

    def settings(self, candidate: Candidate) -> dict[str, Any]:
        exponent, gap = candidate.exponent, self._trials.gap * 2 ** (candidate.ratio / 2)
        unit = gap**exponent  # how much the kernel changes over a gap
        if candidate.rounding > -math.inf:
            epsilon = 2**-candidate.rounding / gap
            settings = {"kernel": "multiquadric", "epsilon": _short(epsilon), "exponent": exponent}
            unit = (1 + (epsilon * gap) ** 2) ** (exponent / 2) - 1
        else:
            named = {1: "linear", 2: "thin_plate_spline", 3: "cubic"}
            settings = (
                {"kernel": named[int(exponent)]} if exponent in named else {"kernel": "power", "exponent": exponent}
            )
        settings["smoothing"] = _short(
            unit * min(2 * abs(2 - exponent) or 1, 1) * self._unit_weight * 4**candidate.smoothing
        )
        stretch = [candidate.angle % 180, _short(2**candidate.ratio)]
        if self._base or candidate.vertical:
            stretch.append(_short((self._base[2] if self._base else 1) * 2**candidate.vertical))
        return settings | {"anisotropy": tuple(stretch) if set(stretch[1:]) != {1} else None}

    def best(self, candidates: Iterable[Candidate]) -> Candidate:
        return min(candidates, key=self._cost)

    def refine(self, best: Candidate, steps: int = 8) -> Candidate:
        """Step to better neighbours while there are any."""
        for _ in range(steps):
            moved = self.best(_neighbours(best))
            if not self._cost(moved) < self._cost(best) - 3e-4 * self._evidence:
                break
            best = moved
        return best

    def _evaluate(self, candidate: Candidate) -> float:
        """Minus the log posterior, rounded so that the last bits of the data cannot tip a choice."""
        if self._trials.one_line and candidate.exponent >= 2:  # their linear tail would be a guess
            return math.inf
        cost = self._evidence * math.log(self._losses(self._errors(candidate)).sum()) + candidate.surprise
        return round(cost, 4) if math.isfinite(cost) else math.inf

    def _losses(self, errors: np.ndarray) -> np.ndarray:
        return self._trials.shares[self._known] * (
            (np.abs(errors[self._known] / self._scale) ** _POWER).mean(axis=1) + 1e-6
        )

    def _errors(self, candidate: Candidate) -> np.ndarray:
        method, space = LocalRBF(**self.settings(candidate)), self._trials.space
        stretch = Space.of(self._extent, method.anisotropy).stretch_from(space)
        return self._trials.stencils.solve(method._covariance, space, stretch)[0]


def _neighbours(at: Candidate) -> list[Candidate]:
    rounded = at.rounding > -math.inf
    ladder = [0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75] + [2, 3] * (not rounded)
    rung = ladder.index(at.exponent)
    exponents = ladder[max(rung - 1, 0) : rung + 2]
    levels = [-math.inf, -4, -3] if at.smoothing == -math.inf else [at.smoothing + step for step in (0, -0.5, 0.5, 1)]
    # Smoothness and smoothing trade against each other, so they move together.
    moves = [at._replace(exponent=e, smoothing=s) for e in exponents for s in levels if s >= -7 or s == at.smoothing]
    moves += [at._replace(rounding=at.rounding + step) for step in (-0.5, 0.5) if rounded and at.rounding + step <= 2]
    if at.ratio:
        moves += [at._replace(angle=at.angle + step) for step in (-10, 10)]
        moves += [at._replace(ratio=at.ratio + step) for step in (-0.25, 0.25) if 0 < at.ratio + step <= 2.5]
    return moves + [at._replace(vertical=at.vertical + step) for step in (-0.5, 0.5) if at.vertical]


def _short(number: float) -> float:
    return float(f"{number:.3g}")
