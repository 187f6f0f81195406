"""The jobs take xarray objects, also selected or edited ones."""

import pickle

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from beamtrack.io import open_campaign, open_results, write_results
from beamtrack.io.campaign.recordings import campaign_recordings
from beamtrack.pipeline import InputError, Link, Node
from beamtrack.workflows import locate_paths, run_campaign
from beamtrack.workflows.stages.sampling import Sample


def test_a_sliced_campaign_gives_what_its_file_gives(campaign):
    expected = run_campaign(campaign, snapshots=slice(0, 60, 3), workers=1)
    chosen = open_campaign(campaign).isel(snapshot=slice(0, 60, 3))
    backwards = chosen.isel(subcarrier=slice(None, None, -1)).transpose("subcarrier", ...)
    for source in (chosen, chosen.compute(), backwards):
        xr.testing.assert_equal(run_campaign(source, workers=1), expected)


def test_filters_and_edits_take_effect(campaign):
    whole = open_campaign(campaign)
    chosen = whole.sel(snapshot=whole.snapshot.isin([2, 3, 5, 8, 13, 21]))
    edited = chosen.assign(channel=10 * chosen.channel, tx_position=chosen.tx_position + 1)
    before, after = (run_campaign(source, workers=1) for source in (chosen, edited))
    assert after.snapshot.values.tolist() == [2, 3, 5, 8, 13, 21]
    assert_allclose(after.power_db - before.power_db, 20, atol=1e-3)
    assert_allclose(after.x - before.x, 1, atol=1e-3)
    narrow = run_campaign(chosen.isel(subcarrier=slice(16)), workers=1)
    assert narrow.attrs["subcarriers"] == 16 and narrow.delay_std.min() > before.delay_std.min()


def test_a_campaign_stays_lazy_and_a_task_carries_only_its_own_snapshots(campaign):
    whole, read = open_campaign(campaign).load(), []
    counted = da.from_array(whole.channel.values, chunks=(4, -1, -1, -1, -1, -1)).map_blocks(
        lambda block: read.append(len(block)) or block, meta=whole.channel.values[:0]
    )
    lazy = whole.assign(channel=whole.channel.copy(data=counted))
    run_campaign(lazy, snapshots=slice(4), workers=1)
    assert 0 < sum(read) < 40
    for source in (whole, whole.chunk(snapshot=4)):
        sample = Sample.of(campaign_recordings(source)[0].parts, np.arange(96, 128))
        assert len(sent := pickle.dumps(sample)) < whole.channel.nbytes / 6
        assert pickle.loads(sent).content() == sample.content()


def test_a_tree_gives_its_stations(campaign):
    link = open_campaign(campaign).isel(snapshot=slice(4, 12))
    tree = xr.DataTree.from_dict({"stations/a": link, "stations/b": link.isel(snapshot=[1, 2])})
    results = run_campaign(tree, workers=1)
    assert results.station_name.values.tolist() == ["a", "b"]
    assert results.snapshot[results.link_status[:, 1] == "ok"].values.tolist() == [5, 6]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda c: c.isel(snapshot=0), "select with lists"),
        (lambda c: c.isel(snapshot=[5, 1]), "runs backwards"),
        (lambda c: c.where(c.snapshot < 5, drop=True), "select with sel"),
        (lambda c: c.assign(rx_rotation=2 * c.rx_rotation), "rx_rotation"),
        (lambda c: c.drop_vars("beams_tx_y").isel(tx_y=[0, 2]), "no neighbours"),
    ],
)
def test_an_edit_that_spoils_a_campaign_is_refused(campaign, spoil, cause):
    with pytest.raises(InputError, match=cause):
        run_campaign(spoil(open_campaign(campaign)), workers=1)


def test_results_are_located_again_as_selected_and_edited(reference, tmp_path):
    write_results(reference.isel(snapshot=slice(20, 60, 2)), tmp_path)
    stored = locate_paths(tmp_path)
    assert stored.snapshot.values.tolist() == list(range(20, 60, 2))
    xr.testing.assert_equal(locate_paths(reference.isel(snapshot=slice(20, 60, 2))), stored)
    lazy = open_results(tmp_path, chunks="auto")
    moved = locate_paths(lazy.assign(link_position=lazy.link_position + 2))
    assert_allclose(moved.y - stored.y, 2, atol=1e-4)
    direct = locate_paths(stored.sel(path=stored.kind == "direct"))
    assert_array_equal(direct.path_count, np.ones(20))
    assert (direct.ellipse_major >= stored.ellipse_major * 0.99).all()


@pytest.mark.parametrize("table", ['[poses]\nfile = "log.csv"', "[tx]\nposition = [1, 2, 3]"])
def test_poses_that_locate_would_not_use_are_refused(reference, tmp_path, table):
    (tmp_path / "poses.toml").write_text(table)
    with pytest.raises(InputError, match=r"poses\.toml gives poses"):
        locate_paths(reference, config=tmp_path / "poses.toml")


def test_a_mobiles_position_is_refused():
    with pytest.raises(InputError, match="true_position"):
        Link(time=np.zeros(1), station=Node(), mobile=Node(position=np.zeros((1, 3))))
