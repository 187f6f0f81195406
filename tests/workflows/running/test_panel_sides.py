"""A whole run puts a panel's paths on their side, also stretch by stretch."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from beamtrack.io import results_table
from beamtrack.workflows import locate_paths, run_campaign, simulate_campaign

SCENE = """
snapshots = 150
bounces = 1
[sounder]
tx_array = "panel"
tx_elements = [4, 4]
tx_beams = [3, 3]
rx_array = "ring"
rx_beams = [4, 2]
subcarriers = 32
subcarrier_spacing = 3.84e6
snr = 35
[transmitter]
position = [0, 0, 6]
[receiver]
waypoints = [[15, -3, 1.5], [17, 3, 1.5]]
speed = 1
facing = "travel"
[[wall]]
start = [-16, 3]
end = [-2, 17]
reflection = 0.6
"""


def test_a_wall_behind_the_panel_has_its_true_power(tmp_path, short_stretches, monkeypatch):
    (tmp_path / "scene.toml").write_text(SCENE)
    simulate_campaign(tmp_path / "scene.toml", tmp_path / "campaign.h5")
    results = run_campaign(tmp_path / "campaign.h5", tmp_path / "out", workers=1)
    assert len(list(tmp_path.glob("out/.beamtrack/stretches/*.piece"))) == 2
    table = results_table(results)
    level = table.power * table.column("delay") ** 2
    direct, wall = results.kind.values == "direct", table.column("delay") > 100e-9
    assert wall.sum() == direct.sum() == 150
    assert (np.cos(table.column("aod_azimuth")[wall]) < 0).all()
    assert_allclose(np.median(np.sqrt(level[wall] / level[direct])), 0.6, rtol=0.03)
    monkeypatch.undo()
    whole = run_campaign(tmp_path / "campaign.h5", workers=1)
    assert_allclose(results.correlation, whole.correlation, atol=0.2)
    again = locate_paths(results)
    assert_array_equal(again.aod_mirror_probability, results.aod_mirror_probability)
