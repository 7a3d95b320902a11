"""Maps of one invented line survey by several methods, each with its error against the known terrain.

python workflows/compare_methods.py methods.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import tiledinterp as ti
from tiledinterp import synthetic

SPECS = ("nearest", "shepard", "kernel:bandwidth=150", "linear", "inverse:weights=bilinear", "auto")


def compare(output: str) -> dict[str, float]:
    """Draw the maps, and return the RMSE of each."""
    table = synthetic.survey()
    rows = (table["line"] % 3 == 0) & (table["x"] > 505_000) & (table["y"] > 7_402_000)
    points = ti.Points(np.column_stack([table["x"], table["y"]])[rows], table["height"][rows], crs=synthetic.CRS)
    grid = ti.Grid((504_980, 512_020, 7_401_980, 7_409_020), spacing=20)
    truth, errors = synthetic.terrain(grid.axes[0], grid.axes[1][:, None]), {}
    figure = Figure(figsize=(10.5, 7.4), layout="constrained")
    for spec, axes in zip(SPECS, figure.subplots(2, 3).flat, strict=True):
        height = ti.interpolate(points, grid, spec).value.values
        errors[spec] = float(np.sqrt(np.nanmean((height - truth)[:-20] ** 2)))
        north, east = np.gradient(height, *grid.spacing)
        axes.imshow(east - north, cmap="gray", origin="lower", vmin=-0.5, vmax=0.5)  # lit from the north-west
        axes.set(title=f"{spec}: RMSE {errors[spec]:.1f} m", xticks=[], yticks=[])
    figure.savefig(output, dpi=90)
    return errors


if __name__ == "__main__":
    print(compare(sys.argv[1]))
