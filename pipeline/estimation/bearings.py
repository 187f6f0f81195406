"""Directions without delays, for subcarriers that share no phase.

Each path gets a free gain on each subcarrier: deterministic maximum likelihood (Ziskind and Wax
1988). What the paths leave is seldom noise. Multipath that keeps its phase against a path across
the band does not average out, so the covariance takes it as waves from all directions.
"""

from functools import lru_cache

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray
from ..numerics.cholesky import invert
from ..numerics.separable import Separable, SeparableFit
from ..paths.estimate import PathEstimate, PathFlag
from ..settings import EstimationSettings
from ..sounder.channel_model import path_jacobian
from ..sounder.parameters import DELAY, DOPPLER, FREQUENCIES
from ..sounder.sounder import Sounder
from .ml.detection.direction_search import best_paths
from .ml.dictionary import dictionary_of
from .ml.noise.levels import chance_excess

MOST_PATHS, PORTS_PER_PATH = 6, 2
LOUDEST = 2.0  # of the median subcarrier's amplitude: one loud packet must not outvote the rest
WORTH = 2.0  # factor by which each path must lower the residual; diffuse power yields less
CANCELLING = 4.0  # the paths' energies over their sum's: more is one wave's shape being mended
LONGEST_TURN = 0.3  # of an end's coordinates in one step
RIVAL = 0.7  # of a path's power: another peak this high may be the true one
ISOTROPIC_STEP = 0.15  # of the coordinates, between the waves that stand for all directions


def _model(sounder: Sounder, columns: ComplexArray) -> Separable:
    """Paths with free gains in `columns` (pair, n). A state is their `omega`, with no delay."""
    layout = sounder.layout

    def atoms(state: FloatArray) -> tuple[ComplexArray, ComplexArray]:
        each = state.repeat(layout.gains, 0)
        unit = np.tile(np.eye(layout.gains, dtype=complex), (len(state), 1))
        doppler = each[:, DOPPLER] if layout.doppler else None
        factors = path_jacobian(sounder, each[:, :FREQUENCIES], unit, doppler)[0]
        factors = factors.reshape(len(state), layout.gains, layout.size, -1)
        return np.einsum("lqqp->lqp", factors[:, :, layout.nonlinear :: 2]), factors[
            :, :, : layout.nonlinear
        ]

    def moved(state: FloatArray, step: FloatArray) -> FloatArray:
        step[:, :DELAY] = step[:, :DELAY].clip(-LONGEST_TURN, LONGEST_TURN)
        return dictionary_of(sounder).moved(state, step)

    return Separable(columns, atoms, moved)


def _energies(fit: SeparableFit) -> FloatArray:
    return (abs(fit.atoms.mT @ fit.gains) ** 2).sum((1, 2))


