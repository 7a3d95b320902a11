"""A raster of any size, read a window at a time and interpolated bilinearly."""

from __future__ import annotations

import hashlib
import itertools
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from tiledinterp.cf.grids import axis_names, dataset_crs, georeferenced
from tiledinterp.cf.values import measured_values
from tiledinterp.core.crs import is_geographic, same_crs, transform, wrap_longitudes
from tiledinterp.core.hosts import this_host
from tiledinterp.errors import HostError, InputError, StorageError
from tiledinterp.folders.sightings import Sighting, check_present
from tiledinterp.grid import Grid, assume_crs
from tiledinterp.store.blocks import windows
from tiledinterp.store.checksums import add_checksums, block_checksums
from tiledinterp.store.reading import open_grid, sight_grid, variable_list

if TYPE_CHECKING:
    import xarray
    from pyproj import CRS

Review = Callable[[np.ndarray], None]
"""A function that inspects each window as it is read, before interpolation hides any odd values."""

_WINDOW_NODES = 2**20  # read at once
_MOST_SENT = 2**21  # nodes of a raster that is sent to the workers
_BLOCK_EDGES = (2**14, 2**7, 2**4)  # nodes along each axis of a block with a checksum, by the number of axes
_IN_MEMORY = "DataArray"
_ON_A_NODE = 1e-7  # in cells; a point this close to a node takes its value, even beside a gap or the edge


