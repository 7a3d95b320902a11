"""Grids of explicit specs, which every later release must give again. Add cases freely, but change none."""

import warnings

import numpy as np
import shapely
import xarray as xr

import tiledinterp as ti

PLANE_SPECS = [
    "nearest:radius=9",
    "average:neighbors=5",
    "shepard:power=3,neighbors=8,sectors=4,anisotropy=30/2",
    "shepard:gradients=estimate",
    "kernel-shepard:scale=20",
    "kernel:bandwidth=6",
    "rbf:kernel=thin_plate_spline,smoothing=2",
    "rbf:kernel=multiquadric,epsilon=0.3,exponent=0.5,blocks=4",
    "compact-rbf:support=30",
    "multilevel-rbf:supports=80/40/20",
    "local-rbf:kernel=cubic,smoothing=5,anisotropy=60/1.5",
    "local-rbf:kernel=power,exponent=1.25,neighbors=20,blocks=2/2",
    "inverse:weights=bilinear,smoothing=0.3,tension=0.35",
    "linear",
    "cell:statistic=median",
    "local-rbf:kernel=linear,blending=biweight,floor=-20",
    "local-rbf:kernel=cubic,smoothing=5,steering=4,steering_scale=15,compression=1.3",
]
SPOILT_SPECS = [
    "rbf:kernel=linear,outliers=keep,strays=apart",
    "local-rbf:outliers=drop,outlier_jump=40,strays=apart",
]
BARRIER_SPECS = ["shepard", "local-rbf:kernel=linear", "inverse:weights=bilinear,smoothing=0.3"]
PROFILE_SPECS = ["piecewise:kind=pchip", "polynomial", "rational:degree=3", "trigonometric:period=120"]
OPTIONS = [
    {"max_distance": 5, "clip": True, "mask": "hull"},
    {"decimate": "median", "layers": ["distance", "count"]},
    {"bounds": (-20, 30)},
    {"kinds": {"value": "direction"}},
]
FAULT = shapely.LineString([(-20, 31), (42, 44), (71, 83)])


PLANE = ti.Grid((-10, 110, -10, 110), 7.5)


def scatter():
    """Coordinates and heights. They come from formulas, which no library can change."""
    coords = 100 * (np.outer(np.arange(1, 301), [0.7548776662, 0.5698402910]) % 1) ** 1.5
    return coords, relief(coords)


def relief(coords):
    return 30 * np.sin(coords[:, 0] / 17) + 20 * np.cos(coords.sum(axis=1) / 23)


def rise(x, y):
    return np.sin(x / 9) * np.cos(y / 11)


def elevation():
    """A covariate that covers `PLANE`."""
    x, y = PLANE.axes
    return xr.DataArray(rise(x, y[:, None]), {"y": y, "x": x}, name="elevation")


def plain_runs():
    coords, heights = scatter()
    plane = ti.Points(coords, heights), PLANE
    sphere = ti.Points(coords / 10 + [175, 40], heights, crs=4326), ti.Grid((174, -174, 39, 51), 0.75, crs=4326)
    profile = ti.Points(np.arange(9) * 12.5, heights[:9]), ti.Grid((0, 100), 2.5)

    runs = {f"plane {spec}": (*plane, spec, {}) for spec in PLANE_SPECS}
    runs |= {f"sphere {spec}": (*sphere, spec, {}) for spec in ("shepard", "rbf:kernel=linear", "local-rbf")}
    runs |= {f"profile {spec}": (*profile, spec, {}) for spec in PROFILE_SPECS}
    runs |= {f"options {'+'.join(options)}": (*plane, "rbf", options) for options in OPTIONS}
    return runs | {f"barriers {spec}": (*plane, spec, {"barriers": FAULT}) for spec in BARRIER_SPECS}


def spoilt_runs():
    """With a spike and a stray."""
    coords, heights = scatter()
    coords[0] = -1e5
    heights[150] = 5000
    return {f"spoilt {spec}": (ti.Points(coords, heights), PLANE, spec, {}) for spec in SPOILT_SPECS}


def covariate_runs():
    coords, heights = scatter()
    points = ti.Points(coords, heights + 15 * rise(*coords.T))
    options = {"covariates": {"elevation": elevation()}}
    specs = "rbf:kernel=linear,covariates=useful", "local-rbf:kernel=linear", "shepard"
    return {f"covariate {spec}": (points, PLANE, spec, options) for spec in specs}


def levelling_runs():
    """Five lines each way, with an offset for each."""
    along, across = np.tile(np.linspace(0, 100, 60), 5), np.repeat(np.linspace(10, 90, 5), 60)
    coords = np.vstack([np.column_stack([along, across]), np.column_stack([across, along])])
    lines = np.repeat(np.arange(10), 60)
    points = ti.Points(coords, relief(coords) + 5 * np.sin(3 * lines), groups=lines)
    return {"levelled shepard": (points, PLANE, "shepard", {"level": True})}


def grids():
    """By a name for each."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ti.TiledInterpWarning)
        runs = plain_runs() | spoilt_runs() | covariate_runs() | levelling_runs()
        return {
            name: ti.interpolate(points, grid, spec, **options).to_dataarray().values
            for name, (points, grid, spec, options) in runs.items()
        }
