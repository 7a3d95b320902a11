"""The search for the steering and the compression that predict withheld samples best, once the kernel is settled."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from tiledinterp.methods.local_rbf import LocalRBF
from tiledinterp.selection.bench import Bench
from tiledinterp.selection.candidates import precise
from tiledinterp.selection.local_trials import LocalTrials
from tiledinterp.spatial.space import Space

FEWEST_TO_STEER = 200
"""Samples. Among fewer, a strike that wins is chance more often than not."""
_SCALES = (2.5, 5.0, 10.0)  # typical gaps from a node to a sample
_RATIOS = (4.0, 2.0, 10.0)  # the usual one first
_COMPRESSIONS = (0.6, 1.3)


class Bend(NamedTuple):
    """How local fits depart from the plain one: the settings of `LocalRBF` with these names."""

    steering: float | None = None
    steering_scale: float | None = None
    compression: float | None = None


class _Bar(NamedTuple):
    """By how much the mean absolute error must fall: as a share of it, and in standard errors of that fall."""

    share: float
    errors: float


_TO_BEND = _Bar(share=0.01, errors=2.0)  # it takes further solves, and columns can no longer share theirs
_TO_BEND_FURTHER = _Bar(share=0.003, errors=1.0)


class SteeringSearch:
    """Scores bends of one `plain` method on a bench, for one column.

    The loss is the absolute error. The few largest errors lie on a few peaks, and would leave any gain in doubt.
    """

    def __init__(self, bench: Bench, plain: LocalRBF, column: int, fixed: dict[str, Any]) -> None:
        """The fields of `Bend` that the user has `fixed` are kept."""
        trials, space = bench.many_trials, Space.of(bench.extent, plain.anisotropy)
        self._fixed = fixed
        self._trials = LocalTrials.of(trials.places, trials.stencils, trials.space, plain, space, column)
        self._shares = trials.shares[self._trials.rows]
        areas = abs(np.linalg.det(space.stretch_from(trials.space)))
        self._gap = trials.node_gap * math.sqrt(areas)
        self._errors = cache(self._evaluate)
        self._plain = plain

    def run(self) -> Bend:
        """The best bend that surely pays."""
        best = self._steered(Bend(compression=self._fixed.get("compression")))
        if "compression" in self._fixed:
            return best
        compressed = self._best(best._replace(compression=strength) for strength in _COMPRESSIONS)
        return compressed if self._pays(compressed, best, _TO_BEND_FURTHER if best.steering else _TO_BEND) else best

    def rmse(self, bend: Bend) -> float:
        """Of the trials."""
        return math.sqrt(np.average(self._errors(bend) ** 2, weights=self._shares))

    def _steered(self, plain: Bend) -> Bend:
        ratios = [self._fixed["steering"]] if "steering" in self._fixed else _RATIOS
        if ratios == [None]:
            return plain
        scales = [precise(scale * self._gap) for scale in _SCALES]
        if "steering_scale" in self._fixed:
            scales = [self._fixed["steering_scale"]]

        best = self._best(plain._replace(steering=ratios[0], steering_scale=scale) for scale in scales)
        best = self._best(best._replace(steering=ratio) for ratio in ratios)
        if "steering" not in self._fixed and self._loss(best) > self._loss(plain):
            return plain
        best = self._best(best._replace(steering_scale=scale) for scale in scales)
        return best if "steering" in self._fixed or self._pays(best, plain, _TO_BEND) else plain

    def _best(self, bends: Iterable[Bend]) -> Bend:
        return min(bends, key=self._loss)

    def _loss(self, bend: Bend) -> float:
        """Its logarithm, rounded so that the last bits of the data cannot tip a choice."""
        return round(math.log(self._shares @ np.abs(self._errors(bend)) + np.finfo(float).tiny), 5)

    def _pays(self, bend: Bend, before: Bend, bar: _Bar) -> bool:
        falls = np.abs(self._errors(before)) - np.abs(self._errors(bend))
        fall = np.average(falls, weights=self._shares)
        standard_error = np.linalg.norm(self._shares * (falls - fall)) / self._shares.sum()
        return bool(self._loss(before) - self._loss(bend) > bar.share and fall > bar.errors * standard_error)

    def _evaluate(self, bend: Bend) -> np.ndarray:
        return self._trials.errors(replace(self._plain, **bend._asdict()))
