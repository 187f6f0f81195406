"""Look for a distant direction that fits a path better than its own.

Outside their sector, and for random beams, responses repeat themselves nearly. The search's grid
may then put a path on the wrong lobe, from which no local step leads away.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ....dtypes import BoolArray, ComplexArray, FloatArray
from ....geometry import wrap
from ....numerics.jit import compiled
from ....sounder.axis_scan import look_up, match_at, rivalries, scan, scan_grid
from ....sounder.parameters import DELAY, DOPPLER
from ..delay_projection import Problem
from ..dictionary import Dictionary
from ..ends import VISIBLE, End
from ..refinement.levenberg_marquardt import Fit, row_energy
from .angle_search import best_path
from .manifold_search import best_paths, rival_peaks

SIBLING = 0.2  # cells in delay and on two spatial axes, within which paths may be pieces of one
CONFUSABLE = 0.35  # squared correlation with a rival lobe, from which a path may have landed there
ALMOST = 0.5  # noise variances by which a lobe may trail: the other paths have not adjusted to it
# Entangled neighbours can make a lobe with `INWARD` times the gain seem worse by this share.
SLACK, INWARD = 0.1, 2.0
UNPOLISHED = 1e-4  # of a path's energy: what a rival's peak may still gain in a fit
STEPS_PER_CELL = 3.3  # of a manifold's search grid
WHOLE = 0.9  # of the pieces' energy: a direction that holds less is not their path


@dataclass(frozen=True, eq=False)
class Rivals:
    """For each path, one end's best peak outside its main lobe.

    Attributes:
        end: That end.
        omega: The paths moved there.
        loss: The energy that each move loses while the other paths stay.
        gain: The end's power gain there, over that where the path is.
    """

    end: End
    omega: FloatArray
    loss: FloatArray
    gain: FloatArray

    def log_odds(self, noise: FloatArray | float) -> FloatArray:
        """Of each rival against its path. Of two equal fits, the one in the sector is likelier."""
        return np.log(self.gain) - self.loss / noise


@lru_cache(maxsize=1)  # the last look of the search also serves the marks
def rivals_of(dictionary: Dictionary, fit: Fit) -> list[Rivals]:
    """Those of each end that can tell directions, on any manifold."""
    band = fit.vectors[2][: len(fit.omega)]
    length = np.sqrt(row_energy(band))[:, None]
    alone = band.conj() @ fit.residual / length + fit.signatures * length
    alone = alone.reshape(len(band), len(dictionary.ends[0].beams), -1)
    seeing = (end for end in dictionary.ends if end.manifold.observable.any())
    return [Rivals(end, *rival_peaks(dictionary, end, alone, fit.omega)) for end in seeing]


def better_lobes(
    problem: Problem, fit: Fit, noise: float, *, thorough: bool
) -> list[tuple[int, FloatArray]]:
    """Moves (path, step) that are worth a fit, the most promising first.

    Args:
        thorough: Also the moves into the sector that only look bad because a path's neighbours
            have adjusted to its wrong lobe.
    """
    dictionary, moves = problem.dictionary, []
    if dictionary.uniform:
        return _along_axes(problem, fit, noise, thorough)
    slack = SLACK * np.clip(fit.energy - fit.support, 0, fit.energy) / noise
    for rivals in rivals_of(dictionary, fit):
        odds, steps = rivals.log_odds(noise), rivals.omega - fit.omega
        apart = rivals.end.manifold.distances(
            rivals.omega[:, rivals.end.columns], fit.omega[:, rivals.end.columns]
        ).diagonal()
        apart = apart > rivals.end.grid.step
        if dictionary.sweep is not None:
            apart = apart | (abs(steps[:, DOPPLER]) > dictionary.sweep.step)
        worth = apart & (
            odds > -ALMOST - slack * (rivals.gain > INWARD) - UNPOLISHED * fit.energy / noise
        )
        moves += [(odds[path], int(path), steps[path]) for path in np.flatnonzero(worth)]
    return [move[1:] for move in sorted(moves, key=lambda move: -move[0])]


def _along_axes(
    problem: Problem, fit: Fit, noise: float, thorough: bool
) -> list[tuple[int, FloatArray]]:
    """`better_lobes` on uniform arrays, whose lobes repeat along each axis."""
    assert problem.dictionary.uniform
    count, sounder = len(fit.omega), problem.dictionary.sounder
    doubtful = _with_rivals(fit.omega, rivalries(sounder)[1])
    if not np.count_nonzero(doubtful):
        return []
    tx, rx, band = (vectors[:count] for vectors in fit.vectors)
    energies = [row_energy(tx), row_energy(rx), row_energy(band)]
    left = (band.conj() @ fit.residual).reshape(count, tx.shape[1], -1)
    seen = (left @ rx.conj()[..., None])[..., 0], (tx.conj()[:, None] @ left)[:, 0]
    absorbed = np.clip(1 - fit.support / fit.energy, 0, 1) if thorough else np.zeros(count)
    moves = []
    for side, (end, own) in enumerate(zip(problem.dictionary.uniform, (tx, rx), strict=True)):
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
    axes = np.eye(fit.omega.shape[1])
    return [
        (path, axes[axis] * (frequency - fit.omega[path, axis]))
        for _, path, axis, frequency in sorted(moves, reverse=True)
    ]


def joinings(problem: Problem, fit: Fit) -> list[FloatArray]:
    """The paths' frequencies with one path in place of several that add up to its beams.

    A path on a wrong lobe gathers weaker ones at its delay, which make up the difference.
    """
    dictionary, band, found = problem.dictionary, fit.vectors[2], []
    apart = _apart(problem, fit.omega, fit.omega)
    close = (apart.sum(2) <= 2) & ~apart[..., DELAY] & (fit.energy < fit.energy[:, None])
    for host in np.flatnonzero(close.any(1)):
        weaker = np.flatnonzero(close[host])
        for pieces in [weaker, *weaker[:, None]] if len(weaker) > 1 else [weaker]:
            beams = (band[[host, *pieces]] @ band[host].conj()) @ fit.signatures[[host, *pieces]]
            omega = fit.omega.copy()
            omega[host], share = best_single_path(
                dictionary, beams.reshape(len(dictionary.ends[0].beams), -1)
            )
            omega[host, DELAY] = fit.omega[host, DELAY]
            if share > WHOLE and _apart(problem, omega[[host]], fit.omega[[host]]).any():
                found.append(np.delete(omega, pieces, 0))
    return found


def _apart(problem: Problem, first: FloatArray, second: FloatArray) -> BoolArray:
    """For each two paths, which spatial coordinates and whether the delays differ, (n, m, 5)."""
    dictionary = problem.dictionary
    distance = abs(wrap(first[:, None] - second))[..., : DELAY + 1]
    cells = [2 * np.pi / size for size in dictionary.sounder.elements]
    if not dictionary.uniform:
        cells = [STEPS_PER_CELL * end.grid.step for end in dictionary.ends for _ in range(2)]
    return distance > SIBLING * np.array([*cells, problem.band.cell])


def best_single_path(dictionary: Dictionary, pairs: ComplexArray) -> tuple[FloatArray, float]:
    """The `omega`, but for its delay, that matches `pairs` (tx, rx) best; its share of them."""
    pairs = np.ascontiguousarray(pairs / np.linalg.norm(pairs), np.complex64)
    if dictionary.uniform:
        places, share = best_path(pairs, *(end.tables for end in dictionary.uniform))
        return np.r_[dictionary.on_grids(places), 0], share
    omega, part = best_paths(dictionary, pairs[None])
    return omega[0], float(np.vdot(part, part).real)


def gain_penalty(fit: Fit) -> float:
    """Minus the log of the prior on the gains: of two equal fits, the one in the sector wins."""
    return float(np.log(row_energy(fit.gains) + 1e-300).sum())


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
