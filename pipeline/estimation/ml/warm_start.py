"""Start from where the paths of the snapshots before are expected.

Each parameter of each path has a constant-velocity Kalman filter. It only supplies starting values:
what is reported is fitted to one snapshot alone.
"""

import numpy as np

from ...dtypes import FloatArray
from ...geometry import wrap
from ...numerics.jit import compiled
from ...numerics.small_matrices import fft_by_bin, row_energy
from ...paths.estimate import Forecast, PathEstimate
from ...records import changed
from ...sounder.parameters import DELAY
from .delay_projection import Problem, difference, spectra_of
from .detection.add_paths import SMALL_SNAPSHOT, as_before, quiet, restart
from .detection.grating_lobes import rivals_of
from .detection.prune_paths import begun, confirmed, on_better_lobes, thinned
from .marks import ANGLE
from .noise.levels import chance_excess
from .noise.residual_profile import assumed_residual
from .noise.whitening import recoloured, reweighted
from .refinement.levenberg_marquardt import Fit
from .refinement.shapes import gain_atoms
from .state import Rules, Solution

SETTLED = 0.15  # cells: a delay with a wider standard deviation is part of an unresolved cluster
SAME_PATH = 1.2  # rad of rms phase, two thirds of a cell: as far as a fit follows a path
# Of the energy that they had, or that stands out of the noise: paths with less are another scene's.
KEPT = 0.64
SEARCHED = 3  # one snapshot in so many is searched even if its residual's delay profile is quiet
REVISED = 4 * SEARCHED  # and one in so many as closely as if its paths were new
SURPRISE = 3.0  # deviations by which the energy that the paths leave may differ from the noise's
LOUD = 0.01  # probability that noise at any path's delay asks for the residual at all delays
ROUNDING = 3e-4  # of the power: what is left is a difference of energies, in single precision
# Standard deviations in rad of rms phase a snapshot: of a new path's angles and of its delay, which
# move a twentieth and up to half a cell on a drive, and of a change of pace.
ANGLE_PACE, DELAY_PACE, ACCELERATION = 0.1, 0.8, 0.02
GATE = 2.5  # deviations of its forecast, by which a path may miss it beyond `SAME_PATH`
KINDRED = 3.0  # rad of rms phase: paths whose directions are this near move much alike
LEADERS, OVERSAMPLING = 4, 4  # the paths by which a jump of the clock is found, and points a bin
# Cells: a smaller move of all delays may be the paths' own pace; under the second a fit
# follows it by itself, and under the third the clock counts as locked.
OWN_MOVE, FOLLOWED, LOCKED = 1.0, 0.4, 0.05


def aligned(problem: Problem, forecast: Forecast | None) -> Forecast | None:
    """The forecast, after the jump of all delays that best matches its strongest paths.

    None if it is another sounder's.
    """
    dictionary, cell = problem.dictionary, problem.band.cell
    if forecast is None or forecast.omega.shape[1] != dictionary.layout.nonlinear:
        return None
    if abs(forecast.delay_jump) < LOCKED * cell:
        return forecast
    leaders, size = forecast.omega[:LEADERS], OVERSAMPLING * problem.data.shape[1]
    atoms = gain_atoms(dictionary, leaders, *(end.vectors(leaders) for end in dictionary.ends))
    atoms = atoms.conj() / np.sqrt(row_energy(atoms).sum(1) + 1e-300)[:, None, None]
    seen = atoms.reshape(-1, len(problem.data)).astype(problem.data.dtype) @ problem.data
    seen *= spectra_of(problem, leaders).conj().repeat(atoms.shape[1], 0)
    match = row_energy(fft_by_bin(np.pad(seen, ((0, 0), (0, size - seen.shape[1])))))
    best = int(match.argmax())
    before, peak, after = np.log(match[[best - 1, best, best + 1 - size]] + 1e-30)
    between = 0.5 * (before - after) / min(before + after - 2 * peak, -1e-9)
    jump = float(wrap((best + between) * 2 * np.pi / size))
    if np.isnan(forecast.delay_jump) and abs(jump) < FOLLOWED * cell:
        return changed(forecast, delay_jump=0.0)
    omega, change = forecast.omega.copy(), forecast.change.copy()
    change[:, DELAY] += jump if abs(jump) < OWN_MOVE * cell else -change[:, DELAY].mean()
    omega[:, DELAY] = wrap(omega[:, DELAY] + jump)
    return changed(forecast, omega=omega, change=change, delay_jump=jump)


