"""One large array locates a single antenna from the line of sight alone."""

import numpy as np
import pytest

from beamtrack.pipeline import (
    ElementArray,
    Link,
    LocalizationSettings,
    Node,
    Sounder,
    estimate_paths,
    locate_links,
    tabulate_paths,
)

C, FREQUENCY, COUNT = 299792458.0, 10e9 + np.linspace(-1e9, 1e9, 101), 24
STATION, TURNS = np.array([0, 0, 2.5]), np.radians(np.arange(0, 360, 5))


def located(axes, jumps, **settings):
    """By a ring along these two of the array's axes. Also the true positions."""
    rng, places = np.random.default_rng(0), np.zeros((72, 3))
    places[:, axes] = 0.15 * np.c_[np.cos(TURNS), np.sin(TURNS)]
    sounder = Sounder(
        tx=ElementArray(places), rx=ElementArray(), frequency=FREQUENCY, carrier_frequency=10e9
    )
    route, estimates = np.linspace([1.5, -1, 1], [2.5, 1, 1], COUNT), []
    for mobile in route - STATION:
        length = np.linalg.norm(mobile - places, axis=1)[:, None, None]
        wave = np.exp(-2j * np.pi * FREQUENCY * (length + jumps * rng.random()) / C) / length
        noise = rng.standard_normal((72, 1, 101, 2)).view(complex)[..., 0]
        estimates.append(estimate_paths(wave + 0.03 * noise, sounder))
    station = Node(
        position=np.tile(STATION, (COUNT, 1)), rotation=np.tile(np.eye(3), (COUNT, 1, 1))
    )
    link = Link(time=0.1 * np.arange(COUNT), station=station, mobile=Node())
    table = tabulate_paths(estimates, sounder)
    return locate_links([link], [table], LocalizationSettings(**settings)).fixes, route


@pytest.mark.parametrize("clock", ["unknown", "auto"])
def test_curvature_takes_the_place_of_a_clock(clock):
    fixes, route = located([1, 2], 5.0, clock=clock)
    assert np.linalg.norm(fixes.position - route, axis=1).max() < 0.1  # the clock jumps by metres


def test_a_level_ring_needs_the_height_to_tell_below_from_above():
    fixes, route = located([0, 1], 0.0, clock="known", height=1.0)
    assert np.linalg.norm(fixes.position - route, axis=1).max() < 0.005
    fixes, route = located([0, 1], 0.0, clock="known")
    assert abs(fixes.position - route)[:, :2].max() < 0.005
    assert np.allclose(fixes.covariance[:, 2, 2] ** 0.5, 3 / 2**0.5, 0.01)  # images are 3 m apart
