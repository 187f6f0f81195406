"""The runs of snapshots whose own paths give a state to begin from."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...dtypes import BoolArray, FloatArray, IntArray
from ..association.joint_hypotheses import MOST_DOUBT, SURE, Search
from ..association.priors import path_hypotheses
from ..model import POSITION, Model
from ..observations import Observations
from ..rotations import dot

FEWEST_SIGHTINGS = 4  # snapshots of a run that is no coincidence, and the longest hole in one
SAME_PLACE = 0.1  # m: so near, two positions agree whatever their deviations
IMAGE_PROOF = 3  # stations that seldom all see one wall; a straight path counts for as many
MOST_JUMPS = 0.02  # of the steps: with more, the snapshots are no drive
JUMP = 3.0  # usual steps, and deviations, by which a step must exceed the usual to be no motion


@dataclass(frozen=True, eq=False, kw_only=True)
class Seeds:
    """What the search within each snapshot found.

    Attributes:
        state: Without its rates, (snapshot, state).
        covariance: (snapshot, state, state).
        doubt: The odds against it; infinite where there is none, (snapshot,).
        determined: Whether it fixes the position well, (snapshot,).
        proven: Whether it rests on lines of sight that no mirror image could fake, (snapshot,).
        crossing: Where the mobile may pass behind an array, and seem to turn back, (snapshot,).
    """

    state: FloatArray
    covariance: FloatArray
    doubt: FloatArray
    determined: BoolArray
    proven: BoolArray
    crossing: BoolArray

    @property
    def sure(self) -> BoolArray:
        """The snapshots that need no others."""
        return self.determined & (self.doubt < MOST_DOUBT)

    @property
    def leaping(self) -> bool:
        """Whether the proven snapshots jump about too often for a drive."""
        ends = np.sort([run[[0, -1]] for run in self.runs(self.proven)], axis=None)
        jumps = np.diff(ends[1:-1].reshape(-1, 2)) <= FEWEST_SIGHTINGS
        return bool(jumps.sum() > max(self.proven.sum() * MOST_JUMPS, 2))

    def runs(self, wanted: BoolArray) -> list[IntArray]:
        """The `wanted` snapshots as runs that continuous motion joins, the most credible first."""
        at = np.flatnonzero(wanted & np.isfinite(self.doubt))
        runs = runs_of(at, self.state, self.covariance, np.cumsum(self.crossing))
        return sorted(runs, key=lambda run: -np.log1p(1 / (self.doubt[run] + SURE)).sum())


def runs_of(
    at: IntArray, state: FloatArray, covariance: FloatArray, part: IntArray | None = None
) -> list[IntArray]:
    """Cut the snapshots `at` where the mobile leaps, at holes, and where their `part` changes."""
    std = np.sqrt(np.einsum("sii->s", covariance[at][:, POSITION, POSITION]))
    step, apart = np.linalg.norm(np.diff(state[at, POSITION], axis=0), axis=1), np.diff(at)
    usual = np.median(step / apart) if len(step) else 0.0
    cut = (step > JUMP * (usual * apart + np.hypot(std[1:], std[:-1]))) | (apart > FEWEST_SIGHTINGS)
    cut |= part is not None and np.diff(part[at]) > 0
    return np.split(at, np.flatnonzero(cut) + 1) if len(at) else []


def find_seeds(paths: Observations, model: Model, wanted: BoolArray, *, bounces: bool) -> Seeds:
    """Search the `wanted` snapshots from their lines of sight, or from their `bounces` too."""
    search = Search(path_hypotheses(paths.scaled(model.noise.scale), model), len(wanted), model)
    search.run(np.flatnonzero(wanted), without_sight=False)
    if bounces:
        search.run(np.flatnonzero(wanted & search.unsettled()), without_sight=True)
    verdicts, sights, doubt = search.verdicts, search.sights(), search.doubt()
    ends = np.where(search.hypotheses.two_ended[sights], IMAGE_PROOF, 1)
    checked = np.bincount(paths.snapshot[sights], ends, len(wanted)) >= IMAGE_PROOF
    # One antenna is nearest to the plane of the only array in sight, within a few steps.
    position, height = verdicts.state[:, POSITION], np.full(len(wanted), np.inf)
    at, ahead = paths.snapshot[sights], paths.mirror[sights, 0]
    lone = (np.bincount(at, ends)[at] == 1) & paths.folded[sights, 0]
    height[at[lone]] = abs(dot(position[at] - paths.origin[sights], ahead))[lone]
    step = np.median(np.linalg.norm(np.diff(position[np.unique(at)], axis=0), axis=1).tolist() or 0)
    near = np.pad(height, 2 * FEWEST_SIGHTINGS, "edge")
    lowest = height == sliding_window_view(near, 4 * FEWEST_SIGHTINGS + 1).min(1)
    return Seeds(
        crossing=lowest & (height < FEWEST_SIGHTINGS * step),
        state=verdicts.state,
        covariance=verdicts.covariance,
        doubt=np.where(verdicts.placed | verdicts.roughly, doubt, np.inf),
        determined=verdicts.placed,
        proven=verdicts.placed & checked & (doubt < SURE),
    )
