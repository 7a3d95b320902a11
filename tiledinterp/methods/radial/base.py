"""What the radial basis methods share: their settings, their surface, and the checks on a solve."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from tiledinterp.core.extent import Extent
from tiledinterp.core.notices import notify
from tiledinterp.covariates.estimation import Estimator, Solved
from tiledinterp.errors import InputError, check_choice, check_count, check_number
from tiledinterp.fitting.blocks import block_grid, block_means
from tiledinterp.fitting.lengths import check_blocks, check_length
from tiledinterp.fitting.surface import PacketSurface, SolvedSurface, Surface
from tiledinterp.fitting.traits import EngineTraits
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method
from tiledinterp.screening.screen import Screening
from tiledinterp.solvers.dense import DenseSolver, leave_one_out
from tiledinterp.solvers.polynomials import Polynomials
from tiledinterp.solvers.radial_kernels import COMPACT, KERNELS, LEAST_DEGREE, SHAPED, Covariance, Radial
from tiledinterp.solvers.system import Expansion, System
from tiledinterp.spatial.footprint import Footprint
from tiledinterp.spatial.index import Index
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.merging import TWIN_REACH, distinct_index, distinct_samples, twin_distance
from tiledinterp.spatial.neighbourhood import nearest_rows
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.reach import diagonal
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.space import Anisotropy, Space, check_anisotropy, parse_anisotropy
from tiledinterp.spatial.tree import build_tree

# A solve gets a notice if its residual exceeds the first share of the data's range, and is refused beyond the second.
DOUBTFUL, NOISE = 1e-6, 1e-2
CLOSED_FORM = 6000  # the most samples for which leave-one-out inverts the matrix
_MAX_DEGREE = 6
_THIN = 6e-4  # the variance across a line relative to that along it, for a strip forty times as long as it is wide


@dataclass(frozen=True, kw_only=True)
class RadialMethod(Method):
    """A method that solves for the coefficients of radial kernels. On the sphere it measures chords."""

    anisotropy: Anisotropy | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "anisotropy", parse_anisotropy(self.anisotropy))

    def check(self, extent: Extent, grid: Grid | None) -> None:
        check_anisotropy(self.anisotropy, extent.ndim)

    def _restore(self, arrays: Mapping[str, np.ndarray], points: PointSet, grid: Grid) -> Surface:
        expansions = []
        for level in range(len(arrays["unit"])):
            kernel, (scale, exponent) = arrays["kernel"][level], arrays["shape"][level]
            centres, rows = build_tree(arrays[f"centres{level}"])
            origin, size = arrays["origin"][level], float(arrays["size"][level])
            trend = Polynomials(int(arrays["degree"][level]), origin, size, arrays[f"trend{level}"])
            formula, unit = Radial(KERNELS.index(kernel), float(scale), float(exponent)), float(arrays["unit"][level])
            expansion = Expansion(formula, unit, centres, arrays[f"coefficients{level}"][rows], trend)
            expansions.append(expansion.accelerated() if arrays["fast"][level] else expansion)
        return RadialSurface(Space.of(points.extent, self.anisotropy), tuple(expansions))

    @property
    @abstractmethod
    def _covariance(self) -> Covariance:
        """The kernel, the degree and the smoothing. The settings must be resolved."""

    @property
    def traits(self) -> EngineTraits:
        return EngineTraits(
            takes_covariates=True,
            is_kriging=True,
            estimator=self._estimator,
            leave_one_out=self._leave_one_out,
            restore=self._restore,
        )

    def _estimator(self) -> Estimator:
        rules = self.traits.screening
        return Estimator(covariance=self._covariance, index=partial(index_of, self), only_useful=False, screening=rules)

    def _leave_one_out(self, points: LoadedPoints, coords: np.ndarray) -> np.ndarray:
        samples = samples_of(self, points, report=True)
        predicted = samples.values - self._loo_errors(system_of(self, samples))
        return predicted[nearest_rows(samples.tree, samples.space.embed(coords), 1)[:, 0]]

    def _loo_errors(self, system: System) -> np.ndarray:
        solver = DenseSolver(system)
        solution, residual = solver.solve()
        check_residual(residual, conditioning_advice(KERNELS[system.formula.kind]))
        return leave_one_out(solver, solution)


@dataclass(frozen=True, kw_only=True)
class AnyKernelMethod(RadialMethod):
    """The settings of a system with any of the kernels. `RBF` documents them."""

    kernel: str = "thin_plate_spline"
    epsilon: float | str | None = None
    degree: int | None = None
    smoothing: float | str = 0.0
    exponent: float | None = None
    support: float | None = None
    blocks: tuple[float, ...] | None = None
    outliers: str | None = None
    outlier_jump: float | None = None
    strays: str | None = None
    floor: float | None = None
    covariates: str = "all"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernel", self.kernel, KERNELS)
        check_degree(self.degree)
        if self.blocks is not None:
            for edge in np.ravel(self.blocks):
                check_number("An edge of blocks", edge, above=0)
            object.__setattr__(self, "blocks", tuple(map(float, np.ravel(self.blocks))))
        if isinstance(self.smoothing, str):
            check_choice("smoothing", self.smoothing, ["loocv"])
        else:
            check_number("smoothing", self.smoothing, least=0)
        if isinstance(self.epsilon, str):
            check_choice("epsilon", self.epsilon, ("fill", "loocv"))
            if self.kernel not in SHAPED:
                raise InputError(f"The kernel {self.kernel} has no shape for epsilon to choose. Leave epsilon out.")
        elif self.epsilon is not None:
            check_number("epsilon", self.epsilon, above=0)
        if self.exponent is not None:
            check_number("exponent", self.exponent, above=0)
            if self.kernel not in ("power", "multiquadric") or self.exponent >= 2:
                raise InputError(
                    f"exponent={self.exponent} needs the power or the multiquadric kernel, and must be below 2."
                )
        if self.support is not None:
            check_number("support", self.support, above=0)
            if self.kernel not in COMPACT or self.epsilon is not None:
                raise InputError("support belongs to the wendland kernels, in place of epsilon. Leave one of them out.")
        Screening(outliers=self.outliers, outlier_jump=self.outlier_jump)
        check_number("floor", self.floor, optional=True)
        check_choice("strays", self.strays, ["apart"], optional=True)
        check_choice("covariates", self.covariates, ("all", "useful"))

    def check(self, extent: Extent, grid: Grid | None) -> None:
        super().check(extent, grid)
        check_blocks(self.blocks, extent, getattr(self, "frame", None))
        check_length("support", self.support, extent)
        if self.kernel in SHAPED and isinstance(self.epsilon, int | float):
            check_length("The kernel's scale, 1 / epsilon,", 1 / self.epsilon, extent)

    @property
    def _covariance(self) -> Covariance:
        epsilon = 1 / self.support if self.support else float(self.epsilon or 1)
        return Covariance(Radial.named(self.kernel, epsilon, self.exponent), tail_degree(self), float(self.smoothing))

    def _estimator(self) -> Estimator:
        return replace(super()._estimator(), only_useful=self.covariates == "useful")

    @property
    def traits(self) -> EngineTraits:
        return replace(
            super().traits,
            separates_columns=self.outliers is not None,
            shares_work=self.outliers is None,
            screening=Screening(strays=self.strays is not None, outliers=self.outliers, outlier_jump=self.outlier_jump),
            floor=self.floor,
            note_files=self._note_files,
        )

    def _note_files(self, footprint: Footprint, grid: Grid) -> None:
        points = footprint.points
        for name in points.names if self.outliers else ():
            footprint.places_indexed([name])
        if self.blocks is not None:
            footprint = footprint.reduced(block_grid(points.extent, self.blocks))
        for names in [[name] for name in points.names] if self.traits.separates_columns else [points.names]:
            footprint.places_indexed(names)


@dataclass(frozen=True, eq=False)
class RadialSurface(PacketSurface, SolvedSurface):
    """A surface that is the sum of one or more radial basis expansions."""

    space: Space
    expansions: tuple[Expansion, ...]
    diagnostics: list[dict[str, Any]] = field(default_factory=list)

    def evaluate(self, lanes: np.ndarray) -> np.ndarray:
        values = self.expansions[0].evaluate(lanes)
        for expansion in self.expansions[1:]:
            values += expansion.evaluate(lanes)
        return values

    def arrays(self) -> dict[str, np.ndarray]:
        parts = self.expansions
        saved: dict[str, Any] = {
            "kernel": [KERNELS[part.formula.kind] for part in parts],
            "shape": [(part.formula.scale, part.formula.exponent) for part in parts],
            "fast": [bool(part.fast) for part in parts],
            "unit": [part.unit for part in parts],
        }
        saved |= {name: [getattr(part.trend, name) for part in parts] for name in ("degree", "origin", "size")}
        for level, part in enumerate(parts):
            saved[f"centres{level}"], saved[f"coefficients{level}"] = part.centres.positions, part.coefficients
            saved[f"trend{level}"] = part.trend.coefficients
        return {name: np.asarray(array) for name, array in saved.items()}


def covariance_of(method: RadialMethod) -> Covariance:
    """Return the kernel, the degree and the smoothing of a resolved `method`."""
    return method._covariance


def system_of(method: RadialMethod, samples: Samples) -> System:
    """Set up the equations of a resolved `method` for `samples`."""
    formula, degree, smoothing = covariance_of(method)
    return System(formula, samples, degree, smoothing)


def index_of(method: RadialMethod, points: PointSet, *, report: bool = False) -> Index:
    """Index the samples that enter the system: averaged in any blocks, and with duplicates merged."""
    frame, within = frame_of(method, points), getattr(method, "merge_distance", None)
    fewer = block_means(points, getattr(method, "blocks", None), report=report, frame=frame)
    return distinct_index(fewer, Space.of(frame, method.anisotropy), report=report, within=within)


def frame_of(method: RadialMethod, points: PointSet) -> Extent:
    """Return the box from which blocks and patches are laid out: the method's `frame`, or that of the points."""
    frame = getattr(method, "frame", None)
    return points.extent if frame is None else replace(points.extent, lower=frame[::2], upper=frame[1::2])


