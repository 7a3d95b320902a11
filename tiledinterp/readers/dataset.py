"""xarray Datasets of points."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from tiledinterp.errors import InputError
from tiledinterp.grid import dataset_crs
from tiledinterp.readers.table import Batch, Part, Table

_BATCH_ROWS = 2**19


class DatasetTable(Table):
    """Variables as columns. Those with different dimensions, as in CF profiles, are broadcast together."""

    format = "xarray Dataset"

    def __init__(self, dataset: Any, path: str = "the Dataset") -> None:
        self.path, self._dataset, self.crs = path, dataset, dataset_crs(dataset)
        self._variables = {str(name): array for name, array in dataset.variables.items() if array.ndim}
        self.columns = list(self._variables)
        self.numeric = [str(n) for n, array in dataset.data_vars.items() if array.ndim and array.dtype.kind in "iuf"]

    def attributes(self, column: str) -> dict[str, str]:
        given = self._variables[column].attrs
        return {key: str(given[key]) for key in ("units", "long_name", "standard_name") if key in given}

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        variables = {name: self._variables[name] for name in (*labels, *numbers)}
        for name in numbers:
            if variables[name].dtype.kind not in "iufb":
                raise InputError(f'"{name}" in {self.path} holds {variables[name].dtype}, not numbers. Convert it.')
        widest_first = sorted(variables.values(), key=lambda variable: -variable.ndim)
        sizes = {dim: size for variable in widest_first for dim, size in variable.sizes.items()}
        lead, length = next(iter(sizes.items()))
        step = max(_BATCH_ROWS // max(int(np.prod(list(sizes.values())[1:])), 1), 1)
        for start in range(0, length, step):
            shape = {**sizes, lead: min(step, length - start)}
            batch = {}
            for name, variable in variables.items():
                piece = variable.isel({lead: slice(start, start + step)}, missing_dims="ignore").load()
                column = piece.set_dims(shape).transpose(*shape).values.ravel()
                batch[name] = column.astype(np.float64) if name in numbers else column
            yield batch
