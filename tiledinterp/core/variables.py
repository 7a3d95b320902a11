"""What a variable of the output is. The options, the reviews and the stored attributes all go by this."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from tiledinterp.core.meanings import Meaning
from tiledinterp.core.units import period_of


@dataclass(frozen=True, kw_only=True)
class Variable:
    """One array of the output: a value column, or a layer beside it."""

    name: str
    kind: str
    """A "number", a "direction", an "axis" or a "class" estimates what a sample would measure. Only a number is ever
    clipped, and only the two angles are wrapped. The other kinds are "count", "total", "spread", "ratio" and
    "distance"."""
    unit: str | None = None
    range: tuple[float, float] = (-math.inf, math.inf)
    """The lowest and the highest value that it can have."""
    column: str | None = None
    """The value column that it describes. It is blank wherever that column is. Without one, it is never blank."""
    labels: tuple[str, ...] = ()
    """The name of each code, for a class that was given as text."""
    described: Mapping[str, Any] = field(default_factory=dict)
    """Further attributes, such as "long_name"."""

    @classmethod
    def of_column(cls, name: str, meaning: Meaning, attributes: Mapping[str, Any]) -> Variable:
        """Describe the estimate of a value column that has these `attributes` in the input."""
        kind, unit = "class" if meaning.labels else meaning.kind or "number", attributes.get("units")
        left_out = ("positive", "units_metadata", *(() if kind == "class" else ("flag_values", "flag_meanings")))
        described = {key: value for key, value in attributes.items() if key not in left_out}
        variable = cls(name=name, kind=kind, unit=unit, column=name, labels=meaning.labels, described=described)
        return replace(variable, unit=unit or "degree", range=(0, variable.period)) if variable.period else variable

    @classmethod
    def of_counts(cls, name: str, column: str | None) -> Variable:
        """Describe the number of samples in each cell."""
        described = {"long_name": "samples in the cell"}
        return cls(name=name, kind="count", unit="1", range=(0, math.inf), column=column, described=described)

    @property
    def period(self) -> float | None:
        """The angle at which it repeats, if it is a direction or an axis."""
        return period_of(self.kind, self.unit)

    def attributes(self) -> dict[str, Any]:
        """Return the attributes that the output gives it."""
        attributes = {**self.described, "kind": self.kind} | ({"units": self.unit} if self.unit else {})
        if any(map(math.isfinite, self.range)):  # not CF's valid_range, by which readers would mask derived values
            attributes["range"] = "/".join(f"{end:.15g}" if math.isfinite(end) else "none" for end in self.range)
        if self.labels:  # CF separates the meanings by spaces
            words = " ".join(re.sub(r"\s+", "_", label) for label in self.labels)
            attributes |= {"flag_values": list(map(float, range(len(self.labels)))), "flag_meanings": words}
        return attributes
