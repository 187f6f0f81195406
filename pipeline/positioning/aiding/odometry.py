"""Odometry as equations between consecutive positions, with its scale, turn and drift unknown.

With horizontal vectors as complex numbers, the mobile's step is linear in all that is unknown:

    p[k + 1] - p[k] = c(t) o[k] + lever (h[k + 1] - h[k]) + lateness o'[k]

o is the odometer's step and h the recorded heading. The gain c holds the scale and the turn, and
follows a line and a random walk. A wheel's step points along the recorded heading if the track
bears that out, and otherwise gives only a length.
"""

from dataclasses import dataclass

import numpy as np

from ...dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ...links import Aids
from ...numerics.gaussian import Likelihood, Posterior
from ..landmarks import Estimate
from ..measurement_model import robust_weight
from ..model import VELOCITY
from .factors import Equations

# The priors: on the gain and its change over a window, once a first fit has removed both; on the
# way from the odometer to the array, in m; and on the lateness of its log, in s.
GAIN, LEVER, LATENESS = 0.1, 1.0, 0.1
WALKS = (3e-4, 1e-3, 3e-3, 0.01, 0.03)  # of the gain, per root second: from a gyroscope to wheels
MODES = 12  # cosines of that walk over a window
SHARP = 0.1  # of a step: the largest error of one that tells its direction, or tests the odometer
FEWEST_STEPS = 10  # such, to learn the gain from
WOBBLE = 0.01  # rad by which a vehicle does not go where it points
NORMAL_MEDIAN = 0.6745  # of a standard normal's magnitude


@dataclass(frozen=True, eq=False, kw_only=True)
class Odometer:
    """An odometer that has been fitted to a track.

    Attributes:
        equations: Along each step, and across it if it has a direction.
        step: As corrected, m, (snapshot - 1,); NaN where it has none, or no direction.
        scale: The true way over the logged one.
        misfit: The typical error of a step, over its length.
    """

    equations: Equations
    step: ComplexArray
    scale: float
    misfit: float


def fit_odometer(
    aids: Aids, heading: FloatArray, time: FloatArray, estimate: Estimate, active: BoolArray
) -> Odometer | None:
    """The fit to the placed snapshots, if those move enough. `heading` is the recorded one."""
    track, lapse = estimate.state[:, :2] @ [1, 1j], np.diff(time)
    moved, facing = np.diff(track), np.exp(1j * heading)
    spread = np.einsum("sii->s", estimate.covariance[:, VELOCITY, VELOCITY][:, :2, :2])[1:] ** 0.5
    sharp = active[1:] & active[:-1] & (spread * lapse < SHARP * abs(moved))
    tests = sharp & estimate.placed[1:] & estimate.placed[:-1]
    if aids.variance is None or tests.sum() < FEWEST_STEPS:
        return None
    if aids.odometry_x is not None and aids.odometry_y is not None:
        step, directed = np.diff(aids.odometry_x + 1j * aids.odometry_y), True
    else:
        way, ahead = np.diff(np.asarray(aids.distance)), _direction(facing[1:] + facing[:-1])
        blur = np.median((spread * lapse)[tests] / abs(moved[tests]))
        turns = len(np.unique(heading[np.isfinite(heading)])) > 1
        directed = turns and _follows(moved[tests], (way * ahead)[tests], blur)
        step = way * ahead if directed else np.where(sharp, abs(way) * _direction(moved), np.nan)
    variance, turning = np.diff(aids.variance), np.nan_to_num(np.diff(facing))
    known = np.flatnonzero(np.isfinite(step + variance) & (lapse > 0))
    if (tests[known] & (step[known] != 0)).sum() < FEWEST_STEPS:
        return None
    own = (each[known] for each in (step, variance, turning, moved, tests))
    return _fitted(known, time, *own, directed=bool(directed))


def _direction(vector: ComplexArray) -> ComplexArray:
    """The direction of each; 1 for a vector of no length."""
    return np.exp(1j * np.angle(vector))


def _follows(moved: ComplexArray, step: ComplexArray, blur: float) -> bool:
    """Whether the track turns with the heading, and not just runs straight while that turns."""
    known = np.isfinite(step)
    if known.sum() < FEWEST_STEPS:
        return False
    travel, slip = (
        np.quantile(abs(np.angle(each * each.sum().conj())), 0.8)
        for each in (moved[known], (moved * step.conj())[known])
    )
    return bool(slip < min(travel / 2, 3 * SHARP) + 2 * blur + WOBBLE)


def _fitted(
    first: IntArray,
    time: FloatArray,
    step: ComplexArray,
    variance: FloatArray,
    turning: ComplexArray,
    moved: ComplexArray,
    tests: BoolArray,
    *,
    directed: bool,
) -> Odometer:
    """Learn the noise and the walk from the `tests` among the steps that begin at `first`."""
    when, lapse = time[first] - time[first[0]], np.diff(time)[first]
    used = tests & (step != 0)
    ratio = moved[used] / step[used]
    line = np.polyfit(when[used], np.unwrap(np.angle(ratio)), 1, w=abs(step[used]))
    scale = float(np.median(abs(ratio)))
    step, share = step * scale * np.exp(1j * np.polyval(line, when)), when / when[-1]
    order = np.pi * np.arange(1, MODES + 1)
    walk = step[:, None] * np.cos(np.outer(share, order)) * np.sqrt(2 * when[-1]) / order
    late = np.gradient(step / lapse, when) * lapse
    terms = np.c_[GAIN * step, GAIN * step * (share - 0.5), LEVER * turning, LATENESS * late, walk]
    # Rows along each step and then across it, by the terms' real and then imaginary factors.
    axes = _direction(step) * np.array([1, 1j])[: 1 + directed, None]
    design = (axes.conj()[..., None] * np.c_[terms, 1j * terms]).real
    gap, walking = (axes.conj() * (moved - step)).real, np.tile(np.arange(len(terms.T)) >= 4, 2)
    stated = np.sqrt(scale**2 * variance + (1e-3 * np.median(abs(step[used]))) ** 2)
    residual = gap
    for _ in range(3):
        excess = np.median(abs(residual / stated)[:, used], axis=1, keepdims=True) / NORMAL_MEDIAN
        noise = stated * np.maximum(excess, 1)
        weight = (tests * robust_weight((residual / noise) ** 2, 1) / noise**2)[..., None] * design
        told = Likelihood(
            np.einsum("ski,skj->ij", weight, design), np.einsum("ski,sk->i", weight, gap)
        )
        widths = [np.where(walking, each, 1.0) for each in WALKS]
        fits = [Posterior(told, width) for width in widths]
        evidence = np.array([each.evidence for each in fits])
        best = np.flatnonzero(evidence > evidence.max() - 1)[-1]  # the widest that fits as well
        residual = gap - design @ fits[best].mean
    along = np.stack([axes.real, axes.imag, 0 * axes.real], axis=-1) / noise[..., None]
    corrected = np.full(len(time) - 1, np.nan, complex)
    corrected[first] = step + np.c_[terms, 1j * terms] @ fits[best].mean if directed else np.nan
    equations = Equations(
        snapshot=np.tile(np.c_[first, first + 1], (len(axes), 1)),
        slope=np.stack([-along, along], axis=2).reshape(-1, 2, 3),
        target=((axes.conj() * step).real / noise).ravel(),
        own=(-design * widths[best] / noise[..., None]).reshape(-1, len(walking)),
        value=fits[best].mean / widths[best],
    )
    error = np.linalg.norm(gap if not directed else residual, axis=0)[used] / abs(step[used])
    return Odometer(equations=equations, step=corrected, scale=scale, misfit=np.median(error))
