"""Each snapshot's position from its own lines of sight and single bounces, by maximum likelihood.

It is the graph without motion and without a map: every bounce has a point of its own. The paths'
joint covariance is used, and the shared unknowns are held at the campaign's estimate.
"""

from dataclasses import dataclass

import numpy as np

from ..dtypes import BoolArray, FloatArray, IntArray
from .association.trials import OBSERVABLE
from .measurement_model import LINE_OF_SIGHT, SCATTERER, whitener
from .model import BIAS, HEADING, POSITION, Model
from .observations import MEASUREMENTS, Observations, path_correlations
from .slam.graph import Estimate, Graph, Mixer
from .stretches import Stretch

ITERATIONS = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class SnapshotFit:
    """The outcome for a stretch.

    Attributes:
        estimate: States and bounce points, with covariances given the shared unknowns.
        determined: Which parts of each state are known, (snapshot, state without rates).
        state_sensitivity: How they follow the shared unknowns, (snapshot, state, shared).
        point_sensitivity: The same for the bounce points, (path, 3, shared).
        misfit: Chi-square, (snapshot,).
        freedom: Its degrees of freedom, (snapshot,).
        volume: The log determinants in the restricted likelihood, summed.
        reach: Distance of the nearest station that takes part, m, (snapshot,).
    """

    estimate: Estimate
    determined: BoolArray
    state_sensitivity: FloatArray
    point_sensitivity: FloatArray
    misfit: FloatArray
    freedom: IntArray
    volume: float
    reach: FloatArray


def fit_snapshots(
    stretch: Stretch, paths: Observations, model: Model, estimate: Estimate
) -> SnapshotFit:
    """Fit from `estimate`, which is changed; its paths are lines of sight or lone scatterers."""
    count, size = len(stretch.time), BIAS + paths.slots
    read = estimate.kind >= LINE_OF_SIGHT
    graph = Graph(paths, model, estimate, np.bincount(paths.snapshot[read], minlength=count) > 0)
    graph.robust, graph.mixer = False, _mixer(stretch, graph)
    graph.optimize(ITERATIONS, everything=bool(model.prior_std.any()))
    own, free = graph.paths, model.free(paths.slots)
    reach = np.full(count, np.inf)
    np.minimum.at(
        reach,
        own.snapshot,
        np.linalg.norm(estimate.state[own.snapshot, POSITION] - own.origin, axis=1),
    )
    variance = np.einsum("sii->si", estimate.covariance)[:, :size].copy()
    variance[:, POSITION] = variance[:, POSITION].sum(1, keepdims=True)
    relative = variance / np.maximum(reach, 1)[:, None] ** 2
    relative[:, HEADING] = variance[:, HEADING]
    determined = (relative < OBSERVABLE**2) & np.isfinite(reach)[:, None]
    equations = graph.used.sum(1) - (graph.kind == SCATTERER) * (3 - model.planar)
    clocks = np.bincount(np.unique(own.snapshot * size + own.slot) // size, minlength=count)
    unknown = free[:BIAS].sum() + model.clock_free * clocks
    points = np.zeros((len(paths), 3, len(estimate.shared)))
    points[graph.landmarks] = graph.sensitivity[graph.point_index]
    diagonal = np.einsum("pii->pi", graph.whitener)[graph.used]
    return SnapshotFit(
        estimate=estimate,
        determined=determined,
        state_sensitivity=graph.sensitivity[graph.state_index],
        point_sensitivity=points,
        misfit=np.bincount(own.snapshot, (graph.residual**2).sum(1), count),
        freedom=np.maximum(np.bincount(own.snapshot, equations, count) - unknown, 0).astype(int),
        volume=graph.log_determinant - 2 * float(np.log(diagonal).sum()),
        reach=reach,
    )


def _mixer(stretch: Stretch, graph: Graph) -> Mixer:
    """Whitens the correlations between paths of one sounding, once each path is white in itself."""
    paths, mixer = graph.paths, []
    if not len(paths) or all(table.correlation is None for table in stretch.tables):
        return []
    count, factor = np.bincount(paths.sounding)[paths.sounding], graph.whitener @ paths.factor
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
