"""Replays, read by their real consumers, give the recording to its noise."""

from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from beamtrack.io import campaign_sounder, export_results, open_campaign, replay_channel
from beamtrack.io.campaign.truth import read_truth, truth_path
from beamtrack.io.exports.scene import scene_writers
from beamtrack.pipeline import ElementArray, InputError, Sounder
from beamtrack.workflows import plot_snapshot, run_campaign, simulate_campaign
from beamtrack.workflows.cli import main

LINKS = [("demo", None, 0), ("switched", None, 0), ("stations", "gate", 1)]


def assert_recorded(response, source, results, station, index):
    """That `response` (snapshot, rx port, tx port, subcarrier) differs by the noise alone."""
    recorded = open_campaign(source, station=station).channel.values
    rest = recorded.ravel() - np.swapaxes(response, 1, 2).ravel()
    assert 0.9 < np.mean(abs(rest) ** 2) / results.link_noise_variance[:, index].mean() < 1.05


@pytest.mark.parametrize(("name", "station", "index"), LINKS)
def test_quadriga_replays_the_recording(sample, tmp_path, name, station, index):
    quadriga, (source, _, results) = pytest.importorskip("quadriga_lib").channel, sample(name)
    (path,) = export_results(results, tmp_path, to="quadriga")
    (channel,), labels = quadriga.hdf5_read_channel(str(path), index)
    band = np.ptp(labels["frequencies"])
    grid = labels["frequencies"].ravel() / band
    response = quadriga.baseband_freq_response(
        channel["coeff"], channel["delay"], band, pilot_grid=grid
    )
    assert_recorded(np.moveaxis(response, -1, 0), source, results, station, index)
    apart = np.linalg.norm(channel["rx_position"] - channel["tx_position"], axis=0)
    assert_allclose(apart, results.distance[:, index], rtol=1e-5)


@pytest.mark.parametrize(("name", "station", "index"), LINKS)
def test_sionna_replays_the_recording(sample, tmp_path, name, station, index):
    sionna, (source, _, results) = pytest.importorskip("sionna.phy.channel"), sample(name)
    import torch

    with h5py.File(export_results(results, tmp_path, to="sionna")[index]) as file:
        a, tau, frequencies = (file[key][...] for key in ("a", "tau", "frequencies"))
    model = sionna.CIRDataset(lambda: zip(a, tau, strict=True), 4, *a.shape[1:])
    assert all(any(np.array_equal(drawn, own) for own in a) for drawn in model()[0].numpy())
    response = sionna.cir_to_ofdm_channel(*map(torch.as_tensor, (frequencies, a, tau)))
    assert_recorded(response.numpy()[:, 0, :, 0, :, 0], source, results, station, index)


def test_a_learned_calibration_is_replayed_and_drawn(sample, tmp_path):
    simulate_campaign(
        sample("demo")[0].with_suffix(".toml"),
        tmp_path / "c.h5",
        snapshots=40,
        snr=25,
        element_errors=[1, 10],
    )
    with h5py.File(tmp_path / "c.h5", "r+") as file:  # a cable's echo
        file["channel"][...] *= 1 + 0.2 * np.exp(-0.4j * np.arange(len(file["frequency"])))
    results = run_campaign(tmp_path / "c.h5", workers=1)
    assert "subcarrier" in results.correction_part
    recorded = open_campaign(tmp_path / "c.h5").channel.values
    declared = campaign_sounder(open_campaign(tmp_path / "c.h5"))
    learned, plain = (
        np.mean(abs(recorded - replay_channel(results, sounder).channel.values) ** 2)
        for sounder in (None, declared)
    )
    assert 0.9 < learned / results.noise_variance.mean() < 1.5 < 10 < plain / learned
    lines = {
        line.get_label(): line.get_ydata()
        for line in plot_snapshot(tmp_path / "c.h5", results, 7).axes[0].lines
    }
    assert np.ptp(lines["Residual"]) < 6 < 25 < lines["Measured"].max() - lines["Residual"].max()


def test_other_arrays_get_the_true_channel(sample):
    source, _, results = sample("demo")
    (truth,), rng = read_truth(truth_path(source), results.attrs), np.random.default_rng(0)
    carrier, places = results.attrs["carrier_frequency"], rng.uniform(-4e-3, 4e-3, (2, 5, 3))
    offsets = 2e6 * np.arange(-3, 9)
    ends = {"tx": ElementArray(places[0]), "rx": ElementArray(places[1])}
    other = Sounder(**ends, frequency=offsets, carrier_frequency=carrier)
    replayed = replay_channel(results, other, snapshots=slice(5, 40, 3)).channel.values
    drive = truth.drive.take(slice(5, 40, 3))
    steering = (
        np.exp(2j * np.pi * carrier / 299792458 * u @ r.T)
        for u, r in zip(drive.local_directions(), places, strict=True)
    )
    tones = np.exp(
        -2j * np.pi * drive.delay[..., None] * (carrier + offsets - truth.sounder.frequency[0])
    )
    wanted = np.einsum("sl,slt,slr,slk->strk", *map(np.nan_to_num, (drive.gain, *steering, tones)))
    assert np.linalg.norm(replayed - wanted) < 0.1 * np.linalg.norm(wanted)
    with pytest.raises(InputError, match="did not measure all angles"):
        replay_channel(sample("stations")[2], replace(other, rx=ElementArray()), station="gate")


