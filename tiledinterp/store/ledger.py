"""The ledger of a grid: what it was made from, in enough detail for an update to tell which tiles still hold."""

from __future__ import annotations

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from tiledinterp.core.crs import is_geographic
from tiledinterp.errors import InputError
from tiledinterp.grid import Grid
from tiledinterp.series.stack import Stack
from tiledinterp.spatial.census import Census
from tiledinterp.spatial.reach_squares import BYTES
from tiledinterp.store.marks import Mark, range_of
from tiledinterp.store.tiling import Tiling

VERSION = 1
_ARRAYS = ("outliers", "stored", "reaches", "squares", "spans")
_MOST_BYTES = 2**31  # that a ledger may unpack to
_DAMAGE = (ValueError, KeyError, TypeError, IndexError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


@dataclass(frozen=True, eq=False, kw_only=True)
class Ledger:
    """A store keeps its ledger in its record, and a GeoTIFF or NetCDF file among its metadata."""

    fingerprint: str
    """That of the job whose input the `census` describes."""
    tiling: Tiling
    """The labels of its stack are texts."""
    dtype: str
    variables: list[str]
    asked: str
    """The spec that the user gave, before its automatic settings were resolved."""
    attributes: dict[str, Any]
    """The root attributes of the grid."""
    first_spacing: float
    """The mean spacing of one map's samples when the settings were chosen."""
    basis: str
    """A digest of what decides all tiles alike, apart from the points."""
    census: Census
    """The rows by place or, in a series, by time step."""
    bounds: list[list[float]]
    """The lower and the upper corner of the rows' extent."""
    is_fenced: bool
    """Whether all rows lie within the grid's fence; see `spatial.reach`."""
    estimates: dict[str, Any]
    """The `TileOperation.record` of each option, and the "drift" of the covariates."""
    outliers: np.ndarray
    """The rows of `outlier_table`, each followed by the number of its column."""
    changes: dict[str, Any]
    """What an update found to have changed. It is empty after a first run."""
    stored: np.ndarray
    """A mask (tiles,) of the tiles that hold the values of this input."""
    reaches: np.ndarray
    """The reach (tiles, 2, 2, width) of each tile; see `spatial.reach`."""
    squares: np.ndarray
    """The `marked_squares` (tiles, bytes) of each tile's reach within the fence."""
    spans: np.ndarray
    """The lowest and the highest value (tiles, variables, 2) in each tile, or NaN."""

    @staticmethod
    def no_tiles(tiling: Tiling, variables: int) -> dict[str, Any]:
        """Return the last four fields for a grid of which nothing is stored."""
        width = tiling.grid.ndim + is_geographic(tiling.grid.crs)
        return {
            "stored": np.zeros(len(tiling), dtype=bool),
            "reaches": np.tile([[-np.inf], [np.inf]], (len(tiling), 2, 1, width)),
            "squares": np.full((len(tiling), BYTES), 255, dtype=np.uint8),
            "spans": np.full((len(tiling), variables, 2), np.nan),
        }

    @property
    def value_range(self) -> dict[str, tuple[float, float] | None]:
        """The lowest and the highest value of each variable, or None if it has none."""
        return range_of([Mark.of_kept(self.variables, self.spans)], self.variables)

    @property
    def is_bounded(self) -> np.ndarray:
        """A mask (tiles,) of the tiles whose reach is known to end somewhere."""
        return np.isfinite(self.reaches).all(axis=(1, 2, 3))

    def with_marks(self, marks: Mapping[range, Mark]) -> Ledger:
        """Enter the tiles that a job has computed."""
        unknown = self.no_tiles(self.tiling, len(self.variables))
        arrays = {name: getattr(self, name).copy() for name in unknown}
        for tiles, mark in marks.items():
            if mark.is_kept:
                continue
            for name, array in arrays.items():
                array[tiles] = unknown[name][tiles]
            for tile, reach in zip(tiles, mark.reaches, strict=False):
                arrays["reaches"][tile], arrays["squares"][tile] = reach
            arrays["stored"][tiles] = True
            arrays["spans"][tiles[-1]] = [mark.spans.get(name, [np.nan, np.nan]) for name in self.variables]
        return replace(self, **arrays)

    def as_bytes(self) -> bytes:
        """Return a .npz file, which holds the plain fields as JSON."""
        grid, stack, census = self.tiling.grid, self.tiling.stack, self.census
        facts = {own.name: getattr(self, own.name) for own in fields(self) if own.name not in _ARRAYS}
        facts["tiling"] = {
            "grid": [grid.region, grid.spacing, grid.registration, grid.crs and grid.crs.srs],
            "chunks": self.tiling.chunk_shape,
            "steps": {dim: labels.tolist() for dim, labels in zip(stack.dims, stack.labels, strict=True)},
        }
        facts |= {"version": VERSION, "census": census.exponent}
        arrays: dict[str, Any] = {name: getattr(self, name) for name in _ARRAYS}
        arrays |= {"cells": census.cells.T, "counts": census.counts, "sums": census.sums}
        buffer = io.BytesIO()
        np.savez_compressed(
            buffer, allow_pickle=False, facts=np.frombuffer(json.dumps(facts).encode(), np.uint8), **arrays
        )
        return buffer.getvalue()

    @classmethod
    def of_bytes(cls, content: bytes | None) -> Ledger | None:
        """Read what `as_bytes` wrote. Return None if it is missing, damaged or of a later version.

        An update then computes every tile, so nothing is lost but time.
        """
        try:
            with np.load(io.BytesIO(content or b""), allow_pickle=False) as archive:
                if sum(member.file_size for member in archive.zip.infolist()) > _MOST_BYTES:
                    return None
                arrays = dict(archive)
            facts = json.loads(arrays.pop("facts").tobytes())
            return cls._of(facts, arrays) if facts.pop("version") == VERSION else None
        except (*_DAMAGE, InputError, MemoryError):
            return None

    @classmethod
    def _of(cls, facts: dict[str, Any], arrays: dict[str, Any]) -> Ledger | None:
        described, steps = facts["tiling"], facts["tiling"]["steps"]
        chunks = tuple(map(int, described["chunks"]))
        stack = Stack(tuple(steps), tuple(map(np.array, steps.values())), ({},) * len(steps), chunks[: len(steps)])
        tiling = Tiling(Grid(*described["grid"]), chunks[len(steps) :], stack)
        census = Census(int(facts["census"]), arrays.pop("cells").T, arrays.pop("counts"), arrays.pop("sums"))
        if min(chunks) < 1 or len(tiling) != len(arrays["stored"]):
            return None
        expected = cls.no_tiles(tiling, len(facts["variables"]))
        if any((arrays[name].shape, arrays[name].dtype) != (one.shape, one.dtype) for name, one in expected.items()):
            return None
        facts.update(tiling=tiling, census=census)
        return cls(**facts, **arrays)
