"""Paths through beams that share no phase reference: delays from spectra, angles from powers.

Each path gets a free value in every beam pair. Its delay then needs no coherence between beams,
and only the magnitudes say where it comes from.
"""

from functools import lru_cache

import numpy as np

from ...dtypes import ComplexArray, FloatArray
from ...geometry import wrap
from ...numerics.cholesky import invert
from ...sounder.axis_scan import scan_grid
from ...sounder.channel_model import khatri_rao
from ...sounder.parameters import DELAY, FREQUENCIES
from .array_errors.diagnosis import companions
from .delay_projection import Problem, spectra_of
from .dictionary import Dictionary, dictionary_of
from .noise.levels import chance_excess
from .noise.residual_profile import Residual, residual_of
from .refinement.levenberg_marquardt import Fit, row_energy

MOST_PATHS = 16
COHERENT = 0.7  # of the energy at a delay: a direction with more has small errors at most
PROOF = 1e3  # noise variances: a path this strong that leaves nothing shows that phases hold
ONE_DIRECTION = 0.9  # squared correlation of amplitudes; interfering paths reach about 0.8
AMPLITUDE_ERROR = (
    0.15  # the least that each beam's amplitude is taken to be off, relative to the path
)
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
    signature = parts.sum(0)
    coherent = abs(parts.conj() @ signature) ** 2 / row_energy(parts)
    if len(parts) < 3 or coherent.max() > COHERENT * row_energy(signature):
        return False
    omega = np.r_[_direction(problem, signature, 0.0)[0], 0, 0][None]
    tx, rx = (end.vectors(omega)[0].reshape(-1, len(end.beams)) for end in problem.dictionary.ends)
    beams = np.kron(np.linalg.norm(tx, axis=0), np.linalg.norm(rx, axis=0))
    return bool(
        (beams @ abs(signature)) ** 2 > ONE_DIRECTION * (beams @ beams) * row_energy(signature)
    )


def estimate_incoherently(
    problem: Problem, false_alarm: float, least: float
) -> tuple[FloatArray, ComplexArray, FloatArray, Residual]:
    """The paths' `omega`, gains (path, gain) and variances (path, parameter), and their residual.

    The variances hold whatever the beams' phases are.
    """
    dictionary, layout = problem.dictionary, problem.dictionary.layout
    omega, signatures = dictionary.no_paths, np.zeros((0, len(problem.data)), complex)
    residual = residual_of(problem, omega, signatures, least)
    while (
        len(omega) < MOST_PATHS
        and (delay := _next_delay(problem, residual, omega, false_alarm)) is not None
    ):
        trial = _fit_delays(problem, np.vstack([omega, delay * _along_delay(omega)]))
        if _merging(problem, trial[0]):
            break
        omega, signatures = trial
        residual = residual_of(problem, omega, signatures, least)
    count = len(omega)
    variance, gain = np.zeros((count, layout.size)), np.zeros((count, layout.gains), complex)
    level = residual.level[np.rint(problem.bins(omega)).astype(int) % len(residual.level)]
    energy = problem.band.taper @ problem.band.taper
    for path in range(count):
        omega[path, :DELAY], variance[path, :DELAY], gain[path] = _direction(
            problem, signatures[path], level[path] / energy
        )
    variance[:, DELAY] = _delay_variance(problem, omega, signatures) * level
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


def _along_delay(omega: FloatArray) -> FloatArray:
    return np.eye(omega.shape[1])[DELAY]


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


