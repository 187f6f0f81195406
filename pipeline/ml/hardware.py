"""Notice hardware that is not as declared, and size its errors."""

from dataclasses import replace

import numpy as np

from ..arrays import BoolArray, ComplexArray, FloatArray
from ..estimate import PER_PATH
from ..geometry import wrap
from . import kernels
from .effects import FAMILIES, Errors, Hosts, by_parameter, layout, overlaps, shapes
from .fit import Fit, row_energy, solve
from .levels import chance_excess
from .problem import Problem, Projection

MAX_SLOPES = 1 << 22  # errors of a family times samples; larger arrays get beam-pair errors only
VARIANCES = np.r_[0, np.logspace(-12, 2, 85)]  # tried for either kind of error
LARGEST_FITTED = 0.25  # variance beyond which log-gains are no longer small
LEFTOVER = 0.3  # beam pairs' variance over the family's, up to which the family is the right one
EVIDENCE = 6.0  # nats that errors must gain; noise alone does once in 4,000 snapshots
SUSPICION = 2e-3  # probability that a clean residual asks for the closer look
SAME_DELAY = 0.02  # cells, beside three deviations: a ghost has its host's delay
FAINT = 0.03  # of its host's energy: the ghosts of errors up to 20 % are weaker
CROWD = 4  # faint paths at the delay of a stronger one, from which errors are the likelier cause


def delay_distance(problem: Problem, fit: Fit, noise: float) -> tuple[FloatArray, FloatArray]:
    """By how much each two delays differ beyond `SAME_DELAY`, and beyond their deviations too."""
    variance = 0.5 * noise * fit.inverse.diagonal()[4::PER_PATH]
    distance = abs(wrap(fit.omega[:, 4, None] - fit.omega[:, 4])) - SAME_DELAY * problem.band.cell
    slack = np.minimum(3 * np.sqrt(variance[:, None] + variance), 0.3 * problem.band.cell)
    return distance, distance - slack


def companions(problem: Problem, fit: Fit, noise: float) -> tuple[BoolArray, BoolArray]:
    """The paths that have the delay of a stronger one, and those of them that are much fainter."""
    distance, beyond_doubt = delay_distance(problem, fit, noise)
    faint = np.any((fit.energy[:, None] < FAINT * fit.energy) & (beyond_doubt < 0), axis=1)
    alike = np.any((fit.energy[:, None] < fit.energy) & (distance < 0), axis=1)
    return np.asarray(faint | alike), np.asarray(faint)


def crowded(problem: Problem, fit: Fit, noise: float) -> bool:
    """Whether so many paths share delays that they are probably ghosts."""
    if len(fit.gain) <= CROWD:
        return False
    alike, faint = companions(problem, fit, noise)
    return bool(faint.sum() >= CROWD or alike.sum() >= 2 * CROWD)


def residual_suspect(fit: Fit, noise: float) -> bool:
    """Whether the strongest path leaves more than noise where hardware errors would show."""
    strongest = fit.energy.argmax()
    tx, rx, band = (v[strongest] / np.linalg.norm(v[strongest]) for v in fit.vectors)
    left = (band.conj() @ fit.residual).reshape(len(tx), len(rx))
    at_ends = row_energy(left @ rx.conj()) + row_energy(tx.conj() @ left)
    tx_share, rx_share = abs(tx) ** 2, abs(rx) ** 2
    in_pairs = tx_share @ abs(left) ** 2 @ rx_share
    ends, pairs = max(len(tx) + len(rx) - 4, 1), 1 / (tx_share @ tx_share * (rx_share @ rx_share))
    return bool(
        at_ends > noise * ends * chance_excess(ends, SUSPICION)
        or in_pairs > noise * chance_excess(round(pairs), SUSPICION)
    )


def diagnose(
    problem: Problem, projection: Projection, fit: Fit, noise: float, known: Errors | None = None
) -> Errors:
    """The errors of largest marginal likelihood, given the paths of `fit` as their hosts.

    Args:
        known: An earlier verdict, whose family is kept if it leaves nothing unexplained.
    """
    hosts = Errors(fit.omega, fit.gain)
    verdicts = [_sized(problem, projection, fit, noise, hosts)]
    first = known.family if known is not None and known.family else FAMILIES[0]
    for family in sorted(FAMILIES, key=lambda family: family != first):
        count = sum(layout(end, family).shape[1] for end in problem.instrument.ends)
        if not 0 < count * projection.data.size <= MAX_SLOPES:
            continue
        values = known.values if known is not None and known.family == family else None
        verdicts.append(
            _sized(problem, projection, fit, noise, replace(hosts, family=family, values=values))
        )
        latest, pairs = verdicts[-1], verdicts[0]
        enough = (
            latest.pair_variance <= LEFTOVER * latest.variance and latest.evidence >= pairs.evidence
        )
        if enough and (known is not None or latest.evidence == 0):
            break
    return max(verdicts, key=lambda errors: errors.evidence)


