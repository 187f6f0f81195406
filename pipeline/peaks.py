"""The compiled scan of one spatial axis for the directions that match given beam outputs."""

from functools import lru_cache

import numpy as np

from .arrays import ComplexArray, FloatArray
from .compiled import compiled
from .signal import steering

GRID_PER_ELEMENT = 12
CONTENDER = 0.8  # of the best match: the grid loses less than this, except in a beam's null
POLISHES = (1.0, 0.1, 0.005)  # widths of successive parabolas through a peak, in grid steps


@lru_cache(maxsize=16)
def scan_grid(elements: int) -> tuple[FloatArray, ComplexArray]:
    """Frequencies round the circle, off the DFT beams' nulls, and their steering vectors (rows)."""
    count = GRID_PER_ELEMENT * elements
    grid = 2 * np.pi * (np.arange(count) + 0.5) / count - np.pi
    return grid, np.ascontiguousarray(steering(elements, grid).T)


@compiled
def match_at(beams: ComplexArray, outputs: ComplexArray, omega: float) -> tuple[float, float]:
    """Energy of `outputs` along the response of `beams` (element, beam), and that response's."""
    turn, product, gain = np.exp(1j * omega), 0j, 1e-300
    for beam in range(beams.shape[1]):
        value = 0j
        for index in range(len(beams) - 1, -1, -1):
            value = value * turn + beams[index, beam]
        product += value.conjugate() * outputs[beam]
        gain += value.real**2 + value.imag**2
    return (product.real**2 + product.imag**2) / gain, gain


@compiled
def scan(
    beams: ComplexArray, outputs: ComplexArray, grid: FloatArray, vectors: ComplexArray
) -> FloatArray:
    """Rows of (frequency, match, gain): one for each grid point, moved onto the peak if near one.

    Args:
        beams: (element, beam).
        outputs: (beam,).
        grid, vectors: From `scan_grid`.
    """
    responses, rows, best = np.dot(vectors, beams), np.empty((len(grid), 3)), 0.0
    for point in range(len(grid)):
        product, gain = 0j, 1e-300
        for beam in range(len(outputs)):
            value = responses[point, beam]
            product += value.conjugate() * outputs[beam]
            gain += value.real**2 + value.imag**2
        rows[point, 0], rows[point, 2] = grid[point], gain
        rows[point, 1] = (product.real**2 + product.imag**2) / gain
        best = max(best, rows[point, 1])
    coarse, step = rows[:, 1].copy(), grid[1] - grid[0]
    for point in range(len(grid)):
        here = coarse[point]
        if (
            here < CONTENDER * best
            or here < coarse[point - 1]
            or here <= coarse[(point + 1) % len(grid)]
        ):
            continue
        for share in POLISHES:
            width, omega = share * step, rows[point, 0]
            before, after = (
                match_at(beams, outputs, omega - width)[0],
                match_at(beams, outputs, omega + width)[0],
            )
            bend = before + after - 2 * rows[point, 1]
            if bend < 0:
                omega += max(min(0.5 * width * (before - after) / bend, step), -step)
                match, gain = match_at(beams, outputs, omega)
                if match > rows[point, 1]:
                    rows[point, 0], rows[point, 1], rows[point, 2] = omega, match, gain
    return rows
