"""Touchstone, SigMF and NumPy files in the forms that their documents allow, and broken ones."""

import hashlib
import json

import numpy as np
import pytest

from beamtrack.io.reading.formats import open_store
from beamtrack.io.reading.recording import open_recording
from beamtrack.pipeline.errors import InputError

SWEEP = "1 1 0 2 0 3 0 4 0\n2 5 0 6 0 7 0 8 0\n"
MATRICES = np.array([[[1, 3], [2, 4]], [[5, 7], [6, 8]]])
VERSION_2 = "[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] 21_12\n"
VERSION_2 += "[Number of Frequencies] 2\n{}\n[Network Data]\n{}[End]\n"
TRIANGLES = "1 1 0 2 0 3 0\n2 4 0 5 0 6 0\n"
SYMMETRIC = [[[1, 2], [2, 3]], [[4, 5], [5, 6]]]


@pytest.fixture
def touchstone(write):
    pytest.importorskip("skrf")

    def read(text):
        with open_store(write("a.s2p", text)) as file:
            return file.entry("frequency").read() / 1e9, file.entry("S").read()

    return read


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("# GHz RI R 50\n" + SWEEP, MATRICES),
        ("# R 75 ri S ! any order\n" + SWEEP.strip(), MATRICES),
        ("#\n" + SWEEP, MATRICES),
        ("# RI\n" + SWEEP + "1 0.5 0.1 20 0.3\n2 0.6 0.1 25 0.3\n", MATRICES),
        ("# RI\n" + 3 * SWEEP, [MATRICES] * 3),
        (VERSION_2.format("[Matrix Format] Lower", TRIANGLES), SYMMETRIC),
        (VERSION_2.format("[MATRIX FORMAT] upper", TRIANGLES), SYMMETRIC),
        (VERSION_2.format("[Begin Information]\n1,5 m\n[End Information]", SWEEP), MATRICES),
        (VERSION_2.format("[Mixed-Mode Order]\nD1,2\nC1,2", SWEEP), MATRICES),
        (VERSION_2.format("[Reference] 50\n75", SWEEP), MATRICES),
    ],
)
def test_touchstone(touchstone, text, expected):
    frequency, matrices = touchstone(text)
    assert list(frequency) == [1, 2]
    assert matrices.tolist() == np.array(expected).tolist()


def test_a_falling_sweep(touchstone):
    frequency, matrices = touchstone("# RI\n" + "\n".join(SWEEP.split("\n")[::-1]))
    assert (list(frequency), matrices.tolist()) == ([2, 1], MATRICES[::-1].tolist())


def test_sweeps_are_snapshots(write, reads_as, touchstone):
    channel = np.tile([2, 6], (3, 1, 1, 1, 1, 1))
    path = write("b.s2p", "# RI\n" + 3 * SWEEP)
    reads_as(path, {"channel": channel}, {"channel": {"dataset": "S21"}})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (VERSION_2.format("", SWEEP[:18]), "1 of 2 frequencies"),
        ("# RI\n" + SWEEP[:-5], "not a whole"),
        ("# RI\n" + SWEEP + SWEEP[:18], "not as whole sweeps"),
        ("# RI\n" + "".join(f"{n} 0 0 0 0 0 0 0 0.125\n" for n in range(12))[:-2], "cut short"),
        (VERSION_2.format("", SWEEP).removesuffix("\n[End]\n"), "cut short"),
        ("# GHz S RE R 50\n" + SWEEP, "option line holds 're'"),
        (VERSION_2.format("[Number of Ports] 0", SWEEP), "not a whole"),
    ],
)
def test_broken_touchstone_files(touchstone, text, cause):
    with pytest.raises(InputError, match=cause):
        touchstone(text)


@pytest.fixture
def sigmf(write, noise, tmp_path):
    """Writes 32 samples, taken in 4 s."""
    pytest.importorskip("sigmf")

    def save(name, *captures, **about):
        data = noise(32).astype("<c8").tobytes()
        (tmp_path / f"{name}.sigmf-data").write_bytes(data)
        about = {"datatype": "cf32_le", "version": "1.0.0", "sample_rate": 8} | about
        about["sha512"] = hashlib.sha512(data).hexdigest()
        head, *rest = ({f"core:{k}": v for k, v in each.items()} for each in (about, *captures))
        text = json.dumps({"global": head, "captures": rest, "annotations": []})
        return write(f"{name}.sigmf-meta", text)

    return save


def described(subcarriers):
    channel = {"axes": ["snapshot*subcarrier"], "sizes": {"subcarrier": subcarriers}}
    return {"channel": channel, "frequency": {"spacing": 1e6}}


@pytest.mark.parametrize(("subcarriers", "time"), [(32, [10, 20]), (16, [10, 12, 20, 22])])
def test_the_time_of_a_single_capture(sigmf, subcarriers, time):
    dates = {name: f"1970-01-01T00:00:{name}Z" for name in (10, 20)}
    paths = [sigmf(name, {"sample_start": 0, "datetime": date}) for name, date in dates.items()]
    assert list(open_recording(paths, described(subcarriers)).link.time) == time


@pytest.mark.parametrize(
    ("carriers", "about", "cause"),
    [
        ([2.4e9, 2.41e9], {}, "carriers from 2.4e.09 to 2.41e.09"),
        ([[2.4e9]], {}, "not a whole SigMF"),
        ([2.4e9], {"num_channels": 0}, "not a whole SigMF"),
    ],
)
def test_broken_sigmf_metadata(sigmf, carriers, about, cause):
    captures = ({"sample_start": 16 * n, "frequency": f} for n, f in enumerate(carriers))
    with pytest.raises(InputError, match=cause):
        open_recording(sigmf("a", *captures, **about), described(16))


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def test_the_checksum_of_sigmf(sigmf):
    path = sigmf("a", {"sample_start": 0})
    flip_a_bit(path.with_suffix(".sigmf-data"))
    with pytest.raises(InputError, match=r"damaged.*hash"):
        open_recording(path, described(16))


def test_the_checksum_of_a_sigmf_archive(sigmf, tmp_path):
    meta, path = sigmf("a", {"sample_start": 0}), tmp_path / "a.sigmf"
    pytest.importorskip("sigmf").sigmffile.fromfile(meta).archive(str(path))
    assert open_recording(path, described(16)).snapshots == 2
    samples = meta.with_suffix(".sigmf-data").read_bytes()
    path.write_bytes(path.read_bytes().replace(samples, samples[::-1]))
    with pytest.raises(InputError, match="hash"):
        open_recording(path, described(16))


@pytest.mark.parametrize("store", [np.savez, np.savez_compressed])
def test_the_checksums_of_a_numpy_archive(clean, tmp_path, store):
    store(path := tmp_path / "a.npz", **clean)
    flip_a_bit(path)
    with pytest.raises(InputError, match="damaged"):
        open_recording(path)


def test_arrays_saved_one_after_another(line, tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.save(file, line[1]["channel"])
        np.save(file, line[1]["channel"])
    with pytest.raises(InputError, match="bytes follow the array"):
        open_recording(tmp_path / "a.npy")
