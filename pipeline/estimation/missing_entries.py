"""Paths from a snapshot in which single entries are missing, by expectation maximization.

The missing entries are filled with what the paths predict there, and the paths are fitted again.
Where this settles, those entries leave no residual, so the fit is that of the measured entries
alone (Dempster, Laird and Rubin 1977).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..dtypes import BoolArray, ComplexArray
from ..paths.estimate import PathEstimate
from ..sounder.channel_model import synthesize_channel
from ..sounder.sounder import Sounder

# Of a subcarrier or a port pair. With more missing, false paths can fit their own prediction.
MOST_MISSING = 0.5
PASSES = 20  # each leaves about the missing share of the error, so few are needed
# Of the noise variance: filled entries that move by less energy move no parameter by over a third
# of its deviation, even if they hold all that is known of it.
SETTLED = 0.05


def estimate_around_holes(
    snapshot: ComplexArray,
    sounder: Sounder,
    squint: bool,
    estimate: Callable[[ComplexArray, float], PathEstimate],
) -> PathEstimate:
    """The paths of the finite entries, or of the whole subcarriers if that fit does not settle.

    Args:
        snapshot: Of `sounder.shape`; not finite in its holes, and zero on dead ports.
        sounder: The instrument.
        squint: Whether the paths are fitted with beam squint.
        estimate: Gives the paths of those subcarriers of a snapshot that have no holes, from
            its values and the share of them that hold noise.
    """
    filled = _without_large_holes(snapshot.reshape(*sounder.ports, -1)).reshape(snapshot.shape)
    found = start = estimate(filled, 1.0)
    holes = ~np.isfinite(filled)
    measured = 1 - holes.sum() / max(np.count_nonzero(filled), 1)
    filled[holes] = 0
    for number in range(PASSES if holes.any() else 0):
        omega = np.nan_to_num(found.omega)
        model = synthesize_channel(
            sounder,
            omega,
            found.gain,
            squint=squint,
            doppler=found.doppler,
            curvature=found.curvature,
        )
        moved = np.linalg.norm(model[holes] - filled[holes]) ** 2
        if number and not moved > SETTLED * found.noise_variance:
            # The filled entries bring neither noise nor information.
            known = min(measured, _measured_information(model, holes))
            covariance, noise = found.covariance / measured / known, found.noise_variance / measured
            return replace(found, covariance=covariance, noise_variance=noise)
        filled[holes] = model[holes]
        found = estimate(filled, measured)
    return start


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


def _measured_information(model: ComplexArray, holes: BoolArray) -> float:
    """The share of what is known of gains or of delays, whichever is less, outside the holes."""
    power = abs(model) ** 2 + np.finfo(float).tiny
    lever = power * np.linspace(-1, 1, model.shape[-1]) ** 2
    return float(min(weight[~holes].sum() / weight.sum() for weight in (power, lever)))
