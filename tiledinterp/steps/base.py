"""The contract between the engine and an option that acts before or after the method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from tiledinterp.core.barriers import Barriers
from tiledinterp.core.variables import Variable
from tiledinterp.fitting.traits import traits_of
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method, Model
from tiledinterp.spatial.footprint import Footprint
from tiledinterp.spatial.pointset import PointSet

Axes = Sequence[np.ndarray]
"""The node coordinates of a tile along x, y and z."""


@dataclass(kw_only=True)
class Tile:
    """One tile of the output, while the steps work on it."""

    axes: Axes
    variables: Sequence[Variable]
    fitted: np.ndarray
    """The model's own columns (k, z, y, x). A direction or a class may take several of them."""
    arrays: list[np.ndarray] = field(default_factory=list)
    """One array (z, y, x) for each of the `variables` that has been computed so far."""
    is_blank: bool = False
    """Whether the values are known to be all NaN, so that the model was never asked."""
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)

    def change(self, function: Callable[[Variable, np.ndarray], np.ndarray]) -> None:
        """Replace each array by what `function` makes of it and its variable."""
        self.arrays = [function(variable, array) for variable, array in zip(self.variables, self.arrays, strict=False)]

    def keep(self, nodes: np.ndarray | bool, columns: Collection[str] | None = None) -> None:
        """Blank what lies outside the mask `nodes`, in the variables of some value `columns`, or of all."""
        named = {variable.column for variable in self.variables} - {None} if columns is None else columns
        self.change(lambda variable, array: np.where(nodes, array, np.nan) if variable.column in named else array)

    def finished(self, operations: Iterable[TileOperation], dtype: str) -> np.ndarray:
        """Apply the `operations` to the model's columns in turn, and return all variables in one array."""
        self.arrays = list(self.fitted)
        for operation in operations:
            operation.apply(self)
        if len(self.arrays) == 1:
            return np.ascontiguousarray(self.arrays[0][None], dtype)
        return np.stack(self.arrays, dtype=dtype)


class TileOperation(ABC):
    """What a step does to each tile. It is sent to the workers with the model.

    If it looks at samples, it must note their reach; see `spatial.reach`.
    """

    @property
    def record(self) -> Any:
        """What it has taken from the survey as a whole, for JSON. Stores keep it for the next update."""
        return None

    def alters(self, before: Any, axes: Axes, spans: Mapping[str, Sequence[float]]) -> bool:
        """Tell whether a tile may differ from the one that it made when its `record` was another.

        `spans` has the lowest and the highest value of each column of numbers in that tile, or NaN.
        """
        return True

    @property
    def fills_blank_tiles(self) -> bool:
        """Whether it writes something even in a tile that has no values."""
        return False

    def fitted(self, model: Model, points: PointSet) -> TileOperation:
        """Return the operation, completed with the `model` and the `points` that the model was fitted to."""
        return self

    def may_keep(self, axes: Axes) -> bool:
        """Return False if it is sure to blank the whole tile, which then need not be evaluated."""
        return True

    @abstractmethod
    def apply(self, tile: Tile) -> None:
        """Change `tile` in place."""


class Step(ABC):
    """What one option does. It is built from the user's value, which it checks. Its hooks run in this order."""

    thins: ClassVar[bool] = False
    """Whether `prepare` may leave so few points that a global method can take an input larger than memory."""

    changes_the_fit: ClassVar[bool] = False
    """Whether it changes what the method is fitted to, so that it cannot apply to a model that is fitted already."""

    looks_at_points: ClassVar[bool] = True
    """Whether it needs more of the samples than their means in the grid's cells."""

    blanks: ClassVar[bool] = False
    """Whether it may leave much of the grid empty."""

    needs_all_points: bool = False
    """Whether an update must give it all points, and not only those near the tiles that it computes."""

    @abstractmethod
    def __init__(self, given: Any) -> None: ...

    def declare(self, points: PointSet) -> PointSet:
        """Return `points` with what the option says about their columns. All later hooks get the result."""
        return points

    def planned(self, points: PointSet, grid: Grid | None, method: Method) -> Self:
        """Return the step, checked against the rest of the run. `grid` is None in cross-validation and prediction."""
        return self

    @property
    @abstractmethod
    def setting(self) -> Any:
        """The option's value, for JSON. Stores record it and fingerprints hold it, so its form must never change."""

    @property
    def identity(self) -> Any:
        """What the fingerprint holds for the option. A file's content, for example, counts instead of its name."""
        return self.setting

    @property
    def versions(self) -> dict[str, int]:
        """Attributes of the result that name the version of its algorithm, if releases differ in that."""
        return {}

    def as_begun(self, attributes: Mapping[str, Any]) -> Self:
        """Return the step at the `versions` of a half-done store that has these `attributes`."""
        return self

    def keeping(self, record: Any) -> Self:
        """Return the step for an update, which keeps the estimates in the `record` of its earlier operation."""
        return self

    def variables(self, variables: list[Variable]) -> list[Variable]:
        """Return the output's variables, given those that it would have without this step."""
        return variables

    def note_files(self, footprint: Footprint, grid: Grid) -> Footprint:
        """Add the working files of `correct` and `operation` to the estimate of a dry run."""
        return footprint

    def note_prepared_files(self, footprint: Footprint, grid: Grid) -> Footprint:
        """Add the working files of `prepare` to the estimate of a dry run."""
        return footprint

    def correct(self, points: PointSet, barriers: Barriers | None) -> PointSet:
        """Return the same rows and columns with corrected values. The hooks below get the result."""
        return points

    def operation(self, points: PointSet, grid: Grid | None) -> TileOperation | None:
        """Return what is done to each tile. No step has thinned or encoded the `points` yet."""
        return None

    def prepare(self, points: PointSet, grid: Grid | None) -> PointSet:
        """Return the points that the method gets in place of `points`."""
        return points


def value_variables(points: PointSet, method: Method) -> list[Variable]:
    """Describe what `method` makes of each value column."""
    variables = []
    for name in points.names:
        variable = Variable.of_column(name, points.meaning(name), points.attributes.get(name, {}))
        describe = traits_of(method, name).describe
        variables.append(variable if describe is None else describe(variable))
    return variables