@dataclass(frozen=True, eq=False)
class Raster:
    """A covariate raster, which gives the same values on every worker.

    A small one is loaded, and travels with the job. A large one stays on storage, and travels with the checksums of
    its blocks, against which a worker checks all that it reads.
    """

    array: xarray.DataArray
    """The values, ordered (z, y, x) as far as these axes exist. Axes may descend, and be unevenly spaced."""
    crs: CRS | None
    source: str
    """The raster's path, or "DataArray" if it was given in memory."""
    files: tuple[Sighting, ...] = ()
    """The files of a large raster that was given by its path, as they were when it was opened."""
    failure: OSError | None = None
    """Why the client could not take the checksums of the copy that it sent."""

    @classmethod
    def open(cls, given: Any, name: str) -> Raster:
        """Open a DataArray, a Dataset or a path. If there are several variables, take the one called `name`."""
        source = _IN_MEMORY
        if isinstance(given, str | os.PathLike):
            source = os.fspath(given)
            given = open_grid(source)
        if not hasattr(given, "dims"):
            raise InputError(
                f'The covariate "{name}" is a {type(given).__name__}. Give a DataArray with coordinates, or the path '
                "of a raster. Its values at the samples go in Points(covariates=...)."
            )
        given = georeferenced(given, f'the covariate "{name}"')
        array = _variable(given, name, source) if hasattr(given, "data_vars") else given
        array, crs = measured_values(_on_its_axes(array, name), source), dataset_crs(given)
        if array.size <= _MOST_SENT:
            return cls(array.compute(scheduler="synchronous"), crs, source)
        return cls(array, crs, source, () if source == _IN_MEMORY else tuple(sight_grid(source)))

    def __getstate__(self) -> dict[str, Any]:
        """Take the checksums here, because pickling is the only sign that a lazy Dataset is being sent to workers."""
        try:
            return vars(self) | ({"_checksums": self._checksums} if self._is_large and not self.failure else {})
        except OSError as error:  # Dask would hide it behind a failure to pickle
            return vars(self) | {"failure": error}

    @property
    def grid(self) -> Grid | None:
        """The raster's grid, or None if its nodes are unevenly spaced."""
        try:
            return assume_crs(Grid.like(self.array), self.crs)
        except InputError:
            return None

    def digest(self) -> str:
        """Return a hash of the raster's nodes, CRS and values."""
        checksum = add_checksums([int(self._checksums.sum())])
        digest = hashlib.sha256(f"{checksum} {self.crs and self.crs.to_string()} {self._is_of_cells}".encode())
        for dim in self.array.dims:
            digest.update(self.array[dim].values.astype("<f8").tobytes())
        return digest.hexdigest()

    def at(self, coords: np.ndarray, crs: CRS | None, review: Review, *, reaches_gaps: bool) -> np.ndarray:
        """Return values (n,) at `coords` (n, d) in `crs`: NaN outside the raster, and in its empty cells.

        Beside an empty cell, the other nodes are blended if `reaches_gaps`, and the value is otherwise NaN too.
        """
        if self.failure is not None:
            raise self.failure
        if crs is not None and self.crs is not None and not same_crs(crs, self.crs):
            coords = transform(coords, crs, self.crs)
        wraps = is_geographic(self.crs or crs)
        brackets = [
            _Bracket.of(self.array[dim].values, coords[:, axis], wraps=wraps and axis == 0, cells=self._is_of_cells)
            for axis, dim in enumerate(self.array.dims[::-1])
        ][::-1]
        values = np.full(len(coords), np.nan)
        for rows in _by_window(brackets):
            values[rows] = self._blend([bracket.pick(rows) for bracket in brackets], review, reaches_gaps)
        return values

    @property
    def _is_of_cells(self) -> bool:
        return self.array.attrs.get("registration") == "cell"

    @property
    def _is_large(self) -> bool:
        return self.array.size > _MOST_SENT

    @property
    def _block_edge(self) -> int:
        return _BLOCK_EDGES[self.array.ndim - 1]

    @cached_property
    def _checksums(self) -> np.ndarray:
        """The checksum of each block, as the process that first asks for them reads it."""
        table = np.zeros([-(-size // self._block_edge) for size in self.array.shape], dtype=np.uint64)
        for window in windows(self.array.shape, self.array.chunks):
            blocks, sums = block_checksums(self._read(window), [np.r_[part] for part in window], self._block_edge)
            table[blocks] += sums
        for file in self.files:
            file.check_unchanged()
        return table

    def _blend(self, brackets: list[_Bracket], review: Review, reaches_gaps: bool) -> np.ndarray:
        wanted = [np.unique(bracket.nodes) for bracket in brackets]
        if self._is_large and "_checksums" in vars(self):
            wanted = [_whole_blocks(*own, self._block_edge) for own in zip(wanted, self.array.shape, strict=True)]
            block = self._read_checked(tuple(map(_as_window, wanted)))
        else:
            block = self._read(tuple(map(_as_window, wanted)))
            check_present(self.files)
        review(block)
        within = [_places_in_window(nodes, bracket.nodes) for nodes, bracket in zip(wanted, brackets, strict=True)]

        count = brackets[0].nodes.shape[1]
        values, shares, heaviest, heaviest_gap = np.zeros((4, count))
        for sides in itertools.product((0, 1), repeat=len(brackets)):
            weights = np.prod([bracket.weights[side] for bracket, side in zip(brackets, sides, strict=True)], axis=0)
            corner = block[tuple(places[side] for places, side in zip(within, sides, strict=True))]
            known = np.where(np.isnan(corner), 0.0, weights)
            values += known * np.nan_to_num(corner)
            shares += known
            heaviest, heaviest_gap = np.maximum(heaviest, known), np.maximum(heaviest_gap, weights - known)
        # The heaviest node is the one in whose cell the place lies.
        is_beside_gap = heaviest_gap > 0
        is_reached = is_beside_gap & (heaviest >= heaviest_gap - _ON_A_NODE) & reaches_gaps
        return np.divide(values, shares, out=np.where(is_beside_gap, np.nan, values), where=is_reached)

    def _read_checked(self, window: tuple[Any, ...]) -> np.ndarray:
        """Read whole blocks. Zarr reads a missing store as empty, so only their checksums can tell."""
        subject = "The covariate's DataArray" if self.source == _IN_MEMORY else f"The covariate {self.source}"
        way_out = "Every worker must see the same file at the same place as the client, and it must not change"
        try:
            values = self._read(window)
        except StorageError:
            raise
        except Exception as error:  # libraries raise nearly anything on a file that is not what they opened
            raise HostError(f"{subject} cannot be read on {this_host()}: {error}. {way_out}") from error
        places = [np.r_[part] for part in window]
        if values.shape == tuple(map(len, places)):
            blocks, sums = block_checksums(values, places, self._block_edge)
            if np.array_equal(sums, self._checksums[blocks]):
                return values
        raise HostError(f"{subject} is missing on {this_host()}, or has other values than the client read. {way_out}")

    def _read(self, window: tuple[Any, ...]) -> np.ndarray:
        # Compute on this thread, because a worker's thread must not wait for other tasks.
        values = self.array.variable[window].compute(scheduler="synchronous").values.astype(np.float64)
        return np.where(np.isfinite(values), values, np.nan)


@dataclass(frozen=True, eq=False)
class _Bracket:
    """The two nodes that enclose each of n points along one axis, and their interpolation weights."""

    nodes: np.ndarray
    """The indexes (2, n) of the nodes."""
    weights: np.ndarray
    """The weights (2, n), which are NaN outside the raster."""

    @classmethod
    def of(cls, axis: np.ndarray, places: np.ndarray, *, wraps: bool, cells: bool) -> _Bracket:
        order = np.argsort(axis)
        knots = axis[order].astype(np.float64)
        gaps = np.diff(knots)
        rounding = 2 * float(np.spacing(np.abs(axis).max())) if axis.dtype.kind == "f" else 0.0
        near = _ON_A_NODE + rounding / gaps.min()
        margins = gaps[[0, -1]] * (near + 0.5 * cells)  # a cell reaches beyond its centre

        with np.errstate(invalid="ignore"):  # points that could not be projected are infinite
            places = wrap_longitudes(places, knots[0] - margins[0]) if wraps else places
        if wraps and 0 < knots[0] + 360 - knots[-1] <= 1.01 * gaps.max():  # the raster spans the globe
            order, knots = np.r_[order[-1], order, order[0]], np.r_[knots[-1] - 360, knots, knots[0] + 360]

        inside = (places >= knots[0] - margins[0]) & (places <= knots[-1] + margins[1])
        below = np.clip(np.searchsorted(knots, places) - 1, 0, len(knots) - 2)
        share = (places - knots[below]) / (knots[below + 1] - knots[below])
        share = np.where(inside, np.select([share < near, share > 1 - near], [0.0, 1.0], share), np.nan)
        return cls(order[[below, below + 1]], np.array([1 - share, share]))

    def pick(self, rows: np.ndarray) -> _Bracket:
        return _Bracket(self.nodes[:, rows], self.weights[:, rows])


def _by_window(brackets: list[_Bracket]) -> list[np.ndarray]:
    """Group the rows of the points inside the raster, so that each group needs only one window of it."""
    rows = np.flatnonzero(np.isfinite([bracket.weights[0] for bracket in brackets]).all(axis=0))
    if not len(rows):
        return []
    edge = int(_WINDOW_NODES ** (1 / len(brackets)))
    blocks = np.array([bracket.nodes[0, rows] // edge for bracket in brackets])
    labels = np.ravel_multi_index(tuple(blocks), tuple(blocks.max(axis=1) + 1))
    order = np.argsort(labels, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1)


def _whole_blocks(nodes: np.ndarray, size: int, edge: int) -> np.ndarray:
    """Return all nodes of the blocks that hold `nodes`, along an axis of `size` nodes."""
    every = (np.unique(nodes // edge)[:, None] * edge + np.arange(edge)).ravel()
    return every[every < size]


def _is_compact(nodes: np.ndarray) -> bool:
    """Tell whether sorted `nodes` are close enough to read as one slice, unlike those across a global seam."""
    return bool(np.diff(nodes).max(initial=0) <= _WINDOW_NODES**0.5)


def _as_window(nodes: np.ndarray) -> slice | np.ndarray:
    return slice(nodes[0], nodes[-1] + 1) if _is_compact(nodes) else nodes


def _places_in_window(wanted: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return nodes - wanted[0] if _is_compact(wanted) else np.searchsorted(wanted, nodes)


def _variable(dataset: xarray.Dataset, name: str, source: str) -> xarray.DataArray:
    found = variable_list(dataset)
    if name not in found and len(found) > 1:
        raise InputError(f'{source} holds {", ".join(found)}. Call the covariate by one of these, not "{name}".')
    array = dataset[name if name in found else found[0]]
    return array.assign_attrs(registration=dataset.attrs["registration"])


def _on_its_axes(array: xarray.DataArray, name: str) -> xarray.DataArray:
    axes = axis_names(array)
    array = array.squeeze([dim for dim in array.dims if dim not in axes and array.sizes[dim] == 1])
    if others := [str(dim) for dim in array.dims if dim not in axes]:
        raise InputError(f'The covariate "{name}" also runs along {", ".join(others)}. Select one layer of it.')
    if array.dtype.kind not in "iufb":
        raise InputError(f'The covariate "{name}" holds {array.dtype}, not numbers. Convert it first.')
    for axis in axes:
        if array.sizes[axis] < 2 or not np.all(np.diff(np.sort(array[axis].values)) > 0):
            raise InputError(f'The covariate "{name}" needs two or more distinct coordinates along "{axis}".')
    return array.transpose(*axes[::-1])
