"""xarray Datasets, NetCDF files and Zarr stores of points, including swaths, meshes, profiles and ragged arrays."""

from __future__ import annotations

import itertools
import math
import posixpath
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tiledinterp.cf.axes import GROUP, find_axes, named_variable, role_of
from tiledinterp.cf.classes import Codes, codes_of
from tiledinterp.cf.flags import Flag, flags_of
from tiledinterp.cf.ranges import outside_valid_range, without_fills
from tiledinterp.core.notices import notify
from tiledinterp.core.resources import pieces
from tiledinterp.datasets.groups import flattened
from tiledinterp.datasets.opening import check_stored, close, open_netcdf_groups, open_zarr
from tiledinterp.datasets.ragged import unpacked
from tiledinterp.datasets.times import decoded_times
from tiledinterp.errors import InputError
from tiledinterp.readers.dataset_steps import StepFinder
from tiledinterp.readers.doubts import doubt_of
from tiledinterp.readers.table import (
    BATCH_ROWS,
    Batch,
    Doubt,
    Part,
    ReadOptions,
    Table,
    as_floats,
    reading_errors,
    withhold,
)

_DESCRIPTIVE = ("units", "long_name", "standard_name", "positive", "units_metadata")


def open_dataset(path: str, kind: str, options: ReadOptions) -> DatasetTable:
    """Open a dataset lazily. `kind` is "NetCDF" or "Zarr"."""
    with reading_errors(path, kind):
        dataset = open_zarr(path, chunks=None) if kind == "Zarr" else open_netcdf_groups(path)
        try:
            table = DatasetTable(dataset, options, path, kind)
        except BaseException:
            close(dataset)
            raise
    weakref.finalize(table, close, dataset)
    return table


