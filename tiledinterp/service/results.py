"""The routes to what a job has made: its summary, its log, a picture, and the files of the grid."""

import os
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import FileResponse

from tiledinterp.folders.locations import is_url, name_of, suffix_of
from tiledinterp.service import documents
from tiledinterp.service.access import Caller, OwnJob, Running, base_of
from tiledinterp.service.job_table import ACTIVE, JobRecord
from tiledinterp.service.replies import HEADERS, Problem, reply
from tiledinterp.service.running import Service

router = APIRouter(prefix="/jobs/{job_id}")


async def _successful(job: OwnJob) -> JobRecord:
    if job.status in ACTIVE:
        raise Problem(404, f"The job is {job.status}, and has no results yet.", "result-not-ready")
    if job.status != "successful":
        raise Problem(400 if job.status == "failed" else 410, job.message)
    return job


Successful = Annotated[JobRecord, Depends(_successful)]


@router.get("/results")
async def results(request: Request, job: Successful) -> Response:
    """The summary, and links to the grid, its picture and the log."""
    return reply(documents.results(base_of(request), job))


@router.get("/log")
def log(service: Running, job: OwnJob) -> Response:
    """What has happened to the job so far, with its notices."""
    path = service.dispatcher.log_of(job)
    return Response(path.read_bytes() if path.exists() else b"", headers=HEADERS, media_type="text/plain")


@router.get("/map.png")
async def picture(service: Running, user: Caller, job: Successful) -> Response:
    """A map of the first variable."""
    if (image := service.kept_picture(job)) is None:
        _check_not_replaced(service, job)
        image = await service.in_turn(user.name, partial(service.draw, job))
    return Response(image, headers=HEADERS, media_type="image/png")


@router.get("/files/{name:path}")
@router.head("/files/{name:path}", include_in_schema=False)
def download(service: Running, job: Successful, name: str) -> Response:
    """The output, or a file of its Zarr store. A request may ask for ranges of bytes."""
    first, _, inner = name.partition("/")
    path = service.site.root / job.output / inner
    is_its_own = first == name_of(job.output) and not is_url(job.output) and name.isprintable()
    # A path that is its own real path has no link and no "..", and so is still within the output.
    if not (is_its_own and path.is_relative_to(service.site.root / job.output) and os.path.realpath(path) == str(path)):
        raise Problem(404, "The job's output has no such file.")
    _check_not_replaced(service, job)
    if not inner and path.is_dir():
        return reply({"description": "This is a Zarr store. Open this URL with xarray, zarr or GDAL."})
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises for a name that is too long)
        raise Problem(404, "The job's output has no such file.")
    media_type = "application/octet-stream" if inner else documents.MEDIA_TYPES[suffix_of(job.output)]
    return FileResponse(path, headers=HEADERS, media_type=media_type, filename=path.name)


def _check_not_replaced(service: Service, job: JobRecord) -> None:
    if later := service.table.replacement_of(job):
        raise Problem(410, f"The job {later.id} of {later.user} has replaced this job's output.")
    if service.table.owners_of(job.output).get(job.output) != job.user:
        raise Problem(410, "The output was deleted. Submit the job again.")
