"""``tiledinterp run``."""

import os
import re
import time
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from tiledinterp.cli import console, options
from tiledinterp.core.listing import describe_effects
from tiledinterp.core.notices import notices_as_json
from tiledinterp.errors import InputError, byte_size, counted

if TYPE_CHECKING:
    from tiledinterp.jobs.job import Job


def run(
    path: Annotated[str, Argument(metavar="JOB.toml")],
    shard: Annotated[str | None, Option(metavar="I/N", help="Compute only part I of N, counting from 0.")] = None,
    overwrite: options.Overwrite = False,
    resume: options.Resume = False,
    update: options.Update = False,
    dry_run: options.DryRun = False,
    json: options.Json = False,
) -> None:
    """Run a job file, or resume it."""
    from tiledinterp.jobs.job_file import load_job

    part = None if shard is None else _parse_shard(shard)
    job = load_job(path)
    job = replace(job, resume=job.resume or resume)
    if overwrite or update:  # either flag overrules the other key of the file
        job = replace(job, overwrite=overwrite, update=update)
    run_job(job, dry_run=dry_run, json=json, shard=part)


def _parse_shard(text: str) -> tuple[int, int]:
    numbers = re.fullmatch(r"(\d+)/(\d+)", text)
    if not numbers:
        raise InputError(f'--shard is "{text}", but it must be I/N, such as 0/8.')
    return int(numbers[1]), int(numbers[2])


def run_job(job: "Job", *, dry_run: bool = False, json: bool = False, shard: tuple[int, int] | None = None) -> None:
    """Run a job with a progress display, and print its summary. With `dry_run`, print only its plan."""
    from tiledinterp.jobs.head_start import head_start
    from tiledinterp.jobs.job import summary_of

    if dry_run:
        plan = job.describe()
        return console.show_json(plan | notices_as_json(console.notices)) if json else _show_plan(plan)
    is_requeued = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
    if is_requeued:  # the first attempt has already replaced the output
        job = replace(job, resume=True)
    starts_afresh = job.overwrite and not job.resume
    console.if_stopped(f"Run the same command again{' with --resume' if starts_afresh else ''} to resume.")
    started = time.perf_counter()
    is_default = job.method is None or str(job.method).partition(":")[0] == "auto"
    with head_start() if is_default else nullcontext(), console.tile_progress() as progress:
        report = job.run(shard, progress)
    (console.show_json if json else show_summary)(summary_of(report, console.notices, time.perf_counter() - started))


def show_summary(summary: dict, more: dict | None = None) -> None:
    """Print what a run did, and any `more` rows."""
    tiles = f"{summary['tiles_computed']:,} of {summary['tiles_total']:,} computed in {summary['seconds']:.1f} s"
    console.show(
        {
            "Points": f"{summary['points_used']:,} used, {summary['points_dropped']:,} dropped",
            "Grid": summary["grid"],
            "Steps": console.steps(summary["steps"]),
            "Method": summary["method"],
            "CV error": console.errors(summary["cv_rmse"]),
            "Covariates": describe_effects(summary["covariates"]) or None,
            "Values": console.ranges(summary["value_range"]),
            "Changes": console.changes(summary.get("changes", {}), summary["points_used"]),
            "Tiles": tiles,
            "Output": f"{summary['output']} ({'complete' if summary['complete'] else 'incomplete'})",
        }
        | (more or {})
    )


def _show_plan(plan: dict) -> None:
    console.show(
        {
            "Points": f"{plan['points_used']:,} used, {plan['points_dropped']:,} dropped",
            "Grid": plan["grid"],
            "Steps": console.steps(plan["steps"]),
            "Method": plan["method"],
            "Tiles": f"{plan['tiles_total']:,} of {' × '.join(map(str, plan['tile']))} nodes",
            "Already stored": counted(plan["tiles_stored"], "tile") if plan["tiles_stored"] else None,
            "Data path": plan["data_path"],
            "Memory": f"about {byte_size(plan['memory_needed'])} per worker, of {byte_size(plan['memory_budget'])}",
            "Output": f"{byte_size(plan['output_bytes'])} before compression",
            "Working files": byte_size(plan["scratch_bytes"]) if plan["scratch_bytes"] else None,
        }
    )
