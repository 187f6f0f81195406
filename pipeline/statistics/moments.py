"""A snapshot's statistics as functions of power-weighted sums over its paths.

Each path contributes one term to each sum. So the effect of any doubt about one path, whether a
small error or its very presence, is found by exchanging that path's terms.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..dtypes import BoolArray, FloatArray, IntArray
from ..geometry import unit_vector
from ..paths.table import PathTable
from ..sounder.parameters import ANGLES, DELAY, END_COLUMNS

ENDS = ("aod", "aoa")
SPREADS = ("delay_spread", *(f"{angle}_spread" for angle in ANGLES))
STATISTICS = (
    "path_gain_db", "k_factor_db", *SPREADS, "doppler_spread", "xpr_db", "coherence_bandwidth",
)  # fmt: skip
AZIMUTH_TERMS = [-8, -7, -4, -3]  # the places of the azimuths' phasors among `path_terms`
COHERENCE = 0.9  # the frequency correlation that ends the coherence bandwidth
# Where that is sought, in multiples of its lower bound (Fleury 1996).
COHERENCE_GRID = np.geomspace(1, 16, 32, dtype=np.float32)


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkPaths:
    """Consecutive snapshots of one link, with what positioning made of their paths.

    Attributes:
        table: The paths.
        rotation: From the transmitter's and the receiver's array to the world, (2, snapshot, 3, 3).
        direct: Whether a path is the line of sight, (path,).
        towards: Where the geometry says that a path leaves each end, as world vectors of any
            length, (2, path, 3); NaN where it says nothing.
    """

    table: PathTable
    rotation: FloatArray
    direct: BoolArray
    towards: FloatArray

    def summed(self, terms: FloatArray) -> FloatArray:
        """The sums (term, snapshot) of terms (term, path)."""
        return grouped_sums(terms, self.table.snapshot, len(self.table.count))

    @cached_property
    def strongest(self) -> IntArray:
        """For each path, the row of its snapshot's strongest one."""
        table = self.table
        return np.lexsort((-table.power, table.snapshot))[table.offset[table.snapshot]]

    @cached_property
    def frames(self) -> FloatArray:
        """`rotation` for each path, (2, path, 3, 3)."""
        return self.rotation[:, self.table.snapshot]

    @cached_property
    def mirrored(self) -> BoolArray:
        """Where `towards` puts a path on the other side of a flat array, (2, path).

        At a patterned panel the table has weighed that already, with the gain that it changes.
        """
        open_ = [[f"{end}_mirror_probability" not in self.table.sides] for end in ENDS]
        normals = self.table.mirrors[:, None]
        measured = np.array([_measured(self.table.value, end) for end in (0, 1)])
        told = np.einsum("epi,epij->epj", self.towards, self.frames)
        return open_ & (np.vecdot(measured, normals) * np.vecdot(told, normals) < 0)

    def local_directions(
        self, end: int, value: FloatArray, rows: slice = slice(None)
    ) -> FloatArray:
        """Array-frame unit vectors (path, 3) at one end, if the paths `rows` have this `value`."""
        measured, normal = _measured(value, end), self.table.mirrors[end]
        return measured - np.outer(2 * self.mirrored[end, rows] * (measured @ normal), normal)

    def directions(self, end: int, value: FloatArray) -> FloatArray:
        """The same for all paths in the world frame."""
        return np.einsum("pij,pj->pi", self.frames[end], self.local_directions(end, value))

    def excess_delay(self, value: FloatArray) -> FloatArray:
        """From the strongest path's, across a wrap that a free-running clock may have caused."""
        period = self.table.delay_period
        excess = value[:, DELAY] - self.table.value[self.strongest, DELAY]
        return (excess + period / 4) % period - period / 4 if np.isfinite(period) else excess


class Coherence(NamedTuple):
    """Each snapshot's coherence bandwidth in Hz, and its change with the correlation there."""

    bandwidth: FloatArray
    slope: FloatArray


def grouped_sums(terms: FloatArray, group: IntArray, groups: int) -> FloatArray:
    """The sums (term, group) of terms (term, member)."""
    return np.array([np.bincount(group, term, groups) for term in terms], float)


