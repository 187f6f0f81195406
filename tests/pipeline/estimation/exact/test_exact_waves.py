"""Exact waves, against sources at points in space and the distances to them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from beamtrack.pipeline import (
    ElementArray,
    InputError,
    PatternArray,
    Sounder,
    angular_frequencies,
    estimate_paths,
    path_bound,
    position_bound,
    synthesize_channel,
    tabulate_paths,
)
from beamtrack.pipeline.calibration.exact_gains import with_learned_gains
from beamtrack.pipeline.calibration.strong_paths import squints
from beamtrack.pipeline.estimation.exact import grids
from beamtrack.pipeline.estimation.exact.choice import with_wavefront
from beamtrack.pipeline.estimation.exact.fit import WaveModel
from beamtrack.pipeline.estimation.exact.search import search_of
from beamtrack.pipeline.geometry import direction_angles, unit_vector
from beamtrack.pipeline.sounder.aperture import Wavefront

C, CARRIER = 299792458.0, 10e9
FREQUENCY = CARRIER + np.linspace(-1e9, 1e9, 101)
TURNS = Rotation.from_euler("z", np.arange(0, 360, 5)[:, None], degrees=True).as_matrix()
ZENITH, AZIMUTH = np.radians(np.arange(0, 181, 5)), np.radians(np.arange(-180, 180, 5))
GRID = unit_vector(*np.meshgrid(AZIMUTH, ZENITH))
SOURCES = np.array([[2.0, 1.0, 0.9], [-0.5, 0.4, 0.4], [1.0, -4.0, 2.0]])
LENGTHS, GAINS = np.array([2.5, 2.7, 6.0]), np.array([1, 0.4j, -0.2])


def lobe(cosine):
    return 0.05 + np.exp(4 * (cosine - 1))


def ring(horn=False):
    pattern = PatternArray.from_grid(lobe(GRID[None, ..., 0]), ZENITH, AZIMUTH) if horn else None
    rx = ElementArray(0.15 * TURNS[:, :, 0], pattern=pattern, rotations=TURNS)
    return Sounder(tx=ElementArray(), rx=rx, frequency=FREQUENCY, carrier_frequency=CARRIER)


def literal(places, sources, lengths, gains, ahead=None, frequency=FREQUENCY, squint=True):
    """(1, element, subcarrier), from each element's own distance to each source."""
    towards = sources[:, None] - places
    own, central = np.linalg.norm(towards, axis=2), np.linalg.norm(sources, axis=1)[:, None]
    size = gains[:, None] * central / own
    size = size if ahead is None else size * lobe(np.vecdot(towards, ahead) / own)
    cycles = (own - central)[..., None] * (frequency if squint else CARRIER)
    cycles = cycles + np.outer(lengths, frequency - frequency[0])[:, None]
    return (size[..., None] * np.exp(-2j * np.pi * cycles / C)).sum(0)[None]


def noise(rng, shape, deviation):
    return deviation * rng.standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


@pytest.mark.parametrize("horn", [False, True])
def test_the_model_is_the_literal_wave(horn):
    sounder, distance = ring(horn), np.linalg.norm(SOURCES, axis=1)
    ways = SOURCES / distance[:, None]
    omega = angular_frequencies(sounder, ways, ways, LENGTHS / C)
    found = synthesize_channel(sounder, omega, GAINS, curvature=np.c_[0 * distance, 1 / distance])
    ahead = TURNS[:, :, 0] if horn else None
    expected = literal(sounder.rx.positions, SOURCES, LENGTHS, GAINS, ahead)
    assert abs(found - expected).max() < 1e-4


def test_a_turned_dipole_receives_the_field_along_itself():
    """Whatever its rotation, the response to a field is the product with the dipole's axis."""
    values = np.stack([-np.hypot(GRID[..., 0], GRID[..., 1]), 0 * GRID[..., 0]])[None]
    turns = Rotation.random(5, np.random.default_rng(0)).as_matrix()
    dipole = PatternArray.from_grid(values, ZENITH, AZIMUTH)
    array = ElementArray(np.zeros((5, 3)), pattern=dipole, rotations=turns)
    azimuth, zenith = 0.7, 1.1
    fields = [unit_vector(azimuth, zenith + np.pi / 2), [-np.sin(azimuth), np.cos(azimuth), 0]]
    found = array.responses(np.array([[azimuth, zenith]]))[0, 0]
    assert np.allclose(found, np.array(fields) @ turns[:, :, 2].T, atol=1e-4)


