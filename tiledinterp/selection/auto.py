"""The automatic choice of kernel, smoothing, anisotropy and solver."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from tiledinterp.errors import InputError, check_choice, check_number, collect_notices, notify
from tiledinterp.extent import Extent
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method, Model, Surface
from tiledinterp.methods.guards import check_guards
from tiledinterp.methods.local_rbf import LocalRBF
from tiledinterp.methods.per_column import PerColumn
from tiledinterp.methods.radial import is_about_blocks
from tiledinterp.methods.strays import for_defaults
from tiledinterp.selection.choice import Choice, Chooser
from tiledinterp.spatial.outliers.search import find_outliers
from tiledinterp.spatial.pointset import PointSet, users_names
from tiledinterp.spatial.space import Anisotropy, check_anisotropy

_SEARCHED = ("kernel", "exponent", "epsilon", "degree", "smoothing", "anisotropy")
_COLUMNS_TOGETHER = 32  # that share their trials; the errors of every candidate are kept for each


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Chooses a radial kernel, its smoothing and an anisotropy by cross-validation, for each column.

    Settings that are given are kept, and the rest are chosen to suit them. The choice is deterministic:
    ``model.method`` gives the same grid, and ``model.cv_rmse`` holds each column's cross-validated error.
    """

    kernel: str | None = None
    """Any kernel of `RBF`."""
    exponent: float | None = None
    """Of the power or the multiquadric kernel."""
    epsilon: float | None = None
    """The factor on distances, for a kernel that is given."""
    degree: int | None = None
    """Of the polynomial tail."""
    smoothing: float | None = None
    """As in `RBF`, where its size depends on the kernel. 0 passes through the samples."""
    anisotropy: Anisotropy | None = None
    """As in `RBF`. (0, 1) forbids any."""
    blocks: tuple[float, ...] | str | None = "auto"
    """As in `RBF`, or None. auto averages data much denser than the grid in blocks of half a cell."""
    outliers: str | None = "keep"
    """What becomes of samples far from all values nearby: "keep" lets them shape the map only around themselves,
    and "drop" leaves them out. With None they count like any other."""
    outlier_jump: float | None = None
    """How far at least an outlier lies from the values nearby. By default half the range of the ordinary values."""
    floor: float | str | None = "auto"
    """The map goes no lower, or None. auto is 0 for an amount: never negative, and mostly 0 or strongly skewed."""

    def __post_init__(self) -> None:
        for name in ("blocks", "floor"):
            if isinstance(getattr(self, name), str):
                check_choice(name, getattr(self, name), ["auto"])
        floor = None if isinstance(self.floor, str) else self.floor
        check_guards(outliers=self.outliers, outlier_jump=self.outlier_jump, floor=floor)
        checked = _checked_settings(self._fixed, blocks=None if isinstance(self.blocks, str) else self.blocks)
        object.__setattr__(self, "anisotropy", checked.anisotropy)
        if checked.blocks is not None:
            object.__setattr__(self, "blocks", checked.blocks)

    @property
    def _fixed(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SEARCHED if getattr(self, name) is not None}

    @property
    def _is_local(self) -> bool:
        return True

    def _check(self, extent: Extent, grid: Grid | None) -> None:
        check_anisotropy(self.anisotropy, extent.ndim)

    def fit(self, points: PointSet, grid: Grid | None = None) -> Model:
        with collect_notices() as notices:
            model = super().fit(points, grid)
        # Blocks that the grid cannot show are no news, and the spec names them.
        news = tuple(message for message in notices if not is_about_blocks(message))
        for message in news:
            notify(message)
        return replace(model, notices=news)

    def _settle(self, points: PointSet, grid: Grid | None) -> tuple[Method, dict[str, float]]:
        choices: dict[str, Choice] = {}
        for _, group in points.complete_groups():
            choices |= self._choose_for_group(group, grid)

        choices = {name: choices[name] for name in users_names(points)}
        for name, choice in choices.items():
            _explain(name, choice, floor_was_chosen=self.floor == "auto")
        errors = {name: choice.rmse for name, choice in choices.items() if choice.rmse is not None}
        return PerColumn.of({name: choice.method for name, choice in choices.items()}), errors

    def _choose_for_group(self, points: PointSet, grid: Grid | None) -> dict[str, Choice]:
        """Strays and outliers are set aside first, so that they decide nothing."""
        survey = for_defaults(points, grid)
        guards = {"strays": "apart"} if len(survey) < len(points) else {}
        choices, clean = {}, []
        for name, columns in _by_users_name(survey).items():
            alone = survey._columns(columns)
            if (ordinary := self._without_outliers(alone)) is None:
                clean.append((name, columns))
            else:
                held = {"outliers": self.outliers, "outlier_jump": self.outlier_jump}
                choices[name] = self._chooser(ordinary, grid, guards | held).choose(columns)

        for start in range(0, len(clean), _COLUMNS_TOGETHER):
            batch = dict(clean[start : start + _COLUMNS_TOGETHER])
            together = survey._columns([column for columns in batch.values() for column in columns])
            chooser = self._chooser(together, grid, guards)
            choices |= {name: chooser.choose(columns) for name, columns in batch.items()}
        return choices

    def _without_outliers(self, column: PointSet) -> PointSet | None:
        """None if there are none to set aside."""
        if self.outliers is None or not column._meaning(column.names[0]).is_quantity:
            return None
        found = find_outliers(for_defaults(column, grid=None), self.outlier_jump)
        return found.removed_from(column) if found else None

    def _chooser(self, points: PointSet, grid: Grid | None, guards: dict[str, Any]) -> Chooser:
        return Chooser(points, grid, fixed=self._fixed, blocks=self.blocks, floor=self.floor, guards=guards)

    def _surface(self, points: PointSet, grid: Grid | None) -> Surface:
        raise NotImplementedError("it resolves to other methods")


def _checked_settings(fixed: dict[str, Any], blocks: tuple[float, ...] | None) -> LocalRBF:
    """A method with the settings that the user has `fixed`, which refuses any that no choice could go with."""
    for name in ("epsilon", "smoothing"):
        if name in fixed:
            check_number(name, fixed[name], least=0)
    if "epsilon" in fixed and "kernel" not in fixed:
        raise InputError("epsilon means something else for each kernel. Give the kernel too, or leave epsilon out.")
    settings: dict[str, Any] = {"kernel": "power"} | fixed
    return LocalRBF(**settings, blocks=blocks)


def _by_users_name(points: PointSet) -> dict[str, list[str]]:
    """The columns that stand for each of the user's. The parts of a direction or a class share one choice."""
    columns: dict[str, list[str]] = {}
    for name, own in zip(points.names, users_names(points), strict=True):
        columns.setdefault(own, []).append(name)
    return columns


def _explain(name: str, choice: Choice, floor_was_chosen: bool) -> None:
    if floor_was_chosen and choice.method.floor is not None:
        notify(
            f'"{name}" looks like an amount, which cannot be negative, so its map stays at or above 0. '
            "--method auto:floor=none lets it go lower."
        )
    if choice.says_little:
        notify(
            f'Withheld values of "{name}" are predicted little better than by their mean, so its grid says little '
            "between the samples. `tiledinterp cv --plot` shows where they disagree."
        )
