"""Dense surveys: sums that are taken while reading, and files that need not be read."""

import io
import struct
from fractions import Fraction

import laspy
import lazrs
import numpy as np
import pyproj
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binned_statistic_2d
from support import assert_same, hills, notice, quiet, run_json

import tiledinterp as ti
from tiledinterp.engine import plan
from tiledinterp.partition import inputs, scanned
from tiledinterp.readers.las.table import LidarTable
from tiledinterp.readers.window import Window
from tiledinterp.screening.outliers.calm import is_calm
from tiledinterp.selection import choice
from tiledinterp.spatial.cell_sums import CellSums
from tiledinterp.spatial.concatenation import concatenate
from tiledinterp.spatial.loaded_points import LoadedPoints

CORNER = np.array([500_000, 5_000_000])
UTM = pyproj.CRS(32633)


def grid_over(west, east, south, north, spacing=2):
    return ti.Grid(np.add([west, east, south, north], CORNER.repeat(2)).tolist(), spacing, "cell", UTM)


def cloud(coords):
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = np.full(3, 0.001), np.append(CORNER, 0)
    header.add_crs(UTM)
    points = laspy.LasData(header)
    (points.x, points.y), points.z = (coords + CORNER).T, hills(coords)
    return points


def scan_order(count, side=100, seed=0):
    coords = np.random.default_rng(seed).uniform(0, side, (count, 2))
    return coords[np.argsort(coords[:, 1])]


@pytest.fixture
def decoded(monkeypatch):
    """The numbers of points in the batches that were decoded."""
    counts, kept = [], LidarTable._kept
    monkeypatch.setattr(LidarTable, "_kept", lambda self, points: counts.append(len(points)) or kept(self, points))
    return counts


@pytest.fixture
def tiles(here):
    for number, corner in enumerate(np.ndindex(2, 2)):
        cloud(scan_order(5000, seed=number) + np.multiply(corner, 100)).write(f"{number}.laz")
    return [f"{number}.laz" for number in range(4)]


@given(st.lists(st.tuples(st.floats(0, 3), st.integers(-(10**9), 10**9)), min_size=2, max_size=40), st.randoms())
def test_a_mean_is_the_exact_one_for_any_order_and_any_pieces(rows, random):
    sums = CellSums(ti.Grid((0, 3), 1), "mean", keeps_places=True)
    random.shuffle(rows)
    points = LoadedPoints([x for x, _ in rows], [value / 1000 for _, value in rows])
    cut = random.randrange(1, len(rows))
    joined = concatenate([sums.summed(points.take(part)) for part in (slice(cut, None), slice(cut))])
    cells = np.floor(points.coords[:, 0] + 0.5 + 1e-7)
    each = [points.values["value"][cells == cell] for cell in np.unique(cells)]
    found = sums.finished(sums.merged(joined), points).values["value"]
    assert found.tolist() == sums(points).values["value"].tolist()
    np.testing.assert_allclose(found, [float(sum(map(Fraction, own)) / len(own)) for own in each], rtol=2e-16)


@pytest.mark.parametrize("statistic", ["mean", "sum", "count", "min", "max"])
def test_a_cell_statistic_decodes_once_and_shuffles_nothing(tiles, decoded, monkeypatch, statistic):
    points = ti.read_points(tiles)
    edges = [np.arange(0, 201, 4) + origin - 1e-6 for origin in CORNER]
    expected = binned_statistic_2d(*points.coords.T, points.values["z"], statistic, bins=edges).statistic.T
    decoded.clear()
    monkeypatch.setattr(inputs, "_MOST_BEFORE_SUMMING", 1000)
    monkeypatch.setattr(scanned, "shuffle", None)
    report = ti.to_zarr(tiles, grid_over(0, 200, 0, 200, 4), f"cell:statistic={statistic}", "a.zarr")
    assert sum(decoded) == 20_000
    found = xarray.open_zarr("a.zarr").z.values
    assert_same(np.nan_to_num(found), np.nan_to_num(expected))
    assert report.data_path == "partitioned"