class DatasetTable(Table):
    """A Dataset as a table. A variable with fewer dimensions, such as a profile's position, is broadcast."""

    aliases: dict[str, str]

    def __init__(
        self, dataset: Any, options: ReadOptions, path: str = "the Dataset", kind: str = "xarray Dataset"
    ) -> None:
        self.path, self.format = path, kind
        if hasattr(dataset, "subtree"):
            dataset = flattened({node.path: node.to_dataset(inherit=False) for node in dataset.subtree})
        names, self.aliases = list(map(str, dataset.variables)), _paths_of(dataset)
        x, y, *named = (
            named_variable(self.aliases.get(str(given), given), names)
            for given in (options.x, options.y, *(options.values or ()))
        )
        dataset = unpacked(dataset, list(filter(None, named)), path)
        self._variables = {str(name): variable for name, variable in dataset.variables.items()}
        self.columns, self._listed = list(self._variables), list(map(str, dataset.coords))
        # A dimension without a coordinate is numbered from 0.
        for dim, size in dataset.sizes.items():
            if dim not in self._variables:
                self._check_stored(dim, size)
                self._variables[str(dim)], self.aliases[str(dim)] = dataset[dim].variable, str(dim)
        self._conventions = str(dataset.attrs.get("Conventions", ""))
        self.numeric = self._widest_numbers([str(name) for name in dataset.data_vars])
        measured = [name for name in named if name in self.columns] or self.numeric[:1]
        self._axes = find_axes(dataset, path, x=x or options.x, y=y or options.y, crs=options.crs, measured=measured)
        self.xy, self.crs = self._axes.xy, self._axes.crs
        if self.xy and measured:
            self._match_dimensions(self._variables[self.xy[0]], self._variables[measured[0]])
        self._known_codes: dict[str, Codes | None] = {}
        self.value = self._only_measurement()

    def attributes(self, column: str) -> dict[str, Any]:
        given = self._variables[column].attrs
        attributes: dict[str, Any] = {key: str(given[key]) for key in _DESCRIPTIVE if key in given}
        if column in self._axes.factors:
            attributes["units"] = self.crs.axis_info[0].unit_name
        if (codes := self._codes(column)) and codes.are_classes:
            attributes |= {"flag_values": codes.values, "flag_meanings": codes.meanings}
        return attributes

    def steps(self, coordinates: list[str], values: list[str]) -> list[str]:
        return self._step_finder(coordinates, values).steps(self.path)

    def single_steps(self, coordinates: list[str], values: list[str]) -> list[str]:
        return self._step_finder(coordinates, values).single_steps(self._listed)

    def can_label(self, name: str, coordinates: list[str]) -> bool:
        placed = {dim for own in coordinates for dim in self._variables[own].dims}
        return all(dim in placed or size == 1 for dim, size in self._variables[name].sizes.items())

    def follows(self, column: str, dimension: str) -> bool:
        return self._variables[column].dims == (dimension,)

    def all_labels(self, name: str) -> np.ndarray | None:
        variable = self._variables[name]
        return self.as_steps(name, variable.values) if variable.dims == (name,) else None

    def as_steps(self, name: str, cells: np.ndarray) -> np.ndarray:
        with reading_errors(self.path, f'{self.format} with times in "{name}"'):
            return decoded_times(cells, self._variables[name].attrs)

    def doubts(self, used: Sequence[str]) -> list[Doubt]:
        judged: dict[str, tuple[Flag, list[str]]] = {}
        candidates = {name: self._variables[name] for name in filter(self._may_be_flag, self.columns)}
        for name in self.columns:
            for flag in self._flags(name, among=candidates):
                judged.setdefault(flag.name, (flag, []))[1].extend([name] * (name in used))
        for name in candidates:  # a flag that no variable names is about all
            flag = Flag(name, self._variables[name].attrs)
            if name not in judged and flag.codes and flag.is_about_quality:
                judged[name] = flag, list(used)
        return [doubt_of(flag, judges) for flag, judges in judged.values()]

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        sizes = self._sample_sizes([*labels, *numbers])
        self._check_stored([*labels, *numbers][-1], math.prod(sizes.values()))
        flags = {name: self._usable_flags(name, sizes) for name in numbers}
        names = dict.fromkeys([*labels, *numbers, *(flag.name for name in numbers for flag in flags[name])])
        for cells in self._blocks(list(names), sizes):
            batch = {name: cells[name] for name in labels}
            for name in numbers:
                variable = self._variables[name]
                batch[name] = column = without_fills(as_floats(cells[name], name, self.path), variable)
                outside = outside_valid_range(column, name, variable, self.path)
                if (codes := self._codes(name)) and not codes.are_classes:
                    withhold(batch, name, codes.marks(column), f"among the flag_values of {name}")
                for flag in flags[name]:
                    withhold(batch, name, flag.rejects(cells[flag.name]), f"flagged as bad by {flag.name}")
                withhold(batch, name, outside, f"outside the valid range of {name}")
                if name in self._axes.factors:
                    batch[name] = batch[name] * self._axes.factors[name]
            yield batch

    def _match_dimensions(self, x: Any, values: Any) -> None:
        """Take dimensions for the same if only their names differ, as in NASA's ocean colour and in plain HDF5."""
        renamed = {own: other for own, other in zip(x.dims[::-1], values.dims[::-1], strict=False) if own != other}
        is_related = len(renamed) < x.ndim or all(str(dim).startswith("phony_dim") for dim in renamed)
        if is_related and x.shape == values.shape[-x.ndim :] and not renamed.keys() & set(values.dims):
            for name, variable in self._variables.items():
                if renamed.keys() & set(variable.dims) and not set(renamed.values()) & set(variable.dims):
                    self._variables[name] = moved = variable.to_base_variable()
                    moved.dims = tuple(renamed.get(dim, dim) for dim in variable.dims)

    def _check_stored(self, name: str, cells: int) -> None:
        if self.format == "NetCDF":
            check_stored(self.path, name, cells)

    def _codes(self, name: str) -> Codes | None:
        if name not in self._known_codes:
            with reading_errors(self.path, self.format):
                self._known_codes[name] = codes_of(self._variables[name])
        return self._known_codes[name]

    def _step_finder(self, coordinates: list[str], values: list[str]) -> StepFinder:
        with reading_errors(self.path, self.format):
            return StepFinder(self._variables, self.columns, coordinates, self._sample_sizes([*coordinates, *values]))

    def _widest_numbers(self, names: list[str]) -> list[str]:
        """Return the numeric variables among `names` that have the largest shape, and so a value for every sample."""
        arrays = {name: self._variables[name] for name in names}
        shapes = {name: (array.ndim, array.size) for name, array in arrays.items() if array.dtype.kind in "iuf"}
        at_root = [name for name in shapes if arrays[name].encoding.get(GROUP, "/") == "/" and arrays[name].ndim]
        if any(role_of(name, arrays[name].attrs) is None for name in at_root):  # then the groups only hold extras
            shapes = {name: shapes[name] for name in at_root}
        widest = max(shapes.values(), default=None)
        return [name for name, shape in shapes.items() if shape == widest]

    def _only_measurement(self) -> str | None:
        """Return the numeric variable that is neither a coordinate nor a flag, if there is exactly one."""
        flags = {doubt.column for doubt in self.doubts(self.numeric)}
        measured = [n for n in self.numeric if n not in flags and role_of(n, self._variables[n].attrs) is None]
        return measured[0] if len(measured) == 1 else None

    def _may_be_flag(self, name: str) -> bool:
        return "flag_meanings" in self._variables[name].attrs or name.lower().endswith("_qc")

    def _flags(self, name: str, among: dict[str, Any] | None = None) -> list[Flag]:
        variables = self._variables if among is None else among | {name: self._variables[name]}
        is_position = name in (self.coordinates or self.xy or ())
        return flags_of(name, variables, is_position=is_position, conventions=self._conventions)

    def _usable_flags(self, name: str, sizes: dict[str, int]) -> list[Flag]:
        usable = []
        for flag in self._flags(name):
            if set(self._variables[flag.name].dims) <= set(sizes):
                usable.append(flag)
            else:
                notify(
                    "quality",
                    f'"{flag.name}" in {self.path} has dimensions that "{name}" lacks, so it is not applied.',
                    column=name,
                )
        return usable

    def _sample_sizes(self, names: list[str]) -> dict[str, int]:
        """Return the sizes of the dimensions that the variables `names` span. One variable must span them all."""
        variables = {name: self._variables[name] for name in names}
        sizes = dict(max(variables.values(), key=lambda variable: (variable.ndim, variable.size)).sizes)
        spanned = [dim in sizes or size == 1 for one in variables.values() for dim, size in one.sizes.items()]
        if sizes and all(spanned):
            return sizes
        listed = ", ".join(f"{name}({', '.join(variable.dims)})" for name, variable in variables.items())
        raise InputError(f"In {self.path}, {listed} do not lie along the same samples. Choose others.")

    def _blocks(self, names: list[str], sizes: dict[str, int]) -> Iterator[Batch]:
        """Yield the variables broadcast to `sizes` and flattened, in windows of about `BATCH_ROWS` cells."""
        room, cuts = BATCH_ROWS, []
        for size in reversed(sizes.values()):
            cuts.append(pieces(size, room))
            room = max(room // max(size, 1), 1)
        for parts in itertools.product(*cuts[::-1]):
            window = dict(zip(sizes, parts, strict=True))
            shape = {dim: part.stop - part.start for dim, part in window.items()}
            block = {}
            for name in names:
                with reading_errors(self.path, self.format):
                    piece = self._variables[name].isel(window, missing_dims="ignore").load()
                piece = piece.squeeze([dim for dim in piece.dims if dim not in shape])
                block[name] = piece.set_dims(shape).transpose(*shape).values.ravel()
            yield block


def _paths_of(dataset: Any) -> dict[str, str]:
    """Return the name of each variable of a file with groups, by its path with and without the leading slash."""
    paths = {
        posixpath.join(variable.encoding[GROUP], posixpath.basename(name)): name
        for name, variable in dataset.variables.items()
        if GROUP in variable.encoding
    }
    return paths | {path[1:]: name for path, name in paths.items()}
