"""Decide how each path is read, with the help of the whole campaign.

Interpretations that single snapshots allow are followed along the tracks through a window, and
compete there. One that wins clearly is handed to the neighbouring windows, both ways in time.
"""

from dataclasses import dataclass

import numpy as np

from beamtrack.pipeline.dtypes import BoolArray, FloatArray, IntArray
from beamtrack.pipeline.geometry import ELLIPSOID_999

from ..directions import turn_about_vertical
from .evidence import DECISIVE
from .hypotheses import search_snapshots
from .kernels import Record
from .observability import enough_paths
from .propagation import follow_claim
from .rays import RaySource
from .records import BIAS, CLAIM, FOLDS, HEADING, MOST_RAYS, STATE, UNREAD

WINDOW = 256  # snapshots; bounds the work, and how far a mistake can reach before it is judged anew
STRIDE = 16  # snapshots between the searches that seed interpretations on a drive
SLOTS = 8  # interpretations kept for each snapshot
EFFORT = 24  # interpretations that are followed through a snapshot, on average, at most
HOPELESS = 12.0  # log odds behind the leader at which an interpretation is not worth following
JITTER = 2.0  # log odds by which noise alone makes one snapshot's score exceed a stretch's
MOST_DOUBT = 0.03  # odds against the best interpretation above which a snapshot is ambiguous
SAME_RANGE = 0.005  # of the range: so near, two claims agree whatever their deviations


@dataclass(frozen=True, eq=False, kw_only=True)
class Interpretation:
    """The best reading of a campaign.

    Attributes:
        reading: Of each path, (path,); see records.py.
        direction: Its departure and arrival under that reading, (path, end, 3).
        state: Where the final fit starts, (snapshot, 5).
        spread: Covariance of that position, (snapshot, 3, 3).
        enough: Snapshots whose own paths can fix a position, (snapshot,).
        ambiguous: Snapshots that have a position under more than one reading, (snapshot,).
    """

    reading: IntArray
    direction: FloatArray
    state: FloatArray
    spread: FloatArray
    enough: BoolArray
    ambiguous: BoolArray

    def settle(self, other: "Interpretation", owner: IntArray) -> None:
        """Take what is ambiguous here and clear in `other`; `owner` is each path's snapshot."""
        taken = self.ambiguous & other.enough & ~other.ambiguous
        for name in ("state", "spread", "enough", "ambiguous"):
            getattr(self, name)[taken] = getattr(other, name)[taken]
        for name in ("reading", "direction"):
            getattr(self, name)[taken[owner]] = getattr(other, name)[taken[owner]]


def interpret_campaign(source: RaySource, usable: IntArray, *, drive: bool) -> Interpretation:
    """Read some snapshots, each alone or, on a `drive`, as neighbours in the given order."""
    result = Interpretation(
        reading=np.full(len(source.table.value), UNREAD, np.int8),
        direction=np.zeros((len(source.table.value), 2, 3), np.float32),
        state=np.full((len(source.table.count), STATE), np.nan),
        spread=np.zeros((len(source.table.count), 3, 3)),
        enough=np.zeros(len(source.table.count), bool),
        ambiguous=np.zeros(len(source.table.count), bool),
    )
    starts = range(0, max(len(usable) - 1, min(len(usable), 1)), WINDOW - 1)
    windows = [usable[start : start + WINDOW] for start in starts]  # each shares its last snapshot
    # The settled claims on each window's first and last snapshot, and whether it is in doubt.
    ends: list[tuple[Record | None, Record | None]] = [(None, None)] * (len(windows) + 1)
    doubtful = np.zeros(len(windows), bool)
    for k, snapshots in enumerate(windows):
        window = _Window(source, snapshots, drive, ends[k - 1][1], None)
        ends[k], doubtful[k] = window.decide(result), not window.settled.all()
    for k in range(len(windows) - 2, -1, -1):
        if drive and doubtful[k] and ends[k + 1][0] is not None:
            window = _Window(source, windows[k], drive, ends[k - 1][1], ends[k + 1][0])
            ends[k] = window.decide(result)
    return result


