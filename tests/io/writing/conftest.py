import numpy as np
import pytest

from beamtrack.io.results import results_dataset, write_results
from beamtrack.pipeline.geometry import Poses
from beamtrack.pipeline.paths.table import PathTable
from beamtrack.pipeline.positioning.results import Fixes, Localization, Smoothed
from beamtrack.pipeline.settings import Settings


def invent_parts(snapshots=12, paths=3, *, failed=(4,), positions=True, known=True, joint=True):
    """A table, a localization, poses and the truth of a drive along an arc, with honest errors."""
    rng = np.random.default_rng(5)
    count = np.full(snapshots, paths)
    count[[row for row in failed if row < snapshots]] = 0
    rows, place = count.sum(), np.tile(np.arange(paths), np.count_nonzero(count))
    status = np.where(count > 0, "ok", "no_paths")
    value = rng.uniform(0.2, 1.2, (rows, 7)) * [1, 1, 1, 1, 1e-7, 1e-5, 1e-5]
    pairs = int((7 * count * (7 * count - 1) // 2).sum())
    table = PathTable(
        count=count,
        status=status,
        value=value,
        std=value * (1e-3 if known else np.nan),
        correlation=rng.uniform(-0.02, 0.02, pairs).astype("f4") if joint else None,
        cosine=rng.uniform(-0.5, 0.5, (rows, 4)),
        cosine_std=np.full((rows, 4), 1e-3),
        flags=np.where(place == 2, 5, 0),
        quality={"snr_db": rng.normal(10, 1, snapshots), "fit": np.ones(snapshots)},
        delay_period=1e-6,
    )
    angle = np.linspace(0, 2, snapshots)
    truth = np.c_[300 + 20 * np.cos(angle), 20 * np.sin(angle), np.full(snapshots, 1.5)]
    root = 2e-4 * (np.eye(3) + 0.3 * rng.standard_normal((snapshots, 3, 3)))
    fixed = (count > 0) & positions
    position = truth + (root @ rng.standard_normal((snapshots, 3, 1)))[..., 0]
    position[~fixed] = np.nan
    covariance = np.where((fixed & known)[:, None, None], root @ root.transpose(0, 2, 1), np.nan)
    single = (place == 1) & positions
    fixes = Fixes(
        status=np.where(count > 0, "ok" if positions else "no_pose", status),
        position=position,
        covariance=covariance,
        kind=np.array(["direct", "single", "other"])[np.minimum(place, 2)],
        bounce_point=np.where(single[:, None], rng.normal([310, 25, 3], 1, (rows, 3)), np.nan),
        bounce_covariance=np.where(single[:, None, None], 0.01 * np.eye(3), np.nan),
        notes=() if positions else ("No rotations were recorded.",),
    )
    smoothed = Smoothed(
        position=position,
        covariance=covariance,
        velocity=truth / 100,
        velocity_covariance=covariance,
    )
    rotation = np.tile(np.eye(3), (snapshots, 1, 1)) if positions else None
    poses = Poses(
        time=0.05 * np.arange(snapshots),
        tx_position=np.tile([280.0, 5, 8], (snapshots, 1)),
        tx_rotation=rotation,
        rx_rotation=rotation,
    )
    return table, Localization(fixes=fixes, track=place, smoothed=smoothed), poses, truth


def invent_results(*sizes, settings=None, extras=None, **options):
    table, localization, poses, truth = invent_parts(*sizes, **options)
    shown = np.unique(np.linspace(0, len(truth) - 1, 2000).astype(int))
    power = np.random.default_rng(0).exponential(1e-9, (len(shown), 512))
    profile = (shown, np.linspace(0, 1e-6, 512, endpoint=False), power)
    extras = {"true_position": truth, "delay_profile": profile} | (extras or {})
    return results_dataset(table, localization, poses, settings or Settings(), **extras)


@pytest.fixture(scope="session")
def parts():
    return invent_parts


@pytest.fixture(scope="session")
def invent():
    return invent_results


@pytest.fixture(scope="session")
def results():
    return invent_results()


@pytest.fixture(scope="session")
def folder(results, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results") / "café run"
    write_results(results, folder)
    return folder


@pytest.fixture(
    scope="session",
    params=[
        {"paths": 0},
        {"positions": False, "extras": {"true_position": None, "delay_profile": None}},
        {"snapshots": 1},
        {"known": False, "joint": False},
    ],
    ids=["no paths", "no positions", "one snapshot", "no covariances"],
)
def sparse_results(request):
    return invent_results(**request.param)
