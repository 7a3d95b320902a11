"""The extent of a stream of points, found without holding them in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tiledinterp.core.drops import NoPointsError
from tiledinterp.core.extent import Extent, coordinate_spans, merge_spans
from tiledinterp.core.notices import collect_notices
from tiledinterp.core.survey import Survey, find_survey
from tiledinterp.spatial.concatenation import concatenate
from tiledinterp.spatial.loaded_points import LoadedPoints

_KEPT = 200  # rows that are sampled from each piece to look for stray points


@dataclass
class PlaceTally:
    """The count, bounds and a thinned sample of points that are read in pieces."""

    count: int = 0
    spans: list[np.ndarray] = field(default_factory=list)
    samples: list[LoadedPoints] = field(default_factory=list)

    def add(self, piece: LoadedPoints) -> None:
        self.count += len(piece)
        self.spans.append(coordinate_spans(piece.coords, piece.crs))
        self.samples.append(piece.take(np.arange(0, len(piece), 1 + len(piece) // _KEPT)))

    @property
    def extent(self) -> Extent:
        return Extent.of_spans(self.count, merge_spans(self.spans), self.samples[0].crs)

    def survey(self, read_again: Callable[[], Iterable[LoadedPoints]]) -> Survey:
        """Separate the survey from any stray points. The pieces are read again only if the sample suggests strays."""
        sample = concatenate(self.samples)
        with collect_notices():  # a second pass must not repeat the notices of the first
            return find_survey(self.extent, sample.coords, lambda function: [function(p.coords) for p in read_again()])


@dataclass(frozen=True)
class StreamedPlaces:
    """The positions of a stream of points, for `Grid.covering`. Each call of `read` yields all pieces in a CRS."""

    read: Callable[[Any], Iterator[LoadedPoints]]
    crs: Any = None

    def to_crs(self, crs: Any) -> StreamedPlaces:
        return replace(self, crs=crs)

    @property
    def survey(self) -> Survey:
        tally = PlaceTally()
        with collect_notices():  # the notices are given later, when the points are gridded
            for piece in self._pieces():
                tally.add(piece)
        if not tally.count:
            raise NoPointsError({})
        return tally.survey(self._pieces)

    def _pieces(self) -> Iterator[LoadedPoints]:
        return self.read(self.crs)
