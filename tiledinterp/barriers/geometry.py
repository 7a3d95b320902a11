"""Converting a user's geometries to segments that meet only at their ends, in the coordinates of the points."""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from tiledinterp.core.barriers import Barriers, Lines
from tiledinterp.core.crs import crs_label, is_geographic, same_crs, transform
from tiledinterp.core.extent import Extent
from tiledinterp.core.notices import notify
from tiledinterp.errors import InputError
from tiledinterp.grid import Grid

if TYPE_CHECKING:
    from pyproj import CRS

# A "hair" is a length too small to show on a map, but far above the rounding of a coordinate.
_HAIR, _HAIR_OF_ROUNDING = 1e-9, 1e3  # its least size, in survey widths and in rounding errors of a coordinate
_TOLERANCE, _OVERSHOOT, _MARGIN = 4, 3, 0.1  # in hairs: `Barriers.tolerance`, a loose end's extension, frame margin
_BEYOND = 0.1  # how far a line that ends at the map's edge is extended, in sides of the map
_SHIFT = np.array([-0.0377, -0.0285])  # hairs
_PIECES = 64  # segments in a line across the survey, so that path lengths along it can tell near from far
_MOST_PIECES = 5000  # segments in all lines together
_LONGEST_ON_THE_SPHERE = 1.0  # degrees
_WIDEST_FRAME = 300  # degrees; a wider map gets no frame, because it has hardly any edges
_SEAM = 1e-4  # degrees that are left between the edges of a ring around the globe, and at a pole
_BENDING = 0.25  # the most that reprojection may move a segment's middle, in segment lengths; more means a tear


def lines_and_outlines(shapes: list[Any]) -> np.ndarray:
    """Return the line strings among `shapes` and their parts, and the rings of the polygons."""
    if not all(shape is None or isinstance(shape, shapely.Geometry) for shape in shapes):
        raise InputError("barriers must be Shapely lines or polygons, a list of them, or the path of a vector file.")
    parts = np.array([shape for shape in shapes if shape is not None], dtype=object)
    while np.any(shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT):
        parts = shapely.get_parts(parts)
    lines = np.concatenate([parts[shapely.get_dimensions(parts) == 1], shapely.get_rings(parts)])
    if not np.isfinite(shapely.get_coordinates(lines)).all():
        raise InputError("A barrier has a vertex that is not a finite number. Remove it.")
    lines = lines[shapely.length(lines) > 0]
    if not len(lines):
        raise InputError("The barriers hold no line and no polygon. Check them, or leave them out.")
    return shapely.force_2d(lines)


def as_barriers(lines: np.ndarray, crs: CRS | None, extent: Extent, grid: Grid | None) -> Barriers:
    """Build the barriers for samples within `extent`. The `lines` are in `crs`, or by default in the samples' CRS."""
    on_sphere, centre = is_geographic(extent.crs), np.add(extent.lower, extent.upper) / 2
    size = float(extent.sides().max()) or 1.0
    hair = max(_HAIR * size, _HAIR_OF_ROUNDING * np.finfo(float).eps * np.abs(centre).max())
    if crs is not None and extent.crs is not None and not same_crs(crs, extent.crs):
        lines = _reprojected(lines, crs, extent.crs)
    if on_sphere:
        lines = _on_the_globe(lines, centre[0])

    # Nodes and samples often lie exactly on a barrier. Enlarging and shifting it by a hair puts each on one side,
    # and inside any outline.
    lines = shapely.transform(lines, lambda coords: coords + (coords - centre) * (hair / size) + _SHIFT * hair)
    lines = _with_longer_ends(lines, _box(extent, grid, margin=0), hair)
    lines = _noded(lines, stub=(_OVERSHOOT + 1) * hair)
    longest = max(size / _PIECES, shapely.length(lines).sum() / _MOST_PIECES)
    if on_sphere:
        longest = min(longest, _LONGEST_ON_THE_SPHERE)
    plain = _as_lines(lines, longest)

    # On the sphere, the frame's straight segments cut inside its parallels, so it needs a wider margin.
    box = _box(extent, grid, margin=_MARGIN * hair + on_sphere * np.radians(longest) * longest / 4)
    _review(lines, box, crs, extent.crs)
    framed, on_frame = plain, np.zeros(len(plain.segments), dtype=bool)
    has_edges = not on_sphere or (box[2] - box[0] < _WIDEST_FRAME and max(-box[1], box[3]) < 90)
    frame = shapely.box(*box).exterior
    if grid is not None and has_edges and shapely.intersects(lines, frame).any():
        framed = _as_lines(shapely.get_parts(shapely.union_all([*lines, frame])), longest)
        on_edges = np.abs(np.tile(framed.vertices, 2) - box) < _MARGIN * hair / 2
        on_frame = on_edges[framed.segments].all(axis=1).any(axis=1)
    return Barriers(lines=plain, framed=framed, on_frame=on_frame, tolerance=_TOLERANCE * hair)


