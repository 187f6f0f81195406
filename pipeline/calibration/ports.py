"""Proposals of flaws of an end's ports, for `trials` to judge."""

from dataclasses import replace
from itertools import permutations, product

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, BoolArray, FloatArray
from ..paths.estimate import Fault, PathEstimate
from ..sounder.error_families import element_places, has_chains
from ..sounder.manifold import UniformArray
from ..sounder.sounder import Sounder
from .flaws import Flaw
from .gain_steps import Known, continuing, gain_steps
from .normal_equations import misfit, worst_error
from .strong_paths import PathFit
from .trials import FEWEST_PORTS, SIGNIFICANT, STEPPED, Proposals, Trial, image_step
from .wavefronts import end_values, nearest_waves

CHANCE = 5.0  # deviations by which a port's correlations may exceed those of noise
ALIVE = 3.0  # how much further the typical port's must, for the others' silence to mean something
SHUFFLED, MOST_EXCHANGED = 4, 16  # ports, rows or columns whose orders are tried: all, or pairs
HELPED = 3.0  # factor by which an exchange must lower the strongest paths' misfit, to be tried
ROOMY = 8  # ports, or dimensions of their residual, in which two paths cannot hide an error
FINE = 32  # steps to a delay cell, in the search for the ports' delays
LEAST_SKEW = 0.02  # cells beyond the aperture's own delay; less makes ghosts under -30 dB
CLEAR_SKEW = 0.15  # cells that one snapshot can tell from the fading of close paths
STANDS_OUT = 0.25  # of the residual above the noise: what one port must hold
STRAY = 0.3  # the same, for it to be left out
LONE = 15.0  # times any other port's power at a delay: four that fade reach it once in 200 cells
MIRRORED = 3.0  # how much better a port's profile must match the others' when it is reversed
UNNAMED = 5.0  # unknowns that this is priced as: more than the pieces of one cluster save
MISSED = 0.25  # of the energy that the paths promise a port: a live one errs by less
GROSS = 0.45  # of a port's value, left by a plane wave; errors of 20 % seldom leave more
OWN_IMAGES = 8  # chains; more share one image, or theirs could fit any error in a few snapshots
LARGEST_IMAGE = 0.3  # of the amplitude: radios suppress their image by 20 dB or more


def port_flaws(
    trial: Trial,
    least: float,
    before: PathEstimate | None = None,
    known: Known = (),
) -> Proposals:
    """Dead, crossed or late ports and wrong gains, at the ends where the paths fit badly.

    Args:
        least, before, known: As for `gain_steps`.
    """
    for end in (0, 1):
        if trial.sounder.live[end].sum() < 2:
            continue
        if any(worst_error(fit)[end] > STEPPED / 10 for fit in trial.glances.values()):
            yield from noisy_ports(trial, end)
        if wrong := trial.worst(end):
            yield from _exchange(trial, wrong, end, before)
            yield from gain_steps(trial, end, least, before, known)
        # A late port splits the paths, and at a few chains it leaves no other sign.
        few = trial.sounder.live[end].sum() < ROOMY and has_chains(trial.sounder.arrays[end])
        if wrong or few or len(trial.recorded) == 1:
            yield from late_ports(trial, end, before, known)


def late_ports(trial: Trial, end: int, before: PathEstimate | None, known: Known) -> Proposals:
    """Delays alone, and with the phases that longer cables add."""
    if late := _delays(trial, end):
        yield [late]
        yield from ([late, *f] for f in gain_steps(trial.plus(late), end, 0.0, before, known))


def noisy_ports(trial: Trial, end: int) -> Proposals:
    """The ports that correlate with nothing. Beams may look elsewhere, so they go one by one."""
    quiet = _unrelated(trial, end) & trial.sounder.live[end]
    if quiet.any() and has_chains(trial.sounder.arrays[end]):
        yield [Flaw(Fault.NOISY_PORTS, quiet, end)]
    elif quiet.any() and trial.sounder.incoherent is None:
        promised, left, _ = _in_ports(trial, end)
        # A dead beam leaves what it was promised. One that leaves more hears a path of its own.
        hole = (left > MISSED * promised) & (left < 2 * (promised + SIGNIFICANT))
        missing = promised * (quiet & hole & (promised > SIGNIFICANT))
        if missing.any():
            yield [Flaw(Fault.NOISY_PORTS, missing == missing.max(), end)]


