"""Hulls and polygons."""

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from scipy.spatial import Delaunay
from support import nodes, run, survey, write_csv

import tiledinterp as ti

WEST, SOUTH = 500_000, 7_000_000


@pytest.mark.parametrize("path", ["broadcast", "partitioned"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_the_hull_mask(ndim, path):
    points, grid = survey(ndim), ti.Grid((-10, 110) * ndim, 2 * ndim)
    masked = ti.interpolate(points, grid, "nearest", chunks=5, mask="hull", data_path=path).value.values
    np.testing.assert_array_equal(np.isfinite(masked).ravel(), Delaunay(points.coords).find_simplex(nodes(grid)) >= 0)


def test_a_polygon_mask_in_another_crs(here):
    ring = (
        shapely.Point(WEST + 50, SOUTH + 50).buffer(41.3).difference(shapely.Point(WEST + 60, SOUTH + 50).buffer(15.2))
    )
    geopandas.GeoSeries([ring], crs=32633).to_crs(4326).to_file("ring.geojson")
    write_csv("survey.csv", ti.Points(survey().coords + np.array([WEST, SOUTH]), survey().values))
    run("grid survey.csv --crs EPSG:32633 --method nearest --spacing 2 --tile 6 --mask ring.geojson -o out.zarr")
    stored = xr.open_zarr("out.zarr")
    np.testing.assert_array_equal(
        stored.value.notnull(), shapely.intersects_xy(ring, stored.x.values, stored.y.values[:, None])
    )
