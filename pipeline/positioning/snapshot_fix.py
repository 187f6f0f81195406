"""Each snapshot's position from its own lines of sight and single bounces, by maximum likelihood.

It is the graph without motion and without a map: every bounce has a point of its own. The paths'
joint covariance is used, and the shared unknowns are held at the campaign's estimate.
"""

from dataclasses import dataclass

import numpy as np

from ..dtypes import BoolArray, FloatArray, IntArray
from .landmarks import LEAN, POINT, SCATTERED, Estimate, Parts
from .measurement_model import whitener
from .model import HEADING, POSITION, RATES, Model
from .nuisance import open_unknowns
from .observations import LENGTH, MEASUREMENTS, Observations, path_correlations
from .slam.graph import Graph, Mixer
from .stretches import Stretch
from .surfaces import routes

# Of the range, and rad: a larger deviation says that a quantity is not known. Bearings alone
# have nothing better to offer, so their limit is wider.
DETERMINED, BY_BEARINGS = 0.2, 0.8


@dataclass(frozen=True, eq=False, kw_only=True)
class SnapshotFit:
    """The outcome for a stretch.

    Attributes:
        graph: Its estimate has the states and bounce points, given the shared unknowns.
        determined: Which parts of each state are known, (snapshot, state without rates).
        misfit: Chi-square, (snapshot,).
        freedom: Its degrees of freedom, (snapshot,).
    """

    graph: Graph
    determined: BoolArray
    misfit: FloatArray
    freedom: IntArray


def snapshot_graph(paths: Observations, model: Model, start: Estimate) -> Graph:
    """The graph of a copy of `start`, in which each single bounce has a point of its own."""
    estimate, single = start.copy(), np.flatnonzero(start.bounces == 1)
    station = paths.corrected(start.shared).origin[single]
    mobile, parts = start.state[paths.snapshot[single], POSITION], start.parts[single]
    scattered = (start.kind[single] == SCATTERED)[:, None]
    reflected = routes(np.where(scattered, -1, parts), station, mobile, start.map)[1][:, 0]
    bounce = np.where(scattered, start.map.geometry()[parts[:, 0], 0], reflected)
    legs = np.linalg.norm(np.stack([station, mobile]) - bounce, axis=2)
    width = (legs.min(0) + LEAN * legs.sum(0))[:, None] * [1, 1, not model.planar]
    estimate.forget(start.bounces != 0)
    estimate.repeats[:] = 1
    estimate.map, estimate.covariance[:], estimate.weight[:] = (
        Parts.proposed(POINT, bounce, width),
        0,
        1,
    )
    estimate.kind[single], estimate.parts[single, 0] = SCATTERED, np.arange(len(single))
    active = np.bincount(paths.snapshot, estimate.bounces >= 0, len(start.state)) > 0
    return Graph(paths, model, estimate, active)


def fit_snapshots(stretch: Stretch, graph: Graph) -> SnapshotFit:
    """Solve a `snapshot_graph`."""
    estimate, model, count = graph.estimate, graph.model, len(stretch.time)
    graph.robust, graph.mixer = False, _mixer(stretch, graph)
    # Noise makes parallel lines seem to cross, so the geometry must also serve as the map has it.
    graph.optimize(1)
    mapped = estimate.covariance.copy()
    graph.optimize(open_=open_unknowns(model))
    own, reach = graph.paths, np.full(count, np.inf)
    distance = np.linalg.norm(estimate.state[own.snapshot, POSITION] - own.origin, axis=1)
    np.minimum.at(reach, own.snapshot, np.maximum(distance, 1))
    limit = DETERMINED
    if not own.known[:, LENGTH].any():
        limit, reach[:] = BY_BEARINGS, graph.range
    variance = np.einsum("sii->si", np.maximum(estimate.covariance, mapped))[:, :-RATES].copy()
    variance[:, POSITION] = variance[:, POSITION].sum(1, keepdims=True)
    relative = variance / reach[:, None] ** 2
    relative[:, HEADING] = variance[:, HEADING]
    equations = graph.used.sum(1) - (graph.kind == SCATTERED) * (3 - model.planar)
    freedom = np.bincount(own.snapshot, equations, count) - (graph.state_index >= 0).sum(1)
    misfit = np.bincount(own.snapshot, (graph.residuals() ** 2).sum(1), count)
    curved, found = graph.curvatures()  # each checks a length
    misfit += np.bincount(own.snapshot[curved], found[:, 0] ** 2, count)
    freedom += np.bincount(own.snapshot[curved], minlength=count)
    return SnapshotFit(
        graph=graph,
        determined=(relative < limit**2) & graph.present[:, None],
        misfit=misfit,
        freedom=np.maximum(freedom, 0).astype(int),
    )


def _mixer(stretch: Stretch, graph: Graph) -> Mixer:
    """Whitens the correlations between paths of one sounding, once each path is white in itself."""
    paths, mixer = graph.paths, []
    if not len(paths) or all(table.correlation is None for table in stretch.tables):
        return []
    count, factor = (
        np.bincount(paths.sounding)[paths.sounding],
        whitener(graph.covariance, graph.used) @ paths.factor * graph.model.noise.scale,
    )
    for link, size in np.unique(np.c_[paths.link, count], axis=0).tolist():
        rows = np.flatnonzero((paths.link == link) & (count == size)).reshape(-1, size)
        width = MEASUREMENTS * size
        joint = path_correlations(stretch.tables[link], stretch.links[link], paths.row[rows])
        for _ in range(2):
            joint = (
                (factor[rows] @ joint.reshape(len(rows), size, MEASUREMENTS, width))
                .reshape(-1, width, width)
                .mT
            )
        own = np.kron(np.eye(size, dtype=bool), np.ones((MEASUREMENTS, MEASUREMENTS), bool))
        white = whitener(np.where(own, np.eye(width), joint), np.ones((len(rows), width), bool))
        mixer.append((rows, white))
    return mixer
