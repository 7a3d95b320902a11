"""The times of a Dataset: which of its dimensions are steps, and their labels as dates."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from tiledinterp.cf.axes import is_vertical
from tiledinterp.core.notices import notify
from tiledinterp.readers.table import reading_errors

_FEWEST_PLACES = 3  # that make a map; a file with fewer is a station or a cast, whose time is only a time stamp
_COMPARED = 10_000  # positions that are compared between two times
_UNWRITTEN = 1e30  # NetCDF's fill value for floats is larger
_CALENDARS = {"360": "360_day", "365": "noleap", "366": "all_leap"}  # as the IRI's library writes them


class StepFinder:
    """Tells steps from samples, for the `coordinates` and `values` among the `variables` of one Dataset."""

    def __init__(
        self, variables: Mapping[str, Any], columns: list[str], coordinates: list[str], sizes: dict[str, int]
    ) -> None:
        self._variables, self._columns, self._sizes = variables, columns, sizes
        self._coordinates = [variables[name] for name in coordinates]
        placed = {dim for variable in self._coordinates for dim in variable.dims}
        self._repeated = [dim for dim in sizes if dim in placed and self._only_repeats_positions(dim)]
        self._others = [dim for dim in sizes if dim in variables and (dim not in placed or dim in self._repeated)]

    def steps(self, path: str) -> list[str]:
        """Return a label for each dimension along which the values change, but the positions do not."""
        if all(self._sizes[dim] == 1 for dim in self._others):  # a single map needs no leading dimension
            return []
        labels = [self._label_of(dim) for dim in self._others]
        for dim in labels:
            if is_vertical(self._variables[dim].attrs):
                notify(
                    "dates",
                    f'Each level of "{dim}" in {path} gets a map of its own. For one 3-D grid, pass --z {dim}; '
                    f"--by {dim} confirms the maps.",
                    column=dim,
                )
        return labels

    def single_steps(self, listed: list[str]) -> list[str]:
        """Return the labels that the whole map has one of. `listed` names the Dataset's coordinates."""
        if math.prod(size for dim, size in self._sizes.items() if dim not in self._others) < _FEWEST_PLACES:
            return []
        labels = [self._label_of(dim) for dim in self._others if self._sizes[dim] == 1]
        labels = [name for name in labels if name in self._columns]
        if not any(is_time(self._variables[name]) for name in (*labels, *self._others)):
            scalars = [name for name in listed if self._variables[name].size == 1 and is_time(self._variables[name])]
            scalars = [name for name in scalars if set(self._variables[name].dims) <= set(self._sizes)]
            labels += sorted(scalars, key=lambda name: name not in ("valid_time", "time"))[:1]
        return labels

    def _label_of(self, dim: str) -> str:
        """Return the coordinate of `dim`, or else the times along it, as in CF's time(station, obs)."""
        if dim in self._columns or (len(self._others) > 1 and dim not in self._repeated):
            return dim
        return next(iter(self._times_along(dim)), dim)

    def _times_along(self, dim: str) -> list[str]:
        along = [name for name in self._columns if {dim} <= set(self._variables[name].dims) <= set(self._sizes)]
        return [name for name in along if is_time(self._variables[name])] + [name for name in along if name == "Times"]

    def _only_repeats_positions(self, dim: str) -> bool:
        """Tell whether `dim` is a time at each of which the positions are written again, as WRF does."""
        has_times = dim.lower() == "time" or any(self._variables[name].ndim == 1 for name in self._times_along(dim))
        varying = [variable for variable in self._coordinates[:2] if dim in variable.dims]
        if not has_times or not varying or not self._sizes[dim] or any(variable.ndim < 2 for variable in varying):
            return False
        for variable in varying:
            edge = int(_COMPARED ** (1 / (variable.ndim - 1)))
            corner = variable.isel({other: slice(edge) for other in variable.dims if other != dim})
            first, last = (corner.isel({dim: place}).values for place in (0, -1))
            if not np.array_equal(first, last, equal_nan=first.dtype.kind == "f"):
                return False
        return True


def is_time(variable: Any) -> bool:
    """Tell whether a variable holds dates, decoded or not."""
    if (
        variable.dtype.kind == "O"
        and variable.size
        and hasattr(np.ravel(variable[(0,) * variable.ndim].values)[0], "calendar")
    ):
        return True
    return variable.dtype.kind == "M" or " since " in str(variable.attrs.get("units"))


def decoded_times(cells: np.ndarray, name: str, attributes: Mapping[str, Any], path: str) -> np.ndarray:
    """Return the `cells` of a variable as dates in its calendar if it counts from a date, and else as they are."""
    import xarray

    units = str(attributes.get("units"))
    if " since " not in units or cells.dtype.kind not in "iuf":
        return cells
    calendar = str(attributes.get("calendar", "standard")).lower()
    stated = {"units": units, "calendar": _CALENDARS.get(calendar, calendar)}
    distinct, rows = np.unique(cells, return_inverse=True)
    is_written = np.abs(distinct) < _UNWRITTEN
    if not is_written.any():
        return np.full(len(cells), "NaT", dtype="datetime64[ns]")
    with reading_errors(path, f'a dataset with times in "{name}"'), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times = xarray.decode_cf(xarray.Dataset({"times": ("row", distinct[is_written], stated)})).times.values
    dates = np.full(len(distinct), "NaT" if times.dtype.kind == "M" else None, dtype=times.dtype)
    dates[is_written] = times
    return dates[rows]
