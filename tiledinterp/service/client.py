"""A client of the service. It needs only the standard library, so that any install can submit jobs."""

from __future__ import annotations

import http.client
import json
import math
import ssl
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, urlsplit

from tiledinterp.errors import HostError, InputError

_PATIENCE = 300  # seconds; a submission may wait for others to be checked


@dataclass(frozen=True)
class ServiceClient:
    """Talks to the service at `url`. It follows no redirect, so the `token` goes to no other host."""

    url: str
    token: str | None
    ca_file: str | None = None

    def submit(self, settings: dict[str, Any]) -> dict[str, Any]:
        """Send the keys of a job file, and return the job's status."""
        return self._ask("POST", "processes/grid/execution", {"inputs": _as_json(settings)})

    def status(self, job: str) -> dict[str, Any]:
        return self._ask("GET", _route(job))

    def results(self, job: str) -> dict[str, Any]:
        return self._ask("GET", f"{_route(job)}/results")

    def log(self, job: str) -> str:
        return self._send("GET", f"{_route(job)}/log").decode(errors="replace")

    def cancel(self, job: str) -> dict[str, Any]:
        return self._ask("DELETE", _route(job))

    def jobs(self, limit: int) -> list[dict[str, Any]]:
        """Return the statuses of the newest jobs."""
        return self._ask("GET", f"jobs?limit={limit}")["jobs"]

    def queue(self) -> list[dict[str, Any]]:
        """Return how many jobs each user has running and waiting."""
        return self._ask("GET", "queue")["users"]

    def _ask(self, method: str, route: str, document: Any = None) -> dict[str, Any]:
        try:
            return json.loads(self._send(method, route, document))
        except json.JSONDecodeError:
            raise InputError(f"{self.url} is no tiledinterp service. Check --url.") from None

    def _send(self, method: str, route: str, document: Any = None) -> bytes:
        if not self.token or not self.token.isascii() or not self.token.strip().isprintable():
            raise InputError(
                "The service needs your token. Set TILEDINTERP_TOKEN to it; the operator can make you one."
            )
        headers = {"Authorization": f"Bearer {self.token.strip()}", "Accept": "application/json"}
        if document is not None:
            headers |= {"Content-Type": "application/json", "Prefer": "respond-async"}
        connection = self._connection()
        try:
            path = f"{quote(urlsplit(self.url).path.rstrip('/'), safe='/%')}/{route}"
            connection.request(method, path, None if document is None else json.dumps(document), headers)
            response = connection.getresponse()
            status, content = response.status, response.read()
        except ssl.SSLCertVerificationError as error:
            raise InputError(
                f"The certificate of {self.url} is not trusted ({error.verify_message}). Give --ca-file."
            ) from error
        except (OSError, http.client.HTTPException) as error:
            raise HostError(
                f"The service at {self.url} does not answer ({error}). Check that it runs, and --url"
            ) from error
        finally:
            connection.close()
        if status >= 300:
            raise (InputError if status < 500 else HostError)(
                _detail(content) or f"{self.url} answers {status}. Check --url."
            )
        return content

    def _connection(self) -> http.client.HTTPConnection:
        try:
            place = urlsplit(self.url)
            if place.scheme == "http" and place.hostname:
                return http.client.HTTPConnection(place.hostname, place.port, timeout=_PATIENCE)
            if place.scheme == "https" and place.hostname:
                context = ssl.create_default_context(cafile=self.ca_file)
                return http.client.HTTPSConnection(place.hostname, place.port, timeout=_PATIENCE, context=context)
        except (OSError, ValueError, http.client.InvalidURL) as error:
            raise InputError(f"--url or --ca-file cannot be used: {error}.") from error
        raise InputError(f'--url is "{self.url}", but it must be like https://gridding.example.org:8750.')


def _route(job: str) -> str:
    if not job.isalnum():
        raise InputError(f'"{job}" is no ID of a job. `tiledinterp jobs` lists them.')
    return f"jobs/{quote(job, safe='')}"


def _detail(content: bytes) -> str | None:
    try:
        return str(json.loads(content)["detail"])
    except (ValueError, KeyError, TypeError):
        return None


def _as_json(value: Any, name: str = "") -> Any:
    """Convert what TOML has and JSON lacks: an infinite bound is left open, and the rest becomes text."""
    if isinstance(value, dict):
        return {key: _as_json(one, name or key) for key, one in value.items()}
    if isinstance(value, list):
        return [_as_json(one, name) for one in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if name == "bounds" else str(value)
    return value if isinstance(value, str | int | float) else str(value)
