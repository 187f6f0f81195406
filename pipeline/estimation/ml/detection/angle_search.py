"""The compiled search of single delays for their best directions, on uniform arrays."""

import numpy as np

from ....dtypes import ComplexArray, FloatArray, IntArray
from ....numerics.jit import compiled
from ....numerics.simd import add_scaled, conjugated, lane_count, load, store
from ....numerics.small_matrices import (
    conjugate,
    energy_of,
    inner,
    multiply,
    real_product,
    transposed,
)
from ..band import FRACTIONS, TAPS

Tables = tuple[ComplexArray, ComplexArray, ComplexArray, ComplexArray, FloatArray]
FIRST_TAP, TAP_COUNT = int(TAPS[0]), len(TAPS)
POWER_STEPS = 3  # enough for a path at the detection threshold to dominate the iteration
POLISH = 0.6  # share of the needed energy from which a second look at the receiver may reach it
DRAW_DEPTH = 0.03  # of a place's strongest path: what the grid's error leaves of it


@compiled
def _conjugate_unit(vector: ComplexArray) -> ComplexArray:
    """In place. Here every vector is a matrix of one row."""
    scale = 1 / np.sqrt(np.float64(real_product(vector, 0, 0)) + 1e-60)
    for k in range(0, vector.size, lane_count(vector)):
        store(vector, 0, k, conjugated(load(vector, 0, k)) * scale)
    return vector


@compiled
def _dominant_rx(beams: ComplexArray, flipped: ComplexArray) -> ComplexArray:
    """The receive side of the largest rank-one part, by power iteration from the largest row."""
    best, largest = 0, -1.0
    for i in range(len(beams)):
        energy = real_product(beams, i, i)
        if energy > largest:
            best, largest = i, energy
    rx = beams[best : best + 1].copy()
    for _ in range(POWER_STEPS):
        rx = multiply(_conjugate_unit(multiply(_conjugate_unit(rx), flipped)), beams)
    return rx


@compiled
def _vertex(before: float, peak: float, after: float) -> float:
    """Offset of the top of the parabola through three neighbouring values."""
    bend = before + after - 2 * peak
    return 0.5 * (before - after) / bend if bend < 0 and before > 0 and after > 0 else 0.0


@compiled
def _best_direction(seen: ComplexArray, tables: Tables) -> tuple[float, float, ComplexArray]:
    """The direction that best matches `seen`: fractional grid indices, conjugate unit response."""
    matrix, flipped, along_y, along_z, inverse = tables
    (count_y, rows), (columns, count_z) = along_y.shape, along_z.shape
    elements = multiply(_conjugate_unit(seen.copy()), flipped)
    match = multiply(along_y, multiply(elements.reshape(rows, columns), along_z))
    power = np.empty(inverse.shape, np.float32)
    ranks, top, y, z = power.view(np.int32), np.int32(-1), 0, 0  # ordered alike, but they vectorize
    for i in range(count_y):
        for j in range(count_z):
            value = match[i, j]
            power[i, j] = (value.real * value.real + value.imag * value.imag) * inverse[i, j]
        highest = top
        for j in range(count_z):
            highest = max(highest, ranks[i, j])
        if highest > top:
            top, y = highest, i
    while z < count_z - 1 and ranks[y, z] != top:
        z += 1
    off_y = _vertex(power[y - 1, z], power[y, z], power[(y + 1) % count_y, z])
    off_z = _vertex(power[y, z - 1], power[y, z], power[y, (z + 1) % count_z])
    step_y, step_z = np.exp(2j * np.pi * off_y / count_y), np.exp(2j * np.pi * off_z / count_z)
    turn = 1 + 0j
    for j in range(columns):
        elements[0, j], turn = turn * along_z[j, z], turn * step_z
    turn = 1 + 0j
    for i in range(1, rows):  # the first element's own factor is 1
        turn *= step_y
        factor = np.complex64(turn * along_y[y, i])
        for j in range(columns):
            elements[0, np.uint64(i * columns + j)] = factor * elements[0, j]
    return y + off_y, z + off_z, _conjugate_unit(multiply(elements, matrix))


@compiled
def _draw(
    beams: ComplexArray, tx_tables: Tables, rx_tables: Tables, least: float
) -> tuple[tuple[float, float, float, float], complex, ComplexArray, ComplexArray]:
    """The best path through `beams`: grid indices, gain and each end's conjugate unit response.

    The gain is 0 if a first look finds less energy than `least`.
    """
    flipped = transposed(beams)
    rx = _best_direction(_dominant_rx(beams, flipped), rx_tables)[2]
    seen = multiply(rx, flipped)
    tx_y, tx_z, tx = _best_direction(seen, tx_tables)
    if abs(inner(conjugate(tx), 0, seen, 0)) ** 2 < least:
        return (0.0, 0.0, 0.0, 0.0), 0j, tx, rx
    seen = multiply(tx, beams)
    rx_y, rx_z, rx = _best_direction(seen, rx_tables)
    return (tx_y, tx_z, rx_y, rx_z), inner(conjugate(rx), 0, seen, 0), tx, rx


