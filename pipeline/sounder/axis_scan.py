"""The compiled scan of one spatial axis for the directions that match given beam outputs."""

from functools import lru_cache

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..numerics.jit import compiled
from ..numerics.small_matrices import multiply
from .manifold import steering
from .sounder import Sounder

GRID_PER_ELEMENT = 12
CONTENDER = 0.8  # of the best match: the grid loses less than this, except in a beam's null
POLISHES = (1.0, 0.1, 0.005)  # widths of successive parabolas through a peak, in grid steps


@lru_cache(maxsize=16)
def scan_grid(elements: int) -> tuple[FloatArray, ComplexArray]:
    """Frequencies round the circle, off the DFT beams' nulls, and their steering vectors (rows)."""
    count = GRID_PER_ELEMENT * elements
    grid = 2 * np.pi * (np.arange(count) + 0.5) / count - np.pi
    return grid, np.ascontiguousarray(steering(elements, grid).T)


@lru_cache(maxsize=4)
def rivalries(sounder: Sounder) -> tuple[tuple[FloatArray, ...], tuple[FloatArray, ...]]:
    """For each spatial axis and point of its grid: the relative gain, and the nearest rival.

    A rival is another peak of the squared correlation with that direction's response. It is taken
    over the neighbouring points too, so the table also holds between them.
    """
    gains, rivals = [], []
    for beams, observable in zip(sounder.beams, sounder.observable, strict=False):
        response = scan_grid(len(beams))[1] @ beams.conj()
        gain = np.maximum((abs(response) ** 2).sum(1), 1e-300)
        unit, rival = response / np.sqrt(gain)[:, None], np.zeros(len(gain))
        for point in range(len(gain) if observable else 0):
            match = np.roll(abs(unit @ unit[point].conj()) ** 2, -point)
            rival[point] = match[2:-1][
                (match[2:-1] >= match[1:-2]) & (match[2:-1] >= match[3:])
            ].max(initial=0)
        gains.append(gain / gain.max())
        rivals.append(np.maximum(rival, np.maximum(np.roll(rival, 1), np.roll(rival, -1))))
    return tuple(gains), tuple(rivals)


@compiled
def look_up(table: FloatArray, omega: float) -> float:
    """The entry of a table over `scan_grid` that is nearest to `omega`."""
    return table[int((omega + np.pi) % (2 * np.pi) / (2 * np.pi) * len(table)) % len(table)]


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
    responses, rows, best = multiply(vectors, beams), np.empty((len(grid), 3)), 0.0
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
