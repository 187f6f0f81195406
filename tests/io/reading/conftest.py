"""A small campaign as plain arrays, and ways to save it as other programs do."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.spatial.transform import Rotation

from beamtrack.io.reading.recording import open_recording

AXES = ("tx_y", "tx_z", "rx_y", "rx_z")
ATTRIBUTES = ("carrier_frequency", "element_spacing", "noise_variance", "format_version")
ATTRIBUTES += ("mobile", "incoherent", "creator")
MATLAB_HEADER = b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM"


@pytest.fixture
def noise():
    rng = np.random.default_rng(0)
    return lambda *shape: rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


@pytest.fixture
def make_clean(noise):
    """tx_y has a square beam matrix, tx_z a tall one, and the receiver is in element space."""

    def make(snapshots=6):
        turns = Rotation.from_rotvec(noise(2 * snapshots, 3).real).as_matrix()
        return {
            "channel": noise(snapshots, 3, 2, 4, 5, 16),
            "frequency": 28e9 + 720e3 * np.arange(-8, 8),
            "time": 10 + 0.05 * np.arange(snapshots),
            "beams_tx_y": noise(3, 3),
            "beams_tx_z": noise(4, 2),
            "tx_position": noise(snapshots, 3).real,
            "tx_rotation": turns[:snapshots],
            "rx_rotation": turns[snapshots:],
            "true_position": noise(snapshots, 3).real,
            "carrier_frequency": 28e9,
            "element_spacing": 0.005,
            "noise_variance": 0.25,
            "format_version": 1,
        }

    return make


@pytest.fixture
def clean(make_clean):
    return make_clean()


@pytest.fixture
def line(noise):
    """Four receive antennas in a row: `csi` is (snapshot, antenna, subcarrier)."""
    csi = noise(7, 4, 16)
    expected = {"channel": csi[:, None, None, :, None], "frequency": 3e5 * np.arange(-8, 8)}
    return csi, expected


def _save_hdf5(path, values, **storage):
    with h5py.File(path, "w") as file:
        for name, value in values.items():
            group, _, leaf = name.rpartition("/")
            if leaf in ATTRIBUTES:
                file.require_group(group or "/").attrs[leaf] = value
            else:
                file.create_dataset(name, data=value, **(storage if name == "channel" else {}))


def _save_reversed(path, values, marked):
    """As MATLAB stores arrays: two axes or more, no trailing ones of length 1, all reversed."""
    with h5py.File(path, "w", userblock_size=512 if marked else 0) as file:
        for name, value in values.items():
            value = np.atleast_2d(value)
            while value.ndim > 2 and value.shape[-1] == 1:
                value = value[..., 0]
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            file[name] = value.T
    if marked:
        with path.open("r+b") as file:
            file.write(MATLAB_HEADER)


@pytest.fixture
def save(tmp_path):
    """Save arrays in one of several formats; those given as None are left out."""

    def write(values, name="campaign.h5", kind="hdf5", **storage):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        values = {key: value for key, value in values.items() if value is not None}
        if kind == "hdf5":
            _save_hdf5(path, values, **storage)
        elif kind in ("v5", "v7"):
            savemat(path, values, appendmat=False, do_compression=kind == "v7")
        else:
            _save_reversed(path, values, marked=kind == "v7.3")
        return path

    return write


@pytest.fixture
def write(tmp_path):
    def write_text(name, text, encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write_text


@pytest.fixture
def reads_as():
    """Assert that a source gives the arrays of a clean campaign, and return its Recording."""

    def check(source, expected, layout=None, tolerance=1e-12):
        recording = open_recording(source, layout)
        sounder = recording.sounder
        blocks = [part.read(0, part.snapshots) for part in recording.parts]
        assert all(b.dtype.isnative and b.flags.c_contiguous and b.flags.writeable for b in blocks)
        found = vars(sounder) | vars(recording.link.poses) | vars(recording)
        found |= {f"beams_{axis}": beams for axis, beams in zip(AXES, sounder.beams, strict=False)}
        found |= {"channel": np.concatenate(blocks), "format_version": 1}
        for name, value in expected.items():
            if value is None:
                assert found[name] is None, name
                continue
            assert np.shape(found[name]) == np.shape(value), name
            np.testing.assert_allclose(found[name], value, tolerance, tolerance, err_msg=name)
        return recording

    return check