def best_path(
    beams: ComplexArray, tx_tables: Tables, rx_tables: Tables
) -> tuple[FloatArray, float]:
    """The four fractional grid indices that best match single-precision `beams`, and the energy."""
    places, gain, _, _ = _draw(beams, tx_tables, rx_tables, 0.0)
    return np.array(places), abs(gain) ** 2


@compiled
def best_delay(
    spectrum: ComplexArray, weights: ComplexArray, half: int, response: ComplexArray
) -> tuple[int, float]:
    """The place, in fractions of a bin, and the energy of the best delay within half a bin."""
    first = half // 2 - 1 + FIRST_TAP
    seen = np.empty(TAP_COUNT + 2, np.complex128)
    for tap in range(len(seen)):
        seen[tap] = inner(response, 0, spectrum, (first + tap) % len(spectrum))
    best, largest = 0, -1.0
    for place in range((half - 1) * (FRACTIONS // 2), (half + 1) * (FRACTIONS // 2) + 1):
        total = 0j
        for tap in range(TAP_COUNT):
            where = place // FRACTIONS + FIRST_TAP + tap - first
            total += weights[place % FRACTIONS, tap] * seen[where]
        if total.real**2 + total.imag**2 > largest:
            best, largest = place, total.real**2 + total.imag**2
    return best, largest


@compiled
def gather(spectrum: ComplexArray, weights: ComplexArray, half: int, rows: int) -> ComplexArray:
    """The beam pairs (tx, rx) at a place given in half bins."""
    beams, fraction = np.zeros((1, spectrum.shape[1]), np.complex64), half % 2 * (FRACTIONS // 2)
    least = 1e-4 * (weights[fraction, -FIRST_TAP] * weights[fraction, -FIRST_TAP].conjugate()).real
    for tap in range(TAP_COUNT):
        weight, row = weights[fraction, tap], (half // 2 + FIRST_TAP + tap) % len(spectrum)
        if weight.real**2 + weight.imag**2 > least:
            for k in range(0, beams.size, lane_count(beams)):
                store(beams, 0, k, add_scaled(load(beams, 0, k), load(spectrum, row, k), weight))
    return beams.reshape(rows, beams.size // rows)


@compiled
def search_places(
    spectrum: ComplexArray,
    weights: ComplexArray,
    halves: IntArray,
    needed: FloatArray,
    standing: FloatArray,
    draws: int,
    tx_tables: Tables,
    rx_tables: Tables,
) -> tuple[FloatArray, ComplexArray]:
    """Draw paths from each place, each from what the earlier ones left, while they are strong.

    Args:
        spectrum: Single precision, (bin, beam pair).
        weights: The band's interpolators.
        halves: The places, in half bins.
        needed: The energy under which a path of each place is of no interest.
        standing: Likewise as a share of what is left there, where that may be dense multipath.
        draws: The most paths from one place.

    Returns:
        A row for each path: four fractional grid indices, the delay in fractions of a bin, the
        place, the path's energy, the place's energy and how much of that is drawn so far.
        Then the paths' unit responses, (path, beam pair).
    """
    found = np.empty((draws * len(halves), 9))
    responses = np.empty((len(found), spectrum.shape[1]), np.complex64)
    row, rows, columns = 0, tx_tables[0].shape[1], rx_tables[0].shape[1]
    for place in range(len(halves)):
        beams = gather(spectrum, weights, halves[place], rows)
        first, total, explained = row, energy_of(beams), 0.0
        for _ in range(draws):
            least = (
                needed[place] if row == first else max(needed[place], DRAW_DEPTH * found[first, 6])
            )
            diffuse = standing[place] * (total - explained) / (1 + standing[place])
            places, gain, tx, rx = _draw(beams, tx_tables, rx_tables, POLISH * max(least, diffuse))
            if gain == 0:
                break
            found[row, 0], found[row, 1], found[row, 2], found[row, 3] = places
            response = multiply(conjugate(tx).reshape(rows, 1), conjugate(rx))
            for i in range(rows):
                for j in range(0, columns, lane_count(beams)):
                    store(beams, i, j, add_scaled(load(beams, i, j), load(response, i, j), -gain))
            response = response.reshape(1, beams.size)
            for k in range(0, beams.size, lane_count(beams)):
                store(responses, row, k, load(response, 0, k))
            found[row, 4], best = best_delay(spectrum, weights, halves[place], response)
            found[row, 5], found[row, 6] = halves[place], best if row == first else abs(gain) ** 2
            explained += abs(gain) ** 2
            if found[row, 6] < max(least, standing[place] * (total - explained)):
                break
            found[row, 7], found[row, 8], row = total, explained, row + 1
    return found[:row], responses[:row]
