import numpy as np
import pytest

from beamtrack.io.reading.recording import open_recording
from beamtrack.pipeline.errors import InputError

ROWS = ("channel", "time", "tx_position", "tx_rotation", "rx_rotation", "true_position")
NAMES = ("run/part2.h5", "run/part9.mat", "run/part10.h5")


@pytest.fixture
def pieces(clean):
    return [clean | {name: clean[name][start : start + 2] for name in ROWS} for start in (0, 2, 4)]


@pytest.fixture
def save_all(save):
    kinds = ("hdf5", "v7", "hdf5")
    return lambda pieces: [save(*each) for each in zip(pieces, NAMES, kinds, strict=True)]


def test_folder_glob_and_list(clean, pieces, save_all, reads_as, write):
    paths = save_all(pieces)
    write("run/._part2.h5", "a file manager's own")
    write("run/notes.txt", "rain")
    for source in (paths[0].parent, str(paths[0].parent / "part*"), paths):
        assert reads_as(source, clean).files == tuple(paths)
    reads_as(write("run.toml", 'source = "run/part*"'), clean)
    with pytest.raises(InputError, match="named twice"):
        open_recording([paths[0], paths[0].parent])
    with pytest.raises(InputError, match=r"part9\.mat: its time starts .* in order"):
        open_recording(paths[::-1])


def test_time_across_files(pieces, save_all):
    recording = open_recording(save_all([piece | {"time": [0, 0.5]} for piece in pieces]))
    np.testing.assert_allclose(recording.link.poses.time, 0.5 * np.arange(6))
    assert any("starts again" in note for note in recording.notes)
    paths = save_all([piece | {"time": None} for piece in pieces])
    assert list(open_recording(paths).link.poses.time) == list(range(6))
    stepped = open_recording(paths, {"time": {"step": 20, "unit": "ms"}})
    np.testing.assert_allclose(stepped.link.poses.time, 0.02 * np.arange(6))
    pieces[1]["time"] = None
    with pytest.raises(InputError, match=r"part9\.mat: dataset 'time' is missing"):
        open_recording(save_all(pieces))


@pytest.mark.parametrize(
    ("name", "factor"), [("beams_tx_y", 1j), ("frequency", 1.0001), ("element_spacing", 1.01)]
)
def test_files_must_share_their_sounder(pieces, save_all, name, factor):
    pieces[2][name] = pieces[2][name] * factor
    with pytest.raises(InputError, match=rf"part10\.h5: its {name} differs .*part2\.h5"):
        open_recording(save_all(pieces))


def test_what_only_some_files_state(pieces, save_all):
    pieces[1] |= {"rx_rotation": None, "noise_variance": 1.0}
    recording = open_recording(save_all(pieces))
    assert list(np.isnan(recording.link.poses.rx_rotation[:, 0, 0])) == [0, 0, 1, 1, 0, 0]
    assert recording.noise_variance is None
    assert recording.notes == ("rx_rotation is missing in part9.mat: add it there.",)