def estimate_bearings(
    data: ComplexArray,
    usable: BoolArray,
    sounder: Sounder,
    settings: EstimationSettings,
    noise_variance: float | None = None,
) -> PathEstimate:
    """The paths' directions and powers. The delays are NaN, and the gains have no phase.

    Args:
        data: Of unit power and `sounder.shape`, zero where not `usable`.
        usable: (subcarrier,).
        noise_variance: Declared thermal noise of `data`.
    """
    columns = data.reshape(-1, data.shape[-1])[:, usable].astype(complex)
    sizes = np.linalg.norm(columns, axis=0)
    columns *= np.minimum(LOUDEST * np.median(sizes) / sizes, 1)
    pairs, looks = int(sounder.live[0].sum() * sounder.live[1].sum()), columns.shape[1]
    total, gains = np.vdot(columns, columns).real, sounder.layout.gains
    vectors, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    kept = 2 * MOST_PATHS
    reduced, rest = vectors[:, :kept] * strengths[:kept], (strengths[kept:] ** 2).sum()

    def level(fit: SeparableFit) -> float:
        return max((fit.cost + rest) / (looks * (pairs - gains * len(fit.state))), 1e-12)

    fits: list[SeparableFit] = []
    chance = looks * gains * chance_excess(looks * gains, settings.false_alarm / (10 * pairs))
    while len(fits) < min(settings.paths or MOST_PATHS, pairs // (PORTS_PER_PATH * gains)):
        new = _strongest(sounder, fits[-1].residual if fits else reduced)
        fit = _model(sounder, reduced).fitted(np.vstack([fits[-1].state, new]) if fits else new)
        gained = (fits[-1].cost if fits else total - rest) - fit.cost
        noise = max(level(fit), noise_variance or 0)
        if not settings.paths and (
            gained < chance * noise or _energies(fit).sum() > CANCELLING * total
        ):
            break
        fits.append(fit)
    if not fits:
        return PathEstimate(status="no_paths", noise_variance=noise_variance or 1.0)
    best = min(fits, key=lambda fit: level(fit) * WORTH ** len(fit.state))
    best = fits[-1] if settings.paths else best
    thermal, left = noise_variance or level(fits[-1]), (best.cost + rest) / total
    gain = np.sqrt((abs(best.gains) ** 2).sum(2) / looks).astype(complex)
    omega = best.state[:, :FREQUENCIES].copy()
    omega[:, DELAY] = np.nan
    estimate = PathEstimate(
        omega=omega,
        gain=gain.reshape(len(gain), *sounder.layout.gain_shape),
        doppler=best.state[:, DOPPLER] if sounder.layout.doppler else None,
        covariance=_covariance(sounder, columns, best.state, level(best), gain),
        flags=_flags(sounder, best),
        noise_variance=thermal,
        snr_db=10 * np.log10(max(1 - left, 1e-12) / thermal),
        fit=level(best) / thermal,
        diffuse_power=max(level(best) - thermal, 0.0),
    )
    return estimate.of_paths(np.argsort(-_energies(best)))


def _strongest(sounder: Sounder, columns: ComplexArray) -> FloatArray:
    """The path that best matches the principal component of `columns` (pair, n), as one row."""
    leading = np.linalg.svd(columns[np.outer(*sounder.live).ravel()], full_matrices=False)[0][:, :1]
    return best_paths(dictionary_of(sounder), leading.T)[0]


@lru_cache(maxsize=4)
def _isotropic(sounder: Sounder) -> ComplexArray:
    """The port pairs' covariance under waves from all directions, of unit trace."""
    waves = (array.responses(array.search_grid(ISOTROPIC_STEP))[0] for array in sounder.ends)
    tx, rx = (np.einsum("dpi,dpj->ij", each, each.conj()) / np.vdot(each, each) for each in waves)
    return np.kron(tx, rx)


def _covariance(
    sounder: Sounder, columns: ComplexArray, state: FloatArray, level: float, gain: ComplexArray
) -> FloatArray:
    """A sandwich (Huber 1967) of noise, and of multipath that keeps or changes its phase.

    The second shows in how the subcarriers' own bearings scatter, and neighbours repeat it.
    """
    model, layout, isotropic = _model(sounder, columns), sounder.layout, _isotropic(sounder)
    fit = model.at(state)
    inverse = invert(model.linearized(fit)[0], np.zeros(state.size))
    by_column = np.einsum("lqip,lqk->lipk", fit.slopes, fit.gains).reshape(-1, *columns.shape)
    visible = max(np.trace(_model(sounder, isotropic).at(state).residual).real, 1e-12)
    free = sounder.live[0].sum() * sounder.live[1].sum() - len(state) * layout.gains
    spread = np.zeros_like(inverse)
    for signal in fit.atoms.mT @ fit.gains:
        own = np.linalg.svd(signal, full_matrices=False)[2][0].conj()
        coherent, slopes = fit.residual @ own, by_column @ own
        power = max(np.vdot(coherent, coherent).real - free * level, 0) / visible
        spread += power * (slopes.conj() @ isotropic @ slopes.T).real
    scores = np.einsum("ipk,pk->ik", by_column.conj(), fit.residual).real
    products = abs(fit.residual.conj().T @ fit.residual) ** 2
    repeats = products.sum() / max(np.trace(products), 1e-300) - 1 - (len(products) - 1) / free
    spread += 2 * max(repeats, 0) * scores @ scores.T
    inner = 0.5 * (level * inverse + inverse @ spread @ inverse)
    places = np.arange(len(gain) * layout.size).reshape(len(gain), -1)
    covariance = np.zeros((places.size, places.size))
    nonlinear, linear = places[:, : layout.nonlinear].ravel(), places[:, layout.nonlinear :].ravel()
    covariance[np.ix_(nonlinear, nonlinear)] = inner
    covariance[linear, linear] = abs(gain).repeat(2) ** 2  # a gain's phase is not known at all
    return covariance


def _flags(sounder: Sounder, fit: SeparableFit) -> FloatArray:
    """A path is ambiguous if a direction that is left out is nearly as strong."""
    rival = _model(sounder, fit.residual).at(_strongest(sounder, fit.residual))
    ambiguous = _energies(rival) > RIVAL * _energies(fit)
    return (ambiguous * PathFlag.AMBIGUOUS_ANGLE).astype(np.uint8)
