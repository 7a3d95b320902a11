"""Points that stay on storage: known by their summary, and sorted into shards once when their rows are needed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from tiledinterp.cluster.runner import Runner, identity, scheduler_for
from tiledinterp.core.barriers import Barriers
from tiledinterp.core.crs import is_geographic, parse_crs, same_crs
from tiledinterp.core.drops import NoPointsError
from tiledinterp.core.extent import Extent
from tiledinterp.core.meanings import Meaning
from tiledinterp.core.notices import collect_notices
from tiledinterp.core.survey import Survey, find_survey
from tiledinterp.errors import InputError
from tiledinterp.partition.runs import Reader, parts_by_number, read_runs, without_notices, write_in_runs
from tiledinterp.partition.shuffle import Shard, Splitter, sampled_share, shuffle
from tiledinterp.partition.spill import Files, Run, Scratch, to_table
from tiledinterp.partition.stored_index import IndexPiece, StoredIndex, write_buckets
from tiledinterp.partition.summary import ALL_ROWS, Summary
from tiledinterp.partition.summing import ScanSums, read_summed, shrinks
from tiledinterp.spatial.cell_sums import CellSums
from tiledinterp.spatial.concatenation import concatenate
from tiledinterp.spatial.index import Index, Result
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.memo import Memo
from tiledinterp.spatial.pointset import Convert, Reduction
from tiledinterp.spatial.space import Space

if TYPE_CHECKING:
    from pyproj import CRS

LoadShard = Callable[[Shard], LoadedPoints]
Reduce = Callable[[LoadedPoints], LoadedPoints]
Shards = tuple[LoadShard, list[Shard]]


@dataclass(frozen=True, eq=False, kw_only=True)
class ScannedPoints:
    """A `PointSet` that holds only a summary, and streams its rows from storage. Indexing it needs a `scratch`."""

    in_memory: ClassVar[bool] = False
    read: Reader
    parts: list[Any]
    summary: Summary
    dropped: dict[str, int]
    sources: tuple[str, ...]
    runner: Runner
    scratch: Scratch | None = None
    lineage: str = "input"
    """A description of how these points derive from the input. It is part of the names of their stages."""
    columns: tuple[int, ...] = ()
    """The selected columns, on the rows where they have values. If it is empty, all columns are selected."""
    surveys: dict[str, Survey] = field(default_factory=dict)
    """The surveys found so far. All sets that derive from one input share this cache."""
    barriers: Barriers | None = None
    memo: Memo = field(default_factory=Memo)
    presorted: Callable[[], Shards] | None = None
    """Returns existing shards that keep coincident rows together, if these points need no shuffle of their own."""
    sums: ScanSums | None = None
    """The sums over cells that the scan has taken of these very rows."""

    def __len__(self) -> int:
        return self.extent.count

    @property
    def extent(self) -> Extent:
        return replace(self.summary.extent(self.columns[0] if self.columns else ALL_ROWS), barriers=self.barriers)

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
    def attributes(self) -> dict[str, dict[str, Any]]:
        return self.summary.template.attributes

    def complete_groups(self) -> list[tuple[list[int], ScannedPoints]]:
        groups: dict[int, list[int]] = {}
        for column, name in enumerate(self.names):
            if not self.summary.counts[self._column_index(name)]:
                raise InputError(f'The column "{name}" has no valid values. Leave it out.')
            groups.setdefault(int(self.summary.patterns[self._column_index(name)]), []).append(column)
        return [(columns, self.with_columns([self.names[c] for c in columns])) for columns in groups.values()]

    def to_crs(self, crs: Any) -> ScannedPoints:
        assert crs is None or same_crs(self.crs, parse_crs(crs)), "the scan reprojects them"
        return self

    @property
    def axis_attributes(self) -> tuple[dict[str, str], ...]:
        return self.summary.sample.axis_attributes

    @property
    def covariate_names(self) -> list[str]:
        return self.summary.sample.covariate_names

    @property
    def by_names(self) -> list[str]:
        return self.summary.sample.by_names

    @property
    def preview(self) -> LoadedPoints:
        return self.summary.sample.with_columns(self.names).preview

    @property
    def survey(self) -> Survey:
        # Columns that are on every row have the survey of the whole.
        key = f"{self.lineage} {self.summary.patterns[self.columns[0] if self.columns else ALL_ROWS]}"
        if key not in self.surveys:
            self.surveys[key] = find_survey(
                self.extent, self.preview.coords, lambda function: self.gathered(partial(_of_coords, function))
            )
        return self.surveys[key]

    def with_memo(self, memo: Memo) -> ScannedPoints:
        return replace(self, memo=memo)

    def meaning(self, name: str) -> Meaning:
        return self.summary.template.meaning(name)

    def with_meanings(self, meanings: Mapping[str, Meaning]) -> ScannedPoints:
        declare = methodcaller("with_meanings", meanings)
        read = partial(_read_mapped, self.read, self.summary.template.names, declare)
        summary = replace(self.summary, sample=declare(self.summary.sample))
        return replace(self, read=read, summary=summary, presorted=None)

    def with_barriers(self, barriers: Barriers) -> ScannedPoints:
        return replace(self, barriers=barriers)

    def with_columns(self, names: list[str]) -> ScannedPoints:
        if names == self.summary.template.names:
            return self
        return replace(self, columns=tuple(map(self._column_index, names)))

    def gathered(self, function: Callable[[LoadedPoints], Result]) -> list[Result]:
        results = self.runner.gather(_gather_part, (self.read, self.names, function), self.parts)
        return [result for part in results for result in part]

    def mapped(self, name: str, function: Callable[[LoadedPoints], LoadedPoints]) -> ScannedPoints:
        read = partial(_read_mapped, self.read, self.names, function)
        summary = Summary.total(self.runner.gather(_summarise_part, (read, self.summary.share), self.parts))
        if summary is None:
            raise NoPointsError({})
        return self._derived(f"{self.lineage}/{self.columns} {name}", read, self.parts, summary)

    def kept(self, name: str, keep: Callable[[LoadedPoints], np.ndarray]) -> ScannedPoints:
        kept = self.mapped(name, partial(_kept_rows, keep))
        return kept if self.scratch is None else replace(kept, presorted=partial(self._kept_shards, keep))

    def sorted_by(self, name: str, number: Callable[[LoadedPoints], np.ndarray]) -> tuple[Reader, dict[int, list[Any]]]:
        """Write the rows sorted by the integer that `number` gives each. Return a reader, and each integer's parts."""
        scratch, template = self._scratch, self.summary.template

        def write(prefix: str) -> dict[str, Any]:
            job = self.read, number, self._files(prefix, template)
            return {"runs": np.concatenate(scratch.runner.gather(write_in_runs, job, self.parts))}

        saved = scratch.stage(f"{self.lineage}/sorted by {name}", write)
        read = partial(read_runs, self._files(str(saved["prefix"]), template), template)
        return read, parts_by_number(saved["runs"], scratch.capacity)

    def split(self, name: str, number: Callable[[LoadedPoints], np.ndarray]) -> dict[int, ScannedPoints]:
        labelled, parts = self.sorted_by(name, number)
        read = partial(_read_mapped, labelled, self.summary.template.names, methodcaller("changed", step_positions={}))
        if not parts:
            return {}
        summaries = self._scratch.runner.gather(_summarise_parts, (read, self.summary.share), list(parts.values()))
        return {
            one: replace(self._derived(f"{self.lineage}/{name} {one}", read, parts[one], summary), columns=self.columns)
            for one, summary in zip(parts, summaries, strict=True)
        }

    def loaded(self) -> LoadedPoints:
        parts = map(_computed, self.parts)
        points = concatenate([piece for part in parts for piece in without_notices(self.read(part))])
        return points.with_columns(self.names).changed(barriers=self.barriers)

    def indexed(self, space: Space, convert: Convert) -> Index:
        def write(prefix: str) -> dict[str, Any]:
            load, shards = self._shards_by_position()
            work = partial(_convert_shard, load, space, convert)
            return write_buckets(self._scratch, work, shards, len(self), prefix)

        stretch = None if space.stretch is None else space.stretch.tolist()
        name = f"{self.lineage}/{self.columns} {space.centre.tolist()} {stretch} {convert.__qualname__}"
        return StoredIndex.of(self._scratch, space, self._scratch.stage(name, write))

    def reduced(self, reduction: Reduction) -> ScannedPoints | LoadedPoints:
        if self.sums is not None and not self.columns and (cells := self.sums.finished(reduction, self.preview)):
            return cells.changed(barriers=self.barriers, memo=self.memo)
        scratch = self._scratch
        lineage = f"{self.lineage}/{reduction.cells} {reduction.name} of {self.columns}"
        template = reduction(self.summary.template.take(columns=self.names))

        def write(prefix: str) -> dict[str, Any]:
            load, shards, finish = self._shards_of_cells(reduction)
            job = load, finish, self._files(prefix, template), sampled_share(scratch.capacity)
            summaries = scratch.runner.gather(_reduce_shard, job, shards)
            total = Summary.total(summaries)
            assert total is not None
            sizes = [summary.counts[ALL_ROWS] if summary else 0 for summary in summaries]
            return total.arrays() | {"sizes": sizes}

        saved = scratch.stage(lineage, write)
        files = self._files(str(saved["prefix"]), template)
        parts: list[list[Run]] = [[(number, 0, size)] for number, size in enumerate(saved["sizes"].tolist()) if size]
        fewer = self._derived(lineage, partial(read_runs, files, template), parts, Summary.restored(template, saved))
        if is_geographic(self.crs) and max(-fewer.extent.lower[1], fewer.extent.upper[1]) >= 90:
            return fewer  # at a pole, the rows of different cells coincide
        return replace(fewer, presorted=partial(_files_as_shards, files, template, parts))

    def _derived(self, lineage: str, read: Reader, parts: list[Any], summary: Summary) -> ScannedPoints:
        return replace(
            self, lineage=lineage, read=read, parts=parts, summary=summary, columns=(), presorted=None, sums=None
        )

    def _shards_of_cells(self, reduction: Reduction) -> tuple[LoadShard, list[Shard], Reduce]:
        """Shuffle the rows by cell, or only their sums if those are smaller. Also return what finishes a shard."""
        read = partial(_read_mapped, self.read, self.names, identity)
        if not isinstance(reduction, CellSums) or not shrinks(self.runner, read, self.parts, reduction):
            return *self._shards(reduction.cells, reduction.centres), reduction
        like = self.summary.sample.with_columns(self.names)
        sums = self._derived(
            f"{self.lineage}/{self.columns} {reduction.name}",
            partial(read_summed, read, reduction),
            self.parts,
            replace(self.summary, sample=reduction.summed(like)),
        )
        return *sums._shards(reduction.cells, reduction.centres), partial(_finish_sums, reduction, like.take([0]))

    def _shards_by_position(self) -> Shards:
        if self.presorted is not None:
            load, shards = self.presorted()
            return partial(_load_mapped, load, methodcaller("with_columns", self.names)), shards
        # Planar coordinates are not centred, since one distant stray could then round all other rows to one position.
        return self._shards(
            "positions", Space.of(self.summary.extent()).embed if is_geographic(self.crs) else np.asarray
        )

    def _kept_shards(self, keep: Callable[[LoadedPoints], np.ndarray]) -> Shards:
        load, shards = self._shards_by_position()
        return partial(_load_mapped, load, partial(_kept_rows, keep)), shards

    def _column_index(self, name: str) -> int:
        return self.summary.template.names.index(name)

    @property
    def _scratch(self) -> Scratch:
        assert self.scratch is not None
        return self.scratch

    def _files(self, prefix: str, template: LoadedPoints) -> Files:
        return Files(self._scratch.folder, prefix, width=to_table(template).shape[1])

    def _shards(self, name: str, place: Callable[[np.ndarray], np.ndarray]) -> Shards:
        """Return a function that loads a shard, and the shards. Rows with the same `place` are in the same shard."""
        scratch, template = self._scratch, self.summary.template

        def write(prefix: str) -> dict[str, Any]:
            count = math.ceil(self.summary.counts[ALL_ROWS] / scratch.capacity)
            splitter = Splitter.of(place, self.summary.sample.coords, count)
            return {"runs": shuffle(scratch, self.read, self.parts, splitter, self._files(prefix, template), template)}

        saved = scratch.stage(f"{self.lineage}/{name}", write)
        load = partial(_load_shard, self._files(str(saved["prefix"]), template), template, self.names)
        return load, Shard.all(saved["runs"])


