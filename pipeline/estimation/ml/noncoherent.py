"""Paths through beams that share no phase reference: delays from spectra, angles from powers.

Each path gets a free value in every beam pair. Its delay then needs no coherence between beams,
and only the magnitudes say where it comes from.
"""

from functools import lru_cache

import numpy as np

from ...dtypes import ComplexArray, FloatArray
from ...geometry import wrap
from ...numerics.cholesky import invert
from ...numerics.separable import Separable
from ...numerics.small_matrices import row_energy
from ...sounder.parameters import DELAY, FREQUENCIES
from .array_errors.diagnosis import companions
from .delay_projection import Problem, spectra_of
from .detection.direction_search import best_paths
from .dictionary import Dictionary
from .ends import End
from .noise.levels import chance_excess
from .noise.residual_profile import Residual, residual_of
from .refinement.levenberg_marquardt import Fit

MOST_PATHS = 16
COHERENT = 0.7  # of the energy at a delay: a direction with more has small errors at most
PHASED = 0.8  # of that energy: with more, nobody asks for the amplitudes, whose table is large
PROOF = 1e3  # noise variances: a path this strong that leaves nothing shows that phases hold
ONE_DIRECTION = 0.9  # squared correlation of amplitudes; interfering paths reach about 0.8
AMPLITUDE_ERROR = 0.15  # the least that a beam's amplitude is taken to be off, of the path's
SEPARATION = 0.5  # cells: free signatures at closer delays would share anything between them
LOCAL_BINS = np.r_[-6:-1, 2:7]  # the dense multipath beside a path is read here
OVER_LOCAL = 3.0  # a peak this far over it is no longer part of an exponential tail


def phases_scrambled(problem: Problem, fit: Fit, residual: Residual) -> bool:
    """Whether the strongest path and others at its delay add up to one direction's amplitudes."""
    if len(fit.omega) < 3:
        return False
    together = companions(problem, fit, residual.floor)[2]
    level = residual.level[np.rint(problem.bins(fit.omega)).astype(int) % len(residual.level)]
    if ((together.sum(1) == 1) & (fit.energy > PROOF * level) & (level <= residual.floor)).any():
        return False
    parts = fit.signatures[together[fit.energy.argmax()]]
    if len(parts) < 3:
        return False
    coherent, amplitudes = single_path_shares(problem.dictionary, parts.sum(0), 0.0)
    return coherent <= COHERENT and amplitudes > ONE_DIRECTION


def single_path_shares(
    dictionary: Dictionary, pairs: ComplexArray, noise: float
) -> tuple[float, float]:
    """The share of the signal in `pairs` that one path explains: with phases, and without."""
    power = (abs(pairs) ** 2).reshape(len(dictionary.ends[0].beams), -1)
    coherent = best_paths(dictionary, pairs[None])[1][0] / (1 - noise / power.mean())
    if coherent > PHASED:
        return float(coherent), 1.0
    sizes = np.sqrt(np.maximum(power - noise, 0))
    tx, rx = (_amplitudes(end)[0] for end in dictionary.ends)
    along = tx[(tx @ np.linalg.norm(sizes, axis=1)).argmax()] @ sizes
    return float(coherent), float((rx @ along).max() ** 2 / (sizes**2).sum())


@lru_cache(maxsize=4)
def _amplitudes(end: End) -> tuple[FloatArray, FloatArray]:
    """Of `End.waves`, with either polarization as likely: at unit energy, and that energy."""
    sizes = np.linalg.norm(end.waves[1], axis=1)
    gain = np.maximum(row_energy(sizes), 1e-30)
    return sizes / np.sqrt(gain)[:, None], gain.astype(float)


def estimate_incoherently(
    problem: Problem, false_alarm: float, least: float
) -> tuple[FloatArray, ComplexArray, FloatArray, Residual]:
    """The paths' `omega`, gains (path, gain) and variances (path, parameter), and their residual.

    The variances hold whatever the beams' phases are.
    """
    dictionary, layout = problem.dictionary, problem.dictionary.layout
    omega, signatures = dictionary.no_paths, np.zeros((0, len(problem.data)), complex)
    residual, bound = residual_of(problem, omega, signatures, least), np.zeros(0)
    while (
        len(omega) < MOST_PATHS
        and (delay := _next_delay(problem, residual, omega, false_alarm)) is not None
    ):
        trial = _fit_delays(problem, np.append(omega[:, DELAY], delay))
        if _merging(problem, trial[0]):
            break
        omega, signatures, bound = trial
        residual = residual_of(problem, omega, signatures, least)
    count = len(omega)
    variance, gain = np.zeros((count, layout.size)), np.zeros((count, layout.gains), complex)
    level = residual.level[np.rint(problem.bins(omega)).astype(int) % len(residual.level)]
    energy = problem.band.taper @ problem.band.taper
    for path in range(count):
        omega[path, :DELAY], variance[path, :DELAY], gain[path] = _direction(
            problem, signatures[path], level[path] / energy
        )
    variance[:, DELAY] = bound * level
    variance[:, FREQUENCIES : layout.nonlinear] = (
        1 / dictionary.prior[FREQUENCIES : layout.nonlinear]
    )
    variance[:, layout.nonlinear :] = abs(gain[:, :1]) ** 2  # its phase is not known at all
    return omega, gain, variance, residual


