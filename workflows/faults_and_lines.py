"""An invented horizon with two faults, and an invented line survey with offsets: each without and with its cure.

python workflows/faults_and_lines.py corrections.png
"""

import sys

import numpy as np
import shapely
from matplotlib.figure import Figure

import tiledinterp as ti
from tiledinterp import synthetic

FAULTS = shapely.multilinestrings([[(30.1, -5), (45.1, 105)], [(72.1, -5), (72.1, 50)]])


def horizon(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A dome, with one fault right across it and one whose throw dies out."""
    dome = 60 * np.exp(-((x - 55) ** 2 + (y - 45) ** 2) / 2500)
    dying = np.arctan2(x - 72.1, y - 50) * np.hypot(x - 72.1, y - 50) / 12
    return dome + 25 * (x > 30.1 + 15 * (y + 5) / 110) + dying


def compare(output: str) -> dict[str, float]:
    """Draw the four maps, and return their RMSE."""
    random, errors = np.random.default_rng(0), {}
    figure = Figure(figsize=(10.5, 8.4), layout="constrained")
    above, below = figure.subplots(2, 2, subplot_kw={"xticks": [], "yticks": []})

    wells, grid = random.uniform(0, [100, 75], (150, 2)), ti.Grid((0, 100, 0, 75), 0.25)
    points, (x, y) = ti.Points(wells, horizon(*wells.T)), grid.axes
    for title, barriers, axes in zip(("without barriers", "--barriers"), (None, FAULTS), above, strict=True):
        values = ti.interpolate(points, grid, barriers=barriers).value.values
        errors[title] = float(np.sqrt(np.mean((values - horizon(x, y[:, None])) ** 2)))
        axes.contourf(x, y, values, np.arange(0, 96, 3), extend="both")
        axes.plot(*wells.T, "k.", markersize=3)
        axes.set(title=f"{title}: RMSE {errors[title]:.2f}", aspect="equal")

    line, east, north, anomaly = synthetic.magnetics().values()
    points = ti.Points(np.column_stack([east, north]), anomaly, groups=line)
    grid = ti.Grid(synthetic.REGION, 25)
    for title, level, axes in zip(("without levelling", "--level"), (False, True), below, strict=True):
        values = ti.interpolate(points, grid, level=level).value.values
        errors[title] = float(np.sqrt(np.mean((values - synthetic.dykes(grid.axes[0], grid.axes[1][:, None])) ** 2)))
        northward, eastward = np.gradient(values, *grid.spacing)
        axes.imshow(eastward - northward, cmap="gray", origin="lower", vmin=-0.4, vmax=0.4)  # lit from the north-west
        axes.set_title(f"{title}: RMSE {errors[title]:.1f} nT")
    figure.savefig(output, dpi=80)
    return errors


if __name__ == "__main__":
    print(compare(sys.argv[1]))
