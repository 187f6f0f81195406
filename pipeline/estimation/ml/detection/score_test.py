"""Tell before any fit which weak candidates could become paths (Rao's score test).

The residual is orthogonal to the known paths' derivatives. So it shows a new path less the share
that they have absorbed, and only a candidate with such a share can gain much from a joint fit.
"""

import numpy as np

from ....dtypes import FloatArray
from ....numerics.small_matrices import row_energy
from ..delay_projection import Problem, Projection
from ..refinement.levenberg_marquardt import Fit
from ..refinement.shapes import shapes_at
from .candidates import Candidates, share_of

PROMISING = 0.75  # of the threshold; under it, a fit confirms about one candidate in a hundred


def promising(
    problem: Problem, projection: Projection, fit: Fit, found: Candidates, threshold: float
) -> Candidates:
    """The candidates that a joint fit may raise to the `threshold`."""
    support, needed = found.energy / found.level, share_of(threshold, PROMISING)
    if not np.count_nonzero(support < needed):
        return found
    # Once for the first-order gain, and once more as the path lies nearer than it seems.
    left = 1 - absorbed_shares(problem, projection, fit, found)
    return found.only(support >= needed * left**2)


def absorbed_shares(
    problem: Problem, projection: Projection, fit: Fit, found: Candidates
) -> FloatArray:
    """How much of each candidate's energy the `fit` can imitate, as a mean over its phase."""
    dictionary, spectra = problem.dictionary, projection.vectors(found.omega)[: len(found.omega)]
    shapes = shapes_at(dictionary, fit.omega, fit.vectors, fit.gain)
    products = shapes.beams @ found.footprints.conj().T * (shapes.spectra @ spectra.conj().T)
    products = shapes.by_parameter(products).view(float)
    taken = (products * (fit.inverse @ products)).sum(0)
    return (taken[::2] + taken[1::2]) / (2 * row_energy(spectra) + 1e-300)
