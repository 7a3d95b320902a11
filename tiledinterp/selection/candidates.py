"""The settings that the automatic choice searches among, in terms that depend on no unit."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from tiledinterp.spatial.space import Anisotropy

NONE = -math.inf
"""The logarithm of no smoothing, or of no rounding."""
_EXPONENTS = (0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75)
_SPLINE_EXPONENTS = (2, 3)  # they have no rounded form, and a linear tail
_NAMED_KERNELS = {1: "linear", 2: "thin_plate_spline", 3: "cubic"}

# What surveys are like before any data are seen: the mean and the deviation of the exponent, and the deviations
# of the two stretches. They were set on public surveys of terrain, rain, gravity and magnetics.
_USUAL_EXPONENT, _EXPONENT_SPREAD = 1.2, 0.6
_RATIO_SPREAD = 0.8
_VERTICAL_SPREAD = 4

_LEAST_SMOOTHING = -7  # less makes no difference to a map
_MOST_ROUNDING = 2  # more makes the systems ill-conditioned
_MOST_RATIO = 2.5


class Candidate(NamedTuple):
    """A point of the search. Lengths and smoothing are relative to the typical gap."""

    exponent: float = 1.25
    """The kernel grows as r to this power: from rough, through the thin plate at 2, to the cubic at 3."""
    rounding: float = NONE
    """log₂ of the length within which its tip is rounded, as that of a potential field is."""
    smoothing: float = NONE
    """log₄."""
    angle: float = 0.0
    ratio: float = 0.0
    """log₂."""
    vertical: float = 0.0
    """log₂."""

    @property
    def is_rounded(self) -> bool:
        return self.rounding != NONE

    @property
    def has_linear_tail(self) -> bool:
        return self.exponent in _SPLINE_EXPONENTS

    @property
    def surprise(self) -> float:
        """Minus the logarithm of how likely it is before any data are seen. It keeps few samples from overfitting."""
        deviations = (
            (self.exponent - _USUAL_EXPONENT) / _EXPONENT_SPREAD,
            self.ratio / _RATIO_SPREAD,
            self.vertical / _VERTICAL_SPREAD,
        )
        extra_settings = int(self.is_rounded) + int(self.ratio > 0)
        return sum(deviation**2 / 2 for deviation in deviations) + extra_settings

    def settings(self, *, gap: float, weight: float, base: Anisotropy | None) -> dict[str, Any]:
        """For `RBF` or `LocalRBF`, given the typical `gap` under the anisotropy `base`, and the typical `weight`."""
        kernel, change = self._kernel(gap * 2 ** (self.ratio / 2))
        # Near the exponent 2, a power is nearly a polynomial, which the tail absorbs.
        effect = 1 if self.exponent == 2 else min(2 * abs(2 - self.exponent), 1)
        smoothing = short(change * effect * weight * 4**self.smoothing)
        return kernel | {"smoothing": smoothing, "anisotropy": self._anisotropy(base)}

    def neighbours(self) -> list[Candidate]:
        """Itself, and the candidates one step away."""
        return self._other_shapes() + self._other_roundings() + self._other_stretches()

    def _kernel(self, gap: float) -> tuple[dict[str, Any], float]:
        """Its settings, and how much it changes over a gap."""
        if self.is_rounded:
            epsilon = 2**-self.rounding / gap
            change = (1 + (epsilon * gap) ** 2) ** (self.exponent / 2) - 1
            return {"kernel": "multiquadric", "epsilon": short(epsilon), "exponent": self.exponent}, change
        if self.exponent in _NAMED_KERNELS:
            return {"kernel": _NAMED_KERNELS[int(self.exponent)]}, gap**self.exponent
        return {"kernel": "power", "exponent": self.exponent}, gap**self.exponent

    def _anisotropy(self, base: Anisotropy | None) -> Anisotropy | None:
        ratios = [short(2**self.ratio)]
        if base or self.vertical:
            ratios.append(short((base[2] if base else 1) * 2**self.vertical))
        return None if set(ratios) == {1} else (self.angle % 180, *ratios)

    def _other_shapes(self) -> list[Candidate]:
        """Smoothness and smoothing trade against each other, so they move together."""
        ladder = _EXPONENTS if self.is_rounded else _EXPONENTS + _SPLINE_EXPONENTS
        rung = ladder.index(self.exponent)
        exponents = ladder[max(rung - 1, 0) : rung + 2]
        if self.smoothing == NONE:
            levels = [NONE, -4, -3]
        else:
            moved = [self.smoothing + step for step in (-0.5, 0.5, 1)]
            levels = [self.smoothing, *(level for level in moved if level >= _LEAST_SMOOTHING)]
        return [self._replace(exponent=exponent, smoothing=level) for exponent in exponents for level in levels]

    def _other_roundings(self) -> list[Candidate]:
        if not self.is_rounded:
            return []
        roundings = [self.rounding - 0.5, self.rounding + 0.5]
        return [self._replace(rounding=rounding) for rounding in roundings if rounding <= _MOST_ROUNDING]

    def _other_stretches(self) -> list[Candidate]:
        moves = []
        if self.ratio:
            ratios = [self.ratio - 0.25, self.ratio + 0.25]
            moves += [self._replace(angle=self.angle + turn) for turn in (-10, 10)]
            moves += [self._replace(ratio=ratio) for ratio in ratios if 0 < ratio <= _MOST_RATIO]
        if self.vertical:
            moves += [self._replace(vertical=self.vertical + step) for step in (-0.5, 0.5)]
        return moves


def short(number: float) -> float:
    """To three digits, so that a spec is easy to read and to type."""
    return float(f"{number:.3g}")
