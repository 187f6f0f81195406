from dataclasses import replace

import numpy as np
import pytest

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.metrics.achievable_rate import campaign_rates, effective_rate
from beamtrack.pipeline.metrics.cramer_rao import frequency_bound
from beamtrack.pipeline.paths.estimate import PathEstimate
from beamtrack.pipeline.paths.reconstruction import reconstruct_channel, snapshot_paths
from beamtrack.pipeline.paths.table import tabulate_paths
from beamtrack.pipeline.settings import LinkBudget
from beamtrack.pipeline.sounder.channel_model import synthesize_channel

LINK = LinkBudget(symbol_energy=2, noise_density=0.01, pilot_symbols=30, coherence_symbols=300)


def test_the_beams_turn_the_reconstruction_into_the_snapshot(make_sounder, paths):
    sounder = make_sounder("hybrid", [0, 1, 2, 5])
    channel = reconstruct_channel(sounder, *paths)
    beams = [matrix.conj() for matrix in sounder.beams]
    beamed = np.einsum("abcdk,ai,bj,cm,dn->ijmnk", channel, *beams, optimize=True)
    assert np.allclose(beamed, synthesize_channel(sounder, *paths))
    between = reconstruct_channel(sounder, *paths, frequency=[6e6, 8e6])
    assert np.allclose(between, reconstruct_channel(make_sounder("hybrid", 5), *paths)[..., 3:])


def test_one_beam_hides_the_elements(make_sounder, paths):
    sounder = make_sounder("dft")
    sounder = replace(sounder, beams=(sounder.beams[0][:, :1], *sounder.beams[1:]))
    with pytest.raises(InputError, match="beams_tx_y"):
        reconstruct_channel(sounder, *paths)
    assert np.isnan(effective_rate(sounder, *paths, LINK))


def test_rate_equals_the_dense_formula(make_sounder, paths):
    sounder, truth = make_sounder("elements", 6), (paths[0] + 0.02, paths[1] * 1.03)
    estimated, true = (
        reconstruct_channel(sounder, *one).reshape(9, 9, 6).T for one in (paths, truth)
    )
    left, values, right = np.linalg.svd(estimated)
    error = np.einsum("kr,krt,kt->k", left[..., 0].conj(), estimated - true, right[:, 0].conj())
    for options, spoilt in (({}, 0), ({"truth": truth}, abs(error) ** 2)):
        expected = 0.9 * np.log2(1 + 2 * values[:, 0] ** 2 / (0.01 + 2 * spoilt)).mean()
        assert effective_rate(sounder, *paths, LINK, **options) == pytest.approx(expected)


def test_the_error_term_is_the_mean_over_the_covariance(make_sounder, paths):
    sounder, (omega, gain) = make_sounder("elements", 6), paths
    covariance = frequency_bound(sounder, omega, gain, noise_variance=0.05)
    estimated = reconstruct_channel(sounder, omega, gain).reshape(9, 9, 6).T
    left, values, right = np.linalg.svd(estimated)
    spoilt = np.zeros(6)
    for step in 1e-3 * np.linalg.cholesky(covariance).T.reshape(-1, 3, 7):
        moved = reconstruct_channel(sounder, omega + step[:, :5], gain + step[:, 5:] @ [1, 1j])
        change = (moved.reshape(9, 9, 6).T - estimated) / 1e-3
        spoilt += (
            abs(np.einsum("kr,krt,kt->k", left[..., 0].conj(), change, right[:, 0].conj())) ** 2
        )
    expected = 0.9 * np.log2(1 + 2 * values[:, 0] ** 2 / (0.01 + 2 * spoilt)).mean()
    ours = effective_rate(sounder, omega, gain, LINK, covariance=covariance)
    assert ours == pytest.approx(expected, abs=1e-3)
    assert ours < effective_rate(sounder, omega, gain, LINK) - 1


@pytest.mark.parametrize("kind", ["dft", "panel", "line"])
def test_campaign_rates(kind, make_sounder, paths):
    sounder, gain = make_sounder(kind, 8), paths[1]
    omega = np.where(sounder.observable, paths[0], np.nan)
    covariance = frequency_bound(sounder, omega, gain, noise_variance=0.05)
    known = PathEstimate(
        omega=omega, gain=gain, covariance=np.where(np.isinf(covariance), np.nan, covariance)
    )
    estimates = [
        known,
        PathEstimate(status="no_paths"),
        replace(known, covariance=covariance * np.nan),
    ]
    table = tabulate_paths(estimates, sounder)
    assert np.allclose(snapshot_paths(table, sounder, 0)[0], omega, equal_nan=True)
    rates = campaign_rates(table, sounder, LINK)
    expected = effective_rate(sounder, omega, gain, LINK, covariance=covariance)
    assert np.isnan(rates[1:]).all()
    if kind == "line":
        assert expected - 2 < rates[0] < expected
    else:
        assert rates[0] == pytest.approx(expected, abs=1e-4)


def test_reconstruction_of_any_sounder_gives_its_snapshot_again(rig):
    sounder, omega, gain, _ = rig
    elements = reconstruct_channel(sounder, omega, gain)
    ports = np.einsum("nt,mr,trk->nmk", *(end.matrix for end in sounder.ends), elements)
    shared = 1 if sounder.calibration_subcarrier is None else sounder.calibration_subcarrier
    assert np.allclose(ports * shared, synthesize_channel(sounder, omega, gain), atol=1e-5)


def test_rate_of_any_sounder_follows_the_dense_channel(rig):
    sounder, omega, gain, doppler = rig
    omega = np.where(sounder.observable, omega, np.nan)
    covariance = frequency_bound(sounder, omega, gain, noise_variance=0.05, doppler=doppler)
    known = np.isfinite(covariance.diagonal())
    roots = np.zeros((known.sum(), len(known)))
    roots[:, known] = np.linalg.cholesky(covariance[np.ix_(known, known)]).T
    estimated = reconstruct_channel(sounder, omega, gain).T
    left, values, right = np.linalg.svd(estimated)
    spoilt = 0
    for step in 1e-3 * roots.reshape(len(roots), 3, -1):
        gains = step[:, sounder.layout.nonlinear :].copy().view(complex).reshape(gain.shape)
        change = reconstruct_channel(sounder, omega + step[:, :5], gain + gains).T - estimated
        leak = np.einsum("kr,krt,kt->k", left[..., 0].conj(), change, right[:, 0].conj())
        spoilt += abs(leak / 1e-3) ** 2
    expected = 0.9 * np.log2(1 + 2 * values[:, 0] ** 2 / (0.01 + 2 * spoilt)).mean()
    ours = effective_rate(sounder, omega, gain, LINK, covariance=covariance)
    assert ours == pytest.approx(expected, abs=2e-3)
    assert ours < effective_rate(sounder, omega, gain, LINK) - 0.2
    estimate = PathEstimate(
        omega=omega,
        gain=gain,
        covariance=np.where(np.isinf(covariance), np.nan, covariance),
        doppler=doppler if sounder.layout.doppler else None,
    )
    table = tabulate_paths([estimate], sounder)
    for back, given in zip(snapshot_paths(table, sounder, 0), (omega, gain), strict=True):
        assert np.allclose(back, given, equal_nan=True)
    (tabulated,) = campaign_rates(table, sounder, LINK)
    assert ours - (1e-3 if known.all() else 3) < tabulated < ours + 1e-3