def path_terms(paths: LinkPaths, value: FloatArray, bandwidth: FloatArray) -> FloatArray:
    """What each path with the parameters `value` adds to the sums, (term, path).

    Args:
        bandwidth: Hz, (snapshot,): where the frequency correlation is taken.
    """
    layout, delay = paths.table.layout, paths.excess_delay(value)
    squares = value[:, layout.nonlinear :] ** 2
    power, unmeasured = squares.sum(1), np.full(len(value), np.nan)
    crossed = [name[5:7] in ("vh", "hv") for name in layout.names[layout.nonlinear :]]
    cross = squares[:, crossed].sum(1) / power if any(crossed) else unmeasured
    doppler = value[:, layout.index("doppler")] if layout.doppler else unmeasured
    turn = 2 * np.pi * np.nan_to_num(bandwidth)[paths.table.snapshot] * delay
    shapes = [paths.direct, ~paths.direct, cross, delay, delay**2, doppler, doppler**2]
    shapes += [np.cos(turn), np.sin(turn)]
    for end, own in enumerate(END_COLUMNS):
        x, y, z = paths.directions(end, value).T
        across = np.sqrt(x**2 + y**2) + 1e-300
        azimuth, zenith = np.where(np.isnan(value[:, own].T), np.nan, 1)
        shapes += [azimuth * x / across, azimuth * y / across, zenith * z, zenith * across]
    return power * np.array(shapes)


def statistics_of(sums: FloatArray, coherence: Coherence) -> FloatArray:
    """The `STATISTICS` (statistic, n) of sums of `path_terms` (term, n)."""
    direct, others = sums[:2]
    cross, delay, delay_square, doppler, doppler_square, *phasors = sums[2:] / (direct + others)
    correlation, *resultants = np.sqrt(np.square(phasors[::2]) + np.square(phasors[1::2]))
    return np.array(
        [
            10 * np.log10(direct + others),
            10 * np.log10(direct / others),
            np.sqrt(abs(delay_square - delay**2)),
            *np.sqrt(abs(2 * np.log(resultants))),  # TR 38.901, annex A.1
            np.sqrt(abs(doppler_square - doppler**2)),
            10 * np.log10(1 / cross - 1),
            coherence.bandwidth + coherence.slope * (correlation - COHERENCE),
        ]
    )


def means_of(sums: FloatArray) -> dict[str, FloatArray]:
    """The `power`, the `direct` part of it, the mean `delay` and the mean `ANGLES` of such sums."""
    direct, others, _, delay = sums[:4]
    angles = dict(zip(ANGLES, np.arctan2(sums[-7::2], sums[-8::2]), strict=True))
    return angles | {"power": direct + others, "direct": direct, "delay": delay / (direct + others)}


def coherence_of(paths: LinkPaths, power: FloatArray) -> Coherence:
    """Where the frequency correlation of paths with this `power` first falls to `COHERENCE`."""
    owner, delay = paths.table.snapshot, paths.excess_delay(paths.table.value)
    weight = power / paths.summed(power[None])[0, owner]
    mean, square = paths.summed(weight * [delay, delay**2])
    least = np.arccos(COHERENCE) / (2 * np.pi * np.sqrt(square - mean**2))
    turn = COHERENCE_GRID[:, None] * (2 * np.pi * least[owner] * delay).astype(np.float32)
    correlation = np.hypot(*(paths.summed(weight * part(turn)) for part in (np.cos, np.sin)))
    last, columns = (correlation[1:] < COHERENCE).argmax(0), np.arange(len(least))
    before, after = correlation[last, columns], correlation[last + 1, columns]
    slope = (
        least * np.diff(COHERENCE_GRID)[last] / np.where(after < COHERENCE, before - after, np.nan)
    )
    return Coherence(least * COHERENCE_GRID[last] + slope * (before - COHERENCE), slope)


def _measured(value: FloatArray, end: int) -> FloatArray:
    """Array-frame unit vectors, with an angle that is not measured at the boresight's."""
    angles = value[:, END_COLUMNS[end]]
    return unit_vector(*np.where(np.isnan(angles), [0, np.pi / 2], angles).T)
