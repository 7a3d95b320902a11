"""``tiledinterp grid``."""

from dataclasses import fields
from typing import Annotated, Any

from typer import Option

from tiledinterp.cli import options
from tiledinterp.cli.run import run_job


@options.reads_points
def grid(
    inputs: options.Inputs,
    output: options.Output,
    reading: dict[str, Any],
    method: options.MethodSpec = None,
    spacing: options.Spacing = None,
    region: options.Region = None,
    registration: options.Registration = "node",
    to_crs: options.ToCrs = None,
    max_distance: Annotated[float | None, Option(metavar="D", help="Blank nodes farther from any sample.")] = None,
    decimate: Annotated[str | None, Option(metavar="mean|median", help="First keep one sample per cell.")] = None,
    clip: Annotated[bool, Option("--clip", help="Limit the grid to the range of the data.")] = False,
    mask: Annotated[
        str | None, Option(metavar="hull|FILE", help="Blank what is outside the hull, or polygons.")
    ] = None,
    layers: Annotated[
        list[str] | None, Option("--layer", metavar="error|distance|count", help="Add this variable.")
    ] = None,
    tile: options.Tile = None,
    dtype: Annotated[str, Option(metavar="float64|float32", help="The type of the stored values.")] = "float64",
    zarr_format: Annotated[int, Option(metavar="2|3", help="GDAL up to 3.10 reads only 2.")] = 3,
    workers: options.Workers = None,
    memory: options.Memory = None,
    scheduler: options.Scheduler = None,
    tls_ca_file: Annotated[str | None, Option(metavar="PEM", help="For a scheduler that speaks TLS.")] = None,
    tls_cert: Annotated[str | None, Option(metavar="PEM")] = None,
    tls_key: Annotated[str | None, Option(metavar="PEM")] = None,
    data_path: Annotated[
        str, Option(metavar="auto|broadcast|partitioned", help="How points reach the tiles.")
    ] = "auto",
    overwrite: options.Overwrite = False,
    dry_run: options.DryRun = False,
    json: options.Json = False,
) -> None:
    """Grid scattered points."""
    from tiledinterp.cluster.clusters import Cluster
    from tiledinterp.jobs.job import Job

    given = (
        locals()
        | reading
        | {"spacing": options.numbers("--spacing", spacing), "region": options.numbers("--region", region)}
    )

    def settings(kind: type) -> dict[str, Any]:
        return {field.name: given[field.name] for field in fields(kind) if field.name in given}

    run_job(Job(**settings(Job), cluster=Cluster(**settings(Cluster))), dry_run, json)
