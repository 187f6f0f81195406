"""From a window's estimates to its positions, its map, and their honest covariances."""

from dataclasses import replace

import numpy as np

from ..dtypes import BoolArray, FloatArray, IntArray
from ..geometry import ELLIPSOID_999, KNOWN_COORDINATE, squared_distance, wrap
from .association.priors import LYING
from .landmarks import ANCHOR, IMAGE, REFLECTIONS, SCATTERED
from .measurement_model import BY_PARTS, BY_RATES, GATES
from .model import BIAS, HEADING, HEIGHT, OFFSET, POSITION, SHIFT, VELOCITY, by_station
from .observations import MOBILE_END, RATE
from .ragged import nearest_marked
from .results import KINDS, LANDMARK_KINDS, Landmarks, Surfaces
from .rotations import UP, dot
from .slam.seeds import FEWEST_SIGHTINGS, SAME_PLACE
from .slam.state import Slam
from .snapshot_fix import fit_snapshots, snapshot_graph
from .solution import ByPath, BySnapshot
from .stretches import Stretch
from .surfaces import outlined, routes, sources
from .variance_components import (
    LASTS,
    echo_variance,
    fit_noise,
    persistence,
    typical_misfit,
    widening,
)

LEAST_SEEN = 8  # reflections off a plane, for it to be listed
FACETS = 0.03  # of the way: the slip of a track that only broken facades carry
UNSEEN_TURN = 0.3  # of the way: a right angle is then at the rim of the 99.9 % ellipsoid
WALL_LOSS = 12.0  # dB under free space: concrete, brick and glass lose less in one reflection
NUDGE = 1e-6  # m and rad, for finite differences