def merge_distance_of(method: RadialMethod, points: PointSet) -> float:
    """Return the distance within which `index_of` merges near duplicates."""
    if (given := getattr(method, "merge_distance", None)) is not None:
        return given
    return twin_distance(
        block_means(points, getattr(method, "blocks", None), frame=frame_of(method, points)).survey.extent
    )


def merging_margin(method: RadialMethod, points: PointSet) -> float:
    """Return how far from a sample of `index_of` the rows can lie that decide its place and its value."""
    blocks = np.broadcast_to(getattr(method, "blocks", None) or 0.0, points.ndim)
    return diagonal(blocks, points.crs) + TWIN_REACH * merge_distance_of(method, points)


def samples_of(method: RadialMethod, points: PointSet, *, report: bool = False) -> Samples:
    """Return the samples of `index_of` in memory."""
    fewer = block_means(points, getattr(method, "blocks", None), report=report)
    return distinct_samples(fewer, Space.of(points.extent, method.anisotropy), report=report)


def solve_all(method: RadialMethod, points: PointSet) -> Solved:
    """Solve one global system for all columns of `points`, as `Estimator.solve_all` asks."""
    surface = method.surface(points, None)
    assert isinstance(surface, RadialSurface)
    return Solved(samples_of(method, points).values, surface.expansions[0].coefficients)


