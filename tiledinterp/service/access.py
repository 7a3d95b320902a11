"""What a route needs before it runs: the service, the caller, and the caller's job."""

import base64
from contextlib import suppress
from typing import Annotated

from fastapi import Depends, Request
from fastapi.security import HTTPBearer

from tiledinterp.service.job_table import JobRecord
from tiledinterp.service.replies import Problem
from tiledinterp.service.running import Service
from tiledinterp.service.tokens import User, holder_of


async def _service(request: Request) -> Service:
    return request.app.state.service


Running = Annotated[Service, Depends(_service)]


def _caller(
    request: Request, service: Running, documented: Annotated[object, Depends(HTTPBearer(auto_error=False))]
) -> User:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic":  # GDAL and QGIS can send a password, which is then the token
        with suppress(ValueError):
            token = base64.b64decode(token).decode().rpartition(":")[2]
    user = holder_of(service.table.database, token.strip()) if scheme.lower() in ("bearer", "basic") else None
    if user is None:
        detail = (
            'Send a valid token, as "Authorization: Bearer TOKEN". The operator makes one with `tiledinterp token`.'
        )
        raise Problem(401, detail, headers={"WWW-Authenticate": "Bearer"})
    return user


Caller = Annotated[User, Depends(_caller)]


def _own_job(service: Running, user: Caller, job_id: str) -> JobRecord:
    job = service.table.get(job_id)
    if job is None or not (job.user == user.name or user.is_operator):
        raise Problem(404, f'You have no job "{job_id[:80]}".', "no-such-job")
    return job


OwnJob = Annotated[JobRecord, Depends(_own_job)]


def base_of(request: Request) -> str:
    """Return the service's URL as the client calls it, with a slash at its end."""
    return str(request.base_url)
