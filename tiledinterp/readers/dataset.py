"""xarray Datasets, NetCDF files and Zarr stores of points, including swaths, meshes, profiles and ragged arrays."""

from __future__ import annotations

import itertools
import math
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tiledinterp.cf.axes import find_axes, named_variable, role_of
from tiledinterp.cf.classes import Codes, codes_of
from tiledinterp.cf.flags import Flag, flags_of
from tiledinterp.cf.ranges import outside_valid_range, without_fills
from tiledinterp.core.notices import notify
from tiledinterp.core.resources import pieces
from tiledinterp.datasets.groups import flattened
from tiledinterp.datasets.opening import check_stored, close, open_netcdf_groups, open_zarr
from tiledinterp.datasets.ragged import unpacked
from tiledinterp.errors import InputError
from tiledinterp.readers.dataset_steps import StepFinder, decoded_times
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

_DESCRIPTIVE = ("units", "long_name", "standard_name", "positive")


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

    def __init__(
        self, dataset: Any, options: ReadOptions, path: str = "the Dataset", kind: str = "xarray Dataset"
    ) -> None:
        self.path, self.format = path, kind
        if hasattr(dataset, "subtree"):
            dataset = flattened({node.path: node.to_dataset(inherit=False) for node in dataset.subtree})
        names = list(map(str, dataset.variables))
        named = [name for given in options.values or () if (name := named_variable(given, names))]
        dataset = unpacked(dataset, named, path)
        self._variables = {str(name): variable for name, variable in dataset.variables.items()}
        self.columns, self._listed = list(self._variables), list(map(str, dataset.coords))
        # A dimension without a coordinate is numbered from 0.
        for dim, size in dataset.sizes.items():
            if dim not in self._variables:
                self._check_stored(dim, size)
                self._variables[str(dim)] = dataset[dim].variable
        self._conventions = str(dataset.attrs.get("Conventions", ""))
        self.numeric = self._widest_numbers([str(name) for name in dataset.data_vars])
        measured = [name for name in named if name in self.columns] or self.numeric[:1]
        self._axes = find_axes(dataset, path, x=options.x, y=options.y, crs=options.crs, measured=measured)
        self.xy, self.crs = self._axes.xy, self._axes.crs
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
        return set(self._variables[name].dims) <= placed

    def follows(self, column: str, dimension: str) -> bool:
        return self._variables[column].dims == (dimension,)

    def all_labels(self, name: str) -> np.ndarray | None:
        variable = self._variables[name]
        return self.as_steps(name, variable.values) if variable.dims == (name,) else None

    def as_steps(self, name: str, cells: np.ndarray) -> np.ndarray:
        return decoded_times(cells, name, self._variables[name].attrs, self.path)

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
        sizes = dict(max(variables.values(), key=lambda variable: variable.ndim).sizes)
        if sizes and all(set(variable.dims) <= set(sizes) for variable in variables.values()):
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
                block[name] = piece.set_dims(shape).transpose(*shape).values.ravel()
            yield block
