"""Files with our dataset names read the same however they were saved."""

import os
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest

from beamtrack.io.reading.formats import open_store
from beamtrack.io.reading.recording import open_recording

KINDS = ["hdf5", "v5", "v7", "v7.3", "reversed"]


def pair(values):
    return np.stack([values.real, values.imag], axis=-1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("snapshots", [1, 3, 6])
def test_every_format_gives_the_clean_arrays(make_clean, save, reads_as, kind, snapshots):
    clean = make_clean(snapshots)
    reads_as(save(clean, "Größe é [1]/my run.mat", kind), clean)


@pytest.mark.parametrize("kind", KINDS[:4])
def test_as_many_snapshots_as_subcarriers(make_clean, save, reads_as, kind):
    clean = make_clean(16)
    reads_as(save(clean, kind=kind), clean)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(-1, 1), (1, -1)])
def test_row_and_column_vectors_and_constant_poses(make_clean, save, reads_as, kind, shape):
    clean = make_clean(3)
    position, rotation = clean["tx_position"][0], clean["tx_rotation"][0]
    stored = {name: clean[name].reshape(shape) for name in ("time", "frequency")}
    stored |= {"tx_position": position.reshape(shape), "tx_rotation": rotation}
    expected = {"tx_position": [position] * 3, "tx_rotation": [rotation] * 3}
    reads_as(save(clean | stored, kind=kind), clean | expected)


@pytest.mark.parametrize("kind", KINDS)
def test_axes_of_length_one(clean, save, reads_as, kind):
    clean |= {
        "channel": clean["channel"][:, :, :1, :, :1],
        "beams_tx_z": clean["beams_tx_z"][:, :1],
    }
    reads_as(save(clean, kind=kind), clean)


def test_the_hdf5_files_of_octave(clean, save, reads_as):
    path = save({f"{name}/value": value for name, value in clean.items()}, kind="reversed")
    with h5py.File(path, "r+") as file:
        for group in file.values():
            group.attrs["OCTAVE_NEW_FORMAT"] = 1
    reads_as(path, clean)


def test_snapshots_on_the_last_axis_of_poses(clean, save, reads_as):
    pages = {name: np.moveaxis(clean[name], 0, -1) for name in ("rx_rotation", "true_position")}
    reads_as(save(clean | pages, kind="v7.3"), clean)


def test_three_snapshots_of_three_coordinates_are_noted(make_clean, save):
    assert any("count the snapshots" in note for note in open_recording(save(make_clean(3))).notes)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("size", [4, 8])
@pytest.mark.parametrize("form", ["complex", "pair", "real,imag", "re,im", "imag,real"])
def test_precision_byte_order_and_complex_forms(clean, save, reads_as, order, size, form):
    def convert(value):
        if not np.iscomplexobj(value):
            return np.asarray(value, f"{order}f{size}")
        if form == "complex":
            return value.astype(f"{order}c{2 * size}")
        parts = pair(value).astype(f"{order}f{size}")[..., :: -1 if form == "imag,real" else 1]
        return parts if form == "pair" else np.rec.fromarrays(np.moveaxis(parts, -1, 0), names=form)

    path = save({name: convert(value) for name, value in clean.items()})
    recording = reads_as(path, clean, tolerance=1e-6 if size == 4 else 1e-12)
    assert recording.parts[0].read(0, 1).dtype == np.dtype(f"c{2 * size}")


def test_single_precision_frequencies_return_to_their_grid(clean, save, noise):
    frequency = 60e9 + 30e3 * np.r_[-300:0, 1:301]
    values = {"channel": noise(1, 1, 1, 1, 1, 600), "frequency": frequency.astype("f4")}
    sounder = open_recording(save(values)).sounder
    assert sounder.grid_size == 601
    assert sounder.subcarrier_spacing == pytest.approx(30e3, rel=2e-5)


@pytest.mark.parametrize("kind", ["hdf5", "v7.3"])
@pytest.mark.parametrize("order", [np.fft.ifftshift(np.arange(16)), np.arange(16)[::-1]])
def test_subcarrier_order_with_calibration(clean, save, reads_as, noise, order, kind):
    clean |= {"calibration_tx": noise(3, 4, 16), "calibration_subcarrier": noise(16)}
    names = ("channel", "frequency", "calibration_tx", "calibration_subcarrier")
    clean["calibration_rx"] = noise(4, 5)
    reads_as(save(clean | {name: clean[name][..., order] for name in names}, kind=kind), clean)


def test_carrier_follows_from_frequency_only_at_the_carrier(clean, save):
    bare = clean | {"carrier_frequency": None, "element_spacing": None}
    assert open_recording(save(bare)).sounder.carrier_frequency == 28e9 - 360e3
    for first in (-8, 0, 6):
        offsets = bare | {"frequency": 720e3 * (first + np.arange(16))}
        assert open_recording(save(offsets)).sounder.carrier_frequency is None


