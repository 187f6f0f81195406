"""The plane waves that a path's values at one end may be, when the ports are far from right."""

from itertools import combinations

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..estimation.ml.delay_projection import Problem
from ..estimation.ml.detection.delay_bins import gather
from ..estimation.ml.ends import End
from ..estimation.ml.noise.residual_profile import examine
from ..estimation.ml.noncoherent import single_path_shares
from ..sounder.parameters import DOPPLER
from .normal_equations import misfit
from .strong_paths import QUIETEST, PathFit

TOLERANCE = 0.3  # of a port's value: 17 degrees; a port further off is an outlier
ANCHORS, CANDIDATES = 6, 12  # ports that are taken as right in turn, and directions polished
REWEIGHTINGS = 8  # steps of a fit that finds the outliers
RESOLVED = 0.1  # of a path's spectrum that must be its own: a quarter of a cell from another
NUDGE = 1e-3  # of the coordinates, for a finite difference
SCRAMBLED = 0.2  # of a path's energy that no direction explains, from which phases are doubted
AMPLITUDES_FIT = 0.25  # of that, left by amplitudes alone; a second path at that delay leaves half
CLEAR = 10.0  # a path's energy over the noise in all its port pairs


def end_values(fit: PathFit, end: int, path: int) -> ComplexArray:
    """A path as one end's live ports recorded it, of unit mean power."""
    sweep = fit.dictionary.sweep
    gram = fit.band_gram[: len(fit.omega), : len(fit.omega)]  # the others may fit badly too
    left = np.tensordot(np.linalg.pinv(gram, RESOLVED)[path], fit.left, 1)
    pairs = fit.point.signatures[path].reshape(fit.ports) + left
    if sweep is not None:
        pairs = pairs * np.exp(-2j * np.pi * fit.omega[path, DOPPLER] * sweep.time)
    values = np.linalg.svd(pairs.T if end else pairs, full_matrices=False)[0][:, 0]
    return values * np.sqrt(len(values))


def nearest_waves(own: End, values: ComplexArray) -> tuple[FloatArray, ComplexArray]:
    """The coordinates and the values of the plane wave that fits each row of `values` best."""
    frames = np.linalg.qr(own.waves[1].mT)[0].conj().T
    match = np.sum([abs(values @ frame) ** 2 for frame in frames], axis=0)
    return _polished(own, values, 1.0, own.waves[0][match.argmax(1)], values, np.inf)


def agreeing_waves(own: End, values: ComplexArray, hints: FloatArray) -> ComplexArray:
    """The plane waves (wave, port) on which many ports agree (RANSAC), after those near `hints`."""
    size = np.hypot(abs(values), TOLERANCE)
    grid, waves = np.r_[hints, own.waves[0]], np.r_[own.responses(hints)[0], own.waves[1]] / size
    least, guess, kinds = np.full(len(grid), np.inf), np.zeros_like(waves[:, 0]), waves.shape[1]
    for ports in map(list, combinations(np.argsort(-size)[::kinds][:ANCHORS], kinds)):
        gain = np.linalg.solve(waves[..., ports].mT + 1e-9 * np.eye(kinds), (values / size)[ports])
        wave = np.einsum("gk,gkp->gp", gain, waves)
        loss = np.log(TOLERANCE**2 + abs(values / size - wave) ** 2).sum(1)
        guess[loss < least], least = wave[loss < least], np.fmin(loss, least)
    chosen = np.r_[: len(hints), np.argsort(least)[:CANDIDATES]]
    at, guess = np.r_[grid[chosen], hints], np.r_[guess[chosen] * size, [values] * len(hints)]
    return _polished(own, values[None], size, at, guess, TOLERANCE / 2)[1]


def _polished(
    own: End,
    values: ComplexArray,
    size: FloatArray | float,
    at: FloatArray,
    guess: ComplexArray,
    tolerance: float,
) -> tuple[FloatArray, ComplexArray]:
    """Gauss-Newton for many waves at once, under Geman and McClure's loss relative to `size`."""
    for _ in range(REWEIGHTINGS if tolerance < np.inf else 3):
        weight = (1 / size / (1 + (abs(values - guess) / size / tolerance) ** 2))[:, None]
        responses = own.responses(at)
        gain = weight * values[:, None] @ np.linalg.pinv(weight * responses[0])
        guess, *slopes = (gain @ responses)[:, :, 0]
        free = np.concatenate([np.stack(slopes, 1), responses[0], 1j * responses[0]], 1) * weight
        left = weight * (values - guess)[:, None]
        step = left.view(float) @ np.linalg.pinv(free.view(float), 1e-6)
        at = own.manifold.moved(at, step[:, 0, :2].clip(-TOLERANCE, TOLERANCE))
    return at, guess + 1e-12


def may_be_curved(fit: PathFit) -> bool:
    """Whether the strongest path's misfit is large, or mostly the response's second derivatives."""
    for end in np.flatnonzero(misfit(fit).shown).tolist():
        own, values = fit.dictionary.ends[end], end_values(fit, end, 0)
        at = own.responses(fit.omega[0, own.columns] + NUDGE * np.eye(3, 2, -1))
        bends = (at[1:, 1:] - at[1:, :1])[[0, 1, 1], [0, 0, 1]] / NUDGE
        shapes = np.r_[at[:, 0], bends].reshape(-1, len(values)).T
        left = np.mean(abs(values - shapes @ np.linalg.lstsq(shapes, values)[0]) ** 2)
        noise, error = fit.noise * len(values) / fit.energy[0], misfit(fit).error[end]
        if left - noise < error / 3 or error > SCRAMBLED / 2:
            return True
    return False


def phases_scrambled(problem: Problem) -> bool | None:
    """Whether the loudest delay has one direction's amplitudes, but not its phases.

    None if no delay is loud enough to tell.
    """
    dictionary, residual = problem.dictionary, examine(problem, None, QUIETEST)
    spectrum, half = residual.spectrum.astype(np.complex64), int(residual.profile.argmax())
    pairs = gather(spectrum, problem.band.interpolators, half, len(dictionary.ends[0].beams))
    noise, total = float(np.median(residual.power)), np.vdot(pairs, pairs).real
    signal = total - noise * pairs.size
    if signal < CLEAR * noise * pairs.size or dictionary.layout.gains > 1:
        return None
    coherent, amplitudes = single_path_shares(dictionary, pairs.ravel(), noise)
    return 1 - coherent > SCRAMBLED and 1 - amplitudes < AMPLITUDES_FIT * (1 - coherent)
