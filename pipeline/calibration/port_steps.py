"""Gains that step from one snapshot to the next: gain control, chains that relock, loose cables.

Each port of an end gets a level of its own, and groups of ports get a phase. A phase ramp across
the array only turns it, so one snapshot may fit several groupings alike. The paths of the snapshot
before then tell which it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..dtypes import ComplexArray, FloatArray, IntArray
from ..numerics.gaussian import Likelihood, Posterior
from ..paths.estimate import PathEstimate, PathFlag
from ..sounder.error_families import PortGains, element_places, has_no_codebook
from ..sounder.parameters import DELAY, END_COLUMNS
from ..sounder.sounder import Sounder
from .entries import related
from .normal_equations import WITNESSES, EndResidual, array_equations
from .path_fit import PathFit, observed
from .sample import end_errors
from .strong_paths import Doubt, strong_paths
from .wavefronts import (
    MOST_PORTS,
    SURE_INLIERS,
    TOLERANCE,
    agreeing_waves,
    end_values,
    nearest_direction,
)

SILENT = 0.1  # of the typical port's level: a port under it has dropped out
SMALLEST_STEP = 0.05  # of a level, or rad; gain control moves by 0.5 dB or more
MOST_GROUPS = 4  # dividers relock on quarter turns
LIKE_BEFORE = 0.85  # correlation of two snapshots' directions, a fifth of a beamwidth apart
CLEARER = 4.0  # how much further from the snapshot before any other grouping must be
# rad: the deviation of a direction whose ramp is not known. It is far over the whole range, since
# a wrong ramp lasts, and must not average out along a track.
LOST = 30.0
MENDED = 10.0  # factor by which a step must lower what the strongest path leaves at its end
HINTS = 3  # paths of the snapshot before, of which one is the strongest now
GHOSTS = (1.0, 0.1, 0.01)  # `Doubt.arrays` in each step of the gains' fit


@dataclass(frozen=True, eq=False)
class PortStep:
    """How one end's ports differ from the sounder in one snapshot.

    Attributes:
        gain: Of each port, 1 for the typical one; 0 if it has dropped out.
        covariance: Of the live ports' phases.
        sure: Whether no other grouping could be the true one.
        turns: As in a `Reading`, if the ports have delays of their own.
    """

    end: int
    gain: ComplexArray
    covariance: FloatArray
    sure: bool
    turns: ComplexArray | None = None

    @property
    def ports(self) -> IntArray:
        """Those that stepped."""
        change = self.gain if self.turns is None else self.turns.reshape(len(self.gain), -1)
        return np.unique(np.nonzero(abs(change - 1) > SMALLEST_STEP)[0])

    def mended(self, snapshot: ComplexArray, sounder: Sounder) -> ComplexArray:
        """The snapshot without the step."""
        factor = 1 / np.where(self.gain == 0, np.inf, self.gain).astype(snapshot.dtype)
        pairs = snapshot.reshape(*sounder.ports, -1) * (1 if self.turns is None else self.turns)
        return (pairs * (factor[:, None] if self.end else factor[:, None, None])).reshape(
            snapshot.shape
        )

    def widened(self, estimate: PathEstimate, sounder: Sounder) -> PathEstimate:
        """With what the fitted phases leave open of the directions, which all paths share."""
        array, columns = sounder.ends[self.end], END_COLUMNS[self.end]
        responses = array.responses(estimate.omega[:, columns])[:, :, 0, sounder.live[self.end]]
        slopes = (responses[1:] / responses[0]).imag.transpose(1, 2, 0) * array.observable
        slopes -= slopes.mean(1, keepdims=True)
        moved = np.zeros((len(slopes), sounder.layout.size, slopes.shape[1]))
        moved[:, columns] = np.linalg.pinv(slopes, 1e-6)
        moved = moved.reshape(-1, slopes.shape[1])
        covariance, flags = estimate.covariance + moved @ self.covariance @ moved.T, estimate.flags
        if not self.sure and flags is not None:
            covariance += np.diag(LOST**2 * moved.any(1))
            flags = flags | np.uint8(PathFlag.AMBIGUOUS_ANGLE)
        if self.turns is not None:  # all delays are those of one port
            delays = slice(DELAY, None, sounder.layout.size)
            covariance[delays, delays] += (slopes.shape[1] - 1) * covariance[DELAY, DELAY]
        return replace(estimate, covariance=covariance, flags=flags)


class Steps(NamedTuple):
    """What some snapshots' steps tell the rest of a campaign.

    Attributes:
        ports: Each end and port that stepped.
        states: Each end and its ports' phases, rounded, where they were sure.
        unsure: Whether any were not.
    """

    ports: Sequence[tuple[int, int]] = ()
    states: Sequence[tuple[int, tuple[float, ...]]] = ()
    unsure: bool = False

    @classmethod
    def of(cls, steps: Sequence[PortStep]) -> "Steps":
        """Without repeats."""
        ports = {(step.end, port) for step in steps for port in step.ports.tolist()}
        phases = [(e.end, np.angle(e.gain).round(1) + 0.0) for e in steps if e.sure]
        states = {(end, tuple(each.tolist())) for end, each in phases if each.any()}
        return cls(sorted(ports), sorted(states), not all(step.sure for step in steps))


def has_chains(sounder: Sounder, end: int) -> bool:
    """Whether this end's ports are elements that all hear a path equally well."""
    array = sounder.arrays[end]
    plain = not sounder.curved and has_no_codebook(array) and element_places(array) is not None
    return plain and 1 < sounder.live[end].sum() <= MOST_PORTS and sounder.layout.gains == 1


