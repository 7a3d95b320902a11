"""Building a method from its name, or from a spec such as ``shepard:power=2,neighbors=12``."""

from __future__ import annotations

import importlib
import inspect
import re
from dataclasses import fields, replace
from typing import Any
from urllib.parse import unquote

from tiledinterp.errors import InputError, unknown
from tiledinterp.fitting.specs import METHODS, NAMES
from tiledinterp.fitting.user_methods import check_class
from tiledinterp.methods.base import Method
from tiledinterp.methods.per_column import PerColumn

ALIASES = {"idw": "shepard"}
DEFAULT = "auto"
_NEXT_COLUMN = re.compile(r"\+(?=[^+@]*@)")  # and not the sign in 1e+20


def method_class(name: str) -> type[Method]:
    """Return the class that is registered as `name`."""
    key = name.strip().lower().replace("_", "-")
    key = ALIASES.get(key, key)
    if key not in METHODS:
        raise unknown("method", name, METHODS)
    module, _, attribute = METHODS[key].rpartition(".")
    return getattr(importlib.import_module(f"tiledinterp.{module or 'methods.' + key.replace('-', '_')}"), attribute)


def as_method(method: Method | str | None) -> Method:
    """Accept a method, a spec, or None for the default."""
    if method is None or isinstance(method, str):
        return parse_spec(DEFAULT if method is None else method)
    if not isinstance(method, Method):
        raise InputError(f'method is {method!r}. Give an instance such as Shepard(), or a spec such as "shepard".')
    check_class(method)
    return method


def parse_spec(spec: str) -> Method:
    """Build a method from ``name`` or ``name:field=value,...``. Lists are written with slashes: ``30/2``.

    ``column@spec+column@spec`` gives each column its own.
    """
    if "@" in spec:
        named = (part.partition("@") for part in _NEXT_COLUMN.split(spec))
        return PerColumn(methods=tuple((unquote(column.strip()), parse_spec(own)) for column, _, own in named))
    name, settings = split_spec(spec)
    return build_method(name, {key: parse_value(text) for key, text in settings.items()})


def split_spec(spec: str) -> tuple[str, dict[str, str]]:
    """Return a spec's name, and the text of each of its settings."""
    name, _, rest = spec.partition(":")
    settings: dict[str, str] = {}
    for item in filter(str.strip, rest.split(",")):
        key, equals, text = item.partition("=")
        key = key.strip().replace("-", "_")
        if not equals or key in settings:
            raise InputError(
                f'"{item}" in the method "{spec}" is not a new field=value. '
                "Write it like shepard:power=2,anisotropy=30/2."
            )
        settings[key] = text.strip()
    return name, settings


def build_method(name: str, settings: dict[str, Any]) -> Method:
    """Build the method `name`, with a helpful error for a field that it lacks."""
    kind = method_class(name)
    _check_fields(kind, settings)
    return kind(**settings)


def with_settings(method: Method, settings: dict[str, Any]) -> Method:
    """Return `method` with some settings changed."""
    _check_fields(type(method), settings)
    return replace(method, **settings)


def _check_fields(kind: type[Method], settings: dict[str, Any]) -> None:
    known = [field.name for field in fields(kind)]
    for key in settings:
        if key not in known:
            raise unknown(
                "setting", key, known or ["(none)"], f' of the method "{NAMES.get(kind.__name__, kind.__name__)}"'
            )


def parse_value(text: str) -> Any:
    """Return the number, list, None or word that `text` spells."""
    if "/" in text:
        return tuple(parse_value(part) for part in text.split("/") if part)
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return {"none": None, "true": True, "false": False}.get(text.lower(), text)


def field_help(kind: type[Method]) -> dict[str, str]:
    """Return what the docstring of a built-in method says of each setting, following any "As for" to its source."""
    section = (inspect.getdoc(kind) or "").partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    found = {}
    for names, lines in re.findall(r"(?m)^(\w[\w, ]*).*((?:\n +.*)+)", section):
        for name in names.replace(",", " ").split():
            found[name] = " ".join(lines.split())
            if other := re.match(r"As for `(\w+)`\.", found[name]):
                found[name] = field_help(method_class(NAMES[other[1]]))[name] + found[name][other.end() :]
    return {field.name: found[field.name] for field in fields(kind)}
