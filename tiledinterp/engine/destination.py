"""How a run stands to what is at its output: it may begin it, resume it, replace it or update it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from tiledinterp.core.notices import collect_notices, notify
from tiledinterp.engine.fingerprint import fingerprint
from tiledinterp.engine.plan import Plan, Request, checked_tiling, make_plan
from tiledinterp.engine.recording import take_census
from tiledinterp.engine.updates.comparison import Comparison
from tiledinterp.engine.updates.earlier import Earlier
from tiledinterp.engine.updates.settings import kept_plan, kept_request
from tiledinterp.errors import InputError
from tiledinterp.folders import exists, open_folder
from tiledinterp.folders.locations import check_output_location
from tiledinterp.grid import Grid, GridRequest
from tiledinterp.methods.base import Method, Model
from tiledinterp.partition.identity import Identity
from tiledinterp.partition.inputs import Input
from tiledinterp.readers.window import OUTSIDE
from tiledinterp.store.grid_store import FORMAT_VERSION, GridStore, Record


@dataclass(frozen=True, kw_only=True)
class Destination:
    """Where and how a run writes its store. `to_zarr` documents the settings."""

    location: str
    zarr_format: int
    overwrite: bool
    resume: bool
    update: bool = False
    exported: str | None = None
    """The file that the store will be exported to, if any."""
    most_values: int | None = None
    """The largest output that is allowed, counted over all nodes, steps and variables."""


class Run(NamedTuple):
    """A checked run, and how it stands to what is at its output."""

    plan: Plan
    opened: Input
    store: GridStore
    is_resumed: bool
    """Whether the store is that of this very job."""
    overwrite: bool
    earlier: Earlier | None = None
    """The output that it updates."""
    asked: Method | None = None

    @property
    def is_up_to_date_file(self) -> bool:
        earlier = self.earlier
        return bool(earlier and not earlier.store and earlier.ledger.fingerprint == self.store.record.fingerprint)


def prepared_run(request: Request, output: Destination) -> Run:
    """Make the plan, and refuse one that does not go with what is at the `output`."""
    if output.update and isinstance(request.points, Model):
        raise InputError("An update fits the recorded settings to the points. Pass those in place of the model.")
    existing = GridStore.check_location(open_folder(output.location))  # before a long read
    if output.update and (earlier := _earlier(output, existing)):
        return _prepared_update(request, output, earlier, existing)
    if output.update and existing and (GridStore.open(existing.folder) or existing).record != existing.record:
        return prepared_run(request, output)  # another update has just taken the store over
    if output.update:  # whatever is there has no fit yet, so nothing is lost
        output = replace(output, overwrite=existing is not None, resume=True)
    plan, opened = allowed_plan(request, output)
    kept = existing.record if existing is not None and (output.resume or not output.overwrite) else None
    if existing is not None and kept is not None and existing.is_being_updated():
        if not output.overwrite:
            raise InputError(f"{output.location} holds an update that is not finished. Run the job with --update.")
        kept = None
    if kept is not None:
        plan = _plan_that_made(kept, plan, request, opened.identify())
    store = _store_of(_record(plan, opened.identify(), output.zarr_format), output)
    if kept not in (None, store.record) and OUTSIDE in opened.points.dropped:  # up to 0.2, a job read all files
        with collect_notices():
            if (run := prepared_run(replace(request, reads_all=True), output)).is_resumed:
                return run
    return Run(plan, opened, store, store.record == kept, overwrite=output.overwrite and store.record != kept)


def _earlier(output: Destination, existing: GridStore | None) -> Earlier | None:
    """Return what an update starts from. A file counts for more than the half-done store that was to replace it."""
    if output.exported is not None and exists(output.exported):
        return Earlier.of_file(output.exported)
    return None if existing is None else Earlier.of_store(existing)


def _prepared_update(request: Request, output: Destination, earlier: Earlier, existing: GridStore | None) -> Run:
    kept, asked = kept_request(request, earlier)
    plan, opened = allowed_plan(kept, output)
    plan = kept_plan(plan, request, earlier)
    zarr_format = existing.record.zarr_format if existing is not None else output.zarr_format
    if earlier.store is not None and output.zarr_format not in (3, zarr_format):  # 3 is the default
        raise InputError(f"{output.location} has the Zarr format 3, which an update keeps. Leave --zarr-format out.")
    record = _record(replace(plan, method=asked), opened.identify(), zarr_format)
    if existing is not None and not earlier.is_recorded:  # only a ledger has the CRS as the job spelt it
        own = Grid(plan.grid.region, plan.grid.spacing, plan.grid.registration, plan.points.crs)
        as_begun = replace(plan, method=asked, tiling=replace(plan.tiling, grid=own))
        if _record(as_begun, opened.identify(), zarr_format) == existing.record:
            plan, record = replace(as_begun, method=plan.method), existing.record
    is_resumed = existing is not None and existing.record == record
    return Run(plan, opened, _store_of(record, output), is_resumed, overwrite=False, earlier=earlier, asked=asked)


def _store_of(record: Record, output: Destination) -> GridStore:
    return GridStore(open_folder(output.location), record, is_temporary=output.exported is not None)


def allowed_plan(request: Request, output: Destination) -> tuple[Plan, Input]:
    """Do what `make_plan` does, and refuse a grid that is larger than the `output` allows."""
    plan, opened = make_plan(request)
    values = math.prod(plan.tiling.shape) * len(plan.variables)
    if output.most_values is not None and values > output.most_values:
        raise InputError(
            f"The grid of {plan.grid} would hold {values:,} values in all, but the limit is {output.most_values:,}. "
            "Use a larger spacing or a smaller region."
        )
    return plan, opened


def tiles_stored(run: Run) -> int:
    """Count the tiles that the run need not compute. The fit of an update may find that some more have changed."""
    if run.is_up_to_date_file:
        return len(run.plan.tiling)
    if run.is_resumed:
        return int(run.store.done().sum())
    if run.earlier is None:
        return 0
    return int(Comparison(run.earlier.ledger, run.plan, take_census(run.plan, run.opened)).tiles()["stored"].sum())


def _record(plan: Plan, identity: Identity, zarr_format: int) -> Record:
    return Record(
        fingerprint=fingerprint(plan, identity, zarr_format),
        tiles_total=len(plan.tiling),
        variables=list(plan.variables),
        zarr_format=zarr_format,
        format_version=FORMAT_VERSION if plan.tiling.stack else 1,
        steps=list(plan.tiling.stack.dims),
    )


def _plan_that_made(record: Record, plan: Plan, request: Request, identity: Identity) -> Plan:
    """Return `plan`, or the same plan on the default grid of version 0.1 if that is what made the store."""
    if isinstance(request.grid, Grid) or plan.tiling.stack or _record(plan, identity, record.zarr_format) == record:
        return plan
    try:
        with collect_notices():
            grid = (request.grid or GridRequest()).over(plan.points.extent, square=True)
            earlier = replace(plan, tiling=checked_tiling(grid, request.chunks))
    except InputError:  # no store can have been made on it
        return plan
    if _record(earlier, identity, record.zarr_format) != record:
        return plan
    notify("region", f"The store keeps its grid of {grid}. With --overwrite it would get today's default, {plan.grid}.")
    return earlier


def check_writing(output: Destination, shard: tuple[int, int] | None) -> None:
    """Refuse settings of the output that could never work."""
    if output.zarr_format not in (2, 3):
        raise InputError(f"zarr_format is {output.zarr_format!r}, but it must be 2 or 3.")
    if output.update and output.overwrite:
        raise InputError("An update keeps the output's settings, and overwrite starts again. Give only one of them.")
    check_output_location(output.location)
    if shard is None:
        return
    index, count = shard
    if not 0 <= index < count:
        raise InputError(f"There is no shard {index} of {count}. They count from 0, to one less than their number.")
    if output.overwrite:
        raise InputError(
            "Shards would overwrite each other's tiles. Leave overwrite out, and delete the old store first."
        )
