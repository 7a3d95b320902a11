"""Training and test points from many parts of the real surveys, so that a gain is not one survey's luck."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray

import tiledinterp as ti
from benchmarks import inputs, landscapes
from tiledinterp import synthetic

HOLDOUTS = {"sic97": 1000, "walker": 1, "baja": 2000, "osborne": 50}


class Split(NamedTuple):
    """Points to grid at `spacing`, and points to score the grid at."""

    name: str
    train: ti.Points
    test: ti.Points
    spacing: float

    @classmethod
    def of(cls, name: str, points: ti.Points, withheld: np.ndarray, spacing: float) -> "Split":
        return cls(name, points.take(~withheld), points.take(withheld), spacing)

    @property
    def grid(self) -> ti.Grid:
        everywhere = np.vstack([self.train.coords, self.test.coords])
        return ti.Grid.covering(ti.Points(everywhere, everywhere[:, 0], crs=self.train.crs), self.spacing)


def holdouts() -> Iterator[Split]:
    """The four whose figures are published."""
    for name, spacing in HOLDOUTS.items():
        train, test = (
            ti.read_points(inputs.data_folder() / f"holdout/{name}-{part}.csv.xz") for part in ("train", "test")
        )
        yield Split(name, train, test, spacing)


def others() -> Iterator[Split]:
    """Flight lines, ship tracks, lidar, terrain, an image with holes, and stations."""
    for make in (_flight_lines, _ship_tracks, _lidar, _rasters, _stations):
        yield from make(np.random.default_rng(0))


def invented() -> Iterator[Split]:
    """Dyke swarms, terrain, gravity along roads, an image under clouds, and noise."""
    random = np.random.default_rng(0)
    for seed, apart in enumerate((120, 200, 300)):
        _, x, y = synthetic.flight_lines(apart, random)
        flown = ti.Points(np.column_stack([x, y]), synthetic.dykes(x, y, seed) + random.normal(0, 1, len(x)))
        anywhere = random.uniform(synthetic.REGION[::2], synthetic.REGION[1::2], (5000, 2))
        yield Split(f"dykes, {apart} m", flown, ti.Points(anywhere, synthetic.dykes(*anywhere.T, seed)), apart / 5)

    def measured(field: np.ndarray, places: np.ndarray, noise: float) -> ti.Points:
        return ti.Points(places, landscapes.sampled(field, places) + random.normal(0, noise * field.std(), len(places)))

    for name, field, count, noise in [
        ("ranges, dense", landscapes.ranges(random), 8000, 0.0),
        ("ranges, sparse", landscapes.ranges(random), 600, 0.0),
        ("folds", landscapes.folds(random), 3000, 0.02),
        ("fractal", landscapes.fractal(random, 1.8), 3000, 0.0),
        ("patchy, noisy", landscapes.patchy(random, 1.5), 1200, 0.25),
        ("mostly noise", landscapes.fractal(random, 2), 2000, 3.0),
    ]:
        places = random.uniform(0, landscapes.SIZE - 1, (count + 5000, 2))
        yield Split.of(name, measured(field, places, noise), np.arange(len(places)) >= count, 1)

    gravity = measured(landscapes.patchy(random, 1.5, depth=1.5), landscapes.roads(random, 9000), 0.01)
    yield Split.of("gravity on roads", gravity, random.random(len(gravity)) < 0.2, 1)
    pixels = np.argwhere(np.ones((300, 300))).astype(float)
    clouds = landscapes.sampled(landscapes.fractal(random, 1.8), pixels) > 0.5
    yield Split.of("image, clouds", measured(landscapes.patchy(random, 1.2), pixels, 0.03), clouds, 1)


def _flight_lines(random: np.random.Generator) -> Iterator[Split]:
    path = inputs.data_folder() / "osborne-magnetic.csv.xz"
    points = ti.read_points(path, values="total_field_anomaly_nt", groups="flight_line", crs=4326).to_crs(32754)
    lower, sides = points.coords.min(axis=0), np.ptp(points.coords, axis=0)
    for number, corner in enumerate([(0.05, 0.05), (0.7, 0.1), (0.1, 0.75), (0.7, 0.75), (0.4, 0.05)]):
        start = lower + sides * corner
        window = points.take(np.all((points.coords > start) & (points.coords < start + 8000), axis=1))
        _, line = np.unique(window.groups, return_inverse=True)
        yield Split.of(f"lines {number}", window, line % 6 == number, 50)
    for number, corner in enumerate([(0.0, 0.3), (0.5, 0.55)]):  # as if flown at thrice the spacing
        start = lower + sides * corner
        window = points.take(np.all((points.coords > start) & (points.coords < start + 16000), axis=1))
        _, line = np.unique(window.groups, return_inverse=True)
        flown = (line % 3 == number) & (np.arange(len(line)) % 8 == 0)
        yield Split.of(f"wide lines {number}", window.take(flown), line[flown] // 3 % 7 == 3, 150)


def _ship_tracks(random: np.random.Generator) -> Iterator[Split]:
    points = ti.read_points(inputs.data_folder() / "baja-bathymetry.csv.xz", crs=4326)
    runs = np.arange(len(points)) // 200
    for number in (2, 5, 7):
        yield Split.of(f"tracks {number}", points.to_crs(32612), runs % 10 == number, 2000)
    yield Split.of("tracks, sphere", points, runs % 10 == 3, 0.02)


def _lidar(random: np.random.Generator) -> Iterator[Split]:
    ground = ti.read_points(inputs.data_folder() / "autzen_trim.laz", classes=2)
    for name, share in (("ground, dense", 0.7), ("ground, sparse", 0.03)):
        yield Split.of(name, ground, random.random(len(ground)) > share, 2)


def _rasters(random: np.random.Generator) -> Iterator[Split]:
    (height,) = xarray.open_dataset(inputs.data_folder() / "colorado-dem.nc")[["elevation"]].values()
    columns, rows = np.meshgrid(*map(np.arange, height.shape[::-1]))
    terrain = ti.Points(1000.0 * np.column_stack([columns.ravel(), rows.ravel()]), height.values.ravel())
    yield Split.of("terrain, scatter", terrain, random.random(len(terrain)) > 0.08, 1000)
    yield Split.of("terrain, lines", terrain, rows.ravel() % 5 > 0, 1000)
    holes = random.uniform(0, terrain.coords.max(axis=0), (25, 2))
    in_hole = np.linalg.norm(terrain.coords[:, None] - holes, axis=2).min(axis=1) < 9000
    yield Split.of("terrain, holes", terrain, in_hole, 1000)
    grades = ti.read_points(inputs.data_folder() / "holdout/walker-test.csv.xz")
    clouds = landscapes.sampled(landscapes.fractal(np.random.default_rng(1), 1.7), grades.coords) > 0.6
    yield Split.of("grades, clouds", grades, clouds, 1)
    for count in (150, 3000):
        yield Split.of(f"grades, {count}", grades, random.random(len(grades)) > count / len(grades), 1)


def _stations(random: np.random.Generator) -> Iterator[Split]:
    folder = inputs.data_folder()
    rain = next(holdouts())
    every = ti.Points(
        np.vstack([rain.train.coords, rain.test.coords]), np.hstack([part.values["value"] for part in rain[1:3]])
    )
    for share in (0.1, 0.25, 0.6):
        yield Split.of(f"rain, {share:.0%}", every, random.random(len(every)) > share, 1000)
    for column in ("tmax", "tmin"):
        points = ti.read_points(folder / "colorado-spring.csv", values=column, crs=4326)
        yield Split.of(column, points, random.random(len(points)) > 0.5, 0.04)
