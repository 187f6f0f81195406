"""Paths as the kernels see them: in the world frame, with the odds of each reading."""

import numpy as np

from beamtrack.pipeline.dtypes import BoolArray, FloatArray, IntArray
from beamtrack.pipeline.geometry import Poses, wrap
from beamtrack.pipeline.paths.estimate import PathFlag
from beamtrack.pipeline.paths.table import PathTable
from beamtrack.pipeline.settings import LocalizationSettings
from beamtrack.pipeline.tracking.continuity import places, snapshot_rows

from ..directions import usable_rotations, world_directions
from .kernels import Record
from .priors import path_standing
from .records import BIAS, FOLDS, HEADING, HEIGHT, MOST_RAYS, NEVER, RAY, STATE

# Reading paths tolerates more than their stated errors: no wall is quite flat or upright, and an
# unresolved neighbour biases a path. The final fit uses the stated errors alone.
ALLOWANCE = 1.2
LEEWAY = 1.4  # factor within which deviations count as right
ANGLE_FLOOR, LENGTH_FLOOR = 1e-3, 0.02  # rad, m
BLURRED = 0.25  # rad: a direction vaguer than this is too far from linear to be read
EDGE_BEND = 0.07  # rad at each end: past this, diffraction round an edge leaves little power
SHARP = 0.05  # rad: a path with directions this good is no ghost
# Paths that fan out over a typical angle a (rad) scatter misreadings over this many times a^2 of
# their length, since a detour grows with the square of its angle.
SCATTER_PER_RAD, SCATTER_LIMITS = 1.5, (0.25, 2.0)

# Prior log odds against "other". They are round figures for streets and rooms; what the geometry
# proves usually outweighs them many times.
DIRECT_ODDS = 3.0  # of a first path that is as strong as any
DIRECT_ODDS_PER_DB = 0.3  # lost as it is weaker than another: it may have bent round an edge
ALONE_ODDS = 4.0  # more, if nothing else could confirm it and its power is that of free space
PRECEDED_ODDS = -2.0  # less, if some weak but sharp path comes before it
SINGLE_ODDS = 2.0  # of the first and strongest path
LEAST_WALL_ODDS = -2.5  # of any path that walls and ground may have bent; of others, even odds
ODDS_PER_RANK, ODDS_PER_DB = 0.4, 0.17  # lost for each earlier path, and each dB of loss
BEHIND_TX_ODDS, BEHIND_RX_ODDS = -2.3, -1.2  # a base station faces its sector; a receiver turns
DIRECT_BEHIND_TX_ODDS = -6.0
EARLY_BEHIND_TX_ODDS = -1.5  # more for the first two paths, since starting backwards is a detour
# With the heading free, the scene's image in a wall fits as well as the scene, if every path is
# read as arriving from behind. So that costs more: for the first strong path, and for the others.
MIRRORED_ODDS = (-7.0, -1.0)
FLAGGED_ODDS = -3.0  # of a path whose angle may be another one
GROUNDED_ODDS = -3.0  # of a bent path with equal elevations: mostly a wall and then the ground
LEVEL_SHARE = 0.6  # of all paths: those that only vertical walls bend
SURELY_LEVEL = 1e-3  # least chance that a path which looks level is not
STRAIGHT_ODDS = 5.8  # direct paths per pair of bounces off parallel walls, among first paths
REFLECTION_LOSS = 3.0  # dB: a shortfall beyond this suggests such a pair
STRAIGHT_PER_DB = 1.2  # log odds lost for each further dB


