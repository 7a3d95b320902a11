"""The JSON documents of OGC API - Processes, Part 1. `base` is the service's URL, with a slash at its end."""

from __future__ import annotations

import math
import re
from typing import Any
from urllib.parse import quote

from tiledinterp._version import __version__
from tiledinterp.core.settings import Setting
from tiledinterp.folders.locations import is_url, name_of, suffix_of
from tiledinterp.jobs.job_file import JOB_KEYS, REQUIRED
from tiledinterp.service.job_table import JobRecord
from tiledinterp.service.site import Limits

PROCESS = "grid"
OPENAPI = "application/vnd.oai.openapi+json;version=3.0"
MEDIA_TYPES = {
    ".zarr": "application/vnd.zarr",
    ".tif": "image/tiff; application=geotiff",
    ".tiff": "image/tiff; application=geotiff",
    ".nc": "application/netcdf",
    ".csv": "text/csv",
}
_JSON = "application/json"
_RELATION = "http://www.opengis.net/def/rel/ogc/1.0/"
_CLASSES = ("core", "ogc-process-description", "json", "job-list", "dismiss")
_TYPES = {str: "string", int: "integer", float: "number", bool: "boolean", list: "array", dict: "object"}
_OUTPUTS = {
    "grid": ("The grid, in the format of the output's suffix.", {"type": "string", "format": "binary"}),
    "summary": ("What the command prints with --json, with the notices.", {"type": "object"}),
    "map": ("A picture of the grid.", {"type": "string", "format": "binary", "contentMediaType": "image/png"}),
    "log": ("What happened to the job.", {"type": "string", "contentMediaType": "text/plain"}),
}

Document = dict[str, Any]


def link(href: str, relation: str, media_type: str = _JSON) -> Document:
    """Return a link."""
    return {"href": href, "rel": relation, "type": media_type}


def landing_page(base: str, limits: Limits) -> Document:
    """Return the root document, which also states the limits."""
    return {
        "title": "tiledinterp",
        "description": f"Grids scattered measurements, with tiledinterp {__version__}.",
        "limits": vars(limits),
        "links": [
            link(base, "self"),
            link(f"{base}?f=html", "alternate", "text/html"),
            link(f"{base}api", "service-desc", OPENAPI),
            link(f"{base}conformance", f"{_RELATION}conformance"),
            link(f"{base}processes", f"{_RELATION}processes"),
            link(f"{base}jobs", f"{_RELATION}job-list"),
        ],
    }


def conformance() -> Document:
    """Return the classes of the standard that the service implements."""
    return {"conformsTo": [f"http://www.opengis.net/spec/ogcapi-processes-1/1.0/conf/{name}" for name in _CLASSES]}


def process_summary(base: str) -> Document:
    """Return the entry of our one process in the list of processes."""
    own = f"{base}processes/{PROCESS}"
    return {
        "id": PROCESS,
        "version": __version__,
        "title": "Grid scattered points",
        "description": "The inputs are the keys of a job file. Paths count from the service's root.",
        "jobControlOptions": ["async-execute", "dismiss"],
        "outputTransmission": ["reference"],
        "links": [link(own, "self"), link(f"{own}/execution", f"{_RELATION}execute")],
    }


def process_description(base: str) -> Document:
    """Describe the process, with an input for each key of a job file."""
    inputs = {name: _input(setting) for name, setting in JOB_KEYS.items() if name != "cluster"}
    outputs = {
        name: {"title": name, "description": text, "schema": schema} for name, (text, schema) in _OUTPUTS.items()
    }
    return process_summary(base) | {"inputs": inputs, "outputs": outputs}


def settings_in(request: Any) -> dict[str, Any] | None:
    """Return the keys of a job file that an execution `request` holds, or None if it has another form."""
    if not isinstance(request, dict) or not isinstance(request.get("inputs"), dict):
        return None
    return {name: _bare(name, given) for name, given in request["inputs"].items() if given is not None}


def status(base: str, job: JobRecord) -> Document:
    """Return the status of a job."""
    own = f"{base}jobs/{job.id}"
    links = [link(own, "self"), link(f"{own}/log", "describedby", "text/plain")]
    if job.status in ("successful", "failed"):
        links.append(link(f"{own}/results", _RELATION + ("results" if job.status == "successful" else "exceptions")))
    shown = ("status", "progress", "message", "user", "output", "created", "started", "finished", "updated")
    known = {name: value for name in shown if (value := getattr(job, name)) is not None}
    return {"type": "process", "processID": PROCESS, "jobID": job.id, **known, "links": links}


def results(base: str, job: JobRecord) -> Document:
    """Return the results of a successful job."""
    own = f"{base}jobs/{job.id}"
    grid = job.output if is_url(job.output) else f"{own}/files/{quote(name_of(job.output))}"
    return {
        "grid": link(grid, "enclosure", MEDIA_TYPES[suffix_of(job.output)]),
        "summary": {"value": _finite(job.summary), "mediaType": _JSON},
        "map": link(f"{own}/map.png", "preview", "image/png"),
        "log": link(f"{own}/log", "describedby", "text/plain"),
    }


def _input(setting: Setting) -> Document:
    schema: Document = {"type": _TYPES[setting.kind]}
    if others := [kind for kind in (setting.structure, dict if setting.name == "method" else None) if kind]:
        schema = {"oneOf": [schema, {"type": _TYPES[others[0]]}]}
    elif re.fullmatch(r"[a-z]+(\|[a-z]+)+", setting.metavar or ""):
        schema["enum"] = str(setting.metavar).split("|")
    if setting.default not in (None, ()):
        schema["default"] = setting.default
    occurs = {"minOccurs": int(setting.name in REQUIRED), "maxOccurs": "unbounded" if setting.many else 1}
    return {"title": setting.name, "description": setting.help, **occurs, "schema": schema}


def _bare(name: str, given: Any) -> Any:
    """Take a value out of the standard's wrapper, {"value": ...}."""
    if isinstance(given, list):
        return [one["value"] if _is_wrapped(one) else one for one in given]
    if not _is_wrapped(given):
        return given
    is_table = name in JOB_KEYS and JOB_KEYS[name].structure is dict  # kinds may well name a column "value"
    return given if is_table and isinstance(given["value"], str) and "=" not in given["value"] else given["value"]


def _is_wrapped(given: Any) -> bool:
    return isinstance(given, dict) and given.keys() - {"mediaType", "encoding", "schema"} == {"value"}


def _finite(value: Any) -> Any:
    """Replace NaN and infinities, which JSON lacks, with None."""
    if isinstance(value, dict):
        return {key: _finite(one) for key, one in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
