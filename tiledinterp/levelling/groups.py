"""Numbering the labels of groups, since working files and indexes can hold only numbers."""

from __future__ import annotations

import hashlib
import json
from functools import partial

import numpy as np

from tiledinterp.core.meanings import Meaning
from tiledinterp.errors import InputError
from tiledinterp.points import GROUP_NUMBER
from tiledinterp.spatial.equal_rows import mixed_bits
from tiledinterp.spatial.index import Index
from tiledinterp.spatial.line_labels import NewLabels, courses_of, labels_apart, relabelled_runs
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.merging import merge_labels
from tiledinterp.spatial.pointset import PointSet, build_index
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.space import Space

VALUE, GROUP = 0, 1
"""The columns of a `grouped_index`."""
_PARTING = 1e-9  # in sample spacings: each group is shifted by this times its number, so no two tie as neighbours
_LABELS = "labels of\0the groups"  # the key of the labels among the meanings; no column can have this name


def has_groups(points: PointSet) -> bool:
    """Tell whether the rows have group labels."""
    return points.preview.groups is not None


def numbered(points: PointSet) -> PointSet:
    """Return `points` with each group label replaced by its index in `group_labels`. Unlabelled rows form a group."""
    if not has_groups(points):
        raise InputError(
            "Levelling needs the line or track of each row. Name their column with --group (groups in Python), "
            'or the word "file" if each file is one.'
        )
    pieces = points.gathered(courses_of)
    new = labels_apart(pieces)
    labels = np.unique([new.get(file, {}).get(label, label) for file, courses in pieces for label in courses])
    renumbered = points.mapped("numbered groups", partial(_with_numbers, labels, new))
    return renumbered.with_meanings({_LABELS: Meaning(labels=tuple(labels.tolist()))})


def group_labels(points: PointSet) -> tuple[str, ...]:
    """Return the labels of `numbered` points, sorted as text."""
    return points.meaning(_LABELS).labels


def groups_digest(points: PointSet) -> str:
    """Return a hash of how the rows of `numbered` points are grouped, which does not depend on their order."""
    rows = sum(points.gathered(_rows_digest)) % 2**64
    return hashlib.sha256(json.dumps([rows, group_labels(points)]).encode()).hexdigest()[:16]


def grouped_index(points: PointSet) -> Index:
    """Index `numbered` points that have one column. Rows of the same group at the same location are merged."""
    space = Space.of(points.extent)
    return build_index(points, space, _Grouped(max(_PARTING * space.spacing(points.survey.extent), space.slack)))


class _Grouped:
    def __init__(self, parting: float) -> None:
        self.__qualname__ = "grouped"  # it names the working files
        self._parting = parting

    def __call__(self, points: LoadedPoints, space: Space) -> Samples:
        assert points.groups is not None
        (values,), groups = points.values.values(), points.groups.astype(float)
        positions = space.embed(points.coords)
        positions[:, 0] += self._parting * groups
        samples = Samples.at(space, positions, np.column_stack([values, groups]), np.ones(len(points)))
        is_new = np.any(samples.positions[1:] != samples.positions[:-1], axis=1)
        is_new |= np.diff(samples.values[:, GROUP]) != 0
        return merge_labels(samples, np.cumsum(np.append(0, is_new)))


def _with_numbers(labels: np.ndarray, new: NewLabels, points: LoadedPoints) -> LoadedPoints:
    texts, lengths = relabelled_runs(points, new)
    return points.changed(groups=np.repeat(np.searchsorted(labels, texts).astype(GROUP_NUMBER), lengths))


def _rows_digest(points: LoadedPoints) -> int:
    """Hash the values and groups. Coordinates are left out, as reprojection may round differently by machine."""
    assert points.groups is not None
    return int(mixed_bits([*points.values.values(), points.groups.astype(float)]).sum())
