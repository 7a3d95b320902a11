"""Radial basis functions on Franke's test function: a published table, then scattered points and every kernel.

    python workflows/franke.py [FOLDER]

The published figures are from Souza and Gomes, "Interpolação de dados usando Funções de Base Radiais".
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import tiledinterp as ti

SUPPORTS = (9.6, 4.8, 2.4, 1.2)
PUBLISHED = (7.741e-4, 7.211e-2, 3.939e-2, 1.820e-3, 4.389e-4)
KERNELS = ["linear", "power", "thin_plate_spline", "cubic", "quintic"]
KERNELS += ["multiquadric", "inverse_multiquadric", "inverse_quadratic", "gaussian", "wendland"]


def franke(coords: np.ndarray) -> np.ndarray:
    """The function at `coords` (n, 2), in the form that gives the paper's single-level figure."""
    x, y = 9 * coords.T
    heights = np.array([0.75, 0.75, 0.5, -0.2])
    widths = [(2, 4, 2, 4), (-1, 49, -1, 10), (7, 4, 3, 4), (4, 1, 7, 1)]
    return heights @ [np.exp(-((x - a) ** 2) / p - (y - b) ** 2 / q) for a, p, b, q in widths]


def lattice(level: int) -> np.ndarray:
    """The (2^level + 1)² lattice on the unit square."""
    axis = np.linspace(0, 1, 2**level + 1)
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)


def errors(method: ti.Method, coords: np.ndarray) -> np.ndarray:
    """Over the lattice of level 6, of a fit to `coords`."""
    return method.fit(ti.Points(coords, franke(coords))).predict(lattice(6)) - franke(lattice(6))


def table() -> dict[str, np.ndarray]:
    """The errors of one level on X₅, and of the levels X₂ to X₅ as they are added."""
    found = {"X5 alone": errors(ti.CompactRBF(support=1.2, degree=-1), lattice(5))}
    for last in range(2, 6):
        coords = lattice(last)
        levels = [np.flatnonzero((coords * 2**level % 1 == 0).all(axis=1)) for level in range(2, last + 1)]
        method = ti.MultilevelRBF(levels=levels, supports=SUPPORTS[: last - 1], degree=-1)
        found[f"X2 to X{last}"] = errors(method, coords)
    return found


def main(folder: Path) -> None:
    """Print both tables and draw their figures."""
    folder.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(15, 3), layout="constrained")
    print(f"{'Largest error':<14}{'published':>11}{'computed':>12}")
    for (name, error), published, axes in zip(table().items(), PUBLISHED, figure.subplots(1, 5), strict=True):
        worst = np.abs(error).max()
        print(f"{name:<14}{published:11.3e}{worst:12.4e}")
        image = axes.imshow(
            error.reshape(65, 65), origin="lower", extent=(0, 1, 0, 1), cmap="RdBu", clim=(-worst, worst)
        )
        axes.set_title(name)
        figure.colorbar(image, shrink=0.8)
    figure.savefig(folder / "franke-levels.png")

    counts, scattered = (100, 200, 400, 800), np.random.default_rng(0).random((800, 2))
    methods: dict[str, ti.Method] = {kernel: ti.RBF(kernel=kernel) for kernel in KERNELS}
    methods |= {"CompactRBF": ti.CompactRBF(), "MultilevelRBF": ti.MultilevelRBF(), "LocalRBF": ti.LocalRBF()}
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    print(f"\n{'RMSE, random points':<22}" + "".join(f"{count:>10}" for count in counts))
    for name, method in methods.items():
        rmse = [np.sqrt(np.mean(errors(method, scattered[:count]) ** 2)) for count in counts]
        print(f"{name:<22}" + "".join(f"{value:10.1e}" for value in rmse))
        axes.loglog(counts, rmse, "o-" if name in KERNELS else "s--", label=name)
    axes.set(xlabel="Random points", ylabel="RMSE")
    figure.legend(loc="outside right center")
    figure.savefig(folder / "franke-kernels.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
