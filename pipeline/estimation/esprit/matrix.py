"""Matrix-based beamspace ESPRIT (Algorithm 2 of Jiang et al.) for one snapshot."""

from dataclasses import dataclass, replace

import numpy as np

from ...dtypes import BoolArray, ComplexArray
from ...paths.estimate import PathEstimate
from ...settings import EstimationSettings
from ...sounder.manifold import steering
from ...sounder.sounder import Sounder
from .frequencies import paired_frequencies
from .frequency_smoothing import Layout, SmoothedBand, choose_band, layouts, runs
from .gains import GainFit, Observation
from .perturbation import perturbation_covariance
from .selection import check_sounder
from .subspace import signal_space, survey_snapshot

SHORT_GAP = 0.1  # of the band: longer gaps would mostly confirm what they were filled with
DIFFUSE_RANK = 8  # so many singular vectors that are no paths mean dense multipath, which is noise
FILL_ROUNDS = 12  # each shrinks the error by about the share of subcarriers that are missing
FILL_SETTLED = 0.1  # noise variances: a smaller change of all filled values moves no estimate


@dataclass(frozen=True, eq=False)
class EspritSolution:
    """Paths, the smoothed matrix that gave them, and the noise variance beside its subspace."""

    fit: GainFit
    layout: Layout
    band: SmoothedBand
    noise: float
    floor: float


def estimate_esprit(
    data: ComplexArray,
    usable: BoolArray,
    sounder: Sounder,
    settings: EstimationSettings,
    noise_variance: float | None = None,
) -> PathEstimate:
    """Frequencies, gains and their joint first-order covariance.

    Args:
        data: Finite channel estimates, (tx_y, tx_z, rx_y, rx_z, recorded subcarrier).
        usable: Which recorded subcarriers count.
        sounder: The instrument; its calibration is left out.
        settings: The number of paths or the false-alarm probability, and the window.
        noise_variance: Per entry, or None to estimate it.
    """
    check_sounder(sounder, settings)
    observation = Observation(data, usable, sounder, settings.false_alarm)
    try:
        solution = find_paths(observation, settings, noise_variance)
        if solution is None:
            return PathEstimate(status="failed")
        fit, misfit = solution.fit, observation.misfit(solution.fit, solution.noise)
        noise = noise_variance
        if noise is None:
            noise = solution.noise if misfit else max(observation.noise(fit), solution.floor)
        if not observation.significant(fit, solution.noise).any():
            return PathEstimate(status="no_paths", noise_variance=noise)
        covariance = perturbation_covariance(
            sounder, fit.omega, fit.gain, solution.layout, solution.band, _measured(observation)
        )
    except np.linalg.LinAlgError:
        return PathEstimate(status="failed")
    # What the paths leave unexplained disturbs them no less than noise does.
    covariance *= max(noise, misfit)
    return PathEstimate(omega=fit.omega, gain=fit.gain, covariance=covariance, noise_variance=noise)


def find_paths(
    observation: Observation, settings: EstimationSettings, noise: float | None
) -> EspritSolution | None:
    """The paths of a snapshot; None if it has no two neighbouring subcarriers or no power.

    The first estimate uses unbroken runs of subcarriers only. Short gaps are then filled with
    its prediction, so that the band counts as one, until the prediction settles.
    """
    measured = _measured(observation)
    if not (measured[1:] & measured[:-1]).any() or not observation.values.any():
        return None
    if measured.all():
        return _best_layout(observation, observation.values, measured, settings, noise)
    grid = np.zeros((len(observation.values), len(measured)), complex)
    grid[:, observation.index] = observation.values
    first = best = _best_layout(observation, grid, measured, settings, noise)
    gaps = _short_gaps(measured)
    for attempt in range(FILL_ROUNDS if gaps.any() else 0):
        fill = best.fit.signatures @ steering(len(gaps), best.fit.omega[:, 4])[gaps].T
        if attempt and np.linalg.norm(fill - grid[:, gaps]) ** 2 <= FILL_SETTLED * best.noise:
            break
        grid[:, gaps] = fill
        # What the paths leave unexplained is missing from the gaps, and must not pass for paths.
        rest = max(observation.noise(best.fit), first.floor)
        level = rest + max(rest - first.noise, 0) * gaps.mean() * runs(gaps)[1].max()
        joined = _best_layout(observation, grid, measured | gaps, settings, level)
        loss = observation.cost(joined.fit, first.floor) - observation.cost(best.fit, first.floor)
        if loss > observation.threshold:
            break
        best = replace(joined, noise=noise or min(first.noise, rest))
    return best


def _best_layout(
    observation: Observation,
    grid: ComplexArray,
    present: BoolArray,
    settings: EstimationSettings,
    noise: float | None,
) -> EspritSolution:
    """The paper's layout, or if that leaves more than noise, the best of the others too."""
    band = choose_band(present, settings.window)
    survey = survey_snapshot(grid, present, settings.paths or 1)
    best, lowest, level = None, np.inf, noise
    for layout in layouts(observation.sounder):
        space = signal_space(survey, layout, band, settings.paths, level)
        found = len(space.values)
        omega = paired_frequencies(space, layout, band) if found else np.zeros((0, 5))
        fit, level = observation.fit(omega), space.noise
        thermal = level if best is None else best.noise
        if settings.paths is None:
            fit = observation.prune(fit, level)
        cost = observation.cost(fit, survey.floor)
        if best is None or cost < lowest - observation.threshold:
            best, lowest = EspritSolution(fit, layout, band, thermal, survey.floor), cost
        misfit = observation.misfit(best.fit, level)
        if not misfit:
            break
        if found > len(fit.gain) + DIFFUSE_RANK:
            level = max(level, misfit)
    assert best is not None
    return best


def _measured(observation: Observation) -> BoolArray:
    """Which points of the subcarrier grid hold a measurement."""
    measured = np.zeros(observation.sounder.grid_size, bool)
    measured[observation.index] = True
    return measured


def _short_gaps(measured: BoolArray) -> BoolArray:
    """The subcarriers that are worth filling: short gaps with measurements on both sides."""
    gaps, inside = np.zeros_like(measured), np.flatnonzero(measured)
    for start, length in zip(*runs(~measured), strict=True):
        if inside[0] < start < inside[-1] and length <= SHORT_GAP * (inside[-1] - inside[0] + 1):
            gaps[start : start + length] = True
    return gaps
