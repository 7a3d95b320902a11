"""Grid the odd and the even lines of a survey apart. Their difference shows what the line spacing cannot resolve.

python workflows/levelling_check.py demo/survey.csv
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr

import tiledinterp as ti


def line_difference(survey: xr.Dataset, spacing: float = 50) -> xr.DataArray:
    """Lazily, for a Dataset of readings with the variables line, x, y and height."""
    grid = ti.Grid.covering(ti.read_points(survey, values="height"), spacing)
    odd, even = (
        survey.isel(index=survey.line % 2 == parity).tiledinterp.interpolate(
            grid, ti.LocalRBF(), values="height", max_distance=150
        )
        for parity in (1, 0)
    )
    return odd.height - even.height


if __name__ == "__main__":
    difference = line_difference(pd.read_csv(sys.argv[1]).to_xarray())
    print(f"RMS difference: {float(np.sqrt((difference**2).mean())):.2f} m")
