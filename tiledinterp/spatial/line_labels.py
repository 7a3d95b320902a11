"""The labels of survey lines, and telling whether several files use one label for one line or for different lines."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tiledinterp.core.crs import is_geographic
from tiledinterp.core.meanings import looked_up, step_labels
from tiledinterp.spatial.loaded_points import LoadedPoints

_FEWEST = 3  # samples that show a line's course
_SLENDER = 0.2  # the most that a line's spread across may be, as a share of its spread along
_PARALLEL = np.cos(np.radians(20))
_ASIDE, _DRIFT = 3, 0.05  # a line is beside another by this many spreads, plus this share of the way along
_JOINED = 0.15  # of the longer line: ends this close make a bend in one track


class Course(NamedTuple):
    """The number of a line's samples, their centre (3,), and the sums of products (3, 3) about it."""

    samples: int
    centre: np.ndarray
    products: np.ndarray

    def joined(self, other: Course) -> Course:
        """Return the course of the samples of both."""
        total, step = self.samples + other.samples, other.centre - self.centre
        between = np.outer(step, step) * self.samples * other.samples / total
        return Course(total, self.centre + step * other.samples / total, self.products + other.products + between)


Courses = dict[str, Course]
NewLabels = dict[str, dict[str, str]]
"""For each file, the labels that change, and what they become."""


def label_runs(points: LoadedPoints) -> tuple[np.ndarray, np.ndarray]:
    """Return the label, as text, and the length of each run of equal labels. A line is usually one run."""
    assert points.groups is not None
    try:
        starts = np.flatnonzero(np.append(True, points.groups[1:] != points.groups[:-1]))
    except TypeError:  # pandas' missing value is neither equal nor unequal
        starts = np.arange(len(points))
    positions, meaning = step_labels(points.groups[starts])
    return looked_up(positions, np.array([*meaning.labels, ""]), missing=""), np.diff(starts, append=len(points))


def courses_of(points: LoadedPoints) -> tuple[str, Courses]:
    """Return the file of a piece of the input, and the course of each of its lines."""
    texts, lengths = label_runs(points)
    labels, numbers = np.unique(texts, return_inverse=True)
    rows, places = np.repeat(numbers, lengths), _places(points)
    counts = np.bincount(rows)
    centres = np.array([np.bincount(rows, axis) for axis in places]) / counts
    steps = places - centres[:, rows]
    products = np.array([[np.bincount(rows, one * other) for one in steps] for other in steps])
    courses = map(Course, counts.tolist(), centres.T, products.transpose(2, 0, 1))
    return file_of(points), dict(zip(labels.tolist(), courses, strict=True))


def file_of(points: LoadedPoints) -> str:
    """Return the file of a piece of the input, or "" if its rows come from several or none."""
    return points.sources[0] if len(points.sources) == 1 else ""


def labels_apart(pieces: Iterable[tuple[str, Courses]]) -> NewLabels:
    """Give a label the name of its file where files evidently number their lines apart.

    Files share their numbering if most of their common labels lie along the same lines, as when one survey is cut
    into several files.
    """
    files: dict[str, Courses] = {}
    for file, courses in pieces:
        _add(files.setdefault(file, {}), courses)
    numberings: list[tuple[Courses, list[str]]] = []
    for file in sorted(files):
        shared = next((one for one in numberings if not _are_other_lines(one[0], files[file])), None)
        if shared is None:
            numberings.append(shared := ({}, []))
        _add(shared[0], files[file])
        shared[1].append(file)

    names, changed = short_names(list(files)), NewLabels()
    for courses, members in numberings:
        doubled = [label for label in courses if sum(label in others for others, _ in numberings) > 1]
        new = {label: f"{names[next(f for f in members if label in files[f])]}: {label}" for label in doubled}
        changed |= dict.fromkeys(members, new) if new else {}
    return changed


def relabelled_runs(points: LoadedPoints, new: NewLabels) -> tuple[np.ndarray, np.ndarray]:
    """Return `label_runs` with the `new` labels of the piece's file."""
    texts, lengths = label_runs(points)
    if own := new.get(file_of(points)):
        labels, numbers = np.unique(texts, return_inverse=True)
        texts = np.array([own.get(label, label) for label in labels.tolist()])[numbers]
    return texts, lengths


def short_names(paths: Sequence[str]) -> dict[str, str]:
    """Name each of the files by its path below the folder that holds them all."""
    first, last = min(paths), max(paths)  # in sorted order, these two have the least in common
    ends = [mark.end() for mark in re.finditer(r"[/\\]", first) if last.startswith(first[: mark.end()])]
    start = max(ends, default=0)
    return {path: path[start:] for path in paths}


def _places(points: LoadedPoints) -> np.ndarray:
    """Return the positions (3, n) on the map, or on a unit sphere."""
    x, y = points.coords[:, 0], points.coords[:, min(1, points.ndim - 1)]
    if not is_geographic(points.crs):
        return np.array([x, y, np.zeros(len(x))])
    x, y = np.radians(x), np.radians(y)
    return np.array([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)])


def _add(courses: Courses, more: Mapping[str, Course]) -> None:
    for label, course in more.items():
        courses[label] = courses[label].joined(course) if label in courses else course


def _are_other_lines(one: Courses, other: Courses) -> bool:
    pairs = [(one[label], other[label]) for label in one.keys() & other.keys()]
    pairs = [pair for pair in pairs if min(course.samples for course in pair) >= _FEWEST]
    return bool(pairs) and bool(np.mean(_lie_apart(*map(_Lines.of, zip(*pairs, strict=True)))) > 0.5)


class _Lines(NamedTuple):
    """Straight lines that are fitted to m courses."""

    centres: np.ndarray
    directions: np.ndarray
    halves: np.ndarray
    """Half of each line's length."""
    spreads: np.ndarray
    """The standard deviation of the samples across each line."""

    @classmethod
    def of(cls, courses: Sequence[Course]) -> _Lines:
        variances, axes = np.linalg.eigh([course.products / course.samples for course in courses])
        _, across, along = np.sqrt(np.maximum(variances, 0)).T
        return cls(np.array([course.centre for course in courses]), axes[..., 2], np.sqrt(3) * along, across)

    @property
    def ends(self) -> np.ndarray:
        return self.centres + np.array([-1, 1])[:, None, None] * self.directions * self.halves[:, None]


def _lie_apart(one: _Lines, other: _Lines) -> np.ndarray:
    """Mark the pairs (m,) of lines that run side by side, or that neither go on from nor bend into each other."""
    step, longer = other.centres - one.centres, np.maximum(one.halves, other.halves)
    directions = np.where((one.halves >= other.halves)[:, None], one.directions, other.directions)
    along = np.abs((step * directions).sum(axis=1))
    aside = np.linalg.norm(np.cross(step, directions), axis=1)
    is_beside = aside > _ASIDE * (one.spreads + other.spreads) + _DRIFT * along + 1e-6 * longer
    gaps = np.linalg.norm(one.ends[:, None] - other.ends[None], axis=-1).min(axis=(0, 1))
    is_parallel = np.abs((one.directions * other.directions).sum(axis=1)) > _PARALLEL
    are_slender = np.all([lines.spreads * np.sqrt(3) <= _SLENDER * lines.halves for lines in (one, other)], axis=0)
    return are_slender & np.where(is_parallel, is_beside, gaps > 2 * _JOINED * longer)
