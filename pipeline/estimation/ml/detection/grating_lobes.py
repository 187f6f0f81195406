"""Look for a distant direction that fits a path better than its own.

Outside their sector, and for random beams, responses repeat themselves nearly. The search's grid
may then put a path on the wrong lobe, from which no local step leads away.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ....dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ....geometry import wrap
from ....numerics.jit import compiled
from ....numerics.small_matrices import conjugate, energy_of, multiply, row_energy, transposed
from ....sounder.parameters import DELAY, DOPPLER, FREQUENCIES
from ..delay_projection import Problem
from ..dictionary import Dictionary
from ..ends import End, turning
from ..refinement.levenberg_marquardt import Fit
from ..scan import (
    CONTENDER,
    MOST_RIVALS,
    Grid,
    dominant,
    frame_at,
    frames_of,
    peaks,
    polished,
    rivalled,
    turned,
)
from .direction_search import best_paths

SIBLING = 0.36  # rad of rms phase, a fifth of a cell: paths this near may be the pieces of one
ALMOST = 0.5  # noise variances by which a lobe may trail: the other paths have not adjusted to it
# Entangled neighbours can make a lobe with `INWARD` times the gain seem worse by this share.
SLACK, INWARD = 0.1, 2.0
ROUGH = 0.01  # of a path's energy: the first step from the grid tells a rival's loss this well
HOPELESS = 20.0  # nats by which a rival may trail before it no longer counts
POLISHES, RIDGE = 2, 1e-4  # further steps that take a close rival to its peak, and their damping
UNPOLISHED = 1e-6  # of a path's energy: what that peak may still gain in a fit
WHOLE = 0.9  # of the pieces' energy: a direction that holds less is not their path


@dataclass(frozen=True, eq=False)
class Rivals:
    """One end's other peaks that come near to the paths' own.

    Attributes:
        path: Whose rival each peak is, (rival,).
        step: From the path to it, (rival, nonlinear parameter).
        loss: The energy that this step loses while the other paths stay.
        louder: The end's power gain there, over that where the path is.
        turning: `ends.turning` there, (rival, 2).
    """

    end: End
    path: IntArray
    step: FloatArray
    loss: FloatArray
    louder: FloatArray
    turning: FloatArray

    def log_odds(self, noise: FloatArray | float) -> FloatArray:
        """Of each rival against its path. Of two equal fits, the one in the sector is likelier."""
        return np.log(self.louder) - self.loss / noise


@lru_cache(maxsize=1)  # the last look of the search also serves the marks
def rivals_of(dictionary: Dictionary, fit: Fit) -> list[Rivals]:
    """`rivals_in` what each path of a fit would leave behind."""

    def alone(paths: IntArray) -> tuple[ComplexArray, FloatArray]:
        band, energy = fit.vectors[2][paths], fit.energy[paths]
        length = np.sqrt(row_energy(band))[:, None]
        # As the marks will find it: the noise, and what neighbours and hardware errors add to it.
        blur = fit.inverse.diagonal().reshape(len(fit.omega), -1)[paths, :DELAY] * dictionary.metric
        met = fit.noise * np.maximum(energy * blur.max(1), 1)
        margin = ROUGH * energy + SLACK * (energy - fit.support[paths]).clip(0) + HOPELESS * met
        return band.conj() @ fit.residual / length + fit.signatures[paths] * length, margin

    return rivals_in(dictionary, fit.omega, fit.vectors[:2], alone)


def rivals_in(
    dictionary: Dictionary,
    omega: FloatArray,
    vectors: Sequence[ComplexArray],
    alone: Callable[[IntArray], tuple[ComplexArray, FloatArray]],
) -> list[Rivals]:
    """Those of each end at which some path has any.

    Args:
        vectors: The paths' `End.vectors` at both ends.
        alone: What each of the listed paths is to explain, (path, pair), and the loss of energy
            from which a rival is of no interest.
    """
    found, sweep, search = [], dictionary.sweep, dictionary.search
    doubtful = rivalled(omega, search)
    for side, end in enumerate(dictionary.ends if np.count_nonzero(doubtful) else ()):
        if not len(some := doubtful[:, side].nonzero()[0]):
            continue
        grid = end.grid
        shifts = search.shifts if grid is search.slow and dictionary.nested else np.zeros(1)
        doppler = np.zeros(len(some)) if sweep is None else omega[some, DOPPLER]
        pairs, margin = alone(some)
        pairs = pairs.reshape(len(some), len(dictionary.ends[0].beams), -1)
        if sweep is not None and sweep.remainder is not None:
            pairs = pairs * np.exp(-2j * np.pi * doppler[:, None, None] * sweep.remainder)
        own = [
            frames_of(
                each.reshape(-1, len(omega), at.manifold.polarizations, len(at.beams)).take(some, 1)
            )
            for each, at in zip(vectors, dictionary.ends, strict=True)
        ]
        paths = _Paths(
            pairs, own[1 - side][0], doppler, dictionary.ends[1 - side].grid.time, shifts
        )
        (frames, gain), places = (
            own[side],
            end.manifold.places(omega[some, end.columns], grid.steps),
        )
        (path, point), rough, energy = _other_peaks(paths, frames, places, margin, grid)
        if not len(path):
            continue
        coordinates, doppler = (
            end.manifold.moved(grid.coordinates[point], rough[:, :2]),
            rough[:, 2],
        )
        loss, heard = _at_peaks(end, paths, path, coordinates, doppler, energy[path])
        step = np.zeros((len(path), omega.shape[1]))
        step[:, end.columns] = wrap(coordinates - omega[some[path], end.columns])
        apart = row_energy(end.manifold.places(coordinates, grid.steps) - places[path]) > 1
        if sweep is not None:
            step[:, DOPPLER] = doppler - paths.doppler[path]
            apart |= abs(step[:, DOPPLER]) > sweep.step
        fields = some[path], step, loss, heard / gain[path], turning(frames)[path]
        found.append(Rivals(end, *(field[apart] for field in fields)))
    return found


class _Paths(NamedTuple):
    """What one end's rivals are to explain.

    Attributes:
        pairs: (path, tx port, rx port).
        far: The paths' frames at the other end, under their `doppler` shifts.
        time: Of that end's ports.
        shifts: The other shifts that this end is to try, if there are several.
    """

    pairs: ComplexArray
    far: ComplexArray
    doppler: FloatArray
    time: FloatArray
    shifts: FloatArray


def _at_peaks(
    end: End,
    paths: _Paths,
    owner: IntArray,
    coordinates: FloatArray,
    doppler: FloatArray,
    own: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Move the rivals off the grid, in place. Their loss against the energy `own`, and gain."""
    (loss, gain), close = np.empty((2, len(owner))), np.arange(len(owner))
    for _ in range(POLISHES):
        frames, gain[close] = frames_of(end.responses(coordinates[close]))
        steps, energy = _steps(paths, owner[close], frames, doppler[close], end.grid)
        coordinates[close] = end.manifold.moved(coordinates[close], steps[:, :2])
        doppler[close] += steps[:, 2]
        loss[close] = own[close] - energy
        if not len(close := close[energy > (1 - ROUGH) * own[close]]):
            break
    return loss, gain


