import h5py
import numpy as np
import pandas as pd
import pytest

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.estimation.esprit.matrix import estimate_esprit
from beamtrack.pipeline.estimation.snapshot import estimate_paths
from beamtrack.pipeline.settings import EstimationSettings
from beamtrack.pipeline.sounder.channel_model import synthesize_channel
from beamtrack.pipeline.sounder.sounder import Sounder

KINDS = ["dft", "directional", "hybrid", "elements", "random", "mixed", "sixteen", "line"]


def esprit(data, sounder, usable=None, noise=None, **options):
    usable = np.ones(data.shape[-1], bool) if usable is None else usable
    settings = EstimationSettings(method="esprit", **options)
    return estimate_esprit(data * usable, usable, sounder, settings, noise)


@pytest.mark.parametrize("shared", ["nothing", "delay", "all delays", "angles"])
@pytest.mark.parametrize("kind", KINDS)
def test_noiseless_paths_are_exact(kind, shared, make_sounder, paths, errors):
    sounder, (omega, gain) = make_sounder(kind), paths
    if "delay" in shared:
        omega[: 3 if "all" in shared else 2, 4] = omega[0, 4]
    if shared == "angles":
        omega[1, :4], omega[2, 0] = omega[0, :4], omega[0, 0]
    estimate = esprit(synthesize_channel(sounder, omega, gain), sounder)
    assert np.nanmax(abs(errors(estimate, omega, gain)[0])) < 1e-9
    assert (np.isfinite(estimate.omega) == sounder.observable).all()


@pytest.mark.parametrize("differing", range(4))
def test_paths_that_differ_in_one_angle_only(differing, make_sounder, paths, errors):
    sounder, (omega, gain) = make_sounder("dft"), paths
    omega[1] = omega[0] + 0.5 * np.eye(5)[differing]
    estimate = esprit(synthesize_channel(sounder, omega, gain), sounder)
    assert abs(errors(estimate, omega, gain)[0]).max() < 1e-9


@pytest.mark.parametrize(
    ("kind", "subcarriers"), [("dft", 32), ("two dft", 64), ("single", 32), ("panel", 3300)]
)
def test_single_precision_adds_no_paths(kind, subcarriers, make_sounder, paths, errors):
    sounder = make_sounder(kind, subcarriers)
    estimate = esprit(synthesize_channel(sounder, *paths).astype(np.complex64), sounder)
    assert np.nanmax(abs(errors(estimate, *paths)[0])) < 1e-5


def test_equal_singular_values_hide_no_path(make_sounder, errors):
    sounder, gain = make_sounder("line", 48), np.ones(4, complex)
    omega = np.outer(np.arange(4), [0, 0, np.pi / 4, 0, -2 * np.pi / 16])
    estimate = esprit(synthesize_channel(sounder, omega, gain), sounder)
    assert np.nanmax(abs(errors(estimate, omega, gain)[0])) < 1e-9


@pytest.mark.parametrize("missing", [[50], [0, 1, 2, 50, 98, 99], range(30, 70), range(3, 99, 7)])
@pytest.mark.parametrize("listed", [True, False])
def test_missing_subcarriers(missing, listed, make_sounder, paths, errors):
    usable = ~np.isin(np.arange(100), missing)
    sounder = make_sounder("panel", 100 if listed else np.flatnonzero(usable))
    estimate = esprit(synthesize_channel(sounder, *paths), sounder, usable if listed else None)
    assert np.nanmax(abs(errors(estimate, *paths)[0])) < 1e-9


def test_a_dc_null_costs_almost_nothing(make_sounder, paths, noisy):
    sounder = make_sounder("panel", 101)
    data = noisy(synthesize_channel(sounder, *paths), 0.01)
    whole, holed = (esprit(data, sounder, np.arange(101) != gap) for gap in (-1, 50))
    ratio = np.sort(np.diag(holed.covariance)[4::7]) / np.sort(np.diag(whole.covariance)[4::7])
    assert ratio == pytest.approx(1, abs=0.1)


def test_no_neighbouring_subcarriers_is_a_failure(make_sounder, paths):
    sounder = make_sounder("panel")
    data = synthesize_channel(sounder, *paths)
    assert esprit(data, sounder, np.arange(32) % 2 == 0).status == "failed"


@pytest.mark.parametrize("kind", ["dft", "panel", "single"])
@pytest.mark.parametrize("given", [None, 2])
def test_pure_noise_has_no_paths(kind, given, make_sounder, noisy):
    sounder = make_sounder(kind)
    for _ in range(4):
        estimate = esprit(noisy(np.zeros(sounder.shape), 1), sounder, paths=given)
        assert (estimate.status, len(estimate.gain)) == ("no_paths", 0)


@pytest.mark.parametrize("kind", ["dft", "line", "panel"])
def test_count_and_noise_come_from_the_data(kind, make_sounder, paths, noisy):
    sounder = make_sounder(kind, 128)
    estimate = esprit(noisy(synthesize_channel(sounder, *paths), 0.3), sounder)
    assert len(estimate.gain) == 3
    assert estimate.noise_variance == pytest.approx(0.3, rel=0.1)


def test_given_count_and_noise_are_kept(make_sounder, paths, noisy):
    sounder = make_sounder("dft")
    data = noisy(synthesize_channel(sounder, *paths), 0.1)
    assert [len(esprit(data, sounder, paths=count).gain) for count in (2, 5)] == [2, 5]
    assert esprit(data, sounder, noise=0.11).noise_variance == 0.11


def test_results_do_not_depend_on_earlier_calls(make_sounder, paths, noisy):
    sounder = make_sounder("directional")
    data = noisy(synthesize_channel(sounder, *paths), 1)
    first = esprit(data, sounder)
    esprit(noisy(data, 100), sounder)
    second = esprit(data.copy(), make_sounder("directional"))
    for name in ("omega", "gain", "covariance"):
        assert np.array_equal(getattr(first, name), getattr(second, name))


@pytest.mark.parametrize(
    ("kind", "subcarriers", "options", "message"),
    [
        ("two dense", 32, {}, "beams_tx_y.*method ml"),
        ("dft", 3, {}, "subcarriers.*method ml"),
        ("dft", 32, {"window": 32}, "window"),
        ("dft", 32, {"paths": 33}, "at most 32"),
    ],
)
def test_refusals(kind, subcarriers, options, message, make_sounder):
    sounder = make_sounder(kind, subcarriers)
    with pytest.raises(InputError, match=message):
        esprit(np.ones(sounder.shape, complex), sounder, **options)


def test_espargos_directions(shared):
    folder = shared / "measured" / "espargos"
    with h5py.File(folder / "espargos.h5") as file:
        channel, attributes = file["channel"][:], dict(file.attrs)
        sounder = Sounder(
            beams=tuple(np.eye(size) for size in channel.shape[1:5]),
            frequency=file["frequency"][:],
            carrier_frequency=attributes["carrier_frequency"],
            element_spacing=attributes["element_spacing"],
        )
    settings = EstimationSettings(method="esprit")
    omega = np.array([estimate_paths(one, sounder, settings).omega[0, 2] for one in channel])
    found = np.arcsin((omega / sounder.omega_scale[2]).clip(-1, 1))
    error = found - np.arcsin(pd.read_csv(folder / "truth.csv")["u_y"])
    assert np.degrees(np.median(abs(error))) <= 8
