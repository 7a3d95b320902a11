"""What an update keeps, computes, says and refuses."""

import itertools
import json
import re
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
import zarr
from support import assert_same, hills, notice, quiet, refused, run, run_json, write_csv

import tiledinterp as ti
from tiledinterp.engine.updates import narrowing
from tiledinterp.folders.local import LocalFolder
from tiledinterp.store.reading import open_grid

GRID = ti.Grid((0, 100, 0, 100), 1)
PATCHES = "local-rbf:kernel=linear,neighbors=16"
FAR = {"x": slice(0, 35), "y": slice(0, 35)}
pytestmark = pytest.mark.usefixtures("here")


def scatter(count=20_000, box=(0, 100), seed=0, noise=0.0):
    random = np.random.default_rng(seed)
    coords = random.uniform(*box, (count, 2))
    return ti.Points(coords, hills(coords) + random.normal(0, noise, count))


def together(*pieces, **more):
    values = np.concatenate([piece.values["value"] for piece in pieces])
    return ti.Points(np.vstack([piece.coords for piece in pieces]), values, **more)


OLD, NEW = scatter(), scatter(300, (75, 90), seed=1)
BOTH = together(OLD, NEW)


def first(method=PATCHES, points=OLD, **options):
    report = ti.to_zarr(points, GRID, method, "a.zarr", chunks=16, **options)
    return report, stored()


def update(points=BOTH, grid=None, method=None, **options):
    return ti.to_zarr(points, grid, method, "a.zarr", update=True, **options)


def stored():
    return xr.open_zarr("a.zarr").load()


def assert_is_fresh(points, report, **options):
    with quiet():
        fresh = ti.interpolate(points, report.grid, report.method, **options)
        for name in fresh:
            assert_same(stored()[name], fresh[name])


@pytest.mark.parametrize("data_path", ["broadcast", "partitioned"])
@pytest.mark.parametrize("method", ["auto", "shepard", PATCHES])
def test_only_the_tiles_in_reach_are_computed_and_distant_nodes_keep_every_bit(method, data_path):
    made, before = first(method, data_path=data_path)
    report = update(data_path=data_path)
    assert (report.method, report.cv_rmse, report.grid) == (made.method, made.cv_rmse, GRID)
    assert report.complete and 0 < report.tiles_computed < report.tiles_total * 0.6 and not report.notices
    assert_is_fresh(BOTH, report)
    np.testing.assert_array_equal(stored().value.sel(FAR), before.value.sel(FAR))
    changes, moved = report.changes, np.abs(stored().value - before.value)
    assert changes["points_before"] == len(OLD) and np.allclose(changes["region"], [75, 90, 75, 90], atol=2)
    assert changes["values"] == {"value": {"changed": int((moved > 0).sum()), "largest": float(moved.max())}}
    again = update(data_path=data_path)
    assert again.tiles_computed == 0 and again.changes["region"] is None and again.value_range == report.value_range
    assert [path.name for path in Path("a.zarr/_tiledinterp").rglob("*.npz")] == ["ledger.npz"]


@pytest.mark.parametrize("data_path", ["broadcast", "partitioned"])
def test_an_update_on_some_of_the_points_reads_all_if_a_tile_reaches_farther(monkeypatch, data_path):
    monkeypatch.setattr(narrowing, "FEWEST_POINTS", 0)
    dense, given, real = scatter(30_000), [], narrowing._merged
    monkeypatch.setattr(narrowing, "_merged", lambda boxes: given.append(boxes) or real(boxes))
    first("average:neighbors=60", dense, data_path=data_path)
    for hole in (3, 9):
        rest = dense.take(np.abs(dense.coords - 55).max(axis=1) > hole)
        assert_is_fresh(rest, update(rest, data_path=data_path))
    assert len(given) == 2


