"""Sums and products of two floats together with their rounding errors, for compiled code."""

from __future__ import annotations

from tiledinterp.jit.compiler import inline

_SPLITTER = 2.0**27 + 1  # parts a float into halves whose products are exact (Dekker 1971)


@inline
def two_sum(a: float, b: float) -> tuple[float, float]:
    """Return the rounded sum, and what the exact sum has beyond it."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


@inline
def two_product(a: float, b: float) -> tuple[float, float]:
    """Return the rounded product, and what the exact product has beyond it."""
    product, a_high, b_high = a * b, _SPLITTER * a - (_SPLITTER * a - a), _SPLITTER * b - (_SPLITTER * b - b)
    a_low, b_low = a - a_high, b - b_high
    return product, a_low * b_low - (product - a_high * b_high - a_low * b_high - a_high * b_low)
