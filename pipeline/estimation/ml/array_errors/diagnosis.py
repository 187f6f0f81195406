"""Notice hardware that is not as declared, and size its errors."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from ....dtypes import BoolArray, FloatArray
from ....geometry import wrap
from ....numerics.cholesky import inverse_root, real_form
from ....sounder.parameters import DELAY
from ..delay_projection import Problem, Projection
from ..noise.levels import chance_excess
from ..refinement.levenberg_marquardt import Fit
from ..refinement.shapes import shapes_at
from .random_effects import Errors, Hosts, families_of, overlaps

MAX_SLOPES = 1 << 22  # errors of a family times samples; larger arrays get beam-pair errors only
VARIANCES = np.r_[0, np.logspace(-12, 2, 85)]  # tried for either kind of error
LARGEST_FITTED = 0.25  # variance beyond which log-gains are no longer small
GROWTH = 2.0  # of a family's variance from one verdict to the next
LEFTOVER = 0.3  # beam pairs' variance over the family's, up to which the family is the right one
EVIDENCE = 6.0  # nats that errors must gain; noise alone does once in 4,000 snapshots
SUSPICION = 2e-3  # probability that a clean residual asks for the closer look
CALIBRATED = 2.0  # times the noise: no calibration is exact, and so little left makes no ghost
SAME_DELAY = 0.02  # cells, beside three deviations: a ghost has its host's delay
FAINT = 0.03  # of its host's energy: the ghosts of errors up to 20 % are weaker
CROWD = 4  # faint paths at the delay of a stronger one, from which errors are the likelier cause


def companions(problem: Problem, fit: Fit, noise: float) -> tuple[BoolArray, BoolArray, BoolArray]:
    """The paths at the delay of a stronger one, the much fainter of them, and who goes with whom.

    The last is (path, path): whether two delays are the same within their deviations.
    """
    return _companions_of(fit, noise, problem.band.cell)


@lru_cache(maxsize=1)  # the search and the choice of a model ask about the same fit
def _companions_of(fit: Fit, noise: float, cell: float) -> tuple[BoolArray, BoolArray, BoolArray]:
    variance = 0.5 * noise * fit.inverse.diagonal().reshape(len(fit.omega), -1)[:, DELAY]
    slack = np.minimum(3 * np.sqrt(variance + variance[:, None]), 0.3 * cell)
    beyond = abs(wrap(fit.omega[:, DELAY, None] - fit.omega[:, DELAY])) - SAME_DELAY * cell
    together, energy = beyond < slack, fit.energy[:, None]
    faint = (together & (energy < FAINT * fit.energy)).any(1)
    return faint | ((beyond < 0) & (energy < fit.energy)).any(1), faint, together


def crowded(problem: Problem, fit: Fit, noise: float) -> bool:
    """Whether so many paths share delays that they are probably ghosts."""
    if len(fit.omega) <= CROWD:
        return False
    alike, faint, _ = companions(problem, fit, noise)
    return bool(np.count_nonzero(faint) >= CROWD or np.count_nonzero(alike) >= 2 * CROWD)


def residual_suspect(problem: Problem, fit: Fit, noise: float, *, cleared: bool = False) -> bool:
    """Whether the strongest path leaves more than noise where hardware errors would show.

    Args:
        cleared: Whether the snapshot before showed none. Errors last, so it then takes more.
    """
    chance = SUSPICION**2 if cleared else SUSPICION
    path, rows = int(fit.energy.argmax()), len(problem.dictionary.ends[0].beams)
    band, footprint = fit.vectors[2][path], fit.signatures[path].reshape(rows, -1)
    margin = 1 if problem.dictionary.sounder.as_designed else CALIBRATED
    noise *= margin * np.vdot(band, band).real
    along = footprint.conj() * (band.conj() @ fit.residual).reshape(rows, -1)
    power = abs(footprint) ** 2
    at_ends = sum((abs(along.sum(n)) ** 2 / (power.sum(n) + 1e-300)).sum() for n in (0, 1))
    ends, whole = max(sum(footprint.shape) - 4, 1), power.sum()
    if at_ends > noise * ends * chance_excess(ends, chance):
        return True
    pairs = round(whole**2 / np.vdot(power, power))
    return bool(np.vdot(along, along).real > noise * whole * chance_excess(pairs, chance))


def diagnose(
    problem: Problem, projection: Projection, fit: Fit, noise: float, known: Errors | None = None
) -> Errors:
    """The errors of largest marginal likelihood, given the paths of `fit` as their hosts.

    Args:
        fit: With its Hessian under noise alone.
        known: An earlier verdict, whose family is kept if it leaves nothing unexplained.
    """
    hosts = Errors(fit.omega, fit.gain)
    verdicts = [_sized(problem, projection, fit, noise, hosts)]
    tried = families_of(problem.dictionary.hardware)
    for family in sorted(tried, key=lambda family: known is None or family != known.family):
        if sum(each.size for _, each in family) * projection.data.size > MAX_SLOPES:
            continue
        values = known.values if known is not None and known.family == family else None
        verdicts.append(
            _sized(problem, projection, fit, noise, replace(hosts, family=family, values=values))
        )
        latest, pairs = verdicts[-1], verdicts[0]
        enough = latest.pair_variance <= LEFTOVER * latest.variance
        enough &= latest.evidence >= pairs.evidence
        if enough and (known is not None or latest.evidence == 0):
            break
    best = max(verdicts, key=lambda errors: errors.evidence)
    if known is not None and known.variance and best.family == known.family:
        # A host that has strayed near a null of the beams would ask for errors of any size.
        best = replace(best, variance=min(best.variance, GROWTH * known.variance))
    return best


def _sized(
    problem: Problem, projection: Projection, fit: Fit, noise: float, errors: Errors
) -> Errors:
    """The family's variance, and then the beam pairs', with the model linear about `fit`."""
    hosts = Hosts(problem, projection, errors)
    shapes = shapes_at(problem.dictionary, fit.omega, fit.vectors, fit.gain)
    residual = projection.data - hosts.span @ (hosts.paths + hosts.higher_order)
    root, gradient = inverse_root(fit.hessian, np.zeros(len(fit.hessian))), shapes.pulls(residual)
    inward = hosts.span.conj().T
    step, verdict, evidence, price = root.T @ (root @ gradient), errors, 0.0, 0.0
    if len(hosts.slopes):
        flat = hosts.slopes.reshape(len(hosts.slopes), -1)
        cross = shapes.through(partial(overlaps, hosts.slopes, hosts.span))
        cross = shapes.by_parameter(cross).view(float)
        follow = root.T @ (root @ cross)  # how the paths give way to each error
        matrix = real_form(flat.conj() @ flat.T) - cross.T @ follow
        pull = (flat.conj() @ (inward @ residual).ravel()).view(float) - cross.T @ step
        strengths, directions = np.linalg.eigh(matrix)
        seen = strengths > 1e-9 * strengths[-1]
        strengths, directions = strengths[seen] / noise, directions[:, seen]
        pull = pull @ directions / noise
        variance, evidence, price = _best_variance(
            strengths, pull**2 / strengths, 0.5, LARGEST_FITTED
        )
        values = directions @ (pull * variance / (1 + variance * strengths))
        freedom = 0.5 * (variance * strengths / (1 + variance * strengths)).sum()
        verdict = replace(errors, values=values.view(complex), variance=variance, freedom=freedom)
        residual = residual - hosts.span @ np.tensordot(values.view(complex), hosts.slopes, 1)
        step = step - follow @ values
    residual = residual - shapes.combined(step)
    energy = (abs(hosts.paths) ** 2).sum(0)
    excess = abs(np.vecdot(hosts.paths.T, (inward @ residual).T)) ** 2 / np.maximum(energy, 1e-300)
    variance, gained, paid = _best_variance(energy / noise, excess / noise, 1.0, np.inf)
    return replace(verdict, pair_variance=variance, evidence=evidence + gained, price=price + paid)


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
