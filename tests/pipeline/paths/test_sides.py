"""A panel's paths from behind and on grating lobes, told by their geometry and their power."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from beamtrack.pipeline import (
    ElementArray,
    Link,
    Node,
    PathFlag,
    PatternArray,
    Sounder,
    angular_frequencies,
    estimate_paths,
    path_bound,
    synthesize_channel,
    tabulate_paths,
)
from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT
from beamtrack.pipeline.geometry import direction_angles, unit_vector
from beamtrack.pipeline.paths.mirroring import Placement, panels, resolve_sides
from beamtrack.pipeline.sounder.images import Images

STATION, MOBILE = np.array([0, 0, 6.0]), np.array([14, 3, 1.5])
# The direct path, then single bounces: the second and the fourth path leave behind the panel.
CORNERS = np.array([(STATION + MOBILE) / 2, [-7, 9, 4], [20, -18, 2], [-14, -17, 5], [24, 28, 1]])
NOISE = 1e-7


def lattice(places, back=0.1):
    """Directive elements at `places` (y, z) in wavelengths."""
    zenith, azimuth = np.radians(np.arange(0, 181, 5)), np.radians(np.arange(-180, 180, 5))
    u = unit_vector(*np.meshgrid(azimuth, zenith))
    places = places - places.mean(0)
    values = np.exp(2j * np.pi * u[..., 1:] @ places.T) * back ** ((1 - u[..., :1]) / 2)
    return PatternArray.from_grid(values.transpose(2, 0, 1), zenith, azimuth)


def grid(step_y, step_z):
    return np.indices((4, 4)).reshape(2, -1).T * [step_y, step_z]


def recorded(panel, ring, corners=CORNERS, *, tilt=0.0, uplink=False, seed=0):
    """The table of one snapshot, all that positioning would know, the truth and its bound."""
    rng, way = np.random.default_rng(seed), -1 if uplink else 1
    tx, rx = [panel, ring][::way]
    sounder = Sounder(tx=tx, rx=rx, frequency=2e6 * np.arange(64), carrier_frequency=28e9)
    turns = Rotation.from_euler("ZY", [[0, tilt], [1.0, 0]]).as_matrix()
    legs = np.array([corners - STATION, corners - MOBILE])
    lengths = np.linalg.norm(legs, axis=2, keepdims=True)
    ends, delay = (legs / lengths @ turns)[::way], lengths.sum(0)[:, 0] / SPEED_OF_LIGHT
    omega = angular_frequencies(sounder, *ends, delay)
    size = np.r_[1, [0.5] * (len(delay) - 1)] * delay[0] / delay
    gain = (size * np.exp(2j * np.pi * rng.random((*sounder.layout.gain_shape, len(delay))))).T
    noise = (NOISE / 2) ** 0.5 * rng.standard_normal((*sounder.shape, 2)) @ [1, 1j]
    found = estimate_paths(synthesize_channel(sounder, omega, gain) + noise, sounder)
    table = tabulate_paths([found.of_paths(np.argsort(-found.omega[:, 4]))], sounder)
    station, mobile = Node(position=STATION[None], rotation=turns[:1]), Node(rotation=turns[1:])
    placement = Placement(
        link=Link(time=np.zeros(1), station=station, mobile=mobile, uplink=uplink),
        position=MOBILE[None],
        position_variance=np.full(1, 1e-4),
        clock_offset=np.zeros(1),
        track=np.arange(len(delay)),
        corner=corners,
    )
    truth = np.c_[*direction_angles(ends[0]), *direction_angles(ends[1]), delay]
    truth = np.c_[truth, np.ascontiguousarray(gain).reshape(len(delay), -1).view(float)]
    bound = path_bound(sounder, omega, gain, noise_variance=NOISE)
    return (table, panels(sounder), placement), truth, bound


@pytest.mark.parametrize(("polarized", "uplink"), [(False, False), (True, False), (True, True)])
def test_paths_go_behind_an_upright_panel_with_their_true_gains(patterns, polarized, uplink):
    arrays = (patterns[1](kind, polarized) for kind in ("panel", "ring"))
    known, truth, bound = recorded(*arrays, uplink=uplink)
    table = resolve_sides(*known)
    assert (table.flags & PathFlag.BEHIND_ARRAY > 0).tolist() == [0, 1, 0, 1, 0]
    assert not (table.flags & PathFlag.AMBIGUOUS_SIDE).any()
    assert_allclose(table.std[:, :5], bound[:, :5], rtol=0.05)
    error = (table.value - truth).ravel() / table.std.ravel()
    correlation = table.covariance(0) / np.outer(table.std, table.std)
    assert 0.5 < error @ np.linalg.solve(correlation, error) / len(error) < 1.7


def test_elements_that_share_a_pattern_are_a_panel_too(patterns):
    places = np.c_[np.zeros(16), grid(0.5, 0.5)] * SPEED_OF_LIGHT / 28e9
    panel = ElementArray(places, pattern=lattice(np.zeros((1, 2))))
    known, truth, _ = recorded(panel, patterns[1]("ring"))
    assert_allclose(resolve_sides(*known).power, (truth[:, 5:] ** 2).sum(1), rtol=0.01)


def test_the_maps_bounce_points_stand_in_for_a_mobile_without_directions(patterns):
    (table, ends, placement), _, _ = recorded(patterns[1]("panel"), patterns[1]("ring"))
    blind = replace(placement, link=replace(placement.link, mobile=Node()))
    behind = resolve_sides(table, ends, blind).sides["aod_mirror_db"] < 0
    assert behind.tolist() == [0, 1, 0, 1, 0]


def test_without_a_position_the_gains_deviation_covers_the_other_side(patterns):
    (table, ends, placement), truth, _ = recorded(patterns[1]("panel"), patterns[1]("ring"))
    unturned = replace(placement.link, mobile=Node())
    lost = replace(placement, link=unturned, position=np.full((1, 3), np.nan))
    after = resolve_sides(table, ends, lost)
    assert np.array_equal(after.value, table.value)
    error, deviation = (np.hypot(*x[:, 5:].T) for x in (after.value - truth, after.std))
    assert (after.flags[[1, 3]] & PathFlag.AMBIGUOUS_SIDE).all()
    assert ((error > deviation) & (error < 3 * deviation))[[1, 3]].all()
    behind = after.power[[1, 3]] * 10 ** (after.sides["aod_mirror_db"][[1, 3]] / 10)
    assert_allclose(behind, (truth[[1, 3], 5:] ** 2).sum(1), rtol=0.01)
    # Behind the panel the direct path would be far stronger than free space.
    assert after.sides["aod_mirror_probability"][0] < 1e-3


def test_no_path_is_moved_to_where_it_would_be_stronger_than_free_space(patterns):
    ring, front = patterns[1]("ring"), CORNERS[[0, 2, 4]]
    (table, ends, placement), truth, _ = recorded(lattice(grid(0.5, 0.5), 0.01), ring, front)
    # A position that is the true one's mirror image, and not sharp, speaks for the back.
    placement = replace(
        placement, position=MOBILE[None] * [-1, 1, 1], position_variance=np.full(1, 4.0)
    )
    assert_allclose(resolve_sides(table, ends, placement).power, (truth[:, 5:] ** 2).sum(1), 0.01)


def test_a_steep_path_leaves_its_grating_lobe(patterns):
    corners = np.vstack([CORNERS[0], [2, -2, 0], CORNERS[2]])
    known, truth, bound = recorded(lattice(grid(0.5, 0.7)), patterns[1]("ring"), corners)
    assert known[0].value[1, 1] < np.pi / 2 < truth[1, 1]  # the array alone prefers the lobe
    assert (abs(resolve_sides(*known).value - truth) < 4 * bound).all()


@pytest.mark.parametrize(
    ("places", "periods"),
    [
        (grid(0.5, 0.5), []),
        (grid(0.5, 0.6), [(0, 1 / 0.6)]),
        (grid(0.7, 0.6), [(1 / 0.7, 0), (0, 1 / 0.6)]),
        (
            grid(0.7, 0.6) + np.c_[np.arange(16) % 2 * 0.35, np.zeros(16)],
            [(0, 1 / 0.6), (1 / 0.7, 1 / 1.2), (1 / 0.7, -1 / 1.2)],
        ),
        (np.random.default_rng(0).uniform(0, 2, (16, 2)), []),
    ],
    ids=["dense", "rows", "both", "triangular", "scattered"],
)
def test_the_periods_are_those_of_the_reciprocal_lattice(places, periods):
    expected = np.array([(0, 0), *periods, *(-np.array(period) for period in periods)])
    found = Images(lattice(places)).shifts[:, 1:]
    assert len(found) == len(expected)
    assert np.linalg.norm(found[:, None] - expected, axis=2).min(0).max() < 1e-4
