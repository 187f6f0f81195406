"""The statistics of whole runs, against simulated truths and quadriga-lib's stochastic channels."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from beamtrack.io import channel_statistics, export_results, open_results, write_results
from beamtrack.io.campaign.truth import read_truth, truth_path
from beamtrack.io.results.columns import CHANNEL
from beamtrack.io.results.link_pieces import link_piece, piece_rows
from beamtrack.pipeline import Settings, StatisticsSettings
from beamtrack.workflows import locate_paths, run_campaign, simulate_campaign

RELEASED = Path(__file__).parents[2] / "release" / "files"
TABLES = ("statistics.csv", "clusters.csv", "parameters.csv", "stations.csv")


def parameters(results, condition):
    table = results[[name for name in CHANNEL if name.startswith("parameter")]].to_dataframe()
    table = table.rename(columns=lambda name: name.removeprefix("parameter_"))
    return table[(table.condition == condition) & (table.link == "")].set_index(
        ["name", "statistic"]
    )


def test_three_stations_give_their_true_statistics(sample):
    source, folder, results = sample("stations")
    table, scores = pd.read_csv(folder / "statistics.csv"), []
    assert len(table) == 3 * 56
    for truth in read_truth(truth_path(source), results.attrs):
        drive, own = truth.drive, table[table.station == truth.name]
        power, delay = np.nan_to_num(abs(drive.gain) ** 2), np.nan_to_num(drive.delay)
        share = power / power.sum(1, keepdims=True)
        spread = np.sqrt(abs(np.vecdot(share, delay**2) - np.vecdot(share, delay) ** 2))
        assert_array_equal(own.los, (power * (drive.bounces == 0)).any(1))
        assert_allclose(
            own.distance, np.linalg.norm(drive.rx_position - drive.tx_position, axis=1), atol=0.5
        )
        scores += [*(own.path_gain_db - 10 * np.log10(power.sum(1))) / own.path_gain_db_std]
        scores += [*(own.delay_spread - spread) / own.delay_spread_std]
        assert own.aod_azimuth_spread.isna().all()  # the tag has one antenna
    assert 0.88 < np.mean(np.abs(scores) < 1.96) < 0.99
    # Without a calibration, the direct paths show the loss at 1 m.
    free_space = 20 * np.log10(4 * np.pi * results.attrs["carrier_frequency"] / 299792458)
    found = parameters(results, "los").value
    assert_allclose(found["close_in", "relative_intercept"], free_space, atol=0.1)
    assert {"lgASD", "lgASA"} & set(found.index.levels[0]) == {"lgASD"}  # the station's end


def test_each_station_has_its_measured_profile(sample):
    results = sample("stations")[2]
    peaks = results.profile_delay[results.link_delay_profile[:, 0].argmax("profile_delay")]
    assert_allclose(299792458 * peaks, results.distance[0], atol=1.5)
    second = channel_statistics(results.isel(station=[1]))
    assert_array_equal(second.delay_profile, results.link_delay_profile[1])
    assert_array_equal(second.delay_spread[:, 0], results.delay_spread[:, 1])


def test_locate_gives_the_same_tables(sample, tmp_path):
    folder = sample("stations")[1]
    locate_paths(folder, tmp_path, workers=1)
    for name in TABLES:
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name), pd.read_csv(folder / name))


def test_pieces_and_workers_change_no_value(sample, monkeypatch):
    _, folder, results = sample("stations")
    monkeypatch.setattr("beamtrack.io.results.link_pieces.PIECE_PATHS", 100)
    pieces = locate_paths(folder, workers=2)
    xr.testing.assert_allclose(pieces[list(CHANNEL)], results[list(CHANNEL)], rtol=1e-6, atol=0)


def test_a_selection_gets_its_own_statistics(sample, tmp_path):
    results = sample("stations")[2]
    write_results(results.isel(path=results.kind != "direct"), tmp_path)
    found = open_results(tmp_path)
    seen = results.los.values == 1
    rest = results.path_gain_db - 10 * np.log10(1 + 10 ** (results.k_factor_db / 10))
    assert_allclose(found.path_gain_db.values[seen], rest.values[seen])
    assert "los" not in found.parameter_condition


def test_settings_choose_the_paths_and_the_level(sample):
    results = sample("stations")[2]
    settings = StatisticsSettings(dynamic_range_db=1e-3, system_gain_db=10)
    other = channel_statistics(results, settings)
    assert (other.counted_paths == 1).all()
    fit = parameters(other, "los").value["floating_intercept"]
    assert_allclose([fit["intercept"], fit["exponent"]], [61.39 + 10, 2], rtol=0.01)


@pytest.mark.parametrize("name", ["lab_results.nc", "plain_results.nc"])
def test_the_first_releases_results_export_statistics(name, tmp_path):
    results = open_results(shutil.copy(RELEASED / name, tmp_path))
    export_results(results, tmp_path, to=["parquet", "cdl", "sionna"])
    table, power = pd.read_parquet(tmp_path / "statistics.parquet"), 10 ** (results.power_db / 10)
    total = power.groupby(results.path_snapshot).sum().values
    assert_allclose(10 ** (table.path_gain_db.dropna() / 10), total, rtol=5e-3)
    with h5py.File(tmp_path / "sionna.h5") as file:
        assert_allclose((abs(file["a"][...]) ** 2).sum(), power.sum(), rtol=1e-5)


def test_snapshots_lost_in_the_noise_stay_in_the_path_loss(sample):
    results = sample("demo")[2]
    kept = ~results.path_snapshot.isin(range(20, 30))
    lost = channel_statistics(results.isel(path=kept)).isel(snapshot=slice(20, 30), station=0)
    assert lost.path_gain_db.isnull().all()
    assert (lost.los == 0).all()  # a direct path would have been heard
    assert_allclose(lost.detection_limit_db, results.detection_limit_db[20:30, 0], atol=1.5)
    counted = parameters(lost, "nlos").snapshots
    assert counted["close_in", "exponent"] == counted["lgDS", "mean"] + 10


def test_dense_multipath_has_its_share_and_decay_time(tmp_path):
    simulate_campaign("paper", tmp_path / "c.h5", snapshots=6, subcarriers=128, snr=20)
    rng, lag = np.random.default_rng(0), np.arange(0, 1e-6, 2e-9)
    with h5py.File(tmp_path / "c.h5", "r+") as file:
        channel, frequency = file["channel"][...], file["frequency"][...]
        cell = 1 / np.ptp(frequency)
        profile = np.exp(-lag / 1e-7) / np.exp(-lag / 1e-7).sum() * np.mean(abs(channel) ** 2) / 4
        taps = rng.standard_normal((*channel.shape[:-1], len(lag), 2)) @ [1, 1j]
        tones = np.exp(-2j * np.pi * np.outer(cell * (5 + lag / 1e-8), frequency - frequency[0]))
        file["channel"][...] = channel + taps * np.sqrt(profile / 2) @ tones
    results = run_campaign(tmp_path / "c.h5", workers=1)
    assert_allclose(results.diffuse_share, 0.2, rtol=0.15)
    assert_allclose(results.diffuse_decay_time, 10 * cell, rtol=0.15)


def test_a_stochastic_channel_gives_its_parameters(tmp_path):
    """IEEE 802.11n's model D beyond its breakpoint: exponent 3.5, shadowing 5 dB, spread 50 ns."""
    quadriga, users = pytest.importorskip("quadriga_lib"), 150
    omni, offsets = quadriga.arrayant.generate("omni"), 1.5e6 * np.arange(256)
    distance = np.geomspace(11, 80, users)
    drawn = quadriga.channel.get_ieee_indoor(
        omni, omni, "D", n_users=users, Dist_m=distance, seed=0
    )
    taps = [(user["coeff"][0].ravel(), user["delay"][0].ravel()) for user in drawn]
    channel = np.array([gain @ np.exp(-2j * np.pi * np.outer(at, offsets)) for gain, at in taps])
    noise = np.random.default_rng(0).standard_normal((*channel.shape, 2)) @ [1, 1j]
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["channel"] = (channel + 0.03 * channel.std(1)[:, None] * noise)[:, None, None]
        file["frequency"], file.attrs["carrier_frequency"] = offsets, 5.25e9
    settings = Settings(statistics=StatisticsSettings(system_gain_db=0))
    results = run_campaign(tmp_path / "c.h5", settings=settings, workers=1)
    places = zip("xyz", np.outer([1, 0, 0], distance), strict=True)
    results = channel_statistics(results.assign({axis: ("snapshot", v) for axis, v in places}))
    found = parameters(results, "all")
    for name, truth, width in (("exponent", 3.5, 1), ("shadowing", 5, 2)):
        low, high = found.loc[("floating_intercept", name), ["low", "high"]]
        assert low < truth < high < low + width
    assert_allclose(10 ** found.value["lgDS", "mean"], 50e-9, rtol=0.1)


def test_directions_follow_the_poses_as_they_were_found(sample):
    results = sample("stations")[2]  # whose masts are declared a degree off
    for station in range(3):
        paths = link_piece(results, station, *piece_rows(results)[0]).paths
        found = [results[f"station_{angle}"][station] for angle in ("yaw", "pitch", "roll")]
        assert_allclose(
            paths.rotation[1, 0], Rotation.from_euler("ZYX", found).as_matrix(), atol=1e-9
        )
        assert abs(paths.rotation[1, 0] - results.link_rotation[0, station]).max() > 1e-3
