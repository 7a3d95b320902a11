"""``tiledinterp grid``."""

from typing import Annotated, Any

from typer import Option

from tiledinterp.cli import options
from tiledinterp.cli.run import run_job
from tiledinterp.core.settings import JOB_HELP, OPTIONS, READING


@options.with_flags(reading=READING, opts=OPTIONS)
def grid(
    *,
    inputs: options.Inputs,
    output: options.Output,
    reading: dict[str, Any],
    method: options.MethodSpec = None,
    spacing: options.Spacing = None,
    region: options.Region = None,
    registration: options.Registration = "node",
    like: Annotated[str | None, Option(metavar="FILE", help=JOB_HELP["like"])] = None,
    to_crs: options.ToCrs = None,
    opts: dict[str, Any],
    tile: options.Tile = None,
    dtype: Annotated[str, Option(metavar="float64|float32", help=JOB_HELP["dtype"])] = "float64",
    zarr_format: Annotated[int, Option(metavar="2|3", help=JOB_HELP["zarr_format"])] = 3,
    workers: options.Workers = None,
    memory: options.Memory = None,
    scheduler: options.Scheduler = None,
    tls_ca_file: Annotated[str | None, Option(metavar="PEM", help="The CA file for a TLS scheduler.")] = None,
    tls_cert: Annotated[str | None, Option(metavar="PEM", help="This client's certificate.")] = None,
    tls_key: Annotated[str | None, Option(metavar="PEM", help="The private key of that certificate.")] = None,
    data_path: Annotated[str, Option(metavar="auto|broadcast|partitioned", help=JOB_HELP["data_path"])] = "auto",
    overwrite: options.Overwrite = False,
    resume: options.Resume = False,
    update: options.Update = False,
    dry_run: options.DryRun = False,
    json: options.Json = False,
) -> None:
    """Grid scattered points.

    \b
    For example, from degrees to a GeoTIFF in UTM with a node every 25 m:
      tiledinterp grid survey.csv --value mag --crs EPSG:4326 \\
          --to-crs EPSG:32754 --spacing 25 -o mag.tif
    """
    from tiledinterp.cluster.clusters import Cluster
    from tiledinterp.jobs.job import Job

    cluster = Cluster(
        workers=workers,
        memory=memory,
        scheduler=scheduler,
        tls_ca_file=tls_ca_file,
        tls_cert=tls_cert,
        tls_key=tls_key,
    )
    job = Job(
        inputs=inputs,
        output=output,
        reading=reading,
        method=method,
        spacing=options.numbers("--spacing", spacing),
        region=options.numbers("--region", region),
        registration=registration,
        like=like,
        to_crs=to_crs,
        options=opts,
        tile=tile,
        dtype=dtype,
        zarr_format=zarr_format,
        data_path=data_path,
        overwrite=overwrite,
        resume=resume,
        update=update,
        cluster=cluster,
    )
    run_job(job, dry_run=dry_run, json=json)
