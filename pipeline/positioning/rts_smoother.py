"""The smoothed trajectory: a Rauch-Tung-Striebel smoother whose agility comes from the data."""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ..dtypes import BoolArray, FloatArray
from .association.kernels import kernel
from .results import Smoothed

# Candidate strengths of the random acceleration: the variance it adds to a position in a typical
# time step, over the typical variance of a fix. They run from a standstill to no smoothing at all.
AGILITIES = 10.0 ** np.arange(-9, 10.1, 1)
CLIMB_RATIOS = (1.0, 1e-2, 1e-4, 1e-6)  # candidate vertical agilities, over the horizontal one
FRESH_SHARES = (1.0, 0.3, 0.1, 0.03)  # candidate shares of hardware errors that are new each time
NEIGHBOURHOOD = 21  # snapshots over which a manoeuvre is looked for
MANOEUVRE_EVIDENCE = 6.0  # log likelihood that a higher agility must gain there; chance ~ 1e-3
ALIKE = 3.0  # factor within which the variances of two fixes may differ by chance alone
# rad per root metre. A drive that is straight along the well-measured axis may still bend gently
# along the other, where noise hides it.
LEAST_SWERVE = 0.005
CAUTION = 3.0  # half a step of the grid: too stiff a model misleads, too agile a one costs little
DIFFUSE = 1e8  # starting variance, over the typical variance of a fix
BATCH = 512  # snapshots whose smoother gains are held at once
ROUNDING = 1e-14  # relative error of a few sums in double precision
WORST_FIT = -1e6  # log likelihood of one fix; anything lower would swamp the running sums
SMALLEST_VARIANCE = 1e-18  # m^2; keeps exact fixes from dividing by zero


def smooth_trajectory(
    time: FloatArray,
    position: FloatArray,
    covariance: FloatArray,
    *,
    hardware: FloatArray | None = None,
    survey: FloatArray | None = None,
    trust: float = 1.0,
) -> Smoothed:
    """Smooth fixes under a model of random acceleration, from the first fix to the last.

    Args:
        time: s, (snapshot,), in any order and with any steps.
        position: m, (snapshot, 3); NaN where there is no fix.
        covariance: m^2, (snapshot, 3, 3). If none is known, the result has none either.
        hardware: The part of `covariance` that may be the same error in every snapshot.
        survey: The part that is. Neither is averaged away.
        trust: The actual deviations over the stated ones. It sets the weights, and the result's
            covariance is overstated as that of the fixes is.
    """
    result = unsmoothed(position, covariance)
    order = np.argsort(time, kind="stable")[: np.isfinite(time).sum()]
    fixed = np.flatnonzero(np.isfinite(position[order]).all(1))
    if len(fixed) < 2 or time[order[fixed[0]]] == time[order[fixed[-1]]]:
        return result
    order = order[fixed[0] : fixed[-1] + 1]
    hardware, survey = (
        np.zeros((len(order), 3, 3)) if part is None else np.nan_to_num(part[order])
        for part in (hardware, survey)
    )
    seen = np.isfinite(position[order].sum(1))
    stated = np.isfinite(covariance[order].sum((1, 2))) & seen
    noise = _fill_noise(position[order], covariance[order] - survey, seen, stated)
    noise[seen], hardware[seen] = _even_out(noise[seen], hardware[seen])
    step = np.diff(time[order], prepend=time[order[0]])
    unit = np.median(step[step > 0])
    state, spread = _smooth(step / unit, position[order], noise * trust**2, hardware * trust**2)
    spread /= trust**2
    result.position[order], result.velocity[order] = state[:, :3], state[:, 3:] / unit
    if stated.any():
        shared = _bridge(time[order], hardware + survey, seen)
        result.covariance[order] = spread[:, :3, :3] + shared
        result.velocity_covariance[order] = spread[:, 3:, 3:] / unit**2
    return result


def unsmoothed(position: FloatArray, covariance: FloatArray) -> Smoothed:
    """The fixes as they are, with no velocity: all that unrelated positions allow."""
    return Smoothed(
        position=position.copy(),
        covariance=covariance.copy(),
        velocity=np.full(position.shape, np.nan),
        velocity_covariance=np.full(covariance.shape, np.nan),
    )


def _fill_noise(
    position: FloatArray, covariance: FloatArray, seen: BoolArray, stated: BoolArray
) -> FloatArray:
    """Covariances of the fixes; where none is stated, the scatter of neighbouring fixes."""
    bend = np.diff(position[seen], 2, axis=0)
    # A second difference has six times the variance, and 0.455 is the median of chi-square.
    scatter = np.median(bend**2, axis=0) / (6 * 0.455) if len(bend) else np.zeros(3)
    noise = np.where(stated[:, None, None], covariance, np.diag(scatter))
    return noise + SMALLEST_VARIANCE * np.eye(3)