def test_dropped_subcarriers_leave_gaps_and_spoilt_ones_pass(clean, save, reads_as):
    kept = np.r_[1:8, 9:15]
    clean["channel"][..., 2], clean["channel"][..., 3] = np.nan, 0
    clean |= {"channel": clean["channel"][..., kept], "frequency": clean["frequency"][kept]}
    assert list(reads_as(save(clean), clean).sounder.subcarrier_index) == list(kept - 1)


@pytest.mark.parametrize(
    "storage",
    [{"compression": "gzip", "shuffle": True}, {"compression": "lzf"}, hdf5plugin.Zstd()],
)
def test_chunks_and_compression(clean, save, reads_as, storage):
    part = reads_as(save(clean, chunks=(4, 2, 1, 3, 5, 7), **storage), clean).parts[0]
    assert part.chunk == 4
    np.testing.assert_array_equal(part.read(1, 99, 2), clean["channel"][1::2])
    assert part.read(3, 3).shape == (0, 3, 2, 4, 5, 16)


def test_a_fresh_worker_reads_plugin_filters_without_heavy_imports(clean, save):
    part = open_recording(save(clean, **hdf5plugin.Blosc())).parts[0]
    script = (
        "import pickle, sys, beamtrack.io.reading.recording\n"
        "print(pickle.load(sys.stdin.buffer).read(2, 3).sum().real)\n"
        "assert not {'pandas', 'xarray', 'dask', 'matplotlib', 'scipy'} & set(sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(part), capture_output=True, check=True
    )
    assert float(done.stdout) == pytest.approx(clean["channel"][2].sum().real)


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="needs Linux's byte counters")
def test_aligned_blocks_read_each_chunk_once(save, noise):
    def bytes_read():
        return int(Path("/proc/self/io").read_text().split()[1])

    values = {"channel": noise(24, 2, 2, 4, 4, 512), "frequency": 1e5 * np.arange(512)}
    path = save(values, chunks=(12, 1, 1, 4, 4, 512), compression="lzf")
    part = open_recording(path).parts[0]
    before = bytes_read()
    for start in range(0, 24, part.chunk):
        part.read(start, start + part.chunk, 2)
    assert 0.9 < (bytes_read() - before) / path.stat().st_size < 1.1


def test_a_clean_file_is_read_without_a_copy(save, noise):
    channel = noise(8, 4, 4, 4, 4, 128).astype("c8")
    part = open_recording(save({"channel": channel, "frequency": 1e5 * np.arange(128)})).parts[0]
    tracemalloc.start()
    part.read(0, 8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert channel.nbytes <= peak < 1.1 * channel.nbytes


def test_a_part_does_not_grow_with_its_snapshots(make_clean, save):
    sizes = [len(pickle.dumps(open_recording(save(make_clean(n))).parts[0])) for n in (2, 100)]
    assert sizes[1] < sizes[0] + 16


def test_reading_needs_no_lock_and_no_write_access(clean, save, reads_as):
    fcntl = pytest.importorskip("fcntl")
    path = save(clean)
    path.chmod(0o444)
    with path.open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        reads_as(path, clean)
    with h5py.File(path):
        reads_as(path, clean)


def test_a_changed_mat_file_is_read_anew(clean, save, reads_as):
    reads_as(save(clean, kind="v5"), clean)
    clean["channel"] *= 2
    path = save(clean, kind="v5")
    os.utime(path, (1, 1))
    reads_as(path, clean)


@pytest.mark.parametrize("name", ["array", "complex", "struct"])
def test_files_by_matlab_agree_with_their_twins(shared, name):
    with (
        open_store(shared / f"formats/matjl/v7/{name}.mat") as old,
        open_store(shared / f"formats/matjl/v7.3/{name}.mat") as new,
    ):
        assert list(old.walk()) == list(new.walk())
        names = [key for key in old.walk() if key not in ("empty", "string")]
        assert names
        for key in names:
            np.testing.assert_array_equal(new.entry(key).read() * 1.0, old.entry(key).read() * 1.0)
        if name == "complex":
            expected = [[1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]]
            np.testing.assert_array_equal(new.entry("imaginary").read(), expected)


def test_complex_arrays_by_h5py(shared):
    path = shared / "formats/h5py/compound-dtype-complex.h5"
    with h5py.File(path) as file:
        expected = {name: file[name][()] for name in file}
    with open_store(path) as store:
        for name, values in expected.items():
            assert store.entry(name).read().dtype.isnative
            np.testing.assert_array_equal(store.entry(name).read(), values)
