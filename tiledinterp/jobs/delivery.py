"""Outputs that are single files. The tiles first go to a store beside the file, so that such a job can resume too.

Runs for the same file take turns. The store stays until the file is in place and the last run has left, so that a run
that had to wait finds its work done.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tiledinterp.core.notices import notify
from tiledinterp.folders import Folder, exists, folder_and_name, open_folder
from tiledinterp.folders.locations import absolute, beside, is_url, name_of
from tiledinterp.folders.sightings import content_digest
from tiledinterp.store.exports import check_export, check_format, export
from tiledinterp.store.grid_store import LEDGER, GridStore
from tiledinterp.store.leases import lease, living_holder, look_at_leases, turn
from tiledinterp.store.reading import open_grid, variable_list
from tiledinterp.store.whole_files import clear_partial

_RUNS, _TURN = "runs", "turn"
_DISCARDING = "discarding"  # a file that says that the store is being deleted, so that no run resumes it
_SPENT = "spent"  # where versions up to 0.2 moved the store to delete it
_RECEIPT = "delivered.json"


def is_store(output: str) -> bool:
    """Tell whether `output` names a Zarr store."""
    return output.rstrip("/").lower().endswith(".zarr")


def working_store(output: str) -> str:
    """Return the location of the store that holds the tiles of `output`."""
    return output if is_store(output) else _Delivery.of(output).working


@contextmanager
def store_for(output: str, overwrite: bool, update: bool = False) -> Iterator[str]:
    """Yield the store to fill. If `output` is a file, export the store to it afterwards, and remove the store.

    An `update` that finds the file up to date makes no store, and the file then stays as it is.
    """
    if is_store(output):
        yield output
        return
    check_format(output)
    delivery = _Delivery.of(output)
    with delivery.in_turn() as leases:
        if update and delivery.is_done():  # the file holds all that the store does
            delivery.discard_store(leases)
        if not update and (overwrite or not delivery.is_done()):
            check_export(output, overwrite)
        yield delivery.working
        if GridStore.open(open_folder(delivery.working)) and not delivery.is_done():
            delivery.export(overwrite or update)


@dataclass
class _Delivery:
    location: str
    is_exported: bool = False
    """Whether this run has put the file in place."""

    @classmethod
    def of(cls, output: str) -> _Delivery:
        return cls(absolute(output))

    @property
    def working(self) -> str:
        return f"{self.location}.partial.zarr"

    @contextmanager
    def in_turn(self) -> Iterator[Folder]:
        """Wait for other runs, and clear up after those that were killed. The last to leave removes the store."""
        leases = open_folder(beside(self.location, f".{name_of(self.location)}.runs"))
        try:
            with lease(leases, _RUNS) as name, turn(leases, _TURN, purpose=f"make {self.location}"):
                leases.remove(_SPENT)
                if leases.read(_DISCARDING) is not None:
                    self.discard_store(leases)
                clear_partial(self.location)
                try:
                    yield leases
                finally:
                    if self.is_done() and not living_holder(leases, _RUNS, besides=name):
                        self.discard_store(leases)
        finally:
            look_at_leases(leases, _RUNS)  # this deletes the leases of dead processes
            for group in (_RUNS, _TURN):
                leases.sweep(group)
                leases.prune(group)

    def is_done(self) -> bool:
        """Tell whether the existing file is the one that was exported from the store."""
        if self.is_exported:
            return True
        store = GridStore.open(open_folder(self.working))
        receipt = store and store.folder.read(store.key(_RECEIPT))
        return receipt is not None and exists(self.location) and receipt == self._receipt(self.location)

    def export(self, overwrite: bool) -> None:
        store = GridStore.open(open_folder(self.working))
        assert store is not None
        dataset = open_grid(self.working)
        export(
            dataset,
            variable_list(dataset),
            self.location,
            overwrite,
            before_naming=lambda written: store.folder.write(store.key(_RECEIPT), self._receipt(str(written))),
            ledger=store.folder.read(store.key(LEDGER)),
        )
        self.is_exported = True

    def _receipt(self, file: str) -> bytes:
        """Identify a `file` in a way that outlasts its move into place: its rename on a disk, or its upload."""
        if is_url(self.location):
            return json.dumps({"sha256": content_digest(file)}).encode()
        status = Path(file).stat()
        return json.dumps({"inode": status.st_ino, "bytes": status.st_size}).encode()

    def discard_store(self, leases: Folder) -> None:
        folder, name = folder_and_name(self.working)
        if place := folder.unremovable(name):
            notify("storage", f"{self.working} stays, because this account may not delete the files in {place}.")
            return
        leases.write(_DISCARDING, b"")
        folder.remove(name)
        leases.remove_file(_DISCARDING)
