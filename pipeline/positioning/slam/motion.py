"""Motion and clock as integrated random walks, whose process noise densities come from the data."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs

from ...dtypes import BoolArray, FloatArray, IntArray
from ..measurement_model import robust_loss, robust_weight, whitener
from ..model import BIAS, DRIFT, HEIGHT, POSITION, VELOCITY, Model
from ..ragged import nearest_marked

# The variance that process noise adds in a step, over that of a measurement: from a standstill to
# no smoothing at all.
DENSITIES = 10.0 ** np.arange(-8, 13)
PLAUSIBLE = 2.0  # log likelihood under the best at which the loosest density is taken
CAUTION = 3.0  # on the density found: real accelerations last, unlike those of a random walk
MANOEUVRE = 10.0  # a squared acceleration this many times the median raises the density there
OUTAGE = 100.0  # a position with this many times the median variance tells nothing of the motion
LEAST_SWERVE = 0.005  # rad per root metre: noise may hide a gentle bend
BLIND_CURVATURE = 0.01  # 1/m: how a straight drive may bend during an outage
EXACT = 1e-9  # m: the least deviation of a position, which keeps its information finite
VALUES, RATES = np.array([0, 1, HEIGHT, BIAS]), np.array([-4, -3, -2, DRIFT])  # places in a state


def intervals(time: FloatArray) -> FloatArray:
    """Steps between ascending times; snapshots that share a stamp share the time to the next."""
    stamps, first = np.unique(time, return_index=True)
    beyond = stamps[-1] + (np.median(np.diff(stamps)) if len(stamps) > 1 else 1)
    return np.diff(
        np.interp(
            np.arange(len(time)),
            np.r_[first, len(time)],
            np.r_[stamps - stamps[0], beyond - stamps[0]],
        )
    )


def transition(interval: FloatArray) -> FloatArray:
    """Rows (step, 2, 4) that whiten (value, rate, next value, next rate) at unit density."""
    ones = np.ones(len(interval))
    value = np.c_[-ones, -interval / 2, ones, -interval / 2] * np.sqrt(12 / interval**3)[:, None]
    return np.stack([value, np.outer(interval**-0.5, [0, -1, 0, 1])], axis=1)


class RandomWalk:
    """Measurements (time, axis) of an integrated random walk, with their information."""

    def __init__(self, interval: FloatArray, value: FloatArray, information: FloatArray) -> None:
        self.interval, self.information, self.rows = interval, information, transition(interval)
        count, self.axes = value.shape
        strength = np.einsum("tii->t", information)
        self.centre = np.median(value[strength > 0], axis=0)
        self.value = np.where(strength[:, None] > 0, value - self.centre, 0)
        self.grid = (
            DENSITIES * self.axes / np.median(strength[strength > 0]) / np.median(interval) ** 3
        )
        self.band = np.zeros((4 * self.axes, count, 2 * self.axes))
        for row, column in zip(*np.tril_indices(self.axes), strict=True):
            self.band[row - column, :, column] = information[:, row, column]
        self.pull = np.zeros((count, 2 * self.axes))
        self.pull[:, : self.axes] = (information @ self.value[..., None])[..., 0]
        # What each step adds at unit density: (distance in the band, snapshot's end, step, rate).
        normal, self.steps = self.rows.mT @ self.rows, np.zeros((4, 2, len(interval), 2, 1))
        for row, column in zip(*np.tril_indices(4), strict=True):
            self.steps[row - column, column // 2, :, column % 2, 0] = normal[:, row, column]
        self.volume = self.axes * np.log(interval**2 / 12**0.5).sum()

    def smooth(self, density: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """Values and rates (time, axis) under densities (step, axis), and the log evidence."""
        axes, steps = self.axes, len(self.interval)
        density, band = np.broadcast_to(density, (steps, axes)), self.band.copy()
        added = (self.steps / density[:, None]).reshape(4, 2, steps, -1)
        band[::axes, :-1] += added[:, 0]
        band[::axes, 1:] += added[:, 1]
        band[0] *= 1 + 1e-15
        root, failed = dpbtrf(band.reshape(4 * axes, -1), lower=True)
        if failed:
            return self.value + self.centre, 0 * self.value, -np.inf
        state = dpbtrs(root, self.pull.ravel(), lower=True)[0].reshape(-1, 2, axes)
        gap, noise = state[:, 0] - self.value, self.rows @ np.hstack([state[:-1], state[1:]])
        misfit = np.vdot(self.information, gap[:, None] * gap[..., None])
        misfit += np.vdot(noise, noise / density[:, None])
        volume = np.log(root[0]).sum() + np.log(density).sum() + self.volume
        return state[:, 0] + self.centre, state[:, 1], float(-misfit / 2 - volume)

    def fit(self, shape: FloatArray, grid: FloatArray, rest: FloatArray | float = 0.0) -> float:
        """The largest plausible factor of `grid` for the densities `factor * shape + rest`."""
        evidence = np.full(len(grid), -np.inf)
        # It has one peak, so each way from the middle ends where it has clearly fallen.
        for way in (range(len(grid) // 2, len(grid)), range(len(grid) // 2 - 1, -1, -1)):
            for k in way:
                evidence[k] = np.fmax(self.smooth(grid[k] * shape + rest)[2], -np.inf)
                if evidence[k] < evidence.max() - 2 * PLAUSIBLE:
                    break
        return float(grid[np.flatnonzero(evidence >= evidence.max() - PLAUSIBLE)[-1]])


def drive_density(walk: RandomWalk) -> FloatArray:
    """Densities (step, 3) of the acceleration: the drive's, raised at manoeuvres and outages."""
    strength = np.linalg.eigvalsh(walk.information)[:, 0]
    seen = strength * OUTAGE > np.median(strength[strength > 0])
    seen, interval = seen[1:] & seen[:-1], walk.interval
    usual = walk.fit(np.ones(3), walk.grid)
    level = np.array([1.0, 1.0, 0.0])
    climb = walk.fit(1 - level, walk.grid[walk.grid < 101 * usual][::2], usual * level)
    velocity = walk.smooth(usual * level + climb * (1 - level))[1]
    if not seen.any():
        return np.full((len(interval), 3), usual)
    change = np.diff(velocity, axis=0) ** 2 / interval[:, None]
    change[:, :2] = change[:, :2].mean(1, keepdims=True)
    raised = np.maximum(change / (MANOEUVRE * np.median(change[seen], axis=0) + 1e-300), 1)
    raised = np.minimum(
        np.lib.stride_tricks.sliding_window_view(np.pad(raised, ((2, 2), (0, 0))), 5, 0).max(2),
        1e12,
    )
    blind = _outage_density(velocity, interval, seen)
    speed = np.median(np.linalg.norm(velocity, axis=1))
    rest = blind + (LEAST_SWERVE**2 * speed**3) * level + climb * (1 - level)
    near = usual * 10.0 ** np.arange(-4, 0.6, 0.5)
    found = walk.fit(raised * level, near[near >= walk.grid[0]], rest)
    return CAUTION * found * raised * level + rest


