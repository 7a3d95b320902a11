"""``tiledinterp serve`` and ``tiledinterp token``, which the service's operator runs."""

import logging
import os
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from tiledinterp.cli import console, options
from tiledinterp.errors import InputError, counted, import_extra
from tiledinterp.service.site import PORT, Limits, Site, served_folder

Root = Annotated[str, Option(metavar="DIR", help="The folder of inputs and outputs. Paths in jobs count from it.")]
_USUAL = Limits()


def serve(
    root: Root,
    port: Annotated[int, Option(metavar="N", help="The port. 0 takes a free one.")] = PORT,
    host: Annotated[str, Option(metavar="ADDRESS", help="The address to listen on.")] = "127.0.0.1",
    tls_cert: Annotated[str | None, Option(metavar="PEM", help="The certificate for HTTPS.")] = None,
    tls_key: Annotated[str | None, Option(metavar="PEM", help="The private key of that certificate.")] = None,
    workers: Annotated[int | None, Option(metavar="N", help="Worker processes. Default: one for each core.")] = None,
    memory: options.Memory = None,
    scheduler: options.Scheduler = None,
    scheduler_ca_file: Annotated[str | None, Option(metavar="PEM", help="The CA file for a TLS scheduler.")] = None,
    scheduler_cert: Annotated[str | None, Option(metavar="PEM", help="The certificate to show it.")] = None,
    scheduler_key: Annotated[str | None, Option(metavar="PEM", help="The private key of that certificate.")] = None,
    allow_s3: Annotated[list[str] | None, Option(metavar="URL", help="A prefix that jobs may use; repeatable.")] = None,
    max_queued: Annotated[int, Option(metavar="N", help="Unfinished jobs of one user.")] = _USUAL.queued,
    max_running: Annotated[int, Option(metavar="N", help="Jobs that run at once.")] = _USUAL.running,
    max_values: Annotated[int, Option(metavar="N", help="Values in one output.")] = _USUAL.values,
) -> None:
    """Run a gridding service that a team shares."""
    for module in ("fastapi", "uvicorn", "cryptography"):
        import_extra(module, "service", "The service")
    from tiledinterp.cluster.clusters import Cluster, is_scheduler_file, usual_workers
    from tiledinterp.service.server import serve as run_server

    logging.basicConfig(format="%(asctime)s %(message)s")
    keys = {"tls_ca_file": scheduler_ca_file, "tls_cert": scheduler_cert, "tls_key": scheduler_key}
    cluster: dict[str, Any] = {name: os.path.realpath(path) for name, path in keys.items() if path}
    cluster |= {
        "scheduler": os.path.realpath(scheduler) if scheduler and is_scheduler_file(scheduler) else scheduler,
        "workers": usual_workers() if workers is None and not scheduler else workers,
        "memory": memory,
    }
    Cluster(**cluster).check_tls_files()
    limits = Limits(queued=max_queued, running=max_running, values=max_values)
    site = Site(root=served_folder(root), prefixes=tuple(allow_s3 or ()), cluster=cluster, limits=limits)
    for path in filter(None, (tls_key, scheduler_key)):
        if (key := Path(path).resolve()).is_relative_to(site.root) and not key.is_relative_to(site.records):
            logging.warning(f"The key {path} lies in the root, where jobs can read it. Move it elsewhere.")

    logging.getLogger("tiledinterp.service").setLevel(logging.INFO)
    console.if_stopped("Unfinished jobs go on when the service is started again.")
    run_server(site, host=host, port=port, certificate=tls_cert, key=tls_key)


def token(
    name: Annotated[str, Argument(metavar="NAME", help="The user.")],
    root: Root,
    operator: Annotated[bool, Option("--operator", help="Let the token see and cancel everyone's jobs.")] = False,
    revoke: Annotated[bool, Option("--revoke", help="Make all tokens of the user invalid, and print none.")] = False,
) -> None:
    """Print a new token for a user of the service. It is not stored, so it cannot be shown again."""
    from tiledinterp.service.database import Database
    from tiledinterp.service.site import RECORDS
    from tiledinterp.service.tokens import User, issue_token, revoke_tokens

    if revoke and operator:
        raise InputError("--revoke takes all tokens of the user. Leave --operator out.")
    database = Database(served_folder(root) / RECORDS)
    if revoke:
        console.log(f"Revoked {counted(revoke_tokens(database, name), 'token')} of {name}.")
    else:
        print(issue_token(database, User(name, operator)))
