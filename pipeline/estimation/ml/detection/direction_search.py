"""The directions and the Doppler shift of the path that best explains some port pairs' values.

One end after the other is scanned, as in SAGE's initialization (Fleury et al. 1999).
"""

import numpy as np

from ....dtypes import ComplexArray, FloatArray
from ....numerics.jit import compiled
from ....numerics.small_matrices import conjugate, energy_of, multiply, transposed
from ....sounder.parameters import DOPPLER
from ..dictionary import Dictionary
from ..scan import (
    CONTENDER,
    Search,
    dominant,
    doppler_preference,
    frame_at,
    largest,
    peaks,
    polished,
    turned,
)

STEP = (
    DOPPLER + 1
)  # a path's row holds its parameters on the grids, and from here its step off them
PATH = 2 * STEP
# Of a path's energy: what both ends' grids still see, and with Doppler or one of two polarizations.
FIRST_LOOK, DIM_LOOK = 0.57, 0.35
ALIASES = 5  # Doppler shifts that are followed to the other end, where one may fit better
SCHEDULE_PEAKS = 3  # Doppler shifts that are tried where the sweep is not nested
RIDGE = 0.02  # keeps a step short along a coordinate that hardly shows


def best_paths(dictionary: Dictionary, pairs: ComplexArray) -> tuple[FloatArray, FloatArray]:
    """For each of `pairs` (n, pair), the best `omega` but for its delay, and its share of them."""
    rows, shares = np.zeros((len(pairs), PATH)), np.empty(len(pairs))
    for n, values in enumerate(pairs):
        unit = np.array(values / (np.linalg.norm(values) or 1.0), complex, order="C")
        unit = unit.reshape(len(dictionary.ends[0].beams), -1)
        shares[n] = energy_of(best_path(unit, dictionary.search, 0.0, rows[n]))
    return reached(dictionary, rows), shares


def reached(dictionary: Dictionary, rows: FloatArray) -> FloatArray:
    """The `omega` of rows that `best_path` has filled."""
    size = dictionary.layout.nonlinear
    return dictionary.moved(rows[:, :size], rows[:, STEP : STEP + size])


@compiled
def best_path(pairs: ComplexArray, search: Search, least: float, row: FloatArray) -> ComplexArray:
    """The best path's part of `pairs` (tx port, rx port); its parameters go into `row`.

    That part is zero where a first look finds too little to reach the energy `least`.
    """
    pairs, time = transposed(pairs) if search.slow.first else pairs, search.remainder
    part, most = np.zeros(pairs.shape, np.complex128), 0.0
    shifts = _likely_shifts(pairs, search) if len(time) else np.zeros(1)
    for n in range(len(shifts)):
        steady = turned(pairs.reshape(1, -1), time, -shifts[n]).reshape(pairs.shape)
        tried = shifts[n : n + 1] if len(time) else search.shifts
        found, most = _best_nested(steady, search, tried, least, most, row)
        if len(found):
            part = turned(found.reshape(1, -1), time, shifts[n]).reshape(pairs.shape)
    return transposed(part) if search.slow.first else part


@compiled
def _likely_shifts(pairs: ComplexArray, search: Search) -> FloatArray:
    """Where the sweep is not nested, a wrong shift spreads a path over many singular values."""
    shifts, spikes = search.shifts, np.empty(len(search.shifts))
    for k in range(len(shifts)):
        steady = turned(pairs.reshape(1, -1), search.remainder, -shifts[k])
        spikes[k] = np.log(energy_of(dominant(steady.reshape(pairs.shape))) + 1e-300)
    best = largest(spikes, SCHEDULE_PEAKS, -np.inf)
    likely = np.empty(len(best))
    for n, k in enumerate(best):
        before, after = spikes[k - 1], spikes[k + 1 - len(shifts)]
        bend = min(before + after - 2 * spikes[k], -abs(before - after), -1e-300)
        likely[n] = shifts[k] + (shifts[1] - shifts[0]) * 0.5 * (before - after) / bend
    return likely


@compiled
def _best_nested(
    pairs: ComplexArray,
    search: Search,
    shifts: FloatArray,
    least: float,
    most: float,
    row: FloatArray,
) -> tuple[ComplexArray, float]:
    """`best_path` in `pairs` (slow port, fast port) whose times are a sum, and its energy.

    The part is empty, and `row` is left alone, unless that energy is over `most`.
    """
    slow, fast, part, nowhere = search.slow, search.fast, pairs[:0], np.zeros(0)
    middle, swept = shifts[len(shifts) // 2 :][:1], len(shifts) > 1
    first = peaks(dominant(pairs), fast, middle, 1, 0.0, CONTENDER, nowhere)
    if len(first) == 0:
        return part, most
    far = turned(frame_at(fast, first[0], 1), fast.time, middle[0])
    seen, reach = (
        multiply(conjugate(far), transposed(pairs)),
        shifts[1] - shifts[0] if swept else 0.0,
    )
    least *= DIM_LOOK if len(search.shifts) > 1 or len(seen) > 1 else FIRST_LOOK
    for index in peaks(
        dominant(seen), slow, shifts, ALIASES if swept else 1, least, CONTENDER, nowhere
    ):
        shift, here = divmod(index, len(slow.weight))
        step, near = polished(seen, frame_at(slow, here, 3), slow, shifts[shift], reach, RIDGE)
        back, doppler = multiply(conjugate(near), pairs), shifts[shift] + step[2]
        for there in peaks(dominant(back), fast, np.full(1, doppler), 1, 0.0, CONTENDER, nowhere):
            other, far = polished(back, frame_at(fast, there, 3), fast, doppler, 0.0, RIDGE)
            gains = multiply(back, transposed(conjugate(far)))
            energy = energy_of(gains) * doppler_preference(doppler, shifts)
            if energy > most:
                part, most = multiply(transposed(near), multiply(gains, far)), energy
                row[:PATH] = 0
                row[DOPPLER] = doppler
                for grid, point, move in ((slow, here, step), (fast, there, other)):
                    for axis in range(2):
                        row[grid.first + axis] = grid.coordinates[point, axis]
                        row[STEP + grid.first + axis] = move[axis]
    return part, most
