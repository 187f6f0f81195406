"""Grow the solution from the snapshots that are sure by themselves, as in structure from motion.

Each round solves the graph, reads the paths at the states found, maps their tracks, and places the
snapshots that odometry or the map reaches. Where there are none, the surest of the others start
anew.
"""

from collections.abc import Sequence

import numpy as np

from ...dtypes import BoolArray, FloatArray, IntArray
from ..association.joint_hypotheses import SURE, Search
from ..association.priors import DIRECT, SINGLE, path_hypotheses
from ..measurement_model import LINE_OF_SIGHT, NONE, SCATTERER
from ..model import BIAS, HEADING, POSITION, RATES, Likelihood, Model
from ..observations import LENGTH, MOBILE_END, Observations
from ..ragged import begins
from ..rotations import turn_about_vertical
from ..single_bounce import nearest_share
from .floors import annealed_floors
from .graph import Estimate, Graph, StatePrior
from .landmarks import FEWEST_SIGHTINGS, STILL_SHARE, is_mapped, map_tracks, mappable, tracked
from .motion import Motion, fit_motion, timed_span
from .odometry import Odometer, gaps
from .reach import Reach, jumps
from .resection import resect
from .seeds import Seeds

ITERATIONS = 8  # of Gauss-Newton in a round, at most
MOST_ROUNDS = 100
ATTEMPTS = 2  # to place a snapshot that then proves undetermined
NEIGHBOURS = 3  # sightings to each side that vote on a single bounce: a coincidence is brief
LASTING = 6.0  # odds that such a vote adds: about five in six other paths would not last
REREAD = 0.1  # m: at a vaguer position, few single bounces stand out from chance
REFIT = 8  # a landmark is fitted anew when one in so many of its sightings is new
VAGUE_BEARING = 0.01  # rad: of unrelated bearings this vague, one pair in thirty meets


