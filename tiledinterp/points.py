"""Scattered samples, which are checked and cleaned once, when they are given."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from tiledinterp.core import crs as crs_tools
from tiledinterp.core.barriers import Barriers
from tiledinterp.core.drops import NoPointsError, report_drops, without_covariate
from tiledinterp.core.extent import Extent, coordinate_spans
from tiledinterp.core.heights import height_conversion
from tiledinterp.core.listing import described
from tiledinterp.core.meanings import Meaning, as_labels, step_labels
from tiledinterp.core.user_arrays import as_coords, as_shaped, has_names, named_columns
from tiledinterp.errors import InputError, counted

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from pyproj import CRS

_LABELS_SHOWN = 5
GROUP_NUMBER = np.dtype(np.uint32)
"""Working files keep the groups only if they have this type."""


class Points:
    """Measurements at scattered places.

    Rows without coordinates, without any value or without a positive weight are dropped with a notice.
    NaN, infinities and masked entries count as missing. The arrays are copied.

    Parameters
    ----------
    coords : (n, d) or (n,) array
        Positions ordered x, y, z, with d from 1 to 3. With a geographic `crs`: longitude and latitude
        in degrees, and z in metres.
    values : (n,) array, or a mapping of names to (n,) arrays
        What was measured. A bare array is named "value". A row missing in one column counts for the others.
        A named column may hold text, such as rock types; see `labels`.
    weights : (n,) array, optional
        1/σ² of each row.
    gradients : (n, d) array, or a mapping of value names to such arrays, optional
        Slopes in value units per coordinate unit; with a geographic `crs`, per metre east, north and up.
    groups : (n,) array, optional
        Labels, such as the survey line of each row.
    crs : optional
        Anything that `pyproj.CRS` accepts. Without one, distances are planar.
    covariates : mapping of names to (n,) arrays, optional
        What else is known at each row and explains the values, such as its elevation. Rows without are dropped.
    by : mapping of names to (n,) arrays, optional
        The date, or any other label, of each row. The grid gets a leading dimension for each, and a step per label.

    Examples
    --------
    >>> points = Points([[0, 0], [10, 0]], {"depth": [-5, -7]})
    >>> len(points), points.values["depth"]
    (2, array([-5., -7.]))
    """

    coords: np.ndarray
    values: dict[str, np.ndarray]
    weights: np.ndarray | None
    gradients: dict[str, np.ndarray] | None
    groups: np.ndarray | None
    crs: CRS | None
    covariates: dict[str, np.ndarray]
    dropped: dict[str, int]
    """How many rows were dropped, by reason."""
    sources: tuple[str, ...]
    """The files that the rows came from."""
    attributes: dict[str, dict[str, Any]]
    """Attributes of the value columns, such as "units", which the grid's variables inherit."""
    _by: dict[str, np.ndarray]
    """For each leading dimension, the position of each row among the labels in its meaning."""
    _meanings: dict[str, Meaning]
    _axis_attributes: tuple[dict[str, str], ...] = ()
    """The name, as "long_name", and the other attributes of each coordinate, if a table gave them."""
    _barriers: Barriers | None = None
    _CACHED: ClassVar[tuple[str, ...]] = ("extent",)

    def __init__(
        self,
        coords: ArrayLike,
        values: ArrayLike | Mapping[str, ArrayLike],
        weights: ArrayLike | None = None,
        gradients: ArrayLike | Mapping[str, ArrayLike] | None = None,
        groups: ArrayLike | None = None,
        crs: Any = None,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
        by: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self.crs = crs_tools.parse_crs(crs)
        self.coords = as_coords(coords)
        rows = (len(self.coords),)
        self.values, self._meanings = {}, {}
        for name, column in named_columns(values):
            if has_names(values) and (labelled := as_labels(column)):
                column, self._meanings[name] = labelled
            self.values[name] = as_shaped(f'values "{name}"', column, rows)
        self.weights = None if weights is None else as_shaped("weights", weights, rows)
        self.gradients = None if gradients is None else self._gradients(gradients)
        self.groups = None if groups is None else np.array(groups)
        if self.groups is not None and self.groups.shape != rows:
            raise InputError(f"groups has shape {self.groups.shape}, but there must be one label per row {rows}.")
        self.covariates = {
            name: as_shaped(f'covariates "{name}"', column, rows)
            for name, column in self._beside("covariates", covariates)
        }
        self._by = {}
        for name, column in self._beside("by", by):
            positions, self._meanings[name] = step_labels(column)
            self._by[name] = as_shaped(f'by "{name}"', positions, rows)
        self.dropped, self.sources, self.attributes = {}, (), {}
        self._drop_unusable()
        _check_plane(self.crs, self.ndim)
        crs_tools.check_degrees(self.coords, self.crs)

    def __len__(self) -> int:
        return len(self.coords)

    def __repr__(self) -> str:
        lines = {"region": self.extent.described()} if len(self) else {}
        lines["values"] = "\n".join(self._described(name, column) for name, column in self.values.items())
        lines["covariates"] = "\n".join(self._described(name, column) for name, column in self.covariates.items())
        lines["by"] = "\n".join(f"{name}: {counted(len(np.unique(rows)), 'label')}" for name, rows in self._by.items())
        lines["with"] = ", ".join(
            name for name in ("weights", "gradients", "groups") if getattr(self, name) is not None
        )
        lines["dropped"] = "\n".join(f"{counted(count, 'row')} {reason}" for reason, count in self.dropped.items())
        lines["from"] = counted(len(self.sources), "file") if len(self.sources) > 1 else "".join(self.sources)
        rows = f"{counted(len(self), 'row')} of {', '.join(self.values)}"
        return described(f"<Points: {rows}, {self.ndim}-D, {crs_tools.crs_label(self.crs)}>", lines)

    def _described(self, name: str, column: np.ndarray) -> str:
        present = column[~np.isnan(column)]
        if labels := self.labels.get(name):
            text = ", ".join(labels[:_LABELS_SHOWN]) + ", ..." * (len(labels) > _LABELS_SHOWN)
        elif len(present):
            text = (
                f"{present.min():.6g} to {present.max():.6g} {self.attributes.get(name, {}).get('units', '')}".rstrip()
            )
        else:
            text = "no values"
        return f"{name}: {text}" + (f" ({missing:,} missing)" if (missing := len(column) - len(present)) else "")

    @property
    def ndim(self) -> int:
        """The number of coordinates of a row."""
        return self.coords.shape[1]

    @cached_property
    def extent(self) -> Extent:
        """The number of rows and their bounding box."""
        return Extent.of_spans(len(self), coordinate_spans(self.coords, self.crs), self.crs, self._barriers)

    @property
    def value_range(self) -> np.ndarray:
        """The lowest and the highest value (2, k) of each column."""
        return np.array([[end.reduce(column) for column in self.values.values()] for end in (np.fmin, np.fmax)])

    @property
    def names(self) -> list[str]:
        """The value columns."""
        return list(self.values)

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """The sorted labels of each column that was text. Its `values` are positions among them, from 0."""
        return {name: own.labels for name in self.values if (own := self._meanings.get(name)) and own.labels}

    @property
    def by(self) -> dict[str, np.ndarray]:
        """The label (n,) of each row along each leading dimension, as text."""
        return {name: np.array(self._meanings[name].labels)[rows.astype(np.int64)] for name, rows in self._by.items()}

    def complete_groups(self) -> list[tuple[list[int], Self]]:
        """Group the value columns that are present on the same rows, as pairs of column numbers and those points."""
        patterns: dict[bytes, tuple[np.ndarray, list[int]]] = {}
        for number, (name, column) in enumerate(self.values.items()):
            if not (present := ~np.isnan(column)).any():
                raise InputError(f'The column "{name}" has no valid values. Leave it out.')
            patterns.setdefault(np.packbits(present).tobytes(), (present, []))[1].append(number)
        if len(patterns) == 1:
            return [(list(range(len(self.values))), self)]
        return [(columns, self.take(rows, [self.names[c] for c in columns])) for rows, columns in patterns.values()]

    def take(self, rows: Any = slice(None), columns: list[str] | None = None) -> Self:
        """Return a subset of the rows and of the value columns.

        Parameters
        ----------
        rows : indices, a mask (n,), or a slice
            The rows to keep.
        columns : list of str, optional
            The value columns to keep. By default all.
        """
        names = list(self.values) if columns is None else columns
        by = {name: column[rows] for name, column in self._by.items()}
        subset = self._replace(coords=self.coords[rows], values={n: self.values[n][rows] for n in names}, _by=by)
        subset.weights = None if self.weights is None else self.weights[rows]
        subset.groups = None if self.groups is None else self.groups[rows]
        subset.gradients = self.gradients and {name: self.gradients[name][rows] for name in names}
        subset.covariates = {name: column[rows] for name, column in self.covariates.items()}
        return subset

    def to_crs(self, crs: Any) -> Self:
        """Return the same samples in another coordinate system.

        Parameters
        ----------
        crs
            Anything that `pyproj.CRS` accepts. Samples that have no system are taken to be in this one already. If it
            has a vertical axis, z and the columns that are heights or depths take its unit.
        """
        target = crs_tools.parse_crs(crs)
        if target is None or crs_tools.same_crs(self.crs, target):
            return self
        moved = self._replace(crs=target)
        _check_plane(target, self.ndim)
        if self.crs is not None:
            moved.coords = crs_tools.transform(self.coords, self.crs, target)
            if self.gradients is not None:
                jacobian = crs_tools.jacobian(moved.coords, target, self.crs)
                moved.gradients = {n: np.einsum("nij,nj->ni", jacobian, g) for n, g in self.gradients.items()}
            moved._convert_heights(self.crs, target)
            moved._drop({f"outside the area of {target.name}": ~_finite_rows(moved.coords)})
        crs_tools.check_degrees(moved.coords, target)
        return moved

    def _convert_heights(self, source: CRS, target: CRS) -> None:
        """Give the heights the vertical unit of `target`. The coordinates must be this object's own copy."""
        self.values, self.attributes = dict(self.values), dict(self.attributes)
        for name in self.values:
            factor, attributes = height_conversion(name, self.attributes.get(name, {}), source, target)
            if factor != 1:
                self.values[name], self.attributes[name] = self.values[name] * factor, attributes
                self._scale_errors(name, factor)
        if self.ndim == 3:
            x, y, z = self._axis_attributes or ({}, {}, {})
            factor, z = height_conversion(z.get("long_name", "z"), z, source, target)
            self.coords[:, 2] *= factor
            self._axis_attributes = x, y, z
            self.gradients = self.gradients and {name: g / [1, 1, factor] for name, g in self.gradients.items()}

    def _scale_errors(self, name: str, factor: float) -> None:
        """Keep the gradients and the weights true after the column `name` was multiplied by `factor`."""
        if self.gradients is not None:
            self.gradients = self.gradients | {name: self.gradients[name] * factor}
        if self.weights is not None and len(self.values) == 1:
            self.weights = self.weights / factor**2

    def _replace(self, **changes: Any) -> Self:
        """Return a shallow copy with other attributes, and without anything that was cached of the old rows."""
        other = copy.copy(self)
        for cached in self._CACHED:
            vars(other).pop(cached, None)
        vars(other).update(changes)
        return other

    def _beside(self, argument: str, columns: Any) -> list[tuple[str, Any]]:
        """Return the named `columns` of an `argument` other than the values, whose names they must not repeat."""
        if columns is None:
            return []
        if not has_names(columns):
            raise InputError(f'{argument} must map names to arrays, as in {argument}={{"name": array}}.')
        named = [(str(name), columns[name]) for name in columns]
        for name, _ in named:
            if name in self.values:
                raise InputError(f'"{name}" is both among the values and in {argument}. Leave it out of one.')
        return named

    def _gradients(self, gradients: Any) -> dict[str, np.ndarray]:
        if not isinstance(gradients, Mapping) and len(self.values) == 1:
            gradients = dict.fromkeys(self.values, gradients)
        if not isinstance(gradients, Mapping) or set(gradients) != set(self.values):
            raise InputError(f"gradients must map each value column ({', '.join(self.values)}) to an array.")
        return {name: as_shaped("gradients", gradients[name], self.coords.shape) for name in self.values}

    def _drop_unusable(self) -> None:
        for column in self.values.values():
            column[np.isinf(column)] = np.nan
        reasons = {
            "without coordinates": ~_finite_rows(self.coords),
            "without a value": np.logical_and.reduce([np.isnan(column) for column in self.values.values()]),
        }
        if self.weights is not None:
            if np.any((self.weights < 0) | np.isinf(self.weights)):
                raise InputError("Some weights are negative or infinite. A weight is 1/σ²; use 0 to drop a row.")
            reasons["without a positive weight"] = ~(self.weights > 0)
        for name, column in self.covariates.items():
            reasons[without_covariate(name)] = ~np.isfinite(column)
        for name, column in self._by.items():
            reasons[f'without a label in "{name}"'] = np.isnan(column)
        self._drop(reasons)

    def _drop(self, reasons: dict[str, np.ndarray]) -> None:
        keep = np.ones(len(self), dtype=bool)
        found = {}
        for reason, bad in reasons.items():
            if count := int(np.count_nonzero(bad & keep)):
                found[reason] = count
                keep &= ~bad
        if not keep.any():
            raise NoPointsError(found)
        if found:
            self.__dict__.update(self.take(keep).__dict__, dropped=self.dropped | found)
            report_drops(found)


def _finite_rows(array: np.ndarray) -> np.ndarray:
    return np.logical_and.reduce([np.isfinite(column) for column in array.T])


def _check_plane(crs: CRS | None, ndim: int) -> None:
    if crs is not None and ndim == 1:
        raise InputError("A CRS needs x and y, but these points are 1-D. Leave the CRS out for a profile.")
