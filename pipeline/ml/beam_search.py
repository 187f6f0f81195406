"""The compiled search of single delays for their best directions."""

import numpy as np

from ..arrays import ComplexArray, FloatArray, IntArray
from ..compiled import compiled
from .instrument import FRACTIONS, TAPS

Tables = tuple[ComplexArray, ComplexArray, ComplexArray, FloatArray]
FIRST_TAP, TAP_COUNT = int(TAPS[0]), len(TAPS)
POWER_STEPS = 3  # enough for a path at the detection threshold to dominate the iteration
POLISH = 0.6  # share of the needed energy from which a second look at the receiver may reach it
DRAW_DEPTH = 0.03  # of a place's strongest path: what the grid's error leaves of it


@compiled
def _energy(vector: ComplexArray) -> float:
    total = 0.0
    for value in vector:
        total += value.real**2 + value.imag**2
    return total


@compiled
def _conjugate_unit(vector: ComplexArray) -> ComplexArray:
    scale, result = 1 / np.sqrt(_energy(vector) + 1e-300), np.empty_like(vector)
    for i in range(len(vector)):
        result[i] = complex(vector[i].real * scale, -vector[i].imag * scale)
    return result


@compiled
def _dominant_rx(beams: ComplexArray) -> ComplexArray:
    """The receive side of the largest rank-one part, by power iteration from the largest row."""
    best, largest = 0, -1.0
    for i in range(len(beams)):
        energy = _energy(beams[i])
        if energy > largest:
            best, largest = i, energy
    rx = beams[best]
    for _ in range(POWER_STEPS):
        rx = np.dot(_conjugate_unit(np.dot(beams, _conjugate_unit(rx))), beams)
    return rx


@compiled
def _vertex(before: float, peak: float, after: float) -> float:
    """Offset of the top of the parabola through three neighbouring values."""
    bend = before + after - 2 * peak
    return 0.5 * (before - after) / bend if bend < 0 and before > 0 and after > 0 else 0.0


@compiled
def _best_direction(seen: ComplexArray, tables: Tables) -> tuple[float, float, ComplexArray]:
    """The direction that best matches `seen`: fractional grid indices, conjugate unit response."""
    matrix, along_y, along_z, inverse = tables
    (count_y, rows), (columns, count_z) = along_y.shape, along_z.shape
    elements = np.dot(matrix, _conjugate_unit(seen))
    match = np.dot(along_y, np.dot(elements.reshape(rows, columns), along_z)).reshape(inverse.size)
    weights, power = inverse.reshape(inverse.size), np.empty(inverse.size, np.float32)
    for i in range(len(power)):
        power[i] = (match[i].real * match[i].real + match[i].imag * match[i].imag) * weights[i]
    best, largest = 0, power[0]
    for i in range(len(power)):
        if power[i] > largest:
            best, largest = i, power[i]
    y, z, grid = best // count_z, best % count_z, power.reshape(inverse.shape)
    off_y = _vertex(grid[y - 1, z], largest, grid[(y + 1) % count_y, z])
    off_z = _vertex(grid[y, z - 1], largest, grid[y, (z + 1) % count_z])
    step_y, step_z = np.exp(2j * np.pi * off_y / count_y), np.exp(2j * np.pi * off_z / count_z)
    turn_y = 1 + 0j
    for i in range(rows):
        turn = turn_y * along_y[y, i]
        for j in range(columns):
            elements[i * columns + j] = turn * along_z[j, z]
            turn *= step_z
        turn_y *= step_y
    return y + off_y, z + off_z, _conjugate_unit(np.dot(elements, matrix))


@compiled
def _best_delay(
    spectrum: ComplexArray, weights: ComplexArray, half: int, matcher: ComplexArray
) -> tuple[int, float]:
    """The place, in fractions of a bin, and the energy of the best delay within half a bin."""
    first = half // 2 - 1 + FIRST_TAP
    seen = np.empty(TAP_COUNT + 2, np.complex128)
    for tap in range(len(seen)):
        seen[tap] = np.dot(matcher, spectrum[(first + tap) % len(spectrum)])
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
def gather(spectrum: ComplexArray, weights: ComplexArray, halves: IntArray) -> ComplexArray:
    """The beam pairs at places given in half bins, (place, beam pair)."""
    beams = np.zeros((len(halves), spectrum.shape[1]), np.complex64)
    for place in range(len(halves)):
        taps, target = weights[(halves[place] % 2) * (FRACTIONS // 2)], beams[place]
        for tap in range(TAP_COUNT):
            if abs(taps[tap]) > 0.01 * abs(taps[-FIRST_TAP]):
                weight = np.complex64(taps[tap])
                source = spectrum[(halves[place] // 2 + FIRST_TAP + tap) % len(spectrum)]
                for beam in range(len(source)):
                    target[beam] += weight * source[beam]
    return beams


@compiled
def search_places(
    spectrum: ComplexArray,
    weights: ComplexArray,
    halves: IntArray,
    needed: FloatArray,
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
        draws: The most paths from one place.

    Returns:
        A row for each path: four fractional grid indices, the delay in fractions of a bin, the
        place, the path's energy, the place's energy and how much of that its paths explain.
        Then the paths' conjugate unit responses, (path, beam pair).
    """
    found = np.empty((draws * len(halves), 9))
    matchers = np.empty((len(found), spectrum.shape[1]), np.complex64)
    row, rows, columns = 0, tx_tables[0].shape[1], rx_tables[0].shape[1]
    for place in range(len(halves)):
        flat = gather(spectrum, weights, halves[place : place + 1])[0]
        beams, first, total, explained = flat.reshape(rows, columns), row, _energy(flat), 0.0
        for _ in range(draws):
            least = (
                needed[place] if row == first else max(needed[place], DRAW_DEPTH * found[first, 6])
            )
            rx = _best_direction(_dominant_rx(beams), rx_tables)[2]
            seen = np.dot(beams, rx)
            found[row, 0], found[row, 1], tx = _best_direction(seen, tx_tables)
            if abs(np.dot(tx, seen)) ** 2 < POLISH * least:
                break
            seen = np.dot(tx, beams)
            found[row, 2], found[row, 3], rx = _best_direction(seen, rx_tables)
            gain, matcher = np.dot(rx, seen), matchers[row]
            for i in range(rows):
                for j in range(columns):
                    matcher[i * columns + j] = tx[i] * rx[j]
            for beam in range(len(flat)):
                flat[beam] -= gain * matcher[beam].conjugate()
            found[row, 4], best = _best_delay(spectrum, weights, halves[place], matcher)
            found[row, 5], found[row, 6] = halves[place], best if row == first else abs(gain) ** 2
            if found[row, 6] < least:
                break
            explained, row = explained + abs(gain) ** 2, row + 1
        for earlier in range(first, row):
            found[earlier, 7], found[earlier, 8] = total, explained
    return found[:row], matchers[:row]
