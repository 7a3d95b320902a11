"""The routes of OGC API - Processes: the process, and submitting, listing and cancelling jobs."""

import json
from collections import Counter
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import FileResponse

from tiledinterp.errors import InputError, byte_size, check_choice
from tiledinterp.service import documents
from tiledinterp.service.access import Caller, OwnJob, Running, base_of
from tiledinterp.service.documents import PROCESS
from tiledinterp.service.job_table import STATUSES, JobFilter, timestamp
from tiledinterp.service.replies import HEADERS, Problem, reply

router = APIRouter()

_PAGE = Path(__file__).parent / "page"
_PAGE_FILES = {"page.js": "text/javascript", "page.css": "text/css", "icon.svg": "image/svg+xml"}
_LISTED, _MOST_LISTED = 1000, 10_000


@router.get("/")
async def landing_page(request: Request, service: Running, f: str | None = None) -> Response:
    """The links to all else, or the web page for a browser."""
    if f == "html" or (f is None and "text/html" in request.headers.get("accept", "")):
        return FileResponse(_PAGE / "index.html", headers=HEADERS | {"Vary": "Accept"})
    return reply(documents.landing_page(base_of(request), service.site.limits), headers={"Vary": "Accept"})


@router.get("/page/{name}", include_in_schema=False)
async def page_file(name: str) -> Response:
    """A part of the web page."""
    if name not in _PAGE_FILES:
        raise Problem(404, "The page has no such part.")
    return FileResponse(_PAGE / name, headers=HEADERS, media_type=_PAGE_FILES[name])


@router.get("/api")
async def definition(request: Request) -> Response:
    """These routes, in OpenAPI."""
    return reply(request.app.openapi(), media_type=documents.OPENAPI)


@router.get("/conformance")
async def conformance() -> Response:
    """The parts of the standard that the service implements."""
    return reply(documents.conformance())


@router.get("/processes")
async def processes(request: Request, user: Caller) -> Response:
    """The one process, grid."""
    base = base_of(request)
    return reply(
        {"processes": [documents.process_summary(base)], "links": [documents.link(f"{base}processes", "self")]}
    )


@router.get("/processes/{process}")
async def process(request: Request, user: Caller, process: str) -> Response:
    """The inputs of the process, which are the keys of a job file."""
    _check_process(process)
    return reply(documents.process_description(base_of(request)))


@router.post("/processes/{process}/execution", status_code=201)
async def execute(request: Request, service: Running, user: Caller, process: str) -> Response:
    """Submit {"inputs": {the keys of a job file}}. The job always runs after the reply."""
    _check_process(process)
    settings = documents.settings_in(await _parsed_body(request, service.site.limits.request_bytes))
    if settings is None:
        raise InputError('The request must be like {"inputs": {"inputs": "survey.csv", "output": "map.tif"}}.')
    job = await service.in_turn(user.name, partial(service.submit, user.name, settings))
    document = documents.status(base_of(request), service.dispatcher.current(job))
    headers = {"Location": document["links"][0]["href"], "Preference-Applied": "respond-async"}
    return reply(document, 201, headers)


@router.get("/jobs")
def jobs(
    request: Request,
    service: Running,
    user: Caller,
    status: Annotated[list[str] | None, Query()] = None,
    process: Annotated[list[str] | None, Query(alias="processID")] = None,
    kind: Annotated[list[str] | None, Query(alias="type")] = None,
    created: Annotated[str | None, Query(alias="datetime")] = None,
    shortest: Annotated[float | None, Query(alias="minDuration")] = None,
    longest: Annotated[float | None, Query(alias="maxDuration")] = None,
    limit: Annotated[int, Query(ge=1)] = _LISTED,
    before: Annotated[int | None, Query(ge=0, lt=2**63)] = None,
) -> Response:
    """The caller's jobs, the newest first."""
    statuses = list(dict.fromkeys(_split(status) or STATUSES))
    for one in statuses:
        check_choice("status", one, STATUSES)
    is_ours = PROCESS in (_split(process) or [PROCESS]) and "process" in (_split(kind) or ["process"])
    wanted = JobFilter(
        user=None if user.is_operator else user.name,
        statuses=statuses if is_ours else [],
        created=_interval(created),
        seconds=(shortest, longest),
        before=before,
        limit=min(limit, _MOST_LISTED) + 1,
    )
    found, base = service.table.listed(wanted), base_of(request)
    links = [documents.link(str(request.url), "self")]
    if len(found) == wanted.limit:
        found.pop()
        links.append(documents.link(str(request.url.include_query_params(before=found[-1].number)), "next"))
    listed = [documents.status(base, service.dispatcher.current(job)) for job in found]
    return reply({"jobs": listed, "links": links})


@router.get("/queue")
def queue(service: Running, user: Caller) -> Response:
    """How many jobs of each user are running, and how many are waiting."""
    counts = Counter((job.user, job.status) for job in service.table.active())
    names = sorted({name for name, _ in counts})
    rows = [{"user": name, "running": counts[name, "running"], "waiting": counts[name, "accepted"]} for name in names]
    return reply({"caller": user.name, "users": rows})


@router.get("/jobs/{job_id}")
def status(request: Request, service: Running, job: OwnJob) -> Response:
    """The status of a job."""
    return reply(documents.status(base_of(request), service.dispatcher.current(job)))


@router.delete("/jobs/{job_id}")
def dismiss(request: Request, service: Running, user: Caller, job: OwnJob) -> Response:
    """Cancel a job. What it has stored stays."""
    service.dispatcher.dismiss(job, user.name)
    return reply(documents.status(base_of(request), service.table.get(job.id) or job))


def _check_process(name: str) -> None:
    if name != PROCESS:
        raise Problem(404, f'The only process is "{PROCESS}".', "no-such-process")


async def _parsed_body(request: Request, most: int) -> Any:
    body = bytearray()
    async for part in request.stream():
        if len(body := body + part) > most:
            raise Problem(413, f"A request may have {byte_size(most)}. Name many inputs by a pattern.")
    try:
        return json.loads(body, parse_int=_whole_number)
    except (ValueError, RecursionError) as error:
        raise InputError(f"The request is not JSON: {error}.") from error


def _whole_number(text: str) -> int:
    if abs(number := int(text)) >= 2**63:  # as in a job file
        raise ValueError(f"the number {text[:30]} is too large")
    return number


def _split(given: list[str] | None) -> list[str]:
    """Return the items of a parameter that is repeated, or separated by commas."""
    return [item for text in given or () for item in text.split(",")]


def _interval(text: str | None) -> tuple[str | None, str | None]:
    """Parse an instant, or an interval such as 2026-01-01T00:00:00Z/.., whose ends may be open."""
    try:
        ends = [None if end in ("", "..") else datetime.fromisoformat(end) for end in (text or "").split("/", 1)]
        texts = [timestamp(end.replace(tzinfo=end.tzinfo or UTC)) if end else None for end in ends]
    except (ValueError, OverflowError) as error:
        raise InputError(f'datetime is "{text}", but it must be like 2026-01-31T12:00:00Z/..') from error
    return texts[0], texts[-1]
