"""A uniform array's element spacing, from the geometry of direct paths.

A wrong spacing only scales the direction cosines, so every snapshot fits it. But a direct path
leaves one end along the line on which it reaches the other, and two stations' lines meet. Errors
of the mounts turn those lines as a whole; only a scale bends them more the further off boresight.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, ComplexArray, FloatArray
from ..estimation.snapshot import estimate_paths
from ..geometry import wrap
from ..links import Link
from ..settings import EstimationSettings
from ..sounder.parameters import DELAY, END_COLUMNS
from ..sounder.sounder import Sounder
from .strong_paths import GHOSTLESS, strong_paths

AGREE = 0.008  # in cosine; a spacing that is 2 % off makes this 25 degrees from boresight
# Prior deviations: a mount's in rad, and of the log spacing that all arrays share, that one array
# has, and that its z axis has on top.
MOUNT, SHARED_SCALE, OWN_SCALE, STRETCH = 0.035, 0.1, 0.07, 0.2
ASTRAY = 5.0  # prior deviations: a fit that goes further has lost the direct paths
FLOOR = 4e-4  # in cosine: what is left of poses' and learned hardware's errors
SHARPER = 3.0  # factor by which a spacing must lower the direct paths' typical disagreement
INDIRECT = 0.06  # a larger disagreement is not of direct paths, unless the spacing is a third off
FEWEST = 8  # snapshots in which the lines must then meet
NEGLIGIBLE = 0.01  # a smaller change of spacing is not made
STEP, STATE_STEP = 1e-6, 1e-3  # of finite differences: in cosine, and in prior deviations
BY_CHANCE = 2  # lines that free scales make meet, whatever the spacing is


@dataclass(frozen=True, eq=False)
class Sighting:
    """One link's strongest paths at times that all links share.

    Attributes:
        link: Its poses at those times.
        omega: Both ends' coordinates, (time, 4); NaN where there is no path.
    """

    sounder: Sounder
    link: Link
    omega: FloatArray


@dataclass(frozen=True, eq=False)
class Spacing:
    """Of one link: true over declared spacing, and its deviation, each (end, axis)."""

    scale: FloatArray
    deviation: FloatArray

    def applied(self, sounder: Sounder) -> Sounder:
        """The sounder with this spacing."""
        if sounder.carrier_frequency is None or (self.scale == 1).all():
            return sounder
        wavelength = SPEED_OF_LIGHT / sounder.carrier_frequency
        spacing = sounder.omega_scale[:DELAY] * wavelength / (2 * np.pi) * self.scale.ravel()
        return replace(sounder, element_spacing=tuple(spacing.tolist()))


def strongest_direction(snapshot: ComplexArray, sounder: Sounder) -> FloatArray:
    """Both ends' coordinates of the strongest path, or NaN."""
    omega = np.zeros((0, DELAY))
    if sounder.incoherent == "subcarriers":
        omega = estimate_paths(snapshot, sounder, EstimationSettings(paths=1)).omega
    elif not sounder.incoherent and (fit := strong_paths(snapshot, sounder, GHOSTLESS, (4,))):
        omega = fit.omega
    return omega[0, :DELAY] if len(omega) else np.full(DELAY, np.nan)


def _sees(sounder: Sounder, link: Link, mobile: bool) -> bool:
    """Whether the station, or the mobile, gives a line in the world."""
    node = link.mobile if mobile else link.station
    return node.rotation is not None and bool(sounder.ends[link.ends[mobile]].observable.all())


def can_check_spacing(sounders: Sequence[Sounder], links: Sequence[Link]) -> bool:
    """Whether there are lines to compare, and a spacing that they depend on."""
    pairs = list(zip(sounders, links, strict=True))
    stations = [_sees(sounder, link, False) for sounder, link in pairs]
    both = any(_sees(*pair, True) for pair, sees in zip(pairs, stations, strict=True) if sees)
    spaced = any(each.uniform and each.carrier_frequency is not None for each in sounders)
    spaced &= not any(each.curved for each in sounders)  # its sightings are of plane waves
    return spaced and (both or sum(stations) > 1)


class _Solved(NamedTuple):
    """The state, its misses with their Cauchy scale, and its covariance."""

    state: FloatArray
    scatter: float
    misses: FloatArray
    covariance: FloatArray


