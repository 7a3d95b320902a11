"""Regridding one stored grid into another."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import dask
import dask.array
import numpy as np
import xarray

from tiledinterp.cf.grids import axis_names, dataset_crs
from tiledinterp.cluster.runner import current_runner
from tiledinterp.core.notices import notify
from tiledinterp.engine.plan import checked_tiling
from tiledinterp.engine.regridding import regrid
from tiledinterp.errors import InputError
from tiledinterp.folders import open_folder
from tiledinterp.folders.locations import check_output_location, is_same_location
from tiledinterp.folders.sightings import Sighting, check_present, confirming
from tiledinterp.grid import Grid, GridRequest
from tiledinterp.jobs.delivery import is_store, store_for
from tiledinterp.points import Points
from tiledinterp.store.blocks import Window
from tiledinterp.store.conventions import provenance, variable_names
from tiledinterp.store.grid_store import GridStore, Record
from tiledinterp.store.layout import StoreLayout
from tiledinterp.store.marks import Mark
from tiledinterp.store.reading import open_grid, sight_grid, variable_list
from tiledinterp.store.tiling import Tiling


@dataclass(frozen=True, kw_only=True)
class RegridJob:
    """Everything that ``tiledinterp regrid`` takes."""

    source: str
    output: str
    grid: GridRequest
    method: str
    values: list[str] | None
    tile: int | None
    overwrite: bool

    def run(self) -> Grid:
        """Write the new grid, and return it."""
        if is_same_location(self.output, self.source):
            raise InputError(f"{self.output} is also the source. Choose another output.")
        check_output_location(self.output)
        with store_for(self.output, self.overwrite) as store:
            return self._fill(store, self.overwrite or not is_store(self.output))

    def _fill(self, location: str, overwrite: bool) -> Grid:
        files, dataset = sight_grid(self.source), open_grid(self.source)
        axes = axis_names(dataset)
        dataset = dataset.squeeze([dim for dim, size in dataset.sizes.items() if size == 1 and dim not in axes])
        wanted = variable_list(dataset, self.values)
        arrays = [dataset[name] for name in wanted]
        if extra := {str(dim) for array in arrays for dim in array.dims} - {*axes}:
            raise InputError(f"The source also runs along {', '.join(extra)}. Use tiledinterp.regrid in Python for it.")
        outline = np.column_stack(
            [np.linspace(dataset[name].values.min(), dataset[name].values.max(), 99) for name in axes]
        )
        grid = self.grid.over(Points(outline, np.zeros(len(outline)), crs=dataset_crs(dataset)).extent)
        tiling = checked_tiling(grid, self.tile)
        runner = current_runner()
        runner.check_workers(partial(check_present, files))

        def regridded(seen: list[Sighting]) -> list[xarray.DataArray]:
            inputs = [_read_if_confirmed(array, seen) for array in arrays]
            return [regrid(array, grid, self.method, tiling.tile_shape[::-1]) for array in inputs]

        results, names = regridded(files), variable_names(wanted, grid)
        dtype = np.result_type(*(result.dtype for result in results)).name
        # The source's content is too large to fingerprint, so no two runs count as the same job.
        store = GridStore(open_folder(location), Record(uuid.uuid4().hex, len(tiling), names, 3))
        layout = StoreLayout(
            tiling,
            {n: r.attrs for n, r in zip(names, results, strict=True)},
            dtype,
            3,
            [dataset[name].attrs for name in axes],
        )
        store.check_available(overwrite)
        attributes = provenance(f"regrid:{self.method}", {}, [self.source], names, grid)
        with store.in_use():
            write = runner.requiring(store.shared.check_writable).guarded(partial(_write, store, tiling))
            store.create(layout, attributes, replace=overwrite)
            confirming(files, lambda seen: _write_all(write, regridded(list(seen.values()))))
            for file in files:
                file.check_unchanged()
            store.check_arrived(np.ones(len(tiling), dtype=bool))
            store.finish(layout, attributes)
        if not any(store.value_range().values()):
            notify("empty", "Every node is empty. Check that the region overlaps the source.")
        return grid


def _read_if_confirmed(array: xarray.DataArray, files: list[Sighting]) -> xarray.DataArray:
    """Return `array` with chunks whose tasks first confirm its `files`. Zarr would read a missing store as empty."""
    meta = np.empty((0,) * array.ndim, array.dtype)
    reader = _Reader(array.variable, files)
    return array.copy(data=dask.array.from_array(reader, array.chunks, name=False, fancy=False, meta=meta))


class _Reader:
    """An array for Dask to slice."""

    def __init__(self, variable: xarray.Variable, files: list[Sighting]) -> None:
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim
        self._variable, self._files = variable, files

    def __getitem__(self, window: Window) -> np.ndarray:
        for file in self._files:
            file.confirm()
        values = self._variable[window].compute(scheduler="synchronous").values
        check_present(self._files)  # a mount may have gone meanwhile
        return values


def _write_all(write: Callable[[int, np.ndarray], None], results: list[xarray.DataArray]) -> None:
    blocks = dask.array.stack([result.data for result in results]).rechunk({0: -1}).to_delayed().ravel()
    task = dask.delayed(write, name=f"write-{uuid.uuid4().hex}")
    dask.compute(*(task(tile, block) for tile, block in enumerate(blocks)))


def _write(store: GridStore, tiling: Tiling, tile: int, values: np.ndarray) -> None:
    store.write_tile(tiling.slices(tile), values)
    store.mark_done(range(tile, tile + 1), Mark.of_values(store.record.variables, values))