def _box(extent: Extent, grid: Grid | None, margin: float) -> np.ndarray:
    """Return the west, south, east and north bounds of the samples and the grid together."""
    lower, upper = np.array(extent.lower), np.array(extent.upper)
    if grid is not None:
        starts, ends = np.reshape(grid.region, (2, 2)).T
        turn = [360 * round((lower + upper - starts - ends)[0] / 720), 0] if is_geographic(extent.crs) else 0
        lower, upper = np.minimum(lower, starts + turn), np.maximum(upper, ends + turn)
    return np.append(lower - margin, upper + margin)


def _review(lines: np.ndarray, box: np.ndarray, crs: CRS | None, target: CRS | None) -> None:
    west, south, east, north = shapely.total_bounds(lines)
    if west > box[2] or east < box[0] or south > box[3] or north < box[1]:
        way_out = "Check their CRS." if crs is None or target is not None else "Give the CRS of the points with --crs."
        notify(
            "barriers",
            f"The barriers span {west:.8g}/{east:.8g}/{south:.8g}/{north:.8g}, which is outside the map, so they have "
            f"next to no effect. {way_out}",
        )


def _reprojected(lines: np.ndarray, crs: CRS, target: CRS) -> np.ndarray:
    """Reproject `lines`, dropping the segments that `target` cannot map, such as far parts of a world shoreline."""
    is_flattened = is_geographic(crs) and not is_geographic(target)
    lines = _without_cuts(lines) if is_flattened else lines
    bent = shapely.segmentize(lines, shapely.length(lines).sum() / _MOST_PIECES)  # straight edges do not stay straight
    coords, numbers = shapely.get_coordinates(bent, return_index=True)
    middles = transform((coords[1:] + coords[:-1]) / 2, crs, target)
    coords[is_flattened & (coords[:, 0] == -180), 0] = 180  # the two sides of a cut must meet to the last bit
    moved = transform(coords, crs, target)
    with np.errstate(invalid="ignore"):
        steps, halves = np.diff(moved, axis=0), middles - moved[:-1]
        if is_geographic(target):  # a line goes on across the antimeridian
            turns = np.nan_to_num(np.round(steps[:, 0] / 360), posinf=0, neginf=0)
            moved[1:, 0] -= 360 * np.cumsum(turns)
            steps[:, 0], halves[:, 0] = steps[:, 0] - 360 * turns, (halves[:, 0] + 180) % 360 - 180
        lengths, bends = np.hypot(*steps.T), np.hypot(*(halves - steps / 2).T)
        is_whole = np.isfinite(lengths) & (bends <= _BENDING * lengths + np.finfo(np.float32).eps)
    pieces = np.append(0, np.cumsum(~is_whole | (np.diff(numbers) != 0)))
    kept = np.bincount(pieces)[pieces] > 1
    if not kept.any():
        raise InputError(f"The barriers lie outside {crs_label(target)}, or declare the wrong CRS. Check them.")
    return shapely.linestrings(moved[kept], indices=np.unique(pieces[kept], return_inverse=True)[1])


def _without_cuts(lines: np.ndarray) -> np.ndarray:
    """Remove the edges where a land was only cut open, at the antimeridian and at a pole, to fit a map in degrees."""
    west, _, east, _ = shapely.bounds(lines).T
    on_seam = (west <= -180) | (east >= 180)
    if not on_seam.any():
        return lines
    outlines = shapely.multilinestrings(lines[on_seam])
    left, right = (shapely.intersection(outlines, shapely.linestrings([[x, -90], [x, 90]])) for x in (-180, 180))
    doubled = shapely.get_parts(shapely.intersection(shapely.transform(left, partial(np.add, [360, 0])), right))
    doubled = doubled[shapely.length(doubled) > 0]
    if not len(doubled):
        return lines
    poles = shapely.linestrings([[[-180, y], [180, y]] for y in (-90, 90)])
    cuts = shapely.multilinestrings([*doubled, *shapely.transform(doubled, partial(np.add, [-360, 0])), *poles])
    return np.append(lines[~on_seam], shapely.get_parts(shapely.difference(outlines, cuts)))


