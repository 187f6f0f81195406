"""Unusable input is refused with the file, the dataset and the cause."""

import re
import tracemalloc

import h5py
import numpy as np
import pytest

from beamtrack.io.reading.recording import open_recording
from beamtrack.pipeline.errors import InputError


def refused(path, cause, layout=None):
    with pytest.raises(InputError, match=f"^{re.escape(str(path))}: .*{cause}"):
        open_recording(path, layout)


def test_files_that_are_no_recording(tmp_path, write):
    refused(tmp_path / "absent.h5", "no such file")
    refused(tmp_path / "absent*.h5", "no file matches")
    refused(tmp_path, "folder holds no")
    refused(write("empty.h5", ""), "empty")
    refused(write("text.h5", "x,y\n1,2\n" * 100), "not an HDF5")


@pytest.mark.parametrize("kind", ["hdf5", "v5", "v7", "v7.3"])
@pytest.mark.parametrize("share", [0.002, 0.5, 0.999])
def test_truncated_files(clean, save, kind, share):
    path = save(clean, kind=kind)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    refused(path, "truncated")


def test_a_damaged_chunk_spoils_only_its_own_snapshots(clean, save):
    path = save(clean, chunks=(1, 3, 2, 4, 5, 16), compression="gzip")
    with h5py.File(path) as file:
        place = file["channel"].id.get_chunk_info(4).byte_offset
    with path.open("r+b") as file:
        file.seek(place + 50)
        file.write(bytes(200))
    part = open_recording(path).parts[0]
    np.testing.assert_array_equal(part.read(0, 4), clean["channel"][:4])
    with pytest.raises(InputError, match=r"campaign\.h5: dataset 'channel' is damaged"):
        part.read(3, 6)


def test_a_file_that_changes_or_goes_after_it_was_opened(clean, save):
    part = open_recording(save(clean)).parts[0]
    path = save(clean | {"channel": clean["channel"][:2]})
    with pytest.raises(InputError, match="changed after"):
        part.read(0, 4)
    path.unlink()
    with pytest.raises(InputError, match="no such file"):
        part.read(0, 4)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("channel", lambda v: None, "'channel' is missing"),
        ("channel", lambda v: v[0], r"'channel' has shape \(3, 2, 4, 5, 16\)"),
        ("channel", lambda v: v[:0], "'channel' .* holds nothing"),
        ("channel", abs, "'channel' is real"),
        ("channel", lambda v: "text", "'channel' holds"),
        ("channel", np.transpose, "column_major"),
        ("frequency", lambda v: None, "'frequency' is missing"),
        ("frequency", lambda v: v[1:], "'frequency' .* 16 subcarriers of 'channel'"),
        ("frequency", lambda v: v / 1e9, "'frequency' .* unit"),
        ("frequency", lambda v: np.r_[v[0], v[:-1]], "'frequency' .* twice"),
        ("frequency", lambda v: v + 1e4 * np.arange(16) ** 1.5, "frequency .* even grid"),
        ("frequency", lambda v: v * np.nan, "'frequency' .* finite"),
        ("time", lambda v: v[1:], "'time' .* 6 snapshots"),
        ("time", lambda v: v[[0, 1, 3, 2, 4, 5]], "'time' runs backwards at snapshot 3"),
        ("time", lambda v: v * np.nan, "'time' is mostly not finite"),
        ("beams_tx_z", np.transpose, "'beams_tx_z' .* transpose_beams"),
        ("beams_tx_y", lambda v: v[:2, :2], "'beams_tx_y' .* 'channel' has length 3"),
        ("beams_tx_y", lambda v: v * np.nan, "'beams_tx_y' must be finite"),
        ("tx_position", lambda v: v[1:], "'tx_position' .* 6 snapshots"),
        ("rx_rotation", lambda v: v[:, 0], "'rx_rotation' .* 6 snapshots"),
        ("rx_rotation", np.negative, "'rx_rotation' is not a rotation"),
        ("tx_rotation", lambda v: 2 * v[0], "'tx_rotation' is not a rotation"),
        ("carrier_frequency", lambda v: 28, "carrier comes to 28 Hz"),
        ("carrier_frequency", lambda v: "28 GHz", "'carrier_frequency' must be one real number"),
        ("element_spacing", lambda v: 5, "element_spacing comes to"),
        ("noise_variance", lambda v: -30, "noise_variance .* decibels"),
        ("format_version", lambda v: 4, "upgrade beamtrack"),
        ("calibration_rx", lambda v: np.ones((5, 4)), r"'calibration_rx' .* \(4, 5\)"),
    ],
)
def test_faulty_datasets(clean, save, name, change, cause):
    refused(save(clean | {name: change(clean.get(name))}), cause)


def test_a_misnamed_dataset_is_pointed_out(clean, save):
    refused(
        save(clean | {"channel": None, "data/Channel": clean["channel"]}), "mean 'data/Channel'"
    )


@pytest.mark.parametrize(
    ("axes", "cause"),
    [
        (["snapshot", "tx_y", "tx_z", "rx_y", "rx_y", "subcarrier"], "'rx_y' twice"),
        (["snapshot", "tx_y", "tx_z", "rx_y", "rx_z", "subcarier"], "did you mean 'subcarrier'"),
        (["snapshot", "tx_y", "tx_z", "rx_y", "rx_z", 0], 'need a "subcarrier"'),
        ([6, "tx_y", "tx_z", "rx_y", "rx_z", "subcarrier"], "index 6"),
        (["tx_y*snapshot", 0, "tx_z", "rx_y", "rx_z", "subcarrier"], "slowest of merged"),
    ],
)
def test_faulty_axes(clean, save, axes, cause):
    refused(save(clean), cause, {"channel": {"axes": axes}})


def test_faulty_pilots(clean, save, noise):
    stored = clean | {"channel": None, "received": noise(6, 4, 5, 8, 16)}
    refused(save(stored), "'pilots' is missing")
    refused(save(stored | {"pilots": noise(3, 2, 7)}), "'pilots' .* 'received' has 8 symbols")
    refused(save(stored | {"pilots": np.ones((3, 2, 8))}), "pilots has rank 1")


@pytest.mark.parametrize(
    "shape", [(1, 64, 64, 64, 64, 32), (10**9, 1, 1, 1, 1, 32), (1, 1, 1, 10**5, 1, 32)]
)
def test_sizes_past_the_limits_are_refused_before_allocating(save, shape):
    path = save({"frequency": 1e6 * np.arange(32)})
    with h5py.File(path, "r+") as file:
        file.create_dataset("channel", shape, "c8", chunks=(1, 1, 1, 1, 1, 32))
    tracemalloc.start()
    refused(path, "more than the limit")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_the_largest_real_sounder_is_within_the_limits(save):
    path = save({"frequency": 120e3 * np.arange(3300)})
    with h5py.File(path, "r+") as file:
        file.create_dataset("channel", (100_000, 16, 16, 16, 16, 3300), "c8", chunks=True)
    assert open_recording(path).snapshots == 100_000