def warm_start(
    problem: Problem, forecast: Forecast | None, scale: float, rules: Rules
) -> Solution | None:
    """The expected paths fitted to this snapshot, or None if they are no use.

    Args:
        scale: The recorded values over the problem's.
    """
    if forecast is None:
        return None
    noise = forecast.noise / scale**2
    # Dense multipath that was there before is no path that has yet to be found.
    if (profile := forecast.noise_profile) is not None and len(profile) == problem.data.shape[1]:
        problem = problem.amended(noise_profile=profile)
    followed, due = forecast.age % REVISED != 0, forecast.age % SEARCHED == 0
    trusted = forecast.cleared | (not due) if followed else None
    problem = problem.amended(forecast=forecast, trusted=trusted)
    empty = Solution(problem, assumed_residual(problem, noise))
    solution = begun(empty, forecast.omega[forecast.resolved][: rules.most], rules)
    signal = rules.samples * (problem.power - noise * (1 + 5 / rules.samples**0.5))
    if solution.fit is None or solution.explained < KEPT * min(signal, forecast.energy / scale**2):
        return None
    solution = thinned(solution, rules)
    if not due and (same := _as_expected(solution, forecast, scale, rules)):
        return same
    if (solution := confirmed(solution, rules)).fit is None:
        return None
    residual = solution.residual
    # In a small snapshot another scene's paths fit too, as a crowd that imitates dense multipath.
    if rules.samples < SMALL_SNAPSHOT and not (as_before(solution, noise, rules) and residual.flat):
        return None
    weighted = None
    if np.isnan(forecast.even_noise):
        weighted = reweighted(problem, solution.fit, residual)
    elif problem.noise_profile is not None:
        weighted = recoloured(problem, solution.fit, residual)
    if weighted is not None:
        solution = restart(solution, weighted, rules)
    complete = not due and quiet(solution.residual, problem.noise_profile)
    return changed(solution, followed=followed, complete=complete)


def _as_expected(
    solution: Solution, forecast: Forecast, scale: float, rules: Rules
) -> Solution | None:
    """The `final` solution, if the paths leave just the energy of the noise.

    Energies tell that without a transform, if less keenly than the residual at each delay would.
    """
    problem, fit, samples = solution.problem, solution.fit, rules.samples
    if fit is None or problem.noise_profile is not None or not problem.dictionary.separable:
        return None
    left = problem.power - solution.explained / samples
    floor = left * samples / (samples - problem.dictionary.unknowns * len(fit.omega))
    solution = changed(solution, residual=assumed_residual(problem, floor, left), final=True)
    same = (
        abs(floor * scale**2 / forecast.noise - 1) < SURPRISE * (2 / samples) ** 0.5
        and as_before(solution, forecast.even_noise / scale**2, rules)
        and floor > max(rules.least, ROUNDING * problem.power)
        and (fit.settled and samples >= SMALL_SNAPSHOT)
        and _quiet_nearby(fit, floor)
        and on_better_lobes(solution, rules) is solution
    )
    return solution if same else None


def _quiet_nearby(fit: Fit, noise: float) -> bool:
    """Whether the residual is noise about the paths' delays, where a new one would bias them."""
    band, pairs = fit.vectors[2].copy(), fit.data.shape[1]
    plain, slopes = band.reshape(2, len(fit.omega), -1)
    slopes -= plain * (np.vecdot(plain, slopes) / row_energy(plain))[:, None]
    left = row_energy(band.conj() @ fit.residual) / row_energy(band) - fit.pending
    return bool(left.max() < noise * pairs * chance_excess(pairs, LOUD / len(band)))


