"""Start from the paths of the snapshot before, which on a drive are nearly the same."""

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.paths.estimate import PathEstimate
from beamtrack.pipeline.paths.parameters import DELAY

from .dictionary import Dictionary
from .state import Rules, Solution, fitted

STEPS = 3  # in which paths that have moved a third of a cell arrive
SETTLED = 0.1  # cells: a delay with a wider standard deviation is part of an unresolved cluster
KEPT = 0.8  # of the power that stands out of the noise; paths that explain less are another scene's


def warm_start(empty: Solution, previous: PathEstimate | None, rules: Rules) -> Solution | None:
    """The `previous` paths fitted to this snapshot, or None if they are no use."""
    if previous is None or not len(previous.gain) or previous.hardware_error > 0:
        return None
    problem, residual = empty.problem, empty.residual
    variance = previous.covariance.diagonal()[DELAY :: problem.dictionary.layout.size]
    omega = _parameters(problem.dictionary, previous)[variance < (SETTLED * problem.band.cell) ** 2]
    solution = fitted(empty, omega[: rules.most], rules, STEPS)
    if solution.fit is None or solution.projection is None:
        return None
    explained = np.vdot(solution.projection.data, solution.projection.data).real - solution.fit.cost
    return (
        solution if explained > KEPT * rules.samples * (residual.total - residual.floor) else None
    )


def _parameters(dictionary: Dictionary, estimate: PathEstimate) -> FloatArray:
    """An estimate's `omega` as the estimator has it: with Doppler, and nothing missing."""
    if dictionary.uniform:
        resting = dictionary.on_grids(np.zeros(DELAY))
    else:
        resting = np.r_[tuple(end.grid.coordinates[0] for end in dictionary.ends)]
    omega = np.where(np.isnan(estimate.omega), np.r_[resting, 0], estimate.omega)
    return omega if estimate.doppler is None else np.c_[omega, estimate.doppler]
