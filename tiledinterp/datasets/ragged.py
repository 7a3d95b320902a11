"""CF's ragged arrays, unpacked so that the position of each station or cast is repeated over its samples."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray
from xarray.core import indexing

from tiledinterp.errors import InputError

_NO_ROW = -1


def unpacked(dataset: xarray.Dataset, measured: Collection[str], path: str) -> xarray.Dataset:
    """Return `dataset` with the samples of the variables `measured` along one dimension. No value is read yet."""
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    indexes, counts = (
        {name: one for name, one in variables.items() if attribute in one.attrs and one.ndim == 1}
        for attribute in ("instance_dimension", "sample_dimension")
    )
    if not indexes and not counts:
        return dataset
    variables = {name: one for name, one in variables.items() if name not in indexes and name not in counts}

    for link in indexes.values():  # it gives the station of each sample, or of each profile
        instance, owners = link.attrs["instance_dimension"], _whole_numbers(link)
        owners[owners >= dataset.sizes.get(instance, 0)] = _NO_ROW
        variables = _moved(variables, instance, str(link.dims[0]), owners)

    for instance in dict.fromkeys(str(link.dims[0]) for link in counts.values()):
        links = [link for link in counts.values() if link.dims == (instance,)]
        sizes = {link.attrs["sample_dimension"]: _row_sizes(link, dataset, path) for link in links}
        variables = _aligned(variables, instance, sizes, measured)

    flat = xarray.Dataset(variables, attrs=dataset.attrs)
    return flat.set_coords([name for name in dataset.coords if name in variables])


def _aligned(
    variables: dict[str, Any], instance: str, sizes: dict[str, np.ndarray], measured: Collection[str]
) -> dict[str, Any]:
    """Give each cast the same rows in all variables. The World Ocean Database counts each variable's samples apart."""
    wanted = [dim for dim in sizes if any(variables[name].dims == (dim,) for name in measured if name in variables)]
    rows = np.max([sizes[dim] for dim in wanted or sizes], axis=0)
    sample = (wanted or list(sizes))[0]
    owners = np.repeat(np.arange(len(rows)), rows)
    places = np.arange(len(owners)) - (np.cumsum(rows) - rows)[owners]
    for dim in sorted(sizes, key=lambda dim: dim != sample):
        starts = np.cumsum(sizes[dim]) - sizes[dim]
        variables = _moved(variables, dim, sample, np.where(places < sizes[dim][owners], starts[owners] + places, -1))
    return _moved(variables, instance, sample, owners)


def _row_sizes(link: Any, dataset: xarray.Dataset, path: str) -> np.ndarray:
    sizes, dim = np.maximum(_whole_numbers(link), 0), link.attrs["sample_dimension"]
    if dim not in dataset.sizes:  # the file has no sample of that variable
        return np.zeros_like(sizes)
    if sizes.sum(dtype=float) > dataset.sizes[dim]:
        raise InputError(
            f'The row sizes in {path} add up to {sizes.sum(dtype=float):,.0f}, but "{dim}" has only '
            f"{dataset.sizes[dim]:,} samples. Check the file."
        )
    return sizes


def _whole_numbers(link: Any) -> np.ndarray:
    """Return the numbers of an index or a count, with `_NO_ROW` where one is missing."""
    return np.clip(np.nan_to_num(link.values, nan=_NO_ROW), None, 2**53).astype(np.int64).clip(_NO_ROW)


def _moved(variables: dict[str, Any], old: str, new: str, rows: np.ndarray) -> dict[str, Any]:
    """Lay the variables that run along `old` along `new`, where they have the values at `rows`."""
    moved = {}
    for name, one in variables.items():
        if one.dims == (old,):
            moved[name] = xarray.Variable(new, indexing.LazilyIndexedArray(_Picked(one, rows)), one.attrs, one.encoding)
        elif old != new or old not in one.dims or one.sizes[old] == len(rows):
            moved[name] = one
        else:  # space is reserved at the end
            moved[name] = one.isel({old: slice(len(rows))})
    return moved


class _Picked(xarray.backends.BackendArray):
    """Some rows of a variable, which are read when they are needed. `_NO_ROW` gives a missing value."""

    def __init__(self, variable: Any, rows: np.ndarray) -> None:
        self._variable, self._rows, self.shape = variable, rows, rows.shape
        self._has_gaps = bool((rows == _NO_ROW).any())
        is_whole = variable.dtype.kind in "iub"
        self.dtype = np.dtype(np.float64) if self._has_gaps and is_whole else variable.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        rows = np.asarray(self._rows[key])
        gap: Any = {"f": np.nan, "M": "NaT", "m": "NaT"}.get(self.dtype.kind, "" if self._has_gaps else 0)
        values = np.full(rows.shape, gap, dtype=self.dtype)
        if (found := rows != _NO_ROW).any():
            first = rows[found].min()
            values[found] = self._variable[first : rows.max() + 1].values[rows[found] - first]
        return values
