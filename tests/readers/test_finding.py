"""Folders and patterns, on a disk and in a bucket."""

from pathlib import Path

import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import xarray as xr

import tiledinterp as ti
from tiledinterp.folders import find_files

DATA = ["a.parquet", "day1.parquet/part-0.parquet", "old/b.parquet", "old/year=1/000000_0", "x[1]/c.parquet"]
PASSED_OVER = ["_temporary/0/d.parquet", ".trash/e.parquet", ".f.parquet", "old/_metadata"]
PATTERNS = {
    "t": DATA,
    "t/": DATA,
    "t/*.parquet": DATA[:2],
    "t/**/*.parquet": ["_temporary/0/d.parquet", *DATA[:3], DATA[4]],
    "t/?.parquet": DATA[:1],
    "t/[n-p]*": DATA[2:4],
    "*/old/*.parquet": DATA[2:3],
    "t/x[1]": DATA[4:],
    "t/x[1]/c.parquet": DATA[4:],
    "t/.*.parquet": [".f.parquet"],
    "t/_temporary": PASSED_OVER[:1],
    "t/ol": [],
    "t/*.csv": [],
}


def write_folder():
    for number, name in enumerate([*DATA, *PASSED_OVER]):
        path = Path("t", name)
        path.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table({"x": [number], "y": [number], "v": [number]}), path)
    Path("t/_SUCCESS").touch()


def upload(bucket):
    for path in Path().rglob("*"):
        bucket.put_object(
            Key=f"{path}/" if path.is_dir() else str(path), Body=b"" if path.is_dir() else path.read_bytes()
        )


def test_a_folder_is_what_pyarrow_reads(here):
    write_folder()
    expected = pyarrow.dataset.dataset("t").to_table()["v"].to_pylist()
    Path("t/README").write_text("Notes")
    Path("t/old/loop").symlink_to(here / "t")
    assert ti.read_points("t").values["v"].tolist() == sorted(expected)


def test_patterns_mean_the_same_in_a_bucket(here, bucket):
    write_folder()
    Path("t/old/empty").touch()
    upload(bucket)
    for pattern, names in PATTERNS.items():
        assert find_files(pattern) == [f"t/{name}" for name in names], pattern
        assert find_files(f"s3://surveys/{pattern}") == [f"s3://surveys/t/{name}" for name in names], pattern


def test_zarr_stores_match_as_wholes(here, bucket):
    for number, name in enumerate(["t/a.zarr", "t/b"]):
        xr.Dataset({column: ("row", [float(number)]) for column in "xyv"}).to_zarr(name, zarr_format=2)
    upload(bucket)
    for root in ("", "s3://surveys/"):
        assert ti.read_points(f"{root}t/*").values["v"].tolist() == [0, 1]
        assert ti.read_points(f"{root}t/b").values["v"].tolist() == [1]