def _outage_density(velocity: FloatArray, interval: FloatArray, seen: BoolArray) -> FloatArray:
    """Accelerations last, so an outage gets the density seen over as long a time."""
    density, run = np.zeros((len(interval), 3)), np.cumsum(seen)
    time, speed = np.r_[0, np.cumsum(interval)], np.linalg.norm(velocity, axis=1)
    length = np.bincount(run, ~seen)[run] * ~seen
    for lag in 2 ** np.arange(1, int(np.log2(2 * length.max(initial=0) + 1)) + 1):
        both = seen[lag:] & seen[:-lag] if lag < len(seen) else seen[:0]
        if both.any():
            change = (velocity[lag:] - velocity[:-lag]) ** 2 / (time[lag:] - time[:-lag])[:, None]
            change = change[1:][both].mean(0)
            long = 2 * length >= lag
            density[long] = np.maximum(density[long], [change[:2].sum()] * 2 + [change[2]])
    # The change of velocity across an outage may have come at any time in it.
    first, last = np.searchsorted(run, run) + (run > 0), np.searchsorted(run, run, "right")
    across = ((velocity[last] - velocity[first]) ** 2).sum(1) / (time[last] - time[first] + 1e-300)
    density[:, :2] = np.maximum(density[:, :2], (across * ~seen)[:, None])
    swerve = (BLIND_CURVATURE * np.median(speed) ** 2) ** 2 * length * interval
    return density + swerve[:, None] * [1, 1, BLIND_CURVATURE]


