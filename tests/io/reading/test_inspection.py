import tomllib

import numpy as np
import pytest
from click.testing import CliRunner

from beamtrack.io.reading.config.inspection import inspect_recording
from beamtrack.workflows.cli import main


def inspect(*arguments):
    return CliRunner().invoke(main, ["inspect", *map(str, arguments)])


@pytest.mark.parametrize("kind", ["hdf5", "v7", "v7.3"])
def test_what_is_understood_and_missing(clean, save, kind):
    result = inspect(save(clean | {"rx_rotation": None}, kind=kind))
    assert result.exit_code == 0
    contents, rest = result.output.split("Understood")
    understood, missing = rest.split("Missing")
    assert "(6, 3, 2, 4, 5, 16)" in contents
    assert "720 kHz" in understood
    assert "rx_rotation" in missing
    assert "tx_rotation" not in missing


def test_a_draft_is_completed_and_read(clean, save, reads_as, tmp_path, monkeypatch):
    channel = clean["channel"][:, :1, :1, :, :1]
    stored = channel[:, 0, 0, :, 0].T
    save({"H_re": stored.real, "H_im": stored.imag, "freq": clean["frequency"], "t": clean["time"]})
    monkeypatch.chdir(tmp_path)
    (tmp_path / "settings").mkdir()
    draft = tmp_path / "settings/run.toml"
    assert '["subcarrier", "?", "snapshot"]' in inspect("campaign.h5").output
    assert inspect("campaign.h5", "--draft", draft).exit_code == 0
    unfinished = inspect(draft)
    assert (unfinished.exit_code, "fill it in" in unfinished.output) == (2, True)
    draft.write_text(finished := draft.read_text().replace('"?"', '"rx_y"'))
    reads_as(draft, {"channel": channel, "frequency": clean["frequency"], "time": clean["time"]})
    assert inspect("campaign.h5", "--draft", draft).exit_code == 2
    assert draft.read_text() == finished


def test_axes_of_equal_length_are_never_guessed(clean, save, noise):
    stored = {"H": noise(16, 6, 16), "frequency": clean["frequency"], "time": clean["time"]}
    draft = inspect_recording(save(stored)).draft
    assert tomllib.loads(draft)["channel"]["axes"] == ["?", "snapshot", "?"]
    assert "2 axes have length 16" in draft
    stored |= {"H": noise(16, 4), "time": clean["frequency"]}
    assert tomllib.loads(inspect_recording(save(stored)).draft)["channel"]["axes"] == ["?", "?"]


def test_a_numbered_series_is_one_line(save, noise):
    inspection = inspect_recording(save({f"run1/shot{n}": noise(4, 8) for n in range(30)}))
    assert "run1/shot*  (4, 8) complex128, 30 of them" in inspection.text
    assert tomllib.loads(inspection.draft)["channel"]["dataset"] == "run1/shot*"


def test_a_file_that_cannot_be_opened(write):
    result = inspect(write("notes.h5", "text"))
    assert result.exit_code == 2
    assert "notes.h5: not an HDF5" in result.output


@pytest.mark.parametrize("conjugated", [False, True])
def test_mirrored_delays_get_a_note(save, noise, conjugated):
    frequency = 1e6 * np.arange(128)
    paths = np.exp(-2j * np.pi * np.outer([50e-9, 110e-9, 170e-9], frequency))
    channel = (0.1 * noise(5, 4, 3) + [1, 0.5, 0.3]) @ paths + 0.01 * noise(5, 4, 128)
    channel = (channel.conj() if conjugated else channel)[:, None, None, :, None]
    text = inspect_recording(save({"channel": channel, "frequency": frequency})).text
    assert ("The delays look mirrored" in text) == conjugated
