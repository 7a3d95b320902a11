"""The first pass over a large input, which learns what a plan needs to know and keeps no rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from tiledinterp.cluster.runner import Runner
from tiledinterp.core.drops import NoPointsError, report_drops
from tiledinterp.core.hosts import this_host
from tiledinterp.core.notices import Notice, collect_notices, pass_on
from tiledinterp.errors import InputError
from tiledinterp.folders.sightings import Sighting, check_present, confirming
from tiledinterp.partition.identity import Identity, row_hashes
from tiledinterp.partition.runs import without_notices
from tiledinterp.partition.scanned import ScannedPoints
from tiledinterp.partition.shuffle import sampled_share
from tiledinterp.partition.summary import Summary
from tiledinterp.partition.summing import ScanSums, Summer
from tiledinterp.readers.misplaced import review_before_moving
from tiledinterp.spatial.cell_sums import CellSums
from tiledinterp.spatial.census import Census
from tiledinterp.spatial.concatenation import concatenate, reprojected
from tiledinterp.spatial.loaded_points import LoadedPoints

CountingReader = Callable[[Any, Counter[str]], Iterator[LoadedPoints]]
"""A `Reader` that also counts the rows that it drops, by reason."""


class _ScannedPart(NamedTuple):
    """The result of scanning one part of the input."""

    summary: Summary | None
    identities: list[Identity]
    census: Census | None
    dropped: Counter[str]
    notices: list[Notice]
    sums: list[LoadedPoints] | None


def scan(
    read: CountingReader,
    parts: list[Any],
    *,
    files: Mapping[str, list[Sighting]],
    sources: tuple[str, ...],
    crs: Any,
    capacity: int,
    runner: Runner,
    summing: CellSums | None = None,
    most_sums: int = 0,
) -> tuple[ScannedPoints, Identity, Census]:
    """Read all `parts` once, on the workers, reprojecting to `crs`. Shards will hold `capacity` points.

    `files` has the files of each path as the client saw them. A worker must confirm them before it reads a part.
    The points keep the sums of a `summing`, unless those have more than `most_sums` rows.
    """
    sightings = [sighting for own in files.values() for sighting in own]
    if sightings:
        runner.check_workers(partial(check_present, sightings))
    # A Dataset may read from files that we know nothing of, so only the client can say what it holds.
    scanner = Runner() if hasattr(type(parts[0]), "data_vars") else runner

    def scan_parts(seen: Mapping[str, Sighting]) -> list[_ScannedPart]:
        current = {path: [seen[sighting.location] for sighting in own] for path, own in files.items()}
        summer = partial(Summer, summing, most_sums // len(parts))
        return scanner.gather(_scan_part, (read, current, crs, sampled_share(capacity), summer), parts)

    results = confirming(sightings, scan_parts)
    summary = Summary.total(result.summary for result in results)
    dropped: Counter[str] = Counter()
    for result in results:
        dropped += result.dropped
        pass_on(result.notices)
    if summary is None:
        raise NoPointsError(dict(dropped))
    report_drops(dropped)

    contents = frozenset(_content(part, result.identities) for part, result in zip(parts, results, strict=True))
    sums = None
    if summing is not None and all(result.sums is not None for result in results):
        sums = ScanSums(summing, concatenate([own for result in results for own in result.sums or ()]))
    points = ScannedPoints(
        read=_Rereader(read, crs, contents),
        parts=parts,
        summary=summary,
        dropped=dict(dropped),
        sources=sources,
        runner=runner,
        sums=sums,
    )
    if labelled := {name: points.meaning(name) for name in (*summary.template.labels, *points.by_names)}:
        points = points.with_meanings(labelled)  # each piece knows only its own labels
    identity = Identity.total([identity for result in results for identity in result.identities])
    return points, identity, Census.total([result.census for result in results if result.census])


def _scan_part(
    job: tuple[CountingReader, dict[str, list[Sighting]], Any, float, Callable[[], Summer]], number: int, part: Any
) -> _ScannedPart:
    read, files, crs, share, new_summer = job
    summer = new_summer()
    for sighting in files[part[0]] if files else ():
        sighting.confirm()
    dropped: Counter[str] = Counter()
    summaries = []
    censuses: list[Census] = []
    identities: list[Identity] = []
    with collect_notices() as notices:
        for piece in read(part, dropped):
            if number == 0 and not identities:
                review_before_moving(piece, crs)
            identities.append(Identity.of(piece, hashes := row_hashes(piece)))
            if (moved := reprojected(piece, crs, dropped)) is not None:
                hashes = hashes if moved is piece else row_hashes(moved)
                summaries.append(Summary.of(moved, share, hashes))
                censuses = [Census.total([*censuses, Census.of(moved.coords, hashes)])]
                summer.add(moved)
    census = next(iter(censuses), None)
    return _ScannedPart(Summary.total(summaries), identities, census, dropped, notices, summer.result())


@dataclass(frozen=True)
class _Rereader:
    """A `Reader` that reprojects, and refuses a part whose rows are not those that were scanned."""

    read: CountingReader
    crs: Any
    contents: frozenset[tuple[Any, int, int]]

    def __call__(self, part: Any) -> Iterator[LoadedPoints]:
        identities, name = [], part[0] if isinstance(part, tuple) else "The input"
        way_out = (
            "Every worker must see the same file as the client. Run the job again once that is so and it is final."
        )
        try:
            for piece in without_notices(self.read(part, Counter())):  # the scan has given them
                identities.append(Identity.of(piece))
                with collect_notices():
                    moved = reprojected(piece, self.crs, Counter())
                if moved is not None:
                    yield moved
        except InputError as error:
            raise InputError(f"{name} was read before, but not now on {this_host()}: {error} {way_out}") from error
        if _content(part, identities) not in self.contents:
            raise InputError(f"{name} has changed since this run first read it, or differs on {this_host()}. {way_out}")


def _content(part: Any, identities: list[Identity]) -> tuple[Any, int, int]:
    """Return a part's location if it is in a file, its number of rows, and their digest."""
    where = part if isinstance(part, tuple) else None
    total = Identity.total(identities) if identities else None
    return (where, total.rows, total.digest) if total else (where, 0, 0)
