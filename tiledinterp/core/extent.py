"""The box that holds some samples, and the lengths that follow from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from tiledinterp.core import crs as crs_tools
from tiledinterp.core.barriers import Barriers

if TYPE_CHECKING:
    from pyproj import CRS

_TURNS = 3  # the columns of `longitude_spans`
_UNLIKE_SIDES = 10  # a box whose sides differ by more than this factor may have axes of unlike scale


@dataclass(frozen=True)
class Extent:
    """What can be known of a set of samples without holding them: their number, box and coordinate system.

    Geographic longitudes run from `lower[0]` eastward to `upper[0]`, which may pass 180.
    """

    count: int
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    crs: CRS | None
    barriers: Barriers | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of_spans(cls, count: int, spans: np.ndarray, crs: CRS | None, barriers: Barriers | None = None) -> Extent:
        """Make the extent of `count` rows from their `coordinate_spans`."""
        box = spans.copy()
        if crs_tools.is_geographic(crs):
            box = box[:, :-_TURNS]
            box[:, 0] = crs_tools.longitude_arc(spans[:, -_TURNS:])
        return cls(count, tuple(box[0].tolist()), tuple(box[1].tolist()), crs, barriers)

    @property
    def ndim(self) -> int:
        return len(self.lower)

    @property
    def looks_geographic(self) -> bool:
        """Whether the box would fit on a globe, and either spans it or lies well away from the origin."""
        if self.ndim < 2:
            return False
        low, high = np.array(self.lower[:2]), np.array(self.upper[:2])
        if np.any(low < [-180, -90]) or np.any(high > [360, 90]):
            return False
        away = np.maximum(low, -high)
        return bool(np.all(high - low > [300, 120]) or np.any(away > np.maximum(high - low, 5)))

    def described(self) -> str:
        """Write the box for people."""
        return ", ".join(
            f"{axis} {low:.8g} to {high:.8g}" for axis, low, high in zip("xyz", self.lower, self.upper, strict=False)
        )

    def sides(self, *, metres: bool = False) -> np.ndarray:
        """Return the lengths (d,) of the box's sides. With `metres`, degrees are converted."""
        sides = np.subtract(self.upper, self.lower)
        if metres and crs_tools.is_geographic(self.crs):
            sides[:2] *= np.radians(crs_tools.EARTH_RADIUS)
            sides[0] *= np.cos(np.radians((self.lower[1] + self.upper[1]) / 2))
        return sides

    def spacing(self, *, metres: bool = False) -> float:
        """Return the side of a cube that holds one sample on average."""
        sides = np.sort([side for side in self.sides(metres=metres) if side > 0])
        while len(sides):
            spacing = float((np.prod(sides) / self.count) ** (1 / len(sides)))
            if sides[0] >= spacing or len(sides) == 1:
                return spacing
            sides = sides[1:]  # thinner than one cube: the data fill one dimension less
        return 1.0

    @property
    def free_axes(self) -> tuple[int, ...]:
        """The axes whose unit need not be that of x: y without a CRS, and z always."""
        return tuple(axis for axis in range(1, self.ndim) if axis == 2 or self.crs is None)

    def evening_factors(self) -> np.ndarray:
        """Return the factors (d,) on distances that turn a very long or flat box into a cube, or else ones."""
        sides = self.sides(metres=True)
        factors = np.ones(self.ndim)
        for axis in self.free_axes:
            others = (sides * factors)[:axis].max()
            if others > 0 and sides[axis] > 0 and not 1 / _UNLIKE_SIDES <= others / sides[axis] <= _UNLIKE_SIDES:
                factors[axis] = others / sides[axis]
        return factors


def coordinate_spans(coords: np.ndarray, crs: CRS | None) -> np.ndarray:
    """Return the lowest and highest (2, d) of `coords` (n, d), followed on the sphere by `longitude_spans`.

    The spans of several pieces can be merged, which their extents cannot.
    """
    if not len(coords):
        width = coords.shape[1] + _TURNS * crs_tools.is_geographic(crs)
        return np.repeat([[np.inf], [-np.inf]], width, axis=1)
    spans = np.array([[axis.min(), axis.max()] for axis in coords.T]).T
    return np.hstack([spans, crs_tools.longitude_spans(coords[:, 0])]) if crs_tools.is_geographic(crs) else spans


def merge_spans(spans: Sequence[np.ndarray]) -> np.ndarray:
    """Merge spans that each have the shape (..., 2, d), with the lowest before the highest. NaN is ignored."""
    stacked = np.array(spans)
    return np.stack([np.fmin.reduce(stacked[..., 0, :]), np.fmax.reduce(stacked[..., 1, :])], axis=-2)
