"""An invented magnetic survey over dykes, gridded with and without steering, with its strike and its error.

python workflows/follow_strike.py strike.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import tiledinterp as ti
from tiledinterp import synthetic


def compare(output: str) -> dict[str, float]:
    """Draw the maps, and return the RMSE of both grids."""
    random = np.random.default_rng(0)
    _, x, y = synthetic.flight_lines(200, random)
    readings = synthetic.dykes(x, y, seed=1) + random.normal(0, 1, len(x))
    points = ti.Points(np.column_stack([x, y]), {"anomaly": readings}, crs=synthetic.CRS)
    grid = ti.Grid(synthetic.REGION, spacing=25)
    plain = ti.interpolate(points, grid, "auto:steering=none,compression=none").compute()
    steered = ti.interpolate(points, grid, layers=["error", "strike"]).compute()

    figure = Figure(figsize=(10.5, 8.4), layout="constrained")
    (left, right), (strike, error) = figure.subplots(2, 2, subplot_kw={"xticks": [], "yticks": []})
    truth, errors = synthetic.dykes(grid.axes[0], grid.axes[1][:, None], seed=1), {}
    for title, result, axes in (("without steering", plain, left), ("the default", steered, right)):
        errors[title] = float(np.sqrt(np.mean((result.anomaly.values - truth) ** 2)))
        north, east = np.gradient(result.anomaly.values, *grid.spacing)
        axes.imshow(east - north, cmap="gray", origin="lower", vmin=-0.6, vmax=0.6)  # lit from the north-west
        axes.set_title(f"{title}: RMSE {errors[title]:.1f} nT")

    some = steered.isel(x=slice(4, None, 9), y=slice(4, None, 9))
    angles, lengths = np.radians(some.anomaly_strike), np.log(some.anomaly_strike_ratio)
    bars = {"pivot": "middle", "headlength": 0, "headaxislength": 0, "width": 0.002, "scale": 90}
    strike.quiver(some.x, some.y, lengths * np.cos(angles), lengths * np.sin(angles), **bars)
    strike.set(title="--layer strike", aspect="equal", xlim=grid.region[:2], ylim=grid.region[2:])
    error.imshow(steered.anomaly_error, cmap="magma_r", origin="lower", norm="log")
    error.set_title(f"--layer error: {steered.anomaly_error.min():.1f} to {steered.anomaly_error.max():.0f} nT")
    figure.savefig(output, dpi=90)
    return errors


if __name__ == "__main__":
    print(compare(sys.argv[1]))