def _on_the_globe(lines: np.ndarray, meridian: float) -> np.ndarray:
    """Move `lines` into the 360° around `meridian`, and keep those that touch together.

    The two edges of a ring that was cut open must not overlap.
    """
    coords, numbers = shapely.get_coordinates(lines, return_index=True)
    if np.abs(coords[:, 1]).max() > 90:
        raise InputError("The barriers are not in degrees, as the points are. Give them in a file that has their CRS.")
    clusters, turns = _touching(lines)
    coords[:, 0] += 360 * turns[numbers]
    west, east = np.full(len(lines), np.inf), np.full(len(lines), -np.inf)
    np.minimum.at(west, clusters[numbers], coords[:, 0])
    np.maximum.at(east, clusters[numbers], coords[:, 0])
    middles = (west[clusters] + east[clusters])[numbers] / 2
    coords[:, 0] = np.clip(coords[:, 0], middles - 180 + _SEAM, middles + 180 - _SEAM)
    coords[:, 1] = np.clip(coords[:, 1], _SEAM - 90, 90 - _SEAM)
    coords[:, 0] -= 360 * np.round((middles - meridian) / 360)
    return shapely.linestrings(coords, indices=numbers)


def _touching(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the clusters of `lines` that touch on the globe. Also return the turns that bring each line to its own."""
    tree, neighbours = shapely.STRtree(lines), defaultdict[int, list[tuple[int, int]]](list)
    for turn in (0, 1):
        moved = shapely.transform(lines, partial(np.add, [360 * turn, 0]))
        for one, other in tree.query(moved, "dwithin", _SEAM / 10).T.tolist():
            neighbours[one].append((other, -turn))
            neighbours[other].append((one, turn))

    clusters, turns = np.full(len(lines), -1), np.zeros(len(lines))
    west, _, east, _ = shapely.bounds(lines).T
    for first in range(len(lines)):
        if clusters[first] >= 0:
            continue
        clusters[first], members = first, [first]
        for one in members:  # the list grows as it is walked
            for other, turn in neighbours[one]:
                if clusters[other] < 0:
                    clusters[other], turns[other] = first, turns[one] + turn
                    members.append(other)
        if np.ptp(np.append(west[members], east[members]) + 360 * np.tile(turns[members], 2)) > 360:
            turns[members] = 0  # they go round the globe, and stay cut where the file cuts them
    return clusters, turns


def _with_longer_ends(lines: np.ndarray, box: np.ndarray, hair: float) -> np.ndarray:
    """Extend loose ends by a few hairs, to close gaps left by rounding, or far if they were cut at the map's `box`."""
    coords, numbers = shapely.get_coordinates(lines, return_index=True)
    is_new = np.append(True, np.any(coords[1:] != coords[:-1], axis=1) | (np.diff(numbers) != 0))
    coords, numbers = coords[is_new], numbers[is_new]
    firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
    lasts = np.append(firsts[1:], len(coords)) - 1
    ends, inner = np.append(firsts, lasts), np.append(firsts + 1, lasts - 1)
    is_loose = _are_alone(coords[ends])
    tips, steps = coords[ends[is_loose]], (coords[ends] - coords[inner])[is_loose]
    on_edge = np.abs(np.maximum(box[:2] - tips, tips - box[2:]).max(axis=1)) < _TOLERANCE * hair
    lengths = np.where(on_edge, _BEYOND * (box[2:] - box[:2]).max(), _OVERSHOOT * hair)
    coords[ends[is_loose]] += steps * (lengths / np.hypot(*steps.T))[:, None]
    return shapely.linestrings(coords, indices=numbers)


def _noded(lines: np.ndarray, stub: float) -> np.ndarray:
    """Split `lines` where they meet, and drop the loose ends that are shorter than `stub`."""
    if shapely.is_simple(shapely.multilinestrings(lines)):
        return lines
    lines = shapely.get_parts(shapely.union_all(lines))
    ends = shapely.get_coordinates(np.append(shapely.get_point(lines, 0), shapely.get_point(lines, -1)))
    return lines[~(_are_alone(ends).reshape(2, -1).any(axis=0) & (shapely.length(lines) < stub))]


def _are_alone(places: np.ndarray) -> np.ndarray:
    _, labels, counts = np.unique(places @ [1, 1j], return_inverse=True, return_counts=True)
    return counts[labels] == 1


def _as_lines(lines: np.ndarray, longest: float) -> Lines:
    """Cut noded `lines`, which share only their ends, into segments no longer than `longest`."""
    coords, numbers = shapely.get_coordinates(shapely.segmentize(lines, longest), return_index=True)
    starts = np.flatnonzero(np.diff(numbers) == 0)
    is_end = (np.diff(numbers, prepend=-1) != 0) | (np.diff(numbers, append=-1) != 0)
    ends, same_as = np.flatnonzero(is_end), np.arange(len(coords))
    _, firsts, labels = np.unique(coords[ends] @ [1, 1j], return_index=True, return_inverse=True)
    same_as[ends] = ends[firsts][labels]
    is_kept = same_as == np.arange(len(coords))
    rows = (np.cumsum(is_kept) - 1)[same_as]
    return Lines(coords[is_kept], np.column_stack([rows[starts], rows[starts + 1]]))