class Reporter:
    """Turns estimates into results: widened where paths disagree, with what is shared added."""

    def __init__(self, stretch: Stretch, slam: Slam) -> None:
        self.stretch, self.slam, self.graph = stretch, slam, slam.graph
        self.model, self.estimate = model, estimate = slam.model, slam.estimate
        self.paths = paths = slam.paths.corrected(estimate.shared)
        self.shared = (
            self.graph.shared.covariance + np.eye(len(estimate.shared)) * model.lasting_std**2
        )
        self.stations = paths.origin[np.unique(paths.link, return_index=True)[1]]
        self.lift = np.zeros((len(stretch.time), 3))  # of the plane of a planar problem
        for link, own in zip(stretch.links, stretch.snapshots, strict=True):
            height = link.poses.tx_position[:, HEIGHT] if model.height is None else model.height
            self.lift[own, HEIGHT] = np.fmax(height, np.nan_to_num(height)) * model.planar
        planes = np.where((estimate.kind == REFLECTIONS)[:, None], estimate.parts, -1)
        mobile = estimate.state[paths.snapshot, POSITION]
        self.planes, self.points = routes(planes, paths.origin, mobile, estimate.map)
        self.source = sources(estimate.kind, estimate.parts, paths.origin, estimate.map)
        # A bounce that the map contradicts has merged with another path, and spoils a fix.
        graph, self.sound = self.graph, estimate.copy()
        failed = (graph.residuals()[:, :RATE] ** 2).sum(1) > GATES[graph.used[:, :RATE].sum(1)]
        self.sound.forget(graph.rows[failed & (graph.parts[:, 0] >= 0)])
        alone = snapshot_graph(slam.paths, model, self.sound)
        for _ in range(2 * (paths.weakness != 1).any()):  # nominal deviations, without the map
            alone.optimize()
            alone = snapshot_graph(slam.paths, replace(model, noise=fit_noise(alone)), self.sound)
        self.fit = fit = fit_snapshots(stretch, alone)
        self.misfit = typical_misfit(fit.misfit, fit.freedom)
        # Paths that agree better than stated are read so, but their ellipses stay as stated.
        self.stated = max(model.noise.scale**-2, 1) if self.graph.paths.stated.all() else np.nan
        self.factor = max(self.misfit, 1) * self.stated
        self.axes = np.diag(model.free(1)[POSITION])
        # Level arrays at one height see the scene and its image in their plane alike.
        lying = (paths.mirror[:, 0, HEIGHT] > LYING).all() and not paths.known[:, MOBILE_END].any()
        self.unsided = lying and np.ptp(self.stations[:, HEIGHT]) < SAME_PLACE
        self.echo = echo_variance(paths, estimate.bounces == 0, len(self.lift))[:, None, None]
        if by_station(estimate.shared)[:, OFFSET].any():  # a merged echo passes for an offset
            self.echo[:] = self.echo.max()

    def _total(self, own: FloatArray, sensitivity: FloatArray) -> FloatArray:
        return own + sensitivity @ self.shared @ sensitivity.mT

    def _spatial(
        self, own: FloatArray, sensitivity: FloatArray, state: FloatArray | None = None
    ) -> FloatArray:
        """The covariance of points, or of the mobile at `state`; invertible at a known height."""
        total = self._total(own[:, POSITION, POSITION], sensitivity[:, POSITION])
        if state is not None:
            # An ellipse that is long across the line to the station bends about it.
            way = state[:, None, POSITION] - self.stations
            way = way[np.arange(len(way)), dot(way, way).argmin(1)]
            square = dot(way, way) + 1e-9
            size = np.einsum("sii->s", total) - dot(way, dot(total, way[:, None])) / square
            total += (size * np.minimum(size / self.stated**2 / square, 1))[
                :, None, None
            ] * self.axes
            if self.unsided:
                total[:, HEIGHT, HEIGHT] += 2 * way[:, HEIGHT] ** 2 * self.axes[HEIGHT, HEIGHT]
        if self.model.planar or (state is not None and self.model.height is not None):
            lift = by_station(self.model.prior_std)[0, HEIGHT] * (self.model.height is None)
            total[:, HEIGHT, HEIGHT] += KNOWN_COORDINATE**2 + lift**2
        return total

    def fixes(self, into: BySnapshot, by_path: ByPath, rows: IntArray) -> None:
        """Enter each snapshot's own position, clocks and heading, and its paths' bounces."""
        fit, graph, whole = self.fit, self.fit.graph, self.estimate
        estimate, paths = graph.estimate, graph.paths
        factor, widened = widening(fit.misfit, fit.freedom, max(self.misfit, 1))
        own = estimate.covariance * factor[:, None, None]
        # A fit that leaves the state that its paths were read at has followed noise.
        leeway = (own + whole.covariance)[:, POSITION, POSITION] + SAME_PLACE**2 * np.eye(3)
        distance = squared_distance((estimate.state - whole.state)[:, POSITION], leeway)
        fixed = fit.determined[:, 0] & (distance < ELLIPSOID_999)
        stated = max(graph.model.noise.scale**-2, 1) + 0 * self.stated
        own *= stated
        own[:, POSITION, POSITION] += self.echo * self.axes
        sensitivity = graph.sensitivity[graph.state_index]
        into.position[fixed] = (estimate.state[:, POSITION] + self.lift)[fixed]
        into.covariance[fixed] = self._spatial(own, sensitivity, estimate.state)[fixed]
        into.widened[:], into.explained[paths.snapshot, paths.link] = widened & fixed, True
        if self.model.heading_free:
            std = self._total(own, sensitivity)[:, HEADING, HEADING] ** 0.5
            told = fit.determined[:, HEADING]
            into.heading[told] = np.c_[wrap(estimate.state[:, HEADING]), std][told]
        at, link = np.nonzero(into.explained | (self.model.clock == "drift"))
        slot, offset = BIAS + self.model.slot(link), by_station(np.arange(len(self.shared)))[link]
        slope = sensitivity[at, slot] + np.eye(len(self.shared))[offset[:, OFFSET]]
        std = self._total(own[at, slot, slot, None, None], slope[:, None])[:, 0, 0] ** 0.5
        bias = np.c_[estimate.state[at, slot] + estimate.shared[offset[:, OFFSET]], std]
        into.bias[at, link] = np.where(fit.determined[at, slot, None], bias, np.nan)
        by_path.bounces[rows] = bounces = whole.bounces
        for count, kind in enumerate(("direct", "single")):
            by_path.kind[rows[bounces == count]] = KINDS.index(kind)
        at = self.paths.snapshot[single := self.sound.bounces == 1]
        own = estimate.map.covariance * (factor * stated)[at, None, None]
        rows, kept = rows[single][fixed[at]], fixed[at]
        by_path.bounce[rows] = (estimate.map.geometry()[:, 0] + self.lift[at])[kept]
        by_path.bounce_covariance[rows] = self._spatial(own, graph.sensitivity[graph.part_index])[
            kept
        ]

    def trajectory(self, into: BySnapshot) -> None:
        """Enter the smoothed states. What lasts of a fix's error is not averaged away."""
        graph, estimate, fixed = self.graph, self.estimate, np.isfinite(into.position[:, 0])
        active, index = graph.state_index[:, 0] >= 0, np.arange(len(fixed))
        if not self.model.still:  # then nothing checks the paths beyond the first and last fix
            active &= (np.cumsum(fixed) > 0) & (np.cumsum(fixed[::-1])[::-1] > 0)
        own, sensitivity = self.factor * estimate.covariance, graph.sensitivity[graph.state_index]
        own[:, POSITION, POSITION] += self.echo * self.axes
        if fixed.any() and (lasting := persistence(self.stretch, graph)):
            kept = self.fit.graph.estimate.covariance[fixed][:, POSITION, POSITION].reshape(-1, 9)
            kept = np.stack([np.interp(index, index[fixed], each) for each in kept.T], axis=1)
            kept = lasting * self.factor * kept.reshape(-1, 3, 3)
            # The map spares the track a fix's weak direction, so what lasts has a limit.
            most = LASTS * lasting / (1 - lasting + 1e-9) * np.einsum("sii->s", own[:, :3, :3])
            share = np.minimum(most / (np.einsum("sii->s", kept) + 1e-300), 1)
            own[:, POSITION, POSITION] += share[:, None, None] * kept
        own[:, POSITION, POSITION] += self._slip(fixed)[:, None, None] ** 2 * self.axes
        into.smooth[active] = (estimate.state[:, POSITION] + self.lift)[active]
        into.smooth_covariance[active] = self._spatial(own, sensitivity, estimate.state)[active]
        into.velocity[active] = estimate.state[active, VELOCITY]
        spread = self._total(own[:, VELOCITY, VELOCITY], sensitivity[:, VELOCITY])
        into.velocity_covariance[active] = spread[active]

    def _slip(self, fixed: BoolArray) -> FloatArray:
        """What the track may have gathered since the nearest fix, m.

        Where a path passes to a nearly coplanar facade, its anchor turns by less than a test can
        see. That is as frequent as the paths are that no lasting plane or image explains. A lone
        anchor may lie on either side of the mobile's array, and so lead it anywhere. Beyond the
        snapshots that paths or aids determine, a turn may pass for a drift of the clock.
        """
        estimate, at = self.estimate, self.paths.snapshot
        lasting = np.r_[estimate.sightings, 0][estimate.parts[:, 0]] >= LEAST_SEEN
        rough = (estimate.kind == ANCHOR) | (estimate.kind == IMAGE) & ~lasting
        share = np.bincount(at, rough, len(fixed)) / np.bincount(at, None, len(fixed)).clip(1)
        anchors, others = (
            np.bincount(at, each, len(fixed))
            for each in (estimate.kind == ANCHOR, np.isin(estimate.kind, (REFLECTIONS, IMAGE)))
        )
        share[(anchors == 1) & (others == 0)] = 1 / FACETS
        fixed = fixed | np.isin(np.arange(len(fixed)), at[estimate.bounces == 0])
        step = np.linalg.norm(np.diff(estimate.state[:, POSITION], axis=0), axis=1)
        way = np.r_[0, np.cumsum(step * share[1:])]
        slip = FACETS * abs(way - way[nearest_marked(0 * fixed, fixed, way)]) * fixed.any()
        way, held = np.r_[0, np.cumsum(np.maximum(step, np.median(step)))], self.slam.determined
        within = way[held] if held.any() else way
        return np.hypot(slip, UNSEEN_TURN * (way - way.clip(within[0], within[-1])))

    def landmarks(self, core: IntArray, rows: IntArray) -> Landmarks:
        """The points and the virtual anchors that the `core` rows of the graph see."""
        graph, estimate = self.graph, self.estimate
        core = core[graph.parts[core, 0] >= 0]
        label = np.c_[graph.paths.link[core], graph.parts[core]]
        _, first, sightings = np.unique(label, axis=0, return_index=True, return_counts=True)
        own, sightings = core[first][lasting := sightings >= FEWEST_SIGHTINGS], sightings[lasting]
        path, kind, parts = graph.rows[own], graph.kind[own], graph.parts[own]
        map_, station = estimate.map.take(parts.ravel()), self.paths.origin[path]
        parts = np.where(parts < 0, -1, np.arange(parts.size).reshape(parts.shape))
        moved = []
        for step in NUDGE * np.eye(BY_RATES - BY_PARTS + 3):
            value = map_.value + np.tile(step[:-3], len(own)).reshape(-1, 3)
            moved.append(sources(kind, parts, station + step[-3:], replace(map_, value=value)))
        slope = (np.stack(moved, axis=2) - self.source[path, :, None]) / NUDGE
        columns, shift = graph.columns[own, BY_PARTS:BY_RATES], np.eye(len(self.shared))
        shift = shift[by_station(np.arange(len(shift)))[self.paths.link[path], SHIFT]]
        spread = slope[..., :-3] @ graph.factors.marginals(columns)[0] @ slope[..., :-3].mT
        sensitivity = slope @ np.concatenate([graph.sensitivity[columns], shift], axis=1)
        return Landmarks(
            station=self.paths.link[path],
            kind=np.array(LANDMARK_KINDS)[1 * (kind == SCATTERED)],
            position=self.source[path] + self.lift[self.paths.snapshot[path]],
            covariance=self._spatial(self.factor * spread, sensitivity),
            sightings=sightings,
            track=rows[path],
        )

    def _credible(self) -> BoolArray:
        """The planes that are listed.

        Three bounces between parallel walls fit a plane too, but weakly, and merged paths fit one
        badly. So a wall of that sort must be seen for long.
        """
        estimate, paths, count = self.estimate, self.paths, len(self.estimate.map)
        length = np.linalg.norm(self.source - estimate.state[paths.snapshot, POSITION], axis=1)
        level, single = paths.level + 20 * np.log10(length + 1e-9), estimate.bounces == 1
        best = np.full(len(self.model.used), -np.inf)
        for link in np.unique(paths.link[firm := paths.firm & (estimate.kind == REFLECTIONS)]):
            best[link] = np.quantile(level[firm & (paths.link == link)], 0.95)
        weak = best[paths.link] - level > WALL_LOSS
        weak &= ~np.r_[estimate.map.level, False][estimate.parts[:, 0]]
        poor = estimate.weight < np.median(estimate.weight[self.graph.rows]) * 0.7
        sound = np.bincount(estimate.parts[single, 0], (~weak & ~poor)[single], count)
        plain = 2 * sound > np.bincount(estimate.parts[single, 0], minlength=count)
        few = np.clip(len(self.lift) // 2, FEWEST_SIGHTINGS, LEAST_SEEN)  # in a short campaign
        return estimate.sightings >= np.where(plain, few, LEAST_SEEN**2)

    def surfaces(self, core: IntArray, by_path: ByPath, rows: IntArray) -> Surfaces:
        """The planes that the `core` rows of the graph meet, which are entered for those paths."""
        map_, path = self.estimate.map, self.graph.rows[core]
        sightings = np.bincount(self.planes[path].ravel() + 1, minlength=len(map_) + 1)[1:]
        listed = (sightings > 0) & self._credible()
        met = np.r_[np.where(listed, np.cumsum(listed) - 1, -1), -1][self.planes[path]]
        whole = ((met >= 0) == (self.planes[path] >= 0)).all(1)
        by_path.surfaces[rows[path[whole]]] = met[whole]
        geometry, index = map_.geometry()[listed], self.graph.part_index[listed]
        outline = outlined(
            geometry[:, 1], met[met >= 0], self.points[path][met >= 0], geometry[:, 0]
        )
        spread = self._total(self.factor * map_.covariance[listed], self.graph.sensitivity[index])
        lever = dot(geometry[:, 2:], (outline["position"] - geometry[:, 0])[:, None])
        slope = np.c_[-lever, np.ones(len(lever))]
        half = np.einsum("sii->s", spread[:, :2, :2]) / 2
        outline["position"] += UP * np.median(self.lift[:, HEIGHT])
        return Surfaces(
            **outline,
            offset_std=dot(slope, dot(spread, slope[:, None])) ** 0.5,
            normal_std=(half + np.hypot(spread[:, 0, 0] - half, spread[:, 0, 1])) ** 0.5,
            sightings=sightings[listed],
        )
