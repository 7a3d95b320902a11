"""The octree of a cloud-optimised point cloud (COPC 1.0), which tells where the points of each chunk lie."""

from __future__ import annotations

from typing import IO, Any

import numpy as np

from tiledinterp.readers.window import Window

_ENTRY = np.dtype([("level", "<i4"), ("cell", "<i4", 3), ("offset", "<u8"), ("size", "<i4"), ("count", "<i4")])
_PAGE = -1  # the count of an entry that points to another page of entries


def chunks_outside(stream: IO[bytes], header: Any, window: Window, crs: Any) -> dict[int, int]:
    """Return the first byte and the number of points of each chunk outside `window`. Other LAZ files have none."""
    if not (records := header.vlrs.get("CopcInfoVlr")):
        return {}
    info = records[0]
    pages, seen, found = [(info.hierarchy_root_offset, info.hierarchy_root_size)], set(), []
    while pages:
        offset, size = pages.pop()
        if offset in seen or size < 0:
            raise ValueError("its octree is damaged")
        seen.add(offset)
        stream.seek(offset)
        found.append(entries := np.frombuffer(stream.read(size), _ENTRY))
        pages += entries[entries["count"] == _PAGE][["offset", "size"]].tolist()
    nodes = np.concatenate(found)
    if not len(nodes := nodes[nodes["count"] > 0]):
        return {}
    edges = 2 * info.halfsize * 0.5 ** nodes["level"][:, None]
    lower = np.asarray(info.center[:2]) - info.halfsize + nodes["cell"][:, :2] * edges
    rounding = header.scales[:2]
    is_outside = window.misses(lower - rounding, lower + edges + rounding, crs)
    return dict(nodes[is_outside][["offset", "count"]].tolist())
