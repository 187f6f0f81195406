"""Entries that are not what was there: clipped, rounded, cut off, bare noise, or copies."""

from dataclasses import replace

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray
from ..estimation.ml.noise.levels import chance_excess
from ..estimation.screening import FEWEST_SUBCARRIERS, Prepared, column_power
from ..paths.estimate import Fault, PathEstimate
from ..sounder.channel_model import path_footprints, path_spectra
from ..sounder.parameters import DELAY
from ..sounder.sounder import Sounder
from .flaws import Flaw

FEWEST_CLIPPED = 4  # parts of one value; fewer spread too little over the delays to make a path
FEWEST_SILENT = 1 / 8  # of the subcarriers; the estimator's own weights deal with fewer
CHANCE = 1e-3  # probability that noise passes for a signal
WIDEST_PILOTS = 16  # subcarriers from one pilot to the next; 5G's are at most 12 apart
KNOT = 5.0  # how much more the values bend at a pilot than elsewhere; noise gives about 1
LATTICE_PARTS = 512  # values that show a step of rounding
FINEST = 1000  # steps to their peak, beyond which rounding does no harm
BESSEL_PEAK = 0.675  # the largest J_n(z) of all n, times the cube root of z
LIMITER = 0.2  # of a step: the strongest spur of the half step that is lost towards zero
LONGER = np.array([1.5, 2, 3, 4, 8, 64])  # lengths of a whole response over its window's, to try
ZEROED = 1e-4  # of the loud taps: what rounding leaves of one that was set to zero
ROWS = 16  # port pairs that show how the band was filled in


def clipped_parts(snapshot: ComplexArray) -> BoolArray:
    """The real and imaginary parts, side by side, that pile up at the largest or smallest value."""
    parts = np.ascontiguousarray(snapshot).view(snapshot.real.dtype)
    clipped = np.zeros(parts.shape, bool)
    for limit in (parts.min(), parts.max()):
        if limit and (count := np.count_nonzero(at := parts == limit)) >= FEWEST_CLIPPED:
            gaps = abs(parts[~at] - limit)
            # Integers tie by chance too, but then about as often on the next level.
            if len(gaps) and count > 3 * np.count_nonzero(gaps == gaps.min()):
                clipped |= at
    return clipped


def rounding_step(snapshot: ComplexArray) -> float:
    """The step between the values if they lie on a lattice that is not very fine; else 0."""
    values = np.unique(
        abs(np.ascontiguousarray(snapshot).view(snapshot.real.dtype).ravel()[:LATTICE_PARTS])
    )
    steps = np.diff(values[1:])  # zero need not lie on the lattice
    step = float(steps.min(initial=np.inf))
    coarse = values[-1] / FINEST < step < np.inf
    return step if coarse and abs(steps / step - np.rint(steps / step)).max() < 0.02 else 0.0


def largest_spur(step: float, amplitudes: FloatArray, left: float) -> float:
    """The amplitude of the strongest false path that rounding makes of paths with these.

    The error is a sawtooth, of fundamental step / pi in each part. A path of amplitude a spreads it
    over harmonics J_n(2 pi a / step), and noise smooths it.

    Args:
        left: The power of the noise and the rounding together.
    """
    dither = max(left / 2 - step**2 / 12, 0)
    spread = np.minimum(BESSEL_PEAK * (2 * np.pi * amplitudes / step) ** (-1 / 3), 1)
    strong = spread[amplitudes > step / 4].prod()
    return float(2 * step / np.pi * strong * np.exp(-2 * np.pi**2 * dither / step**2))


def towards_zero(snapshot: ComplexArray, step: float) -> bool:
    """Whether values were cut off that way, and left so: zero is then twice as wide as the rest."""
    levels = np.rint(2 * abs(snapshot.real[snapshot.imag != 0]) / step).clip(max=5).astype(int)
    zero, _, one, _, two, _ = np.bincount(levels, minlength=6)
    return bool(zero > 0.75 * one and one < 2 * two)  # rounding leaves half as many as at +-1


