"""``tiledinterp submit``, ``jobs`` and ``cancel``: the client of the service."""

import warnings
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from tiledinterp.cli import console, options
from tiledinterp.cli.run import show_summary
from tiledinterp.core.notices import Notice
from tiledinterp.errors import HostError, InputError, TiledInterpWarning, Waiting, sleep
from tiledinterp.service.site import PORT

if TYPE_CHECKING:
    from tiledinterp.service.client import ServiceClient

_URL = f"http://127.0.0.1:{PORT}"
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.1, 1.0  # seconds between two looks at a job

Url = Annotated[str, Option("--url", metavar="URL", envvar="TILEDINTERP_URL", help="The service.")]
Token = Annotated[
    str | None,
    Option(
        "--token",
        metavar="TOKEN",
        envvar="TILEDINTERP_TOKEN",
        help="Your token. Prefer the variable, since others on this host can see a flag.",
    ),
]
CaFile = Annotated[
    str | None, Option(metavar="PEM", envvar="TILEDINTERP_CA_FILE", help="The CA of the service's certificate.")
]
Wait = Annotated[bool, Option("--wait", help="Show the progress until the job ends, and then its summary.")]


def submit(
    path: Annotated[str, Argument(metavar="JOB.toml", help="Its paths count from the service's root.")],
    wait: Wait = False,
    overwrite: options.Overwrite = False,
    update: options.Update = False,
    url: Url = _URL,
    token: Token = None,
    ca_file: CaFile = None,
    json: options.Json = False,
) -> None:
    """Send a job file to the service, and print the job's ID."""
    from tiledinterp.jobs.toml_files import read_toml

    client = _client(url, token, ca_file)
    flags = {"overwrite": overwrite, "update": update}  # either overrules the other key of the file
    status = client.submit(read_toml(path) | (flags if overwrite or update else {}))
    if wait:
        console.log(f"Submitted job {status['jobID']}.")
        _show_job(client, _ended(client, status), json=json, must_succeed=True)
    elif json:
        console.show_json(status)
    else:
        print(status["jobID"])


def jobs(
    job: Annotated[str | None, Argument(metavar="[ID]", help="Show this job alone, with its summary.")] = None,
    wait: Wait = False,
    log: Annotated[bool, Option("--log", help="Print the job's log.")] = False,
    limit: Annotated[int, Option(metavar="N", min=1, help="List so many of the newest jobs.")] = 50,
    url: Url = _URL,
    token: Token = None,
    ca_file: CaFile = None,
    json: options.Json = False,
) -> None:
    """List your jobs on the service, or show one."""
    client = _client(url, token, ca_file)
    if job is None:
        if wait or log:
            raise InputError("--wait and --log are about one job. Give its ID.")
        return console.show_json(client.jobs(limit)) if json else _show_list(client, limit)
    status = _ended(client, client.status(job)) if wait else client.status(job)
    if log:
        console.show_text(client.log(job))
    else:
        _show_job(client, status, json=json, must_succeed=wait)


def cancel(
    ids: Annotated[list[str], Argument(metavar="ID...")], url: Url = _URL, token: Token = None, ca_file: CaFile = None
) -> None:
    """Cancel jobs on the service. What they have stored stays, so the same job can resume."""
    client = _client(url, token, ca_file)
    for job in ids:
        status = client.status(job)
        if status["status"] in ("accepted", "running"):
            status = client.cancel(job)
        console.show({job: f"{status['status']}: {status['message']}"})


def _client(url: str, token: str | None, ca_file: str | None) -> "ServiceClient":
    from tiledinterp.service.client import ServiceClient

    return ServiceClient(url, token, ca_file)


def _ended(client: "ServiceClient", status: dict[str, Any]) -> dict[str, Any]:
    """Show the progress of a job until it ends, and return its last status. The service may restart meanwhile."""
    console.if_stopped(f"The job goes on. To stop it too, run: tiledinterp cancel {status['jobID']}")
    pause, outage = _SHORTEST_PAUSE, Waiting()
    with console.job_progress() as show:
        while status["status"] in ("accepted", "running"):
            show(status["progress"], status["message"])
            sleep(pause := min(1.2 * pause, _LONGEST_PAUSE))
            try:
                status, outage = client.status(status["jobID"]), Waiting()
            except HostError:
                outage.say(f"Waiting for the service at {client.url} to answer again.")
    return status


def _show_job(client: "ServiceClient", status: dict[str, Any], *, json: bool, must_succeed: bool) -> None:
    results = client.results(status["jobID"]) if status["status"] == "successful" else None
    if json:
        console.show_json(status | ({"results": results} if results else {}))
    elif results:
        summary = results["summary"]["value"]
        for notice in summary["notice_details"]:
            warnings.warn(TiledInterpWarning(Notice(**notice)), stacklevel=1)
        show_summary(summary, {"Download": results["grid"]["href"]})
    elif not must_succeed:
        console.show({"Status": f"{status['status']}, {status['progress']}%", "Message": status["message"]})
    if must_succeed and not results:
        raise HostError(f"The job has ended as {status['status']}. {status['message'].rstrip('.')}")


def _show_list(client: "ServiceClient", limit: int) -> None:
    rows = [
        {
            "ID": job["jobID"],
            "User": job["user"],
            "Submitted (UTC)": job["created"][:19].replace("T", " "),
            "Status": job["status"],
            "Done": f"{job['progress']}%",
            "Output": job["output"],
            "Message": job["message"][:80],
        }
        for job in client.jobs(limit)
    ]
    if rows:
        console.show_table(rows)
    else:
        console.log("You have no jobs.")
    if loads := [f"{row['user']} has {row['running']} running and {row['waiting']} waiting" for row in client.queue()]:
        console.log(f"On the service, {'; '.join(loads)}.")
