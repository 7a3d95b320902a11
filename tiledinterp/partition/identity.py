"""The identity of an input's content. Stores record it, so its definition must never change."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tiledinterp.core.crs import parse_crs, same_crs
from tiledinterp.spatial.equal_rows import mixed_bits
from tiledinterp.spatial.loaded_points import LoadedPoints


def row_hashes(points: LoadedPoints) -> np.ndarray:
    """Return a well-mixed 64-bit hash (n,) of the numbers in each row."""
    columns = [*points.coords.T]
    columns += [points.meaning(name).lasting(column) for name, column in points.values.items()]
    if points.weights is not None:
        columns.append(points.weights)
    for slopes in (points.gradients or {}).values():
        columns.extend(slopes.T)
    columns += points.covariates.values()
    columns += [points.meaning(name).lasting(column) for name, column in points.step_positions.items()]
    return mixed_bits(columns)


class Identity(NamedTuple):
    """A digest of an input that does not depend on its files, the order of its rows, or the data path.

    It is taken before reprojection, which may round differently on another machine.
    """

    rows: int
    digest: int
    names: list[str]
    crs: str | None

    @classmethod
    def of(cls, points: LoadedPoints, hashes: np.ndarray | None = None) -> Identity:
        digest = int((row_hashes(points) if hashes is None else hashes).sum())
        return cls(rows=len(points), digest=digest, names=points.names, crs=points.crs.srs if points.crs else None)

    @classmethod
    def total(cls, parts: list[Identity]) -> Identity:
        """Return the identity of an input that consists of these `parts`."""
        rows = sum(part.rows for part in parts)
        digest = sum(part.digest for part in parts) % 2**64
        systems = sorted({str(part.crs) for part in parts})
        are_alike = len(systems) == 1 or all(same_crs(parse_crs(systems[0]), parse_crs(one)) for one in systems[1:])
        return parts[0]._replace(rows=rows, digest=digest, crs=parts[0].crs if are_alike else " and ".join(systems))
