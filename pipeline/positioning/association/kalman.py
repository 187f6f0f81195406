"""A Kalman update of a belief by a few equations, in two halves: test, then accept."""

import numpy as np

from .kernels import Record, Whole, helper
from .records import STATE

CROSS, INNOVATION = 5, 5 + STATE  # where those columns of `reduced` begin


@helper
def clear(equations: Record, rows: Whole) -> None:
    """Make room for `rows` new equations."""
    equations.rows = rows
    for i in range(rows):
        for j in range(STATE):
            equations.slope[i, j] = 0.0
        for j in range(9):
            equations.errors[i, j] = 0.0


@helper
def complete(equations: Record, point: Record) -> None:
    """Form the noise from its errors, and move the offset from `point` to the origin."""
    errors = equations.errors
    for i in range(equations.rows):
        for j in range(STATE):
            equations.offset[i] -= equations.slope[i, j] * point[j]
        for j in range(i, equations.rows):
            total = 0.0
            for k in range(9):
                total += errors[i, k] * errors[j, k]
            equations.noise[i, j] = total


@helper
def innovate(equations: Record, mean: Record, covariance: Record) -> float:
    """Test the equations against a belief, and return their misfit.

    Row k of `reduced` is left holding, given the rows before it, that equation's variance (column
    k), its covariance with the state (from `CROSS`) and its innovation (at `INNOVATION`).
    """
    rows, slope, reduced = equations.rows, equations.slope, equations.reduced
    for i in range(rows):
        innovation = equations.offset[i]
        for j in range(STATE):
            innovation += slope[i, j] * mean[j]
            total = 0.0
            for k in range(STATE):
                total += slope[i, k] * covariance[k, j]
            reduced[i, CROSS + j] = total
        reduced[i, INNOVATION] = innovation
        for j in range(i, rows):
            total = equations.noise[i, j]
            for k in range(STATE):
                total += reduced[i, CROSS + k] * slope[j, k]
            reduced[i, j] = total
    equations.misfit = 0.0
    for k in range(rows):
        reduced[k, k] = max(reduced[k, k], 1e-12)
        equations.misfit += reduced[k, INNOVATION] ** 2 / reduced[k, k]
        for i in range(k + 1, rows):
            factor = reduced[k, i] / reduced[k, k]
            for j in range(i, rows):
                reduced[i, j] -= factor * reduced[k, j]
            for j in range(CROSS, INNOVATION + 1):
                reduced[i, j] -= factor * reduced[k, j]
    return equations.misfit


@helper
def absorb(equations: Record, mean: Record, covariance: Record) -> None:
    """Update the belief that the equations were last tested against."""
    reduced = equations.reduced
    for k in range(equations.rows):
        for i in range(STATE):
            gain = reduced[k, CROSS + i] / reduced[k, k]
            mean[i] -= gain * reduced[k, INNOVATION]
            for j in range(STATE):
                covariance[i, j] -= gain * reduced[k, CROSS + j]


@helper
def reset(covariance: Record, std: Record, metres: float) -> None:
    """Make the errors independent, with `std` in units of `metres` but for the heading."""
    for i in range(STATE):
        for j in range(STATE):
            covariance[i, j] = 0.0
        covariance[i, i] = (std[i] * (metres if i < STATE - 1 else 1.0)) ** 2


@helper
def position_std(covariance: Record) -> float:
    """Root mean square error of the position, m."""
    return np.sqrt(abs(covariance[0, 0] + covariance[1, 1] + covariance[2, 2]))