def lone_ports(trial: Trial, noise: float) -> Proposals:
    """The chain whose delay profile mirrors the others', or which alone hears an echo."""
    sounder, size = trial.sounder, trial.sounder.grid_size
    for end, live in enumerate(sounder.live):
        if live.sum() < 2 or not has_chains(sounder.arrays[end]):
            continue
        ports, window = np.moveaxis(trial.data[0], end, 0)[:, :2], np.hanning(size)
        grid = np.zeros((*ports.shape[:2], size), np.complex64)
        grid[..., sounder.subcarrier_index] = ports
        power = (abs(np.fft.ifft(grid * window, norm="ortho")) ** 2).mean(1)
        others = power.sum(0) - power
        mirror = np.vecdot(power[:, -np.arange(size)], others) > MIRRORED * np.vecdot(power, others)
        if mirror.sum() == 2 == live.sum():  # then the one with negative delays
            mirror = power.argmax(1) > size / 2
        if mirror.sum() == 1:
            yield [Flaw(Fault.CONJUGATE, np.expand_dims(mirror[:, None], 1 - end), end, 1)]
        second, first = np.sort(power, 0)[-2:]
        ratio = first / (second + noise * np.mean(window**2))
        if ratio.max() > LONE and live.sum() > 2 and not trial.flaws:
            lone = np.arange(len(power)) == power[:, ratio.argmax()].argmax()
            yield [Flaw(Fault.BLANK_PORTS, lone, end, UNNAMED)]


def stray_ports(trial: Trial) -> Proposals:
    """The last resort: leave out a port that holds much of the misfit, whatever its flaw is."""
    for end in (0, 1):
        if trial.sounder.live[end].sum() >= FEWEST_PORTS and not trial.flaws and trial.worst(end):
            left = _in_ports(trial, end)[1]
            # Among few ports, the paths give way so far that any may be the one.
            for level in left[left > STRAY * left.sum() * (len(left) > FEWEST_PORTS)]:
                yield [Flaw(Fault.BLANK_PORTS, left == level, end, UNNAMED)]


def _unrelated(trial: Trial, end: int) -> BoolArray:
    count, live = len(trial.data), trial.sounder.live[end].sum()
    rows = np.moveaxis(trial.data, 1 + end, 1).reshape(count, trial.sounder.ports[end], -1)
    gram, samples = rows @ rows.conj().mT, np.count_nonzero(rows, 2).max(1)[:, None]
    power = np.maximum(gram.diagonal(0, 1, 2).real, 1e-30).astype(float)
    shared = (abs(gram) ** 2 / power[:, None] / power[..., None]).sum(2) - 1
    statistic, terms = (samples * shared).mean(0) / max(live - 1, 1), count * (live - 1)
    along = (samples * abs(np.vecdot(rows[..., 1:], rows[..., :-1]) / power) ** 2).mean(0)
    if live < 3:  # of two unrelated ports, the live one still resembles itself along frequency
        statistic, terms = along, count
    limit, loud = 1 + CHANCE / np.sqrt(terms) + CHANCE / terms, power.sum(0)
    late = (along > 1 + 2 * CHANCE) & (loud > np.median(loud) / ALIVE)  # and so unlike the others
    return (statistic < limit) & (statistic.max() > ALIVE * limit) & ~late


def _exchange(trial: Trial, fit: PathFit, end: int, before: PathEstimate | None) -> Proposals:
    """The order of the ports, rows or columns that makes the strongest paths plane waves."""
    array, ports = trial.sounder.arrays[end], np.arange(trial.sounder.ports[end])
    if trial.has(Fault.PORT_GAINS, Fault.PORT_DELAYS, Fault.CROSSED, end=end):
        return
    lines = [ports[:, None]] if len(ports) > 2 else []
    if isinstance(array, UniformArray) and has_chains(array) and min(array.shape) > 1:
        lines += [ports.reshape(array.shape), ports.reshape(array.shape).T]
    orders = [ports]
    for members in (m for m in lines if len(m) <= MOST_EXCHANGED and trial.sounder.live[end].all()):
        count = len(members)
        for places in permutations(range(count), count if count <= SHUFFLED else 2):
            orders.append(ports.copy())
            orders[-1][members[sorted(places)]] = members[list(places)]
    if len(table := np.unique(orders, axis=0)) > 1:  # the first is the declared one
        values = np.array([end_values(fit, end, n) for n in range(len(fit.omega))[:2]])[:, table]
        waves = nearest_waves(fit.dictionary.ends[end], values.reshape(-1, len(ports)))[1]
        misfit = fit.energy[:2] @ (abs(values - waves.reshape(values.shape)) ** 2).sum(2)
        if misfit.min() < misfit[0] / HELPED:
            # An order and its mirror image fit alike. Few ports are crossed, and near ones.
            alike = table[misfit <= 1.1 * misfit.min()]
            moved, far = (alike != ports).sum(1), abs(alike - ports).sum(1)
            best = continuing(np.eye(len(ports))[alike], fit, end, before)
            sure = best is not None or np.count_nonzero(moved <= moved.min() + 1) == 1
            best = int(np.lexsort([far, moved])[0]) if best is None else best
            yield [Flaw(Fault.CROSSED, alike[best], end, sure=bool(sure))]


