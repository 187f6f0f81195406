"""How these files came about: `python -m files.write` in tests/release, with 3b3f8b4 installed."""

import json
import os
import shutil
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from beamtrack.io import open_campaign, write_campaign
from beamtrack.workflows import evaluate_results, run_campaign, simulate_campaign


def write_lab_files(campaign):
    """The campaign as layout.toml describes it."""
    elements = np.exp(0.1j * np.arange(6).reshape(3, 2))
    cable = 1 + 0.1 * np.exp(0.4j * np.arange(24))
    beams = [campaign[f"beams_{axis}"].values for axis in ("tx_y", "tx_z", "rx_y", "rx_z")]
    receive = np.kron(*beams[2:])
    errors = receive.conj().T @ (elements.reshape(6, 1) * receive)
    channel = errors @ campaign["channel"].values.reshape(8, 3, 3, 6, 24) * cable
    stored = 1e3 * channel.transpose(4, 3, 1, 2, 0).conj()
    with h5py.File("lab.h5", "w") as file:
        file["run/I"], file["run/Q"] = stored.real.astype("f4"), stored.imag.astype("f4")
        file["run/t"] = 1e3 * campaign["time"].values
        file["run"].attrs["noise"] = 1e6 * np.load("simulated.truth.npz")["noise"]
        file["setup/Ty"], file["setup/Tz"] = beams[0].T, beams[1].T
        file["setup/Ry"], file["setup/Rz"] = beams[2:]
        file["setup/elements"], file["setup/cable"] = elements.conj(), cable.conj()
    turns = Rotation.from_matrix(campaign["rx_rotation"].values).as_quat()
    log = np.c_[campaign["time"] + 100, turns, campaign["true_position"]]
    names = ["t", "qx", "qy", "qz", "qw", "east", "north", "up"]
    pd.DataFrame(log, columns=names).to_csv("poses.csv", index=False)


def write_path_list(paths):
    """The paths as paths.toml describes them."""
    table = np.degrees(paths[["aod_azimuth", "aod_zenith", "aoa_azimuth", "aoa_zenith"]])
    table = table.assign(snapshot=paths.snapshot, time=paths.time, length=299792458 * paths.delay)
    table.to_csv("path_list.csv", index=False)


if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    truth = simulate_campaign("scene.toml", "simulated.h5")
    write_lab_files(open_campaign("simulated.h5"))
    write_campaign(open_campaign("layout.toml"), "converted.h5")
    with tempfile.TemporaryDirectory() as folder:
        run_campaign("simulated.h5", f"{folder}/plain", workers=1)
        Path("scores.json").write_text(json.dumps(evaluate_results(f"{folder}/plain", truth)))
        run_campaign("layout.toml", f"{folder}/lab", workers=1)
        for name in ("plain/results.nc", "lab/results.nc", "lab/paths.csv", "lab/trajectory.csv"):
            shutil.copy(f"{folder}/{name}", name.replace("/", "_"))
    write_path_list(pd.read_csv("lab_paths.csv"))
