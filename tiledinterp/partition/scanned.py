"""Points that stay on storage: scanned once, sorted into shards once, and indexed as buckets."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tiledinterp.cluster.runner import Runner
from tiledinterp.engine.fingerprint import Identity
from tiledinterp.errors import InputError, collect_notices, notify
from tiledinterp.grid import Grid
from tiledinterp.partition.shuffle import Reader, Shard, Splitter, scatter
from tiledinterp.partition.spill import Files, Scratch, Sequel, from_table, to_table
from tiledinterp.partition.summary import Summary
from tiledinterp.points import Extent, NoPointsError, Points, concatenate, describe_drops
from tiledinterp.spatial.buckets import Buckets, cut_buckets
from tiledinterp.spatial.decimation import cell_centres, decimate
from tiledinterp.spatial.index import Convert, Index, Refine, StoredPoints, halving
from tiledinterp.spatial.space import Space

_SAMPLED = 400  # points per shard, from which the cuts are chosen
_PIECE = 64  # buckets that are refined together


@dataclass(frozen=True, eq=False)
class ScannedPoints(StoredPoints):
    """A stream of points with its summary. Once it has a `scratch`, it can be indexed."""

    read: Reader
    parts: list[Any]
    summary: Summary
    dropped: dict[str, int]
    sources: tuple[str, ...]
    scratch: Scratch | None = None
    lineage: str = "input"
    """How these points derive from the input. It names their steps."""
    columns: tuple[int, ...] = ()
    """If any: only these, on the rows where they are present."""

    @classmethod
    def scan(
        cls, read: Reader, parts: list[Any], sources: tuple[str, ...], crs: Any, capacity: int, runner: Runner
    ) -> tuple[ScannedPoints, Identity]:
        """Read everything once, on the workers, reprojecting to `crs`."""
        results = runner.gather(_scan_part, (read, crs, _SAMPLED / capacity), parts)
        summaries, identities, drops, notices = zip(*results, strict=True)
        dropped, summary = dict(sum(drops, Counter())), Summary.total(summaries)
        for message in (message for part in notices for message in part):
            notify(message)
        if summary is None:
            raise NoPointsError(dropped)
        if dropped:
            notify(f"Dropped {describe_drops(dropped)}.")
        identity = Identity.total([identity for part in identities for identity in part])
        return cls(partial(_reprojected, read, crs), parts, summary, dropped, sources), identity

    def __len__(self) -> int:
        return self.extent.count

    @property
    def extent(self) -> Extent:  # type: ignore[override]
        return self.summary.extent(self.columns[0] if self.columns else -1)

    @property
    def value_range(self) -> np.ndarray:  # type: ignore[override]
        return self.summary.value_range[:, self.columns or slice(None)]

    @property
    def names(self) -> list[str]:
        names = self.summary.template.names
        return [names[column] for column in self.columns] or names

    @property
    def attributes(self) -> dict[str, dict[str, str]]:
        return self.summary.template.attributes

    def load(self) -> Points:
        """Read them into memory."""
        with collect_notices():  # the scan gave them
            parts = (part.compute() if hasattr(part, "key") else part for part in self.parts)
            return concatenate([piece for part in parts for piece in self.read(part, Counter())])

    def complete_groups(self) -> list[tuple[list[int], Any]]:
        groups: dict[int, list[int]] = {}
        for column, name in enumerate(self.names):
            if not self.summary.counts[column]:
                raise InputError(f'The column "{name}" has no valid values. Leave it out.')
            groups.setdefault(int(self.summary.patterns[column]), []).append(column)
        return [(columns, replace(self, columns=tuple(columns))) for columns in groups.values()]

    def decimate(self, grid: Grid, statistic: str) -> ScannedPoints:
        assert self.scratch is not None
        scratch, grid = self.scratch, grid._assuming(self.crs)
        cells = f"cells {grid.region[::2]} {grid.spacing} {grid.registration}"
        lineage = f"{self.lineage}/{cells} {statistic} {self.columns}"
        template = decimate(self.summary.template.take(columns=self.names), grid, statistic)

        def compute(prefix: str) -> dict[str, Any]:
            load, shards = self._shards(cells, partial(cell_centres, grid=grid))
            job = load, grid, statistic, self._files(prefix, template), _SAMPLED / scratch.capacity
            summaries = scratch.gather(_decimate_shard, job, shards)
            total = Summary.total(summaries)
            assert total is not None
            return total.arrays() | {"sizes": [summary.counts[-1] if summary else 0 for summary in summaries]}

        saved = scratch.step(lineage, compute)
        summary = Summary(template, *(saved[name] for name in self.summary.arrays()))
        read = partial(_read_file, self._files(str(saved["prefix"]), template), template)
        parts = [(number, size) for number, size in enumerate(saved["sizes"].tolist()) if size]
        return ScannedPoints(read, parts, summary, self.dropped, self.sources, scratch, lineage)

    def index(self, space: Space, convert: Convert) -> Index:
        def compute(prefix: str) -> dict[str, Any]:
            load, shards = self._shards("positions", Space.of(self.summary.extent()).embed)
            return self._write_buckets(prefix, partial(_convert_shard, load, space, convert), shards)

        stretch = None if space.stretch is None else space.stretch.tolist()
        return self._buckets(space, f"{self.lineage}/{self.columns} {stretch} {convert.__qualname__}", compute)

    def refine(self, index: Index, refine: Refine) -> Index:
        assert isinstance(index, Buckets)
        work = partial(_refine_buckets, index, refine)
        runs = [(start, min(start + _PIECE, len(index.boxes))) for start in range(0, len(index.boxes), _PIECE)]
        name = f"{index.name.rpartition('/')[2]}/{getattr(refine, 'func', refine).__qualname__}"
        return self._buckets(index.space, name, lambda prefix: self._write_buckets(prefix, work, runs))

    def _files(self, prefix: str, template: Points) -> Files:
        assert self.scratch is not None
        return Files(self.scratch.folder, prefix, to_table(template).shape[1])

    def _shards(self, name: str, place: Callable[[np.ndarray], np.ndarray]) -> tuple[Any, list[Shard]]:
        """A function that loads a shard, and the shards."""
        assert self.scratch is not None
        scratch, template = self.scratch, self.summary.template

        def compute(prefix: str) -> dict[str, Any]:
            splitter = Splitter.of(place, self.summary.sample, -(-int(self.summary.counts[-1]) // scratch.capacity))
            job = self.read, splitter, self._files(prefix, template), scratch.capacity
            return {"written": np.concatenate(scratch.gather(scatter, job, self.parts))}

        saved = scratch.step(f"{self.lineage}/{name}", compute)
        load = partial(_load_shard, self._files(str(saved["prefix"]), template), template, self.names)
        return load, Shard.all(saved["written"])

    def _write_buckets(self, prefix: str, work: Callable[[Any], list[Any]], items: list[Any]) -> dict[str, Any]:
        assert self.scratch is not None
        results = self.scratch.gather(_store_buckets, (work, self.scratch.folder, prefix), items)
        names, widths, sizes, boxes = zip(*(entry for result in results for entry in result), strict=True)
        files = {"names": names, "width": widths[0], "rows": [part.sum() for part in sizes]}
        return files | {"sizes": np.concatenate(sizes), "boxes": np.concatenate(boxes)}

    def _buckets(self, space: Space, name: str, compute: Callable[[str], dict[str, Any]]) -> Buckets:
        assert self.scratch is not None
        saved = self.scratch.step(name, compute)
        files = Files(self.scratch.folder, str(saved["prefix"]), int(saved["width"]))
        read = Sequel(files, saved["names"], np.concatenate([[0], np.cumsum(saved["rows"])]))
        starts = np.concatenate([[0], np.cumsum(saved["sizes"])])
        return Buckets(space, files.prefix, starts, saved["boxes"], read, self.scratch.capacity)


# What follows runs on the workers.


def _reprojected(read: Reader, crs: Any, part: Any, dropped: Counter[str]) -> Iterator[Points]:
    for piece in read(part, dropped):
        yield from _reproject(piece, crs, dropped)


def _reproject(piece: Points, crs: Any, dropped: Counter[str]) -> Iterator[Points]:
    try:
        with collect_notices():
            moved = piece._replace(dropped={}).to_crs(crs)
    except NoPointsError as error:
        dropped.update(error.dropped)
    else:
        dropped.update(moved.dropped)
        yield moved


def _scan_part(job: tuple[Reader, Any, float], number: int, part: Any) -> tuple[Any, ...]:
    (read, crs, share), dropped = job, Counter[str]()
    summaries, identities = [], []
    with collect_notices() as notices:
        for piece in read(part, dropped):
            identities.append(Identity.of(piece))
            summaries += [Summary.of(moved, share) for moved in _reproject(piece, crs, dropped)]
    return Summary.total(summaries), identities, dropped, notices


def _load_shard(files: Files, template: Points, names: list[str], shard: Shard) -> Points:
    points = shard.load(files, template)
    return points if names == points.names else points.take(~np.isnan(points.values[names[0]]), names)


def _read_file(files: Files, template: Points, part: tuple[int, int], dropped: Counter[str]) -> Iterator[Points]:
    yield from_table(template, files.read(part[0], 0, part[1]))


def _decimate_shard(job: tuple[Any, ...], number: int, shard: Shard) -> Summary | None:
    load, grid, statistic, files, share = job
    if not len(points := load(shard)):
        return None
    fewer = decimate(points, grid, statistic)
    files.write(number, to_table(fewer))
    return Summary.of(fewer, share)


def _convert_shard(load: Any, space: Space, convert: Convert, shard: Shard) -> list[Any]:
    return [convert(points, space)] if len(points := load(shard)) else []


def _refine_buckets(index: Buckets, refine: Refine, run: tuple[int, int]) -> list[Any]:
    def refined(part: slice) -> Any:
        return refine(index.load(np.arange(part.start, part.stop)), index)

    return halving(refined, run[1] - run[0], run[0])


def _store_buckets(job: tuple[Any, ...], number: int, item: Any) -> list[tuple[Any, ...]]:
    (work, folder, prefix), entries = job, []
    for piece, samples in enumerate(filter(None, work(item))):
        table, sizes, boxes = cut_buckets(samples)
        Files(folder, prefix, table.shape[1]).write(name := number * 2**20 + piece, table)
        entries.append((name, table.shape[1], sizes, boxes))
    return entries
