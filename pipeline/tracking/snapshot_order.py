"""An order of unrelated snapshots in which each resembles the one before.

Reflectors persist whatever the order of the measurements. Snapshots that were taken near one
another can therefore settle each other's readings, as neighbours on a drive do.
"""

import numpy as np

from ..dtypes import BoolArray, IntArray
from ..paths.table import PathTable
from .continuity import NEAR, path_features

NEIGHBOURS = 8  # of each snapshot that may follow it


def order_by_likeness(table: PathTable, snapshots: IntArray, jumping: BoolArray) -> IntArray:
    """Some snapshots, along the shortest tree that joins their strongest paths."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import breadth_first_order, depth_first_order, minimum_spanning_tree
    from scipy.spatial import KDTree

    features = np.nan_to_num(path_features(table, table.offset[snapshots])[0][:, :5]) / NEAR
    steady = ~jumping[:5] & [True, True, False, False, True]
    points, count = features[:, steady], len(snapshots)
    distance, near = KDTree(points).query(points, np.arange(1, min(NEIGHBOURS + 1, count) + 1))
    # A chain through all of them joins the groups that are not each other's neighbours.
    chain = np.lexsort(points.T)
    ends = (
        np.r_[np.repeat(np.arange(count), near.shape[1]), chain[:-1]],
        np.r_[near.ravel(), chain[1:]],
    )
    length = np.r_[distance.ravel(), np.linalg.norm(np.diff(points[chain], axis=0), axis=1)]
    unique = np.unique(ends[0] * count + ends[1], return_index=True)[1]
    edges = (ends[0][unique].astype(np.int32), ends[1][unique].astype(np.int32))
    tree = minimum_spanning_tree(coo_array((length[unique] + 1e-9, edges), shape=(count, count)))
    end = breadth_first_order(tree, 0, directed=False, return_predecessors=False)[-1]
    return snapshots[depth_first_order(tree, end, directed=False, return_predecessors=False)]
