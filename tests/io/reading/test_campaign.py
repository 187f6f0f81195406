import tracemalloc

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr

from beamtrack.io import (
    campaign_dataset,
    campaign_sounder,
    open_campaign,
    write_campaign,
)
from beamtrack.io.campaign import dataset as campaign
from beamtrack.io.reading.containers.part import Part
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import Poses
from beamtrack.pipeline.sounder.sounder import Sounder


def test_opening_is_lazy_and_labelled(clean, save, monkeypatch):
    reads, read = [], Part.read
    monkeypatch.setattr(Part, "read", lambda *given: reads.append(given[1:]) or read(*given))
    monkeypatch.setattr(campaign, "BLOCK_BYTES", 3 * clean["channel"][0].nbytes)
    dataset = open_campaign(save(clean, chunks=(2, 3, 2, 4, 5, 16)))
    assert not reads
    assert dataset.channel.dims == ("snapshot", "tx_y", "tx_z", "rx_y", "rx_z", "subcarrier")
    assert dataset.channel.chunks[0] == (2, 2, 2)
    assert (dataset.frequency.units, dataset.time.units, dataset.tx_position.units) == (
        "Hz",
        "s",
        "m",
    )
    assert dataset.attrs["noise_variance"] == 0.25
    np.testing.assert_array_equal(dataset.channel[3, 1], clean["channel"][3, 1])
    assert len(reads) == 1
    np.testing.assert_array_equal(dataset.channel[::-2, :, 0], clean["channel"][::-2, :, 0])


@pytest.mark.parametrize("kind", ["hdf5", "v7.3"])
def test_round_trip(clean, save, reads_as, noise, tmp_path, kind):
    clean |= {"calibration_tx": noise(3, 4), "calibration_rx": noise(4, 5, 16)}
    clean["calibration_subcarrier"] = noise(16)
    dataset = open_campaign(save(clean, kind=kind)).assign_attrs(credit="Our lab")
    for _ in range(2):
        write_campaign(dataset.transpose(), tmp_path / "copy.h5")
    reads_as(tmp_path / "copy.h5", clean)
    xr.testing.assert_identical(open_campaign(tmp_path / "copy.h5"), dataset)
    with h5py.File(tmp_path / "copy.h5") as file:
        np.testing.assert_array_equal(file["channel"], clean["channel"])
        np.testing.assert_array_equal(file["rx_rotation"], clean["rx_rotation"])
    np.testing.assert_array_equal(campaign_sounder(dataset).calibration_rx, clean["calibration_rx"])


@pytest.mark.filterwarnings("ignore:You are writing invalid netcdf")
def test_a_dataset_that_xarray_saved_in_another_order(clean, save, reads_as, tmp_path):
    dataset = open_campaign(save(clean)).transpose()
    dataset.to_netcdf(tmp_path / "saved.nc", engine="h5netcdf", invalid_netcdf=True)
    reads_as(tmp_path / "saved.nc", clean)


def test_a_selection_may_replace_our_own_file(clean, save, reads_as, tmp_path):
    path = tmp_path / "ours.h5"
    write_campaign(open_campaign(save(clean)), path)
    write_campaign(open_campaign(path).isel(snapshot=[1, 4], tx_y=[0, 2]), path)
    channel = clean["channel"][[1, 4]][:, [0, 2]]
    reads_as(path, {"channel": channel, "beams_tx_y": clean["beams_tx_y"][:, [0, 2]]})
    with pytest.raises(InputError, match="keep a dimension"):
        write_campaign(open_campaign(path).isel(snapshot=0), path)


def test_other_people_s_files_are_never_replaced(clean, save, write):
    dataset = open_campaign(save(clean))
    for path in (save(clean, "theirs.h5"), write("notes.h5", "text")):
        before = path.read_bytes()
        with pytest.raises(InputError, match="did not write it"):
            write_campaign(dataset, path)
        assert path.read_bytes() == before


def generated(snapshots, make):
    sounder = Sounder(beams=(np.eye(4),) * 4, frequency=1e6 * np.arange(256))
    channel = da.ones((snapshots, *sounder.shape), dtype="c8", chunks=(1, *sounder.shape))
    poses = Poses(time=np.arange(snapshots), tx_position=np.zeros((snapshots, 3)))
    return campaign_dataset(channel.map_blocks(make, meta=np.ones(0, "c8")), sounder, poses)


def test_writing_streams(tmp_path):
    dataset = generated(60, lambda block: 2 * block)
    with dask.config.set(num_workers=2):
        write_campaign(dataset.isel(snapshot=[0]), tmp_path / "warm.h5")
        tracemalloc.start()
        write_campaign(dataset, tmp_path / "long.h5")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < dataset.channel.nbytes / 5
    assert (open_campaign(tmp_path / "long.h5").channel[-1] == 2).all()


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    def full_disk(block):
        raise OSError(28, "No space left on device")

    path = tmp_path / "campaign.h5"
    write_campaign(generated(2, np.negative), path)
    before = path.read_bytes()
    with pytest.raises(InputError, match="No space left"):
        write_campaign(generated(4, full_disk), path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == before
