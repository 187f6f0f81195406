"""A snapshot's statistics as functions of power-weighted sums over its paths.

Each path contributes one term to each sum. So the effect of any doubt about one path, whether a
small error or its very presence, is found by exchanging that path's terms.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..dtypes import BoolArray, FloatArray, IntArray
from ..geometry import unit_vector
from ..paths.table import PathTable
from ..sounder.parameters import ANGLES, DELAY

ENDS = ("aod", "aoa")
SPREADS = ("delay_spread", *(f"{angle}_spread" for angle in ANGLES))
STATISTICS = ("path_gain_db", "k_factor_db", *SPREADS, "doppler_spread", "xpr_db")
AZIMUTH_TERMS = [-8, -7, -4, -3]  # the places of the azimuths' phasors among `path_terms`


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
        measured, normals = _measured(self.table.value), self.table.mirrors[:, None]
        told = np.einsum("epi,epij->epj", self.towards, self.frames)
        return open_ & (np.vecdot(measured, normals) * np.vecdot(told, normals) < 0)

    @cached_property
    def local(self) -> FloatArray:
        """Each path's unit vectors in the arrays' frames, on the right side, (2, path, 3)."""
        return self.directions(self.table.value, world=False)

    def directions(self, value: FloatArray, world: bool = True) -> FloatArray:
        """The same in the world frame, if the paths have this `value`."""
        measured, normals = _measured(value), self.table.mirrors[:, None]
        local = measured - 2 * self.mirrored[..., None] * (measured @ normals.mT) * normals
        return np.einsum("epij,epj->epi", self.frames, local) if world else local

    @cached_property
    def phasors(self) -> FloatArray:
        """The cosine and the sine of each of the world frame's four angles, (8, path)."""
        return self.phasors_at(self.table.value)

    def phasors_at(self, value: FloatArray) -> FloatArray:
        """The same if the paths have this `value`."""
        x, y, z = np.moveaxis(self.directions(value), -1, 0)
        across = np.sqrt(x**2 + y**2) + 1e-300
        found = np.stack([x / across, y / across, z, across], axis=1).reshape(8, -1)
        return np.where(np.isnan(value[:, :DELAY].T).repeat(2, axis=0), np.nan, found)

    def excess_delay(self, value: FloatArray) -> FloatArray:
        """From the strongest path's, across a wrap that a free-running clock may have caused."""
        period = self.table.delay_period
        excess = value[:, DELAY] - self.table.value[self.strongest, DELAY]
        return (excess + period / 4) % period - period / 4 if np.isfinite(period) else excess


def grouped_sums(terms: FloatArray, group: IntArray, groups: int) -> FloatArray:
    """The sums (term, group) of terms (term, member)."""
    return np.array([np.bincount(group, term, groups) for term in terms], float)


def path_terms(paths: LinkPaths, value: FloatArray, turned: bool = False) -> FloatArray:
    """What each path adds to the sums (term, path), if it has this `value`, perhaps `turned`."""
    layout, delay = paths.table.layout, paths.excess_delay(value)
    squares = value[:, layout.nonlinear :] ** 2
    power, unmeasured = squares.sum(1), np.full(len(value), np.nan)
    crossed = [name[5:7] in ("vh", "hv") for name in layout.names[layout.nonlinear :]]
    cross = squares[:, crossed].sum(1) / power if any(crossed) else unmeasured
    doppler = value[:, layout.index("doppler")] if layout.doppler else unmeasured
    shapes = [paths.direct, ~paths.direct, cross, delay, delay**2, doppler, doppler**2]
    return power * np.vstack([*shapes, paths.phasors_at(value) if turned else paths.phasors])


def statistics_of(sums: FloatArray) -> FloatArray:
    """The `STATISTICS` (statistic, n) of sums of `path_terms` (term, n)."""
    direct, others = sums[:2]
    cross, delay, delay_square, doppler, doppler_square, *phasors = sums[2:] / (direct + others)
    gain, k_factor, xpr = 10 * np.log10([direct + others, direct / others, 1 / cross - 1])
    resultants = np.square(phasors[::2]) + np.square(phasors[1::2])  # TR 38.901, annex A.1
    variances = [delay_square - delay**2, *np.log(resultants), doppler_square - doppler**2]
    return np.array([gain, k_factor, *np.sqrt(np.abs(variances)), xpr])


def _measured(value: FloatArray) -> FloatArray:
    """Array-frame unit vectors (2, path, 3). An angle that is not measured is the boresight's."""
    angles = value[:, :DELAY].reshape(-1, 2, 2)
    return unit_vector(*np.where(np.isnan(angles), [0, np.pi / 2], angles).T)
