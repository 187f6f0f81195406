"""Mounts that are off, where a station is never in sight."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from beamtrack.io.campaign.truth import read_drive
from beamtrack.pipeline.links import Link
from beamtrack.pipeline.positioning.stages import locate_links
from beamtrack.pipeline.simulation.scene import Wall

MUNICH = Path(__file__).parents[3] / "data_samples" / "munich.npz"


def misaligned(data, seed, name=""):
    """The link with both arrays declared about a degree off on each axis."""
    tx = Rotation.from_rotvec(np.random.default_rng(seed).normal(size=3), degrees=True).as_matrix()
    rx = Rotation.from_rotvec([0.8, -1, 0.6], degrees=True).as_matrix()
    poses = data.poses
    poses = replace(poses, tx_rotation=poses.tx_rotation @ tx, rx_rotation=poses.rx_rotation @ rx)
    return replace(Link.from_poses(poses), name=name)


@pytest.fixture(scope="module")
def florence(shared, measure):
    """Locates 60 snapshots of a route that station 2 has in sight, and station 3 has not."""
    drives = {n: read_drive(shared / "drives" / f"baptistery-{n}.npz")[0] for n in (2, 3)}

    def locate(stations, seed, jumps):
        bias = np.random.default_rng(seed).uniform(0, jumps, (4, 60))
        parts = {
            n: measure(
                drives[n].take(slice(60)).strongest(5), seed=seed, bias=bias[n], folded=False
            )
            for n in stations
        }
        links = [misaligned(part, 10 * seed + n, str(n)) for n, part in parts.items()]
        return locate_links(links, [part.table for part in parts.values()])

    return locate, drives[2].rx_position[:60]


@pytest.mark.parametrize("seed", range(4))
def test_paths_that_meet_by_chance_mislead_nobody(florence, judge, seed):
    locate, truth = florence
    found = locate([3], seed, jumps=30)
    assert judge(found.fixes, truth).misleading == judge(found.smoothed, truth).misleading == 0


@pytest.mark.parametrize("jumps", [0, 30])
@pytest.mark.parametrize("seed", range(3))
def test_a_station_in_shadow_does_not_displace_the_one_in_sight(florence, judge, seed, jumps):
    locate, truth = florence
    found = locate([2, 3], seed, jumps)
    scores = judge(found.fixes, truth)
    assert scores.rate == 1 and scores.rmse < 1 and scores.misleading == 0 and scores.size < 3


def test_single_bounces_that_last_need_no_line_of_sight(measure, judge):
    drive = read_drive(MUNICH)[0].take(slice(100, 160)).strongest(8)
    data = measure(drive, folded=False, noise=3)  # deviations this far off are a sign of trouble
    scores = judge(locate_links([Link.from_poses(data.poses)], [data.table]).fixes, data.position)
    assert scores.rate > 0.5 and scores.misleading == 0


def test_one_wall_and_its_twin_under_loose_mounts_mislead_nobody(street, measure, judge):
    drive = street(wall=(Wall(start=(-5, 10), end=(70, 10)),), snapshots=48)
    sideways = abs(drive.departure[..., 1] + drive.arrival[..., 1]) > 1e-6
    data = measure(drive, seed=3, std=1e-3, keep=lambda d: (d.bounces > 0) & sideways, folded=False)
    found = locate_links([misaligned(data, 3)], [data.table])
    assert all(judge(each, data.position).misleading == 0 for each in (found.fixes, found.smoothed))
