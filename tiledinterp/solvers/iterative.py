"""The solve of a large system whose kernel has no scale: conjugate gradients on fast sums."""

from __future__ import annotations

import numpy as np

from tiledinterp.core.progress import stage
from tiledinterp.core.resources import in_parallel, pieces, thread_count
from tiledinterp.solvers.cardinal import cardinal_factor
from tiledinterp.solvers.krylov import conjugate_gradients
from tiledinterp.solvers.multipole.sums import Multipole
from tiledinterp.solvers.system import Expansion, System

MAX_ITERATIONS = 400
_NEIGHBOURS = (8, 36, 60)  # neighbours per row of the preconditioner, by dimension
_PATIENCE = 30  # iterations without progress, after which rounding prevents any more
_SPOT_CHECKS = 128


def iterative_bytes(count: int, width: int) -> int:
    """Return the memory that a solve takes."""
    return count * (1600 + 700 * (width > 2)) + 10**8


def solve_iteratively(system: System, tolerance: float) -> tuple[Expansion, float]:
    """Solve to `tolerance`. Return the solution, and its largest residual as a share of the data's range."""
    samples = system.samples
    factor = cardinal_factor(system, _NEIGHBOURS[len(samples.space.centre) - 1], system.degree)
    multipole = Multipole.over(system.formula, system.unit, samples.positions)
    chunks = [
        multipole.cells.order[part] for part in pieces(len(samples), min(-(-len(samples) // thread_count()), 2**17))
    ]
    plans = in_parallel(lambda rows: multipole.plan(samples.positions[rows]), chunks)

    def multiply(vectors: np.ndarray) -> np.ndarray:
        result = system.nugget[:, None] * vectors
        for column, vector in enumerate(vectors.T):
            for rows, sums in zip(chunks, in_parallel(multipole.charged(vector).along, plans), strict=True):
                result[rows, column] += sums
        return result

    # The factor's rows are orthogonal to the tail, and so is every step.
    coefficients, remainder, done = np.zeros(samples.values.shape), samples.values, 0
    while (before := system.misfit(remainder)) > tolerance / 2 and done < MAX_ITERATIONS:
        steps = conjugate_gradients(
            lambda v: system.project(multiply(v)), factor.precondition, system.project(remainder)
        )
        history = [np.inf]
        for correction, residual, _ in steps:  # noqa: B007
            history.append(system.misfit(residual))
            done += 1
            stage(f"Solving: step {done}, residual {history[-1]:.0e} of {tolerance:.0e}")
            if history[-1] <= tolerance / 3 or done >= MAX_ITERATIONS or len(history) - np.argmin(history) > _PATIENCE:
                break
        # The recurrence drifts from the true residual, so start afresh from that while it helps.
        rest = samples.values - multiply(coefficients + correction)
        if system.misfit(rest) < before or not coefficients.any():
            coefficients, remainder = coefficients + correction, rest
        if not system.misfit(rest) < before / 2 or system.misfit(rest) <= tolerance:
            break
    solution = system.expansion(coefficients, remainder)
    # The residuals above share the fast sum's error, so check some rows by summing term by term.
    rows = np.linspace(0, len(samples) - 1, _SPOT_CHECKS).astype(np.int64)
    missed = (
        samples.values[rows] - solution.at(samples.positions[rows]) - system.nugget[rows, None] * coefficients[rows]
    )
    return solution.accelerated(multipole), max(system.misfit(remainder), float(np.max(np.abs(missed) / system.scale)))
