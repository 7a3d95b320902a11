"""A Zarr store that is filled tile by tile, and knows which job it belongs to and how far that has come."""

from __future__ import annotations

import json
import re
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import zarr

from tiledinterp.errors import InputError
from tiledinterp.folders import Folder
from tiledinterp.store.layout import RECORD_GROUP, Layout, owned_names
from tiledinterp.store.leases import is_held, lease

FORMAT_VERSION = 1
_RECORD, _RUNS = f"{RECORD_GROUP}/job.json", f"{RECORD_GROUP}/runs"


@dataclass(frozen=True)
class Record:
    """The job that a store belongs to. It is the first file written, and never changes."""

    fingerprint: str
    tiles_total: int
    variables: list[str]
    zarr_format: int
    format_version: int = FORMAT_VERSION


@dataclass(frozen=True)
class GridStore:
    """One job's handle on a store. Every step is safe to repeat, and to run in several processes at once."""

    folder: Folder
    record: Record
    run: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def open(cls, folder: Folder) -> GridStore | None:
        """The store in `folder`, or None if it holds none of ours."""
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
        """The store in `folder` if it is ours, None if the place is free, and otherwise an error."""
        taken = set(folder.names()) - {RECORD_GROUP}  # looked at first, since another run writes its record first
        if (existing := cls.open(folder)) is None and taken:
            raise InputError(
                f"{folder} exists and is not a tiledinterp store, so not even --overwrite replaces it. "
                "Choose another output, or move it away."
            )
        return existing

    def check_available(self, overwrite: bool) -> bool:
        """Refuse a location that holds anything but this job. Returns whether there is work to resume."""
        existing = self.check_location(self.folder)
        if existing is not None and existing.record != self.record and not overwrite:
            raise self._foreign()
        if overwrite:
            self._check_idle()
        return existing is not None and not overwrite

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep other runs from replacing the store. The last run to leave a complete one clears up."""
        try:
            with lease(self.folder, f"{_RUNS}/{self.run}"):
                yield
        finally:
            if GridStore.open(self.folder) is None:
                self.folder.prune(_RUNS)
            elif self.is_complete() and not self._others():
                self.folder.remove(self.key("work"))
                self.folder.remove(self.key("done"))

    def create(self, layout: Layout, attributes: dict[str, Any], replace: bool = False) -> None:
        """Claim the location and write the metadata, unless that has been done. `replace` clears it first."""
        if replace and (old := GridStore.open(self.folder)):
            self._check_idle()
            old._delete(spare=self.record.fingerprint[:16])
        self.folder.write(_RECORD, json.dumps(asdict(self.record), indent=1).encode(), replace=False)
        self._check_claim()
        if self.folder.read(self.key("ready")) is None:
            for key, content in layout.files(attributes | {"format_version": FORMAT_VERSION, "complete": 0}).items():
                self.folder.write(key, content, replace=False)  # a slower run must not undo a later annotation
            self.folder.write(self.key("ready"), b"")

    def withdraw(self) -> None:
        """Leave nothing of a job that turned out to be impossible, unless it has tiles or another run."""
        owner = GridStore.open(self.folder)
        if owner is None or owner.record != self.record:
            self.folder.remove(self.key(""))
        elif not self.done().any() and not self._others():
            self._delete()

    def annotate(self, layout: Layout, attributes: dict[str, Any], complete: bool = False) -> None:
        """Rewrite the root's attributes."""
        self._check_claim()
        for key, content in layout.files(
            attributes | {"format_version": FORMAT_VERSION, "complete": int(complete)}
        ).items():
            if "/" not in key:
                self.folder.write(key, content)

    def write_tile(self, where: tuple[slice, ...], values: np.ndarray) -> None:
        """Store `values` (k, z, y, x), a layer per variable."""
        self._check_claim()
        for name, layer in zip(self.record.variables, values, strict=True):
            self.array(name)[where] = layer

    def array(self, name: str) -> Any:
        """One of the Zarr arrays."""
        return zarr.open_array(self.folder.zarr_store(), path=name, mode="r+", zarr_format=self.record.zarr_format)  # type: ignore[arg-type]

    def mark_done(self, tiles: range, values: np.ndarray | None) -> None:
        """Record that `tiles` are stored, with the extremes of the `values` (k, ...) among them.

        Chunk files cannot tell, because Zarr writes none for a tile that is all NaN.
        """
        layers = () if values is None else zip(self.record.variables, values, strict=True)
        ends = {name: [float(end.reduce(layer, axis=None)) for end in (np.fmin, np.fmax)] for name, layer in layers}
        found = {name: span for name, span in ends.items() if not np.isnan(span[0])}
        self.folder.write(self.key(f"done/{tiles.start}-{tiles.stop}"), json.dumps(found).encode())

    def done(self) -> np.ndarray:
        """(tiles,): which tiles are stored."""
        done = np.zeros(self.record.tiles_total, dtype=bool)
        for name in self.folder.names(self.key("done")):
            if span := re.fullmatch(r"(\d+)-(\d+)", name):
                done[int(span[1]) : int(span[2])] = True
        return done | self.is_complete()

    def value_range(self) -> dict[str, tuple[float, float] | None]:
        """The lowest and highest stored value of each variable, or None where there is none."""
        keys = [] if self.is_complete() else [f"done/{name}" for name in self.folder.names(self.key("done"))]
        with ThreadPoolExecutor(16) as pool:  # for the latency of an object store
            marks = [json.loads(mark) for mark in pool.map(self.folder.read, map(self.key, keys)) if mark]
        marks.append(json.loads(self.folder.read(self.key("complete")) or "{}"))
        ends = {name: [end for mark in marks for end in mark.get(name) or ()] for name in self.record.variables}
        return {name: (min(found), max(found)) if found else None for name, found in ends.items()}

    def is_complete(self) -> bool:
        """Whether `finish` has run."""
        return self.folder.read(self.key("complete")) is not None

    def finish(self, layout: Layout, attributes: dict[str, Any]) -> None:
        """Say in the attributes and the record that every tile is stored."""
        self.annotate(layout, attributes, complete=True)
        self.folder.write(self.key("complete"), json.dumps(self.value_range()).encode(), replace=False)

    def attributes(self) -> dict[str, Any]:
        """The root's attributes, or none if they are not written yet."""
        if self.record.zarr_format == 2:  # the consolidated copy is what xarray shows
            return json.loads(self.folder.read(".zmetadata") or "{}").get("metadata", {}).get(".zattrs", {})
        return json.loads(self.folder.read("zarr.json") or "{}").get("attributes", {})

    def _delete(self, spare: str = "") -> None:
        """Remove what we wrote and nothing else, in an order that never leaves gaps marked as done."""
        progress = [self.key(name) for name in ("complete", "done", "ready", "fit.json")]
        inside = set(self.folder.names(RECORD_GROUP)) - {"job.json", "runs", spare}
        for key in [*progress, *owned_names(self.record.variables), *(f"{RECORD_GROUP}/{n}" for n in inside), _RECORD]:
            self.folder.remove(key)

    def _others(self) -> bool:
        return any(name != self.run and is_held(self.folder, f"{_RUNS}/{name}") for name in self.folder.names(_RUNS))

    def _check_idle(self) -> None:
        if self._others():
            raise InputError(f"Another run is writing to {self.folder}. Stop it before you overwrite the store.")

    def key(self, name: str) -> str:
        """Where this job keeps a part of its record. Another job's stragglers cannot write there."""
        return f"{RECORD_GROUP}/{self.record.fingerprint[:16]}/{name}"

    def _check_claim(self) -> None:
        owner = GridStore.open(self.folder)
        if owner is None:
            raise OSError(f"{self.folder} is gone, or this worker cannot see it. Workers must share the storage.")
        if owner.record != self.record:
            raise self._foreign()

    def _foreign(self) -> InputError:
        return InputError(
            f"{self.folder} exists, and holds a grid of other inputs or settings. "
            "Choose another output, or pass --overwrite (overwrite=True in Python) to replace it."
        )


def _checked(record: Record) -> Record:
    """Names from the record become paths that `_delete` removes, so they must stay inside the store."""
    plain = all(re.fullmatch(r"\w[^/\\]*", name) for name in record.variables)
    if not plain or not re.fullmatch(r"[0-9a-f]{16,}", record.fingerprint) or int(record.tiles_total) < 1:
        raise ValueError("not a record")
    return record