@compiled
def _seen(paths: _Paths, path: int, grid: Grid, doppler: float) -> ComplexArray:
    """A path's port pairs through its responses at the other end, under another Doppler shift."""
    far = turned(
        paths.far[path, : paths.far.shape[1] // 3], paths.time, doppler - paths.doppler[path]
    )
    return multiply(
        conjugate(far), paths.pairs[path] if grid.first else transposed(paths.pairs[path])
    )


@compiled
def _other_peaks(
    paths: _Paths, frames: ComplexArray, places: FloatArray, margin: FloatArray, grid: Grid
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Each one's path and point; its step from there and its shift; the paths' own energies."""
    owner, found = (
        np.empty((2, MOST_RIVALS * len(frames)), np.int64),
        np.empty((MOST_RIVALS * len(frames), 3)),
    )
    energy, own, count = np.empty(len(frames)), np.zeros(places.shape[1] + 1), 0
    for path in range(len(frames)):
        seen, shifts = _seen(paths, path, grid, paths.doppler[path]), paths.doppler[path : path + 1]
        energy[path] = _energy(frames[path, : frames.shape[1] // 3], seen)
        for k in range(places.shape[1]):
            own[k] = places[path, k]
        if len(paths.shifts) > 1:
            shifts = paths.shifts
            own[-1] = (paths.doppler[path] - shifts[0]) / (shifts[1] - shifts[0])
        for index in peaks(dominant(seen), grid, shifts, MOST_RIVALS, 0.0, CONTENDER, own):
            shift, point = divmod(index, len(grid.weight))
            step, theirs = _step(paths, path, frame_at(grid, point, 3), shifts[shift], grid)
            if theirs > energy[path] - margin[path]:
                found[count, 0], found[count, 1], found[count, 2] = (
                    step[0],
                    step[1],
                    shifts[shift] + step[2],
                )
                owner[0, count], owner[1, count], count = path, point, count + 1
    return owner[:, :count].copy(), found[:count], energy


@compiled
def _energy(basis: ComplexArray, seen: ComplexArray) -> float:
    return energy_of(multiply(conjugate(basis), transposed(seen)))


@compiled
def _step(
    paths: _Paths, path: int, frame: ComplexArray, doppler: float, grid: Grid
) -> tuple[FloatArray, float]:
    """The step of `polished` for a rival, and the energy there."""
    reach = paths.shifts[1] - paths.shifts[0] if len(paths.shifts) > 1 else 0.0
    step, basis = polished(_seen(paths, path, grid, doppler), frame, grid, doppler, reach, RIDGE)
    return step, _energy(basis, _seen(paths, path, grid, doppler + step[2]))


@compiled
def _steps(
    paths: _Paths, owner: IntArray, frames: ComplexArray, doppler: FloatArray, grid: Grid
) -> tuple[FloatArray, FloatArray]:
    steps, energy = np.empty((len(owner), 3)), np.empty(len(owner))
    for n in range(len(owner)):
        step, energy[n] = _step(paths, owner[n], frames[n], doppler[n], grid)
        steps[n, 0], steps[n, 1], steps[n, 2] = step[0], step[1], step[2]
    return steps, energy


def better_lobes(
    problem: Problem, fit: Fit, noise: float, *, thorough: bool
) -> list[tuple[int, FloatArray]]:
    """Moves (path, step) that are worth a fit, the most promising first.

    Args:
        thorough: Also the moves into the sector that only look bad because a path's neighbours
            have adjusted to its wrong lobe.
    """
    moves = []
    for rivals in rivals_of(problem.dictionary, fit):
        energy, waste = fit.energy[rivals.path], _wasted(fit, rivals.path)
        odds = rivals.log_odds(noise) + fit.gains.shape[1] * np.log(waste)
        slack = UNPOLISHED * energy
        if thorough:
            absorbed = np.maximum(energy - fit.support[rivals.path], 0)
            slack += SLACK * absorbed * (rivals.louder * waste > INWARD)
        worth = np.flatnonzero(odds > -ALMOST - slack / noise)
        best = {int(rivals.path[n]): n for n in worth[odds[worth].argsort()]}
        moves += [(odds[n], path, rivals.step[n]) for path, n in best.items()]
    return [move[1:] for move in sorted(moves, key=lambda move: -move[0])]


def _wasted(fit: Fit, paths: IntArray) -> FloatArray:
    """How much more power these paths need than unpolarized ones would, for their energy.

    At a panel's rim, the polarization that it hardly sees can make up for a wrong lobe.
    """
    return np.maximum(row_energy(fit.gains[paths]) * fit.response[paths] / fit.energy[paths], 1)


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
            (omega[host],), (share,) = best_paths(dictionary, beams[None])
            omega[host, DELAY] = fit.omega[host, DELAY]
            if share > WHOLE and _apart(problem, omega[[host]], fit.omega[[host]]).any():
                found.append(np.delete(omega, pieces, 0))
    return found


def _apart(problem: Problem, first: FloatArray, second: FloatArray) -> BoolArray:
    """For each two paths, which spatial coordinates and whether the delays differ, (n, m, 5)."""
    square = problem.dictionary.lone_hessian(problem.band) * wrap(first[:, None] - second) ** 2
    return square[..., :FREQUENCIES] > SIBLING**2


def gain_penalty(fit: Fit) -> float:
    """Minus the log of the prior on the gains: of two equal fits, the one in the sector wins."""
    return fit.gains.shape[1] * fit.log_power
