"""The two geometric tests of a Delaunay triangulation, with exact signs.

Tiles insert different samples in different orders, and agree only if no test is ever wrong. Each test is first tried in
floating point. Where rounding could have changed the sign, the determinant is summed without error, as an expansion: a
list of floats whose bits do not overlap (Shewchuk 1997).
"""

from __future__ import annotations

import numpy as np

from tiledinterp.jit.compiler import inline, routine
from tiledinterp.jit.exact import two_product, two_sum

MOST_TERMS = 2100
"""The room that an expansion needs: one term for each exponent that a float can have."""
_TURN_ERROR, _CIRCLE_ERROR = 4e-16, 1.2e-15  # bounds on the rounding, as shares of the sum of the products' sizes

Place = tuple[float, float]
_Pair = tuple[float, float]  # a rounded result and its error


@inline
def turn(a: Place, b: Place, c: Place, terms: np.ndarray) -> float:
    """Return a positive number if a, b and c run anticlockwise, a negative one if clockwise, and 0 if on a line."""
    left, right = (a[0] - c[0]) * (b[1] - c[1]), (a[1] - c[1]) * (b[0] - c[0])
    if abs(left - right) >= _TURN_ERROR * (abs(left) + abs(right)):
        return left - right
    return _exact_turn(a, b, c, terms)


@inline
def in_circle(a: Place, b: Place, c: Place, p: Place, terms: np.ndarray) -> bool:
    """Tell whether `p` lies within the circle through a, b and c, which run anticlockwise.

    Of four places on one circle, the one that is last in the order of x and then y counts as outside that of the rest.
    """
    ax, ay, bx, by, cx, cy = a[0] - p[0], a[1] - p[1], b[0] - p[0], b[1] - p[1], c[0] - p[0], c[1] - p[1]
    at_a, at_b, at_c = ax * ax + ay * ay, bx * bx + by * by, cx * cx + cy * cy
    value = at_a * (bx * cy - cx * by) + at_b * (cx * ay - ax * cy) + at_c * (ax * by - bx * ay)
    size = at_a * (abs(bx * cy) + abs(cx * by)) + at_b * (abs(cx * ay) + abs(ax * cy))
    if abs(value) > _CIRCLE_ERROR * (size + at_c * (abs(ax * by) + abs(bx * ay))):
        return value > 0
    return _exactly_in_circle(a, b, c, p, terms)


@routine
def _exact_turn(a: Place, b: Place, c: Place, terms: np.ndarray) -> float:
    count = _add_cross(terms, 0, a, b, c, (1.0, 0.0))
    return terms[count - 1] if count else 0.0


@routine
def _exactly_in_circle(a: Place, b: Place, c: Place, p: Place, terms: np.ndarray) -> bool:
    count, last = 0, p
    for own, second, third in ((a, b, c), (b, c, a), (c, a, b)):
        count = _add_cross(terms, count, second, third, p, two_sum(own[0], -p[0]))
        count = _add_cross(terms, count, second, third, p, two_sum(own[1], -p[1]))
        last = own if own > last else last
    if count:
        return terms[count - 1] > 0
    for own, second, third in ((a, b, c), (b, c, a), (c, a, b)):
        if own == last:
            return _exact_turn(second, third, p, terms) > 0
    return False


@routine
def _add_cross(terms: np.ndarray, count: int, a: Place, b: Place, origin: Place, root: _Pair) -> int:
    """Add `root`² times the cross product of a and b, as seen from `origin`, to the `count` terms of an expansion."""
    for axis, sign in ((0, 1.0), (1, -1.0)):
        for first in two_sum(a[axis], -origin[axis]):
            for second in two_sum(b[1 - axis], -origin[1 - axis]):
                for product in two_product(sign * first, second):
                    if product != 0:
                        count = _add_times_square(terms, count, product, root)
    return count


@inline
def _add_times_square(terms: np.ndarray, count: int, factor: float, root: _Pair) -> int:
    for one, other in ((root[0], root[0]), (2 * root[0], root[1]), (root[1], root[1])):
        for partial in two_product(factor, one):
            if partial != 0 and other != 0:
                for product in two_product(partial, other):
                    count = _add(terms, count, product)
    return count


@routine
def _add(terms: np.ndarray, count: int, value: float) -> int:
    """Add `value` to an expansion, whose terms grow in size. Return its new length, which is 0 for a sum of 0."""
    kept = 0
    for index in range(count):
        value, terms[kept] = two_sum(value, terms[index])
        kept += terms[kept] != 0
    terms[kept] = value
    return kept + (value != 0)
