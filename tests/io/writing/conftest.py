from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from beamtrack.io.results.columns import VARIABLES
from beamtrack.io.results.files import write_results
from beamtrack.io.results.map_columns import calibration_columns
from beamtrack.pipeline.calibration.results import Calibration
from beamtrack.pipeline.geometry import Poses
from beamtrack.pipeline.links import Link, Node
from beamtrack.pipeline.paths.table import PathTable
from beamtrack.pipeline.positioning.results import (
    Fixes,
    Landmarks,
    Localization,
    Smoothed,
    Stations,
)
from beamtrack.pipeline.settings import Settings
from beamtrack.pipeline.sounder.parameters import ParameterLayout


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


def invent_results(results_dataset, *sizes, settings=None, extras=None, **options):
    table, localization, poses, truth = invent_parts(*sizes, **options)
    shown = np.unique(np.linspace(0, len(truth) - 1, 2000).astype(int))
    power = np.random.default_rng(0).exponential(1e-9, (len(shown), 512))
    profile = (shown, np.linspace(0, 1e-6, 512, endpoint=False), power)
    extras = {"true_position": truth, "delay_profile": profile} | (extras or {})
    return results_dataset(table, localization, poses, settings or Settings(), **extras)


@pytest.fixture(scope="session")
def network(results_dataset):
    """An uplink to two stations with awkward names. The second is polarized, swept and left out."""
    table, single, poses, truth = invent_parts(joint=False)
    rows, names = len(table.value), np.array(["<b>roof</b> $x^$", "=1+1 é"])
    gains = np.tile([1, 0, 0, 0.1, 0.1, 0, 0, 0.5], (rows, 1))
    value = np.c_[table.value[:, :5] * [-2.5, 1, 1, 1, 1], np.linspace(-400, 400, rows), gains]
    layout, mirror = ParameterLayout(True, (2, 2)), np.array([[0, 0, 0], [1.0, 0, 0]])
    other = replace(table, value=value, std=abs(value) / 1e3, layout=layout, mirror=mirror)
    places, level = np.array([[280.0, 5, 8], [310, -10, 4]]), np.tile(np.eye(3), (2, 1, 1))
    turned = np.tile([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]], (12, 1, 1))
    nodes = [Node(position=np.tile(p, (12, 1)), rotation=poses.tx_rotation) for p in places]
    links = [
        Link(time=poses.time, station=node, mobile=Node(rotation=turned), name=name, uplink=True)
        for node, name in zip(nodes, names.tolist(), strict=True)
    ]
    by_path = ("kind", "bounce_point", "bounce_covariance")
    doubled = {name: np.concatenate([getattr(single.fixes, name)] * 2) for name in by_path}
    stations = Stations(
        name=names,
        status=np.array(["ok", "left_out"]),
        declared_position=places,
        position=places + np.array([[0.3, 0.4, 0], [0, 0, 0]]),
        position_std=np.array([[0.02, 0, 0], [0, 0, 0]]),
        declared_rotation=level,
        rotation=np.array([turned[0], level[0]]),
        rotation_std=np.array([[0, 0, 1e-3], [0, 0, 0]]),
        clock_offset=np.array([[12.5e-9, 2e-11], [0, 0]]),
    )
    landmarks = Landmarks(
        station=np.array([0, 1]),
        kind=np.array(["virtual_anchor", "scatterer"]),
        position=np.array([[285.0, 35, 8], [305, 28, 3]]),
        covariance=np.multiply.outer([1, 0.1], np.eye(3)),
        sightings=np.array([11, 11]),
        track=np.array([2, 4]),
    )
    found = replace(single, fixes=replace(single.fixes, **doubled), stations=stations)
    found = replace(found, track=np.r_[single.track, single.track + 3], landmarks=landmarks)
    results = results_dataset([table, other], found, links, Settings(), true_position=truth)
    learned = {
        "rx_element": 10 ** (np.arange(8) / 20) * 1j,
        "subcarrier": np.exp(0.1j * np.arange(30)),
    }
    done = [
        Calibration(sounder=None, corrections=learned, removed=0.9876),
        Calibration(sounder=None),
    ]
    columns = calibration_columns(done)
    return results.assign({name: (VARIABLES[name][0], v) for name, v in columns.items()})


@pytest.fixture(scope="session")
def parts():
    return invent_parts


@pytest.fixture(scope="session")
def invent(results_dataset):
    return partial(invent_results, results_dataset)


@pytest.fixture(scope="session")
def results(invent):
    return invent()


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
def sparse_results(request, invent):
    return invent(**request.param)
