"""Clusters against SciPy's hierarchical ones, and lives that are known."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist

from beamtrack.pipeline.geometry import unit_vector
from beamtrack.pipeline.statistics.clusters import Follower, cluster_paths
from beamtrack.pipeline.statistics.snapshots import counted_paths


def test_clusters_are_those_of_the_multipath_component_distance(link):
    rng, count = np.random.default_rng(0), [30, 0, 2, 45]
    value = rng.uniform([0, 1, 0, 1.3, 1e-7, 1, 0], [1.5, 1.7, 2, 1.7, 4e-7, 2, 1], (77, 7))
    paths = link(value, count)
    found = cluster_paths(paths, np.ones(77, bool), 0.25)
    for own in map(paths.table.rows, (0, 2, 3)):
        *angles, delay = value[own, :5].T
        parts = [pdist(unit_vector(*angles[n : n + 2])) / 2 for n in (0, 2)]
        parts.append(5 * pdist(delay[:, None]) / np.ptp(delay) * delay.std() / np.ptp(delay))
        wanted = fcluster(linkage(np.linalg.norm(parts, axis=0), "single"), 0.25, "distance")
        assert_array_equal(found[own] == found[own, None], wanted == wanted[:, None])
    assert 10 < len(set(found)) < 60


def test_a_cluster_outlives_its_paths_and_the_seams(link):
    def path(azimuth, gain):
        return [azimuth, 1.5, azimuth, 1.5, 1e-7 * (1 + round(azimuth)), gain, 0]

    # Track 0 hands its cluster to track 1; 2 is away for a while; 3 is too weak; 4 comes late.
    seen = [[0, 2], [0, 1, 2], [1, 3], [1, 2], [4, 1, 2]]
    rows = {0: path(0, 1), 1: path(0.1, 0.8), 2: path(2, 0.3), 3: path(1, 0.01), 4: path(-1, 2)}
    follower, numbers, births, regions = Follower(5, 1), [], [], []
    for piece in (seen[:2], seen[2:]):
        track = np.concatenate(piece)
        paths = link([rows[t] for t in track], count := [*map(len, piece)])
        cluster = cluster_paths(paths, counted_paths(paths, 30), 0.25)
        members = {"row": paths.table.snapshot, "track": track, "power": paths.table.power}
        lasting, changes = follower.follow(0, np.zeros(len(count)), members | {"cluster": cluster})
        numbers += list(np.r_[lasting, -1][cluster])
        births, regions = [*births, *changes["new_clusters"]], [*regions, *changes["new_region"]]
    assert numbers == [0, 1, 0, 0, 1, 0, -1, 0, 1, 2, 0, 1]
    assert_allclose([births, regions], [[np.nan, 0, 0, 0, 1], [np.nan, 0, 1, 0, 1]])
