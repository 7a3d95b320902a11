"""Opening a grid that has been written."""

from __future__ import annotations

import json
import os
from typing import TYPE_CHECKING, Any

from tiledinterp.errors import InputError, collect_notices, notify, unknown
from tiledinterp.folders import open_folder
from tiledinterp.grid import Grid
from tiledinterp.store.grid_store import GridStore

if TYPE_CHECKING:
    import xarray


def open_grid(location: str | os.PathLike[str]) -> xarray.Dataset:
    """Open a Zarr store lazily, with a notice if it is unfinished."""
    import xarray

    folder = open_folder(location)
    if not {"zarr.json", ".zgroup"} & set(folder.names()):
        raise InputError(f"{location} {'is not a Zarr store' if folder.names() else 'does not exist'}. Check the path.")
    dataset = xarray.open_zarr(folder.zarr_store())
    if dataset.attrs.get("complete") == 0:
        notify(f"{location} is incomplete: its missing tiles are empty. Run its job again to finish it.")
    return dataset


def choose_variable(dataset: xarray.Dataset, name: str | None) -> xarray.DataArray:
    """The variable `name`, or else the first of the grid's."""
    names = [str(key) for key, variable in dataset.data_vars.items() if variable.ndim]
    if name not in names and (name is not None or not names):
        raise unknown("variable", name, names)
    if name is None:
        name = next((first for first in str(dataset.attrs.get("variables", "")).split("/") if first in names), names[0])
    return dataset[name]


def describe_store(location: str) -> dict[str, Any]:
    """The state of one of our stores, as values that JSON can hold."""
    store = GridStore.open(open_folder(location))
    if store is None:
        raise InputError(f"{location} is not a tiledinterp store. Check the path.")
    record, attributes, done = store.record, store.attributes(), store.done()
    facts = {
        "complete": store.is_complete(),
        "tiles_done": int(done.sum()),
        "tiles_total": record.tiles_total,
        "variables": store.value_range(),
        "zarr_format": record.zarr_format,
        "format_version": record.format_version,
    }
    if attributes:  # a job that was killed at once has written only its record
        with collect_notices():
            grid = Grid.like(open_grid(location))
        facts |= {key: attributes[key] for key in ("method", "registration", "source")}
        facts |= {key: json.loads(attributes[key]) for key in ("inputs", "settings", "cv_rmse") if key in attributes}
        facts |= {"grid": str(grid), "size": grid.size, "spacing": grid.spacing, "region": grid.region}
        facts["crs"] = grid.crs and grid.crs.to_string()
    return facts
