"""Virtual arrays: from a TOML file and a sweep in each file, and through a campaign file."""

import h5py
import numpy as np
import pytest

from beamtrack.io import campaign_sounder, open_campaign, write_campaign
from beamtrack.pipeline import InputError


def scanned(folder, ports, table):
    """The campaign of a Touchstone file for each port."""
    for port in range(ports):
        rows = [f"{28 + k / 10} 0 0 {port + 1} {k} 0 0 0 0" for k in range(8)]
        (folder / f"at{port}.s2p").write_text("\n".join(["# GHz S RI R 50", *rows]))
    text = 'source = "at*.s2p"\n[channel]\ndataset = "S21"\nfiles = "rx_port"\n[rx.scan]\n'
    (folder / "scan.toml").write_text(text + table)
    return open_campaign(folder / "scan.toml")


def test_a_turntable_survives_a_campaign_file(tmp_path):
    table = 'steps = 4\nradius = 0.08\nelevations = [0, 30]\nbeamwidth = 20\nangle_unit = "deg"'
    write_campaign(scanned(tmp_path, 8, table), tmp_path / "horn.h5")
    with h5py.File(tmp_path / "horn.h5") as file:
        assert file.attrs["format_version"] == 3
    campaign = open_campaign(tmp_path / "horn.h5")
    assert campaign.channel.values[0, 0, :, 0].tolist() == list(range(1, 9))
    array = campaign_sounder(campaign).arrays[1]
    assert np.allclose(array.positions[[1, 6]], [[0, 0.08, 0], [-0.08 * 0.75**0.5, 0, 0.04]])
    ways = np.radians([[90, 90], [100, 90], [180, 60], [180, 50]])
    power = abs(array.responses(ways)[0, range(4), 0, [1, 1, 6, 6]]) ** 2
    assert power == pytest.approx([1, 0.5, 1, 0.5], abs=1e-3)


def test_a_grid_may_be_walked_back_and_forth(tmp_path):
    table = 'grid = [2, 3]\nspacing = [0.01, 0.005]\nplane = "yx"\nsnake = true'
    places = campaign_sounder(scanned(tmp_path, 6, table)).arrays[1].positions
    along = [[-1, -1], [0, -1], [1, -1], [1, 1], [0, 1], [-1, 1]]
    assert np.allclose(places, 0.005 * np.c_[along, np.zeros(6)])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("steps = 5\nradius = 0.1", "5 elements and .* 4 rx ports"),
        ("steps = 4\nradius = 250", "give it in m"),
        ("steps = 4\nbeamwidth = 15", "angles need their unit"),
        ("steps = 4", "give a radius"),
        ("grid = [2, 2]", "grid and spacing"),
        ("grid = [200, 200]\nspacing = 0.005", "more than the limit"),
    ],
)
def test_a_scan_that_cannot_be_is_refused(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        scanned(tmp_path, 4, table)
