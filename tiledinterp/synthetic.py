"""An invented airborne survey over invented terrain, for which the truth is known everywhere."""

from __future__ import annotations

import numpy as np

REGION = (500_000.0, 512_000.0, 7_400_000.0, 7_409_000.0)
CRS = "EPSG:32723"
NOISE = 0.5


def terrain(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The height in metres at `x` and `y`, which broadcast: ridges at several scales, a volcano and a valley."""
    east, north = (x - REGION[0]) / 1000, (y - REGION[2]) / 1000
    random = np.random.default_rng(7)
    height = 620 + 14 * east + 0 * north
    for wavelength in np.geomspace(9, 0.45, 90):
        angle, phase = random.uniform(0, 2 * np.pi, 2)
        along = east * np.cos(angle) + north * np.sin(angle)
        height += 4.2 * wavelength**0.95 * np.sin(2 * np.pi * along / wavelength + phase)
    from_vent = np.hypot(east - 8.4, north - 5.9)
    height += 520 * np.exp(-((from_vent / 1.35) ** 2)) - 260 * np.exp(-((from_vent / 0.36) ** 2))
    from_river = north - 2.6 - 0.9 * np.sin(east * 0.9) - 0.3 * np.sin(east * 2.3) + 0.08 * east
    return height - 130 * np.exp(-((from_river / 0.38) ** 2))


def survey(seed: int = 0) -> dict[str, np.ndarray]:
    """Columns line, x, y and height: wandering lines 120 m apart, tie lines, a reading every 10 m, and noise."""
    random = np.random.default_rng(seed)
    west, east, south, north = REGION
    flights = [(True, offset) for offset in np.arange(south, north + 1, 120)]
    flights += [(False, offset) for offset in np.arange(west + 600, east, 1200)]
    pieces = []
    for number, (eastward, offset) in enumerate(flights):
        along = np.arange(*((west, east) if eastward else (south, north)), 10.0) + random.uniform(0, 10)
        across = offset + sum(size * np.sin(along / (50 * size) + random.uniform(0, 7)) for size in (4, 14))
        pieces.append([np.full(len(along), number), *((along, across) if eastward else (across, along))])
    line, x, y = np.concatenate(pieces, axis=1)
    return {"line": line, "x": x, "y": y, "height": terrain(x, y) + random.normal(0, NOISE, len(x))}
