"""The samples of several time steps as one table of stations, in the form that `StationMeans` takes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tiledinterp.core.crs import is_geographic
from tiledinterp.jit.lanes import WIDTH
from tiledinterp.spatial.equal_rows import mixed_bits
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.space import Anisotropy

_FEWEST_STEPS = 3  # with fewer, separate searches are quicker
_LEAST_SHARE = 0.25  # of all stations; a step with fewer would widen the search of all others


class Network(NamedTuple):
    """The stations that some steps share."""

    points: LoadedPoints
    """A row for each station. The columns of all steps are followed by their weights, which are 0 at a gap."""
    columns: list[list[int]]
    """The columns of each step. A step that is left out has none."""

    @classmethod
    def of(cls, steps: Sequence[PointSet], anisotropy: Anisotropy | None) -> Network | None:
        """Join the `steps`, or return None if too few of them have most stations in common."""
        if len(steps) < _FEWEST_STEPS or not all(step.in_memory and step.extent.barriers is None for step in steps):
            return None
        if anisotropy is not None and is_geographic(steps[0].crs):  # it holds at the centre of each step's own samples
            return None
        loaded = [step.loaded() for step in steps]
        keys = [_station_keys(step.coords) for step in loaded]
        _, first, stations = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
        joined = [number for number, step in enumerate(loaded) if len(step) >= _LEAST_SHARE * len(first)]
        if len(joined) < _FEWEST_STEPS:
            return None

        rows, columns = np.split(stations, np.cumsum(list(map(len, loaded)))[:-1]), [list[int]() for _ in steps]
        count = sum(len(loaded[number].names) for number in joined)
        table, column = np.zeros((2, count + -count % WIDTH, len(first))), 0
        for number in joined:
            for values in loaded[number].values.values():
                weights = loaded[number].weights
                table[0, column, rows[number]], table[1, column, rows[number]] = (
                    values,
                    1 if weights is None else weights,
                )
                columns[number].append(column)
                column += 1
        table[:, count:] = table[:, :1]
        coords = np.concatenate([step.coords for step in loaded])[first]
        named = {str(number): own for number, own in enumerate(table.reshape(-1, len(first)))}
        return cls(loaded[0].changed(coords=coords, values=named, weights=None), columns)


def _station_keys(coords: np.ndarray) -> np.ndarray:
    """Hash each place. A second sample at a place counts as another station."""
    keys = mixed_bits(coords.T)
    order = np.argsort(keys)
    keys[order] += (np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])).astype(np.uint64)
    return keys
