import numpy as np

from beamtrack.pipeline.links import Link, Node, campaign_times


def link(*time):
    return Link(time=np.array(time, float), station=Node(), mobile=Node())


def test_links_with_the_same_times_keep_their_order():
    time, rows = campaign_times([link(2, 1, 1), link(2, 1, 1)])
    assert time.tolist() == [2, 1, 1] and rows[1].tolist() == [0, 1, 2]


def test_other_times_are_merged_and_repeats_stay_apart():
    time, rows = campaign_times([link(0, 1, 1, 2), link(1 + 1e-7, 1.5, 0)])
    assert time.tolist() == [0, 1, 1, 1.5, 2]
    assert [row.tolist() for row in rows] == [[0, 1, 2, 4], [1, 3, 0]]