def test_samples_beyond_the_region_earn_a_notice_whose_advice_works():
    write_csv("a.csv", OLD)
    command = 'grid "*.csv" --spacing 1 --tile 16 -o a.zarr --update'
    run(command)
    before = stored()
    write_csv("b.csv", beyond := scatter(200, (-12, -2), seed=2))
    result = run(command)
    assert "leaves out 200 samples" in result.stderr and "1 file added: b.csv" in result.stdout
    assert stored().value.shape == before.value.shape
    region = result.stderr.partition("--region ")[2].split()[0]
    report = run_json(f"{command} --region {region}")
    assert not report["notices"] and report["tiles_computed"] < report["tiles_total"] / 2
    assert report["changes"]["nodes_added"] == stored().value.size - before.value.size > 0
    with quiet():
        assert_same(stored().value, ti.interpolate(together(OLD, beyond), ti.Grid.like(stored()), before.method).value)
    middle = {"x": slice(45, 70), "y": slice(45, 70)}
    np.testing.assert_array_equal(stored().value.sel(middle), before.value.sel(middle))
    assert run_json(command)["tiles_computed"] == 0


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("region", [(0, 130, 0, 100), (-7, 100, -16, 103)])
def test_a_larger_region_keeps_the_earlier_nodes(region, zarr_format):
    _, before = first(zarr_format=zarr_format)
    report = update(OLD, ti.Grid(region, 1))
    assert_is_fresh(OLD, report)
    np.testing.assert_array_equal(stored().value.sel(x=before.x, y=before.y), before.value)
    assert report.tiles_computed < report.tiles_total / 2 and report.changes["values"]["value"]["largest"] == 0


def months(numbers, raised=()):
    random = np.random.default_rng(0)
    stations = random.uniform(0, 100, (80, 2))
    rows = [(month, np.random.default_rng(month).random(80) > 0.1) for month in numbers]
    coords = np.vstack([stations[present] for _, present in rows])
    labels = np.concatenate([[month] * present.sum() for month, present in rows])
    values = hills(coords) + labels + 5 * np.isin(labels, raised)
    return ti.Points(coords, values, by={"time": np.datetime64("2020-01") + labels})


@pytest.mark.parametrize("data_path", ["broadcast", "partitioned"])
def test_steps_are_appended_changed_and_removed(data_path):
    job = {"chunks": 64, "data_path": data_path}
    made = update(months(range(14)), GRID, "auto", **job)
    before = stored()
    report = update(points := months(range(15)), **job)
    assert report.changes["steps_added"] == ["time 2021-03-01"] and report.tiles_computed == 4 < report.tiles_total
    assert report.method == made.method
    assert_is_fresh(points, report)
    np.testing.assert_array_equal(stored().value[:14], before.value)

    report = update(points := months(range(2, 15), raised=[7]), **job)
    assert report.changes["steps_removed"] == ["time 2020-01-01", "time 2020-02-01"]
    assert report.changes["steps_changed"] == ["time 2020-08-01"] and report.tiles_computed == 4
    assert_is_fresh(points, report)
    np.testing.assert_array_equal(stored().value[:5], before.value[2:7])


@pytest.mark.parametrize("output", ["a.tif", "a.nc"])
@pytest.mark.parametrize("is_series", [False, True])
def test_a_file_is_updated_from_itself(output, is_series):
    def write(name, points):
        pd.DataFrame({"x": points.coords[:, 0], "y": points.coords[:, 1], **points.values, **points.by}).to_csv(name)

    def values(path):
        return open_grid(path).sortby("y").to_dataarray().values.reshape(-1, 101, 101)

    Path("in").mkdir()
    write("in/a.csv", months(range(12)) if is_series else OLD)
    job = f"grid in/*.csv --value value --region 0/100/0/100 --spacing 1 --tile 16 {'--by time' * is_series}"
    spec = run_json(f"{job} -o {output}")["method"]
    before, written = values(output), Path(output).stat()
    assert run_json(f"{job} -o {output} --update")["tiles_computed"] == 0
    assert Path(output).stat().st_mtime_ns == written.st_mtime_ns

    write("in/b.csv", months([12]) if is_series else NEW)
    report = run_json(f"{job} -o {output} --update")
    assert report["method"] == spec and report["tiles_computed"] < report["tiles_total"] * 0.6
    run(f"{job} --method {spec} -o fresh.zarr")
    assert_same(values(output), values("fresh.zarr"))
    np.testing.assert_array_equal(values(output)[: len(before), :35, :35], before[:, :35, :35])
    assert sorted(path.name for path in Path().iterdir()) == [output, "fresh.zarr", "in"]


