"""The grid that an update starts from: a store, or a GeoTIFF or NetCDF file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from tiledinterp.core.notices import collect_notices
from tiledinterp.engine.recording import with_text_labels
from tiledinterp.errors import InputError
from tiledinterp.folders.locations import suffix_of
from tiledinterp.grid import Grid
from tiledinterp.spatial.census import Census
from tiledinterp.store.exports import SUFFIXES, check_export, exported_attributes, exported_ledger
from tiledinterp.store.grid_store import GridStore
from tiledinterp.store.ledger import Ledger
from tiledinterp.store.reading import open_grid, variable_list
from tiledinterp.store.step_coordinates import stack_of
from tiledinterp.store.tiling import Tiling

if TYPE_CHECKING:
    import xarray

_OURS = re.compile(
    "Conventions|source|method|settings|inputs|variables|registration|points_used|cv_rmse|covariates|complete|"
    "(format|error|covariate)_version|(proj|spatial):.*|values_checksum|node_offset|AREA_OR_POINT|OVR_RESAMPLING_ALG"
)


@dataclass(frozen=True, kw_only=True)
class Earlier:
    """An output as it was before the update."""

    location: str
    ledger: Ledger
    """Its own, or else one that is made up from its metadata, in which no tile counts as stored."""
    store: GridStore | None
    """None for a file."""
    has_values: bool
    """Whether its arrays are known to be as the ledger describes them."""

    @classmethod
    def of_store(cls, store: GridStore) -> Earlier | None:
        """Return None if the store's job never got as far as its fit, so that there is nothing to keep."""
        location, ledger = str(store.folder), store.ledger()
        if added := store.foreign_arrays():
            raise InputError(
                f"{location} holds {' and '.join(added)}, which tiledinterp did not write, and an update would leave "
                "that out of date. Move it to a store of its own."
            )
        if ledger is None:
            if not store.is_complete() and store.folder.read(store.key("fit.json")) is None:
                return None
            return cls(location=location, ledger=_made_up_ledger(location), store=store, has_values=True)
        if not (is_laid_out := store.is_laid_out()):  # an update was killed as it took the store over
            ledger = replace(ledger, stored=np.zeros_like(ledger.stored))
        return cls(location=location, ledger=ledger, store=store, has_values=is_laid_out)

    @classmethod
    def of_file(cls, location: str) -> Earlier:
        """Refuse a file that holds anything that we did not write."""
        check_export(location, overwrite=True, replacing="--update")
        ledger = exported_ledger(location)
        return cls(location=location, ledger=ledger or _made_up_ledger(location), store=None, has_values=bool(ledger))

    @property
    def is_recorded(self) -> bool:
        """Whether the ledger is the output's own."""
        return bool(self.ledger.basis)

    def added_attributes(self) -> dict[str, Any]:
        """Return the root attributes that a user has added, such as a licence."""
        found = self.store.attributes() if self.store else exported_attributes(self.location)
        return {
            key: own for key, own in found.items() if not _OURS.fullmatch(key) and isinstance(own, str | int | float)
        }

    def file_arrays(self) -> Sequence[Any]:
        """Return the variables of a file as lazy arrays that are shaped like those of a store."""
        import dask.array

        dataset, tiling = _opened(self.location), self.ledger.tiling
        arrays = [dataset.variables[name].data for name in variable_list(dataset)]
        if SUFFIXES[suffix_of(self.location)] != "GeoTIFF":
            return arrays
        steps = tiling.stack.size
        each = [dask.array.stack(arrays[first : first + steps]) for first in range(0, len(arrays), steps)]
        return [bands[:, ::-1].reshape(tiling.shape) for bands in each]


def _opened(location: str) -> xarray.Dataset:
    with collect_notices():  # such as that it is incomplete
        return open_grid(location)


def _made_up_ledger(location: str) -> Ledger:
    """Describe an output of an earlier release, or of `tiledinterp export`."""
    dataset = _opened(location)
    attributes = {key: own for key, own in dataset.attrs.items() if isinstance(own, str)}
    if attributes.get("method", "regrid:").startswith("regrid:") or "settings" not in attributes:
        raise InputError(
            f"{location} was not gridded from points, so it has no settings to keep. Choose another output, or pass "
            "--overwrite in place of --update."
        )
    names, grid = variable_list(dataset), Grid.like(dataset)
    if grid.crs is not None and grid.crs.is_engineering and grid.crs.name == "unnamed":  # a GeoTIFF without any
        grid = Grid(grid.region, grid.spacing, grid.registration)
    first = dataset[names[0]]
    stack, tiling = stack_of(first), Tiling.of(grid, None, stack_of(first))
    if suffix_of(location) not in SUFFIXES:
        chunks, leading = first.encoding["chunks"], len(stack.dims)
        tiling = Tiling(grid, tuple(chunks[leading:]), replace(stack, chunk_shape=tuple(chunks[:leading])))
    are_steps = any(
        str(key).startswith("step_") for key in first.attrs
    )  # bands of a GeoTIFF, with no name of their own
    return Ledger(
        fingerprint="",
        tiling=with_text_labels(tiling),
        dtype=first.dtype.name,
        variables=[] if are_steps else names,
        asked="auto" if "cv_rmse" in attributes else attributes["method"],
        attributes=attributes | {"points_used": int(dataset.attrs.get("points_used", 0))},
        first_spacing=0.0,
        basis="",
        census=Census.by_number(np.empty(0, dtype=np.int64), np.empty(0)),
        bounds=[],
        is_fenced=False,
        estimates={},
        outliers=np.empty((0, 0)),
        changes={},
        **Ledger.no_tiles(tiling, len(names)),
    )
