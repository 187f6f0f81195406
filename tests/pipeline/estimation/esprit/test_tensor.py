import numpy as np
import pytest

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.estimation.esprit.tensor import estimate_tensor
from beamtrack.pipeline.settings import EstimationSettings
from beamtrack.pipeline.sounder.channel_model import synthesize_channel


def tensor(data, sounder, missing=(), paths=None):
    usable = ~np.isin(np.arange(data.shape[-1]), missing)
    settings = EstimationSettings(method="tensor", paths=paths)
    return estimate_tensor(data * usable, usable, sounder, settings)


@pytest.mark.parametrize("kind", ["dft", "directional", "hybrid", "random", "mixed"])
@pytest.mark.parametrize(("given", "missing"), [(3, []), (None, [0, 1, 16])])
def test_noiseless_paths(kind, given, missing, make_sounder, paths, errors):
    sounder = make_sounder(kind)
    estimate = tensor(synthesize_channel(sounder, *paths), sounder, missing, given)
    assert np.nanmax(abs(errors(estimate, *paths)[0])) < 1e-8
    assert np.isnan(estimate.covariance).all()


def test_a_shared_delay(make_sounder, paths, errors):
    sounder, (omega, gain) = make_sounder("dft"), paths
    omega[1, 4] = omega[0, 4]
    estimate = tensor(synthesize_channel(sounder, omega, gain), sounder)
    assert abs(errors(estimate, omega, gain)[0]).max() < 1e-5


def test_noisy_paths_are_close_and_repeatable(make_sounder, paths, noisy, errors):
    sounder = make_sounder("dft")
    data = noisy(synthesize_channel(sounder, *paths), 0.1)
    first, second = tensor(data, sounder), tensor(data, sounder)
    assert abs(errors(first, *paths)[0][:, :5]).max() < 0.01
    assert np.array_equal(first.omega, second.omega)


@pytest.mark.parametrize("given", [None, 2])
def test_pure_noise(given, make_sounder, noisy):
    sounder = make_sounder("elements")
    assert tensor(noisy(np.zeros(sounder.shape), 1), sounder, paths=given).status == "no_paths"


@pytest.mark.parametrize("kind", ["line", "single"])
def test_a_matrix_has_a_unique_decomposition_for_one_path_only(kind, make_sounder, paths, errors):
    sounder, one = make_sounder(kind), (paths[0][:1], paths[1][:1])
    data = synthesize_channel(sounder, *one)
    assert np.nanmax(abs(errors(tensor(data, sounder, paths=1), *one)[0])) < 1e-9
    with pytest.raises(InputError, match="esprit or ml"):
        tensor(data, sounder, paths=2)
