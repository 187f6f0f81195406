"""Look along each spatial axis for a distant direction that fits a path better than its own.

Outside their sector, and for random beams, responses repeat themselves nearly. The search's grid
may then put a path on the wrong lobe, from which no local step leads away.
"""

import numpy as np

from beamtrack.pipeline.dtypes import BoolArray, ComplexArray, FloatArray
from beamtrack.pipeline.geometry import wrap
from beamtrack.pipeline.numerics.jit import compiled
from beamtrack.pipeline.sounder.axis_scan import look_up, match_at, rivalries, scan, scan_grid

from ..delay_projection import Problem
from ..dictionary import VISIBLE
from ..refinement.levenberg_marquardt import Fit, row_energy
from .angle_search import best_path

SIBLING = 0.2  # cells in delay and on two spatial axes, within which paths may be pieces of one
CONFUSABLE = 0.35  # squared correlation with a rival lobe, from which a path may have landed there
ALMOST = 0.5  # noise variances by which a lobe may trail: the other paths have not adjusted to it
# Entangled neighbours can make a lobe with `INWARD` times the gain seem worse by this share.
SLACK, INWARD = 0.1, 2.0
WHOLE = 0.9  # of the pieces' energy: a direction that holds less is not their path


def better_lobes(
    problem: Problem, fit: Fit, noise: float, *, thorough: bool
) -> list[tuple[int, int, float]]:
    """Moves (path, axis, frequency) that are worth a fit, the most promising first.

    Args:
        thorough: Also the moves into the sector that only look bad because a path's neighbours
            have adjusted to its wrong lobe.
    """
    count, sounder = len(fit.gain), problem.instrument.sounder
    doubtful = _with_rivals(fit.omega, rivalries(sounder)[1])
    if not np.count_nonzero(doubtful):
        return []
    tx, rx, band = (vectors[:count] for vectors in fit.vectors)
    energies = [row_energy(tx), row_energy(rx), row_energy(band)]
    left = (band.conj() @ fit.residual).reshape(count, tx.shape[1], -1)
    seen = (left @ rx.conj()[..., None])[..., 0], (tx.conj()[:, None] @ left)[:, 0]
    absorbed = np.clip(1 - fit.support / fit.energy, 0, 1) if thorough else np.zeros(count)
    moves = []
    for side, (end, own) in enumerate(zip(problem.instrument.ends, (tx, rx), strict=True)):
        others = (energies[1 - side] * energies[2])[:, None]
        alone = (seen[side] + fit.gain[:, None] * own * others) / np.sqrt(others * noise)
        for axis, size in enumerate(end.shape, end.first):
            if len(paths := np.flatnonzero(doubtful[:, axis])):
                limit = sounder.omega_scale[axis] * VISIBLE
                omega, gained = _best_other(
                    end.matrix,
                    alone[paths],
                    fit.omega[paths],
                    SLACK * absorbed[paths],
                    axis,
                    limit,
                    *scan_grid(size),
                )
                moves += [
                    (gained[p], int(paths[p]), axis, omega[p])
                    for p in np.flatnonzero(gained > -ALMOST)
                ]
    return [move[1:] for move in sorted(moves, reverse=True)]


def joinings(problem: Problem, fit: Fit) -> list[FloatArray]:
    """The paths' frequencies with one path in place of several that add up to its beams.

    A path on a wrong lobe gathers weaker ones at its delay, which make up the difference.
    """
    cells = [2 * np.pi / size for size in problem.instrument.sounder.elements] + [problem.band.cell]
    reach = SIBLING * np.array(cells)
    apart = abs(wrap(fit.omega[:, None] - fit.omega)) > reach
    close = (apart.sum(2) <= 2) & ~apart[..., 4] & (fit.energy < fit.energy[:, None])
    (tx, rx), band, found = problem.instrument.ends, fit.vectors[2], []
    for host in np.flatnonzero(close.any(1)):
        weaker = np.flatnonzero(close[host])
        for pieces in [weaker, *weaker[:, None]] if len(weaker) > 1 else [weaker]:
            beams = (band[[host, *pieces]] @ band[host].conj()) @ fit.signatures[[host, *pieces]]
            beams = (beams / np.linalg.norm(beams)).astype(np.complex64).reshape(len(tx.beams), -1)
            places, share = best_path(beams, tx.tables, rx.tables)
            omega = fit.omega.copy()
            omega[host, :4] = problem.instrument.on_grids(places)
            if share > WHOLE and (abs(wrap(omega[host] - fit.omega[host])) > reach).any():
                found.append(np.delete(omega, pieces, 0))
    return found


def surprise(fit: Fit) -> float:
    """Minus the log of the prior on the gains: of two equal fits, the one in the sector wins."""
    return float(2 * np.log(abs(fit.gain) + 1e-300).sum())


@compiled
def _with_rivals(omega: FloatArray, rivals: tuple[FloatArray, ...]) -> BoolArray:
    doubtful = np.empty((len(omega), 4), np.bool_)
    for path in range(len(omega)):
        for axis in range(4):
            doubtful[path, axis] = look_up(rivals[axis], omega[path, axis]) > CONFUSABLE
    return doubtful


@compiled
def _best_other(
    matrix: ComplexArray,
    alone: ComplexArray,
    omega: FloatArray,
    slack: FloatArray,
    axis: int,
    limit: float,
    grid: FloatArray,
    vectors: ComplexArray,
) -> tuple[FloatArray, FloatArray]:
    """For each path, the best other peak on `axis`, and the log-probability that it would gain.

    Args:
        matrix: The end's beams, (element, beam).
        alone: Each path's beams at this end with the other paths taken out, in noise deviations.
        slack: The share of its energy that each path may lose on a lobe of far more gain.
        limit: The largest frequency that is a direction.
    """
    size, step = vectors.shape[1], grid[1] - grid[0]
    others = len(matrix) // size
    best, gained = np.zeros(len(omega)), np.full(len(omega), -np.inf)
    for path in range(len(omega)):
        line = np.zeros((size, matrix.shape[1]), np.complex128)
        turn, weight = np.exp(1j * omega[path, axis ^ 1]), 1 + 0j
        for other in range(others):
            for index in range(size):
                source = matrix[other * size + index if axis % 2 else index * others + other]
                for beam in range(len(source)):
                    line[index, beam] += weight * source[beam]
            weight *= turn
        now, own_gain = match_at(line, alone[path], omega[path, axis])
        rows = scan(line, alone[path], grid, vectors)
        for point in range(len(rows)):
            place, match, gain = rows[point, 0], rows[point, 1], rows[point, 2]
            if (
                place != grid[point]
                and abs(place) <= limit
                and np.cos(place - omega[path, axis]) < np.cos(step)
            ):
                score = match - now + np.log(gain / own_gain)
                if -slack[path] * now < score < -ALMOST and gain > INWARD * own_gain:
                    score *= ALMOST / (slack[path] * now)  # just worth a fit
                if score > gained[path]:
                    best[path], gained[path] = place, score
    return best, gained
