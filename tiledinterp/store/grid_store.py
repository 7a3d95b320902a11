"""A Zarr store that is filled tile by tile. It records its job, and marks for the finished tiles."""

from __future__ import annotations

import json
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import zarr

from tiledinterp.core.hosts import this_host
from tiledinterp.core.notices import notify
from tiledinterp.errors import HostError, InputError, StorageError, counted
from tiledinterp.folders import Folder
from tiledinterp.folders.base import at_once
from tiledinterp.folders.sharing import SharedFolder
from tiledinterp.grid import AXIS_NAMES
from tiledinterp.store.layout import RECORD_GROUP, StoreLayout, owned_names
from tiledinterp.store.leases import lease, living_holder, look_at_leases
from tiledinterp.store.ledger import Ledger
from tiledinterp.store.marks import Mark, range_of

FORMAT_VERSION = 2
"""The newest store format. A store without leading dimensions uses format 1, so that every release can open it."""
_RECORD, _RUNS = f"{RECORD_GROUP}/job.json", f"{RECORD_GROUP}/runs"

LEDGER = "ledger.npz"
_MARKS = ("delivered.json", "complete", "done", "ready")  # in the order of their deletion
_ARRAYS_KEPT = 256  # arrays that a process keeps open; any further ones are reopened for each tile


@dataclass(frozen=True)
class Record:
    """The job that a store belongs to. It is the first file written, and never changes."""

    fingerprint: str
    tiles_total: int
    variables: list[str]
    zarr_format: int
    format_version: int = 1
    steps: list[str] = field(default_factory=list)
    """The names of the leading dimensions."""

    def as_json(self) -> bytes:
        return json.dumps({name: value for name, value in asdict(self).items() if value != []}, indent=1).encode()


