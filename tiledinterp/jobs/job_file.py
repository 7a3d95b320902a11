"""Job files: a `Job` in TOML."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import MISSING, fields, replace
from typing import Any

from tiledinterp.cluster.clusters import Cluster, is_scheduler_file
from tiledinterp.core.settings import JOB_HELP, OPTIONS, READING, Setting, take
from tiledinterp.errors import InputError, unknown
from tiledinterp.folders.locations import Location, beside, is_url
from tiledinterp.jobs.job import Job
from tiledinterp.jobs.toml_files import read_toml
from tiledinterp.methods.registry import build_method

VERSION = 1
REQUIRED = ("inputs", "output")
_PATHS = ("inputs", "output", "like", "scheduler", "tls_ca_file", "tls_cert", "tls_key", "log_directory")
_KINDS = {"str": str, "int": int, "float": float, "bool": bool}
_WORDING = {str: "text", int: "a whole number", float: "a number", bool: "true or false", dict: "a [section]"}


def _keys_of(kind: type) -> dict[str, Setting]:
    """Return the fields of a dataclass as settings, typed by annotations such as ``list[str] | None``."""
    keys = {}
    for field in fields(kind):
        annotation = str(field.type).partition(" |")[0]
        if annotation.startswith("Mapping"):  # the fields from here on are no keys
            break
        keys[field.name] = Setting(
            field.name,
            _KINDS.get(annotation.removeprefix("list[").removesuffix("]"), dict),
            JOB_HELP.get(field.name, ""),
            default=None if field.default is MISSING else field.default,
            many=annotation.startswith("list["),
            numbers_are_text=field.name.endswith("crs"),
            is_path=field.name in _PATHS,
        )
    return keys


JOB_KEYS = _keys_of(Job) | {setting.name: setting for setting in (*READING, *OPTIONS)}
CLUSTER_KEYS = _keys_of(Cluster)


def load_job(path: Location) -> Job:
    """Read a job file. Relative paths in it are resolved against the file's own folder."""
    return job_of(read_toml(path), path)


def job_of(table: Mapping[str, Any], path: Location) -> Job:
    """Make a job of the keys of a job file. `path` names it in messages, and its folder is where paths start."""
    table = copy.deepcopy(dict(table))
    _check_version(table.pop("version", None), path)

    sections: dict[str, Any] = {}
    if isinstance(table.get("cluster"), dict):
        sections["cluster"] = Cluster(**_checked(table.pop("cluster"), CLUSTER_KEYS, path))
    if isinstance(table.get("method"), dict):
        settings = table.pop("method")
        sections["method"] = build_method(str(settings.pop("name", "")), settings)

    given = _checked(table, JOB_KEYS, path)
    for name in REQUIRED:
        if name not in given:
            raise InputError(f'{path} lacks the key "{name}". Add it.')
    reading = take(given, READING)
    options = take(given, OPTIONS)
    return Job(reading=reading, options=options, **given, **sections)


def _check_version(version: Any, path: Location) -> None:
    if version == VERSION and not isinstance(version, bool):
        return
    newer = isinstance(version, int) and version > VERSION
    way_out = "Upgrade tiledinterp." if newer else f"Start it with: version = {VERSION}"
    raise InputError(f"{path} has version {version!r}. {way_out}")


def _checked(table: dict[str, Any], keys: dict[str, Setting], path: Location) -> dict[str, Any]:
    for key in table:
        if key in keys:
            continue
        if key in JOB_KEYS or key in CLUSTER_KEYS:
            place = "above the first [section]" if key in JOB_KEYS else "under [cluster]"
            raise InputError(f'In {path}, "{key}" belongs {place}. Move it there.')
        section = " under [cluster]" if keys is CLUSTER_KEYS else ""
        raise unknown("key", key, keys, f" in {path}{section}")
    return {key: _value(keys[key], value, path) for key, value in table.items()}


def _value(setting: Setting, value: Any, path: Location) -> Any:
    if setting.named_paths:
        return _named_paths(setting, value, path)
    if type(value) is setting.structure:
        return value  # the option's `Step` checks it
    items = value if setting.many and isinstance(value, list) else [value]
    if setting.numbers_are_text:
        items = [str(item) if type(item) in (int, float) else item for item in items]

    accepted = (int, float) if setting.kind is float else (setting.kind,)
    if not all(type(item) in accepted for item in items):
        wanted = _WORDING[setting.kind] + (", or a list" if setting.many else "")
        raise InputError(f"In {path}, {setting.name} is {value!r}, but it must be {wanted}.")

    items = [beside(path, item) if _counts_from_the_job(setting, item, path) else item for item in items]
    return items if setting.many else items[0]


def _named_paths(setting: Setting, value: Any, path: Location) -> dict[str, str]:
    """Return paths by name, given a TOML table or texts of the form NAME=PATH, as the flag takes them."""
    texts = [f"{name}={file}" for name, file in value.items()] if isinstance(value, dict) else value
    pairs = [text.partition("=") for text in _value(replace(setting, named_paths=False), texts, path)]
    if not all(name and file for name, _, file in pairs):
        raise InputError(f'In {path}, {setting.name} is {value!r}, but it must be like {{ elevation = "dem.tif" }}.')
    return {name: _value(Setting(name, str, is_path=True), file, path) for name, _, file in pairs}


def _counts_from_the_job(setting: Setting, value: Any, path: Location) -> bool:
    """Tell whether `value` is a path that counts from the job file's folder. The cluster's files are on a disk."""
    if not setting.is_path or value in setting.keywords or (is_url(path) and setting.name in CLUSTER_KEYS):
        return False
    return setting.name != "scheduler" or is_scheduler_file(value)