@pytest.mark.parametrize("loose", [False, True])
def test_the_normal_equations_are_those_of_the_dense_jacobian(loose):
    rng = np.random.default_rng(1)
    values = np.stack([lobe(GRID[..., 0]) * GRID[..., 0], lobe(GRID[..., 1]) * GRID[..., 1]])[None]
    turns = Rotation.from_rotvec(rng.normal(0, 0.3, (6, 3))).as_matrix()
    pattern = PatternArray.from_grid(values * np.sin(ZENITH)[:, None] ** 4, ZENITH, AZIMUTH)
    sounder = Sounder(
        tx=ElementArray(rng.normal(0, 0.02, (5, 3)), noise(rng, (5, 4), 1)),
        rx=ElementArray(rng.normal(0, 0.03, (6, 3)), pattern=pattern, rotations=turns),
        frequency=np.delete(FREQUENCY, [7, 40, 41]),
        carrier_frequency=CARRIER,
        port_time=1e-3 * rng.random((4, 6)),
    )
    paths = np.array([[0.3, 1.2, 0.5, 0.4, 1.7, 0.9, -1.0], [-0.5, 1.9, 0.2, 0.9, 1.3, 0.1, -1.1]])
    state = np.c_[paths, [300.0, -800], rng.normal(size=(2, 4))]

    def channel(state):
        gain = state[:, 8:].copy().view(complex).reshape(2, 2, 1)
        omega = state[:, [0, 1, 3, 4, 6]]
        more = {"curvature": state[:, [2, 5]], "doppler": state[:, 7]}
        return synthesize_channel(sounder, omega, gain, **more).reshape(24, -1)

    data = channel(state) + noise(rng, (24, 98), 0.01)
    model = WaveModel(sounder, data, np.ones(98, complex), 1e-11, loose)
    point = model.at(state[:, :8], state[:, 8:].copy().view(complex))
    steps = 1e-6 * np.eye(state.size).reshape(-1, *state.shape)
    slopes = np.array([(channel(state + s) - channel(state - s)).ravel() / 2e-6 for s in steps])
    expected = (slopes.conj() @ slopes.T).real
    if loose:
        phases = (1j * np.eye(24)[:, :, None] * channel(state)).reshape(24, -1)
        cross = (slopes.conj() @ phases.T).real
        expected -= cross / np.vecdot(phases, phases).real @ cross.T
    hessian, gradient = model.linearized(point)
    scale = np.sqrt(np.vecdot(slopes, slopes).real)
    assert abs((hessian - expected) / scale / scale[:, None]).max() < 1e-4
    assert np.allclose(
        gradient / scale, (slopes.conj() @ point.residual.ravel()).real / scale, 0, 1e-5
    )


@pytest.mark.parametrize(("horn", "loose"), [(False, False), (True, False), (True, True)])
def test_errors_are_as_large_as_the_deviations(horn, loose):
    rng, sounder, scores = np.random.default_rng(2), ring(horn), []
    lengths = LENGTHS + loose * np.array([0, 1.5, 3])  # loose phases need a first path on its own
    clean = literal(sounder.rx.positions, SOURCES, lengths, GAINS, TURNS[:, :, 0] if horn else None)
    truth = np.c_[*direction_angles(SOURCES), lengths / C, 1 / np.linalg.norm(SOURCES, axis=1)]
    for trial in range(8):
        snapshot = clean + noise(rng, clean.shape, 0.03)
        snapshot *= np.exp(2j * np.pi * loose * rng.random((72, 1)))
        if not trial:
            sounder = with_wavefront(snapshot, sounder)
            assert sounder.curved and sounder.incoherent == ("ports" if loose else None)
        table = tabulate_paths([estimate_paths(snapshot, sounder)], sounder)
        assert table.count == [3] and "aod_curvature" not in table.curvatures
        value = np.c_[table.value[:, 2:5], table.curvatures["aoa_curvature"]]
        std = np.c_[table.std[:, 2:5], table.curvatures["aoa_curvature_std"]]
        order = value[:, 2].argsort()
        scores.append((value[order] - truth) / std[order])
    assert np.sqrt(np.mean(np.square(scores), (0, 1))) == pytest.approx(1, abs=0.45)