def _delays(trial: Trial, end: int) -> Flaw | None:
    """The ports' delays, if they are more than the aperture's.

    Single elements share one power-delay profile. Of beams, the one that fits worst is compared
    with what the paths of the others predict for it.
    """
    sounder, ports = trial.sounder, np.moveaxis(trial.data, 1 + end, 0)
    if trial.has(Fault.PORT_DELAYS, end=end):
        return None
    if has_chains(sounder.arrays[end]):
        ports, moved, lone = ports[:, :, :2], sounder.live[end], None
        usual = ports[np.vecdot(ports, ports).real.sum((1, 2)).argmax(), None]
    else:
        promised, left, aside = _in_ports(trial, end)  # a late beam leaves a slope, or a hole
        worst = left.argmax()
        hole = left[worst] > MISSED * promised[worst] > 0
        if not (hole or aside.sum() > STANDS_OUT * left.sum()):
            return None
        if not left[worst] > max(STANDS_OUT * left.sum(), SIGNIFICANT):
            return None
        others = trial.plus(Flaw(Fault.NOISY_PORTS, lone := left == left.max(), end))
        usual, moved = np.moveaxis(others.predicted(sounder), 1 + end, 0), lone
    cells = moved * _profile_shifts(ports, usual, sounder)
    if lone is not None and 2 * promised[worst] * (1 - np.sinc(cells[worst])) < SIGNIFICANT:
        return None  # so small a delay of so weak a beam would leave nothing
    places = element_places(sounder.arrays[end])
    aperture = 0 if places is None else np.linalg.norm(np.ptp(places, axis=0))
    bandwidth = sounder.grid_size * sounder.subcarrier_spacing
    least = LEAST_SKEW + aperture * bandwidth / (sounder.carrier_frequency or SPEED_OF_LIGHT)
    # Fading shifts one snapshot's profiles too, but not as one group against another.
    between = np.minimum(cells - cells.min(), cells.max() - cells).max()
    fading = np.ptp(cells) < CLEAR_SKEW or between > np.ptp(cells) / 8
    if np.ptp(cells) <= least or (len(trial.data) == 1 and fading):
        return None
    return Flaw(Fault.PORT_DELAYS, cells, end, 0.5, lone)


def _in_ports(trial: Trial, end: int) -> FloatArray:
    """In each port: the glances' energy, what they leave near their delays, and not at them."""
    totals = np.zeros((3, trial.sounder.ports[end]))
    for fit in trial.glances.values():
        rows = fit.point.signatures, fit.point.residual, fit.left
        paths, near, at = ((abs(r.reshape(-1, *fit.ports)) ** 2 / fit.noise) for r in rows)
        left, gram = (near - 1).sum((0, 2 - end)), fit.band_gram[0, 0].real
        parts = paths.sum((0, 2 - end)) * gram, left, left - (at / gram - 1).sum((0, 2 - end))
        totals[:, trial.sounder.live[end]] += parts
    return totals


def _profile_shifts(ports: np.ndarray, usual: np.ndarray, sounder: Sounder) -> FloatArray:
    """By how many cells the power-delay profile of each port comes after the `usual` one."""
    size, spectra = sounder.grid_size, []
    for each in (ports, usual):
        grid = np.zeros((*each.shape[:3], 2 * size), np.complex64)
        grid[..., sounder.subcarrier_index] = each
        spectra.append(np.fft.rfft((abs(np.fft.ifft(grid)) ** 2).sum(2)))
    match = np.fft.irfft((spectra[0] * spectra[1].conj()).sum(1), FINE * size)
    shifts = np.fft.fftfreq(FINE * size) * size
    return shifts[(match * (1 - 0.01 * abs(shifts) / size)).argmax(1)]  # a comb's profile repeats


def image(trial: Trial) -> Proposals:
    """The I/Q image of the receiver's chains, y(k) + e conj(y(-k)), about either middle."""
    shown = []
    for fit in trial.glances.values():  # the strongest path's conjugate, at its delay
        footprint = fit.point.signatures[0]
        gram, size = fit.band_gram[0, 0].real, np.vdot(footprint, footprint).real
        own = 1 - abs(footprint @ footprint / size) ** 2  # the rest of it hides in the path
        twin = abs(footprint @ fit.left[0].ravel()) ** 2 / (size * gram * max(own, 1e-3))
        dense = np.vdot(fit.left[0], fit.left[0]).real / gram / max(len(footprint), ROOMY**2)
        least = max(SIGNIFICANT * max(fit.noise, dense), misfit(fit).error.sum() * fit.energy[0])
        least /= 2 if len(trial.recorded) == 1 or len(footprint) < FEWEST_PORTS else 1  # quick
        if twin > least / 2 or (misfit(fit).shown.any() and len(footprint) > ROOMY):
            shown.append(twin > least / 2)
    if trial.has(Fault.IQ_IMAGE) or not (shown and all(shown)):
        return
    size, index = trial.sounder.grid_size, trial.sounder.subcarrier_index
    place = np.full(2 * size, -1)
    place[index] = np.arange(len(index))
    chains = trial.sounder.ports[1] if has_chains(trial.sounder.arrays[1]) else 1
    counts = {1, chains if chains <= OWN_IMAGES else 1}
    for twice_middle, count in product({size - size % 2, size - 1}, counts):
        flaw = Flaw(Fault.IQ_IMAGE, np.zeros(count), 1, count / 2, place[twice_middle - index])
        step, gained = image_step(flaw, trial)
        if gained > SIGNIFICANT * trial.noise and abs(step).max() < LARGEST_IMAGE:
            yield [replace(flaw, values=step)]
