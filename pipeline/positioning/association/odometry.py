"""How far the receiver moved between two snapshots, from tracks of any number of bounces.

In a still scene a step shortens each path by its component along the arrival. A path that only
mirrors have bent also keeps its image of the base station, at receiver + length * arrival.
"""

import numpy as np

from .kalman import absorb, clear, innovate, reset
from .kernels import Record, helper
from .path_constraints import GATE, SHORTEST
from .records import BIAS, HEADING, STATE, UNREAD

LONGEST_STEP = 0.15  # of the range: deviation of a step before any track is heard
SLIP = 0.05  # of a step: allowance for errors that do not cancel, such as uncalibrated angles
TURN_STD = 0.03  # rad: how well the tracks are trusted to tell a change of an unknown heading
CLOCK_JUMP = 1e3  # m: deviation of a jump of an unknown clock


@helper
def advance(
    before: Record,
    after: Record,
    start: Record,
    claim: Record,
    free: Record,
    ledger: Record,
    step: Record,
    equations: Record,
) -> int:
    """Carry a belief from one snapshot to another, and count the tracks that agreed on the step.

    Args:
        before: The paths of the snapshot that is left.
        after: Those of the snapshot that is entered.
        start: The claim on `before`.
        claim: Receives the belief about `after`.
        free: 1 for each part of the state that is unknown, else 0.
        ledger: `TESTIMONY` of each track; learns which arrive from behind.
        step: A belief to work in.
        equations: Room to work in.
    """
    reset(step.covariance, free, LONGEST_STEP * abs(before[0].reach - start.mean[BIAS]))
    step.covariance[BIAS, BIAS] = free[BIAS] * CLOCK_JUMP**2
    step.covariance[HEADING, HEADING] = 0.0
    for j in range(STATE):
        step.mean[j] = 0.0
    agreed = 0
    for turn in range(2 * len(before)):  # first the paths that were read, whose side is known
        old, reading = before[turn % len(before)], start.reading[turn % len(before)]
        if (reading == UNREAD) == (turn < len(before)) or old.lever == 1:
            continue
        for j in range(len(after)):
            if after[j].track == old.track and after[j].lever < 1:
                if reading != UNREAD and not agreed:
                    _first_guess(old, after[j], reading & 1, free, step)
                agreed += _hear(
                    old, after[j], ledger[old.track], reading, start, free, step, equations
                )
    slip = SLIP**2 * (step.mean[0] ** 2 + step.mean[1] ** 2 + step.mean[2] ** 2)
    for i in range(STATE):
        claim.mean[i] = start.mean[i] + step.mean[i]
        for j in range(STATE):
            claim.covariance[i, j] = start.covariance[i, j] + step.covariance[i, j]
        claim.covariance[i, i] += free[i] * (TURN_STD**2 if i == HEADING else slip)
    return agreed


@helper
def _first_guess(old: Record, new: Record, behind: int, free: Record, step: Record) -> None:
    """Take the jumps of clock and heading from one track."""
    was, now = old.direction[1, behind], new.direction[1, behind]
    turn = np.arctan2(now[0] * was[1] - now[1] * was[0], now[0] * was[0] + now[1] * was[1])
    step.mean[HEADING] = free[HEADING] * turn
    step.mean[BIAS] = free[BIAS] * (new.length - old.length)


@helper
def _hear(
    old: Record,
    new: Record,
    witness: Record,
    reading: int,
    start: Record,
    free: Record,
    step: Record,
    equations: Record,
) -> bool:
    """Update the step by one track, if it fits and it is clear which side it arrives from."""
    if reading != UNREAD:
        witness.behind = 1 + (reading & 1)
    else:
        front = back = np.inf
        for behind in range(1 + new.folded):
            _step_equations(old, new, behind, start, free, step, equations)
            misfit = innovate(equations, step.mean, step.covariance)
            front, back = (front, misfit) if behind else (misfit, back)
        if min(front, back) < GATE / 2 and max(front, back) > GATE:
            witness.behind = 1 + (back < front)
    if not witness.behind:
        return False
    _step_equations(old, new, witness.behind - 1, start, free, step, equations)
    if innovate(equations, step.mean, step.covariance) > GATE / 2:
        return False
    absorb(equations, step.mean, step.covariance)
    return True


@helper
def _step_equations(
    old: Record,
    new: Record,
    behind: int,
    start: Record,
    free: Record,
    step: Record,
    equations: Record,
) -> None:
    """The image of the base station stands still: along the arrival, sideways and upwards."""
    clear(equations, np.int64(3))
    was, now = old.direction[1, behind], new.direction[1, behind]
    heading = start.mean[HEADING]
    azimuth = np.arctan2(was[1], was[0]) + heading
    turn = np.arctan2(now[1], now[0]) + heading + step.mean[HEADING] - azimuth
    turn = (turn + np.pi) % (2 * np.pi) - np.pi
    rise = (was[2] + now[2]) / 2
    across = np.sqrt(max(1 - rise**2, 1e-6))
    cos, sin = np.cos(azimuth + turn / 2), np.sin(azimuth + turn / 2)
    axes = (across * cos, across * sin, rise), (-sin, cos, 0.0), (-rise * cos, -rise * sin, across)
    length = max(old.length - start.mean[BIAS], SHORTEST)
    change = new.length - old.length, length * turn * across, length * (now[2] - was[2]) / across
    blur, carried = (old.blur[1] + new.blur[1]) / 2, 0.0
    for k in range(3):
        carried += (new.origin[k] - old.origin[k]) ** 2
    stride = np.sqrt(step.mean[0] ** 2 + step.mean[1] ** 2 + (change[0] - step.mean[BIAS]) ** 2)
    askew = blur + start.covariance[HEADING, HEADING] + (turn / 2) ** 4
    for i in range(3):
        equations.offset[i] = change[i]
        for j in range(3):
            equations.slope[i, j] = axes[i][j]
        # A scatterer is nearer than the image, so its direction may turn far more than the step.
        variance = length**2 * (2 * blur + free[HEADING] * TURN_STD**2) + change[i] ** 2
        if i == 0:
            variance = old.length_std**2 + new.length_std**2 + askew * stride**2
        for j in range(3):
            equations.noise[i, j] = (i == j) * (variance + carried)
    equations.slope[0, BIAS] = -1.0
