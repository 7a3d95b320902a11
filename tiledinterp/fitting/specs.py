"""Writing a method as a spec, such as ``shepard:power=2,neighbors=12``. `methods.registry` reads them."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import fields
from typing import Any
from urllib.parse import quote

import numpy as np

# A method lives in the module of its name unless it says otherwise, and is imported when it is first asked for.
METHODS = {
    "auto": "selection.auto.Auto",
    "nearest": "Nearest",
    "average": "Average",
    "shepard": "Shepard",
    "kernel-shepard": "KernelShepard",
    "kernel": "methods.kernel_smoother.KernelSmoother",
    "rbf": "RBF",
    "compact-rbf": "CompactRBF",
    "multilevel-rbf": "MultilevelRBF",
    "local-rbf": "LocalRBF",
    "inverse": "Inverse",
    "linear": "Linear",
    "natural": "Natural",
    "cell": "Cell",
    "piecewise": "methods.profiles.Piecewise",
    "polynomial": "methods.profiles.Polynomial",
    "rational": "methods.profiles.Rational",
    "trigonometric": "methods.profiles.Trigonometric",
}
NAMES = {target.rpartition(".")[2]: name for name, target in METHODS.items()}


def method_name(method: Any) -> str:
    """Return the registered name of a built-in method, or the name of any other class."""
    kind = type(method)
    return NAMES.get(kind.__name__, kind.__name__) if kind.__module__.startswith("tiledinterp.") else kind.__name__


def format_spec(method: Any) -> str:
    """Write the shortest spec that builds `method` again. Arrays and functions appear as digests."""
    if _each_column(method) is not None:
        return "+".join(f"{quote(column, safe='')}@{spec}" for column, spec in method_settings(method).items())
    defaults = default_settings(type(method))
    changed = [f"{key}={text}" for key, text in method_settings(method).items() if text != defaults[key]]
    return ":".join(filter(None, [method_name(method), ",".join(changed)]))


def method_settings(method: Any) -> dict[str, str]:
    """Write every setting of `method` as in a spec. For a method per column, write the spec of each column."""
    if (each := _each_column(method)) is not None:
        return {column: format_spec(own) for column, own in each.items()}
    return {field.name: format_value(getattr(method, field.name)) for field in fields(method)}


def default_settings(kind: Any) -> dict[str, str]:
    """Write the default of every setting as in a spec."""
    return {field.name: format_value(field.default) for field in fields(kind)}


def format_value(value: Any) -> str:
    """Write a value so that `parse_value` reads it back."""
    if isinstance(value, np.ndarray):
        digest = hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()[:16]
        return f"<{'x'.join(map(str, value.shape))} array {digest}>"
    if isinstance(value, tuple | list):
        return "/".join(map(format_value, value)) + "/" * (len(value) == 1)
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    if callable(value):
        return f"<function {getattr(value, '__name__', type(value).__name__)}>"
    return str(value).lower()


def _each_column(method: Any) -> Mapping[str, Any] | None:
    return getattr(method.traits, "per_column", None)
