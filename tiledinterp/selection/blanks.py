"""Checking a chosen method where hold-out errors say nothing: in wide gaps, and beyond the samples.

A smooth kernel can be right between close samples and still carry their slope far across a blank area. So the surface
is evaluated at probes there, and must stay near the inverse-distance mean of the nearest samples.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tiledinterp.barriers.walls.parting import in_sight
from tiledinterp.core.extent import Extent
from tiledinterp.core.notices import collect_notices
from tiledinterp.core.resources import pieces
from tiledinterp.errors import InputError
from tiledinterp.grid import Grid, assume_crs
from tiledinterp.methods.radial.base import AnyKernelMethod
from tiledinterp.selection.kernel_search import KernelSearch
from tiledinterp.spatial.cells import grid_coords
from tiledinterp.spatial.index import NUDGE, Index, nearest_samples, scatter_over
from tiledinterp.spatial.pointset import PointSet

_PROBES = 256
_READ_TOGETHER = 16  # probes that one worker evaluates, for samples on storage
_MARGIN = 0.05  # as a share of the data's box. A grid rounded outward lies within it, so cannot change the choice
_WIDEST_MARGIN = 20  # in sample spacings: on storage, a probe far from a large survey costs a thousand scattered reads
_NEIGHBOURS = 12
_WIDE = 2.5  # least distance of a probe from the samples, in typical gaps; the hold-out trials cover nearer places
_ALWAYS_TRIED = 1000  # up to this many samples all probes count, since a fit is cheap and the trials say little
_MOST_DEPARTURE = 0.6  # largest RMS departure from the inverse-distance mean, in standard deviations of the data
_OVERSHOOT = 0.3  # largest excursion beyond the data's range, as a share of that range
_ROUNDING = 1e-7  # rounding error, as a share of the largest absolute value


@dataclass(frozen=True, eq=False, kw_only=True)
class BlankProbes:
    """Probe locations, all over the map, that are far from any sample."""

    samples: PointSet
    index: Index
    coords: np.ndarray
    means: np.ndarray
    """The inverse-distance-squared means (k, m) of the samples nearest to each probe."""
    spread: np.ndarray
    """The standard deviation (k,) of the data."""
    floor: float | None
    width: float
    """The distance from the remotest probe to its nearest sample, in typical gaps."""

    @classmethod
    def of(cls, search: KernelSearch, samples: PointSet, grid: Grid | None, floor: float | None) -> BlankProbes | None:
        """Find the probes that lie in blank areas, or return None if there are none."""
        index, gap = search.scores.index, search.scores.trials.gap
        coords = _probes(samples.extent, grid, count=len(index))
        positions = index.space.embed(coords) + gap * NUDGE[: index.space.width]
        nearest = nearest_samples(index, positions, _NEIGHBOURS)
        distances = np.linalg.norm(nearest.positions - positions[:, None], axis=2) / gap
        blank = (distances.min(axis=1) > _WIDE) | (len(index) <= _ALWAYS_TRIED)
        is_seen = in_sight(index.space, positions, nearest).weights > 0
        blank &= is_seen.any(axis=1)
        if not blank.any():
            return None

        weights = distances[blank] ** -2 * is_seen[blank]
        sums = np.einsum("mn,mnk->km", weights, nearest.values[blank][:, :, search.columns])
        return cls(
            samples=samples,
            index=index,
            coords=coords[blank],
            means=sums / weights.sum(axis=1),
            spread=search.spread,
            floor=floor,
            width=float(distances.min(axis=1).max()),
        )

    def accepts(self, method: AnyKernelMethod, is_exact: bool = False) -> bool:
        """Tell whether `method` solves soundly and stays plausible. If it `is_exact` at all trials, it may stray."""
        # On storage each probe needs its own reads, so the probes are shared among the workers.
        parts = [slice(None)] if self.samples.in_memory else pieces(len(self.coords), _READ_TOGETHER)
        batches = [self.coords[part] for part in parts]
        try:
            with collect_notices() as notices:
                values = np.hstack(self.index.delegated(method.surface(self.samples, None).at, batches))
        except InputError:
            return False
        kinds = {notice.kind for notice in notices}
        if not kinds <= {"duplicates", "blocks", "closed-off"}:
            return False  # the solve is ill-conditioned, or its polynomial is undetermined
        if "closed-off" in kinds:
            values = np.where(np.isnan(values), self.means, values)
        if self.floor is not None:
            values = np.maximum(values, self.floor)

        least, most = self.samples.value_range
        rounding = _ROUNDING * np.maximum(np.abs(least), np.abs(most))
        departure = np.sqrt(((values - self.means) ** 2).sum(axis=1) / _PROBES)
        overshoot = np.maximum(values.max(axis=1) - most, least - values.min(axis=1))
        stays_close = departure <= _MOST_DEPARTURE * self.spread + rounding
        stays_in_range = overshoot <= _OVERSHOOT * (most - least) + rounding
        return is_exact or bool(np.all(stays_close & stays_in_range))


def _probes(extent: Extent, grid: Grid | None, count: int) -> np.ndarray:
    """Spread probes (m, d) over the box of `count` samples and the grid. Include the corners, where surfaces stray."""
    margin = min(_MARGIN, _WIDEST_MARGIN / count ** (1 / extent.ndim)) * extent.sides()
    lower, upper = extent.lower - margin, extent.upper + margin
    if grid is not None:
        middle = (lower + upper)[None] / 2
        turn = middle - grid_coords(middle, assume_crs(grid, extent.crs))  # the grid may count longitudes otherwise
        starts, ends = np.reshape(grid.region, (-1, 2)).T + turn
        lower, upper = np.minimum(lower, starts), np.maximum(upper, ends)
    if extent.crs is not None and extent.crs.is_geographic:
        lower[1], upper[1] = max(lower[1], -90), min(upper[1], 90)
    corners = np.stack(np.meshgrid(*np.transpose([lower, upper])), axis=-1).reshape(-1, extent.ndim)
    box = replace(extent, lower=tuple(lower), upper=tuple(upper))
    return np.vstack([corners, scatter_over(box, _PROBES - len(corners))])
