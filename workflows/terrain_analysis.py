"""Slope and volume of a gridded terrain, computed tile by tile in xarray.

python workflows/terrain_analysis.py demo/survey.zarr
"""

import sys

import numpy as np
import xarray as xr


def analyse(height: xr.DataArray, level: float = 1000) -> xr.Dataset:
    """The mean slope in degrees, and the area in km² and volume in km³ above `level`."""
    slope = np.degrees(np.arctan(np.hypot(height.differentiate("x"), height.differentiate("y"))))
    cell = height.x.spacing * height.y.spacing
    above = (height - level).clip(min=0)
    figures = {"slope": slope.mean(), "area": (above > 0).sum() * cell / 1e6, "volume": above.sum() * cell / 1e9}
    return xr.Dataset(figures).compute()


if __name__ == "__main__":
    dataset = xr.open_zarr(sys.argv[1])
    if not dataset.attrs["complete"]:
        sys.exit("The store is incomplete. Run its job again first.")
    print(analyse(dataset["height"]).reset_coords(drop=True).to_pandas().round(3).to_string())
