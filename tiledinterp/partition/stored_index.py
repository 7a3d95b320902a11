"""Writing an index to storage, piece by piece on the workers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tiledinterp.cluster.runner import is_directing
from tiledinterp.core.notices import Notice, collect_notices, pass_on
from tiledinterp.core.progress import stage
from tiledinterp.core.resources import in_parallel, pieces
from tiledinterp.folders import Folder
from tiledinterp.partition.spill import Files, JoinedTable, Scratch, Segment, file_name
from tiledinterp.spatial.buckets import Buckets, bucket_size, cut_buckets
from tiledinterp.spatial.index import Amend, Index, Refine, Result, halving
from tiledinterp.spatial.samples import Rows, Samples, padded_columns
from tiledinterp.spatial.space import Space


class IndexPiece(NamedTuple):
    """The samples for one file of an index."""

    samples: Samples | None
    replaced: np.ndarray = np.empty(0, dtype=np.int64)
    """The buckets of an earlier index that these samples replace."""


Work = Callable[[Any], Iterable[IndexPiece]]
"""A function that makes the samples of one item, piece by piece."""
_PIECE_SAMPLES = 2**18  # large enough that the neighbours outside a piece add little to the reading
_PIECES_HELD = 4  # pieces that fit in a thread's capacity, which leaves room for those neighbours
_FEWEST_TASKS, _MOST_IN_A_TASK = 16, 8


class _BucketFile(NamedTuple):
    """One file of buckets."""

    name: int
    width: int
    sizes: np.ndarray
    boxes: np.ndarray


@dataclass(frozen=True, eq=False)
class StoredIndex(Buckets):
    """An index of buckets on storage, with the `scratch` to which a refined copy can be written."""

    scratch: Scratch

    @classmethod
    def of(cls, scratch: Scratch, space: Space, saved: dict[str, np.ndarray]) -> StoredIndex:
        """Open the index that a stage has `saved` through `write_buckets`."""
        return cls(
            space=space,
            name=str(saved["prefix"]),
            starts=_starts(saved["sizes"]),
            boxes=saved["boxes"],
            read=JoinedTable(_segments(scratch.folder, saved), _starts(saved["rows"])),
            capacity=scratch.capacity,
            scratch=scratch,
        )

    def gathered(self, function: Callable[[Samples, Index], Result]) -> list[Result]:
        return self._map_runs(partial(_apply_to_buckets, self, function))

    def scanned(self, function: Callable[[Rows, Index], Result]) -> list[Result]:
        return self._map_runs(partial(_scan_buckets, self, function))

    def delegated(self, function: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
        if not is_directing():
            return in_parallel(function, items)
        results = self.scratch.runner.gather(_call_with_notices, function, items)
        pass_on(notice for _, notices in results for notice in notices)
        return [result for result, _ in results]

    def refined(self, refine: Refine) -> StoredIndex:
        return StoredIndex.of(self.scratch, self.space, self._stage(refine, partial(_refine_buckets, self, refine)))

    def amended(self, amend: Amend, reach: float) -> StoredIndex:
        """Write only the buckets that change, and place them after the unchanged ones."""
        saved = self._stage(amend, partial(_amend_buckets, self, amend, reach))
        if not len(saved["replaced"]):
            return self
        stays = np.isin(np.arange(len(self.boxes)), saved["replaced"], invert=True)
        spans = self.starts[np.flatnonzero(np.diff(stays, prepend=False, append=False))].reshape(-1, 2)
        assert isinstance(self.read, JoinedTable)
        segments = [Segment(self.read, 0, start) for start in spans[:, 0].tolist()]
        segments += _segments(self.scratch.folder, saved)
        return replace(
            self,
            name=str(saved["prefix"]),
            starts=_starts(np.append(np.diff(self.starts)[stays], saved["sizes"])),
            boxes=np.concatenate([self.boxes[stays], saved["boxes"].reshape(-1, *self.boxes.shape[1:])]),
            read=JoinedTable(segments, _starts(np.append(np.diff(spans), saved["rows"]))),
        )

    def viewed(self, space: Space, columns: list[int]) -> StoredIndex:
        assert isinstance(self.read, JoinedTable)
        added = space if self.space.stretch is None else replace(space, stretch=None)
        return replace(
            self,
            space=space,
            name=f"{self.name} {columns} {None if added.stretch is None else added.stretch.tolist()}",
            boxes=_stretched_boxes(self.boxes, added),
            read=replace(self.read, convert=partial(_viewed_rows, added, columns)),
        )

    def _map_runs(self, function: Callable[[slice], list[Result]]) -> list[Result]:
        results = self.scratch.runner.gather(_listed, partial(_in_turn, function), self._tasks)
        return [result for task in results for result in task]

    def _stage(self, function: Callable[..., Any], work: Callable[[slice], list[IndexPiece]]) -> dict[str, np.ndarray]:
        """Apply `work` to each run of buckets, and write the results in a stage named after `function`."""
        function, arguments = (function.func, function.args) if isinstance(function, partial) else (function, ())
        name = f"{self.name.rpartition('/')[2]}/{function.__qualname__}{arguments}"
        return self.scratch.stage(
            name, partial(write_buckets, self.scratch, partial(_in_turn, work), self._tasks, len(self))
        )

    @property
    def _tasks(self) -> list[list[slice]]:
        """The runs of buckets for each task. A task takes several, since it costs the driver some milliseconds."""
        size = min(_PIECE_SAMPLES, self.capacity // _PIECES_HELD)
        edges = [*np.unique(self.starts[:-1] // size, return_index=True)[1].tolist(), len(self.boxes)]
        runs = list(map(slice, edges[:-1], edges[1:]))
        return [runs[part] for part in pieces(len(runs), min(1 + len(runs) // _FEWEST_TASKS, _MOST_IN_A_TASK))]


def write_buckets(scratch: Scratch, work: Work, items: Sequence[Any], count: int, prefix: str) -> dict[str, Any]:
    """Store what `work` makes of each of `items` under `prefix`, and return the arrays that describe the files.

    The index will have about `count` samples.
    """
    stage(f"Indexing {count:,} points")
    results = scratch.runner.gather(_store_buckets, (work, scratch.folder, prefix, bucket_size(count)), items)
    files: list[_BucketFile] = [written for some, _ in results for written in some]
    return {
        "names": np.array([file.name for file in files], dtype=np.int64),
        "widths": np.array([file.width for file in files], dtype=np.int64),
        "rows": np.array([file.sizes.sum() for file in files], dtype=np.int64),
        "sizes": np.concatenate([file.sizes for file in files]) if files else np.empty(0, dtype=np.int64),
        "boxes": np.concatenate([file.boxes for file in files]) if files else np.empty(0),
        "replaced": np.array([bucket for _, replaced in results for bucket in replaced], dtype=np.int64),
    }


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)])


def _segments(folder: Folder, saved: dict[str, np.ndarray]) -> list[Segment]:
    files = {width: Files(folder, str(saved["prefix"]), width) for width in set(saved["widths"].tolist())}
    described = zip(saved["names"].tolist(), saved["widths"].tolist(), strict=True)
    return [Segment(files[width], name, 0) for name, width in described]


def _stretched_boxes(boxes: np.ndarray, space: Space) -> np.ndarray:
    if space.stretch is None:
        return boxes
    centres = boxes.mean(axis=1) @ space.stretch.T
    halves = (boxes[:, 1] - boxes[:, 0]) / 2 @ np.abs(space.stretch).T + 4 * space.slack
    return np.stack([centres - halves, centres + halves], axis=1)


# What follows runs on the workers.


def _viewed_rows(space: Space, columns: list[int], table: np.ndarray) -> np.ndarray:
    first = space.width + 1  # the values follow the position and the weight
    table = padded_columns(table, [*range(first), *(first + column for column in columns)])
    if space.stretch is None:
        return table
    return np.column_stack([*space.stretched(list(table.T[: space.width])), table[:, space.width :]])


def _listed(function: Callable[[Any], Iterable[Result]], number: int, item: Any) -> list[Result]:
    return list(function(item))


def _in_turn(function: Callable[[slice], list[Result]], runs: list[slice]) -> Iterator[Result]:
    for run in runs:
        yield from function(run)


def _call_with_notices(function: Callable[[Any], Result], number: int, item: Any) -> tuple[Result, list[Notice]]:
    with collect_notices() as notices:
        return function(item), notices


def _apply_to_buckets(index: StoredIndex, function: Callable[[Samples, Index], Result], run: slice) -> list[Result]:
    def apply(part: slice) -> Result:
        return function(index.load(np.arange(part.start, part.stop)), index)

    return halving(apply, run.stop - run.start, run.start)


def _scan_buckets(index: StoredIndex, function: Callable[[Rows, Index], Result], run: slice) -> list[Result]:
    return [function(index.unindexed(np.arange(run.start, run.stop))[0], index)]


def _refine_buckets(index: StoredIndex, refine: Refine, run: slice) -> list[IndexPiece]:
    return [IndexPiece(samples) for samples in _apply_to_buckets(index, refine, run)]


def _amend_buckets(index: StoredIndex, amend: Amend, reach: float, run: slice) -> list[IndexPiece]:
    def amend_some(part: slice) -> IndexPiece:
        piece = index.load(index.within_reach(part, reach))
        is_own = (piece.rows >= index.starts[part.start]) & (piece.rows < index.starts[part.stop])
        if (amendment := amend(piece, is_own, index)) is None:
            return IndexPiece(None)
        changed = np.unique(index.starts.searchsorted(amendment.removed, side="right") - 1)
        samples, rows = index.unindexed(changed)
        both = Rows.joined([samples.pick(np.isin(rows, amendment.removed, invert=True)), amendment.added])
        return IndexPiece(Samples.at(index.space, *both) if len(both.weights) else None, changed)

    return halving(amend_some, run.stop - run.start, run.start)


def _store_buckets(job: tuple[Work, Folder, str, int], number: int, item: Any) -> tuple[list[_BucketFile], list[int]]:
    work, folder, prefix, most = job
    written, replaced = [], []
    for count, piece in enumerate(work(item)):
        replaced += piece.replaced.tolist()
        if piece.samples:
            table, sizes, boxes = cut_buckets(piece.samples, most)
            name, width = file_name(number, count), table.shape[1]
            Files(folder, prefix, width).write(name, table)
            written.append(_BucketFile(name, width, sizes, boxes))
    return written, replaced