@pytest.mark.parametrize("region", [True, False])
def test_decimated_points_are_summed_by_the_scan(tiles, decoded, region):
    flags = "--spacing 5 --decimate mean --method local-rbf" + " --region 500000/500200/5000000/5000200" * region
    run_json(f"grid {' '.join(tiles)} {flags} --data-path partitioned -o a.zarr")
    assert sum(decoded) == 20_000
    run_json(f"grid {' '.join(tiles)} {flags} -o b.zarr")
    np.testing.assert_array_equal(xarray.open_zarr("a.zarr").z, xarray.open_zarr("b.zarr").z)


@pytest.mark.parametrize("job", [{"method": "local-rbf:blocks=5"}, {"method": "cell", "clip": True}])
def test_only_sums_are_shuffled_where_they_are_smaller(here, monkeypatch, job):
    coords, shuffled, shuffle = scan_order(40_000), [], scanned.shuffle
    values = {"a": hills(coords), "b": np.where(coords[:, 0] < 70, coords[:, 1], np.nan)}
    points, grid = ti.Points(coords, values, weights=1 + coords[:, 0]), ti.Grid((0, 100, 0, 100), 5)

    def watched(scratch, read, parts, *rest):
        shuffled.append(sum(len(piece) for part in parts for piece in read(part)))
        return shuffle(scratch, read, parts, *rest)

    monkeypatch.setattr(scanned, "shuffle", watched)
    with quiet():
        found = ti.interpolate(points, grid, **job, data_path="partitioned", memory="100MB").compute()
        expected = ti.interpolate(points, grid, **job).compute()
    assert 0 < max(shuffled) < 1000
    for name in values:
        assert_same(found[name], expected[name], 1e-12)


@pytest.mark.parametrize("path", ["broadcast", "partitioned"])
@pytest.mark.parametrize(
    ("method", "files"), [("cell", 1), ("shepard:radius=5", 1), ("shepard:radius=30", 4), ("shepard", 4)]
)
def test_files_that_cannot_matter_are_not_decoded(tiles, decoded, method, files, path):
    grid = grid_over(10, 80, 10, 80)
    expected = ti.interpolate(ti.read_points(tiles), grid, method).z.values
    with quiet():
        report = ti.to_zarr(tiles, grid, method, "a.zarr", data_path=path)
    assert (report.points_used, report.points_dropped) == (5000 * files, 5000 * (4 - files))
    assert_same(xarray.open_zarr("a.zarr").z, expected)


def test_a_file_in_another_system_is_judged_in_that_of_the_grid(tiles):
    moved = laspy.read(tiles[0])
    moved.header.add_crs(pyproj.CRS(32634))
    x, y = pyproj.Transformer.from_crs(UTM, 32634).transform(np.array(moved.x), np.array(moved.y))
    moved.x, moved.y = x, y
    moved.write("moved.laz")
    summary = run_json(
        "grid 0.laz moved.laz --region 500000/500100/5000000/5000100 --spacing 5 --method cell -o a.zarr"
    )
    assert summary["points_used"] == 10_000


def test_files_outside_the_region_keep_their_time_steps(tiles):
    summary = run_json(
        "grid 0.laz 3.laz --by file --region 500000/500050/5000000/5000050 --spacing 5 --method cell -o a.zarr"
    )
    assert summary["steps"] == {"file": 2}


@pytest.mark.parametrize("job", [{"method": "shepard", "decimate": "mean"}, {"method": "cell:statistic=count"}])
def test_sums_on_either_side_of_the_antimeridian_stay_there(job):
    coords = np.random.default_rng(0).uniform([-180, -60], [180, 60], (30_000, 2))
    points, grid = (
        ti.Points(coords, np.cos(np.radians(coords[:, 0])), crs=4326),
        ti.Grid((-180, 180, -60, 60), 10, crs=4326),
    )
    with quiet():
        assert_same(
            *(ti.interpolate(points, grid, **job, data_path=path).value for path in ("partitioned", "broadcast"))
        )


def test_a_region_beyond_all_files_is_still_an_empty_grid(tiles):
    with notice("Every node"):
        assert ti.to_zarr(tiles, grid_over(300, 320, 0, 20), "cell", "a.zarr").complete