def test_the_deviations_are_the_bound():
    sounder, ranges = ring(), np.linalg.norm(SOURCES, axis=1, keepdims=True)
    clean = literal(sounder.rx.positions, SOURCES, LENGTHS, 5 * GAINS)
    found = estimate_paths(clean + noise(np.random.default_rng(7), clean.shape, 0.1), sounder)
    omega = angular_frequencies(sounder, SOURCES / ranges, SOURCES / ranges, LENGTHS / C)
    bound = path_bound(sounder, omega, 5 * GAINS, noise_variance=0.01, curvature=[0, 1] / ranges)
    assert np.isinf(bound[:, :2]).all()
    assert tabulate_paths([found], sounder).std[:, 2:] == pytest.approx(bound[:, 2:7], rel=0.05)
    assert found.curvature_std[:, 1] == pytest.approx(bound[:, 8], rel=0.05)


def panel(distance, deviation, squint=True, errors=0.0):
    """8 x 8 elements over 2 % of bandwidth, and a snapshot of two sources."""
    rng, frequency = np.random.default_rng(3), CARRIER + np.linspace(-1e8, 1e8, 64)
    beams = tuple(map(np.eye, (1, 1, 8, 8)))
    sounder = Sounder(beams=beams, frequency=frequency, carrier_frequency=CARRIER)
    places = np.c_[np.zeros(64), np.indices((8, 8)).reshape(2, -1).T - 3.5] * C / CARRIER / 2
    sources = distance * unit_vector(np.array([0.4, -0.6]), np.array([1.4, 1.9]))
    clean = literal(places, sources, np.array([9.0, 20]), GAINS[:2], None, frequency, squint)
    clean = clean * (1 + noise(rng, (64, 1), errors))
    return (clean + noise(rng, clean.shape, deviation)).reshape(sounder.shape), sounder


@pytest.mark.parametrize(
    ("case", "wavefront"),
    [
        ((8.0, 1e-3), Wavefront.EXACT),
        ((0.2, 0.1), Wavefront.EXACT),
        ((8.0, 1e-3, False), Wavefront.CURVED | Wavefront.SPREADING),
        ((50.0, 0.3), None),
        ((8.0, 1e-3, True, 0.1), None),
    ],
)
def test_the_data_choose_the_wavefront(case, wavefront):
    snapshot, sounder = panel(*case)
    chosen = with_wavefront(snapshot, sounder)
    assert chosen.wavefront == wavefront
    if wavefront:
        found = estimate_paths(snapshot, chosen)
        assert len(found.gain) == 2 and found.fit == pytest.approx(1, abs=0.01)
        assert (abs(found.curvature[:, 1] - 1 / case[0]) < 4 * found.curvature_std[:, 1]).all()
        model = synthesize_channel(chosen, found.omega, found.gain, curvature=found.curvature)
        assert np.std(snapshot - model) == pytest.approx(case[1], rel=0.05)


def test_errors_of_the_elements_widen_the_deviations_and_make_no_ghosts():
    rng, sounder = np.random.default_rng(4), ring()
    clean = literal(sounder.rx.positions, SOURCES, LENGTHS, GAINS) + noise(rng, sounder.shape, 0.02)
    sound, erring = (
        estimate_paths(clean * (1 + noise(rng, (72, 1), size)), sounder) for size in (0, 0.1)
    )
    assert len(sound.gain) == len(erring.gain) == 3
    assert (erring.curvature_std[0, 1] > 2 * sound.curvature_std[0, 1]).all()
    assert (abs(erring.curvature - sound.curvature) < 4 * erring.curvature_std)[:, 1].all()


