"""Directions, classes and bounds."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import assert_same, hills, nodes, notice, quiet, refused, run, run_json, survey, write_csv

import tiledinterp as ti
from tiledinterp.store.reading import open_grid

GRID = ti.Grid((0, 100, 0, 100), 4)
COORDS = np.random.default_rng(0).uniform(0, 100, (300, 2))
METHODS = ["auto", "nearest", "shepard", "rbf", "local-rbf", "inverse:smoothing=0.1"]


def wind(coords):
    return (coords[:, 0] - 50 + 0.3 * coords[:, 1]) * 2 % 360


def rock(coords):
    return np.array(["clay", "coarse sand", "silt"])[np.digitize(coords[:, 0] + 0.2 * coords[:, 1], [40, 80])]


def turns(first, second):
    return np.abs((first - second + 180) % 360 - 180)


def test_north_lies_between_350_and_10():
    points, grid = ti.Points([0, 2], {"wind_direction": [350, 10]}), ti.Grid((0, 2), 1)
    assert list(ti.interpolate(points, grid, kinds={"wind_direction": "direction"}).wind_direction) == [350, 0, 10]
    with notice('--kind "wind_direction=direction"'):
        assert ti.interpolate(points, grid).wind_direction.values[1] == pytest.approx(180)
    assert ti.interpolate(points, grid, kinds={"wind_direction": "number"}).wind_direction[1] == pytest.approx(180)


@pytest.mark.parametrize("method", METHODS)
def test_directions_and_classes_beside_a_number(method):
    points = ti.Points(COORDS, {"wind": wind(COORDS), "height": hills(COORDS), "rock": rock(COORDS)})
    kinds = {"wind": "direction", "rock": "class"}
    with quiet():
        result = ti.interpolate(points, GRID, method, 9, kinds=kinds, clip=True, max_distance=50).compute()
        alone = ti.interpolate(ti.Points(COORDS, hills(COORDS)), GRID, method, clip=True).value
    assert_same(result.height, alone, 1e-6)
    assert np.mean(turns(result.wind.values.ravel(), wind(nodes(GRID)))) < 6
    assert result.wind.min() >= 0 and result.wind.max() < 360
    assert (result.rock.flag_values, result.rock.flag_meanings) == ([0, 1, 2], "clay coarse_sand silt")
    assert np.mean(np.array(points.labels["rock"])[result.rock.values.ravel().astype(int)] == rock(nodes(GRID))) > 0.93


def test_codes_are_never_blended_and_a_lone_sample_keeps_its_class():
    coords = np.vstack([COORDS, (20, 20)])
    points = ti.Points(coords, {"cover": [*np.where(COORDS[:, 0] < 50, 11, 81), 42]})
    cover = ti.interpolate(points, GRID, kinds={"cover": "class"}).cover.load()
    assert set(np.unique(cover)) == {11, 42, 81} and cover.sel(x=20, y=20) == 42


def test_a_doubtful_column_is_noticed_by_its_values_alone():
    with notice("looks like a direction"):
        ti.Shepard().fit(ti.Points(COORDS, (COORDS[:, 0] * 3.6 + COORDS[:, 1] * 2) % 360))
    with notice("looks like a class"):
        ti.Shepard().fit(ti.Points(COORDS, np.array([11, 21, 81])[(COORDS[:, 0] // 34).astype(int)]))
    for values in (COORDS[:, 0] * 3.6, np.round(hills(COORDS) / 20), np.round(hills(COORDS))):
        assert not ti.Shepard().fit(ti.Points(COORDS, values)).notices


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_labels_from_files_on_both_paths_and_in_every_format(suffix, here):
    table = pd.DataFrame({"x": COORDS[:, 0], "y": COORDS[:, 1], "rock": rock(COORDS)}).sort_values("x")
    table.loc[7, "rock"] = None
    for number, part in enumerate([table[150:], table[:150]]):  # neither has all the labels
        getattr(part, f"to_{suffix}")(f"{number}.{suffix}", index=False)
    command = f"grid *.{suffix} --value rock --kind rock=class --region 0/100/0/100 --spacing 4"
    kept = table.dropna()
    expected = ti.interpolate(ti.Points(kept[["x", "y"]], kept[["rock"]]), GRID, kinds={"rock": "class"}).rock
    for output, path in (("a.zarr", "partitioned"), ("a.nc", "auto"), ("a.tif", "auto")):
        assert run_json(f"{command} -o {output} --data-path {path}")["points_dropped"] == 1
        stored = open_grid(output).rock.sortby("y")
        assert_same(stored, expected)
        assert stored.flag_meanings == "clay coarse_sand silt"
    assert run_json(f"{command} -o a.zarr")["tiles_computed"] == 0  # the same job on the other path


def test_text_is_a_class_unasked_and_is_never_fitted_as_a_number():
    points = ti.Points([0, 2], {"rock": ["sand", "clay"]})
    with notice("holds text"):
        assert list(ti.interpolate(points, ti.Grid((0, 2), 2), "nearest").rock) == [1, 0]
    with refused("cannot be blended"):
        ti.Shepard().fit(points)
    with refused("real numbers"):
        ti.Points([0, 1, 2], {"depth": ["1", "2", "3,O"]})


def test_the_error_of_a_direction_is_in_degrees():
    noisy = wind(COORDS) + np.random.default_rng(1).normal(0, 10, len(COORDS))
    result = ti.interpolate(ti.Points(COORDS, noisy), GRID, kinds={"value": "direction"}, layers=["error"])
    assert np.median(result.value_error.values) == pytest.approx(10, rel=0.25)


def test_cross_validation_and_prediction_know_the_kinds(here):
    pd.DataFrame({"x": COORDS[:, 0], "y": COORDS[:, 1], "wind": wind(COORDS), "rock": rock(COORDS)}).to_csv("in.csv")
    flags = "in.csv --value wind --value rock --kind wind=direction --kind rock=class --method shepard"
    angles, classes = run_json(f"cv {flags} --residuals r.csv")
    assert angles["rmse"] < 5 and 0 < classes["mae"] < 0.1
    residuals = pd.read_csv("r.csv")
    assert residuals.wind_predicted.between(0, 360).all() and set(residuals.rock) == set(rock(COORDS))
    Path("at.csv").write_text("x,y\n50,1\n5,50\n")
    run(f"predict {flags} --at at.csv -o out.csv")
    predicted = pd.read_csv("out.csv")
    assert list(predicted.rock) == ["coarse sand", "clay"] and turns(predicted.wind[0], 0) < 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinds": {"valeu": "class"}}, 'Did you mean "value"'),
        ({"kinds": {"value": "angle"}}, "direction"),
        ({"kinds": "direction"}, "name its column"),
        ({"kinds": {"value": "class"}}, "--method nearest"),
        ({"kinds": {"value": "direction"}, "decimate": "median"}, "only by the mean"),
        ({"kinds": {"value": "direction"}, "bounds": (0, 1)}, "no meaning"),
        ({"bounds": (1, 0)}, "Swap"),
        ({"bounds": 0}, "two ends"),
        ({"bounds": "0/lots"}, "a number"),
        ({"bounds": (np.nan, 1)}, "finite"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, message):
    with refused(message):
        ti.interpolate(survey(), GRID, **options)


def test_bounds_hold_in_grids_and_at_places(here):
    points = ti.Points(COORDS, np.clip(hills(COORDS) * 4, 0, 100))
    with quiet():
        free = ti.interpolate(points, GRID, "rbf").value.values
    assert free.min() < 0 and free.max() > 100
    assert_same(ti.interpolate(points, GRID, "rbf", bounds=(0, 100)).value, np.clip(free, 0, 100))
    assert_same(ti.interpolate(points, GRID, "rbf", bounds=(0, None)).value, np.maximum(free, 0))
    assert (points.values["value"] - ti.cross_validate(points, "rbf", bounds=(0, 100)).residuals).min() == 0
    write_csv("in.csv", points)
    write_csv("at.csv", ti.Points(nodes(GRID), {"row": np.arange(free.size)}))
    run("predict in.csv --at at.csv --method rbf --bounds 0/100 -o out.csv")
    assert_same(pd.read_csv("out.csv").value, np.clip(free, 0, 100).ravel())
    with notice("samples beyond the bounds"):
        assert ti.interpolate(points, GRID, "rbf", bounds=(None, 50)).value.max() == 50


@pytest.mark.parametrize(
    ("kind", "unit", "period"), [("axis", None, 180), ("direction", "rad", 2 * np.pi), ("axis", "radian", np.pi)]
)
def test_angles_repeat_at_their_own_period(kind, unit, period):
    points = ti.Points([[0, 0], [4, 0], [2, 30]], {"a": np.array([0.95, 0.15, 0.05]) * period})
    points.attributes = {"a": {"units": unit}} if unit else {}
    grid, options = ti.Grid((0, 4, 0, 0), 2), {"kinds": {"a": kind}}
    result = ti.interpolate(points, grid, "shepard", **options).a
    assert result.values[0] == pytest.approx(np.array([0.95, 0.05, 0.15]) * period)
    assert (result.kind, result.units) == (kind, unit or "degree")
    assert ti.regrid(result[:, ::2], grid).values[0, 1] == pytest.approx(0.05 * period)
    assert np.abs(ti.cross_validate(points, "nearest", **options).residuals[:2]) == pytest.approx(0.2 * period)

    coords, turns = np.random.default_rng(0).uniform(0, 4, (30, 2)), np.linspace(0.9, 1.1, 30) % 1
    degrees, attributes = ti.Points(coords, {"a": 360 * turns}), points.attributes
    points = ti.Points(coords, {"a": period * turns})
    points.attributes = attributes
    errors = [
        ti.interpolate(own, grid, "rbf:kernel=linear", kinds={"a": declared}, layers=["error"]).a_error.values
        for own, declared in ((points, kind), (degrees, "direction"))
    ]
    assert errors[0] == pytest.approx(errors[1] * period / 360, abs=1e-6)