class Growth:
    """The solution of one stretch.

    Attributes:
        model: As given, with the floors on the angles that the paths ask for.
        estimate: The unknowns, and how each path is explained.
        placed: The snapshots that have a state.
        piece: Which paths of a track may share a landmark, (path,).
        motion: Joins the states once odometry has placed some, else None.
        chosen: The hypothesis of `search` that each path is read as, or -1.
    """

    def __init__(
        self,
        paths: Observations,
        time: FloatArray,
        model: Model,
        others: Likelihood,
        prior: StatePrior | None,
    ) -> None:
        self.declared, self.time, self.model, self.others = paths, time, model, others
        self.count = count = len(time)
        self.motion: Motion | None = None
        self.piece, self.tried = paths.track.copy(), np.zeros((2, count), bool)
        self.prior: StatePrior | None = None
        self.size = BIAS + paths.slots
        self.estimate = estimate = Estimate(
            state=np.zeros((count, self.size + RATES)),
            covariance=np.zeros((count, *(self.size + RATES,) * 2)),
            shared=model.shared.copy(),
            kind=np.full(len(paths), NONE),
            landmark=np.arange(len(paths)),
            point=np.zeros((len(paths), 3)),
            point_covariance=np.zeros((len(paths), 3, 3)),
        )
        self.placed, self.seeded = np.zeros((2, count), bool)
        self.doubt = np.full(count, np.inf)  # the odds against each seed that still stands
        self.attempts, self.chosen = np.zeros(count, int), np.full(len(paths), -1)
        self._prepare()
        fresh = self._seed()
        if prior is not None:
            fresh = np.union1d(fresh, self._adopt(prior, np.isin(prior.snapshot, fresh)))
        followed = fresh[:0]
        for turn in range(MOST_ROUNDS):
            if not len(fresh):
                break
            self.placed[fresh] = True
            if turn or prior is None:
                self.solve(followed=followed)
            while self._anneal():
                self._prepare()
                fresh = np.flatnonzero(self.placed)
                self.explain(fresh, mapped=False)
                self.solve()
            if model.drive:
                self.give_up(Reach(estimate, self.placed).unreachable(self.doubt, paths))
            self.explain(fresh, mapped=True)
            followed = self._follow()
            fresh = followed if len(followed) else self.resect()
            fresh = fresh if len(fresh) else self._seed()
        if (
            self.motion is not None
            and (vague := self.placed & (estimate.position_std > REREAD)).any()
        ):
            self.solve()  # single bounces that were read may now let others be
            self.explain(np.flatnonzero(vague), mapped=True)
        if self._by_chance():
            self.give_up(self.placed.copy())

    def give_up(self, lost: BoolArray) -> None:
        """Take snapshots out of the solution. The map may place them again."""
        self.placed[lost], self.doubt[lost] = False, np.inf
        self.estimate.kind[lost[self.paths.snapshot]] = NONE

    def _by_chance(self) -> bool:
        """Whether only vague bearings place the mobile, and seldom: some pairs always meet."""
        paths = self.paths
        ranged = paths.known[:, LENGTH].any() and not self.model.clock_free
        sights = self.estimate.kind == LINE_OF_SIGHT
        if ranged or paths.known[:, MOBILE_END].any() or not sights.any():
            return False
        heard = np.bincount(paths.snapshot, begins(paths.sounding), self.count) > 1
        vague = np.median(paths.blur[sights, 0]) > VAGUE_BEARING
        return bool(vague and 2 * self.placed[heard].sum() < heard.sum())

    def solve(self, *, everything: bool = False, followed: Sequence[int] | IntArray = ()) -> Graph:
        """Optimize the placed snapshots, and give up those that their paths do not determine."""
        estimate, paths = self.estimate, self.declared
        span = timed_span(self.time, self.placed)
        motion = self.motion.within(span) if self.motion and span else None
        graph = Graph(paths, self.model, estimate, self.placed, motion=motion, prior=self.prior)
        graph.unsettled = np.isin(graph.paths.snapshot, followed)
        # What other windows have settled need not move before the last solve.
        settled = self.others.information.any() and not self.model.noise.angle_floor.any()
        others = None if settled and not everything else self.others
        graph.optimize(ITERATIONS, others, everything=everything)
        self.paths = paths.corrected(estimate.shared)
        reach = np.zeros(self.count)
        np.maximum.at(
            reach,
            paths.snapshot,
            np.linalg.norm(estimate.state[paths.snapshot, POSITION] - paths.origin, axis=1),
        )
        self.placed &= estimate.position_std < reach
        estimate.kind[~self.placed[paths.snapshot]] = NONE
        return graph

    def resect(self) -> IntArray:
        """Place the snapshots that the map reaches, and return them."""
        fresh = resect(self.paths, self.model, self.estimate, self.placed, self.attempts < ATTEMPTS)
        self.placed[fresh] = True
        self.attempts[fresh] += 1
        return fresh

    def _follow(self) -> IntArray:
        """Carry a drive through a still scene into its gaps, and return the snapshots reached."""
        estimate, paths, placed = self.estimate, self.paths, self.placed.copy()
        timed, span = np.isfinite(self.time), timed_span(self.time, np.ones(self.count, bool))
        heard = np.isin(np.arange(self.count), paths.snapshot[paths.known[:, MOBILE_END.start]])
        if self.model.heading_free or not (heard & timed & ~placed).any() or span is None:
            return np.zeros(0, int)
        wanted, mapped = tracked(paths, estimate, placed)
        position = np.where(placed[:, None], estimate.state[:, POSITION], np.nan)
        leaps = jumps(self.time, position, estimate.covariance[:, POSITION, POSITION])
        if mapped < STILL_SHARE * wanted or len(leaps) or not timed_span(self.time, placed):
            return np.zeros(0, int)
        self.motion = self.motion or fit_motion(
            self.time, span, estimate.state, estimate.covariance, placed, self.model
        )
        odometer = Odometer(paths, self.model, self.motion)
        for order in gaps(placed[span]):
            edge = int(order[0] < order[-1]), order[~placed[order]][0]
            if self.placed[order].all() or self.tried[edge]:
                continue
            self.tried[edge] = True
            order = order[: np.flatnonzero(~self.placed[order])[-1] + 2]
            if found := odometer.follow(order, estimate, self.placed):
                found.enter(paths, estimate, self.placed, self.piece)
        return np.flatnonzero(self.placed & ~placed)

    def readings(self) -> tuple[IntArray, FloatArray]:
        """Each path as a line of sight, a scatterer of its own or neither, and its bounce point."""
        hypotheses, paths, rows = (
            self.search.hypotheses,
            self.paths,
            np.flatnonzero(self.chosen >= 0),
        )
        kind, point, member = (
            np.full(len(paths), NONE),
            np.zeros((len(paths), 3)),
            self.chosen[rows],
        )
        kind[rows] = np.array([LINE_OF_SIGHT, SCATTERER, NONE])[hypotheses.kind[member]]
        state = self.estimate.state[paths.snapshot[rows]]
        out, back = hypotheses.direction[member].swapaxes(0, 1)
        back = (turn_about_vertical(state[:, HEADING]) @ back[..., None])[..., 0]
        length = np.maximum(
            paths.value[rows, LENGTH] - state[np.arange(len(rows)), BIAS + paths.slot[rows]], 1e-3
        )
        share = nearest_share(out, back, length, state[:, POSITION] - paths.origin[rows]).clip(
            0.02, 0.98
        )[:, None]
        # The nearer end knows better where the bounce is.
        ends = (
            paths.origin[rows] + share * length[:, None] * out,
            state[:, POSITION] + (1 - share) * length[:, None] * back,
        )
        point[rows] = (1 - share) * ends[0] + share * ends[1]
        return kind, point * [1, 1, not self.model.planar]

    def _prepare(self) -> None:
        """Weigh the paths' hypotheses under the present poses and floors."""
        self.paths = self.declared.corrected(self.estimate.shared)
        self.search = Search(path_hypotheses(self.paths, self.model), self.count, self.model)
        self.seeds = Seeds(self.search, self.placed)
        self.chosen[:] = -1

    def _adopt(self, prior: StatePrior, known: BoolArray) -> IntArray:
        """Start from the states that a neighbouring window found; one of them holds the rest."""
        at = prior.snapshot[~known]
        self.estimate.state[at, : self.size] = prior.state[~known, : self.size]
        self.estimate.covariance[at, : self.size, : self.size] = prior.covariance[
            ~known, : self.size, : self.size
        ]
        self.prior, self.doubt[prior.snapshot] = prior.take(prior.holds), SURE
        return at

    def _seed(self) -> IntArray:
        """Enter the surest snapshots of those that are left, and return them."""
        verdicts, paths = self.search.verdicts, self.paths
        seeds = self.seeds.surest(~self.placed & ~self.seeded)
        self.seeded |= seeds
        self.doubt[seeds] = self.seeds.doubt()[seeds]
        self.estimate.state[seeds, : self.size] = verdicts.state[seeds]
        own = seeds[paths.snapshot]
        self.chosen[own] = verdicts.chosen[own]
        self._reset(own)
        return np.flatnonzero(seeds)

    def _reset(self, rows: BoolArray) -> None:
        """Explain some paths by their readings alone."""
        kind, point = self.readings()
        estimate = self.estimate
        estimate.kind[rows], estimate.point[rows], estimate.landmark[rows] = (
            kind[rows],
            point[rows],
            np.flatnonzero(rows),
        )

    def explain(self, fresh: IntArray, *, mapped: bool) -> None:
        """Read the paths of the `fresh` snapshots at their states, and map their tracks anew."""
        paths, estimate, hypotheses = self.paths, self.estimate, self.search.hypotheses
        fresh = fresh[self.placed[fresh]]
        new = np.isin(paths.snapshot, fresh)
        member, odds = self.search.read(
            fresh, estimate.state, estimate.covariance[:, : self.size, : self.size], 1 / LASTING
        )
        self.chosen[new], self.chosen[hypotheses.path[member]] = -1, member
        order = self.declared.by_track
        rows = order[self.placed[paths.snapshot[order]]]
        kind, track = np.r_[hypotheses.kind, -1][self.chosen[rows]], paths.track[rows]
        place, votes = (
            np.arange(len(rows)),
            np.r_[0, np.cumsum((kind == SINGLE) | (kind == DIRECT))],
        )
        first = np.maximum(place - NEIGHBOURS, np.searchsorted(track, track))
        stop = np.minimum(place + NEIGHBOURS + 1, np.searchsorted(track, track, "right"))
        agreeing, likely = (
            votes[stop] - votes[first],
            np.isin(rows, hypotheses.path[member[odds > 1]]),
        )
        kept = (2 * agreeing > stop - first) & (likely | (agreeing >= FEWEST_SIGHTINGS))
        self.chosen[rows[(kind == SINGLE) & ~kept & new[rows]]] = -1
        # A few more sightings of a landmark are no reason to fit it anew.
        placed, piece = self.placed[paths.snapshot], self.piece
        few = np.bincount(piece, new)[piece] < np.bincount(piece, placed)[piece] / REFIT
        touched = np.isin(piece, piece[new & ~(few & is_mapped(estimate))]) & placed
        self._reset(touched)
        if mapped:
            wanted = (estimate.kind == SCATTERER) | (estimate.kind == NONE) & mappable(paths)
            rows = np.flatnonzero(touched & wanted)
            map_tracks(paths, self.model, estimate, rows, self.piece[rows])

    def _anneal(self) -> bool:
        """Lower the floors on the angles, and say if any fell."""
        noise = self.model.noise
        floor = annealed_floors(self.paths, self.estimate, noise.angle_floor)
        self.model = self.model.with_floor(floor)
        return bool((floor < noise.angle_floor).any())
