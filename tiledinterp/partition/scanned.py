"""Points that stay on storage: known by their summary, and sorted into shards once when their rows are needed."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from tiledinterp.crs import parse_crs, same_crs
from tiledinterp.errors import InputError, collect_notices
from tiledinterp.partition.shuffle import Reader, Shard, Splitter, sampled_share, scatter
from tiledinterp.partition.spill import Files, Scratch, from_table, to_table
from tiledinterp.partition.stored_index import StoredIndex, write_buckets
from tiledinterp.partition.summary import ALL_ROWS, Summary
from tiledinterp.points import Extent, Points, concatenate
from tiledinterp.spatial.index import Index
from tiledinterp.spatial.pointset import Convert, Reduction
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.space import Space

if TYPE_CHECKING:
    from pyproj import CRS

LoadShard = Callable[[Shard], Points]


@dataclass(frozen=True, eq=False, kw_only=True)
class ScannedPoints:
    """A `PointSet` that is a stream with its summary. Once it has a `scratch`, it can be indexed."""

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

    def __len__(self) -> int:
        return self.extent.count

    @property
    def extent(self) -> Extent:
        return self.summary.extent(self.columns[0] if self.columns else ALL_ROWS)

    @property
    def ndim(self) -> int:
        return self.summary.template.ndim

    @property
    def crs(self) -> CRS | None:
        return self.summary.template.crs

    @property
    def value_range(self) -> np.ndarray:
        return self.summary.value_range[:, self.columns or slice(None)]

    @property
    def names(self) -> list[str]:
        names = self.summary.template.names
        return [names[column] for column in self.columns] or names

    @property
    def attributes(self) -> dict[str, dict[str, str]]:
        return self.summary.template.attributes

    def complete_groups(self) -> list[tuple[list[int], ScannedPoints]]:
        groups: dict[int, list[int]] = {}
        for column, name in enumerate(self.names):
            if not self.summary.counts[column]:
                raise InputError(f'The column "{name}" has no valid values. Leave it out.')
            groups.setdefault(int(self.summary.patterns[column]), []).append(column)
        return [(columns, replace(self, columns=tuple(columns))) for columns in groups.values()]

    def to_crs(self, crs: Any) -> ScannedPoints:
        assert crs is None or same_crs(self.crs, parse_crs(crs)), "the scan reprojects them"
        return self

    @property
    def _in_memory(self) -> bool:
        return False

    @property
    def _some_coords(self) -> np.ndarray:
        return self.summary.sample

    def _loaded(self) -> Points:
        parts = (part.compute() if hasattr(part, "key") else part for part in self.parts)
        with collect_notices():  # the scan gave them
            points = concatenate([piece for part in parts for piece in self.read(part, Counter())])
        return _only(points, self.names)

    def _indexed(self, space: Space, convert: Convert) -> Index:
        def write(prefix: str) -> dict[str, Any]:
            load, shards = self._shards("positions", Space.of(self.summary.extent()).embed)
            return write_buckets(self._scratch, partial(_convert_shard, load, space, convert), shards, prefix)

        stretch = None if space.stretch is None else space.stretch.tolist()
        name = f"{self.lineage}/{self.columns} {stretch} {convert.__qualname__}"
        return StoredIndex.of(self._scratch, space, name, write)

    def _reduced(self, reduction: Reduction) -> ScannedPoints:
        scratch = self._scratch
        lineage = f"{self.lineage}/{reduction.cells} {reduction.statistic} {self.columns}"
        template = reduction(self.summary.template.take(columns=self.names))

        def write(prefix: str) -> dict[str, Any]:
            load, shards = self._shards(reduction.cells, reduction.centres)
            job = load, reduction, self._files(prefix, template), sampled_share(scratch.capacity)
            summaries = scratch.gather(_reduce_shard, job, shards)
            total = Summary.total(summaries)
            assert total is not None
            sizes = [summary.counts[ALL_ROWS] if summary else 0 for summary in summaries]
            return total.arrays() | {"sizes": sizes}

        saved = scratch.step(lineage, write)
        return replace(
            self,
            read=partial(_read_file, self._files(str(saved["prefix"]), template), template),
            parts=[(number, size) for number, size in enumerate(saved["sizes"].tolist()) if size],
            summary=Summary.restored(template, saved),
            lineage=lineage,
            columns=(),
        )

    @property
    def _scratch(self) -> Scratch:
        assert self.scratch is not None
        return self.scratch

    def _files(self, prefix: str, template: Points) -> Files:
        return Files(self._scratch.folder, prefix, width=to_table(template).shape[1])

    def _shards(self, name: str, place: Callable[[np.ndarray], np.ndarray]) -> tuple[LoadShard, list[Shard]]:
        """A function that loads a shard, and the shards. Rows with the same `place` share one."""
        scratch, template = self._scratch, self.summary.template

        def write(prefix: str) -> dict[str, Any]:
            count = math.ceil(self.summary.counts[ALL_ROWS] / scratch.capacity)
            splitter = Splitter.of(place, self.summary.sample, count)
            job = self.read, splitter, self._files(prefix, template), scratch.capacity
            return {"written": np.concatenate(scratch.gather(scatter, job, self.parts))}

        saved = scratch.step(f"{self.lineage}/{name}", write)
        load = partial(_load_shard, self._files(str(saved["prefix"]), template), template, self.names)
        return load, Shard.all(saved["written"])


# What follows runs on the workers.


def _only(points: Points, names: list[str]) -> Points:
    """The columns `names`, on the rows where they are present."""
    if names == points.names:
        return points
    return points.take(~np.isnan(points.values[names[0]]), names)


def _load_shard(files: Files, template: Points, names: list[str], shard: Shard) -> Points:
    return _only(shard.load(files, template), names)


def _read_file(files: Files, template: Points, part: tuple[int, int], dropped: Counter[str]) -> Iterator[Points]:
    name, size = part
    yield from_table(template, files.read(name, 0, size))


def _reduce_shard(job: tuple[LoadShard, Reduction, Files, float], number: int, shard: Shard) -> Summary | None:
    load, reduction, files, share = job
    points = load(shard)
    if not len(points):
        return None
    fewer = reduction(points)
    files.write(number, to_table(fewer))
    return Summary.of(fewer, share)


def _convert_shard(load: LoadShard, space: Space, convert: Convert, shard: Shard) -> list[Samples]:
    points = load(shard)
    return [convert(points, space)] if len(points) else []
