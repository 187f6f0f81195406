"""The frame, the clock offset and the lever arm between a track and another system's trajectory.

A reference r with rotations Q puts the mobile's array, at the time t, at

    shift + turn (r(t + offset) - Q(t + offset) lever).
"""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import Akima1DInterpolator
from scipy.spatial.transform import Rotation, Slerp

from ..dtypes import BoolArray, FloatArray
from ..errors import InputError
from .cramer_rao import scaled_inverse

SHIFT, TURN, OFFSET, LEVER, UNKNOWNS = slice(0, 3), slice(3, 6), 6, slice(7, 10), 10
# In m, rad and s: the route leaves an unknown open if its deviation is larger, and it may be zero.
DETERMINED = np.r_[np.full(3, np.inf), np.full(3, 0.02), 0.02, np.full(3, 0.05)]
VAGUE = 100.0  # times that: the prior which keeps an open unknown finite
# For central differences. That of the clock is long, or a reference's noise would pass for motion.
STEP = np.r_[np.full(6, 1e-3), 0.1, np.full(3, 1e-3)]
INDEPENDENT = 12  # positions whose errors count as independent: those of a track last
FEWEST, MOST = 6, 2000  # positions in a fit
ITERATIONS = 12  # of Gauss-Newton with new weights
SAMPLES, STEPS, MOST_OFFSETS = 64, 200, 20_000  # the search: positions, and offsets per overlap
OUTLIER = 3.0  # times the median error: the scale of the Cauchy loss
CLEARLY = 0.5  # of the median error: what another clock must reach to displace the logged one
EXACT = 1e-6  # m: no error counts as smaller, since logs are rounded


@dataclass(frozen=True, eq=False, kw_only=True)
class Reference:
    """Another system's trajectory, in its own frame and on its own clock.

    Attributes:
        time: s, ascending without repeats, (row,).
        position: m, (row, 3).
        rotation: From its body to its frame, (row, 3, 3), or None.
        max_gap: The longest time in s that is interpolated over.
        slack: By how many s rounding may put a time beside its row.
    """

    time: FloatArray
    position: FloatArray
    rotation: FloatArray | None = None
    max_gap: float = 0.0
    slack: float = 0.0

    def covers(self, time: FloatArray) -> BoolArray:
        """Which times lie at a row, or between two that are close."""
        after = np.searchsorted(self.time, time).clip(max=len(self.time) - 1)
        since, until = time - self.time[(after - 1).clip(0)], self.time[after] - time
        between = (since >= 0) & (until >= 0) & (since + until <= self.max_gap)
        return between | (np.minimum(abs(since), abs(until)) <= self.slack)

    def positions(self, time: FloatArray) -> FloatArray:
        """Along a cubic, since a chord cuts a bend by millimetres, (..., 3)."""
        return self._curve(time.clip(*self.time[[0, -1]]))

    def rotations(self, time: FloatArray) -> FloatArray:
        """Along the shortest turns, (row, 3, 3)."""
        return self._turns(time.clip(*self.time[[0, -1]])).as_matrix()

    @cached_property
    def _curve(self) -> Any:
        if len(self.time) < 3:
            return lambda at: np.stack([np.interp(at, self.time, x) for x in self.position.T], -1)
        return Akima1DInterpolator(self.time, self.position, method="makima")

    @cached_property
    def _turns(self) -> Slerp:
        return Slerp(self.time, Rotation.from_matrix(self.rotation))


