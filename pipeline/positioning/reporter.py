"""From a window's estimates to its positions and their honest covariances."""

import numpy as np

from ..dtypes import FloatArray, IntArray
from ..geometry import ELLIPSOID_999, KNOWN_COORDINATE, squared_distance, wrap
from .measurement_model import ANCHOR, LINE_OF_SIGHT, MIRROR, NONE, SCATTERER
from .model import BIAS, HEADING, HEIGHT, OFFSET, POSITION, VELOCITY, Model, by_station
from .observations import Observations
from .results import KINDS, LANDMARK_KINDS, Landmarks
from .slam.graph import Graph
from .slam.growth import Growth
from .slam.trajectory import bridge
from .snapshot_fix import SnapshotFit
from .solution import ByPath, BySnapshot
from .stretches import Stretch
from .variance_components import echo_variance, widening

SAME_PLACE = 0.1  # m: so near, two positions agree whatever their deviations


class Reporter:
    """Turns estimates into results: widened where paths disagree, with what is shared added."""

    def __init__(
        self, stretch: Stretch, paths: Observations, model: Model, shared: FloatArray, misfit: float
    ) -> None:
        self.paths, self.model, self.shared, self.count = paths, model, shared, len(stretch.time)
        # Paths that agree better than stated are read so, but their ellipses stay as stated.
        self.stated = max(model.noise.scale**-2, 1)
        self.general = max(misfit, 1)
        self.stations = paths.origin[np.unique(paths.link, return_index=True)[1]]
        self.plane = np.zeros(self.count)
        if model.planar:
            for link, own in zip(stretch.links, stretch.snapshots, strict=True):
                height = link.poses.tx_position[:, HEIGHT] if model.height is None else model.height
                self.plane[own] = np.where(np.isnan(height), self.plane[own], height)

    def _total(self, own: FloatArray, sensitivity: FloatArray) -> FloatArray:
        return own + sensitivity @ self.shared @ sensitivity.mT

    def _spatial(
        self, own: FloatArray, sensitivity: FloatArray, state: FloatArray | None = None
    ) -> FloatArray:
        """The covariance of points, or of the mobile at `state`; invertible at a known height."""
        total = self._total(own[:, POSITION, POSITION], sensitivity[:, POSITION])
        if state is not None:
            # A long ellipse bends about the station, by its squared length over the range.
            reach = np.linalg.norm(state[:, None, POSITION] - self.stations, axis=2).min(1)
            size = np.einsum("sii->s", total)
            size = size * np.minimum(size / (self.stated * reach + 1e-9) ** 2, 1)
            total += size[:, None, None] * np.diag(self.model.free(1)[POSITION])
        if self.model.planar or (state is not None and self.model.height is not None):
            lift = by_station(self.model.prior_std)[0, HEIGHT] * (self.model.height is None)
            total[:, HEIGHT, HEIGHT] += KNOWN_COORDINATE**2 + lift**2
        return total

    def fixes(self, fit: SnapshotFit, growth: Growth, into: BySnapshot) -> None:
        """Enter each snapshot's own position, clocks and heading."""
        paths, estimate, verdicts = self.paths, fit.estimate, growth.search.verdicts
        read = estimate.kind != NONE
        self.known = np.where(
            np.bincount(paths.snapshot, read & ~paths.stated, self.count) > 0, np.nan, 1
        )
        factor, into.widened[:] = widening(fit.misfit, fit.freedom, self.general)
        self.factor = factor * self.stated * self.known
        own, graph = estimate.covariance * self.factor[:, None, None], growth.estimate
        fixed = (
            fit.determined[:, 0]
            & growth.placed
            & growth.search.determines(growth.chosen[read & (growth.chosen >= 0)], graph.state)
        )
        # A fit that leaves the state that its paths were read at has followed noise.
        leeway = (estimate.covariance * factor[:, None, None] + graph.covariance)[
            :, POSITION, POSITION
        ]
        leeway += SAME_PLACE**2 * np.eye(3)
        fixed &= (
            squared_distance((estimate.state - graph.state)[:, POSITION], leeway) < ELLIPSOID_999
        )
        into.position[fixed] = (estimate.state[:, POSITION] + self.plane[:, None] * [0, 0, 1])[
            fixed
        ]
        self.echo = echo_variance(paths, estimate.kind, self.count)[:, None, None]
        self.echo = self.echo * np.diag(self.model.free(1)[POSITION])
        own[:, POSITION, POSITION] += self.echo
        into.covariance[fixed] = self._spatial(
            own[fixed], fit.state_sensitivity[fixed], estimate.state[fixed]
        )
        into.ambiguous[:] = ~growth.placed & verdicts.placed
        into.widened[~fixed] = False
        into.explained[paths.snapshot[read], paths.link[read]] = True
        std = np.sqrt(np.einsum("sii->si", self._total(own, fit.state_sensitivity)))
        if self.model.heading_free:
            told = fit.determined[:, HEADING]
            into.heading[told] = np.c_[wrap(estimate.state[:, HEADING]), std[:, HEADING]][told]
        told = fit.determined[paths.snapshot, BIAS + paths.slot] & (
            read | (self.model.clock == "drift")
        )
        at, link, slot = paths.snapshot[told], paths.link[told], BIAS + paths.slot[told]
        offset = by_station(np.arange(len(self.shared)))[link, OFFSET]
        slope = fit.state_sensitivity[at, slot] + np.eye(len(self.shared))[offset]
        total = self._total(own[at, slot, slot, None, None], slope[:, None])[:, 0, 0]
        given = (estimate.covariance * factor[:, None, None])[at, slot, slot]
        into.bias[at, link] = np.c_[
            estimate.state[at, slot] + estimate.shared[offset], np.sqrt(total), np.sqrt(given)
        ]

    def bounces(
        self, fit: SnapshotFit, snapshots: BySnapshot, into: ByPath, rows: IntArray
    ) -> None:
        """Enter each path's kind and its bounce point."""
        estimate, at = fit.estimate, self.paths.snapshot
        into.kind[rows[estimate.kind == LINE_OF_SIGHT]] = KINDS.index("direct")
        into.kind[rows[estimate.kind == SCATTERER]] = KINDS.index("single")
        own = (estimate.kind == SCATTERER) & np.isfinite(snapshots.position[at, 0])
        into.bounce[rows[own]] = estimate.point[own] + self.plane[at[own], None] * [0, 0, 1]
        covariance = estimate.point_covariance[own] * self.factor[at[own], None, None]
        into.bounce_covariance[rows[own]] = self._spatial(covariance, fit.point_sensitivity[own])

    def trajectory(self, graph: Graph, fit: SnapshotFit, lasting: float, into: BySnapshot) -> None:
        """Enter the smoothed states. The `lasting` share of a fix's error is not averaged away."""
        estimate, active = graph.estimate, graph.state_index[:, 0] >= 0
        factor = self.general * self.stated * (1 if graph.paths.stated.all() else np.nan)
        own, sensitivity = (
            factor * estimate.covariance[active],
            graph.sensitivity[graph.state_index[active]],
        )
        kept = bridge(
            fit.estimate.covariance[:, POSITION, POSITION], np.isfinite(into.position[:, 0])
        )
        own[:, POSITION, POSITION] += lasting * factor * kept[active] + self.echo[active]
        into.smooth[active] = (estimate.state[:, POSITION] + self.plane[:, None] * [0, 0, 1])[
            active
        ]
        into.smooth_covariance[active] = self._spatial(own, sensitivity, estimate.state[active])
        into.velocity[active] = estimate.state[active, VELOCITY]
        into.velocity_covariance[active] = self._total(
            own[:, VELOCITY, VELOCITY], sensitivity[:, VELOCITY]
        )

    def landmarks(self, graph: Graph, core: slice, rows: IntArray) -> Landmarks:
        """The landmarks that the core sees."""
        estimate, inside = graph.estimate, np.zeros(self.count, bool)
        inside[core] = True
        seen = graph.rows[
            (graph.kind != LINE_OF_SIGHT) & ~graph.lone & inside[graph.paths.snapshot]
        ]
        label, first, sightings = np.unique(
            estimate.landmark[seen], return_index=True, return_counts=True
        )
        path, index = seen[first], graph.point_index[np.searchsorted(graph.landmarks, label)]
        factor = (
            self.general * self.stated * np.where(self.paths.stated[path], 1, np.nan)[:, None, None]
        )
        return Landmarks(
            station=self.paths.link[path],
            kind=np.array(LANDMARK_KINDS)[
                1 - np.isin(graph.kind[np.searchsorted(graph.rows, path)], (MIRROR, ANCHOR))
            ],
            position=estimate.point[label]
            + self.plane[self.paths.snapshot[path], None] * [0, 0, 1],
            covariance=self._spatial(
                factor * estimate.point_covariance[label], graph.sensitivity[index]
            ),
            sightings=sightings,
            track=rows[path],
        )