def _merging(problem: Problem, omega: FloatArray) -> bool:
    """Whether two delays have run together, to imitate a cluster or the shape of a filter."""
    delays = np.sort(wrap(omega[:, DELAY]))
    return bool(
        np.diff(delays, append=delays[0] + 2 * np.pi).min() < SEPARATION * problem.band.cell
    )


def _next_delay(
    problem: Problem, residual: Residual, omega: FloatArray, false_alarm: float
) -> float | None:
    """The loudest delay that stands out of noise and dense multipath, away from the known ones."""
    profile, size = residual.profile, len(residual.level)
    delays = np.pi * np.arange(2 * size) / size
    beside = profile[(np.arange(2 * size)[:, None] + 2 * LOCAL_BINS) % (2 * size)]
    local = np.median(beside.reshape(2 * size, 2, -1), axis=2).max(1)
    limit = residual.floor * chance_excess(len(problem.data), false_alarm / (4 * size))
    apart = (abs(wrap(delays[:, None] - omega[:, DELAY])) > SEPARATION * problem.band.cell).all(1)
    loud = apart & (
        profile > np.maximum(limit, residual.floor + OVER_LOCAL * (local - residual.floor))
    )
    return float(delays[np.where(loud, profile, 0).argmax()]) if loud.any() else None


def _fit_delays(problem: Problem, start: FloatArray) -> tuple[FloatArray, ComplexArray, FloatArray]:
    """The delays near `start` that leave least, with free signatures.

    Returns:
        Their `omega`, the signatures (path, beam pair), and the delays' bounds for unit noise.
    """
    along = np.eye(problem.dictionary.layout.nonlinear)[DELAY]
    reach = SEPARATION * problem.band.cell

    def atoms(delays: FloatArray) -> tuple[ComplexArray, ComplexArray]:
        spectra = spectra_of(problem, delays * along)[:, None]
        return spectra, (spectra * 1j * np.arange(spectra.shape[2]))[:, None]

    def moved(delays: FloatArray, step: FloatArray) -> FloatArray:
        return (delays + step).clip(start[:, None] - reach, start[:, None] + reach)

    model = Separable(problem.data.T.astype(complex), atoms, moved, cutoff=1e-3)
    fit = model.fitted(start[:, None])
    bound = 0.5 * invert(model.linearized(fit)[0], np.zeros(len(start))).diagonal()
    return fit.state * along, fit.gains[:, 0], bound


def _direction(
    problem: Problem, signature: ComplexArray, noise: float
) -> tuple[FloatArray, FloatArray, complex]:
    """The coordinates whose beam amplitudes match a signature's, their variances and the gain."""
    ends = problem.dictionary.ends
    signature = signature.reshape(len(ends[0].beams), -1)
    power = abs(signature) ** 2 - noise
    total, omega, variance = max(power.sum(), noise), np.zeros(DELAY), np.zeros(DELAY)
    for side, end in enumerate(ends):
        (grid, waves), (sizes, gain) = end.waves, _amplitudes(end)
        mismatch = row_energy(sizes - np.sqrt(np.maximum(power.sum(1 - side), 0) / total))
        scatter = AMPLITUDE_ERROR**2 + mismatch.min() + noise * np.sqrt(power.size) / total
        likely = np.exp((mismatch.min() - mismatch) / (2 * scatter)) * gain
        # Among equal amplitudes, as in element space, whatever coherence is left decides.
        coherent = row_energy(waves[:, 0].conj() @ (signature.T if side else signature)) / gain
        best = (likely / gain**0.9 * (1 + 0.01 * coherent / coherent.max())).argmax()
        offset = wrap(grid - grid[best])
        near = likely / gain**0.9 * (abs(offset) < 2.5 * end.grid.steps).all(1)
        omega[end.columns] = grid[best] + np.average(offset, 0, near)
        variance[end.columns] = np.average((grid - omega[end.columns]) ** 2, 0, likely)
    tx, rx = (end.responses(omega[None, end.columns])[0, 0] for end in ends)
    turn = np.exp(1j * np.angle(tx[0].conj() @ signature @ rx[0].conj()))
    return omega, variance, turn * np.sqrt(total / (row_energy(tx).sum() * row_energy(rx).sum()))
