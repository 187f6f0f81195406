"""The planes of the map, each path's route, and what the map makes possible."""

from dataclasses import replace

import numpy as np
import pytest

from beamtrack.pipeline.links import Link, Node
from beamtrack.pipeline.positioning import stretches
from beamtrack.pipeline.positioning.stages import locate_links
from beamtrack.pipeline.settings import LocalizationSettings
from beamtrack.pipeline.simulation.scene import Receiver, Transmitter

LOOP = ((25, -3, 1.5), (35, 4, 1.5), (45, 0, 1.5), (35, -6, 1.5))
# The street's walls and its ground: a point of each, and the normal towards the street.
POINTS = np.array([[-5, 11, 0], [-5, -12, 0], [-14, -30, 0], [0, 0, 0]])
NORMALS = np.array([[3, -75, 0], [8, 75, 0], [60, 6, 0], [0, 0, 1]])
NORMALS = NORMALS / np.linalg.norm(NORMALS, axis=1, keepdims=True)


def one_antenna(data):
    fields = {n: getattr(data.table, n).copy() for n in ("value", "std", "cosine", "cosine_std")}
    for values in fields.values():
        values[:, 2:4] = np.nan
    return replace(Link.from_poses(data.poses), mobile=Node()), replace(data.table, **fields)


@pytest.mark.parametrize("core", [512, 40])
def test_two_laps_and_two_stations_give_each_plane_once(street, measure, monkeypatch, core):
    monkeypatch.setattr(stretches, "CORE", core)
    route = Receiver(waypoints=(*LOOP, *LOOP), heading=10)
    stations = (
        Transmitter(position=(0, 1, 9), heading=5, tilt=8),
        Transmitter(position=(66, -8, 7), heading=170, tilt=5),
    )
    drives = [street(transmitter=each, receiver=route, snapshots=120) for each in stations]
    parts = [measure(drive.strongest(9), seed=k, std=1e-3) for k, drive in enumerate(drives)]
    found = locate_links([Link.from_poses(p.poses) for p in parts], [p.table for p in parts])
    surfaces = found.surfaces
    plane = (surfaces.normal @ NORMALS.T).argmax(1)
    assert sorted(plane) == [0, 1, 2, 3]
    assert list(surfaces.kind[np.argsort(plane)]) == ["wall"] * 3 + ["floor"]
    offset = np.vecdot(surfaces.position - POINTS[plane], NORMALS[plane]) / surfaces.offset_std
    turn = np.linalg.norm(surfaces.normal - NORMALS[plane], axis=1) / surfaces.normal_std
    assert abs(offset).max() < 4 and turn.max() < 4 and surfaces.offset_std.max() < 0.01

    bounces, point = (np.concatenate([vars(p)[n] for p in parts]) for n in ("bounces", "point"))
    told = found.fixes.bounces >= 0
    assert told.mean() > 0.9 and (found.fixes.bounces == bounces)[told].mean() > 0.99
    first = found.fixes.surfaces[:, 0]
    met, lever = first[first >= 0], (point - surfaces.position[first])[first >= 0]
    assert (abs(np.vecdot(lever, surfaces.normal[met])) < 0.05).mean() > 0.99
    assert (abs(np.vecdot(lever, surfaces.along[met])) < surfaces.size[met, 0] / 2 + 0.1).all()


@pytest.mark.parametrize("clock", ["cable", "drift", "jumps"])
def test_one_antenna_and_one_station_find_the_clock_from_the_walls(street, measure, judge, clock):
    bias = {
        "cable": 7.0,
        "drift": np.linspace(7, 10, 80),
        "jumps": np.random.default_rng(0).uniform(0, 30, 80),
    }[clock]
    data = measure(street(receiver=Receiver(waypoints=LOOP)).strongest(9), std=5e-4, bias=bias)
    link, table = one_antenna(data)
    scores = judge(locate_links([link], [table]).smoothed, data.position)
    assert scores.rate == 1 and scores.misleading == 0 and scores.rmse < 0.2 and scores.size < 1.2


def test_a_clock_that_nothing_checks_stays_in_the_ellipse_unless_declared(street, measure, judge):
    sound, late = (measure(street(), keep=lambda d: d.bounces == 0, bias=b) for b in (0, 9))
    found = locate_links([Link.from_poses(late.poses)], [late.table])
    scores = judge(found.fixes, late.position)
    assert scores.rmse == pytest.approx(9, rel=0.02) and scores.misleading == 0
    assert "--clock known" in found.fixes.notes[0]
    settings = LocalizationSettings(clock="known")
    found = locate_links([Link.from_poses(sound.poses)], [sound.table], settings)
    assert judge(found.fixes, sound.position).calibrated and not found.fixes.notes
