"""Mark the paths whose direction or delay the sounder cannot vouch for."""

from dataclasses import replace

import numpy as np

from ..dtypes import BoolArray
from ..geometry import wrap
from ..paths.estimate import INCOHERENT, PathEstimate, PathFlag
from ..paths.table import early_margin
from ..records import changed
from ..sounder.parameters import DELAY, FREQUENCIES
from ..sounder.sounder import Sounder
from .ml.marks import ANGLE, with_model_marks

WRAPPED = np.uint8(PathFlag.AMBIGUOUS_DELAY)


def mark_paths(estimate: PathEstimate, sounder: Sounder, usable: BoolArray) -> PathEstimate:
    """Set the flags, and widen the covariance where a distant direction fits nearly as well."""
    estimate, aliased = _earliest_alias(estimate, sounder, usable)
    if estimate.flags is None:
        estimate = with_model_marks(estimate, sounder)
    assert estimate.flags is not None
    omega, flags = estimate.omega, estimate.flags.copy()
    omega = np.where(abs(omega) > np.pi, wrap(omega), omega)  # a zenith may be pi
    margin = early_margin(sounder)  # from twice this before the range's end to zero
    late = sounder.first_tap * sounder.omega_scale[DELAY] - omega[:, DELAY]
    flags[aliased | ((2 * margin + late) % (2 * np.pi) < 2 * margin)] |= WRAPPED
    if estimate.hardware_error > INCOHERENT:
        flags |= ANGLE
    return changed(estimate, omega=omega, flags=flags)


def _earliest_alias(
    estimate: PathEstimate, sounder: Sounder, usable: BoolArray
) -> tuple[PathEstimate, bool]:
    """Where only every n-th subcarrier is usable, n delays fit alike: take the earliest."""
    if np.count_nonzero(usable) == len(usable):
        return estimate, False
    index = sounder.subcarrier_index[usable]
    comb = int(np.gcd.reduce(np.diff(index)))
    if comb <= 1:
        return estimate, False
    period = 2 * np.pi / comb
    shift = period * np.floor((early_margin(sounder) / comb - estimate.omega[:, DELAY]) / period)
    turn = np.exp(-1j * shift * index[0])
    moved = replace(
        estimate,
        omega=estimate.omega + shift[:, None] * np.eye(FREQUENCIES)[DELAY],
        gain=(estimate.gain.T * turn).T,
        covariance=sounder.layout.turned(estimate.covariance, turn[:, None]),
    )
    return moved, True
