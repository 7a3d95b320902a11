"""Marks: the small files that say which tiles of a store are done.

Chunk files cannot show that, because Zarr writes none for a tile that is all NaN.
"""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tiledinterp.spatial.reach_squares import BYTES
from tiledinterp.store.checksums import add_checksums, window_checksum

# No variable can have these names.
_CHECKSUM, _REACHES, _KEPT = "/checksum", "/reaches", "/kept"


class TileReach(NamedTuple):
    """Where the samples lie that a tile depends on: its reach, and its `marked_squares`."""

    boxes: np.ndarray
    squares: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Mark:
    """What is known of a run of tiles. Unless they are kept, all but the last are empty."""

    spans: dict[str, list[float]] = field(default_factory=dict)
    """The lowest and the highest value of each variable that has any."""
    checksum: str | None = None
    """That of the last tile's values. Marks from version 0.1 have none."""
    reaches: Sequence[TileReach] = ()
    is_kept: bool = False
    """Whether an update has left the tiles as they were."""

    @classmethod
    def of_values(cls, names: Sequence[str], values: np.ndarray | None, reaches: Sequence[TileReach] = ()) -> Mark:
        """Describe tiles of which the last has these `values` (k, ...), or none."""
        if values is None:
            return cls(reaches=reaches)
        return cls(spans=_named(names, spans_of(values)), checksum=_checksum(values), reaches=reaches)

    @classmethod
    def of_kept(cls, names: Sequence[str], spans: np.ndarray) -> Mark:
        """Describe kept tiles that have these `spans` (tiles, k, 2)."""
        return cls(spans=_named(names, widest(spans)), is_kept=True)

    @classmethod
    def of_bytes(cls, content: bytes) -> Mark | None:
        """Read what `as_bytes` wrote, or return None if it is damaged."""
        try:
            found = dict(json.loads(content))
            reaches = [TileReach(np.array(boxes), _unpacked(squares)) for boxes, squares in found.pop(_REACHES, ())]
        except (ValueError, TypeError, zlib.error):
            return None
        return cls(checksum=found.pop(_CHECKSUM, None), is_kept=found.pop(_KEPT, False), reaches=reaches, spans=found)

    def as_bytes(self) -> bytes:
        reaches = [[boxes.tolist(), _packed(squares)] for boxes, squares in self.reaches]
        facts: dict[str, Any] = {_CHECKSUM: self.checksum, _REACHES: reaches, _KEPT: self.is_kept}
        return json.dumps(self.spans | {key: fact for key, fact in facts.items() if fact}).encode()

    @property
    def was_written(self) -> bool:
        """Whether the job has written the last tile, so that a power cut may have lost it."""
        return not self.is_kept and bool(self.spans or self.checksum)

    def matches(self, values: np.ndarray) -> bool:
        """Tell whether `values` (k, ...) are those of the last tile, as far as the mark can show."""
        return not np.isnan(values).all() if self.checksum is None else self.checksum == _checksum(values)


def spans_of(values: np.ndarray) -> np.ndarray:
    """Return the lowest and the highest value (k, 2) of each layer of a tile, or NaN."""
    return np.array([[end.reduce(layer, axis=None) for end in (np.fmin, np.fmax)] for layer in values], dtype=float)


def widest(spans: np.ndarray) -> np.ndarray:
    """Return the spans (k, 2) that hold the `spans` (tiles, k, 2)."""
    return np.column_stack([np.fmin.reduce(spans[:, :, 0]), np.fmax.reduce(spans[:, :, 1])])


def range_of(marks: Iterable[Mark], names: Sequence[str]) -> dict[str, tuple[float, float] | None]:
    """Return the lowest and the highest value of each variable in the `marks`, or None if it has none."""
    spans = [mark.spans for mark in marks]
    ends = {name: [end for own in spans for end in own.get(name) or ()] for name in names}
    return {name: (min(found), max(found)) if found else None for name, found in ends.items()}


def _named(names: Sequence[str], spans: np.ndarray) -> dict[str, list[float]]:
    return {name: span for name, span in zip(names, spans.tolist(), strict=True) if not np.isnan(span[0])}


def _checksum(values: np.ndarray) -> str:
    return add_checksums([window_checksum(values, [slice(0, size) for size in values.shape])])


def _packed(squares: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(squares.tobytes())).decode()


def _unpacked(text: str) -> np.ndarray:
    return np.frombuffer(zlib.decompressobj().decompress(base64.b64decode(text), BYTES), np.uint8).reshape(BYTES)
