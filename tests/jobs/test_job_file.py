"""Job files."""

import inspect
from pathlib import Path

import pytest
from support import run, survey, write_csv

from tiledinterp.cli.grid import grid
from tiledinterp.jobs.job_file import CLUSTER_KEYS, JOB_KEYS

JOB = 'version = 1\ninputs = "survey.csv"\noutput = "out.zarr"\nregion = [0, 100, 0, 100]\nspacing = 0.5\ntile = 12\n'


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (JOB + "max_distanse = 3", "", 'Did you mean "max_distance"'),
        (JOB + "[cluster]\nworker = 3", "", 'Did you mean "workers"'),
        (JOB + "workers = 3", "", "belongs under [cluster]"),
        (JOB + 'clip = "yes"', "", "true or false"),
        (JOB + '[method]\nname = "rbf"\nkernal = "linear"', "", 'Did you mean "kernel"'),
        (JOB + '[cluster]\nkind = "slurm"\nworkers = 1\nmemory = "1GB"\nqueue = "a; b"', "", "shell syntax"),
        (JOB.replace("version = 1", "version = 2"), "", "Upgrade"),
        (JOB.replace("version = 1", ""), "", "version = 1"),
        ("version = 1", "", 'lacks the key "inputs"'),
        ("inputs = [", "", "TOML"),
        (JOB, "--shard 2/2", "count from 0"),
        (JOB, "--shard 0/2 --overwrite", "each other"),
    ],
)
def test_mistakes_in_a_job(here, text, flags, message):
    write_csv("survey.csv", survey())
    Path("job.toml").write_text(text)
    assert message in run(f"run job.toml {flags}", code=2).stderr


def test_a_job_file_takes_all_that_grid_takes():
    assert set(inspect.signature(grid).parameters) - {*JOB_KEYS, *CLUSTER_KEYS} == {"json", "dry_run"}