def test_a_file_that_someone_has_edited_is_not_updated():
    import netCDF4

    write_csv("a.csv", OLD)
    run("grid a.csv --spacing 2 --method shepard -o a.nc")
    with netCDF4.Dataset("a.nc", "a") as file:
        file["value"][3, 3] = 0
    assert "not even --update" in run("grid a.csv -o a.nc --update", 2).stderr
    assert "records no settings" in run("grid a.csv -o b.csv --update", 2).stderr


@pytest.mark.parametrize("output", ["a.zarr", "a.tif"])
def test_an_output_on_s3_is_updated(bucket, output):
    write_csv("a.csv", OLD)
    job = 'grid "*.csv" --region 0/100/0/100 --spacing 1 --tile 25 --method shepard --data-path partitioned'
    run(f"{job} -o s3://surveys/{output} --update")
    write_csv("b.csv", NEW)
    assert run_json(f"{job} -o s3://surveys/{output} --update")["tiles_computed"] <= 9
    run(f"{job} -o s3://surveys/{output} --update --region -3/100/0/100")
    expected = ti.interpolate(BOTH, ti.Grid((-3, 100, 0, 100), 1), "shepard").value
    assert_same(open_grid(f"s3://surveys/{output}").value.sortby("y"), expected)
    assert not [one.key for one in bucket.objects.all() if "/work/" in one.key or "partial" in one.key]


def test_an_update_runs_on_workers_and_in_shards(client):
    first("auto")
    reports = [update(shard=(index, 3), data_path="partitioned") for index in (2, 0, 1)]
    assert [report.complete for report in reports] == [False, False, True]
    assert_is_fresh(BOTH, reports[-1])


def test_the_store_never_claims_to_be_complete_while_it_is_a_mixture():
    def interrupt(done, total):
        assert stored().complete == 0 or done == total
        if done > kept.setdefault("tiles", done) + 1:
            raise KeyboardInterrupt

    first()
    kept = {}
    with pytest.raises(KeyboardInterrupt):
        update(progress=interrupt)
    assert stored().complete == 0 and not run_json("info a.zarr")["complete"]
    with refused("update that is not finished"):
        ti.to_zarr(BOTH, GRID, PATCHES, "a.zarr", chunks=16)
    # The inputs change again before the update is resumed.
    assert_is_fresh(points := together(OLD, scatter(50, (10, 20), seed=3)), update(points))
    assert stored().complete == 1


def test_a_refused_update_leaves_the_grid_whole():
    _, before = first("linear")
    with refused("collinear|too few"):
        update(ti.Points([[0, 0], [1, 1], [2, 2]], [1, 2, 3]))
    xr.testing.assert_identical(stored(), before)
    assert update(OLD).tiles_computed == 0 and len(list(Path("a.zarr/_tiledinterp").glob("?" * 16))) == 1