@dataclass(frozen=True)
class GridStore:
    """One job's handle on a store. Every operation is safe to repeat, and to run in several processes at once."""

    folder: Folder
    record: Record
    run: str = field(default_factory=lambda: uuid.uuid4().hex)
    is_temporary: bool = False
    """Whether the store will be exported to a file. If so, it keeps its marks when complete, to be checked again."""

    @classmethod
    def open(cls, folder: Folder) -> GridStore | None:
        """Return the store in `folder`, or None if tiledinterp has written none there."""
        content = folder.read(_RECORD)
        if content is None:
            return None
        try:
            fields = json.loads(content)
            if fields["format_version"] <= FORMAT_VERSION:
                return cls(folder, _checked(Record(**fields)))
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{folder}/{_RECORD} is damaged. Delete the store, or choose another output.") from error
        raise InputError(f"{folder} has the store format {fields['format_version']}. Upgrade tiledinterp to use it.")

    @classmethod
    def check_location(cls, folder: Folder) -> GridStore | None:
        """Return our store in `folder`, or None if the location is free. Refuse one that holds anything else."""
        taken = set(folder.names()) - {RECORD_GROUP}  # listed before the record is read, which another run writes first
        if (
            (existing := cls.open(folder)) is None
            and taken
            and (not folder.is_remote or any(map(folder.exists, taken)))
        ):
            raise InputError(
                f"{folder} exists and is not a tiledinterp store, so not even --overwrite replaces it. "
                "Choose another output, or move it away."
            )
        return existing

    def check_available(self, overwrite: bool) -> bool:
        """Refuse a location that holds anything but this job. Return whether there is work to resume."""
        existing = self.check_location(self.folder)
        if existing is not None and existing.record != self.record and not overwrite:
            raise self._other_job_error()
        if overwrite:
            self.check_idle()
        if overwrite and existing is not None:
            existing.check_removable()
        return existing is not None and not overwrite

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep other runs from replacing the store. The last run to leave a complete store clears up."""
        try:
            with lease(self.folder, _RUNS, self.run):
                look_at_leases(self.folder, _RUNS, besides=self.run)  # those of dead runs then lapse during the work
                with self._explaining_a_lost_lease():
                    yield
        except StorageError:
            raise  # clearing up would only wait for the storage once more
        except BaseException:
            self.clear_up()
            raise
        self.clear_up()

    @contextmanager
    def _explaining_a_lost_lease(self) -> Iterator[None]:
        """A worker that misses the lease blames its own mount. Only the client can tell that the lease is gone."""
        try:
            yield
        except HostError as error:
            if self.folder.read(self.shared.marker) is not None:
                raise
            raise OSError(
                f"This run has lost its lease on {self.folder}. Another run took it for dead, or the store is gone. "
                "Run the job again"
            ) from error

    @property
    def shared(self) -> SharedFolder:
        """The check that a worker sees this store, and that the run that made this handle still holds its lease."""
        way_out = "Every worker must see it at the same place as the client. Mount it there, or put it on S3"
        return SharedFolder(self.folder, f"{_RUNS}/{self.run}", "The output", way_out)

    def clear_up(self) -> None:
        """Remove what a complete store no longer needs, unless another run is at work on it."""
        if GridStore.open(self.folder) is None:
            self.folder.prune(_RUNS)
        elif self.is_complete():
            try:
                if not self._other_run():
                    self.folder.sweep("")
                    at_once(self.folder.remove, map(self.key, self._leftovers))
            except StorageError:
                raise
            except OSError as error:
                notify(
                    "storage",
                    f"The grid is complete, but its working files stay, because they could not be deleted ({error}). "
                    "Run the job again under an account that may delete them.",
                )

    @property
    def _leftovers(self) -> set[str]:
        return {"work"} if self.is_temporary else {"work", "done"}

    def needs_clearing_up(self) -> bool:
        """Tell whether a run was killed before it cleared up. This only reads, so the store may be read-only."""
        return bool(self._leftovers & set(self.folder.names(self.key(""))) or self.folder.names(_RUNS))

    def create(self, layout: StoreLayout, attributes: dict[str, Any], replace: bool = False) -> None:
        """Claim the location, and write the metadata if it is missing. With `replace`, delete the old store first."""
        if replace and (old := GridStore.open(self.folder)):
            self.check_idle()
            old._delete(spare=self.record.fingerprint[:16])
            for name in set(self.folder.names(self.key("work"))) - {"fitting", f"points-{self.run}"}:
                self.folder.remove(self.key(f"work/{name}"))
        self.folder.write(_RECORD, self.record.as_json(), replace=False)
        self._check_claim()
        files = layout.files(attributes | {"format_version": self.record.format_version, "complete": 0})
        if not self.is_laid_out():
            # A slower run must not undo a later annotation. The root comes last, since it makes the store readable.
            for keys in ([key for key in files if "/" in key], [key for key in files if "/" not in key]):
                at_once(lambda key: self.folder.write(key, files[key], replace=False), keys)
            self.mark_laid_out()
        else:
            at_once(lambda key: self._mend(key, files[key]), files)

    def _mend(self, key: str, content: bytes) -> None:
        """Rewrite metadata or an axis if it has been lost or truncated, as by a power cut."""
        found = self.folder.read(key) or b""
        # Valid JSON may differ for a good reason: it was annotated, or another version of Zarr wrote it.
        if not (_is_json(found) if _is_json(content) else found == content):
            self.folder.write(key, content)

    def withdraw(self) -> None:
        """Delete the files of a job that proved impossible, unless it has stored tiles or another run is active."""
        owner = GridStore.open(self.folder)
        if owner is None or owner.record != self.record:
            self.folder.remove(self.key(""))
        elif not self.done().any() and not self._other_run():
            self._delete()

    def annotate(self, layout: StoreLayout, attributes: dict[str, Any], complete: bool = False) -> None:
        """Rewrite the root's attributes."""
        self._check_claim()
        for key, content in layout.files(
            attributes | {"format_version": self.record.format_version, "complete": int(complete)}
        ).items():
            if "/" not in key:
                self.folder.write(key, content)

    def write_tile(self, where: tuple[slice, ...], values: np.ndarray) -> None:
        """Store `values` (k, z, y, x), which has a layer for each variable."""

        def write() -> None:
            self._check_claim()  # on each attempt, since another job may replace the store during an outage
            for name, layer in zip(self.record.variables, values, strict=True):
                self._array(name)[where] = layer

        self.folder.patiently(write)

    def read_tile(self, where: tuple[slice, ...]) -> np.ndarray | None:
        """Return what `write_tile` stored, or None if it is damaged."""
        try:
            return self.folder.patiently(lambda: np.stack([self._array(name)[where] for name in self.record.variables]))
        except (ValueError, TypeError, RuntimeError):  # the codecs raise these
            return None

    def _array(self, name: str) -> Any:
        return _open_array(self.folder, name, self.record.zarr_format, run=self.run)

    def mark_done(self, tiles: range, mark: Mark) -> None:
        """Mark `tiles` as stored."""
        self.folder.write(self._mark_key(tiles), mark.as_bytes())

    def _mark_key(self, tiles: range) -> str:
        return self.key(f"done/{tiles.start}-{tiles.stop}")

    def marks(self) -> list[range]:
        """Return the ranges of tiles that are marked as stored."""
        spans = (re.fullmatch(r"(\d+)-(\d+)", name) for name in self.folder.names(self.key("done")))
        return [range(int(span[1]), int(span[2])) for span in spans if span]

    def withdraw_if_damaged(self, tiles: range, where: tuple[slice, ...]) -> bool:
        """Delete the mark of `tiles` if it or its last tile, at `where`, is damaged. Return whether it was deleted."""
        content = self.folder.read(key := self._mark_key(tiles))
        if content is None or self._matches(content, where):  # another run may have finished, and cleared up
            return False
        for name in ("complete", "delivered.json"):
            self.folder.remove(self.key(name))
        self.folder.remove(key)
        return True

    def _matches(self, content: bytes, where: tuple[slice, ...]) -> bool:
        if (mark := Mark.of_bytes(content)) is None or not mark.was_written:
            return mark is not None
        return (values := self.read_tile(where)) is not None and mark.matches(values)

    def done(self) -> np.ndarray:
        """Return a mask (tiles,) of the tiles that are stored."""
        done = np.zeros(self.record.tiles_total, dtype=bool)
        for tiles in self.marks():
            done[tiles.start : tiles.stop] = True
        return done | self.is_complete()

    def check_arrived(self, written: np.ndarray) -> np.ndarray:
        """Return what `done` does. Raise if one of the tiles that the workers have `written` is not among them."""
        done = self.done()
        if lost := int((written & ~done).sum()):
            raise HostError(
                f"{counted(lost, 'tile')} did not arrive in {self.folder}. A worker may have lost its mount, or "
                "another run found them damaged. Run the job again"
            )
        return done

    def value_range(self) -> dict[str, tuple[float, float] | None]:
        """Return the lowest and highest stored value of each variable, or None for a variable without values."""
        marks = {} if self.is_complete() else self._read_marks()
        return range_of([*marks.values(), self._read_mark(self.key("complete"))], self.record.variables)

    def _read_marks(self) -> dict[range, Mark]:
        marks = self.marks()
        return dict(zip(marks, at_once(self._read_mark, map(self._mark_key, marks)), strict=True))

    def _read_mark(self, key: str) -> Mark:
        """Return an empty mark for a damaged one, which the run that needs its tiles will detect."""
        return Mark.of_bytes(self.folder.read(key) or b"") or Mark()

    def ledger(self) -> Ledger | None:
        """Return the ledger, if the store has one. Until the job is complete, it lacks the tiles that the job adds."""
        found = Ledger.of_bytes(self.folder.read(self.key(LEDGER)))
        return found if found and found.fingerprint == self.record.fingerprint else None

    def write_ledger(self, ledger: Ledger) -> None:
        """Store the `ledger`."""
        self.folder.write(self.key(LEDGER), ledger.as_bytes())

    def is_complete(self) -> bool:
        """Tell whether `finish` has run."""
        return self.folder.read(self.key("complete")) is not None

    def finish(self, layout: StoreLayout, attributes: dict[str, Any]) -> None:
        """Mark the store as complete, both in its attributes and in its record."""
        marks = self._read_marks()
        if (ledger := self.ledger()) is not None:
            self.write_ledger(ledger.with_marks(marks))
        self.annotate(layout, attributes, complete=True)
        value_range = range_of(marks.values(), self.record.variables)
        self.folder.write(self.key("complete"), json.dumps(value_range).encode(), replace=False)

    def foreign_arrays(self) -> list[str]:
        """List the arrays and groups that someone else has added to the store."""
        others = set(self.folder.names()) - {RECORD_GROUP, *owned_names([*self.record.variables, *self.record.steps])}
        return sorted(name for name in others if {"zarr.json", ".zarray", ".zgroup"} & set(self.folder.names(name)))

    def is_being_updated(self) -> bool:
        """Tell whether an update has begun, and is not finished."""
        return not self.is_complete() and (ledger := self.ledger()) is not None and bool(ledger.changes)

    def is_laid_out(self) -> bool:
        """Tell whether the metadata of this job has been written."""
        return self.folder.read(self.key("ready")) is not None

    def forget_progress(self) -> None:
        """Delete the marks that an earlier run of this very job has left. Its settings stay until they are replaced."""
        for name in _MARKS:
            self.folder.remove(self.key(name))

    def take_over(self, layout: StoreLayout, attributes: dict[str, Any], *, keeps_tiles: bool) -> None:
        """Make the store this job's, for an update. It says that it is incomplete before any of its values change."""
        earlier = GridStore.open(self.folder)
        self.folder.write(_RECORD, self.record.as_json())
        files = layout.files(attributes | {"format_version": self.record.format_version, "complete": 0})
        at_once(lambda key: self.folder.write(key, files[key]), [key for key in files if "/" not in key])
        if earlier is not None and not keeps_tiles:
            at_once(self.folder.remove, [*earlier.record.variables, *earlier.record.steps, *AXIS_NAMES])
        at_once(lambda key: self.folder.write(key, files[key]), [key for key in files if "/" in key])
        for name in self.folder.names(RECORD_GROUP):
            if re.fullmatch("[0-9a-f]{16}", name) and name != self.record.fingerprint[:16]:
                self.folder.remove(f"{RECORD_GROUP}/{name}")

    def mark_laid_out(self) -> None:
        """Note that the metadata is written, and that any marks can be trusted."""
        self.folder.write(self.key("ready"), b"")

    def attributes(self) -> dict[str, Any]:
        """Return the root's attributes, which are empty until they have been written."""
        if self.record.zarr_format == 2:  # the consolidated copy is what xarray shows
            return json.loads(self.folder.read(".zmetadata") or "{}").get("metadata", {}).get(".zattrs", {})
        return json.loads(self.folder.read("zarr.json") or "{}").get("attributes", {})

    def _delete(self, spare: str = "") -> None:
        for key in self._owned_keys(spare):
            self.folder.remove(key)

    def _owned_keys(self, spare: str = "") -> list[str]:
        """List the files that we wrote. The marks come first, so that no deleted tile is ever marked as done."""
        progress = [self.key(name) for name in (*_MARKS, "fit.json", LEDGER)]
        inside = set(self.folder.names(RECORD_GROUP)) - {"job.json", "runs", spare}
        arrays = owned_names([*self.record.variables, *self.record.steps])
        return [*progress, *arrays, *(f"{RECORD_GROUP}/{name}" for name in inside), _RECORD]

    def check_removable(self) -> None:
        """Refuse to begin a deletion that could not be finished, so that the old grid stays whole."""
        if place := next(filter(None, map(self.folder.unremovable, self._owned_keys())), None):
            raise InputError(
                f"{self.folder} cannot be overwritten, because this account may not delete the files in {place}. "
                "Have their owner delete the store, or choose another output."
            )

    def _other_run(self) -> str | None:
        return living_holder(self.folder, _RUNS, besides=self.run)

    def check_idle(self, purpose: str = "overwrite") -> None:
        """Refuse to replace or update a store on which another run is at work."""
        if holder := self._other_run():
            raise InputError(
                f"Another run is writing to {self.folder}: {holder}. Stop it before you {purpose} the store."
            )

    def key(self, name: str) -> str:
        """Return the key of a file in this job's own folder, where late tasks of another job cannot write."""
        return f"{RECORD_GROUP}/{self.record.fingerprint[:16]}/{name}"

    def _check_claim(self) -> None:
        owner = GridStore.open(self.folder)
        if owner is None:
            raise HostError(
                f"{self.folder} is gone, or is not visible on {this_host()}. Workers must share the storage"
            )
        if owner.record != self.record:
            raise self._other_job_error()

    def _other_job_error(self) -> InputError:
        return InputError(
            f"{self.folder} exists, and holds a grid of other inputs or settings. "
            "Choose another output, or pass --overwrite (overwrite=True in Python) to replace it. If only the "
            "inputs have changed, --update (update=True) brings it up to date."
        )


@lru_cache(maxsize=_ARRAYS_KEPT)
def _open_array(folder: Folder, name: str, zarr_format: Any, run: str) -> Any:
    """Open an array once per `run`. Opening costs a request on object storage, but stores change between runs."""
    return zarr.open_array(folder.zarr_store(), path=name, mode="r+", zarr_format=zarr_format)


def _is_json(content: bytes) -> bool:
    try:
        json.loads(content)
    except ValueError:
        return False
    return True


def _checked(record: Record) -> Record:
    """Refuse a record whose names could lead outside the store, because `_delete` removes them as paths."""
    plain = all(re.fullmatch(r"\w[^/\\]*", name) for name in (*record.variables, *record.steps))
    if not plain or not re.fullmatch(r"[0-9a-f]{16,}", record.fingerprint) or int(record.tiles_total) < 1:
        raise ValueError("not a record")
    return record
