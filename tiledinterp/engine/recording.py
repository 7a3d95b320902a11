"""Taking the ledger of a run: the census of its rows, and what its fit took from the survey as a whole."""

from __future__ import annotations

import hashlib
import json
import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tiledinterp.core.meanings import Meaning
from tiledinterp.engine.fingerprint import method_identity
from tiledinterp.engine.gridder import Gridder
from tiledinterp.engine.plan import Plan
from tiledinterp.engine.stacked import AnyGridder
from tiledinterp.fitting.guards import GuardedSurface
from tiledinterp.fitting.specs import format_spec
from tiledinterp.levelling.groups import group_labels
from tiledinterp.methods.base import drift_of
from tiledinterp.partition.identity import row_hashes
from tiledinterp.partition.inputs import Input
from tiledinterp.series.splitting import Series
from tiledinterp.series.stack import label_text
from tiledinterp.spatial.census import Census
from tiledinterp.spatial.equal_rows import mixed_bits
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.reach import is_fenced
from tiledinterp.store.ledger import Ledger
from tiledinterp.store.tiling import Tiling

DRIFT = "drift"
"""The key of the covariates' effects among the estimates. The other keys are the names of options."""
_CELLS_PER_TILE = 8  # at least, along its shortest edge; finer cells would hardly spare a tile


class Findings(NamedTuple):
    """The fields of a `Ledger` that come from the fit."""

    estimates: dict[str, Any]
    outliers: np.ndarray


def findings_of(gridder: AnyGridder) -> Findings:
    """Return what a gridder took from the whole survey. A series has none of that, since each step stands alone."""
    if not isinstance(gridder, Gridder):
        return Findings({}, np.empty((0, 0)))
    estimates = {name: operation.record for name, operation in gridder.operations.items()}
    if (drift := drift_of(gridder.model)) is not None:
        estimates[DRIFT] = {name: array.tolist() for name, array in drift.arrays().items()}
    tables = [
        np.column_stack([surface.outlying, np.full(len(surface.outlying), columns[0])])
        for columns, surface in gridder.model.parts
        if isinstance(surface, GuardedSurface) and surface.outlying is not None
    ]
    return Findings(json.loads(json.dumps(estimates)), np.concatenate(tables) if tables else np.empty((0, 0)))


def first_ledger(plan: Plan, census: Census, fingerprint: str, attributes: dict[str, Any], found: Findings) -> Ledger:
    """Return the ledger of a run that has fitted, but has stored no tile yet."""
    return Ledger(
        fingerprint=fingerprint,
        tiling=with_text_labels(plan.tiling),
        dtype=plan.dtype,
        variables=list(plan.variables),
        asked=format_spec(plan.method),
        attributes=attributes,
        first_spacing=mean_spacing(plan),
        basis=basis_of(plan),
        census=census,
        bounds=[list(plan.points.extent.lower), list(plan.points.extent.upper)],
        is_fenced=is_fenced(plan.points.extent, plan.grid),
        estimates=found.estimates,
        outliers=found.outliers,
        changes={},
        **Ledger.no_tiles(plan.tiling, len(plan.variables)),
    )


def mean_spacing(plan: Plan) -> float:
    """Return the mean spacing of the samples of one map."""
    extent = plan.points.survey.extent
    return replace(extent, count=math.ceil(extent.count / plan.tiling.stack.size)).spacing(metres=True)


def with_text_labels(tiling: Tiling) -> Tiling:
    """Return the tiling with its time steps labelled as a ledger has them."""

    def text(label: Any) -> str:  # 2 is the same step after 2.5 has made the labels floats
        return label_text(int(label) if isinstance(label, np.floating) and label.is_integer() else label)

    labels = tuple(np.array(list(map(text, own))) for own in tiling.stack.labels)
    return replace(tiling, stack=replace(tiling.stack, labels=labels))


def basis_of(plan: Plan) -> str:
    """Return `Ledger.basis`. The groups of a levelled survey are left to the census."""
    options = {name: identity for name, identity in plan.options.identities.items() if name != "level"}
    basis = [options, plan.options.versions, plan.variable_attributes, method_identity(plan.method)[1:]]
    basis += [repr(plan.fitted_for)] * (plan.fitted_for is not None)
    return hashlib.sha256(json.dumps(basis, sort_keys=True, default=str).encode()).hexdigest()


def take_census(plan: Plan, opened: Input) -> Census:
    """Count the rows by place, or by time step. Only a series or a levelled survey has to be read again for that."""
    groups = Meaning(labels=group_labels(plan.points)) if "level" in plan.options.steps else None
    if plan.tiling.stack:
        return Census.total(plan.points.gathered(partial(_census_of, groups, plan.series)), bounded=False)
    census = Census.total(plan.points.gathered(partial(_census_of, groups, None))) if groups else opened.census()
    shortest = min(np.multiply(plan.tiling.tile_shape[::-1], plan.grid.spacing))
    return census.coarsened(math.floor(math.log2(shortest / _CELLS_PER_TILE)))


def _census_of(groups: Meaning | None, series: Series | None, points: LoadedPoints) -> Census:
    hashes = row_hashes(points)
    if groups is not None and points.groups is not None:
        hashes = mixed_bits([(hashes >> np.uint64(11)).astype(float), groups.lasting(points.groups.astype(float))])
    return Census.of(points.coords, hashes) if series is None else Census.by_number(series.numbers(points), hashes)
