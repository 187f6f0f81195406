"""Other people's data, where nothing may be blamed on the wrong cause."""

import numpy as np
import pandas as pd

from beamtrack.workflows import run_campaign, simulate_campaign


def test_indoor_multipath_is_not_blamed_on_espargos(shared):
    folder = shared / "measured" / "espargos"
    results = run_campaign(folder / "espargos.h5", workers=1)
    found = results.path_count.values > 0
    strongest = (np.cumsum(results.path_count.values) - results.path_count.values)[found]
    truth = pd.read_csv(folder / "truth.csv")["u_y"][found]
    error = np.arcsin(results.aoa_u_y.values[strongest].clip(-1, 1)) - np.arcsin(truth)
    assert found.sum() >= 62 and np.degrees(np.median(abs(error))) < 5.6  # Bartlett's
    assert (results.hardware_error > 0).sum() <= 3


def test_uncalibrated_chains_give_the_same_few_paths_in_every_packet(shared):
    layout = {
        "channel": {"dataset": "csi", "axes": ["subcarrier", "rx_y", "snapshot"]},
        "frequency": {"carrier": 2.512e9, "spacing": 312.5e3, "indices": [[-122, -2], [2, 122]]},
    }
    results = run_campaign(shared / "measured/usrp_ula/csi.mat", layout=layout, workers=1)
    assert "one still scene cannot calibrate" in results.attrs["notes"]
    assert results.path_count.min() >= 3 and results.path_count.max() <= 6


def test_close_paths_in_traffic_are_no_fault_of_perfect_hardware(shared, tmp_path):
    drive = shared / "drives/others/vehicle-close-paths.npz"
    simulate_campaign(drive, tmp_path / "campaign.h5", snr=0)
    results = run_campaign(tmp_path / "campaign.h5", tmp_path / "out", workers=1)
    assert not results.hardware_error.any() and "dead" not in results.attrs.get("notes", "")
    assert not (tmp_path / "out" / "calibration.h5").exists()