class _Lines:
    """The direct paths' disagreement as a function of mounts and scales, in units of their priors.

    The state has a row for each station and one for the mobile: three turns, a log scale and
    a log stretch. Its last entry is a log scale that all arrays share.
    """

    def __init__(self, sightings: Sequence[Sighting]) -> None:
        self.sightings, self.size = sightings, 5 * (len(sightings) + 1) + 1

    @staticmethod
    def log_scales(states: FloatArray) -> FloatArray:
        """(state, station or mobile, axis)."""
        own = states[:, :-1].reshape(len(states), -1, 5)[..., 3:]
        return own @ [[OWN_SCALE, OWN_SCALE], [0, STRETCH]] + SHARED_SCALE * states[:, -1:, None]

    def _line(self, states: FloatArray, link: int, mobile: bool) -> FloatArray:
        """In the world: (front or behind, as found or with a cosine nudged, state, time, 3)."""
        each, row = self.sightings[link], -1 if mobile else link
        end, node = each.link.ends[mobile], each.link.mobile if mobile else each.link.station
        array, nudges = each.sounder.ends[end], STEP * np.eye(3, 2, -1)[:, None, None]
        at = each.omega[:, END_COLUMNS[end]] + nudges * (np.pi if each.sounder.uniform else 1)
        if each.sounder.uniform and each.sounder.carrier_frequency is not None:
            at = wrap(at) / np.exp(self.log_scales(states)[:, row, None])
        front = array.directions(at)
        lines = np.stack([front, front - 2 * (front @ array.mirror)[..., None] * array.mirror])
        turns = MOUNT * states[:, :-1].reshape(len(states), -1, 5)[:, row, None, :3]
        cross = np.cross(turns, np.eye(3))
        lines = lines[: 1 + mobile] @ (np.eye(3) + cross + cross @ cross / 2)
        return np.vecdot(node.rotation, lines[..., None, :])  # type: ignore[arg-type]

    def misses(self, states: FloatArray) -> FloatArray:
        """In cosine (Sampson's distance), (state, comparison, time); NaN without a path."""
        misses, stations = [], {}
        for link, each in enumerate(self.sightings):
            if not _sees(each.sounder, each.link, False):
                continue
            stations[link] = out = self._line(states, link, False)[0]
            if _sees(each.sounder, each.link, True):
                front, behind = self._line(states, link, True)
                back = np.where(np.vecdot(behind - front, out)[0, ..., None] < 0, behind, front)
                opposed = np.vecdot(out[0], back[0]) < 0
                for across in (np.cross([0, 0, 1.0], out[0]), np.array([0, 0, 1.0])):
                    gaps = np.vecdot(out + back[0], across), np.vecdot(out[0] + back, across)
                    misses.append(np.where(opposed, _sampson(*gaps), np.nan))
        for one, other in combinations(stations, 2):
            places = [self.sightings[link].link.poses.tx_position for link in (one, other)]
            base, a, b = places[1] - places[0], stations[one], stations[other]
            gaps = np.vecdot(a, np.cross(b[0], base)), np.vecdot(b, np.cross(base, a[0]))
            misses.append(_sampson(*gaps))
        return np.stack(misses, 1)

    def solved(self, columns: int) -> _Solved:
        """By reweighted Gauss-Newton, with so many of each row's entries free."""
        free = np.r_[np.tile(np.arange(5) < columns, len(self.sightings) + 1), columns > 3]
        state, scale, unit = np.zeros(self.size), 0.1, np.eye(self.size)[free]
        for _ in range(15):
            misses = self.misses(np.r_[[state], state + STATE_STEP * unit])
            known = np.isfinite(misses).all(0)
            if not known.any() or abs(state).max() > ASTRAY:
                return _Solved(state, np.inf, np.inf + misses[0], np.eye(self.size))
            own, slopes = misses[0, known], (misses[1:] - misses[0])[:, known] / STATE_STEP
            typical = max(2 * float(np.quantile(abs(own), 0.3)), FLOOR)
            weighted = slopes / ((scale := max(scale / 2.5, typical)) ** 2 + own**2)
            inverse = np.linalg.inv(weighted @ slopes.T + np.eye(len(unit)))
            state[free] -= (step := inverse @ (weighted @ own + state[free]))
            if abs(step).max() < 0.01 and scale == typical:
                break
        return _Solved(state, scale, abs(misses[0]), unit.T @ inverse @ unit)


def _sampson(one: FloatArray, other: FloatArray) -> FloatArray:
    """A constraint over its gradient; each argument is its value, then with a cosine nudged."""
    slopes = np.r_[one[1:], other[1:]] - one[0]
    return one[0] * STEP / np.maximum(np.linalg.norm(slopes, axis=0), 1e-3 * STEP)


def lines_agree(sightings: Sequence[Sighting]) -> bool:
    """Whether enough of these few paths are direct ones under the declared spacing and poses."""
    lines = _Lines(sightings)
    agreeing = np.count_nonzero(abs(lines.misses(np.zeros((1, lines.size)))[0]) < AGREE, axis=1)
    # Of two comparisons the worse decides: a wrong spacing along z leaves the level one alone.
    typical = np.quantile(agreeing, 0.5, method="lower")
    return bool(typical >= max(2, len(sightings[0].omega) / 3))


def scales_help(sightings: Sequence[Sighting]) -> bool:
    """Whether turned mounts leave most of these few lines apart, and another spacing does not."""
    meeting = (lines := _Lines(sightings)).solved(3).misses < AGREE / SHARPER
    if np.quantile(meeting.mean(1), 0.5, method="lower") > 0.5:
        return False
    return bool((lines.solved(5).misses < AGREE / SHARPER).sum() > meeting.sum() + BY_CHANCE)


def learn_spacing(sightings: Sequence[Sighting]) -> list[Spacing] | None:
    """Each link's spacing, if only another one than declared makes the direct paths meet."""
    best = (lines := _Lines(sightings)).solved(3)
    for columns in (4, 5):
        worthwhile = SHARPER * FLOOR < best.scatter < INDIRECT
        if worthwhile and (richer := lines.solved(columns)).scatter < best.scatter / SHARPER:
            best = richer
    if best.scatter > AGREE / SHARPER or (best.misses < 3 * best.scatter).any(0).sum() < FEWEST:
        return None
    rows, (logs,) = lines.log_scales(np.eye(lines.size)), lines.log_scales(best.state[None])
    deviation = np.sqrt(np.einsum("iab,ij,jab->ab", rows, best.covariance, rows))
    scale = np.exp(logs * (abs(logs) > NEGLIGIBLE))
    spacings = []
    for link, each in enumerate(sightings):
        own = [-1, link] if each.link.uplink else [link, -1]
        seen = [_sees(each.sounder, each.link, row < 0) and each.sounder.uniform for row in own]
        mask = np.array(seen)[:, None]
        spacings.append(Spacing(np.where(mask, scale[own], 1), mask * deviation[own]))
    return spacings if any((each.scale != 1).any() for each in spacings) else None
