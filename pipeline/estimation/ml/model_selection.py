"""Choose between the sounder as declared and hardware errors."""

from dataclasses import replace

import numpy as np

from ...dtypes import BoolArray
from ...paths.estimate import INCOHERENT
from .array_errors import diagnosis
from .array_errors.random_effects import Errors
from .delay_projection import pose_problem
from .detection.add_paths import grow
from .detection.prune_paths import settle
from .noise.residual_profile import onset_excess
from .noncoherent import phases_scrambled
from .state import Rules, Solution, fitted, gained, refitted

ERRING_FLOOR = 1e-10  # of the power: the rounding where the errors' covariance is subtracted
PORTS_PER_PIECE = 4  # a path has two unknowns at an end, and large errors one for each port
SUDDEN = 2  # new faint companions in one snapshot: real ones come one by one
WEAK_GHOST = 4.0  # thresholds; errors that make a stronger one leave more than it explains
COINCIDENCE = 6.0  # log-odds against a further real path at exactly the delay of another


def best_explanation(trusting: Solution, rules: Rules, warm: Solution | None) -> Solution:
    """The paths as they are, or fewer paths through erring hardware.

    Args:
        trusting: From `grow`, which may have stopped at a crowd of paths.
        warm: The paths of the snapshot before, which showed no errors, if they fit here. Faint
            companions are then paths, unless several have just turned up.
    """
    problem, fit, floor = trusting.problem, trusting.fit, trusting.residual.floor
    if fit is None or trusting.final or len(problem.data) == 1:
        return trusting
    alike, faint, together = diagnosis.companions(problem, fit, floor)
    # Large errors need more pieces than this: a few paths that leave nothing are a true cluster.
    ports = sum(len(end.beams) for end in problem.dictionary.ends)
    coherent = trusting.residual.flat and PORTS_PER_PIECE * max(map(sum, together.tolist())) < ports
    if not coherent and phases_scrambled(problem, fit, trusting.residual):
        return replace(trusting, errors=Errors(fit.omega, fit.gain, pair_variance=1.0))
    unfinished = diagnosis.crowded(problem, fit, floor)
    cleared = warm is not None
    if warm and warm.fit and len(fit.omega) >= len(warm.omega) + SUDDEN:
        cleared = faint.sum() < diagnosis.companions(problem, warm.fit, floor)[1].sum() + SUDDEN
    weak = fit.support < WEAK_GHOST * rules.threshold * floor if coherent else faint
    suspect = unfinished or (not cleared and (faint & weak).any())
    noise = floor * onset_excess(problem, fit, trusting.residual)[fit.energy.argmax()]
    if suspect or diagnosis.residual_suspect(problem, fit, noise, cleared=cleared):
        doubting = _with_errors(trusting, alike, faint, noise, rules)
        if doubting is not None and incoherent(doubting):
            if not coherent:
                return doubting
            doubting = None
        ghosts = 0 if doubting is None else len(trusting.omega) - len(doubting.omega)
        odds = COINCIDENCE * np.clip(ghosts, 0, alike.sum())
        if doubting is not None and _advantage(doubting, trusting, rules) + odds > 0:
            return doubting
    return grow(trusting, rules) if unfinished else trusting


def incoherent(solution: Solution) -> bool:
    """Whether the errors are too large to be treated as small, or leave a crowd of ghosts."""
    if solution.fit is None or solution.errors is None:
        return False
    crowded = diagnosis.crowded(solution.problem, solution.fit, solution.residual.floor)
    return crowded or solution.errors.deviation > INCOHERENT


def _with_errors(
    trusting: Solution, alike: BoolArray, faint: BoolArray, noise: float, rules: Rules
) -> Solution | None:
    """The paths found anew under hardware errors, if such errors show.

    Args:
        alike: The paths that may be ghosts, and must be found again.
        faint: Those of them that are left out for the first look.
        noise: What the errors must stand out of: more than the floor in dense multipath.
    """
    assert trusting.fit is not None
    solution, errors = _diagnosed(trusting, faint, rules)
    assert solution.fit and solution.projection
    # Faint companions that explain much more than errors could are paths.
    lost = (solution.fit.cost - trusting.fit.cost) / trusting.residual.floor
    lost -= rules.threshold * faint.sum()
    if errors.evidence < diagnosis.EVIDENCE + 0.5 * max(lost, 0):
        return None
    if noise > trusting.residual.floor:
        against_dense = diagnosis.diagnose(
            solution.problem, solution.projection, solution.fit, noise
        )
        if against_dense.evidence < diagnosis.EVIDENCE:
            return None
    if (strong := (alike & ~faint).sum()) > 0:
        second = _diagnosed(trusting, alike, rules)
        # If a few strong companions leave huge errors, one of them was a path.
        if second[1].deviation <= INCOHERENT or strong > diagnosis.CROWD:
            solution, errors = second
    rules = replace(rules, least=max(rules.least, ERRING_FLOOR))
    if errors.deviation > INCOHERENT:
        return replace(solution, errors=errors, final=True)
    solution = grow(
        settle(replace(solution, errors=errors), solution.omega, rules), rules, wary=True
    )
    solution = _without_crowd(solution, rules)
    shown = solution.errors is not None and solution.errors.evidence >= diagnosis.EVIDENCE
    return solution if shown and solution.fit is not None else None


def _without_crowd(solution: Solution, rules: Rules) -> Solution:
    """Leave out a faint crowd that no family of errors explains, and let the errors grow by it.

    Errors of a pattern differ from direction to direction, and leave such ghosts.
    """
    problem, fit, floor = solution.problem, solution.fit, solution.residual.floor
    if fit is None or not diagnosis.crowded(problem, fit, floor):
        return solution
    faint = diagnosis.companions(problem, fit, floor)[1]
    if not faint.any() or fit.energy[faint].sum() > diagnosis.FAINT * fit.energy.sum():
        return solution
    plain, errors = _diagnosed(replace(solution, errors=None), faint, rules)
    return fitted(replace(plain, errors=errors), plain.omega, rules).examined(rules)


def _diagnosed(trusting: Solution, ghosts: BoolArray, rules: Rules) -> tuple[Solution, Errors]:
    """The fit without the `ghosts`, and the errors that best explain what it leaves."""
    solution = fitted(trusting, trusting.omega[~ghosts], rules) if ghosts.any() else trusting
    assert solution.fit and solution.projection
    floor = solution.residual.floor
    return solution, diagnosis.diagnose(solution.problem, solution.projection, solution.fit, floor)


def _advantage(one: Solution, other: Solution, rules: Rules) -> float:
    """Log-likelihood of `one` over `other`, each paying for its parameters."""
    ours, theirs = one.problem, other.problem
    if ours.dictionary is not theirs.dictionary or not np.array_equal(ours.weight, theirs.weight):
        alike = pose_problem(ours.dictionary, ours.recorded, ours.weight)
        other = refitted(other, alike, rules).examined(rules)
    return gained(other, one) - _price(one, rules) + _price(other, rules)


def _price(solution: Solution, rules: Rules) -> float:
    """Occam's factor, in nats: a threshold a path, more for a sharp one, and the errors'."""
    if solution.fit is None:
        return 0.0
    sharpness = np.maximum(solution.fit.energy / (solution.residual.floor * rules.threshold), 1)
    paths = rules.threshold + solution.problem.dictionary.layout.size / 2 * np.log(sharpness)
    return float(paths.sum() + (solution.errors.price if solution.errors else 0.0))
