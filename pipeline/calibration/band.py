"""Proposals of flaws along frequency, for `trials` to judge.

A channel whose delays fill little of the unambiguous range changes little from one subcarrier to
the next. Junk in guard bins, phase steps between sub-bands and halves in FFT order all break that
continuity at the same place in every snapshot; hopping radios break it everywhere.
"""

from itertools import pairwise

import numpy as np

from ..dtypes import ComplexArray, IntArray
from ..paths.estimate import Fault
from .entries import rounding_step
from .flaws import Flaw, response
from .trials import NOISELESS, Proposals, Trial

BREAK_DEVIATIONS = 6.0  # of log change from its median: chance passes it once in 1e9 subcarriers
BREAK_RATIO = 2.0  # the least change that is a break, over the median, however steady that is
LEAST_CHANGE = 1e-3  # of the power: a smaller step (2 degrees) is left to the frequency response
JUNK_RUN = 6  # subcarriers; Wi-Fi's guard bands, per 20 MHz, are no longer
NARROWER = 24.0  # unknowns that giving up a sub-band is priced as: two paths in each snapshot
STOPPED = 10.0  # how much less noise a filter leaves in the quietest tenth of the delays
SMOOTH = 0.3  # correlation of neighbours' noise; a mean of two subcarriers gives 0.5
DROOP = 0.7  # of the band's middle, from which the power at its edges may be a filter's: 1.5 dB
TAPER_DEGREE = 10  # of the polynomial in the logarithm of a response that rolls off
RANDOM_PHASES = 2.0  # neighbours' products add up to 1 by chance, and to K in a coherent band
FEWEST_NEIGHBOURS = 4  # pairs in a snapshot; fewer add up as well by chance as in a coherent band
SHARED_DIRECTION = 2.0  # their power over that of unrelated ports, from which a signal is there