# What follows runs on the workers.


def _computed(part: Any) -> Any:
    """Compute a part of a Dask DataFrame, and return any other part unchanged."""
    if not hasattr(part, "key"):
        return part
    with scheduler_for([part]) as scheduler:
        return part.compute(scheduler=scheduler)


def _read_mapped(
    read: Reader, names: list[str], function: Callable[[LoadedPoints], LoadedPoints], part: Any
) -> Iterator[LoadedPoints]:
    for piece in read(part):
        if len(chosen := piece.with_columns(names)) and len(mapped := function(chosen)):
            yield mapped


def _gather_part(
    job: tuple[Reader, list[str], Callable[[LoadedPoints], Result]], number: int, part: Any
) -> list[Result]:
    read, names, function = job
    with collect_notices():  # the scan has already given the notices about these rows
        pieces = (piece.with_columns(names) for piece in read(part))
        return [function(piece) for piece in pieces if len(piece)]


def _summarise_part(job: tuple[Reader, float], number: int, part: Any) -> Summary | None:
    read, share = job
    return Summary.total(Summary.of(piece, share) for piece in without_notices(read(part)))


def _summarise_parts(job: tuple[Reader, float], number: int, parts: list[Any]) -> Summary | None:
    return Summary.total(_summarise_part(job, number, part) for part in parts)


