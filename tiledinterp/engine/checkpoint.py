"""Keeping a fit in the store, so that no later run and no other shard tunes or solves again."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from typing import Any

from tiledinterp.engine.gridder import Gridder
from tiledinterp.engine.plan import Plan
from tiledinterp.errors import notify
from tiledinterp.methods.base import Method, Model
from tiledinterp.methods.registry import build_method, method_name, method_settings, parse_value
from tiledinterp.store.arrays import load_arrays, save_arrays
from tiledinterp.store.grid_store import GridStore


@dataclass(frozen=True)
class Checkpoint:
    """The resolved settings and the notices as JSON, and each global solve as plain arrays."""

    store: GridStore
    run: str | None
    """If given, only what this run saved counts: it is replacing the store."""

    def description(self) -> dict[str, Any] | None:
        """What `save` wrote, or None."""
        try:
            found = json.loads(self.store.folder.read(self.store.key("fit.json")) or "")
        except ValueError:
            return None
        return found if self.run in (None, found["run"]) else None

    def save(self, gridder: Gridder, attributes: dict[str, Any]) -> None:
        """Write the arrays, and then the description that vouches for them."""
        model, store = gridder.model, self.store
        solves = [surface.arrays() for _, surface in model.parts]
        for number, arrays in enumerate(solves if all(solves) else ()):
            save_arrays(store.folder, store.key(f"work/solve{number}.npz"), arrays)
        described: dict[str, Any] = {
            "method": method_name(model.method),
            "settings": method_settings(model.method),
            "run": self.run,
        }
        described |= {"notices": gridder.notices, "attributes": attributes}
        store.folder.write(store.key("fit.json"), json.dumps(described, indent=1).encode())

    def fit(self, plan: Plan, points: Any) -> Model:
        """The saved model, or else a new one."""
        if (found := self.description()) is None:
            return plan.method.fit(points, plan.grid)
        method, groups = _resolved(plan.method, found["method"], found["settings"]), points.complete_groups()
        solves = [load_arrays(self.store.folder, self.store.key(f"work/solve{n}.npz")) for n in range(len(groups))]
        for message in found["notices"]:
            notify(message)
        if not all(solves):
            return method.fit(points, plan.grid)
        parts = tuple(
            (columns, method._restore(arrays or {}, group.extent, plan.grid))
            for (columns, group), arrays in zip(groups, solves, strict=True)
        )
        return Model(method, tuple(points.names), points.extent, parts)


def _resolved(given: Method, name: str, settings: dict[str, str]) -> Method:
    """Settings that did not change stay as given, since arrays and functions cannot be read back from text."""
    if name != method_name(given):
        return build_method(name, {key: parse_value(text) for key, text in settings.items()})
    before = method_settings(given)
    return replace(given, **{key: parse_value(text) for key, text in settings.items() if text != before[key]})
