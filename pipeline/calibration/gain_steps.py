"""Gains that are far off: gain control, chains that relock or invert, loose cables.

Ports get levels of their own, and groups of ports get a phase. A phase ramp across the array only
turns it, so one snapshot may fit several groupings alike. The paths of the snapshot before then
tell which it is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..dtypes import BoolArray, ComplexArray, IntArray
from ..paths.estimate import Fault, PathEstimate
from ..sounder.channel_model import gain_matrices
from ..sounder.error_families import has_chains
from .flaws import SMALLEST_STEP, Flaw
from .normal_equations import EndResidual, worst_error
from .scenes import same_directions
from .strong_paths import PathFit
from .trials import FEWEST_PORTS, Proposals, Trial
from .wavefronts import SCRAMBLED, TOLERANCE, agreeing_waves, end_values, nearest_waves

MOST_PORTS = 256  # in larger arrays a gross port is a small error, which gradients find
MOST_GROUPS = 4  # dividers relock on quarter turns
HEARD = 7.0  # noise deviations, from which a port's phase tells its group
WIDEST_LEVELS = 2.5  # in the logarithm: a port that is 22 dB weaker has dropped out
TIGHT = 0.03  # of the gains' mean square: what they may scatter about their groups
LIKE_BEFORE = 0.85  # correlation of two snapshots' directions, a fifth of a beamwidth apart
ALIKE = 1 - TOLERANCE**2 / 16  # correlation of two sets of gains
CLEARER = 4.0  # how much further from the snapshot before any other grouping must be

State = tuple[int, Sequence[float]]  # an end, and its ports' phases
Known = Sequence[State]


class Grouping(NamedTuple):
    """The live ports' log gains, their groups from 0, and their phases' scatter about those."""

    logs: ComplexArray
    groups: IntArray
    scatter: float


def gain_steps(
    trial: Trial,
    end: int,
    least: float,
    before: PathEstimate | None,
    known: Known,
) -> Proposals:
    """The gains that best explain what the paths leave at one end.

    Args:
        least: The smallest error, relative to a port's value, for which gains are tried.
        before: The snapshot before, if its directions are sure.
        known: Each end and its ports' phases, as they were sure in other snapshots.
    """
    fit = trial.worst(end)
    live, chains = trial.sounder.live[end], has_chains(trial.sounder.arrays[end])
    if fit is None or live.sum() > MOST_PORTS:
        return
    own, residual = fit.dictionary.ends[end], EndResidual.of(fit, end)
    values = end_values(fit, end, path := int(residual.energy.argmax()))
    fitted = own.responses(fit.omega[path, None, own.columns])[0, 0].T
    fitted = fitted @ np.linalg.lstsq(fitted, values)[0]
    if chains and abs(values - fitted).max() < least:
        return
    floor = np.clip(HEARD * np.sqrt(fit.noise * len(values) / fit.energy[path]), SMALLEST_STEP, 0.5)
    present = (had.values if (had := trial.has(Fault.PORT_GAINS, end=end)) else 0j * live)[live]
    states = np.exp(1j * np.array([0.0 * live, *(p for e, p in known if e == end)])[:, live])
    level = abs(values / fitted)
    hints = np.zeros((0, 2)) if before is None else np.nan_to_num(before.omega[:3, own.columns])
    even = values / level if chains else values
    waves = agreeing_waves(own, even, np.r_[nearest_waves(own, even / states)[0], hints])
    found = [_grouped(values, wave, present, floor, chains) for wave in waves]
    choices: list[Grouping] = []
    for each in sorted(filter(None, found), key=lambda each: each.scatter):
        leak = SMALLEST_STEP * (0.5 + each.logs.std())  # from the other paths, which fit badly too
        tight = not choices or each.scatter < 2 * choices[0].scatter + leak
        tight = tight or np.count_nonzero(each.groups) < np.count_nonzero(choices[0].groups)
        if tight and not any(_alike(np.exp(each.logs), np.exp(c.logs)) for c in choices):
            choices.append(each)

    def flaw(logs: ComplexArray, levels: BoolArray, groups: IntArray, sure: bool) -> list[Flaw]:
        ports, gains = np.eye(len(live))[:, live], np.zeros(len(live), complex)
        free = np.c_[ports[:, levels], 1j * ports @ np.eye(groups.max() + 1)[groups][:, 1:]]
        basis, gains[live] = np.ascontiguousarray(free.T).view(float).T, logs
        unknowns = min(len(set(logs.round(1))), basis.shape[1]) + basis.shape[1] / 20
        return [Flaw(Fault.PORT_GAINS, gains, end, unknowns, basis, sure=sure)]

    every = np.ones(len(values), bool)
    if choices:
        (logs, groups, scatter), sure = _likeliest(choices, fit, end, before, states)
        # Any phases fall into several groups, unless those are tight and of many ports.
        sure &= groups.max() < 2 or (scatter < floor and 2 * (groups.max() + 1) < len(groups))
        if abs(logs).max() > least:
            yield flaw(logs, chains | (groups > 0), groups, sure)
    off = np.sign(fitted).conj() * (values - fitted)
    # Beams' levels alone, which may have led the waves astray.
    if not (chains or had or least) and np.linalg.norm(off.imag) < np.linalg.norm(off.real) / 2:
        yield flaw(0j * every, every, 0 * every, True)
    elif (least or chains) and not (choices or had) and worst_error(fit)[end] > SCRAMBLED:
        if least and same_directions(trial.fits):  # any gains fit one direction
            return
        yield flaw(np.log(values / fitted), every, np.arange(len(values)), False)


def _grouped(
    values: ComplexArray, wave: ComplexArray, present: ComplexArray, floor: float, chains: bool
) -> Grouping | None:
    """If the ports that hear the path fall into few and tight groups of one gain.

    Only their phases count if they are `chains`, whose levels say nothing of a direction. The
    `values` have lost the `present` log gains already.
    """
    logs, heard = np.log(values / wave) + present, np.maximum(abs(wave), abs(values)) > floor
    logs = heard * (logs - np.median(logs.real[heard]))
    gains, groups = np.exp(logs - chains * logs.real), np.where(heard, -1, 0)
    near = abs(np.log(gains[:, None] / gains)) < TOLERANCE
    means, number = np.ones(len(logs), complex), 0
    while (free := groups < 0).any():  # from the largest group and the first port
        members = free & near[(free * (near & free).sum(1)).argmax()]
        groups[members], means[members], number = number, gains[members].mean(), number + 1
    if not 0 < number <= min(MOST_GROUPS, heard.sum() - 1) or np.ptp(logs.real) > WIDEST_LEVELS:
        return None
    scatter = float(np.linalg.norm((gains / means - 1)[heard]) / np.sqrt(heard.sum()))
    logs = heard * (np.log(means / means[heard & (groups == 0)][0]) + chains * logs.real)
    tight = (
        np.linalg.norm((gains / means - 1) * wave) ** 2 < TIGHT * np.linalg.norm(logs * wave) ** 2
    )
    return Grouping(logs, groups, scatter) if tight else None


def _alike(one: ComplexArray, other: ComplexArray) -> bool:
    """Whether the ports' gains differ by nothing but a common one."""
    return bool(abs(np.vdot(one, other)) > ALIKE * np.linalg.norm(one) * np.linalg.norm(other))