@pytest.mark.parametrize("damage", [lambda content: content[:-99], lambda content: b"", None])
def test_without_a_sound_ledger_every_tile_is_computed(damage):
    made, _ = first()
    (ledger,) = Path("a.zarr").rglob("ledger.npz")
    ledger.write_bytes(damage(ledger.read_bytes())) if damage else ledger.unlink()
    report = update()
    assert report.tiles_computed == report.tiles_total and report.method == made.method
    assert_is_fresh(BOTH, report)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"method": "shepard"}, "made with the method local-rbf.*not shepard"),
        ({"method": "local-rbf:kernel=cubic"}, "not local-rbf:kernel=cubic"),
        ({"grid": ti.Grid((0, 100, 0, 100), 2)}, "not the spacing"),
        ({"grid": ti.Grid((0, 90, 0, 110), 1)}, "has the region 0/100/0/100"),
        ({"grid": ti.Grid((-0.5, 100.5, -1, 100), 1)}, "add whole cells"),
        ({"grid": ti.Grid((0, 100, 0, 100), 1, "cell")}, "registration node"),
        ({"grid": ti.Grid((0, 100, 0, 100), 1, crs=32632)}, "not in EPSG:32632"),
        ({"max_distance": 3}, "made with --max-distance 5"),
        ({"clip": True}, "made without --clip"),
        ({"dtype": "float32"}, "holds float64"),
        ({"points": ti.Points(OLD.coords, {"depth": OLD.values["value"]})}, "holds value along y, x, but .* depth"),
        ({"overwrite": True}, "only one of them"),
    ],
)
def test_other_settings_are_refused(other, message):
    _, before = first(max_distance=5)
    with refused(message):
        update(**other)
    xr.testing.assert_identical(stored(), before)


def test_options_that_are_left_out_are_kept_but_files_must_be_given_again():
    options = {"max_distance": 1, "layers": ["count"], "bounds": (-50, None), "dtype": "float32"}
    first(mask=shapely.box(5, 5, 95, 95), **options)
    with refused("made with --mask"):
        update()
    report = update(mask=(mask := shapely.box(5, 5, 85, 95)))
    assert_is_fresh(BOTH, report, mask=mask, **options)


def test_a_new_class_renumbers_every_tile():
    def rocks(points, names):
        return ti.Points(points.coords, {"rock": names})

    names = np.where(OLD.coords[:, 0] < 50, "granite", "shale")
    first("nearest", rocks(OLD, names), kinds={"rock": "class"})
    report = update(points := rocks(BOTH, np.append(names, ["basalt"] * len(NEW))))
    assert_is_fresh(points, report)
    assert stored().rock.flag_meanings == "basalt granite shale"


def test_a_method_of_the_users_own_is_given_again():
    @dataclass(frozen=True, kw_only=True)
    class Level(ti.Method):
        offset: float | None = None

        def resolve(self, points, grid):
            return self if self.offset else Level(offset=float(len(points)))

        def surface(self, points, grid):
            return ti.Nearest().fit(points.take([0])).parts[0][1]

    made, _ = first(Level())
    with refused("Pass that method again"):
        update()
    assert update(method=Level()).method == made.method == "Level:offset=20000"


def test_the_effects_of_covariates_and_the_calibration_of_the_error_are_kept():
    def with_relief(points):
        return ti.Points(points.coords, points.values["value"] + 3 * np.sin(points.coords[:, 0] / 2))

    x = np.linspace(-1, 101, 1021)
    relief = xr.DataArray(np.tile(np.sin(x / 2), (2, 1)), {"y": [-1.0, 101], "x": x})
    options = {"covariates": {"relief": relief}, "layers": ["error"]}
    old, new = scatter(noise=0.2), scatter(300, (75, 90), seed=1, noise=0.2)
    made, before = first(f"{PATCHES},smoothing=1", with_relief(old), **options)
    report = update(points := with_relief(together(old, new)), **options)
    assert report.covariates == made.covariates and report.tiles_computed < report.tiles_total
    xr.testing.assert_equal(stored().sel(FAR), before.sel(FAR))
    fresh, near = (
        ti.interpolate(points, GRID, report.method, **options).load(),
        {"x": slice(78, 87), "y": slice(78, 87)},
    )
    assert_same(stored().value, fresh.value, 0.01)
    assert stored().value_error.sel(near).mean() < before.value_error.sel(near).mean()
    assert np.median(stored().value_error / fresh.value_error) == pytest.approx(1, rel=0.1)