def test_noise_dead_ports_and_holes():
    rng, sounder = np.random.default_rng(5), ring()
    hiss = noise(rng, sounder.shape, 0.1)
    assert estimate_paths(hiss, sounder).status == "no_paths"
    snapshot = literal(sounder.rx.positions, SOURCES, LENGTHS, GAINS) + hiss
    snapshot[:, 5], snapshot[..., 30], snapshot[0, 9, 50] = 0, 0, np.nan
    found = estimate_paths(snapshot, replace(sounder, dead_rx=(11,)))
    assert len(found.gain) == 3 and found.noise_variance == pytest.approx(0.01, rel=0.06)


def test_a_sources_own_response_makes_no_paths_and_widens_the_delays():
    rng, sounder = np.random.default_rng(6), ring()
    clean = literal(sounder.rx.positions, SOURCES, LENGTHS, GAINS)
    late = -2j * np.pi * (FREQUENCY - CARRIER) / 2e9  # by one delay cell
    snapshot = clean * (1 + 0.3 * np.exp(2 * late) - 0.2j * np.exp(3.5 * late))
    snapshot += noise(rng, clean.shape, 0.03)
    table = tabulate_paths([estimate_paths(snapshot, sounder)], sounder)
    assert table.count == [3]
    error, std = np.sort(table.column("delay")) * C - LENGTHS, table.std[:, 4] * C
    assert abs(error).max() < 0.02 and np.ptp(error) < 0.002
    assert std == pytest.approx(0.13, rel=0.3)  # the response's rms delay


def test_a_swept_ring_measures_doppler_shifts():
    time = 1e-5 * np.random.default_rng(8).permutation(72)[None]
    sounder, shifts = replace(ring(), port_time=time), np.array([900.0, -2500, 300])
    each = (literal(sounder.rx.positions, SOURCES[[n]], LENGTHS[[n]], GAINS[[n]]) for n in range(3))
    clean = sum(
        x * np.exp(2j * np.pi * f * time[..., None]) for x, f in zip(each, shifts, strict=True)
    )
    found = estimate_paths(clean + noise(np.random.default_rng(8), clean.shape, 0.1), sounder)
    deviation = found.covariance.diagonal().reshape(3, -1)[:, 5] ** 0.5
    assert (abs(found.doppler - shifts) < 4 * deviation).all() and deviation.max() < 10


@pytest.mark.parametrize("moved", [0.002, 1.0])
def test_the_paths_before_change_only_the_effort(moved):
    rng, sounder = np.random.default_rng(9), ring()
    first, second = (
        literal(sounder.rx.positions, SOURCES + m, LENGTHS + m, GAINS)
        + noise(rng, sounder.shape, 0.1)
        for m in (0, moved)
    )
    cold = estimate_paths(second, sounder)
    warm = estimate_paths(second, sounder, previous=estimate_paths(first, sounder))
    assert (abs(warm.curvature - cold.curvature) < cold.curvature_std)[:, 1].all()


def test_gains_that_all_snapshots_share_are_learned():
    rng, sounder = np.random.default_rng(10), ring()
    errors, snapshots = noise(rng, (72, 1), 0.15), []
    for turn in TURNS[::12]:
        clean = literal(sounder.rx.positions, SOURCES @ turn, LENGTHS * [1, 2, 1.5], GAINS)
        snapshots.append(clean * np.exp(errors) + noise(rng, clean.shape, 0.03))
    learned = with_learned_gains(np.array(snapshots), sounder)
    assert np.std(np.log(learned.calibration_rx) - errors[:, 0]) < 0.04
    ramp = 0.15 / 2**0.5 / (2 * np.pi * 0.15 / (C / CARRIER) * 6)  # of 72 phases on the ring
    assert learned.pointing_std == pytest.approx((0, ramp), rel=0.3)