@dataclass(frozen=True, eq=False, kw_only=True)
class Motion:
    """The factors between consecutive states.

    Attributes:
        interval: s, (step,). Snapshots without a time come last, and have no steps.
        density: Of the acceleration along x, y, z, then of a clock's, m^2/s^3, (step, axis).
        doppler: Whether Doppler shifts measure the rates.
        robust: Whether the loss is heavy-tailed, so that the mobile or the clock may jump.
    """

    interval: FloatArray
    density: FloatArray
    doppler: bool = False
    robust: bool = True

    @property
    def step(self) -> float:
        """The usual interval."""
        return float(np.median(self.interval))

    def linearize(
        self, state: FloatArray, index: IntArray, present: BoolArray
    ) -> tuple[FloatArray, IntArray]:
        """Between `present` states: residual and Jacobian (factor, 2, 5), and variables."""
        slope, residual, index = self._whitened(state, index, present)
        # States that are not smoothed yet are all far off, so outliers are judged by the median.
        misfit = (residual**2).sum(2) * self.robust
        misfit /= np.maximum(np.median(misfit, axis=0), 1) if len(misfit) else 1
        both = np.concatenate([residual[..., None], slope], axis=3)
        both *= np.sqrt(robust_weight(misfit, 2))[..., None, None]
        return both.reshape(-1, 2, 5), index.reshape(-1, 4)

    def log_density(self, state: FloatArray, index: IntArray, present: BoolArray) -> float:
        """Of the `present` states."""
        slope, residual, _ = self._whitened(state, index, present)
        volume = np.log(slope[..., 0, 2] * slope[..., 1, 3])
        return float((volume - robust_loss((residual**2).sum(2), 2)).sum())

    def _whitened(
        self, state: FloatArray, index: IntArray, present: BoolArray
    ) -> tuple[FloatArray, FloatArray, IntArray]:
        steps = np.flatnonzero((present[1:] & present[:-1])[: len(self.interval)])
        places = np.c_[VALUES, RATES][: self.density.shape[1]]
        state, index = (
            np.concatenate([each[steps][:, places], each[steps + 1][:, places]], 2)
            for each in (state, index)
        )
        slope = (
            transition(self.interval[steps])[:, None] / self.density[steps, :, None, None] ** 0.5
        )
        return slope, -(slope @ state[..., None])[..., 0], index


def fit_motion(
    time: FloatArray,
    state: FloatArray,
    covariance: FloatArray,
    seen: BoolArray,
    model: Model,
    drive: Motion | None = None,
) -> tuple[Motion, FloatArray] | None:
    """The motion that the `seen` states show, and the states smoothed by it; None without time.

    The position's densities are those of the `drive`, if that is given.
    """
    if not model.drive or (span := timed_span(time, seen)) is None:
        return None
    whole = intervals(time[np.isfinite(time)])
    interval, smoothed = whole[span.start : span.stop - 1], state.copy()
    own, covariance, seen = smoothed[span], covariance[span], seen[span]
    own[:] = own[nearest_marked(0 * seen, seen, np.arange(len(seen)))]
    known = information_of(covariance[:, POSITION, POSITION], seen)
    walk = RandomWalk(interval, own[:, POSITION], known)
    density = drive.density[span.start : span.stop - 1, :3] if drive else drive_density(walk)
    climbs = model.free(1)[POSITION]
    position, velocity, _ = walk.smooth(density)
    own[:, POSITION], own[:, VELOCITY] = np.where(climbs, position, own[:, :3]), velocity * climbs
    if model.clock == "drift":
        bias = slice(BIAS, BIAS + 1)
        walk = RandomWalk(interval, own[:, bias], information_of(covariance[:, bias, bias], seen))
        density = np.c_[density, np.full(len(interval), walk.fit(np.ones(1), walk.grid))]
        own[:, bias], own[:, DRIFT:], _ = walk.smooth(density[:, -1:])
    around = (span.start, len(whole) + 1 - span.stop), (0, 0)
    return Motion(interval=whole, density=np.pad(density, around, "median")), smoothed


def timed_span(time: FloatArray, placed: BoolArray) -> slice | None:
    """From the first marked snapshot to the last, if time passes between them."""
    at = np.flatnonzero(placed & np.isfinite(time))
    return slice(int(at[0]), int(at[-1]) + 1) if len(at) and time[at[-1]] > time[at[0]] else None


def information_of(covariance: FloatArray, seen: BoolArray) -> FloatArray:
    """The inverses where `seen`; a coordinate that is held counts as well known as the others."""
    information, own = np.zeros(covariance.shape), covariance[seen].copy()
    variance = np.einsum("sii->si", own)
    variance += EXACT**2 + (variance < 1e-6 * variance.max(1, keepdims=True)) * 1e-6 * variance.max(
        1, keepdims=True
    )
    white = whitener(own, np.ones(variance.shape, bool))
    information[seen] = white.mT @ white
    return information
