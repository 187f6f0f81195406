"""Look for a distant direction that fits a path better than its own.

Outside their sector, and for random beams, responses repeat themselves nearly. The search's grid
may then put a path on the wrong lobe, from which no local step leads away.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ....dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ....geometry import wrap
from ....numerics.small_matrices import row_energy
from ....sounder.parameters import DELAY, DOPPLER, END_COLUMNS
from ..delay_projection import Problem
from ..dictionary import Dictionary
from ..ends import End, turning
from ..refinement.levenberg_marquardt import Fit
from ..scan import dominant, peaks, polished
from .direction_search import best_paths

MOST_RIVALS = 8  # of a path at one end
SIBLING = 0.36  # rad of rms phase, a fifth of a cell: paths this near may be the pieces of one
NULLED = 0.03  # of the power gain towards a neighbour
TIE = 2.0  # noise variances: only a thorough look tries a lobe that leads by less
ALMOST = 0.5  # noise variances by which a lobe may trail: the other paths have not adjusted to it
# Entangled neighbours can make a lobe with `INWARD` times the gain seem worse by this share.
SLACK, INWARD = 0.1, 2.0
HOPELESS = 20.0  # nats by which a rival may trail before it no longer counts
# Of a path's energy: how well each further step from the grid tells a rival's loss; their damping.
ROUGH, RIDGE = (1e-2, 1e-3, 1e-4), 1e-4
STEEP = 1.5  # squared rad of rms phase in a grid's step: thrice what the grids are made for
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
def rivals_of(problem: Problem, fit: Fit) -> list[Rivals]:
    """`rivals_in` what each path of a fit would leave behind, unless it is `trusted`."""
    dictionary, paths = problem.dictionary, problem.fresh(fit.omega).nonzero()[0]
    if not len(paths):
        return []
    band, energy = fit.vectors[2][paths], fit.energy[paths]
    length = np.sqrt(row_energy(band))[:, None]
    pairs = band.conj() @ fit.residual / length + fit.signatures[paths] * length
    # As the marks will find it: the noise, and what neighbours and hardware errors add to it.
    blur = fit.inverse.diagonal().reshape(len(fit.omega), -1)[paths, :DELAY] * dictionary.metric
    margin = HOPELESS * fit.noise * np.maximum(energy * blur.max(1), 1)
    margin += SLACK * np.maximum(energy - fit.support[paths], 0)
    return list(rivals_in(dictionary, paths, fit.omega[paths], pairs, margin))


def rivals_in(
    dictionary: Dictionary,
    paths: IntArray,
    omega: FloatArray,
    pairs: ComplexArray,
    margin: FloatArray,
) -> Iterator[Rivals]:
    """Those of each end at which some of the `paths` has any.

    Args:
        pairs: What each is to explain, (path, pair).
        margin: The loss of energy from which a rival is of no interest.
    """
    pairs = dictionary.turned(pairs[:, None], omega, -1)
    pairs = pairs.reshape(len(omega), len(dictionary.ends[0].beams), -1)
    frames = [end.frames(omega) for end in dictionary.ends]
    for side, (end, other) in enumerate((dictionary.ends, dictionary.ends[::-1])):
        if not end.strides.any():
            continue
        ours, (own, gain) = pairs if side else pairs.mT, frames[side]
        seen = frames[1 - side][0][:, 0].conj() @ ours
        energy = row_energy(seen @ own[:, 0].conj().mT).sum(1)
        which, there = peaks(end, dominant(seen), omega, MOST_RIVALS, swept=True, others=True)
        for rough in (1.0, *ROUGH):
            if not len(which):
                break
            theirs, heard = end.frames(there)
            far = seen[which]
            if end.shifts is not None:
                if other.strides.any() and rough > ROUGH[1]:  # a shift passes for a turn there
                    back = dominant(theirs[:, 0].conj() @ ours[which].mT)
                    there = polished(other, back, there, other.frames(there)[0], RIDGE)
                far = other.frames(there)[0][:, 0].conj() @ ours[which]
            loss = energy[which] - row_energy(far @ theirs[:, 0].conj().mT).sum(1)
            kept = loss < (margin + rough * energy)[which]
            if rough > ROUGH[-1]:  # near a null the first steps may overshoot
                kept |= turning(theirs) @ end.strides[:2] ** 2 > STEEP
            which, there, loss, heard = which[kept], there[kept], loss[kept], heard[kept]
            if rough > ROUGH[-1] and len(which):
                there = polished(end, dominant(far[kept]), there, theirs[kept], RIDGE)
        if not len(which):
            continue
        step, steps = there - omega[which], end.grid.steps
        step[:, :DELAY] = wrap(step[:, :DELAY])
        places = (end.manifold.places(at[:, end.columns], steps) for at in (there, omega[which]))
        apart = row_energy(np.subtract(*places)) > 1
        if end.shifts is not None:
            apart |= abs(step[:, DOPPLER]) > end.strides[-1]
        fields = paths[which], step, loss, heard / gain[which], turning(own)[which]
        yield Rivals(end, *(field[apart] for field in fields))


def better_lobes(
    problem: Problem, fit: Fit, noise: float, *, thorough: bool
) -> list[tuple[int, FloatArray]]:
    """Moves (path, step) that are worth a fit, the most promising first.

    Args:
        thorough: Also the moves into the sector that only look bad because a path's neighbours
            have adjusted to its wrong lobe.
    """
    moves = []
    for rivals in rivals_of(problem, fit):
        energy, waste = fit.energy[rivals.path], _wasted(fit, rivals.path)
        odds = rivals.log_odds(noise) + fit.gains.shape[1] * np.log(waste)
        slack = UNPOLISHED * energy - TIE * noise
        if thorough:
            absorbed = np.maximum(energy - fit.support[rivals.path], 0)
            slack += (TIE + ALMOST) * noise + SLACK * absorbed * (rivals.louder * waste > INWARD)
        worth = np.flatnonzero(odds > -slack / noise)
        best = {int(rivals.path[n]): n for n in worth[odds[worth].argsort()]}
        moves += [(odds[n], path, rivals.step[n]) for path, n in best.items()]
    moves += _out_of_nulls(problem, fit) if thorough else []
    return [move[1:] for move in sorted(moves, key=lambda move: -move[0])]


def _out_of_nulls(problem: Problem, fit: Fit) -> Iterator[tuple[float, int, FloatArray]]:
    """Moves to a neighbour's direction. In a null, a path looks like that one's derivative."""
    near = problem.dictionary.neighbours(fit.omega, problem.band)
    for end, vectors in zip(problem.dictionary.ends, fit.vectors, strict=False):
        gain = row_energy(vectors[: len(near)])
        for path, host in np.argwhere(near & (gain[:, None] < NULLED * gain)).tolist():
            step = np.zeros(fit.omega.shape[1])
            step[end.columns] = (fit.omega[host] - fit.omega[path])[end.columns]
            yield 0.0, path, step


def _wasted(fit: Fit, paths: IntArray) -> FloatArray:
    """How much more power these paths need than unpolarized ones would, for their energy.

    At a panel's rim, the polarization that it hardly sees can make up for a wrong lobe.
    """
    return np.maximum(row_energy(fit.gains[paths]) * fit.response[paths] / fit.energy[paths], 1)


def joinings(problem: Problem, fit: Fit) -> list[FloatArray]:
    """The paths' frequencies with one path in place of several that add up to its beams.

    A path on a wrong lobe gathers weaker ones at its delay, which make up the difference.
    """
    band, apart = fit.vectors[2], _apart(problem, fit.omega, fit.omega)
    close = (
        (apart[..., :DELAY].sum(2) <= 2) & ~apart[..., DELAY] & (fit.energy < fit.energy[:, None])
    )
    groups, found = dict[tuple[int, ...], None](), []
    for host in np.flatnonzero(close.any(1)).tolist():
        weaker = np.flatnonzero(close[host])
        sharing = [weaker[~apart[host, weaker, end].any(1)] for end in END_COLUMNS]
        groups |= {
            (host, *some): None for some in (*sharing, weaker, *weaker[:, None]) if len(some)
        }
    if not groups:
        return []
    sums = [
        (band[some] @ band[some[0]].conj()) @ fit.signatures[some] for some in map(list, groups)
    ]
    joined, shares = best_paths(problem.dictionary, np.array(sums))
    for (host, *pieces), path, share in zip(groups, joined, shares, strict=True):
        omega = fit.omega.copy()
        omega[host], omega[host, DELAY] = path, fit.omega[host, DELAY]
        if share > WHOLE and _apart(problem, omega[[host]], fit.omega[[host]]).any():
            found.append(np.delete(omega, pieces, 0))
    return found


def _apart(problem: Problem, first: FloatArray, second: FloatArray) -> BoolArray:
    """For each two paths, which nonlinear parameters differ, (n, m, parameter)."""
    return problem.dictionary.distances(first, second, problem.band) > SIBLING**2


def gain_penalty(fit: Fit) -> float:
    """Minus the log of the prior on the gains: of two equal fits, the one in the sector wins."""
    return fit.gains.shape[1] * float(np.log(row_energy(fit.gains) + 1e-300).sum())
