"""Why the strongest path is no plane wave through the declared array, when it is far from one.

Gradients find small errors. Two causes of large ones are tried on the path's values at an end:
a few ports that are grossly off, and phases that mean nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..dtypes import ComplexArray, FloatArray, IntArray
from ..estimation.ml.delay_projection import Problem
from ..estimation.ml.detection.delay_bins import gather
from ..estimation.ml.ends import End
from ..estimation.ml.noise.residual_profile import examine
from ..estimation.ml.noncoherent import single_path_shares
from ..numerics.separable import Separable
from ..numerics.small_matrices import row_energy
from ..sounder.parameters import DOPPLER
from .path_fit import QUIETEST, PathFit

TOLERANCE = 0.3  # of the ports' typical value: 17 degrees; a port further off is an outlier
STANDS_OUT = 0.45  # of it, left in the worst port by a plain fit; errors of 20 % seldom leave more
ANCHORS, CANDIDATES = 8, 8  # ports that are each taken as right in turn, and directions polished
MOST_PORTS = 256  # in larger arrays a gross port is a small error, which gradients find
REWEIGHTINGS, NUDGE = 3, 1e-6  # fits that find the outliers, and the step of a finite difference
SURE_INLIERS = 4  # a ramp and a gain fit any two ports, and chance a third
SCRAMBLED = 0.2  # of a path's energy that no direction explains, from which phases are doubted
AMPLITUDES_FIT = 0.25  # of that, left by amplitudes alone; a second path at that delay leaves half
CLEAR = 10.0  # a path's energy over the noise in all its port pairs


@dataclass(frozen=True, eq=False)
class Outliers:
    """Ports that are grossly off, with their log gains.

    Attributes:
        few: Whether a clear majority of the ports that hear the path agree on one direction.
        sure: Whether that is no chance, and no other choice does as well.
    """

    ports: IntArray
    values: ComplexArray
    few: bool
    sure: bool


def end_values(fit: PathFit, end: int) -> ComplexArray:
    """The strongest path as one end's live ports recorded it, of unit mean power."""
    sweep = fit.dictionary.sweep
    pairs = fit.point.signatures[0].reshape(fit.ports) + fit.left[0] / fit.band_gram[0, 0]
    if sweep is not None:
        pairs = pairs * np.exp(-2j * np.pi * fit.omega[0, DOPPLER] * sweep.time)
    values = np.linalg.svd(pairs.T if end else pairs, full_matrices=False)[0][:, 0]
    return values * np.sqrt(len(values))


def nearest_direction(own: End, values: ComplexArray) -> FloatArray:
    """The coordinates of the plane wave that fits all these ports best."""
    grid, waves = own.waves[0], own.waves[1][:, 0]
    best = abs(match := waves.conj() @ values).argmax()
    guess = waves[best] * match[best] / row_energy(waves[best])
    return _polished(lambda at: own.responses(at[None])[0, 0, 0], grid[best], values, guess)[0]


def agreeing_waves(own: End, values: ComplexArray, hints: FloatArray) -> list[ComplexArray]:
    """The plane waves on which most ports agree (RANSAC), after those near the `hints`."""
    grid, losses = np.r_[hints, own.waves[0]], []
    waves = (
        np.r_[own.responses(hints)[0, :, 0], own.waves[1][:, 0]]
        if len(hints)
        else own.waves[1][:, 0]
    )
    anchors = np.argsort(-abs(values))[:ANCHORS]
    gains = values[anchors] / np.where(waves[:, anchors] == 0, np.inf, waves[:, anchors])
    for gain in gains.T:
        losses.append(np.log(TOLERANCE**2 + abs(values - gain[:, None] * waves) ** 2).sum(1))
    found = []
    for point in [*range(len(hints)), *np.argsort(np.min(losses, axis=0))[:CANDIDATES]]:
        guess = gains[point, np.argmin(losses, axis=0)[point]] * waves[point]
        wave = _polished(lambda at: own.responses(at[None])[0, 0, 0], grid[point], values, guess)
        found.append(wave[1])
    return found


def outlying_ports(fit: PathFit, end: int) -> Outliers | None:
    """The ports that disagree with the direction on which most agree."""
    own, values = fit.dictionary.ends[end], end_values(fit, end)
    if own.manifold.polarizations > 1 or not 2 < len(values) <= MOST_PORTS:
        return None
    fitted = own.responses(fit.omega[:1, own.columns])[0, 0, 0]
    if abs(values - fitted * np.vdot(fitted, values) / row_energy(fitted)).max() < STANDS_OUT:
        return None
    verdicts: dict[bytes, tuple[int, Any, ComplexArray]] = {}
    for wave in agreeing_waves(own, values, np.zeros((0, 2))):
        off = abs(values - wave) > TOLERANCE
        verdicts.setdefault(off.tobytes(), (off.sum(), np.linalg.norm((values - wave)[~off]), wave))
    (count, _, wave), *rivals = sorted(verdicts.values(), key=lambda verdict: verdict[:2])
    ports = np.flatnonzero((abs(values - wave) > TOLERANCE) & (abs(wave) > TOLERANCE / 3))
    if len(ports) == 0:
        return None
    agreeing = np.count_nonzero((abs(values - wave) <= TOLERANCE) & (abs(wave) > TOLERANCE))
    few = bool(agreeing > len(ports) + 1)
    sure = few and agreeing >= SURE_INLIERS and all(rival[0] > count for rival in rivals)
    numbers = np.flatnonzero(fit.dictionary.sounder.live[end])[ports]
    return Outliers(numbers, np.log(values[ports] / wave[ports] + 1e-6), few, bool(sure))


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
    coherent, amplitudes = single_path_shares(dictionary, pairs, noise)
    return 1 - coherent > SCRAMBLED and 1 - amplitudes < AMPLITUDES_FIT * (1 - coherent)


def _polished(
    wave: Callable[[FloatArray], ComplexArray],
    start: FloatArray,
    values: ComplexArray,
    guess: ComplexArray,
) -> tuple[FloatArray, ComplexArray]:
    """The parameters and the values of the multiple of `wave` that fits best.

    Ports that are far from a `guess` of those values count for little.
    """
    weight, state = np.ones(len(values)), start

    def atoms(at: FloatArray) -> tuple[ComplexArray, ComplexArray]:
        plain, *nudged = (
            weight * wave(at[0] + step) for step in NUDGE * np.eye(at.size + 1, at.size, -1)
        )
        return plain[None, None], (np.array(nudged) - plain)[None, None] / NUDGE

    for _ in range(REWEIGHTINGS):
        weight = 1 / ((TOLERANCE / 2) ** 2 + abs(values - guess) ** 2)  # Geman and McClure's loss
        fit = Separable((weight * values)[:, None], atoms).fitted(state[None])
        state, guess = fit.state[0], (fit.gains * fit.atoms)[0, 0] / weight
    return state, guess
