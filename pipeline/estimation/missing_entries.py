"""Paths from a snapshot in which single entries are missing, by expectation maximization.

The missing entries are filled with what the paths predict there, and the paths are fitted again.
Where this settles, those entries leave no residual, so the fit is that of the measured entries
alone (Dempster, Laird and Rubin 1977). A clipped value is missing too, but for its bound.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from ..dtypes import BoolArray, ComplexArray, FloatArray
from ..paths.estimate import PathEstimate
from ..sounder.channel_model import synthesize_channel
from ..sounder.sounder import Sounder
from .screening import Prepared

# Of a subcarrier or a port pair. With more missing, false paths can fit their own prediction.
MOST_MISSING = 0.5
PASSES = 40  # each leaves about the missing share of the error, so most need under ten
LEAP, SLOWEST = 3, 0.95  # passes from one extrapolation to the next, and the largest rate for it
# Of the noise variance: filled entries that move by less energy move no parameter by over a third
# of its deviation, even if they hold all that is known of it.
SETTLED = 0.05
DISTORTION = (
    0.04  # of a clipped snapshot's energy: a square wave's strongest ghosts have about that
)
SUPPORT = 15.0  # noise variances that a path needs, roughly
LACKING = 4.0  # energy that the filled values lack over that of their last move, at a rate of 2/3


def estimate_around_holes(
    prepared: Prepared,
    sounder: Sounder,
    squint: bool,
    estimate: Callable[[ComplexArray, float, float], PathEstimate],
) -> PathEstimate:
    """The paths of the entries that were measured; the first fit's if theirs does not settle.

    Args:
        prepared: A snapshot that is `holed` or `clipped`.
        sounder: The instrument.
        squint: Whether the paths are fitted with beam squint.
        estimate: Gives the paths of those subcarriers of a snapshot that have no holes, from
            its values, the share of them that hold noise, and the least noise to be believed.
    """
    holes, bounds = prepared.clipped, None
    if holes is None:
        assert prepared.holed is not None
        filled = _without_large_holes(prepared.holed.reshape(*sounder.ports, -1))
        filled = np.ascontiguousarray(filled.reshape(sounder.shape), complex)
        holes = (~np.isfinite(filled)).repeat(2, -1)
        found = start = estimate(filled, 1.0, 0.0)
    else:
        filled = prepared.data.astype(complex) * prepared.scale
        bounds = filled.view(float)[holes]
        found = start = estimate(filled, 1.0, DISTORTION * np.vdot(filled, filled).real / SUPPORT)
    parts, measured = filled.view(float), 1 - holes.sum() / max(2 * np.count_nonzero(filled), 1)
    parts[holes], least = 0 if bounds is None else bounds, 0.0
    step = parts[holes]
    for number in range(PASSES if holes.any() else 0):
        omega, left = np.nan_to_num(found.omega), found.fit * found.noise_variance
        more = {"doppler": found.doppler, "curvature": found.curvature}
        model = synthesize_channel(sounder, omega, found.gain, squint=squint, **more)
        model = np.ascontiguousarray(model).view(float)
        expected = model[holes]
        if bounds is not None:
            expected = _beyond(bounds, expected, np.sqrt(left / measured / 2))
        step, earlier = expected - parts[holes], step
        if number % LEAP == LEAP - 1:  # the steps shrink by a steady rate: take all (Aitken 1926)
            step = step / (1 - np.clip(step @ earlier / (earlier @ earlier), 0, SLOWEST))
        if number and not least and not step @ step > SETTLED * found.noise_variance:
            return as_measured(found, filled, holes)
        least = 0.0 if bounds is None else next_floor(step @ step, left)
        parts[holes] += step
        found = estimate(filled, measured, least)
    # The whole distortion may pull at a path, and not only what the threshold allowed for.
    return start if bounds is None else replace(start, covariance=SUPPORT * start.covariance)


def as_measured(found: PathEstimate, filled: ComplexArray, holes: BoolArray) -> PathEstimate:
    """The paths of a snapshot whose `filled` parts bring neither noise nor information.

    What is known of them is that share of gains or of delays, whichever is less.
    """
    measured = 1 - holes.sum() / max(2 * np.count_nonzero(filled), 1)
    power = filled.view(filled.real.dtype) ** 2
    lever = power * np.linspace(-1, 1, power.shape[-1]) ** 2
    known = min(measured, *(each[~holes].sum() / each.sum() for each in (power, lever)))
    covariance, noise = found.covariance / measured / known, found.noise_variance / measured
    return replace(found, covariance=covariance, noise_variance=noise)


def next_floor(moved: float, left: float) -> float:
    """The noise to assume, so that no path is weaker than what the filled values still lack.

    Args:
        moved: The energy of their last move.
        left: The residual's power. Under that the noise is estimated as usual, and the result is 0.
    """
    floor = LACKING * moved / SUPPORT
    return floor if floor > left else 0.0


def _beyond(bounds: FloatArray, mean: FloatArray, deviation: float) -> FloatArray:
    """The mean of a Gaussian value that is known to lie further from zero than its bound."""
    side = np.sign(bounds)
    margin = side * (bounds - mean) / (deviation * np.sqrt(2))
    return mean + side * deviation * np.sqrt(2 / np.pi) / special.erfcx(margin)


def _without_large_holes(pairs: ComplexArray) -> ComplexArray:
    """(tx, rx, subcarrier), zero on the subcarriers that lack most, and on a port of such pairs."""
    holes = ~np.isfinite(pairs)
    pairs = np.where(holes.sum((0, 1)) > MOST_MISSING * (pairs != 0).sum((0, 1)), 0, pairs)
    view = pairs if len(pairs) >= pairs.shape[1] else pairs.swapaxes(0, 1)
    # The larger end gives up its ports first, so that those that remain are neighbours.
    for n, m in np.argwhere((~np.isfinite(view)).sum(2) > MOST_MISSING * (view != 0).sum(2)):
        if view[n, m].any():
            view[np.s_[n] if 2 * view.any((1, 2)).sum() > len(view) else np.s_[:, m]] = 0
    return pairs
