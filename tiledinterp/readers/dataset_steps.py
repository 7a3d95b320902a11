"""The times of a Dataset: which of its dimensions are steps, and their labels as dates."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tiledinterp.cf.axes import is_vertical
from tiledinterp.core.notices import notify
from tiledinterp.datasets.times import counts_from_a_date

_FEWEST_PLACES = 3  # that make a map; a file with fewer is a station or a cast, whose time is only a time stamp
_COMPARED = 10_000  # positions that are compared between two times
_TIMES_AS_TEXT = ("Times", "xtime")  # of WRF and MPAS
_USUAL_TIMES = ("valid_time", "time", "date")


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
            if is_vertical(self._variables[dim].attrs) and self._variables[dim].size > 1:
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
        if not any(is_time(self._variables[name]) or name in _TIMES_AS_TEXT for name in (*labels, *self._others)):
            scalars = [name for name in self._columns if name in listed or name.lower() in _USUAL_TIMES]
            scalars = [name for name in scalars if self._variables[name].size == 1 and is_time(self._variables[name])]
            labels += sorted(scalars, key=lambda name: (*_USUAL_TIMES, name.lower()).index(name.lower()))[:1]
        return labels

    def _label_of(self, dim: str) -> str:
        """Return the coordinate of `dim`, or else the times along it, as in CF's time(station, obs)."""
        if dim in self._columns or (len(self._others) > 1 and dim not in self._repeated and dim != "Time"):
            return dim
        return next(iter(self._times_along(dim)), dim)

    def _times_along(self, dim: str) -> list[str]:
        along = [name for name in self._columns if {dim} <= set(self._variables[name].dims) <= set(self._sizes)]
        times = [name for name in along if is_time(self._variables[name])]
        return times + [name for name in along if name in _TIMES_AS_TEXT]

    def _only_repeats_positions(self, dim: str) -> bool:
        """Tell whether `dim` is a time at each of which all positions are written, unlike a swath's scan lines."""
        has_times = dim.lower() == "time" or any(self._variables[name].ndim == 1 for name in self._times_along(dim))
        varying = [variable for variable in self._coordinates[:2] if dim in variable.dims]
        if not has_times or not varying or not self._sizes[dim] or any(variable.ndim < 2 for variable in varying):
            return False
        for variable in varying:
            if variable.ndim > 2:  # each time has a whole map, even if that moves, as a nest does
                continue
            corner = variable.isel({other: slice(_COMPARED) for other in variable.dims if other != dim})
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
    return variable.dtype.kind == "M" or counts_from_a_date(variable.attrs)
