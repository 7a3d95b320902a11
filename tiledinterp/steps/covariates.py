"""The option `covariates`: rasters, such as elevation, that explain a part of the values."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tiledinterp.core.barriers import Barriers
from tiledinterp.core.drops import NoPointsError
from tiledinterp.core.notices import notify
from tiledinterp.core.units import Conversion, column_conversion
from tiledinterp.errors import InputError, counted
from tiledinterp.grid import Grid, node_coords
from tiledinterp.methods.base import Method
from tiledinterp.readers.markers import evident_markers
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.steps.base import Axes, Step

if TYPE_CHECKING:
    from pyproj import CRS

    from tiledinterp.folders.sightings import Sighting
    from tiledinterp.store.rasters import Raster

_FEWEST_COMPARED, _COMPARED = 10, 100  # samples; each may cost a read from the raster
_ROUNDING = 1e-6
_VERSION = "covariate_version"  # in version 1, a raster was empty within one node of its gaps


class Covariates(Step):
    """Takes a mapping of names to rasters, or texts such as ``elevation=dem.tif``.

    Where no grid is made, a name may go without a raster, since a column can give its values.
    """

    blanks = True

    def __init__(self, given: Any) -> None:
        sources = parse_covariates(given)
        self.names = list(sources)
        self._rasters = {name: _opened(source, name) for name, source in sources.items() if source is not None}
        self._conversions: dict[str, Conversion] = {}
        self._reaches_gaps = True

    @property
    def grid(self) -> Grid | None:
        """The grid of the first raster."""
        return next((raster.grid for raster in self._rasters.values()), None)

    @property
    def files(self) -> list[Sighting]:
        """The files that workers must read."""
        return [file for raster in self._rasters.values() for file in raster.files]

    def declare(self, points: PointSet) -> PointSet:
        if set(points.names) <= set(self.names):
            raise InputError(f'"{points.names[0]}" cannot explain itself. Give the covariate another name.')
        wanted = [name for name in self.names if name not in points.covariate_names]
        for name in wanted:
            self._check_source(name, points)
        if not wanted:
            return points
        try:
            sampled = points.mapped(f"covariates {wanted}", partial(self._sampled, wanted))
        except NoPointsError:
            sampled = None
        if not sampled:
            raise InputError(
                f"No sample lies where {' and '.join(wanted)} is known. Check the CRS of the points (--crs), and that "
                "the raster covers them."
            )
        if lost := len(points) - len(sampled):
            notify(
                "dropped",
                f"Dropped {counted(lost, 'row')} without a covariate: {' or '.join(wanted)} is empty there.",
                affected=lost,
            )
        return sampled

    def planned(self, points: PointSet, grid: Grid | None, method: Method) -> Self:
        """Give each raster the unit of the column that supplies its covariate at the samples."""
        planned = copy.copy(self)
        planned._conversions = {}
        for name, raster in self._rasters.items():
            own, wanted = raster.array.attrs.get("units"), points.attributes.get(name, {}).get("units")
            if (change := column_conversion(name, raster.array.attrs, points.attributes.get(name, {}))) is None:
                raise InputError(
                    f'The column "{name}" is in {wanted}, but its raster is in {own}, and these do not convert. '
                    "Give both one unit."
                )
            if change != Conversion():
                notify(
                    "units", f'The raster of "{name}" is converted from {own} to {wanted}, as its column.', column=name
                )
                planned._conversions[name] = change
        return planned

    def check_rasters(self, points: PointSet) -> None:
        """Refuse a grid if a covariate of `points` is unknown at its nodes."""
        for name in points.covariate_names:
            if name not in self._rasters:
                raise InputError(
                    f'The covariate "{name}" must be known at the nodes too. Give its raster with '
                    f'--covariate {name}=FILE (covariates={{"{name}": raster}} in Python).'
                )
            self._check_axes(name, points)
            self._compare(name, points.preview)

    @property
    def setting(self) -> dict[str, str]:
        return {name: raster.source for name, raster in self._rasters.items()}

    @cached_property
    def identity(self) -> dict[str, Any]:
        digests = {name: raster.digest() for name, raster in self._rasters.items()}
        return digests | {name: [digests[name], *change] for name, change in self._conversions.items()}

    @property
    def versions(self) -> dict[str, int]:
        return {_VERSION: 2 if self._reaches_gaps else 1} if self._rasters else {}

    def as_begun(self, attributes: Mapping[str, Any]) -> Self:
        begun = copy.copy(self)
        begun._reaches_gaps = attributes.get(_VERSION, 1) > 1
        return begun

    def correct(self, points: PointSet, barriers: Barriers | None) -> PointSet:
        return points if self._reaches_gaps else points.kept("beside no gap", self._is_beside_no_gap)

    def at(self, name: str, coords: np.ndarray, crs: CRS | None) -> np.ndarray:
        """Read a covariate (n,) from its raster at `coords` (n, d)."""
        if name not in self._rasters:
            raise _no_source(name)
        values = self._rasters[name].at(coords, crs, partial(_review_cells, name), reaches_gaps=self._reaches_gaps)
        return self._conversions.get(name, Conversion())(values)

    def on(self, axes: Axes, crs: CRS | None) -> dict[str, np.ndarray]:
        """Read each covariate (z, y, x) at the nodes of a tile."""
        shape = [len(axis) for axis in reversed(axes)]
        return {name: self.at(name, node_coords(axes), crs).reshape(shape) for name in self._rasters}

    def _is_beside_no_gap(self, points: LoadedPoints) -> np.ndarray:
        """Mark the rows that version 1 kept. A row that has its covariate from a column is always among them."""
        kept = np.ones(len(points), dtype=bool)
        for name in self._rasters.keys() - points.attributes.keys():
            sampled = self._rasters[name].at(points.coords, points.crs, lambda cells: None, reaches_gaps=True)
            kept &= np.isfinite(self.at(name, points.coords, points.crs)) | (sampled != points.covariates[name])
        return kept

    def _compare(self, name: str, some: LoadedPoints) -> None:
        """Point out a column that disagrees with its raster, as when one of the two is in feet."""
        some = some.take(slice(None, None, 1 + len(some) // _COMPARED))
        own, theirs = some.covariates[name], self.at(name, some.coords, some.crs)
        own, theirs = own[np.isfinite(theirs)], theirs[np.isfinite(theirs)]
        if len(own) >= _FEWEST_COMPARED and np.median(np.abs(own - theirs)) > own.std() + _ROUNDING * np.abs(own).max():
            notify(
                "covariate",
                f'The column "{name}" differs from its raster: at the same samples they span {own.min():.4g} to '
                f"{own.max():.4g} and {theirs.min():.4g} to {theirs.max():.4g}. Check their units and the CRS.",
                column=name,
            )

    def _check_source(self, name: str, points: PointSet) -> None:
        if name in self._rasters:
            self._check_axes(name, points)
        elif name not in points.names:
            raise _no_source(name)
        if points.meaning(name).labels:
            raise InputError(f'"{name}" holds text, but a covariate must be a number. Leave that column out.')

    def _check_axes(self, name: str, points: PointSet) -> None:
        if (ndim := self._rasters[name].array.ndim) > points.ndim:
            raise InputError(f'The covariate "{name}" is {ndim}-D, but the points are {points.ndim}-D. Select a layer.')

    def _sampled(self, wanted: list[str], points: LoadedPoints) -> LoadedPoints:
        """Attach the `wanted` covariates. A value column of the same name supplies one, and is no longer gridded."""
        found = dict(points.covariates)
        for name in wanted:
            found[name] = points.values[name] if name in points.values else self.at(name, points.coords, points.crs)
        names = [name for name in points.names if name not in wanted]
        has_value = ~np.isnan([points.values[name] for name in names]).all(axis=0)
        return points.changed(covariates=found).take(has_value & np.isfinite(list(found.values())).all(axis=0), names)


def parse_covariates(given: Any) -> dict[str, Any]:
    """Return the raster of each covariate by its name, or None where a column is to supply it."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        return {str(name): source for name, source in given.items()}
    texts = [given] if isinstance(given, str) else given
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise InputError('covariates must map names to rasters, as in {"elevation": "dem.tif"}.')
    pairs = [text.partition("=") for text in texts]
    for name, equals, _ in pairs:
        if not name or (
            not equals and name.lower().endswith((".tif", ".tiff", ".nc", ".nc4", ".grd", ".asc", ".vrt", ".zarr"))
        ):
            raise InputError(f'The covariate "{name}" needs a name, as in --covariate elevation=dem.tif.')
    if len({name for name, *_ in pairs}) < len(pairs):
        raise InputError("Two covariates have the same name. Give each its own.")
    return {name: path or None for name, _, path in pairs}


def _review_cells(name: str, cells: np.ndarray) -> None:
    for marker in evident_markers(cells):
        notify(
            "missing-values",
            f'{marker} in the raster of "{name}" looks like a missing-value marker, and spoils the map there. If it '
            "is one, declare it as the raster's nodata (_FillValue), or replace it with NaN.",
            column=name,
        )


def _no_source(name: str) -> InputError:
    return InputError(f'There is no column "{name}". Add one, or give its raster: --covariate {name}=FILE.')


def _opened(source: Any, name: str) -> Raster:
    from tiledinterp.store.rasters import Raster  # slow to import

    return Raster.open(source, name)
