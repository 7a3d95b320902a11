"""The automatic choice of kernel, smoothing, anisotropy, steering and solver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from tiledinterp.core.extent import Extent
from tiledinterp.core.notices import notify
from tiledinterp.core.resources import in_parallel
from tiledinterp.errors import InputError, check_choice, check_number
from tiledinterp.fitting.lengths import check_blocks, check_length
from tiledinterp.fitting.sequence import first_residuals
from tiledinterp.fitting.surface import Surface
from tiledinterp.fitting.traits import EngineTraits, Resolved, note_files
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method
from tiledinterp.methods.local_rbf import LocalRBF
from tiledinterp.methods.patches.frames import edges_of
from tiledinterp.methods.per_column import PerColumn
from tiledinterp.screening.amounts import is_amount
from tiledinterp.screening.outliers.calm import is_calm
from tiledinterp.screening.screen import Screened, Screening, screen
from tiledinterp.screening.strays import for_defaults
from tiledinterp.selection.choice import Choice, Chooser, block_edges, is_very_dense
from tiledinterp.selection.consensus import best_for_all, typical_steps
from tiledinterp.spatial.footprint import Footprint
from tiledinterp.spatial.occupancy import share_left
from tiledinterp.spatial.pointset import PointSet, columns_by_users_name, has_room_to_remember, users_names
from tiledinterp.spatial.space import Anisotropy, check_anisotropy

_SEARCHED = ("kernel", "exponent", "epsilon", "degree", "smoothing", "anisotropy")
_ANY_STEERING = 2.0  # stands in for the one that will be chosen, while the other settings are checked
_WORTH_A_HEAD_START = 100_000  # samples, whose blocks are averaged while their outliers are sought
_COLUMNS_TOGETHER = 32  # that share their trials; the errors of every candidate are kept for each


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default: it chooses a radial kernel and its settings for each column, by cross-validation.

    The result is an `RBF` or a `LocalRBF`, s(x) = Σ λⱼ φ(‖x − xⱼ‖) + p(x), whose errors at withheld samples are least.
    Each such error comes from the formula of Rippa (1999). Settings that you give are kept, and the others are chosen
    to suit them. The choice is deterministic: ``model.method`` gives the same grid again, and ``model.cv_rmse`` holds
    each column's cross-validated error.

    Parameters
    ----------
    kernel, exponent, degree : optional
        The same settings as in `RBF`, which the search then keeps.
    epsilon : float, optional
        The factor on distances. Its meaning depends on the kernel, which must then be given too.
    smoothing : float, optional
        The nugget, whose size depends on the kernel. At 0 the surface passes through the samples.
    anisotropy
        As for `RBF`. (0, 1) forbids any.
    steering, compression : float, None or "auto"
        As for `LocalRBF`. "auto" uses it where it lowers the error, and None forbids it.
    steering_scale
        As for `LocalRBF`.
    blocks
        As for `RBF`. "auto" averages data much denser than the grid in blocks of half a cell, or of a whole one for
        millions of samples with five or more in a cell. None forbids it.
    outliers, outlier_jump
        As for `RBF`.
    floor : float, None or "auto"
        The map goes no lower than this. "auto" is 0 for an amount: never negative, and often 0 or strongly skewed.

    Examples
    --------
    >>> import numpy as np, tiledinterp as ti
    >>> x = np.linspace(0, 6, 40)
    >>> model = ti.Auto().fit(ti.Points(x, np.sin(x)))
    >>> type(model.method).__name__, model.predict([np.pi / 2]).round(3)
    ('RBF', array([1.]))
    """

    kernel: str | None = None
    exponent: float | None = None
    epsilon: float | None = None
    degree: int | None = None
    smoothing: float | None = None
    anisotropy: Anisotropy | None = None
    steering: float | str | None = "auto"
    steering_scale: float | None = None
    compression: float | str | None = "auto"
    blocks: tuple[float, ...] | str | None = "auto"
    outliers: str | None = "keep"
    outlier_jump: float | None = None
    floor: float | str | None = "auto"

    def __post_init__(self) -> None:
        for name in ("blocks", "floor", "steering", "compression"):
            if isinstance(getattr(self, name), str):
                check_choice(name, getattr(self, name), ["auto"])
        LocalRBF(**self._outlier_settings, floor=None if isinstance(self.floor, str) else self.floor)
        checked = _checked_settings(self._fixed, blocks=None if isinstance(self.blocks, str) else self.blocks)
        replace(LocalRBF(steering=_ANY_STEERING), **self._adaptations)
        object.__setattr__(self, "anisotropy", checked.anisotropy)
        if checked.blocks is not None:
            object.__setattr__(self, "blocks", checked.blocks)

    @property
    def _fixed(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SEARCHED if getattr(self, name) is not None}

    @property
    def _outlier_settings(self) -> dict[str, Any]:
        return {"outliers": self.outliers, "outlier_jump": self.outlier_jump}

    @property
    def _adaptations(self) -> dict[str, Any]:
        """The steering and the compression that the user has set or forbidden."""
        adaptations = {
            name: getattr(self, name) for name in ("steering", "compression") if getattr(self, name) != "auto"
        }
        if self.steering_scale is not None:
            return adaptations | {"steering_scale": self.steering_scale}
        return adaptations if self.anisotropy is None else {"steering": None} | adaptations

    @property
    def traits(self) -> EngineTraits:
        return EngineTraits(
            takes_covariates=True,
            is_local=True,
            heeds_barriers=True,
            is_kriging=True,
            choose=self._choose,
            note_files=self._note_files,
        )

    def check(self, extent: Extent, grid: Grid | None) -> None:
        check_anisotropy(self.anisotropy, extent.ndim)
        check_blocks(None if isinstance(self.blocks, str) else self.blocks, extent)
        check_length("steering_scale", self.steering_scale, extent)
        if self._adaptations.get("steering") or self.steering_scale:
            LocalRBF(steering=_ANY_STEERING).check(extent, grid)

    def _note_files(self, footprint: Footprint, grid: Grid) -> None:
        points, blocks = footprint.points, self.blocks
        if isinstance(blocks, str):
            blocks = block_edges(points, grid, footprint.share_left)
        if points.covariate_names:
            note_files(LocalRBF(blocks=blocks, outliers=self.outliers), footprint.mapped("first residuals"), grid)
        # The trials are on all columns together, and each is then fitted alone.
        for stand_in in (LocalRBF(blocks=blocks), LocalRBF(blocks=blocks, outliers=self.outliers)):
            note_files(stand_in, footprint, grid)

    def surface(self, points: PointSet, grid: Grid | None) -> Surface:
        raise NotImplementedError("it resolves to other methods")

    def _choose(self, steps: Sequence[PointSet], whole: PointSet, grid: Grid | None) -> Resolved:
        is_plain_map = len(steps) == 1 and not whole.covariate_names
        choices = self._search(steps[0], grid) if is_plain_map else self._search_then_floor(steps, whole, grid)
        for name, choice in choices.items():
            _explain(name, choice, floor_was_chosen=self.floor == "auto")
        errors = {name: choice.rmse for name, choice in choices.items() if choice.rmse is not None}
        return Resolved(PerColumn.of({name: choice.method for name, choice in choices.items()}), errors)

    def _search_then_floor(self, steps: Sequence[PointSet], whole: PointSet, grid: Grid | None) -> dict[str, Choice]:
        """Search on residuals or on a few steps. Those cannot show an amount, so the floor is set afterwards."""
        unfloored = replace(self, floor=None)
        if len(steps) == 1:
            choices = unfloored._search(first_residuals(steps[0]), grid)
        else:
            choices = unfloored._search_series(steps, whole, grid)
        for name, choice in choices.items():
            floor, covariates = self._floor(steps, name, grid), "useful" if whole.covariate_names else "all"
            choices[name] = replace(choice, method=replace(choice.method, floor=floor, covariates=covariates))
        return choices

    def _search_series(self, steps: Sequence[PointSet], whole: PointSet, grid: Grid | None) -> dict[str, Choice]:
        """Search a few typical steps. Any other step may have outliers or strays, so the guards are always set."""
        strays = "apart" if len(for_defaults(whole, grid)) < len(whole) else None
        # A strike that one step proposes would be forced on all, and the steps could no longer share their solves.
        plain: dict[str, Any] = {name: None for name in ("steering", "compression") if name not in self._adaptations}
        if self.steering_scale is not None:
            plain.pop("steering", None)
        choices = {}
        for name, columns in columns_by_users_name(steps[0]).items():
            typical = [first_residuals(step) for step in typical_steps(steps, columns)]
            proposals = [replace(self, **plain)._search(step, grid)[name].method for step in typical]
            best, rmse = best_for_all(proposals, typical)
            best = replace(best, strays=strays or best.strays)
            if isinstance(best, LocalRBF):  # with one frame, the steps have most patches in common
                best = replace(best, frame=edges_of(for_defaults(whole, grid).extent))
            is_quantity = whole.meaning(name).is_quantity
            choices[name] = (
                Choice(method=replace(best, **self._outlier_settings), rmse=rmse)
                if is_quantity
                else Choice(method=best)
            )
        return choices

    def _floor(self, steps: Sequence[PointSet], name: str, grid: Grid | None) -> float | None:
        """Return the floor for the user's column `name`: as it was given, or else 0 for an amount."""
        if not isinstance(self.floor, str):
            return self.floor
        if name not in steps[0].names or not steps[0].meaning(name).is_quantity:
            return None

        def ordinary(step: PointSet) -> PointSet:
            return self._screen(for_defaults(step.with_columns([name]), grid)).ordinary

        measured = [step for step in steps if not step.meaning(name).is_placeholder]
        screened = in_parallel(ordinary, measured) if steps[0].in_memory else list(map(ordinary, measured))
        return 0.0 if screened and is_amount(screened) else None

    def _search(self, points: PointSet, grid: Grid | None) -> dict[str, Choice]:
        """Choose for each of the user's columns in one map."""
        choices: dict[str, Choice] = {}
        for _, group in points.complete_groups():
            choices |= self._search_group(group, grid)
        return {name: choices[name] for name in users_names(points)}

    def _search_group(self, points: PointSet, grid: Grid | None) -> dict[str, Choice]:
        """Choose for columns on the same rows. Strays and outliers are set aside first, so that they decide nothing."""
        survey = for_defaults(points, grid)
        guards = {"strays": "apart"} if len(survey) < len(points) else {}
        if self._needs_no_screening(survey, grid):
            return {users_names(survey)[0]: self._chooser(survey, grid, guards).choose(survey.names)}
        is_large = survey.in_memory and len(survey) > _WORTH_A_HEAD_START
        if is_large and len(survey.names) == 1 and has_room_to_remember(survey):
            # Both results are remembered. The block means are wasted only if there are outliers.
            works: list[Callable[[], object]] = [
                partial(self._screen, survey),
                partial(self._chooser, survey, grid, guards),
            ]
            in_parallel(lambda work: work(), works)
        choices, clean = {}, []
        for name, columns in columns_by_users_name(survey).items():
            if (screened := self._screen(survey.with_columns(columns))).outliers is None:
                clean.append((name, columns))
            else:
                choices[name] = self._chooser(screened.ordinary, grid, guards | self._outlier_settings).choose(columns)
        for start in range(0, len(clean), _COLUMNS_TOGETHER):
            batch = dict(clean[start : start + _COLUMNS_TOGETHER])
            together = survey.with_columns([column for columns in batch.values() for column in columns])
            chooser = self._chooser(together, grid, guards)
            choices |= {name: chooser.choose(columns) for name, columns in batch.items()}
        return choices

    def _needs_no_screening(self, points: PointSet, grid: Grid | None) -> bool:
        """Tell whether a quick look rules out outliers. The full search would have to index every sample."""
        is_plain = len(points.names) == 1 and self.outlier_jump is None
        return is_plain and is_very_dense(points, grid, partial(share_left, points)) and is_calm(points)

    def _screen(self, column: PointSet) -> Screened:
        """Set apart the outliers of a quantity. Directions and classes have none."""
        is_quantity = column.meaning(column.names[0]).is_quantity
        return screen(column, Screening(**self._outlier_settings) if is_quantity else Screening())

    def _chooser(self, points: PointSet, grid: Grid | None, guards: dict[str, Any]) -> Chooser:
        return Chooser(
            points,
            grid,
            fixed=self._fixed,
            adaptations=self._adaptations,
            blocks=self.blocks,
            floor=self.floor,
            guards=guards,
        )


def _checked_settings(fixed: dict[str, Any], blocks: tuple[float, ...] | None) -> LocalRBF:
    """Refuse `fixed` settings that no choice could go with, by building a method that has them."""
    for name in ("epsilon", "smoothing"):
        if name in fixed:
            check_number(name, fixed[name], least=0)
    if "epsilon" in fixed and "kernel" not in fixed:
        raise InputError("epsilon means something else for each kernel. Give the kernel too, or leave epsilon out.")
    settings: dict[str, Any] = {"kernel": "power"} | fixed
    return LocalRBF(**settings, blocks=blocks)


def _explain(name: str, choice: Choice, floor_was_chosen: bool) -> None:
    if floor_was_chosen and choice.method.floor is not None:
        notify(
            "amount",
            f'"{name}" looks like an amount, which cannot be negative, so its map stays at or above 0. '
            "--method auto:floor=none lets it go lower.",
            column=name,
        )
    if choice.says_little:
        notify(
            "weak-fit",
            f'Withheld values of "{name}" are predicted little better than by their mean, so its grid says little '
            "between the samples. `tiledinterp cv --plot` shows where they disagree.",
            column=name,
        )
