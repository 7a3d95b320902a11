"""Job files: a `Job` in TOML."""

from __future__ import annotations

import tomllib
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

from tiledinterp.cluster.clusters import Cluster, is_scheduler_file
from tiledinterp.errors import InputError, unknown
from tiledinterp.folders import is_url
from tiledinterp.jobs.job import Job
from tiledinterp.methods.registry import build_method

VERSION = 1
_PATHS = ("inputs", "output", "scheduler", "tls_ca_file", "tls_cert", "tls_key", "log_directory", "mask")
_TYPES: dict[str, tuple[str, tuple[type, ...]]] = {
    "str": ("text", (str,)),
    "int": ("a whole number", (int,)),
    "float": ("a number", (int, float)),
    "bool": ("true or false", (bool,)),
}


def load_job(path: Path) -> Job:
    """Read a job file. Relative paths in it count from its own folder."""
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} cannot be read as a job file in TOML: {error}.") from error
    version = table.pop("version", None)
    if version != VERSION or isinstance(version, bool):
        newer = isinstance(version, int) and version > VERSION
        raise InputError(
            f"{path} has version {version!r}. "
            + ("Upgrade tiledinterp." if newer else f"Start it with: version = {VERSION}")
        )
    built: dict[str, Any] = {}
    if isinstance(table.get("cluster"), dict):
        built["cluster"] = Cluster(**_settings(Cluster, table.pop("cluster"), path, " under [cluster]"))
    if isinstance(table.get("method"), dict):
        settings = table.pop("method")
        built["method"] = build_method(str(settings.pop("name", "")), settings)
    return Job(**_settings(Job, table, path, ""), **built)


def _settings(kind: type, table: dict[str, Any], path: Path, section: str) -> dict[str, Any]:
    """Check `table` against the fields of a dataclass."""
    known, settings = {field.name: field for field in fields(kind)}, {}
    for key, value in table.items():
        if key not in known:
            other, place = (Job, "above the first [section]") if section else (Cluster, "under [cluster]")
            if key in {field.name for field in fields(other)}:
                raise InputError(f'In {path}, "{key}" belongs {place}. Move it there.')
            raise unknown("key", key, known, f" in {path}{section}")
        annotation = str(known[key].type).partition(" |")[0]
        listed = annotation.startswith("list[")
        items = value if listed and isinstance(value, list) else [value]
        if key in ("nodata", "crs", "to_crs", "x", "y", "z", "values"):  # numbers that stand for text
            items = [str(item) if type(item) in (int, float) else item for item in items]
        wording, types = _TYPES.get(annotation.removeprefix("list[").removesuffix("]"), ("a [section]", ()))
        if not all(type(item) in types for item in items):
            raise InputError(f"In {path}, {key} is {value!r}, but it must be {wording}{', or a list' * listed}.")
        if key in _PATHS:
            items = [item if _stays(key, item) else str(path.parent / Path(item).expanduser()) for item in items]
        settings[key] = items if listed else items[0]
    for name, field in known.items():
        if name not in settings and field.default is MISSING and field.default_factory is MISSING:
            raise InputError(f'{path} lacks the key "{name}". Add it.')
    return settings


def _stays(key: str, text: str) -> bool:
    return is_url(text) or (key == "scheduler" and not is_scheduler_file(text)) or (key, text) == ("mask", "hull")