def continuing(
    repairs: np.ndarray, fit: PathFit, end: int, before: PathEstimate | None
) -> int | None:
    """Which of the `repairs` (repair, port, port) clearly gives the directions of `before`."""
    if before is None:
        return None
    own, gain = fit.dictionary.ends[end], gain_matrices(fit.dictionary.sounder, before.gain)
    at = np.nan_to_num(before.omega[:, own.columns])
    waves = (gain.mT if end else gain) @ own.responses(at)[0]
    seen = fit.projection.data.reshape(-1, *fit.ports).swapaxes(1 + end, 2)
    rows = (each.reshape(-1, fit.ports[end]) for each in (seen, waves))
    ours, theirs = (each.T @ each.conj() for each in rows)
    ours, theirs = (each / np.sqrt(np.outer(*[each.diagonal()] * 2)) for each in (ours, theirs))
    overlap = (repairs @ ours @ repairs.conj().mT * theirs.conj()).real.sum((1, 2))
    apart = np.r_[1 - overlap / np.linalg.norm(ours) / np.linalg.norm(theirs), 1]
    best, rival = np.argsort(apart)[:2]
    return int(best) if apart[best] < min(1 - LIKE_BEFORE, apart[rival] / CLEARER) else None


def _likeliest(
    choices: Sequence[Grouping],
    fit: PathFit,
    end: int,
    before: PathEstimate | None,
    states: ComplexArray,
) -> tuple[Grouping, bool]:
    """Which grouping is the true one, and whether that is sure."""
    turns = np.exp([1j * each.logs.imag for each in choices])
    undone = turns.conj()[:, None] * np.eye(turns.shape[1])
    if (best := continuing(undone, fit, end, before)) is not None:
        return choices[best], True
    off = np.array([np.count_nonzero(each.groups) for each in choices])
    met = np.array([any(_alike(each, state) for state in states) for each in turns])
    if met.any():
        return choices[int(met.argmax())], met.sum() == 1 or not off.min()
    clear = turns.shape[1] - off.min() >= max(FEWEST_PORTS, 3 * off.min())
    return choices[int(off.argmin())], bool(clear and np.count_nonzero(off == off.min()) == 1)
