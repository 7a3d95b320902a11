"""Summaries of a large input, gathered in one pass. Those of its pieces add up to that of the whole."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from tiledinterp.core.extent import Extent, coordinate_spans, merge_spans
from tiledinterp.partition.identity import row_hashes
from tiledinterp.partition.spill import from_table, to_table
from tiledinterp.spatial.concatenation import concatenate
from tiledinterp.spatial.loaded_points import LoadedPoints

ALL_ROWS = -1
"""The index of the entry that covers all rows, and not only the rows of one column."""
_FEWEST_SAMPLED = 2000  # rows; enough to tell what a column looks like
_ARRAYS = ("counts", "spans", "patterns", "value_range")


@dataclass(frozen=True, eq=False, kw_only=True)
class Summary:
    """Statistics of points. `counts`, `spans` and `patterns` have an entry per value column, then one for all rows."""

    counts: np.ndarray
    spans: np.ndarray
    """The `coordinate_spans` of each entry."""
    patterns: np.ndarray
    """Sums of row hashes, which are equal for columns that are present on the same rows."""
    value_range: np.ndarray
    """The lowest and highest value (2, k) of each column."""
    sample: LoadedPoints
    """A random `share` of the rows, or more where that would be few."""
    share: float

    @classmethod
    def of(cls, points: LoadedPoints, share: float, hashes: np.ndarray | None = None) -> Summary:
        hashes = row_hashes(points) if hashes is None else hashes
        present = [~np.isnan(column) for column in points.values.values()]
        entries = [*(slice(None) if rows.all() else rows for rows in present), slice(None)]
        return cls(
            counts=np.array([len(hashes[rows]) for rows in entries]),
            spans=np.array([coordinate_spans(points.coords[rows], points.crs) for rows in entries]),
            patterns=np.array([hashes[rows].sum() for rows in entries]),
            value_range=points.value_range,
            sample=_sampled(points, hashes, share),
            share=share,
        )

    @classmethod
    def total(cls, summaries: Iterable[Summary | None]) -> Summary | None:
        """Combine `summaries`, or return None if there are none."""
        parts = [summary for summary in summaries if summary is not None]
        if not parts:
            return None
        pooled = concatenate([part.sample for part in parts])  # this also checks that the parts are alike
        return cls(
            counts=np.sum([part.counts for part in parts], axis=0),
            spans=merge_spans([part.spans for part in parts]),
            patterns=np.sum([part.patterns for part in parts], axis=0),
            value_range=merge_spans([part.value_range for part in parts]),
            sample=_sampled(pooled, row_hashes(pooled), parts[0].share),
            share=parts[0].share,
        )

    @classmethod
    def restored(cls, template: LoadedPoints, arrays: Mapping[str, np.ndarray]) -> Summary:
        """Rebuild a summary of points like `template` from the result of `arrays`."""
        sample = from_table(template, arrays["sample"])
        return cls(sample=sample, share=float(arrays["share"]), **{name: arrays[name] for name in _ARRAYS})

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the summary as named arrays that can be saved."""
        saved = {name: getattr(self, name) for name in _ARRAYS}
        return saved | {"sample": to_table(self.sample), "share": np.array(self.share)}

    @property
    def template(self) -> LoadedPoints:
        """One row, which carries the names, the CRS and the attributes."""
        return self.sample.take([0])

    def extent(self, column: int = ALL_ROWS) -> Extent:
        """Return the extent of the rows that have a value in `column`, or by default of all rows."""
        return Extent.of_spans(int(self.counts[column]), self.spans[column], self.sample.crs)


def _sampled(points: LoadedPoints, hashes: np.ndarray, share: float) -> LoadedPoints:
    """Sample the rows with the lowest `hashes`, so that the pieces' samples contain the whole input's sample."""
    fewest = min(_FEWEST_SAMPLED, len(hashes))
    drawn = np.flatnonzero(hashes < share * 2.0**64)
    return points.take(drawn if len(drawn) >= fewest else np.argpartition(hashes, fewest - 1)[:fewest])