def _even_out(noise: FloatArray, hardware: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Means over neighbours of like precision.

    A fix's covariance is computed at the fix, so it depends on the fix's own error. Taken for a
    weight as it is, it would bias the mean of many.
    """
    size, index = np.einsum("sii->s", noise), np.arange(len(noise))
    total, count = np.zeros((2, *noise.shape)), np.zeros(len(noise))
    for shift in range(-(NEIGHBOURHOOD // 4), NEIGHBOURHOOD // 4 + 1):
        other = (index + shift).clip(0, len(noise) - 1)
        alike = ((size[other] < ALIKE * size) & (size < ALIKE * size[other])) | (shift == 0)
        total[:, alike] += noise[other[alike]], hardware[other[alike]]
        count += alike
    return total[0] / count[:, None, None], total[1] / count[:, None, None]


def _bridge(time: FloatArray, matrices: FloatArray, seen: BoolArray) -> FloatArray:
    """Matrices (snapshot, 3, 3), interpolated across outages."""
    columns = [np.interp(time, time[seen], entry) for entry in matrices[seen].reshape(-1, 9).T]
    return np.stack(columns, axis=1).reshape(-1, 3, 3)


def _smooth(
    step: FloatArray, position: FloatArray, noise: FloatArray, hardware: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """States (snapshot, 6) and their covariances, with velocities per typical step."""
    seen = np.isfinite(position.sum(1))
    scale = np.median(np.trace(noise[seen], axis1=1, axis2=2))
    stride = np.median((np.diff(position[seen], axis=0) ** 2).sum(1))
    scale, origin = max(scale, 100 * stride / DIFFUSE), position[0]  # the start must allow a stride
    fixes, noise, hardware = (position - origin) / scale**0.5, noise / scale, hardware / scale
    models = [
        noise - (1 - share) * hardware for share in FRESH_SHARES[: 4 if hardware.any() else 1]
    ]
    shape = _bridge(np.arange(len(step)), _shape(noise, seen), seen)
    fits = [_likelihoods(step, fixes, model, shape) for model in models]
    best = int(np.argmax([fit.sum(1).max() for fit in fits]))
    agility = _local_agility(fits[best])[:, None, None] * shape
    candidates = [np.outer(*[np.sqrt([1, 1, ratio])] * 2) for ratio in CLIMB_RATIOS]
    climb = np.argmax(
        [_filter(step, fixes, models[best], agility * c)[0].sum() for c in candidates]
    )
    agility *= CAUTION * candidates[climb]
    speed = np.median(np.linalg.norm(_filter(step, fixes, models[best], agility)[1][:, 3:], axis=1))
    agility += LEAST_SWERVE**2 * speed**3 * scale**0.5 * np.diag([1, 1, 0])
    _, state, spread = _filter(step, fixes, models[best], agility)
    for stop in range(len(step), 1, 1 - BATCH):  # batches share a snapshot
        own = slice(max(stop - BATCH, 0), stop)
        _sweep_back(step[own], agility[own], state[own], spread[own])
    return state * scale**0.5 + np.r_[origin, 0, 0, 0], spread * scale


def _shape(noise: FloatArray, seen: BoolArray) -> FloatArray:
    """How the agility varies with direction and along the drive, (snapshot, 3, 3).

    Real accelerations last. Where fixes are poor the smoother averages for longer, and needs an
    agility that grows with the fifth root of their variance to follow the same acceleration.
    """
    variance, axes = np.linalg.eigh(np.where(seen[:, None, None], noise, 0))
    return axes * np.maximum(variance, ROUNDING)[:, None] ** 0.2 @ axes.mT


def _likelihoods(
    step: FloatArray, fixes: FloatArray, noise: FloatArray, shape: FloatArray
) -> FloatArray:
    """Log likelihood of each fix under each of the `AGILITIES`, (agility, snapshot)."""
    fits = [_filter(step, fixes, noise, agility * shape)[0] for agility in AGILITIES]
    return np.fmax(fits, WORST_FIT)


def _local_agility(likelihood: FloatArray) -> FloatArray:
    """The agility of most of the drive, raised wherever the fixes show a manoeuvre, (snapshot,)."""
    local = NEIGHBOURHOOD * uniform_filter1d(likelihood, NEIGHBOURHOOD, axis=1, mode="constant")
    best = local.argmax(0)
    # Calm stretches may be one step stiffer than the whole drive: noise hides gentle manoeuvres.
    calm = np.maximum(local, local.max(0) - MANOEUVRE_EVIDENCE).sum(1) / NEIGHBOURHOOD
    usual = max(np.flatnonzero(calm > calm.max() - 1)[-1], likelihood.sum(1).argmax() - 1)
    raised = (best > usual) & (local.max(0) > local[usual] + MANOEUVRE_EVIDENCE)
    # The filter notices a manoeuvre only after it began.
    return AGILITIES[maximum_filter1d(np.where(raised, best, usual), NEIGHBOURHOOD)]


def _filter(
    step: FloatArray, fixes: FloatArray, noise: FloatArray, agility: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Kalman filter: each fix's log likelihood, the states and their covariances."""
    count = len(step)
    likelihood, states, spreads = np.zeros(count), np.zeros((count, 6)), np.zeros((count, 6, 6))
    _run_filter(step, fixes, noise, agility, DIFFUSE * np.eye(9, 10), likelihood, states, spreads)
    return likelihood, states, spreads


@kernel
def _run_filter(
    step: FloatArray,
    fixes: FloatArray,
    noise: FloatArray,
    agility: FloatArray,
    joint: FloatArray,
    likelihood: FloatArray,
    states: FloatArray,
    spreads: FloatArray,
) -> None:
    """Fill in the last three arrays.

    `joint` (9, 10) holds the joint covariance of the fix and the state, and in its last column the
    innovation and the negated state. Eliminating the fix's rows from it is the Kalman update.
    """
    for s in range(len(step)):
        dt = step[s]
        for i in range(3, 6):
            for j in range(3, 10):
                joint[i, j] += dt * joint[i + 3, j]
        for j in range(3, 6):
            for i in range(3, 9):
                joint[i, j] += dt * joint[i, j + 3]
        for i in range(3, 6):
            for j in range(3, 6):
                added = agility[s, i - 3, j - 3] * dt
                joint[i, j] += added * dt * dt / 3
                joint[i, j + 3] += added * dt / 2
                joint[i + 3, j] += added * dt / 2
                joint[i + 3, j + 3] += added
        if not np.isnan(fixes[s, 0] + fixes[s, 1] + fixes[s, 2]):
            for i in range(3):
                for j in range(3):
                    joint[i, j] = joint[i + 3, j + 3] + noise[s, i, j]
                for j in range(3, 10):
                    joint[i, j] = joint[i + 3, j]
                joint[i, 9] += fixes[s, i]
            # After the start or a long outage, rounding would swamp a precise fix's variance.
            for i in range(3):
                joint[i, i] += ROUNDING * (joint[3, 3] + joint[4, 4] + joint[5, 5])
                joint[i + 6, i + 6] *= 1 + ROUNDING
            for k in range(3):
                pivot = max(joint[k, k], 1e-12)
                likelihood[s] -= 0.5 * (np.log(pivot) + joint[k, 9] * joint[k, 9] / pivot)
                for i in range(k + 1, 9):
                    for j in range(k + 1, 10):
                        joint[i, j] -= joint[k, i] * joint[k, j] / pivot
        for i in range(6):
            states[s, i] = -joint[i + 3, 9]
            for j in range(i, 6):
                spreads[s, i, j] = spreads[s, j, i] = joint[j + 3, i + 3] = joint[i + 3, j + 3]


def _sweep_back(
    step: FloatArray, agility: FloatArray, state: FloatArray, spread: FloatArray
) -> None:
    """Turn filtered states (snapshot, 6) and covariances into smoothed ones, in place."""
    dt = step[1:, None, None]
    motion = np.eye(6) + dt * np.eye(6, k=3)
    added = agility[1:] * dt
    process = np.block([[added * dt**2 / 3, added * dt / 2], [added * dt / 2, added]])
    moved = motion @ spread[:-1]
    predicted = moved @ motion.mT + process
    predicted += 1e-15 * predicted * np.eye(6) + 1e-30 * np.eye(6)
    gain = np.linalg.solve(predicted, moved).mT
    # Written as a sum of squares, the covariance stays positive after the diffuse start.
    rest = np.eye(6) - gain @ motion
    spread[:-1] = rest @ spread[:-1] @ rest.mT + gain @ process @ gain.mT
    state[:-1] = (rest @ state[:-1, :, None])[..., 0]
    for s in range(len(step) - 2, -1, -1):
        state[s] += gain[s] @ state[s + 1]
        spread[s] += gain[s] @ spread[s + 1] @ gain[s].T
