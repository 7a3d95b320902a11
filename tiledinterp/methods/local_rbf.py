"""Small radial basis fits, blended by a partition of unity."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, cast

import numpy as np

from tiledinterp.core.extent import Extent
from tiledinterp.covariates.estimation import Estimator
from tiledinterp.errors import InputError, check_choice, check_count, check_number
from tiledinterp.fitting.lengths import check_length
from tiledinterp.fitting.parts import ordinary_points
from tiledinterp.fitting.surface import JoinableSurface, PacketSurface, Share, SharedAxes, Surface
from tiledinterp.fitting.traits import EngineTraits
from tiledinterp.grid import Grid
from tiledinterp.methods.patches.blending import Add, Batch, Patchwork
from tiledinterp.methods.patches.frames import edges_of, is_near, parse_frame
from tiledinterp.methods.patches.local_fits import Sites, plain_fits
from tiledinterp.methods.patches.stations import StationPatches, batches_of
from tiledinterp.methods.patches.steering import Steering
from tiledinterp.methods.radial.base import (
    DOUBTFUL,
    AnyKernelMethod,
    check_residual,
    conditioning_advice,
    covariance_of,
    frame_of,
    index_of,
    merge_distance_of,
    merging_margin,
    report_tail,
    tail_degree,
)
from tiledinterp.methods.radial.tuning import tune
from tiledinterp.solvers.polynomials import Polynomials
from tiledinterp.solvers.radial_kernels import LEAST_DEGREE
from tiledinterp.solvers.system import error_scale
from tiledinterp.spatial.gaps import probe_survey
from tiledinterp.spatial.index import nearest_samples, scatter_over
from tiledinterp.spatial.patches import PatchLayout
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.space import Space

_USUAL_SCALE = 6  # typical gaps from a node to a sample
_MOST_STEERING = 100  # beyond it, samples along a strike become twins
_MOST_COMPRESSION = 100
_FINEST = 1.0  # scales of the steering: a wider patch would miss the turns of the strike


@dataclass(frozen=True, kw_only=True)
class LocalRBF(AnyKernelMethod):
    """Small overlapping radial basis fits, blended smoothly: the workhorse for large surveys.

    It is s(x) = Σ wₚ(x) sₚ(x) / Σ wₚ(x), where sₚ is the `RBF` fit on patch p and wₚ is a bell over that patch: the
    partition of unity of Wendland (2002). The surface is continuous and defined everywhere, and its cost is linear in
    the number of samples.

    Parameters
    ----------
    anisotropy, kernel, epsilon, degree, smoothing, exponent, support, blocks
        As for `RBF`.
    outliers, outlier_jump, strays, floor, covariates
        As for `RBF`.
    neighbors : int
        The most samples within a patch. Up to 48 farther ones join its fit.
    blending : "wendland" or "biweight", optional
        The weights wₚ. The biweight, (1 − r²)², needs half the overlap where samples are scarce, and is faster there.
        By default it is wendland, or biweight with `steering`.
    steering : float, optional
        In 2-D, let each patch follow the local strike. This is the ratio of the anisotropy where the contours of a
        first fit are parallel, such as 5. Where they are less parallel, the ratio is lower. It adds to `anisotropy`.
    steering_scale : float, optional
        The radius over which the strike is measured. By default six times the typical gap from a node to a sample.
    compression : float, optional
        Fit asinh(compression · (value − median) / mean deviation) in each patch, which keeps sharp peaks narrow.
    frame : (x0, x1[, y0, y1[, z0, z1]]), optional
        The box from which patches and blocks are laid out. By default it is that of the samples. An output records
        it, so that samples which are added later do not move the patches. A box far from the samples is replaced.
    merge_distance : float, optional
        Samples that are closer than this, and far closer than their other neighbours, count as duplicates. By default
        it is a ten-thousandth of their mean spacing. An output records it with the frame.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> corners = ti.Points([[0, 0], [2, 0], [0, 2], [2, 2]], [0, 2, 4, 6])
    >>> ti.LocalRBF().fit(corners).predict([[1, 1]]).round(9)
    array([3.])
    """

    neighbors: int = 64
    blending: str | None = None
    steering: float | None = None
    steering_scale: float | None = None
    compression: float | None = None
    frame: tuple[float, ...] | None = None
    merge_distance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("neighbors", self.neighbors, least=8)
        if self.neighbors > 1000:
            raise InputError(f"neighbors is {self.neighbors}, but patches hold at most 1000. Use rbf for a global fit.")
        if tail_degree(self) < LEAST_DEGREE[self.kernel]:
            raise InputError(
                f"degree is {self.degree}, but local {self.kernel} fits need {LEAST_DEGREE[self.kernel]} or more."
            )
        check_choice("blending", self.blending, ("wendland", "biweight"), optional=True)
        if self.steering is not None:
            _check_range("steering", self.steering, above=1, most=_MOST_STEERING)
        if self.steering_scale is not None:
            check_number("steering_scale", self.steering_scale, above=0)
            if self.steering is None:
                raise InputError("steering_scale has no effect alone. Add a strength, such as steering=5.")
        if self.compression is not None:
            _check_range("compression", self.compression, above=0, most=_MOST_COMPRESSION)
        object.__setattr__(self, "frame", parse_frame(self.frame))
        check_number("merge_distance", self.merge_distance, least=0, optional=True)

    def check(self, extent: Extent, grid: Grid | None) -> None:
        super().check(extent, grid)
        check_length("steering_scale", self.steering_scale, extent)
        if self.steering is not None and extent.ndim != 2:
            raise InputError(f"steering needs 2-D data, but these are {extent.ndim}-D. Leave it out.")

    def resolve(self, points: PointSet, grid: Grid | None) -> Self:
        if self.frame is not None and not is_near(self.frame, points.extent):
            return self._unframed().resolve(points, grid)
        tuned = tune(self, points)
        if self.steering is None or self.steering_scale is not None:
            return tuned
        ordinary = ordinary_points(self, points)
        gap = np.median(probe_survey(index_of(self, ordinary), ordinary.extent).gaps)
        return replace(tuned, steering_scale=float(f"{_USUAL_SCALE * gap:.7g}") or 1.0)

    def _unframed(self) -> Self:
        return replace(self, frame=None, merge_distance=None)

    def _estimator(self) -> Estimator:
        # The effects of covariates are estimated before the frame is known, so a recorded frame must not alter them.
        return replace(super()._estimator(), index=partial(index_of, self._unframed()))

    @property
    def traits(self) -> EngineTraits:
        adapts = (self.outliers, self.steering, self.compression) != (None,) * 3  # the values then shape the systems
        is_local = self.epsilon != "fill"
        return replace(
            super().traits,
            is_local=is_local,
            notes_reach=True,
            heeds_barriers=True,
            separates_columns=adapts,
            shares_work=not adapts,
        )

    def surface(self, points: PointSet, grid: Grid | None) -> Surface:
        index, frame = index_of(self, points, report=True), frame_of(self, points)
        space = index.space
        probes = space.embed(scatter_over(points.extent, 128))
        spread = index.positions if isinstance(index, Samples) else nearest_samples(index, probes).positions[:, 0]
        report_tail(Polynomials.determined_by(spread, tail_degree(self), space.slack), space, spread, points)
        finest = _FINEST * (self.steering_scale or np.inf)
        soft = self.steering is not None if self.blending is None else self.blending == "biweight"
        layout = PatchLayout(space.side(frame), self.neighbors, finest=finest, soft=soft)
        if soft:
            layout = layout._replace(nearest=self.neighbors // 2)
        patchwork = Patchwork.of(index, layout, margin=merging_margin(self, points))
        settled = replace(self, frame=edges_of(frame), merge_distance=merge_distance_of(self, points))
        return Patches(settled, patchwork, error_scale(points.value_range, tail_degree(self)))


@dataclass(frozen=True, eq=False)
class Patches(PacketSurface, JoinableSurface):
    """Patches are fitted when they are needed, so tiles share the work and nothing global is stored."""

    method: LocalRBF
    patchwork: Patchwork
    scale: np.ndarray
    """The range (k,) of each column, against which residuals are measured."""
    share: Share | None = None
    """The same values on the grid of a series, as a part of the work for several steps."""

    @classmethod
    def joined(cls, surfaces: Sequence[Patches], grid: Grid) -> list[Patches]:
        alike: dict[Hashable, list[int]] = {}
        for number, own in enumerate(surfaces):
            is_plain = own.patchwork.sight is None and (own.method.steering, own.method.compression) == (None, None)
            if is_plain and isinstance(own.patchwork.index, Samples):
                key = own.space.key, own.patchwork.layout, covariance_of(own.method), len(own.scale)
                alike.setdefault(key, []).append(number)
        joined = list(surfaces)
        for numbers in alike.values():
            first, steps = surfaces[numbers[0]], [cast(Samples, surfaces[number].patchwork.index) for number in numbers]
            for batch in batches_of(steps):
                some = [steps[place] for place in batch]
                if whole := StationPatches.of(some, first.patchwork.layout, covariance_of(first.method), grid):
                    for step, place in enumerate(batch):
                        joined[numbers[place]] = surfaces[numbers[place]]._as_part_of(whole, step)
        return joined

    def _as_part_of(self, whole: StationPatches, step: int) -> Patches:
        if not np.all(whole.residuals[step] <= DOUBTFUL / 10 * self.scale):  # its own tiles will give the notice
            return self
        return replace(self, share=Share(whole, [step * len(self.scale) + column for column in range(len(self.scale))]))

    def fill(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        return self.share.fill(axes) if self.share and isinstance(axes, SharedAxes) else super().fill(axes)

    @property
    def settled_method(self) -> LocalRBF:
        return self.method

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.patchwork.index.space

    def evaluate(self, lanes: np.ndarray) -> np.ndarray:
        residuals = [1e-30]
        values = self.patchwork.blend(lanes, len(self.scale), partial(self._fit, residuals))
        check_residual(float(10 ** np.ceil(np.log10(np.max(residuals)))), conditioning_advice(self.method.kernel))
        return values

    def _fit(self, residuals: list[float], batch: Batch) -> Add:
        """Fit a batch of patches, and append their worst relative residual to `residuals`."""
        method, steering = self.method, steering_of(self.method)
        if steering is None and method.compression is None:
            fits = plain_fits(covariance_of(method), self.space, batch.samples, batch.members, checked=True)
        else:
            sites = Sites.of(covariance_of(method), self.space, batch.samples, batch.level.centres, batch.members)
            fits = sites.fits(sites.strikes(steering) if steering else None, method.compression, checked=True)
        units = fits.compressions.units[:, None] if method.compression else 1.0
        residuals.append(float(np.max(fits.solutions.residuals * units / self.scale)))
        return partial(fits.blend, batch.level)


def steering_of(method: LocalRBF) -> Steering | None:
    """Return the steering of a resolved `method`, if it has one."""
    if method.steering is None or method.steering_scale is None:
        return None
    return Steering(ratio=method.steering, scale=method.steering_scale)


def _check_range(name: str, value: float, *, above: float, most: float) -> None:
    check_number(name, value, above=above)
    if value > most:
        raise InputError(f"{name} is {value}, but it can be at most {most}. Lower it.")