def test_a_job_that_began_by_reading_all_files_resumes(tiles, monkeypatch):
    job = tiles, grid_over(10, 80, 10, 80), "cell", "a.zarr", 16
    with monkeypatch.context() as patch:
        patch.setattr(plan, "window_for", lambda *arguments: None)
        ti.to_zarr(*job, shard=(0, 2))
    with quiet():
        assert ti.to_zarr(*job, shard=(1, 2)).complete


def write_copc(path, nodes):
    """`nodes` maps a key (level, x, y) of an octree of 200 m to its points. All but the first go on a second page."""
    points = cloud(np.concatenate(list(nodes.values())))
    points.header.vlrs.insert(0, laspy.VLR("copc", 1, record_data=bytes(160)))
    points.write(plain := io.BytesIO(), do_compress=True)
    plain.seek(0)
    header = laspy.LasHeader.read_from(plain)
    start, varying = header.offset_to_point_data, lazrs.LazVlr.new_for_compression(6, 0, True)
    file = io.BytesIO()
    file.write(plain.getvalue()[:start].replace(header.vlrs.get("LasZipVlr")[0].record_data, varying.record_data()))
    compressor = lazrs.LasZipCompressor(file, varying)
    compressor.compress_chunks([rows.tobytes() for rows in np.split(points.points.array, len(nodes))])
    compressor.done()
    file.seek(start)
    offset, entries = start + 8, []
    for key, (count, size) in zip(nodes, lazrs.read_chunk_table(file, varying), strict=False):
        entries.append(struct.pack("<4iQii", *key, 0, offset, size, count))
        offset += size
    root = file.seek(0, io.SEEK_END)
    file.write(entries[0] + struct.pack("<4iQii", 1, 0, 0, 0, root + 64, 32 * len(entries[1:]), -1))
    file.write(b"".join(entries[1:]))
    file.seek(375 + 54)
    file.write(struct.pack("<5d2Q", *(CORNER + 100), 0, 100, 1, root, 64))
    path.write_bytes(file.getvalue())


@pytest.mark.parametrize("path", ["broadcast", "partitioned"])
def test_copc_nodes_outside_the_region_are_not_decoded(here, decoded, path):
    nodes = {(1, *cell): scan_order(900, seed=sum(cell)) + np.multiply(cell, 100) for cell in np.ndindex(2, 2)}
    write_copc(here / "a.copc.laz", {(0, 0, 0): scan_order(900, side=200, seed=9)} | nodes)
    grid = grid_over(110, 190, 10, 80)
    expected = ti.interpolate(ti.read_points("a.copc.laz"), grid, "cell").z.values
    decoded.clear()
    with notice("2,700 rows unread"):
        assert_same(ti.interpolate("a.copc.laz", grid, "cell", data_path=path).z.values, expected)
    assert sum(decoded) == 1800


def test_a_window_in_degrees_heeds_the_antimeridian_and_other_systems():
    lower = np.array([[-179.9, 60], [170, 60], [179, 62], [178.5, 60]])
    window = Window((179, 181, 60, 61), reach=25_000, crs=pyproj.CRS(4326))
    assert window.misses(lower, lower + 0.1, pyproj.CRS(4326)).tolist() == [False, True, True, False]
    lower = np.array([CORNER, CORNER + 50_000.0])
    assert Window((14.9, 15.1, 45.1, 45.2), 0, pyproj.CRS(4326)).misses(lower, lower + 100, UTM).tolist() == [
        False,
        True,
    ]


@pytest.mark.parametrize("spike", [0, 400])
def test_the_default_averages_whole_cells_of_a_very_dense_survey_and_still_finds_outliers(monkeypatch, spike):
    monkeypatch.setattr(choice, "_VERY_MANY", 1000)
    coords = scan_order(1_500_000)
    values = hills(coords)
    values[123_456] += spike
    assert is_calm(LoadedPoints(coords, values)) == (not spike)
    with quiet():
        model = ti.Auto().fit(ti.Points(coords, values), ti.Grid((0, 100, 0, 100), 2))
    assert model.method.blocks == (2, 2)
    assert [notice.affected for notice in model.notices if notice.kind == "outliers"] == [1] * bool(spike)
