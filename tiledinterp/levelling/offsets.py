"""The offsets of the groups in one column: estimating, reporting and removing them."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tiledinterp.barriers.walls.chart import Walls
from tiledinterp.core.barriers import Barriers
from tiledinterp.core.notices import notify
from tiledinterp.core.progress import stage
from tiledinterp.errors import InputError, counted
from tiledinterp.levelling.crossings import Crossings, find_crossings
from tiledinterp.levelling.flanks import Flanks
from tiledinterp.levelling.groups import group_labels, grouped_index
from tiledinterp.levelling.network import Network
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.pointset import PointSet

_LISTED = 6  # the most labels that a notice lists
_STALE = 5  # the error of a kept offset, in median misfits after levelling, that deserves a notice
_VISIBLE = 0.1  # the same, in median misfits before levelling
_FEWEST_TO_DOUBT = 3  # crossovers of a line
_SIMPLER = 0.9  # a later entry of `LOCAL_FITS` wins only if it leaves less than this share of the best misfit so far


@dataclass(frozen=True, eq=False, kw_only=True)
class Offsets:
    """The levelling of one value column. The arrays (g,) have an entry for each of the `labels`."""

    name: str
    labels: tuple[str, ...]
    samples: np.ndarray
    """The number of samples in each group."""
    offsets: np.ndarray
    network: Network

    @classmethod
    def of(cls, points: PointSet, name: str, barriers: Barriers | None) -> Offsets:
        """Estimate the offsets in the column `name` of `numbered` points. No samples are compared across `barriers`."""
        stage(f'Comparing the lines of "{name}" where they cross')
        labels, column = group_labels(points), points.with_columns([name])
        samples = np.sum(column.gathered(partial(_group_sizes, len(labels))), axis=0)
        each, flanks = [], Flanks.none()
        if samples.any():
            index, extent = grouped_index(column), column.survey.extent
            walls = Walls.of(replace(index.space, barriers=barriers))
            if each := find_crossings(index, extent, walls):
                flanks = Flanks.of(index, extent, len(labels), walls)
        network = _most_consistent([Network(crossings, len(labels)) for crossings in each], len(labels))
        offsets = network.offsets(flanks) if each else np.zeros(len(labels))
        return cls(name=name, labels=labels, samples=samples, offsets=offsets, network=network)

    def keeping(self, kept: Mapping[str, float]) -> Offsets:
        """Give the groups in `kept` those offsets, and level the others to them."""
        known = np.array([kept.get(label, np.nan) for label in self.labels], dtype=float)
        found = replace(self, offsets=self.network.joined_to(known, self.offsets))
        if not self.network.degrees.any():
            return found
        # Levelling anew may shift all lines of a set alike, which does not count.
        shifts = self.network.centred(found.offsets - self.offsets)
        unlevelled, least = self.typical_misfits
        is_off = np.abs(shifts) > max(_STALE * least, _VISIBLE * unlevelled)
        if len(stale := np.flatnonzero(is_off & (self.network.degrees >= _FEWEST_TO_DOUBT))):
            worst = stale[np.argmax(np.abs(shifts[stale]))]
            notify(
                "outdated",
                f'The recorded offsets no longer suit {counted(len(stale), "line")} of "{self.name}": that of '
                f'"{self.labels[worst]}" is off by {abs(shifts[worst]):.3g}, which may show as a stripe. --overwrite '
                "levels all lines anew.",
                column=self.name,
                affected=len(stale),
            )
        return found

    def applied(self, kept: Mapping[str, float]) -> tuple[tuple[str, float], ...]:
        """Return the label and the offset of each group that has been levelled, now or among the `kept` ones."""
        each = zip(self.labels, self.offsets.tolist(), self.network.degrees, strict=True)
        return tuple((label, offset) for label, offset, crossings in each if crossings or label in kept)

    @property
    def misfits(self) -> tuple[np.ndarray, np.ndarray]:
        """The misfits (m,) at the crossovers, before and after levelling."""
        return self.network.crossings.misfits, self.network.remaining(self.offsets)

    @property
    def typical_misfits(self) -> tuple[float, float]:
        """The median absolute misfits, before and after levelling."""
        before, after = map(_typical, self.misfits)
        return before, after

    def report(self, advice: str = "") -> None:
        """Give the notices about the levelling, with `advice` appended to the first."""
        joined = self.network.degrees > 0
        if joined.any():
            (before, after), (rms_before, rms_after) = self.typical_misfits, map(_rms, self.misfits)
            notify(
                "levelling",
                f'Levelled "{self.name}" in {counted(int(joined.sum()), "group")}, by offsets of '
                f"{self.offsets.min():.4g} to {self.offsets.max():.4g}. The median misfit at "
                f"{counted(len(self.misfits[0]), 'crossing')} was {before:.3g} before, and is {after:.3g} after "
                f"(RMS {rms_before:.3g} and {rms_after:.3g}). {advice}".rstrip(),
                column=self.name,
            )
        if (sets := len(np.unique(self.network.sets[joined]))) > 1:
            notify(
                "separate-sets",
                f'The groups of "{self.name}" form {sets:,} sets that do not cross, so each is levelled on its own.',
                column=self.name,
            )
        if len(alone := np.flatnonzero(~joined & (self.samples > 0))):
            listed = ", ".join(f'"{self.labels[group]}"' for group in alone[:_LISTED])
            more = f" and {len(alone) - _LISTED:,} more" if len(alone) > _LISTED else ""
            notify(
                "not-levelled",
                f'In "{self.name}", levelling left alone {counted(len(alone), "group")} that no other crosses or '
                f"touches: {listed}{more}.",
                column=self.name,
            )

    def table(self) -> list[tuple[str, np.ndarray]]:
        """Return named columns, with a row for each group that has samples. See `group_offsets`."""
        crossings, degrees = self.network.crossings, self.network.degrees
        ends = np.append(crossings.first, crossings.second)
        sums = [np.bincount(ends, np.tile(misfits, 2) ** 2, len(degrees)) for misfits in self.misfits]
        before, after = np.sqrt(sums / np.where(degrees > 0, degrees, np.nan))
        columns = {
            "group": np.array(self.labels),
            "column": np.full(len(degrees), self.name),
            "offset": self.offsets,
            "samples": self.samples,
            "crossings": degrees,
            "misfit_before": before,
            "misfit_after": after,
        }
        rows = [row for row in _in_natural_order(self.labels) if self.samples[row]]
        return [(name, column[rows]) for name, column in columns.items()]


def levelled_columns(points: PointSet) -> list[str]:
    """Return the names of the columns that can be levelled, which are the quantities."""
    names = [name for name in points.names if points.meaning(name).is_quantity]
    if not names:
        raise InputError(f'"{points.names[0]}" is no quantity, so it has no level. Leave --level out.')
    return names


def without_offsets(points: PointSet, found: list[Offsets]) -> PointSet:
    """Return `points` with the offsets subtracted."""
    offsets = {one.name: one.offsets for one in found}
    digest = hashlib.sha256(np.array(list(offsets.values())).tobytes()).hexdigest()[:16]
    return points.mapped(f"levelled {digest}", partial(_subtracted, offsets))


def _in_natural_order(labels: tuple[str, ...]) -> list[int]:
    """Return the indices that sort the labels naturally, with L2 before L10."""

    def parts(row: int) -> list[str | int]:
        return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"([0-9]+)", labels[row]))]

    return sorted(range(len(labels)), key=parts)


def _most_consistent(networks: list[Network], groups: int) -> Network:
    """Return the network whose misfits offsets explain best. Given none, return one of `groups` unconnected groups."""
    best, least = Network(Crossings(*np.empty((len(Crossings._fields), 0), dtype=np.int64)), groups), np.inf
    for network in networks:
        if (misfit := _typical(network.remaining(network.by_crossings))) < _SIMPLER * least:
            best, least = network, misfit
    return best


def _subtracted(offsets: dict[str, np.ndarray], points: LoadedPoints) -> LoadedPoints:
    levelled = {name: points.values[name] - own[points.groups] for name, own in offsets.items()}
    return points.changed(values=points.values | levelled)


def _group_sizes(count: int, points: LoadedPoints) -> np.ndarray:
    assert points.groups is not None
    return np.bincount(points.groups, minlength=count)


def _typical(misfits: np.ndarray) -> float:
    return float(np.median(np.abs(misfits)))


def _rms(misfits: np.ndarray) -> float:
    return float(np.sqrt(np.mean(misfits**2)))