def flown(lines):
    """Lines 0 to 19 run north, and the rest east. Each has an offset."""
    along = np.linspace(0, 100, 200)
    coords = np.vstack(
        [
            np.column_stack(
                [np.full(200, 2 + 5 * line), along] if line < 20 else [along, np.full(200, 20 * line - 390)]
            )
            for line in lines
        ]
    )
    groups = np.repeat(lines, 200)
    return ti.Points(coords, hills(coords) + 4 * np.sin(7 * groups), groups=groups)


def test_lines_keep_their_offsets_and_a_new_one_is_levelled_to_them():
    with quiet():
        _, before = first("shepard", flown([line for line in range(25) if line != 17]), level=True)
        report = update(points := flown(range(25)))
        fresh = ti.interpolate(points, GRID, "shepard", level=True).value.load()
    np.testing.assert_array_equal(stored().value.sel(x=slice(0, 60)), before.value.sel(x=slice(0, 60)))
    assert report.tiles_computed < report.tiles_total / 2
    assert np.ptp((stored().value - fresh).values) < 0.05 < abs(4 * np.sin(7 * 17))


def test_lines_that_crossed_none_are_levelled_when_the_ties_come():
    with quiet():
        first("shepard", flown(range(20)), level=True)
        report = update(points := flown(range(25)))
    assert_is_fresh(points, report, level=True)


@pytest.mark.parametrize(
    ("method", "added", "message"),
    [
        ("auto", scatter(10_000, (50, 100), seed=1, noise=3), "miss withheld samples by"),
        ("auto", ti.Points([[50, 50]], [5000]), r"expect no outliers, but it now has 1, at \(50, 50\)"),
        ("kernel", scatter(70_000, seed=1), "lay 0.707 apart, and now these lie 0.333"),
    ],
    ids=["noisy", "spike", "denser"],
)
def test_a_notice_says_when_the_settings_no_longer_suit(method, added, message):
    first(method)
    with quiet():
        report = update(together(OLD, added))
    (found,) = [one for one in report.notices if one.kind == "outdated"]
    assert re.search(message, found) and "--overwrite" in found


def test_a_floor_that_the_new_samples_pass_is_pointed_out():
    amounts = ti.Points(OLD.coords, np.maximum(OLD.values["value"], 0))
    with notice("looks like an amount"):
        first("auto", amounts)
    with quiet():
        report = update(together(amounts, ti.Points(NEW.coords, np.full(len(NEW), -3))))
    assert any("samples down to -3" in one for one in report.notices)


def outdated(points, **options):
    with quiet():
        return " ".join(one for one in update(points, **options).notices if one.kind == "outdated")


def test_the_floor_is_checked_in_every_new_step():
    def rain(days):
        coords = [scatter(150 - day, seed=day).coords for day in days]
        values = [np.maximum(hills(own), 0) - 5 * (day == 3) for day, own in zip(days, coords, strict=True)]
        return ti.Points(np.vstack(coords), np.concatenate(values), by={"day": np.repeat(days, list(map(len, coords)))})

    with quiet():
        first("auto", rain([0, 1]))
    assert "samples down to -5" in outdated(rain([0, 1, 2, 3]))


def test_settings_that_were_chosen_on_a_few_rows_are_reviewed():
    with quiet():
        first("auto", OLD.take(slice(4)))
    assert "global system" in outdated(OLD.take(slice(3300)))


def test_a_line_that_is_delivered_again_is_pointed_out():
    with quiet():
        first("shepard", points := flown(range(25)), level=True)
    raised = ti.Points(points.coords, points.values["value"] + 3 * (points.groups == 4), groups=points.groups)
    assert 'that of "4" is off by 3' in outdated(raised)


