"""Invented surveys of known fields, in the layouts that users bring."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import tiledinterp as ti

Field = Callable[[np.ndarray], np.ndarray]
Random = np.random.Generator
NODES = 48  # along each axis of the grid, which few lattices of samples match


def _scatter(random: Random, count: int) -> np.ndarray:
    return random.random((count, 2))


def _lines(random: Random, count: int) -> np.ndarray:
    lines = max(round(count**0.5 / random.uniform(1.5, 4)), 2)
    line = np.arange(count) % lines
    along = (np.arange(count) // lines + random.random(lines)[line]) / np.ceil(count / lines)
    across = (line + 0.5 + 0.05 * np.sin(9 * along + line)) / lines
    turn = random.choice([0, random.uniform(0, np.pi)])
    rotation = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    return (np.column_stack([along, across]) - 0.5) @ rotation + 0.5


def _clusters(random: Random, count: int) -> np.ndarray:
    centres = random.random((random.integers(3, 12), 2))
    return centres[np.arange(count) % len(centres)] + random.normal(0, random.uniform(0.01, 0.08), (count, 2))


def _section(random: Random, count: int) -> np.ndarray:
    casts = int(np.clip(count // 8, 2, random.integers(4, 25)))
    stations = (np.arange(casts) + random.uniform(-0.3, 0.3, casts)) / (casts - 1)
    return np.column_stack([stations[np.arange(count) % casts], np.arange(count) // casts / max(count // casts - 1, 1)])


def _lattice(random: Random, count: int) -> np.ndarray:
    side = np.linspace(0, 1, max(round(count**0.5), 2))
    return np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)


LAYOUTS = {"scatter": _scatter, "lines": _lines, "clusters": _clusters, "section": _section, "lattice": _lattice}


def _waves(random: Random, layered: bool) -> Field:
    """From one smooth swell to rough terrain, on a slope or not."""
    frequencies = np.geomspace(2, random.choice([5, 12, 40]), 30)
    sizes = frequencies ** -random.uniform(0.5, 1.5)
    angles, phases = random.uniform(0, 2 * np.pi, (2, len(sizes)))
    vectors = frequencies * np.array([np.cos(angles) * (0.3 if layered else 1), np.sin(angles)])
    slope = random.normal(0, 2, 2) * (random.random() < 0.4)
    return lambda unit: np.sin(unit @ vectors + phases) @ sizes / np.linalg.norm(sizes) + unit @ slope


@dataclass(frozen=True)
class Survey:
    """Samples of a field, a grid over them, and the truth (y, x) at its nodes."""

    label: str
    coords: np.ndarray
    values: np.ndarray
    noise: float
    grid: ti.Grid
    truth: np.ndarray

    @classmethod
    def invent(
        cls, seed: int, layout: str | None = None, count: int | None = None, noisy: bool | None = None
    ) -> "Survey":
        """What is left out is drawn with the `seed`: from 3 to 5,000 points, and noise in half of the surveys."""
        random = np.random.default_rng(seed)
        drawn = random.choice(list(LAYOUTS)), round(3 * (5000 / 3) ** random.random() ** 1.5), random.random() < 0.5
        layout, count, noisy = layout or drawn[0], count or drawn[1], drawn[2] if noisy is None else noisy
        unit = LAYOUTS[layout](random, count)
        field = _waves(random, layered=layout == "section")
        noise = noisy * random.uniform(0.05, 0.5) * np.std(field(unit))
        values = field(unit) + random.normal(0, noise, len(unit))

        scale = np.array([10 ** random.uniform(1.2, 3.5) if layout == "section" else 1, 1]) * 1000
        region = np.array([unit.min(axis=0), unit.max(axis=0)]) * scale
        grid = ti.Grid(region.T.ravel(), size=NODES)
        truth = field(np.stack(np.meshgrid(*grid.axes), axis=-1) / scale)
        label = f"seed {seed}: {layout} of {len(unit)}, noise {noise:.2f}"
        return cls(label, unit * scale, 50 + 10 * values, 10 * noise, grid, 50 + 10 * truth)

    def gridded(
        self, method: ti.Method, coords: np.ndarray | None = None, values: np.ndarray | None = None
    ) -> np.ndarray:
        """(y, x): from its own samples, or from others."""
        points = ti.Points(self.coords if coords is None else coords, self.values if values is None else values)
        return method.fit(points, self.grid).fill(self.grid.axes)[0]

    def error(self, values: np.ndarray) -> float:
        """The RMSE of a grid (y, x) against the truth."""
        return float(np.sqrt(np.mean((values - self.truth) ** 2)))

    def peer_errors(self) -> tuple[float, float]:
        """Of Shepard, and of triangulation with Shepard's values beyond the hull."""
        shepard = self.gridded(ti.Shepard())
        try:
            linear = self.gridded(ti.Linear())
        except ti.InputError:
            linear = shepard
        return self.error(shepard), self.error(np.where(np.isnan(linear), shepard, linear))