def _of_coords(function: Callable[[np.ndarray], Result], points: LoadedPoints) -> Result:
    return function(points.coords)


def _load_shard(files: Files, template: LoadedPoints, names: list[str], shard: Shard) -> LoadedPoints:
    return shard.load(files, template).with_columns(names)


def _load_mapped(load: LoadShard, function: Callable[[LoadedPoints], LoadedPoints], shard: Shard) -> LoadedPoints:
    points = load(shard)
    return function(points) if len(points) else points


def _kept_rows(keep: Callable[[LoadedPoints], np.ndarray], points: LoadedPoints) -> LoadedPoints:
    return points.take(keep(points))


def _files_as_shards(files: Files, template: LoadedPoints, parts: list[list[Run]]) -> Shards:
    return partial(_load_shard, files, template, template.names), [Shard(np.array(part)) for part in parts]


def _finish_sums(reduction: CellSums, like: LoadedPoints, sums: LoadedPoints) -> LoadedPoints:
    return reduction.finished(reduction.merged(sums), like)


def _reduce_shard(job: tuple[LoadShard, Reduce, Files, float], number: int, shard: Shard) -> Summary | None:
    load, reduction, files, share = job
    points = load(shard)
    if not len(points):
        return None
    fewer = reduction(points)
    files.write(number, to_table(fewer))
    return Summary.of(fewer, share)


def _convert_shard(load: LoadShard, space: Space, convert: Convert, shard: Shard) -> list[IndexPiece]:
    points = load(shard)
    return [IndexPiece(convert(points, space))] if len(points) else []