def port_step(
    fit: PathFit,
    snapshot: ComplexArray,
    end: int,
    before: PathEstimate | None,
    known: Sequence[FloatArray],
) -> PortStep | None:
    """The step that best explains what the paths of `fit` leave at one end, if it is a clear one.

    Args:
        before: The snapshot before, if its directions are sure.
        known: The phases of this end's steps that were sure in other snapshots.
    """
    sounder, own = fit.dictionary.sounder, fit.dictionary.ends[end]
    live, gain = np.flatnonzero(sounder.live[end]), np.ones(sounder.ports[end], complex)
    values = end_values(fit, end)
    level = abs(values / own.responses(fit.omega[:1, own.columns])[0, 0, 0])
    silent, ports = (
        level < SILENT * np.median(level),
        np.moveaxis(snapshot.reshape(*sounder.ports, -1), end, 0),
    )
    silent[silent] = [not related(ports[port]) for port in live[silent]]  # else paths cancel there
    if silent.any():
        gain[live[silent]] = 0
        return PortStep(end, gain, np.zeros((len(live),) * 2), True)
    values, states = values / level, np.exp(1j * np.array([0 * gain.real, *known])[:, live])
    hints = [nearest_direction(own, values / state) for state in states]
    hints += [] if before is None else list(np.nan_to_num(before.omega[:HINTS, own.columns]))
    waves = agreeing_waves(own, values / np.median(abs(values)), np.array(hints))
    choices = _groupings(np.sign(values / waves))
    if not choices:
        return None
    choice, sure = _likeliest(choices, fit, end, before, states)
    turns, groups = choices[choice]
    members = np.eye(groups.max() + 1)[groups]
    phases = np.angle(turns @ members / (turns @ members[:, 0]))
    unknowns = np.r_[np.log(level), phases[1:]]
    # Real and imaginary parts of the log gains, by the levels and the groups' phases.
    basis = np.zeros((2 * len(live), len(unknowns)))
    basis[::2, : len(live)], basis[1::2, len(live) :] = np.eye(len(live)), members[:, 1:]
    family = PortGains("port steps", live)
    for largest in GHOSTS:
        trial = family.applied(sounder, end, (basis @ unknowns).view(complex))
        if (mended := strong_paths(observed(snapshot, trial), Doubt(largest, 0.0))) is None:
            return None
        if largest == GHOSTS[1] and end_errors(mended)[1][end] > end_errors(fit)[1][end] / MENDED:
            return None
        paths = np.arange(len(mended.omega))[:WITNESSES]
        terms = array_equations([EndResidual(mended, end, paths)], [family])
        terms = Likelihood(basis.T @ terms.information @ basis, terms.pull @ basis)
        unknowns += (posterior := Posterior(terms, np.ones(len(unknowns)))).mean
    logs = (basis @ unknowns).view(complex)
    logs -= np.sort(logs.real)[len(live) // 2]
    gain[live], covariance = np.exp(logs), basis[1::2] @ posterior.covariance @ basis[1::2].T
    return PortStep(end, gain, covariance, sure) if abs(logs).max() > SMALLEST_STEP else None


def _groupings(phases: ComplexArray) -> list[tuple[ComplexArray, IntArray]]:
    """Of these ports' phases (choice, port), those that fall into few and tight groups."""
    found, choices = [], list[tuple[ComplexArray, IntArray]]()
    for turns in phases:
        groups = _groups(turns)
        means = np.sign(turns @ np.eye(groups.max() + 1)[groups])[groups]
        if groups.max() < min(MOST_GROUPS, len(turns) - 1):
            found.append((np.linalg.norm(turns - means) / len(turns) ** 0.5, means, groups))
    found.sort(key=lambda each: each[0])
    for scatter, means, groups in found:
        tight = scatter < 2 * found[0][0] + SMALLEST_STEP / 2
        if tight and not any(_alike(means, each) for each, _ in choices):
            choices.append((means, groups))
    return choices


def _alike(one: ComplexArray, other: ComplexArray) -> bool:
    """Whether the ports' phases differ by nothing but a common one."""
    return bool(abs(np.vdot(one, other)) > (1 - TOLERANCE**2 / 16) * len(one))


def _groups(turns: ComplexArray) -> IntArray:
    """Number the ports that have about one phase, from the largest group and the first port."""
    near, groups = abs(turns[:, None] - turns) < TOLERANCE, np.full(len(turns), -1)
    while (free := groups < 0).any():
        groups[free & near[(free * (near & free).sum(1)).argmax()]] = groups.max() + 1
    return groups


def _likeliest(
    choices: Sequence[tuple[ComplexArray, IntArray]],
    fit: PathFit,
    end: int,
    before: PathEstimate | None,
    states: ComplexArray,
) -> tuple[int, bool]:
    """Which of the ports' phases and their groups are the true ones, and whether that is sure."""
    turns, own = np.array([each for each, _ in choices]), fit.dictionary.ends[end]
    if before is not None:
        waves = own.responses(before.omega[:, own.columns])[0, :, 0] * before.gain.reshape(-1, 1)
        pairs = fit.projection.data.reshape(-1, *fit.ports).swapaxes(1 + end, 2)
        seen = pairs.reshape(-1, turns.shape[1])
        ours, theirs = seen.T @ seen.conj(), waves.T @ waves.conj()
        ours, theirs = (each / np.sqrt(np.outer(*[each.diagonal()] * 2)) for each in (ours, theirs))
        overlap = np.vecdot(turns, turns @ (ours * theirs.conj()).T).real
        apart = np.r_[1 - overlap / np.linalg.norm(ours) / np.linalg.norm(theirs), 1]
        best, rival = np.argsort(apart)[:2]
        if apart[best] < min(1 - LIKE_BEFORE, apart[rival] / CLEARER):
            return int(best), True
    off = np.array([np.count_nonzero(groups) for _, groups in choices])
    met = np.array([any(_alike(each, state) for state in states) for each in turns])
    if met.any():
        return int(met.argmax()), met.sum() == 1 or not off.min()
    agreeing = turns.shape[1] - off.min()
    alone = np.count_nonzero(off == off.min()) == 1
    return int(off.argmin()), bool(alone and agreeing >= max(SURE_INLIERS, 3 * off.min()))
