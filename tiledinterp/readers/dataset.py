"""xarray Datasets, NetCDF files and Zarr stores of points, including CF's profiles and ragged arrays."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from tiledinterp.errors import InputError, import_extra
from tiledinterp.folders import checked_zarr, is_url, open_folder
from tiledinterp.grid import dataset_crs
from tiledinterp.readers.streams import open_bytes, plain_size
from tiledinterp.readers.table import BATCH_ROWS, Batch, Part, Table, as_floats, reading_errors

# What NetCDF puts where nothing was written. Those of its floats are above 1e20, and so markers anyway.
_DEFAULT_FILLS = {"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806, "u2": 65535, "u4": 4294967295}


def open_dataset(path: str, kind: str) -> DatasetTable:
    """Open "NetCDF" or "Zarr" lazily."""
    import xarray

    options: Any = {"decode_times": False, "decode_timedelta": False}
    with reading_errors(path, kind), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if kind == "Zarr":
            return DatasetTable(xarray.open_zarr(checked_zarr(open_folder(path)), chunks=None, **options), path, kind)
        netcdf = import_extra("netCDF4", "netcdf", "Reading NetCDF")
        if not is_url(path) and plain_size(path) is not None:
            return DatasetTable(xarray.open_dataset(path, engine="netcdf4", cache=False, **options), path, kind)
        with open_bytes(path) as stream:
            store = xarray.backends.NetCDF4DataStore(netcdf.Dataset("memory", memory=stream.read()))
        return DatasetTable(xarray.open_dataset(store, **options), path, kind)


class DatasetTable(Table):
    """Variables as columns. One with fewer dimensions, such as a profile's position, is repeated along the others."""

    def __init__(self, dataset: Any, path: str = "the Dataset", kind: str = "xarray Dataset") -> None:
        self.path, self.format = path, kind
        self._variables = _unpack_ragged({str(name): array for name, array in dataset.variables.items()})
        self.columns = list(self._variables)
        data = {
            n: self._variables[n]
            for n in map(str, dataset.data_vars)
            if n in self._variables and self._variables[n].dtype.kind in "iuf"
        }
        widest = max(((array.ndim, array.size) for array in data.values()), default=None)
        self.numeric = [name for name, array in data.items() if (array.ndim, array.size) == widest]
        axes = [
            self._described(*names)
            for names in (("longitude", "projection_x_coordinate"), ("latitude", "projection_y_coordinate"))
        ]
        if all(len(found) == 1 for found in axes):
            self.xy = axes[0][0], axes[1][0]
        self.crs = dataset_crs(dataset)
        if (
            self.crs is None
            and self.xy
            and self._variables[self.xy[0]].attrs.get("standard_name", "longitude") == "longitude"
        ):
            self.crs = "EPSG:4326"

    def attributes(self, column: str) -> dict[str, str]:
        given = self._variables[column].attrs
        return {key: str(given[key]) for key in ("units", "long_name", "standard_name") if key in given}

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        variables = {name: self._variables[name] for name in (*labels, *numbers)}
        sizes = dict(max(variables.values(), key=lambda variable: variable.ndim).sizes)
        if not sizes or any(set(variable.dims) - set(sizes) for variable in variables.values()):
            listed = ", ".join(f"{name}({', '.join(variable.dims)})" for name, variable in variables.items())
            raise InputError(f"In {self.path}, {listed} do not lie along the same samples. Choose others.")
        lead, length = next(iter(sizes.items()))
        step = max(BATCH_ROWS // max(int(np.prod(list(sizes.values())[1:])), 1), 1)
        for start in range(0, length, step):
            shape, batch = {**sizes, lead: min(step, length - start)}, {}
            for name, variable in variables.items():
                with reading_errors(self.path, self.format):
                    piece = variable.isel({lead: slice(start, start + step)}, missing_dims="ignore").load()
                column = piece.set_dims(shape).transpose(*shape).values.ravel()
                batch[name] = (
                    _without_fills(as_floats(column, name, self.path), variable) if name in numbers else column
                )
            yield batch

    def _described(self, angle: str, projected: str) -> list[str]:
        units = {"longitude": "degrees_east", "latitude": "degrees_north"}[angle]
        attributes = ((name, variable.attrs) for name, variable in self._variables.items())
        return [
            name
            for name, given in attributes
            if str(given.get("standard_name")) in (angle, projected) or str(given.get("units")) == units
        ]


def _unpack_ragged(variables: dict[str, Any]) -> dict[str, Any]:
    """Spread the variables of each station or profile over its samples, inner levels last."""
    for attribute in ("instance_dimension", "sample_dimension"):
        for name in [
            name for name, variable in variables.items() if attribute in variable.attrs and variable.ndim == 1
        ]:
            index = variables.pop(name)
            numbers, other = np.nan_to_num(index.values).astype(np.int64), index.attrs[attribute]
            instance, sample = (other, index.dims[0]) if attribute == "instance_dimension" else (index.dims[0], other)
            rows = numbers if attribute == "instance_dimension" else np.repeat(np.arange(len(numbers)), numbers)
            for key, variable in variables.items():
                if variable.dims == (instance,):
                    variables[key] = type(index.to_base_variable())(
                        sample, variable.values[rows], variable.attrs, variable.encoding
                    )
    return variables


def _without_fills(column: np.ndarray, variable: Any) -> np.ndarray:
    stored = variable.encoding
    fill = _DEFAULT_FILLS.get(np.dtype(stored.get("dtype", float)).str[1:])
    if fill is not None and stored.get("_FillValue") is None and "source" in stored:
        scale = float(stored.get("scale_factor", 1))
        return np.where(
            np.abs(column - (fill * scale + float(stored.get("add_offset", 0)))) < abs(scale) / 2, np.nan, column
        )
    return column