def _fit_delays(problem: Problem, omega: FloatArray) -> tuple[FloatArray, ComplexArray]:
    """The delays near those of `omega` that leave least, and the signatures (path, beam pair)."""
    from scipy import optimize  # few campaigns come here, and it takes a tenth of a second

    cell, data = problem.band.cell, problem.data.astype(complex)
    index = 1j * np.arange(data.shape[1])

    def solved(cells: FloatArray) -> tuple[FloatArray, ComplexArray, ComplexArray]:
        moved = omega + np.outer(cells * cell, _along_delay(omega))
        spectra = spectra_of(problem, moved)
        return moved, spectra, np.linalg.pinv(spectra.T, rcond=1e-3) @ data.T

    def cost(cells: FloatArray) -> tuple[float, FloatArray]:
        _, spectra, signatures = solved(cells)
        left = data - signatures.T @ spectra
        total = np.vdot(left, left).real + 1e-20 * data.size
        pull = np.vecdot(spectra * index, signatures.conj() @ left).real
        return data.size * np.log(total), -2 * data.size * cell * pull / total

    reach = [(-SEPARATION, SEPARATION)] * len(omega)
    options = {"maxiter": 30, "ftol": 0.01 / data.size / 10}
    best = optimize.minimize(cost, np.zeros(len(omega)), jac=True, bounds=reach, options=options)
    moved, _, signatures = solved(best.x)
    return moved, signatures


def _delay_variance(problem: Problem, omega: FloatArray, signatures: ComplexArray) -> FloatArray:
    """The bound on each delay per unit of noise variance, the signatures being unknown."""
    spectra = spectra_of(problem, omega)
    slopes = spectra * 1j * np.arange(spectra.shape[1])
    slopes -= slopes @ np.linalg.pinv(spectra) @ spectra
    hessian = ((slopes.conj() @ slopes.T) * (signatures.conj() @ signatures.T)).real
    return 0.5 * invert(hessian.copy(), np.zeros(len(omega))).diagonal()


@lru_cache(maxsize=4)
def _factors(dictionary: Dictionary) -> list[tuple[FloatArray, ComplexArray, FloatArray]]:
    """The coordinates (point, 1 or 2), responses and priors of each factor of the port pairs.

    These are the four axes of uniform arrays with all their ports, or else the two ends.
    """
    sounder, factors = dictionary.sounder, []
    if dictionary.uniform and dictionary.live is None:
        for beams, limit in zip(sounder.beams, sounder.omega_scale, strict=False):
            grid, vectors = scan_grid(len(beams))
            factors.append((grid[:, None], vectors @ beams.conj(), abs(grid) <= limit))
        return factors
    for end in dictionary.ends:
        responses = end.responses(end.grid.coordinates)[0]
        if responses.shape[1] > 1:  # either polarization is as likely
            responses = np.linalg.norm(responses, axis=1, keepdims=True)
        factors.append((end.grid.coordinates, responses[:, 0], np.ones(len(responses))))
    return factors


def _direction(
    problem: Problem, signature: ComplexArray, noise: float
) -> tuple[FloatArray, FloatArray, complex]:
    """The coordinates whose beam amplitudes match a signature's, their variances and the gain."""
    factors = _factors(dictionary_of(problem.dictionary.sounder))
    power = (abs(signature) ** 2 - noise).reshape([factor[1].shape[1] for factor in factors])
    total, omega, variance, responses = max(power.sum(), noise), [], [], []
    for axis, (grid, response, prior) in enumerate(factors):
        ports = response.shape[1]
        shares = np.maximum(np.moveaxis(power, axis, 0).reshape(ports, -1).sum(1), 0) / total
        gain = np.maximum(row_energy(response), 1e-300)
        mismatch = ((abs(response) / np.sqrt(gain)[:, None] - np.sqrt(shares)) ** 2).sum(1)
        scatter = AMPLITUDE_ERROR**2 + mismatch.min() + noise * np.sqrt(power.size) / total
        likely = np.exp((mismatch.min() - mismatch) / (2 * scatter)) * gain * prior
        # Among equal amplitudes, as in element space, whatever coherence is left decides.
        rows = np.moveaxis(signature.reshape(power.shape), axis, 0).reshape(ports, -1)
        coherent = row_energy(response.conj() @ rows) / gain
        best = (likely / gain**0.9 * (1 + 0.01 * coherent / coherent.max())).argmax()
        omega.append(grid[best])
        variance.append(likely @ (grid - grid[best]) ** 2 / likely.sum())
        responses.append(response[best][:, None])
    beams = khatri_rao(*responses)[:, 0]
    turn = np.exp(1j * np.angle(np.vdot(beams, signature)))
    return (
        np.concatenate(omega),
        np.concatenate(variance),
        turn * np.sqrt(total / row_energy(beams)),
    )
