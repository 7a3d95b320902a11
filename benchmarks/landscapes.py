"""Invented fields on a square raster, with the textures of real ones."""

import numpy as np
from scipy import ndimage

SIZE = 400


def fractal(random: np.random.Generator, slope: float, depth: float = 0.0) -> np.ndarray:
    """(SIZE, SIZE), with a deviation of 1. Amplitudes fall as wavenumber^−`slope`, seen from `depth` cells."""
    waves = np.hypot(*np.meshgrid(np.fft.rfftfreq(2 * SIZE), np.fft.fftfreq(2 * SIZE)))
    amplitudes = np.hypot(waves, 1 / SIZE) ** -slope * np.exp(-2 * np.pi * waves * depth)
    field = np.fft.irfft2(amplitudes * np.fft.rfft2(random.normal(size=(2 * SIZE, 2 * SIZE))))[:SIZE, :SIZE]
    return (field - field.mean()) / field.std()


def ranges(random: np.random.Generator) -> np.ndarray:
    """Sharp winding ridges at three scales, which die away into plains."""
    ridges = sum(-np.abs(fractal(random, 1.0, depth)) * depth for depth in (30, 12, 5))
    relief = 1 / (1 + np.exp(-2 * fractal(random, 2, 30)))
    return relief * (ridges + 80) + 2 * fractal(random, 2)


def folds(random: np.random.Generator) -> np.ndarray:
    """Beds of unlike hardness, folded and worn down."""
    beds = ndimage.gaussian_filter1d(random.normal(size=2000), 12)
    position = 1000 + 180 * fractal(random, 2, 40) + 1.5 * (np.arange(SIZE) - SIZE / 2)
    return 60 * np.interp(position, np.arange(2000), beds) + 6 * fractal(random, 1.9)


def patchy(random: np.random.Generator, slope: float, depth: float = 0.0) -> np.ndarray:
    """No strike anywhere, but far rougher in some parts than in others."""
    return fractal(random, 2.5) + 0.5 * np.exp(0.7 * fractal(random, 2, 20)) * fractal(random, slope, depth)


def roads(random: np.random.Generator, count: int) -> np.ndarray:
    """(about count, 2): stations along winding roads, and in a few detailed surveys."""
    headings = random.uniform(0, 7, (count // 60, 1)) + np.cumsum(random.normal(0, 0.2, (count // 60, 50)), axis=1)
    steps = 3 * np.stack([np.cos(headings), np.sin(headings)], axis=2)
    along = random.uniform(0, SIZE, (len(steps), 1, 2)) + np.cumsum(steps, axis=1)
    detailed = random.uniform(0, SIZE, (6, 1, 2)) + random.normal(0, 10, (6, count // 24, 2))
    places = np.vstack([along.reshape(-1, 2), detailed.reshape(-1, 2)])
    return places[np.all((places > 0) & (places < SIZE - 1), axis=1)]


def sampled(field: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(n,): at `places` (n, 2), in cells."""
    return ndimage.map_coordinates(field, places.T[::-1], order=3, mode="nearest")