class _Window:
    """The competing interpretations of consecutive snapshots."""

    def __init__(
        self,
        source: RaySource,
        snapshots: IntArray,
        drive: bool,
        first: Record | None,
        last: Record | None,
    ) -> None:
        self.snapshots, self.known, self.planar = snapshots, source.known, source.settings.planar
        self.free = np.isnan(self.known).astype(float)
        self.rays, self.offset = source.rays(snapshots)
        self.reach = self.rays["reach"][self.offset[:-1]]
        self.settled = np.zeros(len(snapshots), bool)
        everywhere = np.arange(len(snapshots))
        if not drive:
            self.claims = search_snapshots(self.rays, self.offset, everywhere, self.known, SLOTS)
            return
        self.claims = np.zeros((len(snapshots), SLOTS), CLAIM)
        self.claims["score"], self.claims["reading"] = -np.inf, UNREAD
        self.effort = EFFORT * len(snapshots)
        self.followed: dict[bytes, BoolArray] = {}
        for snapshot, seed in ((0, first), (len(snapshots) - 1, last)):
            if seed is not None:
                self._follow(snapshot, seed, trusted=True)
        searched = np.unique(np.r_[everywhere[::STRIDE], everywhere[-1]])
        self._seed(searched)
        for snapshot in np.setdiff1d(everywhere, searched):
            if not self.claims["score"][snapshot].max() > 0:
                self._seed(snapshot[None])

    def decide(self, result: Interpretation) -> tuple[Record | None, Record | None]:
        """Write the verdicts, and return the claims on the two ends if they are settled."""
        best = self.claims[np.arange(len(self.snapshots)), self.claims["score"].argmax(1)]
        found = best["score"] > -np.inf
        self.settled = found & (self._doubt(best, np.where(found, best["score"], 0)) < MOST_DOUBT)
        self._write(best, result)
        first, last = (best[end].copy() if self.settled[end] else None for end in (0, -1))
        return first, last

    def _doubt(self, best: Record, score: FloatArray) -> FloatArray:
        """The odds against each snapshot's best claim."""
        odds = np.exp(self.claims["score"] - score[:, None])
        elsewhere = ~self._agree(self.claims, best[:, None], self.reach[:, None])
        # A claim that agrees only by being far vaguer denies the reading that makes the best sharp.
        spread = np.einsum("...ii->...", self.claims["covariance"][..., :3, :3])
        vaguer = spread > DECISIVE**2 * np.einsum("sii->s", best["covariance"][:, :3, :3])[:, None]
        # Three estimates of the same odds: that too few paths were rightly read to fix anything.
        unplaced = np.exp(np.minimum(self._unplaced() - score, 0))
        unplaced = np.max([unplaced, best["doubt"], (odds * (vaguer & ~elsewhere)).max(1)], axis=0)
        return (odds * elsewhere).sum(1) + unplaced

    def _write(self, best: Record, result: Interpretation) -> None:
        """Enter each snapshot's best claim."""
        count, rays, snapshots = np.diff(self.offset), self.rays, self.snapshots
        reading = best["reading"][np.arange(MOST_RAYS) < count[:, None]]
        each = np.arange(len(rays))
        out, back = (
            rays["direction"][each, 0, reading >> 1 & 1],
            rays["direction"][each, 1, reading & 1],
        )
        turn = np.repeat(turn_about_vertical(best["mean"][:, HEADING]), count, axis=0)
        back = (turn @ back[..., None])[..., 0]
        enough = enough_paths(rays, self.offset, reading, out + back, self.free, planar=self.planar)
        result.reading[rays["row"]] = np.where(np.repeat(self.settled, count), reading, UNREAD)
        result.direction[rays["row"]] = np.stack([out, back], axis=1)
        result.state[snapshots], result.spread[snapshots] = (
            best["mean"],
            best["covariance"][:, :3, :3],
        )
        result.enough[snapshots], result.ambiguous[snapshots] = enough, enough & ~self.settled

    def _seed(self, snapshots: IntArray) -> None:
        """Search some snapshots, and follow what they allow, the most convincing first."""
        found = search_snapshots(self.rays, self.offset, snapshots, self.known, SLOTS)
        leads = found["score"] == found["score"].max(1, keepdims=True)
        for flat in np.argsort(-found["score"].ravel(), kind="stable"):
            index, slot = divmod(flat, SLOTS)
            snapshot, seed = snapshots[index], found[index, slot]
            held = self.claims[snapshot]
            if seed["score"] == -np.inf:
                break
            if not leads[index, slot] and seed["score"] < held["score"].max() - HOPELESS:
                continue
            if (
                self._agree(held, seed, self.reach[snapshot])
                & (held["score"] > seed["score"] - JITTER)
            ).any():
                continue
            self._follow(snapshot, seed, trusted=False)

    def _follow(self, snapshot: int, seed: Record, *, trusted: bool) -> None:
        """Add the claims that follow from a seed, unless the same tracks were followed to here."""
        tracks = self.rays["track"][self.offset[snapshot] : self.offset[snapshot + 1]]
        reading = seed["reading"][: len(tracks)]
        key = np.sort((2 * FOLDS * tracks + reading)[reading != UNREAD]).tobytes()
        if key in self.followed and self.followed[key][snapshot] and not self.free[HEADING]:
            return
        covered, claims = np.array([snapshot]), np.array([seed], CLAIM)
        if self.effort > 0:
            grown = follow_claim(self.rays, self.offset, snapshot, seed, self.free, trusted=trusted)
            reached = grown["score"] > -np.inf
            self.effort -= reached.sum()
            if not trusted:
                self.followed[key] = reached
            if trusted or reached.sum() > 1:
                covered, claims = np.flatnonzero(reached), grown[reached]
        scores = self.claims["score"][covered]
        better = claims["score"] > scores.min(1)
        self.claims[covered[better], scores.argmin(1)[better]] = claims[better]

    def _agree(self, claims: Record, other: Record, reach: FloatArray) -> BoolArray:
        """Whether claims put the receiver at the same place."""
        gap = claims["mean"][..., :3] - other["mean"][..., :3]
        floor = (SAME_RANGE * (reach - other["mean"][..., BIAS])) ** 2 + 1e-6
        spread = (claims["covariance"] + other["covariance"])[..., :3, :3]
        scaled = np.linalg.solve(spread + floor[..., None, None] * np.eye(3), gap[..., None])
        return (gap * scaled[..., 0]).sum(-1) < ELLIPSOID_999

    def _unplaced(self) -> FloatArray:
        """Log evidence that too few paths are single bounces to fix anything, (snapshot,)."""
        odds = np.exp(self.rays["odds"][:, FOLDS:]).sum(1) * ~self.rays["twin"]
        # Sums over all sets of one, two and three paths of the product of their odds (Newton).
        first, second, third = (
            np.add.reduceat(odds**power, self.offset[:-1]) for power in (1, 2, 3)
        )
        sets = [first, (first**2 - second) / 2, (first**3 - 3 * first * second + 2 * third) / 6]
        return np.log1p(np.sum(sets[: 1 + int(self.free[BIAS] + self.free[HEADING])], axis=0))
