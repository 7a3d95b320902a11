"""The standard error of a radial basis surface: local, continuous, and calibrated on withheld samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tiledinterp.core.notices import collect_notices, notify
from tiledinterp.core.progress import stage
from tiledinterp.fitting.parts import ordinary_points
from tiledinterp.fitting.surface import PacketSurface, Surface
from tiledinterp.methods.base import Method
from tiledinterp.methods.patches.blending import Add, Batch, Patchwork
from tiledinterp.methods.patches.local_rbf_loop import blend_constants
from tiledinterp.methods.radial.base import (
    AnyKernelMethod,
    RadialMethod,
    covariance_of,
    frame_of,
    index_of,
    merging_margin,
)
from tiledinterp.selection.trials import Trials, can_withhold
from tiledinterp.solvers.radial_kernels import Covariance
from tiledinterp.spatial.packets import Packets, flatten, pack
from tiledinterp.spatial.patches import PatchLayout
from tiledinterp.spatial.pointset import PointSet, users_names
from tiledinterp.spatial.space import Space
from tiledinterp.spatial.tree import Tree
from tiledinterp.uncertainty.error_law import ErrorLaw
from tiledinterp.uncertainty.error_trials import NEIGHBOURS, Outcomes
from tiledinterp.uncertainty.local_variance import Variances

TOO_FEW = "There are too few points to cross-validate, so the standard error is empty."
_NARROW_RINGS, _WIDE_RINGS = (1.3, 2.0, 3.8), (0.9, 1.6, 3.5)
_CORE = 1.2  # the blending radius of a variance, in cube edges. Variances are costly and differ little between patches
_BATCH = 256  # patches solved together, so that their factors fit the cache
_ROUNDING = 1e-9  # the share of the typical variance that rounding leaves at a sample; a square root would magnify it
_IN_A_BLOCK = 0.3  # the typical distance of a sample from its block's mean along each axis, in block edges
_STALE = 2  # the factor by which a kept calibration must be off to deserve a notice
_BLOCKS_TRIED = 200
_FEWEST_FOR_ROUGHNESS = 6  # samples; a patch that barriers leave with fewer takes the typical roughness


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalError(PacketSurface):
    """The standard error of a new measurement, from the kriging variance and roughness of small blended patches."""

    patchwork: Patchwork
    covariance: Covariance
    laws: tuple[ErrorLaw, ...]
    """The error model of each column."""
    own_variance: float
    """The variance of a new measurement itself: the nugget, plus the variance within a block if blocks are averaged."""

    @classmethod
    def of(cls, method: Method, points: PointSet, kept: Sequence[dict[str, Any]] = ()) -> Surface:
        """Calibrate the error of a resolved `method` on `points` without missing values, unless it is `kept`."""
        assert isinstance(method, RadialMethod)
        points = ordinary_points(method, points)
        index, covariance = index_of(method, points), covariance_of(method)
        side = index.space.side(frame_of(method, points))
        layout = PatchLayout(side, NEIGHBOURS, narrow_rings=_NARROW_RINGS, wide_rings=_WIDE_RINGS, soft=True)
        patchwork = Patchwork.of(index, layout, margin=merging_margin(method, points))
        earlier = None
        if kept:
            laws = tuple(ErrorLaw.restored(calibration["law"]) for calibration in kept)
            earlier = cls(patchwork=patchwork, covariance=covariance, laws=laws, own_variance=kept[0]["own_variance"])
        stage("Calibrating the standard error")
        if not can_withhold(index):
            return earlier or _Unknown.with_notice(len(points.names))
        extent, spacing = points.extent, index.space.spacing(points.extent)
        trials = Trials.of(index, extent, spacing, unit=spacing)
        errors, variances, roughness, shares = Outcomes.of(method, index, extent, trials)
        if not len(errors):
            return earlier or _Unknown.with_notice(len(points.names))
        if earlier is not None:
            for name, law, own, rough in zip(users_names(points), earlier.laws, errors.T, roughness.T, strict=True):
                _review_calibration(name, law.correction(own, variances, rough, shares))
            return earlier

        columns = zip(errors.T, roughness.T, strict=True)
        plain = cls(
            patchwork=patchwork,
            covariance=covariance,
            laws=tuple(ErrorLaw.of(own, variances, rough, shares, len(trials.shares)) for own, rough in columns),
            own_variance=covariance.smoothing / float(np.median(trials.places.weights)),
        )
        if isinstance(method, AnyKernelMethod) and method.blocks:
            return plain._in_blocks(method.blocks, trials.places.positions)
        return plain

    @property
    def calibrations(self) -> list[dict[str, Any]]:
        """What was estimated from the whole survey for each column, for JSON."""
        return [{"law": law.as_dict(), "own_variance": self.own_variance} for law in self.laws]

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.patchwork.index.space

    def evaluate(self, lanes: np.ndarray) -> np.ndarray:
        variances, *roughness = flatten(self._blended(lanes)).T
        variances = np.maximum(variances - _ROUNDING * self.laws[0].typical_variance, 0) + self.own_variance
        return pack(np.column_stack([law(variances, own) for law, own in zip(self.laws, roughness, strict=True)]))

    def _blended(self, lanes: np.ndarray) -> np.ndarray:
        """Return the blended kriging variance and each column's log roughness, as an array (packets, 1 + k, 16)."""
        blended = self.patchwork.blend(lanes, len(self.laws) + 2, self._fit, _BATCH)
        roughness, weights, variances = blended[:, :-2], blended[:, -2:-1], blended[:, -1:]
        return np.concatenate([variances / weights, roughness], axis=1)

    def _fit(self, batch: Batch) -> Add:
        fits = Variances.of(self.covariance, self.space, batch.samples, batch.members)
        logs = [law.log_roughness(own) for law, own in zip(self.laws, fits.roughness.T, strict=True)]
        is_cut_off = ((batch.members >= 0).sum(axis=1) < _FEWEST_FOR_ROUGHNESS) & (self.patchwork.sight is not None)
        typical = [law.typical_log_roughness for law in self.laws]
        roughness = np.where(is_cut_off[:, None], typical, np.column_stack(logs))
        level = core = batch.level
        if self.patchwork.sight is None:  # beside barriers, only the rim of one patch may reach a location
            core = level._replace(radius=min(level.radius, _CORE * level.edge))

        def add(queries: Tree, sums: np.ndarray) -> None:
            blend_constants(level, roughness, queries, sums[:, :-2])
            fits.blend(core, queries, sums[:, -2:])

        return add

    def _in_blocks(self, edges: tuple[float, ...], means: np.ndarray) -> LocalError:
        """Add the variance within a block, which the trials miss because they compare block `means`."""
        centre = self.space.centre[None]
        step = self.space.embed(centre + _IN_A_BLOCK * np.array(edges)) - self.space.embed(centre)
        some = means[:: 1 + len(means) // _BLOCKS_TRIED]
        packets = Packets.of_positions(np.vstack([some, self.space.project(some + step)]))
        with collect_notices():  # a step may end behind a barrier
            at_means, beside = np.split(packets.unpack(self._blended(packets.lanes))[0], 2)
        return replace(self, own_variance=self.own_variance + max(float(np.nanmedian(beside - at_means)), 0))


def _review_calibration(name: str, correction: float) -> None:
    if not 1 / _STALE < correction < _STALE:
        notify(
            "outdated",
            f'The recorded calibration no longer suits the error layer of "{name}": withheld samples are missed by '
            f"{correction:.2g} times what it says. --overwrite calibrates it anew.",
            column=name,
        )


@dataclass(frozen=True)
class _Unknown(Surface):
    columns: int

    @classmethod
    def with_notice(cls, columns: int) -> _Unknown:
        notify("layer", TOO_FEW)
        return cls(columns)

    def at(self, coords: np.ndarray) -> np.ndarray:
        return np.full((self.columns, len(coords)), np.nan)