def tail_degree(method: AnyKernelMethod) -> int:
    """Return the degree of the polynomial: as given, or else the lowest that suits the kernel."""
    return max(LEAST_DEGREE[method.kernel], 0) if method.degree is None else method.degree


def check_degree(degree: int | None) -> None:
    """Refuse a degree of the tail that is out of range."""
    if degree is not None:
        check_count("degree", degree, least=-1)
        if degree > _MAX_DEGREE:
            raise InputError(f"degree is {degree}, but polynomials beyond {_MAX_DEGREE} are unstable. Lower it.")


def report_tail(polynomials: Polynomials, space: Space, positions: np.ndarray, points: PointSet) -> None:
    """Give a notice if the samples determine the polynomial tail only in part, or poorly."""
    ndim, degree = len(space.centre), polynomials.degree
    if degree > 0 and polynomials.count < math.comb(ndim + degree, ndim):
        notify(
            "degree",
            f"The points are too few, or too nearly collinear or coplanar, to determine a polynomial of degree "
            f"{degree}. The degree was lowered in the directions that they do not span.",
        )
    elif degree > 0 and ndim == 2 and not points.survey.strays and _are_nearly_collinear(positions):
        notify(
            "collinear",
            f"The points are nearly collinear, so a polynomial of degree {degree} is barely determined across "
            "their line, and can run wild away from it. Use the linear kernel, or a lower degree.",
        )


def _are_nearly_collinear(positions: np.ndarray) -> bool:
    *_, across, along = np.linalg.eigvalsh(np.cov(positions.T))
    return bool(across < _THIN * along)


def check_residual(
    residual: float, advice: str, tolerance: float = DOUBTFUL, cause: str = "The system is ill-conditioned"
) -> None:
    """Warn of a solve whose residual exceeds `tolerance`, and refuse one whose result is only noise."""
    if not residual <= tolerance:
        share = f"{residual:.0e} of the data's range" if residual < 1 else "more than the data's range"
        message = f"{cause}: it misses the samples by {share}. {advice}"
        if not residual <= max(NOISE, tolerance):
            raise InputError(message)
        notify("conditioning", message)


def conditioning_advice(kernel: str) -> str:
    """Return advice on what to change when a system with `kernel` is ill-conditioned."""
    if kernel in COMPACT:
        return "Use a smaller support, or some smoothing."
    if kernel in SHAPED:
        return 'The kernel is too flat: raise epsilon, leave it to "loocv", or use some smoothing.'
    return "Use some smoothing, decimate the points, or use the linear kernel."