def test_the_cdl_table_keeps_the_statistics(sample, tmp_path):
    results = sample("demo")[2].isel(station=0, drop=False)
    table = pd.read_csv(*export_results(sample("demo")[2], tmp_path, to="cdl"))
    assert table.snapshot.nunique() == results.sizes["snapshot"]
    for snapshot, rows in table.groupby("snapshot"):
        own, power = results.sel(snapshot=snapshot), 10 ** (rows.AveragePathGains.values / 10)
        assert_allclose(10 * np.log10(power.sum()), own.path_gain_db)
        spread = np.cov(rows.PathDelays, aweights=power, ddof=0) ** 0.5
        assert_allclose(spread, own.delay_spread, rtol=0.1)
        assert (rows.HasLOSCluster == own.los.item()).all()
        if own.los:
            direct = power[0] / (1 + 10 ** (-rows.KFactorFirstCluster.iloc[0] / 10))
            assert_allclose(
                10 * np.log10(direct / (power.sum() - direct)), own.k_factor_db, atol=0.1
            )
            x, y, _ = [own[f"true_{a}"] for a in "xyz"] - own.link_position.values
            assert_allclose(rows.AnglesAoD.iloc[0], np.degrees(np.arctan2(y, x)), atol=3)


def test_the_snapshot_command_draws_or_says_why_not(sample, tmp_path):
    source, folder, _ = sample("stations")

    def snapshot(*arguments, campaign=source):
        arguments = "snapshot", campaign, folder, *arguments, "-o", tmp_path / "one.pdf"
        return CliRunner().invoke(main, list(map(str, arguments)))

    assert snapshot(3, "--station", "north").exit_code == 0
    assert (tmp_path / "one.pdf").read_bytes()[:4] == b"%PDF"
    for outcome, cause in (
        (snapshot(3), "give one of ['depot', 'gate', 'north']"),
        (snapshot(56, "--station", "gate"), "they have 0 to 55"),
        (snapshot(3, "--station", "gate", campaign=sample("demo")[0]), "not the campaign of"),
    ):
        assert outcome.exit_code == 2
        assert cause in outcome.output


def test_a_snapshots_spectra_peak_at_its_strongest_path(sample):
    source, _, results = sample("demo")
    figure = plot_snapshot(source, results, 10)
    path = results.isel(path=results.power_db.where(results.path_snapshot == 10).argmax("path"))
    angles = ("aod_azimuth", "aod_zenith", "aoa_azimuth", "aoa_zenith")
    for axes, angle in zip(figure.axes[1:13:3], angles, strict=True):
        (mesh,) = axes.collections
        corners, level = mesh.get_coordinates(), mesh.get_array()
        front = abs(corners[:-1, :-1, 1] + 2) < (90 if "azimuth" in angle else 180)
        delay, degrees = corners[
            np.unravel_index(np.where(front, level, -99).argmax(), level.shape)
        ]
        assert_allclose([delay, degrees + 2], [1e9 * path.delay, np.degrees(path[angle])], atol=4)


def test_sionna_rt_traces_the_maps_surfaces(sample, tmp_path):
    if pytest.importorskip("drjit").detail.llvm_version()[0] < 19:
        pytest.skip("Sionna RT needs a newer LLVM library: version 15 aborts the process")
    rt = pytest.importorskip("sionna.rt")
    surfaces = {"x": [10, 10], "y": [8, 0], "z": [3, 0], "width": [6, 12], "height": [1, 4]}
    surfaces |= {"normal_x": [0.28, 0], "normal_y": [-0.96, 0], "normal_z": [0, 1]}
    surfaces |= {"along_x": [0.96, 1], "along_y": [0.28, 0], "along_z": [0, 0]}
    results = sample("demo")[2].drop_dims("surface", errors="ignore")
    with pytest.raises(InputError, match="no surface"):
        scene_writers(results)
    surfaces |= {"offset_std": [0, 0], "normal_std": [0, 0], "sightings": [9, 9]}
    results = results.assign({f"surface_{k}": ("surface", v) for k, v in surfaces.items()})
    for name, write in scene_writers(results).items():
        write(tmp_path / name)
    scene, ends = rt.load_scene(str(tmp_path / "scene.xml")), np.array([[5, -1, 5], [18, 1, 1.5]])
    scene.tx_array = scene.rx_array = rt.PlanarArray(
        num_rows=1, num_cols=1, pattern="iso", polarization="V"
    )
    scene.add([rt.Transmitter("tx", ends[0].tolist()), rt.Receiver("rx", ends[1].tolist())])
    paths = rt.PathSolver()(scene, max_depth=1, samples_per_src=5000, max_num_paths_per_src=1000)
    normals, middles = np.array([[0.28, -0.96, 0], [0, 0, 1]]), np.array([[10, 8, 3], [10, 0, 0]])
    images = ends[0] - 2 * normals * np.vecdot(ends[0] - middles, normals)[:, None]
    lengths = np.linalg.norm([ends[0], *images] - ends[1], axis=1)
    assert_allclose(np.sort(299792458 * paths.tau.numpy().ravel()), np.sort(lengths), rtol=1e-4)
