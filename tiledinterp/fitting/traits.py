"""What a method tells the engine about itself. The engine goes by these traits, and never by a method's name."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from tiledinterp.core.extent import Extent
from tiledinterp.core.variables import Variable
from tiledinterp.errors import InputError
from tiledinterp.fitting.surface import Surface
from tiledinterp.grid import Grid
from tiledinterp.screening.screen import Screening
from tiledinterp.spatial.cell_sums import CellSums
from tiledinterp.spatial.footprint import Footprint
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.pointset import PointSet

if TYPE_CHECKING:
    from tiledinterp.covariates.estimation import Estimator  # slow to import


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What the engine must know about a method. A method that differs from the defaults sets its `traits`.

    Parameters
    ----------
    blends : bool
        Whether a node can get a value that no sample has. Such a method is given a direction as its sine and
        cosine, and a class as one indicator column for each code.
    fills : bool
        Whether every node gets a value. The check for disk space assumes that such a grid compresses little.
    takes_covariates : bool
        Whether the method may be given the residuals that remain after the effects of covariates are subtracted.
    needs_grid : bool
        Whether the fit depends on the grid. `Method.fit` then makes a default grid if it is given none.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> ti.Shepard().traits.blends, ti.Nearest().traits.blends
    (True, False)
    """

    blends: bool = True
    fills: bool = True
    takes_covariates: bool = False
    needs_grid: bool = False


class Resolved(NamedTuple):
    """A method with a value for every automatic setting, and the cross-validated errors that decided them."""

    method: Any
    cv_rmse: dict[str, float]


@dataclass(frozen=True, kw_only=True, repr=False)
class EngineTraits(Traits):
    """The further traits of the built-in methods, which are not public. The defaults suit any method."""

    is_local: bool = False
    """Whether a node depends only on the samples near it. The fit then reads any number of points from storage."""
    notes_reach: bool = False
    """Whether filling a tile notes every sample that it depends on; see `spatial.reach`. Updates then skip tiles."""
    reach: float | None = None
    """The distance from a node's cell beyond which no sample can matter, not even to a setting, if there is one."""
    storage_limit: float = 0
    """The most points that a global fit takes from storage. The engine loads larger inputs for it."""
    memory_share: float = 1.0
    """How much of the memory that is budgeted for a point the fit uses."""
    heeds_barriers: bool = False
    is_kriging: bool = False
    """Whether the surface is a sum of radial kernels, which has a kriging variance and an anisotropy."""
    separates_columns: bool = False
    """Whether the values shape the system, so that each column needs a fit of its own."""
    shares_work: bool = False
    """Whether time steps at the same places can be columns of one fit, with the results of separate fits."""
    screening: Screening = field(default_factory=Screening)
    floor: float | None = None
    """The surface goes no lower than this."""
    closed_form_limit: float = 0
    """The most points for which `leave_one_out` works."""
    per_column: Mapping[str, Any] | None = None
    """The method of each column, if this method only combines others."""

    describe: Callable[[Variable], Variable] | None = None
    """Turns the variable of a column into that of the result, if the result does not estimate the column."""
    sums: Callable[[Grid], CellSums | None] | None = None
    """Returns the sums over a grid's cells, if those are all that the fit needs of the rows."""
    label_rows: Callable[[PointSet], PointSet] | None = None
    """Marks the rows that the settings refer to by number, before reprojection can drop any."""
    choose: Callable[[Sequence[PointSet], PointSet, Grid | None], Resolved] | None = None
    """Replaces `fitting.sequence.choose`, whose arguments it takes."""
    estimator: Callable[[], Estimator] | None = None
    """Makes the estimator of the covariates' effects, if the method has a kernel of its own for that."""
    fit_together: Callable[[Sequence[PointSet]], Sequence[Surface | None]] | None = None
    """Fits several time steps faster than one by one. It returns None for each step that needs a fit of its own."""
    leave_one_out: Callable[[LoadedPoints, np.ndarray], np.ndarray] | None = None
    """Predicts (m, k) at some of the points' coordinates (m, d), each without the samples at that place."""
    restore: Callable[[Mapping[str, np.ndarray], PointSet, Grid], Surface] | None = None
    """Rebuilds a surface from its `SolvedSurface.arrays`."""
    note_files: Callable[[Footprint, Grid], None] | None = None
    """Tells a dry run which working files the fit writes, if that is not just one index of the samples."""

    def reads_storage(self, count: int) -> bool:
        """Tell whether the fit can take `count` points that stay on storage."""
        return self.is_local or count <= self.storage_limit


class Fittable(Protocol):
    """The members of `Method` that the functions of this package call. `Method.fit` in turn calls those functions."""

    dimensions: ClassVar[tuple[int, ...]]

    @property
    def traits(self) -> Traits: ...

    def check(self, extent: Extent, grid: Grid | None) -> None: ...

    def resolve(self, points: Any, grid: Grid | None) -> Self: ...

    def surface(self, points: Any, grid: Grid | None) -> Surface: ...


_OF_A_SUBCLASS: dict[str, Any] = {"notes_reach": False, "reach": None, "sums": None}
AnyMethod = TypeVar("AnyMethod", bound=Fittable)


def traits_of(method: Fittable, column: str | None = None) -> EngineTraits:
    """Return all traits of `method`, or of the method that it has for the user's `column`."""
    own = method if column is None else for_column(method, column)
    if not isinstance(traits := own.traits, EngineTraits):
        return EngineTraits(**vars(traits))
    # A user's subclass may look at any sample.
    return traits if type(own).__module__.startswith("tiledinterp.") else replace(traits, **_OF_A_SUBCLASS)


def for_column(method: AnyMethod, name: str) -> AnyMethod:
    """Return the method that applies to the user's column `name`."""
    methods = traits_of(method).per_column
    if methods is not None and name not in methods:
        raise InputError(
            f'The spec has methods for {", ".join(methods)}, but none for the column "{name}". Add one, as in '
            f"{name}@auto, or leave that column out."
        )
    return method if methods is None else methods[name]


def note_files(method: Fittable, footprint: Footprint, grid: Grid) -> None:
    """Add to `footprint` the working files that the fit writes for points on storage."""
    if (own := traits_of(method).note_files) is not None:
        return own(footprint, grid)
    footprint.indexed("samples", len(footprint.points.names))
