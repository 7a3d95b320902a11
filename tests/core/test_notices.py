"""Notices are values: programs filter them by kind, and they keep their kind on every way to the user."""

import ast
import json
import pickle
import re
import warnings

import numpy as np
import pytest
from support import ROOT, hills, notice, quiet, refused, run, run_json, write_csv

import tiledinterp as ti
from tiledinterp.core.notices import NOTICE_KINDS, muting_libraries

GRID = ti.Grid((0, 100, 0, 100), 5)
METHOD = "rbf:kernel=linear,outliers=keep"
EXPECTED = [("outliers", "depth", 1), ("duplicates", None, 2)]


def spoilt():
    """With one outlier and two repeated rows."""
    coords = np.random.default_rng(0).uniform(0, 100, (150, 2))
    coords[1:3] = coords[0]
    depth = hills(coords)
    depth[50] = 4000
    return ti.Points(coords, {"depth": depth})


def facts(notices):
    return [(one.kind, one.column, one.affected) for one in notices]


def test_a_notice_is_still_a_string():
    with quiet():
        first = ti.RBF(kernel="linear", outliers="keep").fit(spoilt()).notices[0]
    assert first.startswith('"depth" has 1 outlier') and first.count("1 outlier") == 1
    assert json.loads(json.dumps(first)) == first
    assert facts([pickle.loads(pickle.dumps(first))]) == EXPECTED[:1]


def test_reports_and_warnings_keep_the_kinds_from_a_worker_and_from_a_saved_fit(client, here):
    for shard in range(2):
        with notice("outlier|Merged") as caught:
            report = ti.to_zarr(spoilt(), GRID, METHOD, "a.zarr", chunks=8, shard=(shard, 2))
        assert facts(report.notices) == EXPECTED
        assert [(one.message.kind, one.message.column) for one in caught] == [fact[:2] for fact in EXPECTED]


@pytest.mark.parametrize("on_a_cluster", [False, True])
def test_a_lazy_dataset_keeps_hiding_what_was_hidden_when_it_was_made(on_a_cluster, request):
    if on_a_cluster:
        request.getfixturevalue("client")
    with ti.hide_notices("duplicates"):
        dataset = ti.interpolate(spoilt(), GRID, METHOD)
    with notice("outlier") as caught:
        dataset.compute()
    assert [one.message.kind for one in caught if one.category is ti.TiledInterpWarning] == ["outliers"]


def test_hiding_ends_with_its_block():
    with warnings.catch_warnings(action="error"), ti.hide_notices("outliers"), ti.hide_notices("duplicates"):
        score = ti.cross_validate(spoilt(), "rbf:kernel=linear")
    assert facts(score.notices) == EXPECTED[1:]
    with notice("Merged"):
        ti.RBF(kernel="linear").fit(spoilt())
    with refused('Did you mean "outliers"'), ti.hide_notices("outlier"):
        pass


def test_the_command_hides_a_kind_and_still_gives_it_as_json(here):
    write_csv("survey.csv", spoilt())
    result = run(f"grid survey.csv -o a.zarr --spacing 5 --method {METHOD} --hide outliers --json")
    assert "Merged" in result.stderr and "1 outlier" not in result.stderr
    printed = json.loads(result.stdout)
    assert [(one["kind"], one["column"], one["affected"]) for one in printed["notice_details"]] == EXPECTED
    assert [one["text"] for one in printed["notice_details"]] == printed["notices"]
    assert run_json("cv survey.csv --method rbf:kernel=linear")[0]["notice_details"][0]["kind"] == "duplicates"
    assert "Choose from" in run("info survey.csv --hide everything", code=2).stderr


def test_a_series_reports_the_outliers_of_each_column():
    coords = np.tile(np.random.default_rng(0).uniform(0, 100, (80, 2)), (3, 1))
    values = {"pm10": hills(coords) - 100, "pm25": hills(coords) / 2 - 100}
    values["pm10"][[5, 170]], values["pm25"][30] = 3000, 2000
    points = ti.Points(coords, values, by={"day": np.repeat([1, 2, 3], 80)})
    with notice("They were dropped") as caught:
        ti.interpolate(points, GRID, "auto:outliers=drop").compute()
    assert facts(one.message.args[0] for one in caught) == [("outliers", "pm10", 2), ("outliers", "pm25", 1)]


def test_every_kind_that_is_given_is_declared_and_documented():
    trees = [ast.parse(path.read_text()) for path in (ROOT / "tiledinterp").rglob("*.py")]
    calls = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call)]
    kinds = [call.args[0] for call in calls if getattr(call.func, "id", None) == "notify"]
    assert {kind.value for kind in kinds if isinstance(kind, ast.Constant)} == set(NOTICE_KINDS) - {"other"}
    assert re.findall(r"(?m)^\| `([\w-]+)` \|", (ROOT / "docs/notices.md").read_text()) == list(NOTICE_KINDS)


def test_a_series_keeps_apart_what_differs_between_its_steps():
    along = np.arange(-5.0, 6)
    line, tie = np.column_stack([along, 0 * along]), np.column_stack([0 * along, along])
    lines = [line, tie, line + 30, tie + 30, line, tie, line + 30]  # two crosses, and then a cross and a lone line
    groups = np.repeat(np.arange(7), 11)
    points = ti.Points(np.vstack(lines), -1.0 - groups, groups=groups, by={"day": 1 + (groups > 3)})
    with quiet():
        found = ti.cross_validate(points, "shepard", "kfold", level=True).notices
    with notice("For day") as caught:
        ti.interpolate(points, ti.Grid((0, 30, 0, 30), 10), "shepard", level=True).compute()
    texts = {one.message.kind: str(one.message) for one in caught}
    assert texts["separate-sets"].startswith("For day 1") and "day 2" not in texts["separate-sets"]
    assert texts["not-levelled"].startswith("For day 2") and set(texts) == {one.kind for one in found}


def test_muting_libraries_on_threads_that_overlap_hides_no_notice():
    first, second = muting_libraries(), muting_libraries()
    before = list(warnings.filters)
    first.__enter__(), second.__enter__()
    warnings.warn("of a library", stacklevel=1)
    with pytest.raises(ti.TiledInterpWarning):  # the tests turn notices into errors
        ti.Points([0, 1], [5, float("nan")])
    first.__exit__(None, None, None), second.__exit__(None, None, None)
    assert warnings.filters == before
