"""Split a path that stands for two unresolved ones.

What such a path leaves has the shape of its own derivative, which no direction has. The search then
offers look-alikes: at the path's delay and in its direction at one end, but elsewhere at the other.
"""

import numpy as np

from ....dtypes import BoolArray, ComplexArray, FloatArray
from ....numerics.cholesky import invert
from ....sounder.parameters import DELAY, FREQUENCIES
from ..delay_projection import Problem
from ..dictionary import CELL
from ..refinement.levenberg_marquardt import Fit
from ..refinement.shapes import shapes_at
from ..state import Solution

SHIFTED = 0.6  # rad of rms phase: paths from like directions seldom differ so in Doppler
APART = 0.7  # of its energy: a path with more support stands by itself
CLUSTER = 3  # paths within a cell of one
CANCELLING = 1.2  # its energy over that of their sum; unrelated phases give under 1
OPENING = 0.3  # rad of rms phase from a path to each of its halves
RIVALLING = 0.1  # of a look-alike's energy; first order sees only a part of what a split gains
REGROUPED = 0.4  # the same for look-alikes that have been fitted
FLOOR = 0.02  # of a lone path's Hessian: keeps the halves near along a parameter that hardly shows


def look_alikes(problem: Problem, first: FloatArray, second: FloatArray) -> BoolArray:
    """Which of the paths `first` look like leftovers of which of `second`, (first, second)."""
    hessian = problem.dictionary.lone_hessian(problem.band)
    square = problem.dictionary.distances(first, second, problem.band).transpose(2, 0, 1) / CELL**2
    tx, rx, doppler = square[0] + square[1], square[2] + square[3], square[FREQUENCIES:].sum(0)
    shared = (tx < 1) & hessian[:2].any() | (rx < 1) & hessian[2:DELAY].any()
    return (square[DELAY] < 1) & shared & ((tx > 1) | (rx > 1) | (doppler > (SHIFTED / CELL) ** 2))


def with_splits(solution: Solution, new: FloatArray, energy: FloatArray) -> FloatArray | None:
    """The known and the `new` paths, with splits in the place of look-alikes; None if none is.

    Args:
        energy: Of each new path. A true one, such as a ground bounce, has more than a split gains.
    """
    fit, problem = solution.fit, solution.problem
    if fit is None or solution.errors is not None:
        return None
    if not (alike := look_alikes(problem, new, fit.omega)).any():
        return None
    host = np.where(alike.any(1), (alike * fit.energy).argmax(1), -1)
    omega, halves, kept = fit.omega.copy(), [], np.ones(len(new), bool)
    for path in np.unique(host[host >= 0]):
        both, gain, _ = halves_of(problem, fit, path, fit.residual)
        if gain > RIVALLING * energy[host == path].max():
            omega[path], kept[host == path] = both[0], False
            halves.append(both[1])
    return np.vstack([omega, *halves, new[kept]]) if halves else None


def with_cluster_split(solution: Solution) -> FloatArray | None:
    """The paths with one split that the others of its cluster nearly cancel; None if none is so.

    Such large gains stand in for a further path, and leave nothing that looks like one.
    """
    fit, problem = solution.fit, solution.problem
    if fit is None or solution.errors is not None or len(fit.omega) < CLUSTER:
        return None
    near = problem.dictionary.neighbours(fit.omega, problem.band)
    excess = fit.energy / np.vecdot(near @ fit.overlaps.real, near) * (near.sum(1) >= CLUSTER)
    if excess.max() < CANCELLING:
        return None
    path = int(excess.argmax())
    halves = halves_of(problem, fit, path, fit.residual)[0]
    return np.vstack([np.delete(fit.omega, path, 0), halves])


def without_look_alikes(problem: Problem, fit: Fit) -> FloatArray | None:
    """The paths less the new look-alikes that a split may replace, their host last; or None.

    Two that nearly cancel may match a wrong lobe or Doppler shift better than their own, and
    further paths then make up the difference.
    """
    alike, band = look_alikes(problem, fit.omega, fit.omega), fit.vectors[2][: len(fit.omega)]
    alike &= ((problem.expected(fit.omega) < 0) & (fit.support < APART * fit.energy))[:, None]
    best, most = None, REGROUPED
    for host in np.flatnonzero(alike.any(0)).tolist():
        pieces = alike[:, host] | (np.arange(len(alike)) == host)
        _, gain, left = halves_of(problem, fit, host, band[pieces].T @ fit.signatures[pieces])
        if gain > most * left:
            best, most = np.vstack([fit.omega[~pieces], fit.omega[host]]), gain / left
    return best


def halves_of(
    problem: Problem, fit: Fit, path: int, values: ComplexArray
) -> tuple[FloatArray, float, float]:
    """A path's two halves, parted so as to take most of `values`; and how much they would take.

    Also the energy that the path alone leaves of them.
    """
    dictionary, layout = problem.dictionary, problem.dictionary.layout
    count, gains, size = layout.nonlinear, layout.gains, layout.size
    omega = fit.omega[[path] * gains]
    ours = (
        each.reshape(-1, len(fit.omega), each.shape[1])[:, [path] * gains] for each in fit.vectors
    )
    tx, rx, band = (each.reshape(-1, each.shape[2]) for each in ours)
    shapes = shapes_at(dictionary, omega, (tx, rx, band), np.eye(gains, dtype=complex).ravel())
    atoms = np.linalg.qr(shapes.beams[count : count + gains].T)[0]
    unit = band[0] / np.linalg.norm(band[0])
    values = values - np.outer(unit, atoms @ (unit.conj() @ values @ atoms.conj()))
    pulls = np.vecdot(shapes.beams, shapes.spectra.conj() @ values)
    pulls = pulls.reshape(gains, -1)[:, :count]
    own = fit.hessian[size * path : size * (path + 1), size * path : size * (path + 1)]
    floor = FLOOR * dictionary.lone_hessian(problem.band) + (dictionary.free == 0)
    # With the gains eliminated, what it costs the halves to part in each direction.
    extra = np.concatenate([floor * fit.energy[path], np.zeros(2 * gains)])
    reach = invert(own.copy(), extra)[:count, :count] * fit.energy[path]
    pulls = np.concatenate([pulls.real, pulls.imag])
    worth, mixtures = np.linalg.eigh(pulls @ reach @ pulls.T)
    step = reach @ (mixtures[:, -1] @ pulls) / np.sqrt(max(worth[-1], 1e-300))
    left = np.vdot(values, values).real + 1e-300
    step = np.outer([-OPENING, OPENING], step * dictionary.free)
    return (
        dictionary.moved(fit.omega[[path, path]], step),
        worth[-1] / own.diagonal()[count:].mean(),
        left,
    )