def breaks(loud: ComplexArray, trial: Trial) -> Proposals:
    """Junk, steps, or one sub-band alone; and the same for the halves swapped.

    Args:
        loud: A few port pairs of more snapshots, as recorded.
    """
    sounder, count = trial.sounder, loud.shape[-1]
    if trial.has(Fault.FFT_ORDER, Fault.JUNK, Fault.PHASE_STEP):
        return
    own = response(sounder)
    loud = loud / np.where(own == 0, np.inf, own)
    yield from (found := _mends(loud, sounder.subcarrier_index))
    heard = np.count_nonzero(loud, (0, 1)) > 0
    gap = not heard[(count - 1) // 2 : count // 2 + 2].all() and heard[-1]
    if (found or gap) and sounder.grid_size == count and (own == 1).all():
        order = Flaw(Fault.FFT_ORDER, np.fft.fftshift(np.arange(count)))
        for flaws in _mends(loud[..., order.values], sounder.subcarrier_index) or [[]]:
            yield order, *flaws


def _mends(rows: ComplexArray, index: IntArray) -> list[list[Flaw]]:
    """Cut the band at its breaks, drop the short runs, and join the others or keep the widest."""
    grid = np.zeros((*rows.shape[:2], index[-1] + 1), complex)
    grid[..., index] = rows
    power = (abs(grid) ** 2).sum(1)
    grid /= np.sqrt([np.median(row[row > 0]) if row.any() else 1 for row in power])[:, None, None]
    products = (grid[..., :-1].conj() * grid[..., 1:]).sum(1)
    turn = np.angle((products / np.maximum(abs(products), 1)).sum(1))  # junk is clipped
    grid *= np.exp(-1j * turn[:, None, None] * np.arange(grid.shape[2]))  # the mean delay
    heard = np.flatnonzero(power.any(0))
    runs = _runs(grid, heard)
    long = [run for run in runs if len(run) > min(JUNK_RUN, len(heard) // 8)]
    if len(runs) == 1 or not long:
        return []
    runs = _runs(grid, np.concatenate(long))

    def without(kept: IntArray, price: float) -> list[Flaw]:
        junk = np.isin(index, np.setdiff1d(heard, kept))
        return [Flaw(Fault.JUNK, junk, unknowns=price)] if junk.any() else []

    junk = without(np.concatenate(runs), 0)
    if len(runs) == 1:
        return [junk]
    sides = [(grid[..., before[-1]], grid[..., after[0]]) for before, after in pairwise(runs)]
    steps = [np.sign(np.vdot(a, b)) * np.linalg.norm(b) / np.linalg.norm(a) for a, b in sides]
    after = index[:, None] >= [0, *(run[0] for run in runs[1:])]
    logs = after[:, 1:] @ np.log(np.where(steps, steps, 1))
    joined = Flaw(Fault.PHASE_STEP, logs, unknowns=len(steps), basis=np.c_[after, 1j * after])
    return [[*junk, joined], without(max(runs, key=len), NARROWER), *[junk] * len(junk)]


def _runs(grid: ComplexArray, places: IntArray) -> list[IntArray]:
    """The `places`, split where the channel changes far more than is usual over that distance."""
    lags, heard = np.diff(places), np.count_nonzero(grid, 1) > 0
    broken = np.zeros(len(lags), bool)
    for lag in np.unique(lags).tolist():
        both = heard[:, lag:] & heard[:, :-lag]
        if both.any(0).sum() > 2 * JUNK_RUN:
            change = ((abs(grid[..., lag:] - grid[..., :-lag]) ** 2).sum(1) * both).sum(0)
            change = np.log(change / np.maximum(both.sum(0), 1) + 1e-12)
            usual = np.median(change[both.any(0)])
            spread = 1.4826 * np.median(abs(change[both.any(0)] - usual))
            limit = usual + max(BREAK_DEVIATIONS * spread, np.log(BREAK_RATIO))
            own = lags == lag
            broken[own] = change[places[:-1][own]] > max(limit, np.log(LEAST_CHANGE))
    return np.split(places, np.flatnonzero(broken) + 1)


def taper(loud: ComplexArray, trial: Trial) -> Proposals:
    """The smooth response of a pulse or a filter that rolls off."""
    if trial.has(Fault.ROLL_OFF) or trial.declared.calibration_subcarrier is not None:
        return
    order, index = trial.has(Fault.FFT_ORDER), trial.sounder.subcarrier_index
    power = (abs(loud) ** 2).sum(1)[:, order.values if order else slice(None)]
    if (heard := power.all(0) & (response(trial.sounder) != 0)).sum() < 2 * TAPER_DEGREE:
        return
    place = (2 * (index - index[heard][0]) / np.ptp(index[heard]) - 1).clip(-1, 1)
    edge, middle = heard & (abs(place) > 0.85), heard & (abs(place) < 0.5)
    if np.median(power[:, edge].mean(1) / power[:, middle].mean(1)) < DROOP:
        basis = np.polynomial.legendre.legvander(place, TAPER_DEGREE) + 0j
        smooth = basis[:, :5:2]  # the paths' own ripple would spoil more terms
        logs = smooth @ np.linalg.lstsq(smooth[heard], np.log(power[:, heard].mean(0)) / 2)[0]
        yield [Flaw(Fault.ROLL_OFF, logs - logs.real.max(), unknowns=2, basis=basis)]


def smoothing(loud: ComplexArray, trial: Trial) -> Proposals:
    """Only every n-th subcarrier, if a filter along frequency has left noise in 1/n of the delays.

    Unlike dense multipath, such noise also comes before the paths.
    """
    heard = loud.any(1).all(0) & (response(trial.sounder) != 0)
    index = trial.sounder.subcarrier_index
    stride = max(int(np.gcd.reduce(steps := np.diff(index[heard]))), 1)
    run = max(np.split(np.flatnonzero(heard), np.flatnonzero(steps > stride) + 1), key=len)
    if trial.has(Fault.FFT_ORDER, Fault.PHASE_STEP) or (size := len(run)) < 48:
        return
    rows = loud[..., run] / response(trial.sounder)[run]
    window = np.kaiser(size, 14)
    power = np.median((abs(np.fft.fft(rows.conj() * window)) ** 2).mean(1), 0) / (window @ window)
    early = np.arange(-5 - size // 16, -5)  # beyond that window's main lobe
    level = min(np.median(power[early]), np.median(power[power.argmax() + early]))
    if not level > max(NOISELESS * power.max(), STOPPED * np.quantile(power, 0.1)):
        return
    period = round(level / np.minimum(power, level).mean())
    left = window * (trial.data - trial.model)[..., run]  # that level may be of paths
    alike = abs(np.vdot(left[..., 1:], left[..., :-1])) / np.vdot(left, left).real
    if period > 1 and alike > SMOOTH:
        place, period = index - index[run[0]], period * stride
        inside = (index >= index[heard][0] + period) & (index <= index[heard][-1] - period)
        yield [Flaw(Fault.INTERPOLATED, (place % period != 0) | ~inside | ~heard)]


def truncation(trial: Trial) -> Proposals:
    """The bias of integers that were cut off downwards or towards zero, if it makes paths."""
    if not trial.has(Fault.TRUNCATED) and (step := rounding_step(trial.recorded[0])):
        yield from ([Flaw(Fault.TRUNCATED, step / 2 * each)] for each in np.eye(2))


def share_no_phase(rows: ComplexArray) -> bool:
    """Whether neighbouring subcarriers agree on the directions, but not on the phase."""
    power = abs(rows) ** 2
    ports = power.sum(2)[:, None]
    weight = 1 / np.where(ports > 0, ports, 1)  # every port counts alike, and every subcarrier
    sizes = np.sqrt(weight @ power)[:, 0]
    products = (weight @ (rows[..., :-1].conj() * rows[..., 1:]))[:, 0]
    products /= np.where(products != 0, sizes[:, :-1] * sizes[:, 1:], 1)
    products, pairs = products[products.any(1)], np.count_nonzero(ports) / len(ports)
    if pairs <= 1 or np.count_nonzero(products) < FEWEST_NEIGHBOURS * max(len(products), 1):
        return False
    added = abs(products.sum(1)) ** 2 / (abs(products) ** 2).sum(1)
    agreement = np.mean(abs(products[products != 0]) ** 2) * pairs
    chance = RANDOM_PHASES + 3 / np.sqrt(len(added))  # three deviations of the mean
    chance = min(chance, (1 + np.count_nonzero(products) / len(added)) / 2)  # half way to coherence
    # Two ports can agree twice as well as by chance, and no better.
    return bool(added.mean() < chance and agreement > min(SHARED_DIRECTION, (1 + pairs) / 2))