@dataclass(frozen=True, eq=False, kw_only=True)
class Alignment:
    """How a reference relates to the world. By default it is in the world's frame and clock.

    Attributes:
        shift: The origin of its frame in the world, m, (3,).
        turn: From its frame to the world, (3, 3).
        offset: By how many s its clock is ahead.
        lever: From the array to the point that it follows, m, in the body's frame, (3,).
        std: Of the unknowns, with `TURN` about the world's axes; NaN for one that was held.
    """

    shift: FloatArray = field(default_factory=lambda: np.zeros(3))
    turn: FloatArray = field(default_factory=lambda: np.eye(3))
    offset: float = 0.0
    lever: FloatArray = field(default_factory=lambda: np.zeros(3))
    std: FloatArray = field(default_factory=lambda: np.full(UNKNOWNS, np.nan))

    def truth(self, reference: Reference, time: FloatArray, body: FloatArray | None) -> FloatArray:
        """Where the reference puts the array, (row, 3), whether it `covers` these times or not.

        Args:
            reference: The trajectory.
            time: s on the world's clock, (row,).
            body: The mobile's rotations (row, 3, 3), which serve if the reference has none.
        """
        if reference.rotation is not None and self.lever.any():
            body = self.turn @ reference.rotations(time + self.offset)
        arm = body @ self.lever if body is not None and self.lever.any() else 0
        return self.shift + reference.positions(time + self.offset) @ self.turn.T - arm

    def measures(self) -> dict[str, float]:
        """Every unknown and its deviation by name; NaN for one that was held."""
        names = [f"shift_{axis}_m" for axis in "xyz"]
        names += ["roll_rad", "pitch_rad", "yaw_rad", "clock_offset_s"]
        names += [f"lever_{axis}_m" for axis in "xyz"]
        angles = Rotation.from_matrix(self.turn).as_euler("xyz")
        values = np.r_[self.shift, angles, self.offset, self.lever]
        values[np.isnan(self.std) & (values == 0)] = np.nan
        found = dict(zip(names, values, strict=True))
        stds = zip(names[TURN.start :], self.std[TURN.start :], strict=True)
        return found | {f"{name}_std": std for name, std in stds}


