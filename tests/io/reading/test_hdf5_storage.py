"""Values that an HDF5 file keeps elsewhere are read, or their source is named."""

import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest

from beamtrack.io.reading.config.inspection import inspect_recording
from beamtrack.io.reading.recording import open_recording
from beamtrack.pipeline.errors import InputError


@pytest.mark.parametrize("name", ["tx_position", "channel", "time", "beams_tx_y"])
def test_external_links(clean, save, reads_as, name):
    target = save({"setup/values": clean[name]}, "survey.dat")
    path = save(clean | {name: None})
    with h5py.File(path, "r+") as file:
        file[name] = h5py.ExternalLink("survey.dat", "/setup/values")
    assert (target in reads_as(path, clean).parts[0].linked) == (name == "channel")
    target.unlink()
    with pytest.raises(InputError, match=rf"'/{name}' is a link to '/setup/values' in survey\.dat"):
        open_recording(path)
    assert "survey.dat" in inspect_recording(path).text


def test_a_broken_link_matters_only_where_it_is_used(clean, save, reads_as):
    path = save(clean | {"rx_rotation": None})
    with h5py.File(path, "r+") as file:
        file["a photograph"] = h5py.ExternalLink("gone.h5", "/")
    reads_as(path, {"channel": clean["channel"]})
    with h5py.File(path, "r+") as file:
        file["rx_rotation"] = h5py.SoftLink("/imu/R")
    with pytest.raises(InputError, match="link to '/imu/R'"):
        open_recording(path)


@pytest.fixture
def virtual(clean, save):
    """A campaign whose channel is two compressed files, and those files."""
    shape = clean["channel"].shape
    layout, sources = h5py.VirtualLayout(shape, complex), []
    for first in (0, 3):
        piece = {"channel": clean["channel"][first : first + 3]}
        sources.append(
            save(piece, f"raw{first}.dat", chunks=(3, 1, 2, 4, 5, 16), **hdf5plugin.Zstd())
        )
        layout[first : first + 3] = h5py.VirtualSource(sources[-1].name, "channel", (3, *shape[1:]))
    path = save(clean | {"channel": None})
    with h5py.File(path, "r+") as file:
        file.create_virtual_dataset("channel", layout)
    return path, sources


def test_virtual_datasets_follow_their_sources(clean, save, reads_as, virtual):
    path, sources = virtual
    part = reads_as(path, clean).parts[0]
    assert part.chunk == 3
    part.check_unchanged()
    save({"channel": 2 * clean["channel"][3:]}, sources[1].name)
    with pytest.raises(InputError, match="changed after it was opened"):
        part.check_unchanged()
    np.testing.assert_array_equal(part.read(3, 6), 2 * clean["channel"][3:])
    save({"other": 1}, sources[1].name)
    with pytest.raises(InputError, match=r"raw3\.dat, but that file has no such dataset"):
        part.read(0, 6)
    sources[1].unlink()
    with pytest.raises(InputError, match=r"raw3\.dat, which is missing"):
        open_recording(path)


def test_a_new_process_finds_the_filters_of_the_sources(clean, virtual):
    code = "import sys; from beamtrack.io.reading.recording import open_recording as o\n"
    code += "print(abs(o(sys.argv[1]).parts[0].read(0, 6)).sum())"
    printed = subprocess.check_output([sys.executable, "-c", code, virtual[0]])
    assert float(printed) == pytest.approx(abs(clean["channel"]).sum())


def test_raw_storage_is_found_beside_its_file(clean, save, reads_as, tmp_path, monkeypatch):
    path = save(clean | {"channel": None}, "data/campaign.h5")
    raw = path.with_name("samples.bin")
    raw.write_bytes(bytes(64) + clean["channel"].tobytes())
    with h5py.File(path, "r+") as file:
        external = [(raw.name, 64, h5py.h5f.UNLIMITED)]
        file.create_dataset("channel", clean["channel"].shape, complex, external=external)
    monkeypatch.chdir(tmp_path)
    assert reads_as(path, clean).parts[0].linked == (raw,)
    raw.write_bytes(raw.read_bytes()[:-16])
    with pytest.raises(InputError, match=r"samples\.bin, which is cut short"):
        open_recording(path)
    raw.unlink()
    with pytest.raises(InputError, match=r"samples\.bin, which is missing"):
        open_recording(path)


RECORDER = """import sys, h5py, numpy as np
file = h5py.File(sys.argv[1], "w", libver=sys.argv[2] if sys.argv[2] != "swmr" else "latest")
file["frequency"] = 1e6 * np.arange(64)
channel = file.create_dataset("channel", (0, 1, 1, 64), complex, maxshape=(None, 1, 1, 64))
time = file.create_dataset("time", (0,), float, maxshape=(None,))
if sys.argv[2] == "swmr":
    file.swmr_mode = True
for dataset, count in ((channel, 5), (time, 4)):
    dataset.resize(count, axis=0)
    dataset[:] = np.arange(1, count + 1, dtype=dataset.dtype).reshape(-1, *[1] * (dataset.ndim - 1))
    if file.swmr_mode:
        dataset.flush()
print(flush=True)
input()
"""


@pytest.mark.parametrize("mode", ["swmr", "latest", "earliest"])
def test_a_file_that_its_recorder_has_open(tmp_path, mode):
    path, pipes = tmp_path / "live.h5", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", RECORDER, path, mode], **pipes) as recorder:
        recorder.stdout.readline()
        try:
            if mode == "swmr":  # the fifth snapshot has no time yet
                recording = open_recording(path)
                assert list(recording.link.time) == [1, 2, 3, 4]
                assert recording.parts[0].read(0, 9)[..., 0].ravel().tolist() == [1, 2, 3, 4]
            else:
                with pytest.raises(InputError, match="A recorder has the file open"):
                    open_recording(path)
        finally:
            recorder.communicate(b"\n")


def test_a_file_that_this_program_is_writing(line, reads_as, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(line[1])
        channel = file["channel"]
        reads_as(tmp_path / "a.h5", line[1])
        assert channel.id.valid
