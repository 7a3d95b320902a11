"""What a result says of how it was made."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

from tiledinterp.fitting.specs import format_spec, method_settings
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method, Model
from tiledinterp.store import conventions


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """The part of a plan that its result records. It holds no points, so it is cheap to send."""

    method: Method
    options: dict[str, Any]
    versions: dict[str, int]
    sources: tuple[str, ...]
    variables: list[str]
    grid: Grid
    points_used: int

    def attributes(self, model: Model | None = None) -> dict[str, Any]:
        """Return the root attributes of the output. Given the `model`, they hold the settings that it resolved."""
        method = self.method if model is None else model.method
        attributes = conventions.provenance(
            method=format_spec(method),
            settings=method_settings(method) | self.options,
            inputs=self.sources,
            variables=self.variables,
            grid=self.grid,
        )
        attributes["points_used"] = self.points_used
        attributes |= self.versions
        if model is not None and model.cv_rmse:
            attributes["cv_rmse"] = json.dumps(model.cv_rmse)
        if model is not None and model.effects:
            attributes["covariates"] = json.dumps(model.effects, ensure_ascii=False)
        return attributes
