"""Proposals of flaws of an end's ports, for `trials` to judge."""

from itertools import combinations

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, BoolArray, FloatArray
from ..paths.estimate import PathEstimate
from ..sounder.error_families import element_places, has_chains
from ..sounder.manifold import UniformArray
from ..sounder.sounder import Sounder
from .flaws import Flaw, Kind
from .gain_steps import Known, gain_steps
from .normal_equations import misfit, worst_error
from .strong_paths import PathFit
from .trials import SIGNIFICANT, STEPPED, Proposals, Trial, image_step
from .wavefronts import end_values, nearest_waves

CHANCE = 5.0  # deviations by which a port's correlations may exceed those of noise
ALIVE = 3.0  # how much further the typical port's must, for the others' silence to mean something
MOST_EXCHANGED = 16  # ports, rows or columns; the pairs of more take too long to try
HELPED = 3.0  # factor by which an exchange must lower the strongest paths' misfit, to be tried
ROOMY = 8  # ports, or dimensions of their residual, in which two paths cannot hide an error
FINE = 32  # steps to a delay cell, in the search for the ports' delays
LEAST_SKEW = 0.02  # cells beyond the aperture's own delay; less makes ghosts under -30 dB
CLEAR_SKEW = 0.15  # cells that one snapshot can tell from the fading of close paths
STANDS_OUT = 0.25  # of the residual above the noise: what one port must hold
MISSED = 0.25  # of the energy that the paths promise a port: a live one errs by less
GROSS = 0.45  # of a port's value, left by a plane wave; errors of 20 % seldom leave more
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
            yield from _exchange(trial, wrong, end)
            yield from gain_steps(trial, end, least, before, known)
        # A late port splits the paths, and at a few chains it leaves no other sign.
        if wrong or (
            trial.sounder.live[end].sum() < ROOMY and has_chains(trial.sounder.arrays[end])
        ):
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
        yield [Flaw(Kind.NOISY, quiet, end)]
    elif quiet.any() and trial.sounder.incoherent is None:
        promised, left, _ = _in_ports(trial, end)
        # A dead beam leaves what it was promised. One that leaves more hears a path of its own.
        hole = (left > MISSED * promised) & (left < 2 * (promised + SIGNIFICANT))
        missing = promised * (quiet & hole & (promised > SIGNIFICANT))
        if missing.any():
            yield [Flaw(Kind.NOISY, missing == missing.max(), end)]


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


def _exchange(trial: Trial, fit: PathFit, end: int) -> Proposals:
    """The two ports, rows or columns whose exchange makes the strongest paths plane waves."""
    array, ports = trial.sounder.arrays[end], np.arange(trial.sounder.ports[end])
    if trial.has(Kind.GAINS, Kind.DELAYS, Kind.CROSSED, end=end):
        return
    lines = [ports[:, None]] if len(ports) > 2 else []
    if isinstance(array, UniformArray) and has_chains(array) and min(array.shape) > 1:
        lines += [ports.reshape(array.shape), ports.reshape(array.shape).T]
    orders = [ports]
    for members in (m for m in lines if len(m) <= MOST_EXCHANGED and trial.sounder.live[end].all()):
        for one, other in sorted(combinations(members, 2), key=lambda two: two[1][0] - two[0][0]):
            orders.append(ports.copy())
            orders[-1][one], orders[-1][other] = other, one
    if len(orders) > 1:
        values = np.array([end_values(fit, end, n) for n in range(len(fit.omega))[:2]])[:, orders]
        waves = nearest_waves(fit.dictionary.ends[end], values.reshape(-1, len(ports)))[1]
        misfit = fit.energy[:2] @ (abs(values - waves.reshape(values.shape)) ** 2).sum(2)
        # An exchange and its mirror image may fit alike; the first is that of nearer ports.
        best, *rivals = np.flatnonzero(misfit <= 1.1 * misfit.min())
        if misfit[best] < misfit[0] / HELPED:
            yield [Flaw(Kind.CROSSED, orders[best], end, sure=not rivals)]


def _delays(trial: Trial, end: int) -> Flaw | None:
    """The ports' delays, if they are more than the aperture's.

    Single elements share one power-delay profile. Of beams, the one that fits worst is compared
    with what the paths of the others predict for it.
    """
    sounder, ports = trial.sounder, np.moveaxis(trial.data, 1 + end, 0)
    if trial.has(Kind.DELAYS, end=end):
        return None
    if has_chains(sounder.arrays[end]):
        ports, moved, lone = ports[:, :, :2], sounder.live[end], None
        usual = ports[np.vecdot(ports, ports).real.sum((1, 2)).argmax(), None]
    else:
        promised, left, aside = _in_ports(trial, end)  # a late beam leaves a slope, or a hole
        worst = left.argmax()
        if not (
            aside.sum() > STANDS_OUT * left.sum() or left[worst] > MISSED * promised[worst] > 0
        ):
            return None
        if not left[worst] > max(STANDS_OUT * left.sum(), SIGNIFICANT):
            return None
        others = trial.plus(Flaw(Kind.NOISY, lone := left == left.max(), end))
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
    return Flaw(Kind.DELAYS, cells, end, 0.5, lone)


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
        if twin > least / 2 or (misfit(fit).shown.any() and len(footprint) > ROOMY):
            shown.append(twin > least / 2)
    if trial.has(Kind.IMAGE) or not (shown and all(shown)):
        return
    size, index = trial.sounder.grid_size, trial.sounder.subcarrier_index
    place = np.full(2 * size, -1)
    place[index] = np.arange(len(index))
    for twice_middle in {size - size % 2, size - 1}:
        step, gained = image_step(Flaw(Kind.IMAGE, 0, basis=place[twice_middle - index]), trial)
        if gained > SIGNIFICANT * trial.noise and abs(step).max() < LARGEST_IMAGE:
            yield [Flaw(Kind.IMAGE, step, unknowns=1, basis=place[twice_middle - index])]