def fit_alignment(
    reference: Reference,
    time: FloatArray,
    position: FloatArray,
    body: FloatArray | None,
    *,
    clocked: bool = True,
) -> Alignment:
    """The alignment under which a reference best explains a track.

    Args:
        reference: The trajectory.
        time: s, ascending, (snapshot,).
        position: The track in m, NaN where it has none, (snapshot, 3).
        body: As for `Alignment.truth`.
        clocked: False if the reference's rows are matched with the snapshots beyond doubt.
    """
    known = np.isfinite(position + time[:, None]).all(1)
    if body is not None and reference.rotation is None:
        known &= np.isfinite(body).all((1, 2))
    rows = np.flatnonzero(known)[:: known.sum() // MOST + 1]
    time, position, body = time[rows], position[rows], None if body is None else body[rows]
    free = np.arange(UNKNOWNS) != (-1 if clocked else OFFSET)
    offsets = [0.0, *(_search(reference, time, position) if clocked and known.any() else ())]
    fits = [
        _fit(reference, time, position, body, offset, free.copy())
        for offset in offsets
        if reference.covers(time + offset).sum() >= FEWEST
    ]
    if not fits:
        raise InputError(f"it covers fewer than {FEWEST} positions, too few to be aligned")
    best = min(fits, key=lambda fit: fit[1])
    return (best if best[1] < CLEARLY * fits[0][1] else fits[0])[0]


def _search(reference: Reference, time: FloatArray, position: FloatArray) -> list[float]:
    """The clock offset of the best rigid fit, among those at which half of the two overlap."""
    rows = np.unique(np.linspace(0, len(time) - 1, SAMPLES).astype(int))
    time, track = time[rows], position[rows]
    half = min(np.ptp(time), np.ptp(reference.time)) / 2
    first, last = reference.time[0] - time[-1] + half, reference.time[-1] - time[0] - half
    count = min(int(STEPS * (last - first) / (2 * half)), MOST_OFFSETS) if half else 0
    offsets = np.linspace(first, last, count + 1)
    covered = reference.covers(time + offsets[:, None])[..., None]
    size = np.maximum(covered.sum(1, keepdims=True), 1)
    ours, theirs = (
        covered * (each - (covered * each).sum(1, keepdims=True) / size)
        for each in (track, reference.positions(time + offsets[:, None]))
    )
    left, _, right = np.linalg.svd(theirs.mT @ ours)
    error = np.linalg.norm(theirs @ left @ right - ours, axis=-1).sum(1)
    share = error / (np.linalg.norm(ours, axis=-1).sum(1) + EXACT)
    share[size.ravel() < max(size.max() / 3, FEWEST)] = np.inf
    return [float(offsets[share.argmin()])]


def _fit(
    reference: Reference,
    time: FloatArray,
    position: FloatArray,
    body: FloatArray | None,
    offset: float,
    free: BoolArray,
) -> tuple[Alignment, float]:
    """Refine the rigid fit at one clock offset, and return it with its median error."""
    covered = inside = reference.covers(time + offset)
    theirs = reference.positions(time[covered] + offset)
    # Near zero, since the digits of Unix times and map coordinates would spoil the differences.
    centre, start = theirs.mean(0), time[0]
    local = replace(
        reference, time=reference.time - offset - start, position=reference.position - centre
    )
    time, middle = time - start, position[covered].mean(0)
    turn = _rigid_turn(position[covered] - middle, theirs - centre)
    unturned = replace(local, rotation=None)
    rotations = lru_cache(4)(lambda lag: local.rotations(time + lag))  # few steps change the clock

    def aligned(values: FloatArray) -> Alignment:
        turned = Rotation.from_rotvec(values[TURN]).as_matrix() @ turn
        shift = middle + values[SHIFT]
        return Alignment(shift=shift, turn=turned, offset=values[OFFSET], lever=values[LEVER])

    def errors(values: FloatArray) -> FloatArray:
        own = aligned(values)
        turns = body if reference.rotation is None else own.turn @ rotations(own.offset)
        return (own.truth(unturned, time, turns) - position)[covered]

    while True:
        values = np.zeros(UNKNOWNS)
        for _ in range(ITERATIONS):
            around = values[OFFSET] + STEP[OFFSET] * free[OFFSET] * np.array([[-1], [0], [1]])
            still = np.logical_and.reduce(local.covers(time + around))
            covered = still if still.sum() >= FEWEST else inside
            size = np.linalg.norm(error := errors(values), axis=1)
            weight = 1 / (1 + (size / (OUTLIER * np.median(size) + EXACT)) ** 2)
            weight *= 3 * min(INDEPENDENT, len(size)) / (weight @ size**2 + EXACT**2)
            slope = np.array([errors(values + h) - errors(values - h) for h in np.diag(STEP)])
            slope *= (free / (2 * STEP))[:, None, None]
            prior = (VAGUE * DETERMINED) ** -2
            information = np.einsum("aic,i,bic->ab", slope, weight, slope) + np.diag(prior)
            covariance = scaled_inverse(information)
            values -= covariance @ (np.einsum("aic,i,ic->a", slope, weight, error) + prior * values)
        std = np.where(free, np.sqrt(abs(covariance.diagonal())), np.nan)
        if not (doubtful := np.flatnonzero((std > DETERMINED) & (abs(values) < 3 * std))).size:
            break
        free[doubtful[-1]] = False  # the lever arm is given up before the clock and the frame
    best = aligned(values)
    whole = {"shift": best.shift - best.turn @ centre, "offset": best.offset + offset, "std": std}
    return replace(best, **whole), float(np.median(size) + EXACT)


def _rigid_turn(ours: FloatArray, theirs: FloatArray) -> FloatArray:
    """The rotation between centred points (Kabsch). What they leave open keeps z upright."""
    up = [[0, 0, 1.0]]
    pairs, weights = (np.r_[ours, up], np.r_[theirs, up]), np.r_[np.ones(len(ours)), EXACT]
    with warnings.catch_warnings(action="ignore"):
        weights[-1] += Rotation.align_vectors(*pairs, weights)[1] ** 2
        return Rotation.align_vectors(*pairs, weights)[0].as_matrix()