def test_gains_behind_a_codebook_are_learned():
    rng, sounder = np.random.default_rng(12), panel(1.0, 0.0)[1]
    beams = np.fft.fft(np.eye(8)) / 8**0.5
    sounder = replace(sounder, beams=(*sounder.beams[:2], beams, beams)).exact
    errors, snapshots = noise(rng, (8, 8), 0.1), []
    for ways in unit_vector(*rng.uniform([-0.8, 1.0], [0.8, 2.1], (6, 2, 2)).T).swapaxes(0, 1):
        omega, bends = angular_frequencies(sounder, ways, ways, [3e-8, 7e-8]), np.full((2, 2), 2.0)
        built = replace(sounder, calibration_rx=np.exp(errors))
        clean = synthesize_channel(built, omega, GAINS[:2], curvature=bends)
        snapshots.append(clean + noise(rng, clean.shape, 0.03))
    learned = with_learned_gains(np.array(snapshots), sounder)
    assert np.std(np.log(learned.calibration_rx) - errors) < 0.04


def test_sound_hardware_and_a_sources_pattern_teach_no_gains():
    rng, sounder = np.random.default_rng(11), ring()
    places, turns = sounder.rx.positions, TURNS[[0, 9, 36, 45]]
    sound = np.array([literal(places, SOURCES @ turn, LENGTHS, GAINS) for turn in turns])
    beamed = sound * (1 + 3 * turns[:, 0] @ places.T)[:, None, :, None]
    for clean in (sound, beamed):
        assert with_learned_gains(clean + noise(rng, clean.shape, 0.03), sounder) is sounder


@pytest.mark.parametrize("squint", [False, True])
@pytest.mark.parametrize("errors", [0.0, 0.03])
def test_squint_is_told_from_its_absence(squint, errors):
    snapshot, sounder = panel(1e5, 3e-3, squint, errors)
    assert squints(snapshot, sounder) == squint
    found = estimate_paths(snapshot, sounder)
    assert found.squint == squint and len(found.gain) == 2
    assert estimate_paths(snapshot, sounder, previous=found).squint == squint


def test_curvature_bounds_a_position_without_a_clock():
    upright = ElementArray(np.roll(ring().rx.positions, 1, axis=1))
    sounder, source = replace(ring(), rx=upright), SOURCES[0]

    def channel(state):
        length = np.linalg.norm(state[:3]) + state[3:4]
        return literal(sounder.rx.positions, state[None, :3], length, state[4:].view(complex))

    at = np.r_[source, 0, 1, 0]
    slopes = np.array(
        [(channel(at + s) - channel(at - s)).ravel() / 2e-6 for s in 1e-6 * np.eye(6)]
    )
    poses = {"tx_position": source, "rx_position": np.zeros(3), "uplink": True}
    poses |= {"tx_rotation": np.eye(3), "rx_rotation": np.eye(3), "clock_known": False}
    direct = np.full((1, 3), np.nan)
    bound = position_bound(sounder, np.ones(1), noise_variance=2, bounce_points=direct, **poses)
    assert bound == pytest.approx(np.linalg.inv((slopes.conj() @ slopes.T).real)[:3, :3], rel=1e-3)


def test_an_array_too_large_for_its_tables_finds_near_sources(monkeypatch):
    monkeypatch.setattr(grids, "NEAR_ENTRIES", 200_000)
    monkeypatch.setattr(grids, "FAR_ENTRIES", 2_000_000)
    turns = np.linspace(0, 2 * np.pi, 160, endpoint=False)
    places = 0.35 * np.c_[np.cos(turns), np.sin(turns), 0 * turns]
    sounder = replace(ring(), rx=ElementArray(places))
    with pytest.raises(InputError, match="a part of its elements or of the band"):
        estimate_paths(np.ones(sounder.shape), replace(sounder, rx=ElementArray(4 * places)))
    clean = literal(places, SOURCES, LENGTHS * [1, 2, 1.5], GAINS)
    found = estimate_paths(clean + noise(np.random.default_rng(13), clean.shape, 0.1), sounder)
    assert search_of(sounder).scanners[1].near is None
    assert 1 / found.curvature[:, 1] == pytest.approx(np.linalg.norm(SOURCES, axis=1), rel=0.02)