def _sized(
    problem: Problem, projection: Projection, fit: Fit, noise: float, errors: Errors
) -> Errors:
    """The family's variance, and then the beam pairs', with the model linear about `fit`."""
    hosts, free = Hosts(problem, projection, errors), problem.instrument.sounder.observable * 1.0
    residual = projection.data - hosts.paths - hosts.curvature
    curvature, gradient = kernels.normal_equations(fit.vectors, residual, fit.gain, free)
    step, verdict = solve(curvature, 0.0, gradient), errors
    if len(hosts.slopes):
        flat = hosts.slopes.reshape(len(hosts.slopes), -1)
        cross = by_parameter(overlaps(hosts.slopes, fit.vectors), fit.gain, free).view(float)
        follow = solve(curvature, 0.0, cross)  # how the paths give way to each error
        gram = flat.conj() @ flat.T
        matrix = (
            np.kron(gram.real, np.eye(2)) + np.kron(gram.imag, [[0, -1], [1, 0]]) - cross.T @ follow
        )
        pull = (flat.conj() @ residual.ravel()).view(float) - cross.T @ step
        strengths, directions = np.linalg.eigh(matrix)
        seen = strengths > 1e-9 * strengths[-1]
        strengths, directions = strengths[seen] / noise, directions[:, seen]
        pull = pull @ directions / noise
        variance, evidence, price = _best_variance(
            strengths, pull**2 / strengths, 0.5, LARGEST_FITTED
        )
        values = directions @ (pull * variance / (1 + variance * strengths))
        freedom = 0.5 * (variance * strengths / (1 + variance * strengths)).sum()
        verdict = replace(
            errors,
            values=values.view(complex),
            variance=variance,
            freedom=freedom,
            evidence=evidence,
            price=price,
        )
        residual = residual - np.tensordot(values.view(complex), hosts.slopes, 1)
        step = step - follow @ values
    residual = residual - _first_order(fit, step.reshape(-1, PER_PATH) * [*free, 1, 1])
    energy = (abs(hosts.paths) ** 2).sum(0)
    excess = abs(np.vecdot(hosts.paths.T, residual.T)) ** 2 / np.maximum(energy, 1e-300)
    variance, evidence, price = _best_variance(energy / noise, excess / noise, 1.0, np.inf)
    return replace(
        verdict,
        pair_variance=variance,
        evidence=verdict.evidence + evidence,
        price=verdict.price + price,
    )


def _first_order(fit: Fit, step: FloatArray) -> ComplexArray:
    """What a step (path, 7) of the parameters adds to the paths, (basis, beam pair)."""
    beams, (band, slope) = shapes(fit.vectors)
    weights = np.c_[step[:, :4] * fit.gain[:, None], step[:, 5] + 1j * step[:, 6]]
    moved = np.einsum("ln,lnb->lb", weights, beams)
    return band.T @ moved + slope.T @ (beams[:, 4] * (step[:, 4] * fit.gain)[:, None])


def _best_variance(
    sensitivity: FloatArray, excess: FloatArray, share: float, largest: float
) -> tuple[float, float, float]:
    """The prior variance that best explains independent components, its evidence and its price.

    Args:
        sensitivity: Each component's energy per unit of squared error, in noise variances.
        excess: Each component's energy in the residual, in noise variances.
        share: 1 for complex components, 1/2 for real ones.
    """
    variances = VARIANCES[largest >= VARIANCES]
    spread = variances[:, None] * sensitivity
    gained = (excess * spread / (1 + spread) - share * np.log1p(spread)).sum(1)
    best = int(gained.argmax()) if gained.max() > EVIDENCE / 2 else 0  # less comes by chance
    taken = (excess * (1 - (1 + spread[best]) ** -2.0)).sum()
    return float(variances[best]), float(gained[best]), float(taken - gained[best])
