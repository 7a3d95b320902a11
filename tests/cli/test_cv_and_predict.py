"""The commands that cross-validate and predict."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from support import (
    assert_same,
    run,
    run_json,
    survey,
    write_csv,
)

import tiledinterp as ti


def test_the_cv_command_ranks_and_shows_a_bad_sample(here):
    points = survey()
    points.values["value"][7] += 500
    write_csv("survey.csv", points)
    rows = run_json(
        "cv survey.csv --method shepard --method kernel-shepard --search power=1,4 --residuals r.csv --plot r.png"
    )
    assert len(rows) == 4 and [row["rmse"] for row in rows] == sorted(row["rmse"] for row in rows)
    assert rows[0]["rmse"] == pytest.approx(ti.cross_validate(points, rows[0]["method"]).rmse)
    assert pd.read_csv("r.csv").value_residual.idxmax() == 7 and imread("r.png").shape[1] > 1000
    assert run("cv survey.csv --method kernel --search bandwidth=5..50 --scheme kfold").stdout.count("kernel:") == 9
    assert "one of the inputs" in run("cv survey.csv --residuals survey.csv --overwrite", code=2).stderr


def test_the_predict_command_keeps_the_table(here):
    write_csv("survey.csv", survey())
    Path("sites.csv").write_text("name,easting,northing,value\n=1+1,10,20,-3\nlost,,,007\nwell,30,40,\n")
    run("predict survey.csv --at sites.csv --method rbf -o out.csv")
    table = pd.read_csv("out.csv", dtype={"value": str})
    assert (list(table.name), list(table.value[:2])) == (["'=1+1", "lost", "well"], ["-3", "007"])
    assert_same(table.value_predicted, ti.RBF().fit(survey()).predict([[10, 20], [np.nan] * 2, [30, 40]]))
    assert "exists" in run("predict survey.csv --at sites.csv -o out.csv", code=2).stderr


def test_predict_checks_the_places(here):
    Path("in.txt").write_text("1 10 20 5\n2 11 20 7\n")
    command = "predict in.txt --x 2 --y 3 --value 4 --crs EPSG:4326 --method shepard --at at.txt"
    Path("at.txt").write_text("10.5 20\n")
    assert float(run(command).stdout.split(",")[-1]) == pytest.approx(6)
    Path("at.txt").write_text("500000 3400000\n")
    assert "geographic" in run(command, code=2).stderr
