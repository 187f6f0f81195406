"""What a window finds, and the small merge of the windows of a campaign."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ..dtypes import BoolArray, FloatArray, IntArray
from ..numerics.gaussian import Likelihood
from .aiding.window import Aided
from .landmarks import MOST_PARTS
from .model import Model
from .results import KINDS, Landmarks, Surfaces
from .stretches import Stretch
from .surfaces import merge_surfaces

Rows = TypeVar("Rows")
RIVALLED = 10.0  # times its variance: a rival that adds this much is worth a note


@dataclass(frozen=True, eq=False, kw_only=True)
class BySnapshot:
    """A row for each snapshot, NaN where a thing is not known; see `Fixes` and `Smoothed`.

    Attributes:
        bias: m: each link's clock bias and its deviation.
        ambiguous: Whether only a doubtful joint hypothesis would place it.
        widened: Whether its own residuals widened its covariance.
        placed: Whether the graph has it, which `state` and `state_covariance` are of.
        rivalled: Whether another solution, which fits nearly as well, widened its ellipses.
        given: Whether it owes that to a neighbouring window.
        explained: For each link, whether a path is a line of sight or a single bounce.
    """

    position: FloatArray
    covariance: FloatArray
    bias: FloatArray
    heading: FloatArray
    ambiguous: BoolArray
    widened: BoolArray
    rivalled: BoolArray
    explained: BoolArray
    smooth: FloatArray
    smooth_covariance: FloatArray
    velocity: FloatArray
    velocity_covariance: FloatArray
    placed: BoolArray
    given: BoolArray
    state: FloatArray
    state_covariance: FloatArray

    @classmethod
    def empty(cls, count: int, links: int) -> "BySnapshot":
        """Nothing is known."""
        shapes = dict.fromkeys(("position", "smooth", "velocity"), (3,)) | {
            "bias": (links, 2),
            "heading": (2,),
        }
        shapes |= dict.fromkeys(("covariance", "smooth_covariance", "velocity_covariance"), (3, 3))
        shapes |= {"state": (4 + links,), "state_covariance": (4 + links,) * 2}
        fields: dict[str, Any] = {
            name: np.full((count, *shape), np.nan) for name, shape in shapes.items()
        }
        fields |= {
            name: np.zeros(count, bool)
            for name in ("ambiguous", "widened", "rivalled", "placed", "given")
        }
        return cls(**fields, explained=np.zeros((count, links), bool))

    def allow_for(self, share: float, position: FloatArray, covariance: FloatArray) -> None:
        """Add the second moment of another solution, which has this probability."""
        index, before = np.arange(len(position)), np.einsum("sii->s", self.smooth_covariance)
        for own, spread in (
            (self.position, self.covariance),
            (self.smooth, self.smooth_covariance),
        ):
            gap = position - own
            moment = gap[:, :, None] * gap[:, None] + np.nan_to_num(covariance)
            if (both := np.isfinite(gap).all(1)).any():
                # Where the other has no position, the gap may lie in any direction.
                size = np.interp(index, index[both], np.einsum("sii->s", moment[both]))
                spread += share * np.where(
                    both[:, None, None], moment, size[:, None, None] * np.eye(3)
                )
        self.rivalled[:] |= np.einsum("sii->s", self.smooth_covariance) > RIVALLED * before


@dataclass(frozen=True, eq=False, kw_only=True)
class ByPath:
    """A row for each path of the links' tables; `kind` is a place in `KINDS`."""

    kind: IntArray
    track: IntArray
    bounce: FloatArray
    bounce_covariance: FloatArray
    bounces: IntArray
    surfaces: IntArray

    @classmethod
    def empty(cls, count: int) -> "ByPath":
        """Nothing is known, and each path is a track of its own."""
        return cls(
            kind=np.full(count, KINDS.index("other"), np.int8),
            track=np.arange(count),
            bounce=np.full((count, 3), np.nan),
            bounce_covariance=np.full((count, 3, 3), np.nan),
            bounces=np.full(count, -1, np.int8),
            surfaces=np.full((count, MOST_PARTS), -1, np.int32),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """What a window says of the assumptions.

    Attributes:
        model: The clock, the noise and the shared unknowns that it found.
        likelihood: Of the shared unknowns, from its core.
        identification: Log odds that its positions are not just any of the right shape.
        score: Log odds of its core's paths as they are explained, against clutter.
        misfit: Typical chi-square over what the model's noise gives.
        clock_unchecked: Whether a known clock fits, and one with an offset as well.
        contradicted: Snapshots in which each link's first path cannot have come from its declared
            station, less those in which it can, (link,).
        aided: What became of the floor plan, the odometry and the marks.
    """

    model: Model
    likelihood: Likelihood
    identification: float = -np.inf
    score: float = 0.0
    misfit: float = 1.0
    clock_unchecked: bool = False
    contradicted: IntArray | int = 0
    aided: Aided = field(default_factory=Aided)


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """Of a window, or of the campaign. A landmark's `track` is the row of one of its paths."""

    snapshots: BySnapshot
    paths: ByPath
    landmarks: Landmarks = field(default_factory=lambda: no_landmarks())
    surfaces: Surfaces = field(default_factory=Surfaces.none)
    findings: tuple[Findings, ...]

    @property
    def likelihood(self) -> Likelihood:
        """Of the shared unknowns, from all windows."""
        return Likelihood.total([each.likelihood for each in self.findings])


def settled(findings: Sequence[Findings], model: Model) -> bool:
    """Whether the windows that found anything have this model's clock, and nothing is off."""
    clocks = {each.model.clock for each in findings if each.likelihood.information.any()}
    return clocks <= {model.clock} and not model.prior_std.any()


def no_landmarks() -> Landmarks:
    """An empty map."""
    none = np.zeros(0, int)
    return Landmarks(
        station=none,
        kind=np.zeros(0, "U16"),
        position=np.zeros((0, 3)),
        covariance=np.zeros((0, 3, 3)),
        sightings=none,
        track=none,
    )


def copy_rows(target: Rows, rows: Any, source: Rows, chosen: Any) -> None:
    """Copy some rows of every field."""
    for name, values in vars(target).items():
        values[rows] = getattr(source, name)[chosen]


def merge_windows(
    campaign: Stretch, windows: Sequence[tuple[IntArray, slice]], parts: Sequence[Solution]
) -> Solution:
    """Take each window's core, and join the tracks and landmarks that cross its edges."""
    snapshot = campaign.path_snapshot
    snapshots, paths = (
        BySnapshot.empty(len(campaign.time), len(campaign.links)),
        ByPath.empty(len(snapshot)),
    )
    done, maps, first, mapped = np.zeros(len(campaign.time), bool), [], 0, 0
    for (chosen, core), part in zip(windows, parts, strict=True):
        rows = campaign.path_rows(chosen)
        earlier = np.flatnonzero(done[snapshot[rows]])
        done[chosen[core]] = True
        own = np.setdiff1d(np.flatnonzero(done[snapshot[rows]]), earlier, assume_unique=True)
        # A track goes on as the one that its last path before the core belongs to.
        number, latest = first + np.arange(len(rows)), np.full(len(rows), -1)
        np.maximum.at(latest, part.paths.track[earlier], earlier)
        heirs = np.flatnonzero(latest >= 0)
        heirs = heirs[np.argsort(-latest[heirs])]
        heirs = heirs[np.unique(paths.track[rows[latest[heirs]]], return_index=True)[1]]
        number[heirs] = paths.track[rows[latest[heirs]]]
        copy_rows(snapshots, chosen[core], part.snapshots, core)
        copy_rows(paths, rows[own], part.paths, own)
        paths.surfaces[rows[own]] += (part.paths.surfaces[own] >= 0) * mapped
        mapped += len(part.surfaces.sightings)
        paths.track[rows[own]] = number[part.paths.track[own]]
        maps.append(vars(part.landmarks) | {"track": rows[part.landmarks.track]})
        first += len(rows)
    _, born, track = np.unique(paths.track, return_index=True, return_inverse=True)
    paths.track[:] = np.argsort(np.argsort(born))[track]
    joined = {name: np.concatenate([each[name] for each in maps]) for name in maps[0]}
    joined["track"] = paths.track[joined["track"]]
    findings = tuple(each for part in parts for each in part.findings)
    each = [vars(part.surfaces) for part in parts]
    surfaces, heir = merge_surfaces(
        Surfaces(**{n: np.concatenate([e[n] for e in each]) for n in each[0]})
    )
    paths.surfaces[:] = np.r_[heir, -1][paths.surfaces]
    return Solution(
        snapshots=snapshots,
        paths=paths,
        surfaces=surfaces,
        landmarks=_distinct(Landmarks(**joined)),
        findings=findings,
    )


def _distinct(landmarks: Landmarks) -> Landmarks:
    """One landmark for each track, the sharpest, with the sightings of those that agree with it."""
    size = np.nan_to_num(np.einsum("lii->l", landmarks.covariance))
    order = np.lexsort((size, landmarks.track))
    best = order[np.searchsorted(landmarks.track[order], landmarks.track)]
    same = ((landmarks.position - landmarks.position[best]) ** 2).sum(1) <= 25 * size
    owner = np.where(same, best, np.arange(len(best)))
    kept = order[owner[order] == order]
    fields = {name: values[kept] for name, values in vars(landmarks).items()}
    return Landmarks(
        **fields
        | {"sightings": np.bincount(owner, landmarks.sightings, len(owner))[kept].astype(int)}
    )
