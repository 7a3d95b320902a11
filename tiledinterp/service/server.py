"""Serving the routes over HTTP or HTTPS."""

from __future__ import annotations

import ipaddress
import logging
import socket
import ssl

import uvicorn
from fastapi import FastAPI

from tiledinterp._version import __version__
from tiledinterp.errors import InputError
from tiledinterp.service import api, results
from tiledinterp.service.replies import explain_errors
from tiledinterp.service.running import Service
from tiledinterp.service.site import Site

_log = logging.getLogger("tiledinterp.service")


def serve(site: Site, *, host: str, port: int, certificate: str | None, key: str | None) -> None:
    """Run the service until it is stopped. With a `certificate`, it speaks HTTPS."""
    # FastAPI's own pages of documentation would load scripts from other sites.
    app = FastAPI(title="tiledinterp", version=__version__, openapi_url=None, docs_url=None, redoc_url=None)
    app.include_router(api.router)
    app.include_router(results.router)
    explain_errors(app)
    config = uvicorn.Config(
        app, log_level="warning", ssl_certfile=certificate, ssl_keyfile=key, timeout_graceful_shutdown=1
    )
    _load(config, certificate, key)

    with _listener(host, port) as listener, Service.started(site) as app.state.service:
        address, port = listener.getsockname()[:2]
        if certificate is None and not ipaddress.ip_address(address).is_loopback:
            _log.warning(
                "Tokens cross the network unencrypted. Give --tls-cert and --tls-key, or use a proxy with TLS."
            )
        place = f"[{host}]" if ":" in host else host
        _log.info(f"Serving {site.root} at {'https' if certificate else 'http'}://{place}:{port}/")
        uvicorn.Server(config).run([listener])


def _load(config: uvicorn.Config, certificate: str | None, key: str | None) -> None:
    if key and not certificate:
        raise InputError("--tls-key needs its certificate. Give --tls-cert too.")
    try:
        config.load()
    except (OSError, ssl.SSLError) as error:
        raise InputError(
            f"The certificate {certificate} or its key cannot be used: {error}. Give both as PEM."
        ) from error


def _listener(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError) as error:
        raise InputError(
            f"The service cannot listen on {host}, port {port}: {error}. Choose another --port."
        ) from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or a reply's body waits 40 ms for its headers
    return listener
