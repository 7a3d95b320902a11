"""The contract of a layer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tiledinterp.core.variables import Variable
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method, Model
from tiledinterp.spatial.index import Index
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.steps.base import Tile

Evaluate = Callable[[Tile], Iterable[np.ndarray]]
"""Returns an array (z, y, x) for each variable of a layer. It is pickled for the workers."""


class Fitted(NamedTuple):
    """What a layer can be computed from."""

    model: Model
    points: PointSet
    """The points that the model was fitted to."""
    grid: Grid
    places: Index | None
    """The coordinates of the user's own samples, if a layer `needs_places`."""
    kept: Any = None
    """In an update, the layer's `Layer.record` from the first run."""


@dataclass(frozen=True)
class Layer(ABC):
    """Adds variables to the output. A user asks for it as ``NAME``, or as ``NAME=ARGUMENT`` if it has a `parameter`.

    If it looks at samples, it must note their reach; see `spatial.reach`.
    """

    parameter: ClassVar[str | None] = None
    """The placeholder for its argument in messages, such as "P". The argument is a finite number."""
    order: ClassVar[int] = 100
    """Layers are stored by this, and then by name and argument. A released layer must keep its place."""
    needs_places: ClassVar[bool] = False
    """Whether it describes the samples rather than the model. It then has values even where the grid is blank."""
    latest_version: ClassVar[int] = 1
    """Raise this when its values change. A half-done store is finished with the `version` that began it."""

    argument: float | None
    version: int

    def check(self, points: PointSet, method: Method) -> None:  # noqa: B027
        """Raise an `InputError` if the layer cannot be computed for this run."""

    @abstractmethod
    def variables(self, values: list[Variable], grid: Grid) -> list[Variable]:
        """Describe the variables that it adds, given those of the value columns."""

    @abstractmethod
    def evaluator(self, fitted: Fitted) -> Evaluate:
        """Do the work that all tiles share, and return the function that computes the layer on one."""

    def record(self, evaluate: Evaluate) -> Any:
        """Return what its `evaluator` has estimated from the survey as a whole, for JSON. An update keeps that."""
        return None
