"""Writing an index to storage, piece by piece on the workers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tiledinterp.folders import Folder
from tiledinterp.partition.spill import Files, Scratch, Sequel, file_name
from tiledinterp.resources import pieces
from tiledinterp.spatial.buckets import Buckets, cut_buckets
from tiledinterp.spatial.index import Index, Refine, Result, halving
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.space import Space

Work = Callable[[Any], Sequence[Samples | None]]
"""Makes the samples of one item, in pieces."""
_PIECE = 64  # buckets: enough that their neighbours beyond add little to the reading


class _Written(NamedTuple):
    """One file of buckets."""

    name: int
    width: int
    sizes: np.ndarray
    boxes: np.ndarray


@dataclass(frozen=True, eq=False)
class StoredIndex(Buckets):
    """Buckets, with the place where a refined copy of them can be written."""

    scratch: Scratch

    @classmethod
    def of(cls, scratch: Scratch, space: Space, name: str, write: Callable[[str], dict[str, Any]]) -> StoredIndex:
        """The index that the step `name` wrote. If it has not run yet, `write` is called with a prefix."""
        saved = scratch.step(name, write)
        files = Files(scratch.folder, str(saved["prefix"]), int(saved["width"]))
        return cls(
            space=space,
            name=files.prefix,
            starts=_starts(saved["sizes"]),
            boxes=saved["boxes"],
            read=Sequel(files, saved["names"], _starts(saved["rows"])),
            capacity=scratch.capacity,
            scratch=scratch,
        )

    def gathered(self, function: Callable[[Samples, Index], Result]) -> list[Result]:
        results = self.scratch.gather(_gather_buckets, (self, function), self._runs)
        return [result for run in results for result in run]

    def refined(self, refine: Refine) -> StoredIndex:
        work = partial(_apply_to_buckets, self, refine)
        function, arguments = (refine.func, refine.args) if isinstance(refine, partial) else (refine, ())
        name = f"{self.name.rpartition('/')[2]}/{function.__qualname__}{arguments}"
        return StoredIndex.of(self.scratch, self.space, name, partial(write_buckets, self.scratch, work, self._runs))

    @property
    def _runs(self) -> list[slice]:
        return pieces(len(self.boxes), _PIECE)


def write_buckets(scratch: Scratch, work: Work, items: Sequence[Any], prefix: str) -> dict[str, Any]:
    """Store what `work` makes of each of `items` under `prefix`, and return the arrays that describe the files."""
    results = scratch.gather(_store_buckets, (work, scratch.folder, prefix), items)
    files: list[_Written] = [written for result in results for written in result]
    return {
        "names": [file.name for file in files],
        "width": files[0].width,
        "rows": [file.sizes.sum() for file in files],
        "sizes": np.concatenate([file.sizes for file in files]),
        "boxes": np.concatenate([file.boxes for file in files]),
    }


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)])


def _apply_to_buckets(index: StoredIndex, function: Callable[[Samples, Index], Result], run: slice) -> list[Result]:
    def apply(part: slice) -> Result:
        return function(index.load(np.arange(part.start, part.stop)), index)

    return halving(apply, run.stop - run.start, run.start)


def _gather_buckets(
    job: tuple[StoredIndex, Callable[[Samples, Index], Result]], number: int, run: slice
) -> list[Result]:
    return _apply_to_buckets(*job, run)


def _store_buckets(job: tuple[Work, Folder, str], number: int, item: Any) -> list[_Written]:
    work, folder, prefix = job
    written = []
    for piece, samples in enumerate(filter(None, work(item))):
        table, sizes, boxes = cut_buckets(samples)
        name, width = file_name(number, piece), table.shape[1]
        Files(folder, prefix, width).write(name, table)
        written.append(_Written(name, width, sizes, boxes))
    return written
