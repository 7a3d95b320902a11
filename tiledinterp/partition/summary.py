"""What one pass over a large input learns of it. The summaries of its pieces add up."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields

import numpy as np

from tiledinterp.crs import is_geographic, longitude_arc, longitude_spans
from tiledinterp.partition.identity import row_hashes
from tiledinterp.points import Extent, Points, concatenate

ALL_ROWS = -1
"""The entry that is for all rows, and not for those of one column."""


@dataclass(frozen=True, eq=False)
class Summary:
    """Arrays have a first axis of k + 1: an entry for the rows of each value column, then one for all rows."""

    template: Points
    """One row, which carries the names, the CRS and the attributes."""
    counts: np.ndarray
    spans: np.ndarray
    """(k + 1, 2, d): the lowest and highest coordinates. On the sphere, three spans of longitude follow."""
    patterns: np.ndarray
    """Sums of row hashes, which are equal for columns that are present on the same rows."""
    value_range: np.ndarray
    sample: np.ndarray
    """Coordinates of a random share of the rows."""

    @classmethod
    def of(cls, points: Points, share: float) -> Summary:
        hashes, spans = row_hashes(points), []
        present = [*(~np.isnan(column) for column in points.values.values()), np.ones(len(points), dtype=bool)]
        for rows in present:
            coords = points.coords if rows.all() else points.coords[rows]
            span = np.array([[axis.min(initial=np.inf), axis.max(initial=-np.inf)] for axis in coords.T]).T
            if is_geographic(points.crs):
                span = np.hstack([span, longitude_spans(coords[:, 0]) if len(coords) else span[:, [0, 0, 0]]])
            spans.append(span)
        counts, patterns = (
            np.array([rows.sum() for rows in present]),
            np.array([hashes[rows].sum() for rows in present]),
        )
        sample = points.coords[hashes <= max(min(int(share * 2**64), 2**64 - 1), hashes.min())]
        return cls(points.take([0]), counts, np.array(spans), patterns, points.value_range, sample)

    @classmethod
    def total(cls, summaries: Iterable[Summary | None]) -> Summary | None:
        """The sum, or None if there is nothing to add."""
        if not (parts := [summary for summary in summaries if summary is not None]):
            return None
        spans, ranges = np.array([part.spans for part in parts]), np.array([part.value_range for part in parts])
        return cls(
            concatenate([part.template for part in parts]).take([0]),  # which checks that they are alike
            np.sum([part.counts for part in parts], axis=0),
            np.stack([spans[:, :, 0].min(axis=0), spans[:, :, 1].max(axis=0)], axis=1),
            np.sum([part.patterns for part in parts], axis=0),
            np.array([np.fmin.reduce(ranges[:, 0]), np.fmax.reduce(ranges[:, 1])]),
            np.concatenate([part.sample for part in parts]),
        )

    @classmethod
    def restored(cls, template: Points, arrays: Mapping[str, np.ndarray]) -> Summary:
        """The inverse of `arrays`."""
        return cls(template, *(arrays[field.name] for field in fields(cls)[1:]))

    def extent(self, column: int = ALL_ROWS) -> Extent:
        """Of the rows that have a value in `column`, or of all."""
        ndim, crs = self.template.ndim, self.template.crs
        box = self.spans[column, :, :ndim].copy()
        if is_geographic(crs):
            box[:, 0] = longitude_arc(self.spans[column, :, ndim:])
        return Extent(int(self.counts[column]), tuple(box[0].tolist()), tuple(box[1].tolist()), crs)

    def arrays(self) -> dict[str, np.ndarray]:
        """All but the template, to save."""
        return {name: array for name, array in vars(self).items() if name != "template"}