def next_forecast(
    solution: Solution,
    estimate: PathEstimate,
    doubts: FloatArray,
    earlier: Forecast | None,
    scale: float,
    even: float,
    warm: bool,
) -> Forecast:
    """What the next snapshot should hold, after this one's `solution`.

    Args:
        estimate: Its paths as they are reported, in the order of its fit.
        doubts: As in `Forecast`.
        earlier: The forecast for this snapshot.
        scale: The recorded values over the problem's.
        even: As `Forecast.even_noise`.
        warm: Whether the `earlier` one was of use.
    """
    dictionary, band, omega = solution.problem.dictionary, solution.problem.band, estimate.omega
    omega = omega if estimate.doppler is None else np.column_stack([omega, estimate.doppler])
    variance = estimate.covariance.diagonal().reshape(len(omega), -1).copy()
    assert solution.fit is not None and estimate.flags is not None
    problem, order = solution.problem, np.argsort(-solution.fit.energy, kind="stable")
    cleared = estimate.flags & ANGLE == 0
    if problem.forecast is not None:
        known = problem.forecast.cleared[problem.expected(solution.omega)]
        cleared &= known | problem.fresh(solution.omega)
    for rivals in rivals_of(solution.problem, solution.fit):
        cleared[rivals.path] = False
    before = (omega[:0], omega[:0], np.zeros((0, omega.shape[1], 3)))
    if earlier is not None:
        before = earlier.omega, earlier.change, earlier.covariance
    step, change, covariance = _filtered(omega, variance, *before, dictionary.lone_hessian(band))
    residual = solution.residual
    coloured = solution.problem.noise_profile is not None and not residual.flat
    return Forecast(
        omega=dictionary.moved(omega, step)[order],
        change=change[order],
        covariance=covariance[order],
        resolved=variance[order, DELAY] < (SETTLED * band.cell) ** 2,
        cleared=cleared[order],
        doubts=doubts[order],
        energy=solution.explained * scale**2,
        noise=residual.floor * scale**2,
        even_noise=even,
        noise_profile=residual.level / residual.floor if coloured else None,
        delay_jump=earlier.delay_jump if earlier and warm else np.nan,
        age=1 if earlier is None else earlier.age + 1,
    )


@compiled
def _filtered(
    now: FloatArray,
    variance: FloatArray,
    expected: FloatArray,
    changes: FloatArray,
    covariances: FloatArray,
    weights: FloatArray,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each path's step to its next place, and its `change` and `covariance` there.

    Args:
        expected, changes, covariances: The last forecast's. A path continues the one that is
            nearest to it and to no other. A new one takes the pace of those in like directions.
        weights: Squared rms phase per unit of each parameter.
    """
    step, change = np.zeros(now.shape), np.zeros(now.shape)
    covariance, continued = np.zeros((*now.shape, 3)), np.full(len(now), -1)
    distance = np.zeros((len(now), len(expected)))
    for path in range(len(now)):
        for other in range(len(expected)):
            for k in range(len(weights)):
                reach = SAME_PATH**2 + GATE**2 * weights[k] * covariances[other, k, 0]
                error = difference(now[path, k], expected[other, k], k)
                distance[path, other] += weights[k] * error**2 / reach
    while True:  # the nearest two first
        path, other, least = -1, -1, 1.0
        for i in range(len(now)):
            for j in range(len(expected) if continued[i] < 0 else 0):
                if distance[i, j] < least:
                    path, other, least = i, j, distance[i, j]
        if path < 0:
            break
        continued[path], distance[:, other] = other, np.inf
    for path, nearest in enumerate(continued):
        for k in range(len(weights)):
            if weights[k] == 0:
                continue
            place, both = variance[path, k], 0.0
            pace = (DELAY_PACE if k == DELAY else ANGLE_PACE) ** 2 / weights[k]
            if nearest >= 0:
                place, both, pace = covariances[nearest, k]
                error = difference(now[path, k], expected[nearest, k], k)
                # A surprise beyond three deviations is a manoeuvre: the pace was that uncertain.
                extra = max(error**2 / 9 - place - variance[path, k], 0.0)
                place, both, pace = place + extra, both + extra, pace + extra
                total = place + variance[path, k]
                change[path, k] = changes[nearest, k] + both / total * error
                left = variance[path, k] / total
                step[path, k] = change[path, k] - left * error
                place, both, pace = place * left, both * left, pace - both**2 / total
            pace += ACCELERATION**2 / weights[k]
            covariance[path, k, 0] = place + 2 * both + pace
            covariance[path, k, 1], covariance[path, k, 2] = both + pace, pace
    for path in range(len(now)):
        total = 0.05
        for other in range(len(now) if continued[path] < 0 else 0):
            square = 1.0
            for k in range(DELAY):
                square += weights[k] * (difference(now[path, k], now[other, k], k) / KINDRED) ** 2
            share = (continued[other] >= 0) / square**2
            total += share
            for k in range(len(weights)):
                change[path, k] += share / total * (change[other, k] - change[path, k])
                step[path, k] = change[path, k]
    return step, change, covariance
