"""Replies in JSON, and errors in the form of RFC 7807."""

from __future__ import annotations

import json
import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from tiledinterp.core.confinement import OutOfBoundsError
from tiledinterp.errors import InputError, without_credentials
from tiledinterp.service.admission import QueueFullError

_EXCEPTIONS = "http://www.opengis.net/def/exceptions/ogcapi-processes-1/1.0/"
_STATUSES = {OutOfBoundsError: HTTPStatus.FORBIDDEN, QueueFullError: HTTPStatus.TOO_MANY_REQUESTS}
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; "
    "connect-src 'self'; form-action 'none'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "private, no-cache",
}
"""For every reply. A user's text is never taken for a page, and the page loads nothing from other sites."""


class Problem(HTTPException):
    """An error for the client. `kind` is the standard's name for it, if it has one."""

    def __init__(self, status: int, detail: str, kind: str = "", headers: Mapping[str, str] | None = None) -> None:
        super().__init__(status, detail, headers)
        self.kind = kind


def reply(document: Any, status: int = 200, headers: Mapping[str, str] | None = None, media_type: str = "") -> Response:
    """Return a `document` as JSON in ASCII, which holds any text that a user may have sent."""
    return Response(json.dumps(document), status, {**HEADERS, **(headers or {})}, media_type or "application/json")


def explain_errors(app: FastAPI) -> None:
    """Let every failure of a route become a reply that says why."""
    for kind in (HTTPException, RequestValidationError, InputError, OSError, Exception):
        app.add_exception_handler(kind, _explained)


async def _explained(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        status, detail = HTTPStatus(error.status_code), error.detail
    elif isinstance(error, RequestValidationError):
        status, detail = HTTPStatus.BAD_REQUEST, " ".join(f"{one['loc'][-1]}: {one['msg']}." for one in error.errors())
    elif isinstance(error, InputError):
        status, detail = _STATUSES.get(type(error), HTTPStatus.BAD_REQUEST), str(error)
    elif not isinstance(error, OSError):  # the server logs its traceback
        status, detail = HTTPStatus.INTERNAL_SERVER_ERROR, "The service has failed. Its operator's log has the cause."
    else:
        logging.getLogger("tiledinterp.service").error(f"A request has failed: {error}")
        status, detail = HTTPStatus.SERVICE_UNAVAILABLE, f"The service cannot reach its storage: {error}."
    kind = getattr(error, "kind", "")
    document = {"type": _EXCEPTIONS + kind if kind else "about:blank", "title": status.phrase, "status": status.value}
    return reply(document | {"detail": without_credentials(detail)}, status.value, getattr(error, "headers", None))
