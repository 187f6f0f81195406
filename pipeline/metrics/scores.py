"""Results against the truth; docs/simulation.md defines each measure."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..dtypes import SPEED_OF_LIGHT, FloatArray, IntArray
from ..geometry import ELLIPSOID_95, ELLIPSOID_999, squared_distance, wrap
from ..paths.estimate import PER_PATH
from ..paths.table import PathTable
from ..simulation.recording import Truth, path_energies
from ..sounder.channel_model import angular_frequencies
from .cramer_rao import frequency_bound, scaled_inverse

# These define the measures. No estimator knows of them.
VISIBLE = 10.0  # a path's energy over the noise, from which it counts as a nuisance to the others
RESOLVABLE = 10**2.5  # the same, from which it ought to be found
SHARP = 0.03  # rad: the largest bound on a resolvable path's spatial frequencies
FOUND_CELLS = 0.25  # of a resolution cell on every axis: how near a found path lies
LOCATABLE = 0.5  # m: the position bound under which a position is expected
FAR = 1.0  # m: an error beyond this misleads, unless the ellipsoid admits it
KEPT_SHARE = 0.95  # of the errors over their bound; the worst are judged by `misleading`
STEP = 1e-5  # m, for central differences: they are then good to about 1e-9
UNMATCHED = 1e3  # cost of a pair that is more than a delay cell apart

Scores = dict[str, float]


def truth_bounds(truth: Truth, rows: IntArray) -> tuple[FloatArray, FloatArray]:
    """What the snapshots `rows` allow at best.

    Returns:
        Deviations of the angular frequencies (row, path, 5), NaN for a path that is not
        resolvable, and the position error bound in m (row,), NaN without enough paths.
    """
    sounder, omegas = truth.sounder, truth.omega(rows)
    deviation, position = np.full(omegas.shape, np.nan), np.full(len(rows), np.nan)
    # Without noise, what double precision resolves takes its place.
    noise = truth.noise_variance or 1e-20 * float(np.nanmax(abs(truth.drive.gain))) ** 2
    biased = bool(truth.clock_bias.any())
    for place, (row, omega) in enumerate(zip(rows, omegas, strict=True)):
        gain = truth.drive.gain[row]
        strength = np.where(np.isnan(omega[:, 4]), 0, path_energies(sounder, omega, gain) / noise)
        if not len(visible := np.flatnonzero(strength > VISIBLE)):
            continue
        bound = frequency_bound(sounder, omega[visible], gain[visible], noise_variance=noise)
        sigma = np.sqrt(bound.diagonal()).reshape(-1, PER_PATH)[:, :5]
        sharp = (sigma[:, :4][:, sounder.observable[:4]] < SHARP).all(1) & np.isfinite(sigma[:, 4])
        sharp &= strength[visible] > RESOLVABLE
        deviation[place, visible[sharp]] = sigma[sharp]
        bounces, point = truth.drive.bounces[row, visible], truth.drive.point[row, visible]
        used = np.flatnonzero(sharp & ((bounces == 0) | (bounces == 1) & np.isfinite(point).all(1)))
        kept = (PER_PATH * used[:, None] + np.flatnonzero(sounder.observable)).ravel()
        position[place] = _error_bound(truth, row, visible[used], bound[np.ix_(kept, kept)], biased)
    return deviation, position


def position_scores(offset: FloatArray, covariance: FloatArray, bound: FloatArray) -> Scores:
    """The measures of errors (snapshot, 3) with their covariances and bounds (snapshot,)."""
    error, distance = np.linalg.norm(offset, axis=1), squared_distance(offset, covariance)
    fixed, expected = np.isfinite(error), bound < LOCATABLE
    ratio = np.sort(error[fixed & expected] / bound[fixed & expected])
    error, distance = error[fixed], distance[fixed]
    return {
        "fix_rate": _mean(fixed[expected]),
        "median_m": _quantile(error, 0.5),
        "p90_m": _quantile(error, 0.9),
        "rmse_m": _mean(error**2) ** 0.5,
        "over_bound": _mean(ratio[: int(np.ceil(KEPT_SHARE * len(ratio)))] ** 2) ** 0.5,
        "coverage": _mean(distance[np.isfinite(distance)] < ELLIPSOID_95),
        "misleading": _mean((error > FAR) & ~(distance < ELLIPSOID_999)),
        "median_bound_m": _quantile(bound[~np.isnan(bound)], 0.5),
    }


def path_scores(
    table: PathTable, track: IntArray, truth: Truth, rows: IntArray, deviation: FloatArray
) -> Scores:
    """The measures of the paths in `table`, whose snapshots are `rows` of the truth."""
    sounder, omega = truth.sounder, truth.omega(rows)
    seen, cell = sounder.observable, 2 * np.pi / np.array([*sounder.elements, sounder.grid_size])
    reported = np.c_[table.cosine, table.value[:, 4]] * sounder.omega_scale
    match = np.full(len(reported), -1)
    for row, actual in enumerate(omega):
        match[table.rows(row)] = _match(reported[table.rows(row)], actual, cell, seen)
    paths = np.flatnonzero(match >= 0)
    place, true = table.snapshot[paths], match[paths]
    error, sigma = wrap(reported[paths] - omega[place, true]), deviation[place, true]
    found = np.isfinite(sigma[:, 4]) & (abs(error / cell)[:, seen] <= FOUND_CELLS).all(1)
    paths, place, true, error, sigma = (part[found] for part in (paths, place, true, error, sigma))
    claimed = table.std[paths, 4] * abs(sounder.omega_scale[4])
    resolvable = np.isfinite(deviation[..., 4]).sum()
    return {
        "resolvable_per_snapshot": resolvable / len(rows),
        "recall": len(paths) / resolvable if resolvable else np.nan,
        "path_over_bound": _mean((error / sigma)[:, seen] ** 2) ** 0.5,
        "delay_coverage": _mean((abs(error[:, 4]) < 1.96 * claimed)[np.isfinite(claimed)]),
        "ghosts": np.count_nonzero(match < 0) / len(rows),
        "switches": _switches(truth.drive.path_id[rows[place], true], place, track[paths]),
    }


def _mean(values: FloatArray) -> float:
    return float(np.mean(values)) if values.size else np.nan


def _quantile(values: FloatArray, share: float) -> float:
    return float(np.quantile(values, share)) if values.size else np.nan


def _match(reported: FloatArray, true: FloatArray, cell: FloatArray, seen: FloatArray) -> IntArray:
    """For each reported path its own true path within one delay cell, or -1."""
    apart = abs(wrap(reported[:, None] - true) / cell)
    # The square root favours one exact pair and one poor pair over two middling ones.
    cost = np.sqrt(np.nan_to_num(apart[..., seen], nan=9).sum(axis=-1))
    cost[~(apart[..., 4] < 1)] = UNMATCHED
    mine, theirs = linear_sum_assignment(cost)
    match = np.full(len(reported), -1)
    match[mine] = np.where(cost[mine, theirs] < UNMATCHED, theirs, -1)
    return match


def _switches(identity: IntArray, place: IntArray, track: IntArray) -> float:
    order = np.lexsort((place, identity))
    identity, place, track = identity[order], place[order], track[order]
    consecutive = (np.diff(identity) == 0) & (np.diff(place) == 1) & (identity[1:] >= 0)
    return 100 * _mean(np.diff(track)[consecutive] != 0)


def _error_bound(
    truth: Truth, row: int, paths: IntArray, covariance: FloatArray, biased: bool
) -> float:
    """The position error bound of direct and single-bounce paths with this joint covariance.

    Unlike in `position_bound`, the covariance has paid for the paths that are of no use.
    """
    drive, sounder = truth.drive, truth.sounder
    single = drive.bounces[row, paths] == 1
    if len(covariance) - 3 * single.sum() < 4:  # three coordinates, and one equation to check
        return np.nan
    state = np.r_[drive.rx_position[row], drive.point[row, paths[single]].ravel(), [0.0] * biased]
    trials = state + STEP * np.multiply.outer([1, -1], np.eye(len(state)))
    station, receiver = drive.tx_position[row], trials[:, :, None, :3]
    corner = np.repeat((station + receiver) / 2, len(paths), axis=2)
    corner[:, :, single] = trials[..., 3 : len(state) - biased].reshape(2, len(state), -1, 3)
    legs = np.stack([corner - station, corner - receiver])
    lengths = np.linalg.norm(legs, axis=-1)
    out, back = legs / lengths[..., None]
    delay = (lengths.sum(axis=0) + biased * trials[..., -1:]) / SPEED_OF_LIGHT
    ahead, behind = angular_frequencies(
        sounder, out @ drive.tx_rotation[row], back @ drive.rx_rotation[row], delay
    )
    slope = (ahead - behind)[..., sounder.observable].reshape(len(state), -1) / (2 * STEP)
    bound = scaled_inverse(slope @ scaled_inverse(covariance) @ slope.T)
    variance = np.trace(bound[:3, :3])
    return float(np.sqrt(variance)) if variance > 0 else np.nan