class RaySource:
    """Makes the rays of a campaign, a window at a time.

    Attributes:
        table: The paths.
        rotations: Of both arrays, as far as they may be used, (snapshot, end, 3, 3).
        origin: The base station, (snapshot, 3).
        posed: Snapshots that have all the poses needed.
        usable: Those that have paths as well.
        known: The state as far as it is known beforehand, NaN elsewhere. A planar problem's z is 0
            here: `plane` holds its height.
        plane: World z of each snapshot's plane, or 0 if the problem is not planar.
        standing: Each path's length and power among the others.
        emphasis: Factors on the deviations of each path's angles in the final fit, or None.
        trust: The paths' actual deviations over the stated ones.
    """

    def __init__(
        self, table: PathTable, poses: Poses, settings: LocalizationSettings, track: IntArray
    ) -> None:
        self.table, self.settings, self.track = table, settings, track
        self.rotations = usable_rotations(poses, settings)
        self.origin = np.array(np.broadcast_to(poses.tx_position, (len(table.count), 3)), float)
        self.posed = np.isfinite(self.rotations).all((1, 2, 3)) & np.isfinite(self.origin).all(1)
        self.usable = self.posed & (table.count > 0) & (table.status == "ok")
        self.known, self.plane = np.full(STATE, np.nan), np.zeros(len(table.count))
        self.known[BIAS] = 0 if settings.clock == "known" else np.nan
        self.known[HEADING] = 0 if settings.heading == "known" else np.nan
        self.known[HEIGHT] = np.nan if settings.height is None else settings.height
        if settings.planar:
            self.plane[:] = self.origin[:, 2] if settings.height is None else settings.height
            self.origin[:, 2] = self.known[HEIGHT] = 0
        self.standing, self.trust = path_standing(table, track, settings), 1.0
        self.emphasis: FloatArray | None = None

    def rays(self, snapshots: IntArray) -> tuple[Record, IntArray]:
        """`RAY` records of some snapshots, most plausible first, and where each snapshot starts."""
        count = self.table.count[snapshots]
        owner = np.repeat(np.arange(len(snapshots)), count)
        place = places(count)
        rows = snapshot_rows(self.table, snapshots)
        rays = np.zeros(len(rows), RAY)
        rays["row"], rays["origin"], rays["folded"] = (
            rows,
            self.origin[snapshots][owner],
            self.table.folded,
        )
        rays["track"] = np.unique(self.track[rows], return_inverse=True)[1]
        rays["length"] = np.nan_to_num(self.standing.length[rows])
        rays["length_std"] = np.hypot(
            self._allowance * self.standing.length_std[rows], LENGTH_FLOOR
        )
        rays["reach"] = self.standing.reach[rows]
        blur, whole = self._set_directions(rays, snapshots[owner])
        pairs = np.repeat(np.arange(len(rows)), count[owner]), places(count[owner])
        pairs = pairs[0], pairs[1] + (np.arange(len(rows)) - place)[pairs[0]]
        earlier = rays["length"][pairs[1]] < rays["length"][pairs[0]]
        pairs = pairs[0][earlier], pairs[1][earlier]
        self._set_shapes(rays, blur, whole, pairs)
        self._set_odds(rays, blur.max(1), whole, owner, pairs)
        order = np.lexsort((-rays["odds"].max(1), owner))[place < MOST_RAYS]
        rays, count = rays[order], np.minimum(count, MOST_RAYS)
        rays["scatter"] = _scatter(rays, count)
        return rays, np.r_[0, np.cumsum(count)]

    @property
    def _allowance(self) -> float:
        """The factor on the stated deviations; it is tightened with caution."""
        return ALLOWANCE * max(self.trust, min(LEEWAY * self.trust, 1))

    def bending(self, rows: IntArray) -> FloatArray:
        """Deviation in rad to allow a shadowed first path, if no known heading can test it."""
        return EDGE_BEND * (self.standing.shadowed[rows] & (self.settings.heading == "unknown"))

    def _set_directions(self, rays: Record, snapshot: IntArray) -> tuple[FloatArray, BoolArray]:
        """Fill in the directions; return each end's deviation and whether both were measured."""
        rows, settings = rays["row"], self.settings
        measured = np.isfinite(self.table.value[rows, 0:4:2] + self.table.value[rows, 1:4:2])
        rise = np.full((len(rows), 2), 0 if settings.planar else np.nan)
        if not settings.planar and settings.clock == "known":
            # Where neither end measured a zenith, a known height gives the direct path's.
            slope = (self.known[HEIGHT] - rays["origin"][:, 2]) / self.standing.length[rows]
            rise = np.where(measured[:, :1] | measured[:, 1:], np.nan, slope[:, None] * [1, -1])
        direction, tangents, std = world_directions(
            self.table, rows, self.rotations[snapshot], rise, planar=settings.planar
        )
        std = np.hypot(self._allowance * std, ANGLE_FLOOR)
        std = np.hypot(std, self.bending(rows)[:, None, None, None])
        std[:, 0] = np.hypot(std[:, 0], settings.tx_rotation_std)
        if settings.height is not None and not settings.planar:
            lift = settings.tx_position_std / np.maximum(rays["length"], 1)
            std[..., 1] = np.hypot(std[..., 1], lift[:, None, None])
        seeing = np.isfinite(direction.sum((2, 3)))
        rays["direction"] = np.nan_to_num(direction) * seeing[..., None, None]
        rays["spread"] = np.nan_to_num(tangents * std[..., None]) * seeing[..., None, None, None]
        rays["blur"] = (rays["spread"][:, :, 0] ** 2).sum((2, 3))
        rays["lever"] = np.where(seeing.all(1), 0.5, seeing[:, 0])
        blur = np.where(seeing, std.max((2, 3)), 0)
        blur[~seeing.any(1) | np.isnan(self.standing.length[rows])] = np.inf
        return blur, (rays["lever"] == 0.5) & (measured.all(1) | settings.planar)

    def _set_shapes(
        self, rays: Record, blur: FloatArray, whole: BoolArray, pairs: tuple[IntArray, IntArray]
    ) -> None:
        """Find the marks of vertical walls and level ground; `pairs` are (later, earlier) paths."""
        rays["level"] = 1
        if self.settings.planar:
            return
        rise = rays["direction"][..., 2]
        variance = (rays["spread"][..., 2] ** 2).sum(-1) + 1e-12
        out, back = rise[:, 0, :, None], rise[:, 1, None]
        variance = variance[:, 0, :, None] + variance[:, 1, None]
        odds = LEVEL_SHARE / (1 - LEVEL_SHARE) * 0.4 / np.sqrt(variance)
        odds /= (1 + (out + back) ** 2 / (4 * variance)) ** 2.5
        rays["level"][whole] = (odds / (1 + odds)).reshape(-1, FOLDS)[whole]
        grounded = ((out - back) ** 2 < 9 * variance) & ((out + back) ** 2 > 9 * variance)
        rays["grounded"] = GROUNDED_ODDS * grounded.reshape(-1, FOLDS)
        later, earlier = (index[whole[pairs[0]] & whole[pairs[1]]] for index in pairs)
        azimuth = np.arctan2(rays["direction"][..., 1], rays["direction"][..., 0])
        gap = abs(wrap(azimuth[later] - azimuth[earlier])).min(2)
        alike = (gap < 0.01 + 2.5 * np.hypot(blur[later], blur[earlier])).all(1)
        # A bounce off the ground or a ceiling adds less than the path's slant to its length.
        slant = abs(rise[later]).max((1, 2)) ** 2 * abs(rays["length"][later]) + 1
        near = rays["length"][later] - rays["length"][earlier] < slant
        rays["twin"][later[alike & near & (blur[earlier].max(1) < SHARP)]] = True

    def _set_odds(
        self,
        rays: Record,
        blur: FloatArray,
        whole: BoolArray,
        owner: IntArray,
        pairs: tuple[IntArray, IntArray],
    ) -> None:
        """Fill in the prior odds of each reading."""
        rows, (later, earlier) = rays["row"], pairs
        loss, shortfall = self.standing.loss[rows], self.standing.shortfall[rows]
        distinct = ~rays["twin"] & (blur < BLURRED)
        rank = np.bincount(later, distinct[earlier], len(rows))
        walled = np.maximum(rays["level"].max(1), rays["twin"] | rays["grounded"].any(1))
        least = LEAST_WALL_ODDS * walled * (not self.settings.planar)
        single = np.maximum(SINGLE_ODDS - ODDS_PER_RANK * rank - ODDS_PER_DB * loss, least)
        gap = rays["length"][later] - rays["length"][earlier]
        ahead = (blur[earlier] < SHARP) & (gap > 3 * rays["length_std"][[later, earlier]].sum(0))
        preceded = np.bincount(later, ahead, len(rows)) > 0
        deficit = np.maximum(shortfall - REFLECTION_LOSS, 0)
        trusted = (deficit == 0) & (loss < REFLECTION_LOSS) & ~self.standing.overtaken[rows]
        alone = ~whole | (np.bincount(owner, distinct & (blur < 2 * SHARP))[owner] <= 1)
        direct = DIRECT_ODDS - DIRECT_ODDS_PER_DB * np.maximum(loss - REFLECTION_LOSS, 0)
        direct += ALONE_ODDS * (trusted & alone & ~preceded) + PRECEDED_ODDS * preceded
        straight = STRAIGHT_ODDS - STRAIGHT_PER_DB * deficit - 3 * self.standing.overtaken[rows]
        rays["straight"] = np.maximum(straight, 0)
        odds = np.empty((len(rows), 2, 2, 2))
        odds[:, 0] = np.where(self.standing.first[rows], direct, 2 * NEVER)[:, None, None]
        odds[:, 1] = np.where(whole, single, 2 * NEVER)[:, None, None]
        odds[:, :, 1] += np.array([DIRECT_BEHIND_TX_ODDS, BEHIND_TX_ODDS])[:, None]
        odds[:, 1, 1] += EARLY_BEHIND_TX_ODDS * (rank < 2)[:, None]
        odds[..., 1] += BEHIND_RX_ODDS
        if self.settings.heading == "unknown":
            mirrored = np.where(
                self.standing.first[rows] & ~self.standing.shadowed[rows], *MIRRORED_ODDS
            )
            odds[..., 1] += mirrored[:, None, None]
        odds[self.table.flags[rows] & PathFlag.AMBIGUOUS_ANGLE != 0] += FLAGGED_ODDS
        odds[:, 1] += _side_evidence(rays)
        odds[blur >= BLURRED] = NEVER
        odds[(rays["lever"] == 0) | ~rays["folded"], :, 1] = NEVER
        odds[(rays["lever"] == 1) | ~rays["folded"], :, :, 1] = NEVER
        # With only the arrival to go by, nothing can test the side that it came from.
        odds[rays["lever"] == 0, :, :, 1] += DIRECT_BEHIND_TX_ODDS - BEHIND_RX_ODDS
        rays["odds"] = np.maximum(odds, NEVER).reshape(-1, 2 * FOLDS)


def _side_evidence(rays: Record) -> FloatArray:
    """Log odds (ray, behind tx, behind rx) that a tilted array adds: a path is likelier level."""
    likelihood = 1 / np.maximum(1 - rays["level"], SURELY_LEVEL).reshape(-1, 2, 2)
    prior = np.exp(np.add.outer([0, BEHIND_TX_ODDS], [0, BEHIND_RX_ODDS]))
    typical = (likelihood * prior).sum((1, 2), keepdims=True) / prior.sum()
    return np.log(likelihood / typical) * rays["folded"][:, None, None]


def _scatter(rays: Record, count: IntArray) -> float:
    """How widely misread paths scatter the receiver: little down a street, far across a room."""
    place = places(count)
    leading = np.arange(len(rays)) - place
    others = (place > 0) & (place < 4) & (rays["lever"] == 0.5) & ~rays["twin"]
    front = rays["direction"][:, :, 0]
    cosine = (front[others] * front[leading[others]]).sum(-1)
    fan = np.median(np.arccos(cosine.clip(-1, 1)).mean(1)) if others.any() else 0
    return float(np.clip(SCATTER_PER_RAD * fan**2, *SCATTER_LIMITS))
