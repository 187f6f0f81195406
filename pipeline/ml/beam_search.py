"""The compiled search of single delay bins for their best directions."""

import numpy as np

from ..arrays import ComplexArray, FloatArray, IntArray
from ..compiled import compiled
from .instrument import FRACTIONS, TAPS

Tables = tuple[ComplexArray, ComplexArray, ComplexArray, FloatArray]
FIRST_TAP, TAP_COUNT = int(TAPS[0]), len(TAPS)
POWER_STEPS = 3  # enough for a path at the detection threshold to dominate the iteration


@compiled
def _gather(spectrum: ComplexArray, weights: ComplexArray, half: int, rows: int) -> ComplexArray:
    """The beams (tx, rx) at a place given in half bins."""
    size, taps = spectrum.shape[1], weights[(half % 2) * (FRACTIONS // 2)]
    where = np.empty(TAP_COUNT, np.int64)
    for tap in range(TAP_COUNT):
        where[tap] = (half // 2 + FIRST_TAP + tap) % size
    beams = np.empty(len(spectrum), np.complex128)
    for beam in range(len(spectrum)):
        total = 0j
        for tap in range(TAP_COUNT):
            total += taps[tap] * spectrum[beam, where[tap]]
        beams[beam] = total
    return beams.reshape(rows, len(spectrum) // rows)


@compiled
def _energy(vector: ComplexArray) -> float:
    total = 0.0
    for value in vector:
        total += value.real**2 + value.imag**2
    return total


@compiled
def _through_rx(beams: ComplexArray, rx: ComplexArray) -> ComplexArray:
    """The transmit beams seen through the receive vector `rx`, taken at unit length."""
    scale, result = 1 / np.sqrt(_energy(rx) + 1e-300), np.empty(len(beams), np.complex128)
    for i in range(len(beams)):
        total = 0j
        for j in range(len(rx)):
            total += beams[i, j] * rx[j].conjugate()
        result[i] = total * scale
    return result


@compiled
def _through_tx(beams: ComplexArray, tx: ComplexArray) -> ComplexArray:
    """The receive beams seen through the transmit vector `tx`, taken at unit length."""
    scale, result = 1 / np.sqrt(_energy(tx) + 1e-300), np.zeros(beams.shape[1], np.complex128)
    for i in range(len(tx)):
        weight = tx[i].conjugate() * scale
        for j in range(len(result)):
            result[j] += weight * beams[i, j]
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
        rx = _through_tx(beams, _through_rx(beams, rx))
    return rx


@compiled
def rank_one_energy(
    spectrum: ComplexArray, weights: ComplexArray, halves: IntArray, rows: int
) -> FloatArray:
    """Energy of the largest rank-one part (tx by rx) at each place in half bins."""
    energy = np.empty(len(halves))
    for i in range(len(halves)):
        energy[i] = _energy(_dominant_rx(_gather(spectrum, weights, halves[i], rows)))
    return energy


@compiled
def _vertex(before: float, peak: float, after: float) -> float:
    """Offset of the top of the parabola through three neighbouring values."""
    bend = before + after - 2 * peak
    return 0.5 * (before - after) / bend if bend < 0 and before > 0 and after > 0 else 0.0


@compiled
def _best_direction(seen: ComplexArray, tables: Tables) -> tuple[float, float, ComplexArray]:
    """Fractional grid indices, and the unit response, of the direction that best matches `seen`."""
    matrix, along_y, along_z, inverse = tables
    (count_y, rows), (columns, count_z) = along_y.shape, along_z.shape
    elements = np.empty(rows * columns, np.complex128)
    for m in range(len(matrix)):
        total = 0j
        for n in range(len(seen)):
            total += matrix[m, n].conjugate() * seen[n]
        elements[m] = total
    match = np.dot(along_y, np.dot(elements.reshape(rows, columns), along_z))
    power, y, z, largest = np.empty(inverse.shape), 0, 0, -1.0
    for i in range(count_y):
        for j in range(count_z):
            power[i, j] = (match[i, j].real ** 2 + match[i, j].imag ** 2) * inverse[i, j]
            if power[i, j] > largest:
                y, z, largest = i, j, power[i, j]
    off_y = _vertex(power[y - 1, z], largest, power[(y + 1) % count_y, z])
    off_z = _vertex(power[y, z - 1], largest, power[y, (z + 1) % count_z])
    step_y, step_z = np.exp(2j * np.pi * off_y / count_y), np.exp(2j * np.pi * off_z / count_z)
    response, turn_y = np.zeros(len(seen), np.complex128), 1 + 0j
    for i in range(rows):
        turn = turn_y * along_y[y, i].conjugate()
        for j in range(columns):
            value = turn * along_z[j, z].conjugate()
            for n in range(len(seen)):
                response[n] += value * matrix[i * columns + j, n]
            turn *= step_z
        turn_y *= step_y
    scale = 1 / np.sqrt(_energy(response) + 1e-300)
    for n in range(len(seen)):
        response[n] *= scale
    return y + off_y, z + off_z, response


@compiled
def _best_delay(
    spectrum: ComplexArray, weights: ComplexArray, half: int, tx: ComplexArray, rx: ComplexArray
) -> tuple[int, float]:
    """The place, in fractions of a bin, and the energy of the best delay within half a bin."""
    first = half // 2 - 1 + FIRST_TAP
    seen = np.zeros(TAP_COUNT + 2, np.complex128)
    for tap in range(len(seen)):
        column = (first + tap) % spectrum.shape[1]
        for i in range(len(tx)):
            total = 0j
            for j in range(len(rx)):
                total += rx[j].conjugate() * spectrum[i * len(rx) + j, column]
            seen[tap] += tx[i].conjugate() * total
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
def search_bins(
    spectrum: ComplexArray,
    weights: ComplexArray,
    halves: IntArray,
    draws: IntArray,
    tx_tables: Tables,
    rx_tables: Tables,
) -> tuple[FloatArray, ComplexArray, ComplexArray]:
    """Draw paths from each place, one after another, each from what the earlier ones left.

    Returns:
        A row for each path: four fractional grid indices, the delay in fractions of a bin, the
        place, the path's energy, the place's energy and how much of that its paths explain.
        Then the paths' unit responses at the transmitter and at the receiver.
    """
    rows, columns, count = tx_tables[0].shape[1], rx_tables[0].shape[1], 0
    for draw in draws:
        count += draw
    found = np.empty((count, 9))
    tx_all, rx_all = (
        np.empty((count, rows), np.complex128),
        np.empty((count, columns), np.complex128),
    )
    row = 0
    for place in range(len(halves)):
        beams = _gather(spectrum, weights, halves[place], rows)
        total, explained = _energy(beams.reshape(beams.size)), 0.0
        for draw in range(draws[place]):
            rx = _best_direction(_dominant_rx(beams), rx_tables)[2]
            found[row, 0], found[row, 1], tx = _best_direction(_through_rx(beams, rx), tx_tables)
            seen = _through_tx(beams, tx)
            found[row, 2], found[row, 3], rx = _best_direction(seen, rx_tables)
            gain = 0j
            for j in range(columns):
                gain += rx[j].conjugate() * seen[j]
                rx_all[row, j] = rx[j]
            for i in range(rows):
                tx_all[row, i] = tx[i]
                for j in range(columns):
                    beams[i, j] -= gain * tx[i] * rx[j]
            energy = gain.real**2 + gain.imag**2
            explained += energy
            found[row, 4], best = _best_delay(spectrum, weights, halves[place], tx, rx)
            found[row, 5], found[row, 6] = halves[place], best if draw == 0 else energy
            row += 1
        for earlier in range(row - draws[place], row):
            found[earlier, 7], found[earlier, 8] = total, explained
    return found, tx_all, rx_all