def test_estimates_are_reviewed_if_some_rows_change_and_made_anew_if_most_do():
    x = np.linspace(-1, 141, 1421)
    options = {
        "covariates": {"h": xr.DataArray(np.tile(np.sin(x), (2, 1)), {"y": [-1.0, 141], "x": x})},
        "layers": ["error"],
    }

    def survey(points, effect):
        return ti.Points(points.coords, points.values["value"] + effect * np.sin(points.coords[:, 0]))

    first(f"{PATCHES},smoothing=1", old := survey(scatter(6000, noise=0.05), 3), **options)
    found = outdated(together(old, survey(scatter(2500, (100, 140), seed=1, noise=0.05), -3)), **options)
    assert "effect of h no longer suits" in found
    converted = ti.Points(old.coords, 1000 * old.values["value"])
    assert_is_fresh(converted, update(converted, **options), **options)


def test_a_sub_region_of_the_same_stations_earns_no_notice():
    grid = ti.Grid((20, 80, 20, 80), 2)
    update(months(range(3)), grid, "shepard")
    assert not update(months(range(4)), grid).notices


def test_what_a_user_has_added_to_a_store_is_not_lost():
    first()
    zarr.open_group("a.zarr").attrs["license"] = "CC-BY"
    update()
    assert stored().license == "CC-BY"
    zarr.open_group("a.zarr", use_consolidated=False).create_array("slope", shape=(1,), dtype="f8")
    with refused("holds slope"):
        update(OLD)


def test_an_update_of_a_file_ignores_a_half_done_overwrite(monkeypatch):
    write_csv("a.csv", OLD)
    job = 'grid "*.csv" --spacing 2 -o a.nc'
    spec = run_json(job)["method"]
    write_csv("b.csv", NEW)
    with monkeypatch.context() as patch:
        patch.setattr("tiledinterp.jobs.delivery.export", None)
        run(f"{job} --overwrite", 1)
    assert run_json(f"{job} --update")["method"] == spec


def test_one_job_file_serves_every_night_and_overwrite_starts_again():
    write_csv("a.csv", OLD)
    Path("job.toml").write_text(
        'version = 1\ninputs = "*.csv"\noutput = "a.zarr"\nspacing = 1\ntile = 16\nupdate = true'
    )
    made = run_json("run job.toml")
    assert made["changes"] == {} and "none" in run("run job.toml").stdout
    write_csv("b.csv", NEW)
    plan = run_json("run job.toml --dry-run")
    assert plan["tiles_total"] - plan["tiles_stored"] == run_json("run job.toml")["tiles_computed"]
    anew = run_json("run job.toml --overwrite")
    assert anew["tiles_computed"] == anew["tiles_total"] and anew["method"] != made["method"]
    assert json.loads(stored().inputs) == ["a.csv", "b.csv"]


@pytest.mark.parametrize("grid", [GRID, ti.Grid((-5, 100, 0, 100), 1)], ids=["in place", "laid out anew"])
@pytest.mark.slow
def test_an_update_that_is_cut_off_after_any_write_is_finished_by_the_next(monkeypatch, grid):
    def dying(real):
        def act(*arguments, **options):
            if "/runs" not in arguments[1] and "/updating" not in arguments[1] and next(budget) <= 0:
                raise SystemExit
            return real(*arguments, **options)

        return act

    points = together(old := scatter(2000), NEW)
    spec = ti.to_zarr(old, GRID, "auto", "first.zarr", chunks=34).method
    grids = [xr.open_zarr("first.zarr").value.values, ti.interpolate(points, grid, spec).value.values]
    for allowed in itertools.count():
        shutil.rmtree("a.zarr", ignore_errors=True)
        shutil.copytree("first.zarr", "a.zarr")
        with monkeypatch.context() as patch, suppress(SystemExit):
            budget = itertools.count(allowed, -1)
            for name in ("write", "remove"):
                patch.setattr(LocalFolder, name, dying(getattr(LocalFolder, name)))
            update(points, grid)
            break
        if json.loads(Path("a.zarr/zarr.json").read_text())["attributes"]["complete"]:
            found = stored().value
            assert any(one.shape == found.shape and np.allclose(found, one) for one in grids), allowed
        assert update(points, grid).method == spec and stored().complete
        assert_same(stored().value, grids[1])
    assert allowed > 20