def kept_taps(snapshot: ComplexArray) -> BoolArray | None:
    """The one window of delays outside which all was set to zero, as in denoising by a DFT."""
    rows = snapshot.reshape(-1, snapshot.shape[-1])
    power = (abs(np.fft.ifft(rows[:: -(-len(rows) // ROWS)])) ** 2).sum(0)
    kept = power > ZEROED * np.quantile(power, 0.9)
    edges = kept & ~np.roll(kept, 1), kept & ~np.roll(kept, -1)
    abrupt = edges[0].sum() == 1 and power[edges[0] | edges[1]].min() > 30 * power[~kept].max()
    return (
        kept
        if abrupt and FEWEST_SUBCARRIERS < kept.sum() < (1 - FEWEST_SILENT) * len(kept)
        else None
    )


def noise_beyond(kept: BoolArray, shape: tuple[int, ...]) -> ComplexArray:
    """Always the same unit noise in the other taps: their silence would pass for precision."""
    parts = np.random.default_rng(0).normal(0, 0.5**0.5, (*shape, 2))
    return np.fft.fft(parts.view(complex)[..., 0] * ~kept, norm="ortho")


def with_lost_taps(
    snapshot: ComplexArray, paths: PathEstimate, sounder: Sounder, window: float | BoolArray
) -> tuple[ComplexArray, float]:
    """The spectrum of a window of taps, with what the paths' tails beyond the window would add.

    The whole response had as many taps as fit best. If it was not cut, the result is `snapshot`.
    The power that the paths leave comes second.

    Args:
        window: The first tap's delay in cells, if the taps are all that was stored; or `kept_taps`.
    """
    size, omega = snapshot.shape[-1], np.nan_to_num(paths.omega)
    footprints = path_footprints(sounder, omega, paths.gain, paths.doppler).T
    choices = [spectra := path_spectra(sounder, omega)]
    if isinstance(window, np.ndarray):  # the tails are gone, or pilots have folded them into it
        taps = np.fft.ifft(spectra)
        folded = sum(np.roll(taps, n, 1) for n in range(0, size, window.sum()))
        choices += [np.fft.fft(each * window) for each in (taps, folded)]
    else:
        places, offsets = window + np.arange(size), np.arange(size) - size // 2
        delay = (-omega[:, DELAY] * size / (2 * np.pi) - window + 0.5) % size + window - 0.5
        apart, turns = places - delay[:, None], -2j * np.pi * offsets / size
        for whole in size * LONGER:
            pulses = np.sinc(apart) / np.sinc(apart / whole) * np.cos(np.pi * apart / whole)
            cut = pulses @ np.exp(np.outer(places, turns))
            choices.append(cut * spectra * np.exp(-np.outer(delay, turns)))
    heard = (rows := snapshot.reshape(-1, size)).any(0)
    left = [np.mean(abs(rows - footprints @ each)[:, heard] ** 2) for each in choices]
    lost = heard * (footprints @ (spectra - choices[best := int(np.argmin(left))]))
    return snapshot + lost.reshape(snapshot.shape) if best else snapshot, float(left[best])


def without_silence(prepared: Prepared) -> Prepared:
    """Leave out the subcarriers that hold only noise, as between a comb's teeth or beside a packet.

    They share one level, are unrelated to each other, and border on far louder ones, which a fade
    does not.
    """
    if prepared.status != "ok":
        return prepared
    rows, kept = prepared.data.reshape(-1, len(prepared.usable)), np.flatnonzero(prepared.usable)
    power, fewest = column_power(rows)[kept], max(int(FEWEST_SILENT * len(kept)), 4)
    spike = chance_excess(int(np.count_nonzero(rows[:, kept[0]])) or 1, CHANCE / len(kept))
    quiet = power <= np.sort(power)[:fewest][-1]
    for _ in range(3):
        quiet = power < (limit := spike * power[quiet].mean())
    if quiet.sum() < fewest or (~quiet).sum() < FEWEST_SUBCARRIERS:
        return prepared
    border = ~quiet & (np.convolve(quiet, [1, 0, 1], "same") > 0)
    if np.median(power[border]) < 2 * limit or related(rows[:, kept[quiet]]):
        return prepared
    if not related(rows[:, kept[~quiet]]):  # interference, beside a faint signal
        return prepared
    usable, size = prepared.usable.copy(), float(np.sqrt(power[~quiet].mean() / power.mean()))
    usable[kept[quiet]] = False
    holed = None if prepared.holed is None else prepared.holed * (usable | ~prepared.usable)
    data, scale = prepared.data * usable / size, prepared.scale * size
    return replace(prepared, data=data, usable=usable, scale=scale, holed=holed)


def related(columns: ComplexArray) -> bool:
    """Whether neighbouring columns agree more than noise does."""
    products = columns[:, 1:] * columns[:, :-1].conj()
    return bool(abs(products.sum()) ** 2 > -np.log(CHANCE) * np.vdot(products, products).real)


def filled_in(rows: ComplexArray, sounder: Sounder) -> tuple[Flaw, ...]:
    """The subcarriers between pilots, if the values are a spline of degree 0, 1 or 3 through those.

    Such a spline's next difference is all at its knots.
    """
    index, rows = sounder.subcarrier_index, rows.swapaxes(0, 1).reshape(-1, rows.shape[-1])[:ROWS]
    grid = np.full((len(rows), index[-1] + 1), np.nan, complex)
    grid[:, index] = np.where(rows.any(0), rows, np.nan)
    for order in (1, 2, 4):
        bend = (abs(np.diff(grid, order)) ** 2).sum(0)
        place = np.flatnonzero(np.isfinite(bend))
        for period in range(2, min(WIDEST_PILOTS, len(place) // 8) + 1)[::-1]:
            classes = place % period
            means = np.bincount(classes, bend[place], period) / np.bincount(classes, None, period)
            *_, second, knot = np.argsort(means)
            least = KNOT * means[second]
            if means[knot] > least and np.quantile(bend[place[classes == knot]], 0.25) > least:
                # A repeated pilot is taken to be the middle of its run.
                pilot = knot + (order // 2 or (period + 1) // 2)
                return (Flaw(Fault.INTERPOLATED, (index - pilot) % period != 0),)
    return ()


def blank_ports(snapshots: ComplexArray, sounder: Sounder) -> tuple[Flaw, ...]:
    """The ports without any value in `snapshots` (snapshot, tx, rx, subcarrier), unless all are."""
    for part in (snapshots[..., snapshots.shape[3] // 4, None], snapshots):  # the first mostly does
        if (filled := (np.isfinite(part) & (part != 0)).any(axis=(0, 3))).all():
            break
    filled &= np.outer(*sounder.live)
    blank = [~filled.any(1 - end) & sounder.live[end] & filled.any() for end in (0, 1)]
    return tuple(Flaw(Fault.BLANK_PORTS, own, end) for end, own in enumerate(blank) if own.any())


def copied_ports(snapshots: ComplexArray) -> list[Flaw]:
    """The ports of (snapshot, tx, rx, subcarrier) that repeat an earlier one exactly."""
    flaws = []
    for end in (0, 1):
        ports, first = np.moveaxis(snapshots, 1 + end, 0), dict[bytes, int]()
        twins = enumerate(first.setdefault(p[0, 0].tobytes(), n) for n, p in enumerate(ports))
        same = [m < n and ports[n].any() and (ports[n] == ports[m]).all() for n, m in twins]
        flaws += [Flaw(Fault.COPIED_PORTS, np.array(same), end)] * any(same)
    return flaws
