"""Small campaigns with known faults, and their calibration as a run would do it."""

from itertools import count

import numpy as np
import pytest

from beamtrack.io.campaign.dataset import campaign_dataset, write_campaign
from beamtrack.io.reading.recording import open_links
from beamtrack.pipeline.geometry import unit_vector
from beamtrack.pipeline.links import Link, Node
from beamtrack.pipeline.settings import EstimationSettings
from beamtrack.pipeline.sounder.channel_model import angular_frequencies, synthesize_channel
from beamtrack.pipeline.sounder.sounder import Sounder
from beamtrack.workflows.execution.engine import Engine
from beamtrack.workflows.stages.calibrate import calibrate_links, calibrated


class Lab:
    """Makes scenes, records them and calibrates the recordings."""

    def __init__(self, folder, seed):
        self.folder, self.rng, self.files = folder, np.random.default_rng(seed), count()

    @staticmethod
    def uniform(tx=(1, 1), rx=(4, 1), subcarriers=128, **more):
        beams = tuple(np.eye(size) if np.ndim(size) == 0 else size for size in (*tx, *rx))
        frequency = 5.2e9 + 312.5e3 * np.arange(subcarriers)
        return Sounder(beams=beams, frequency=frequency, carrier_frequency=5.2e9, **more)

    def gaussian(self, *shape):
        return (self.rng.standard_normal(shape) + 1j * self.rng.standard_normal(shape)) / 2**0.5

    def errors(self, *shape, size=0.2):
        return np.exp(size * self.gaussian(*shape))

    def paths(self, sounder, number=2, spread=0.9):
        """Angular frequencies of paths in front of both arrays, a few delay cells apart."""
        azimuth, tilt = self.rng.uniform(-spread, spread, (2, 2, number))
        azimuth[:, 1:2] = (
            azimuth[:, :1] - np.sign(azimuth[:, :1]) * self.rng.uniform(0.7, 1) * spread
        )
        cells = np.cumsum(self.rng.uniform(2.5, 5, number))
        delay = cells / (sounder.grid_size * sounder.subcarrier_spacing)
        return angular_frequencies(sounder, *unit_vector(azimuth, np.pi / 2 + tilt / 2), delay)

    def record(self, sounder, scenes, noise=0.02):
        channels = []
        for omega in scenes:
            shape = (len(omega), *sounder.layout.gain_shape)
            gain = (np.exp(2j * np.pi * self.rng.random(shape)).T * 0.6 ** np.arange(len(omega))).T
            doppler = self.rng.uniform(-300, 300, len(omega))
            channels.append(synthesize_channel(sounder, omega, gain, doppler=doppler))
        channels = np.array(channels)
        return channels + noise * channels.std() * self.gaussian(*channels.shape)

    def write(self, links):
        """`links` maps a station's name to its channel and its declared sounder."""
        datasets = {}
        for name, (channel, sounder) in links.items():
            link = Link(time=0.1 * np.arange(len(channel)), station=Node(), mobile=Node())
            datasets[name] = campaign_dataset(channel, sounder, link)
        path = self.folder / f"campaign{next(self.files)}.h5"
        write_campaign(datasets.get("", datasets), path)
        return path

    def calibrate_file(self, path, layout=None, folder=None, **settings):
        self.recordings = open_links(path, layout)
        chosen = [range(each.snapshots) for each in self.recordings]
        with Engine(1) as engine:
            settings = EstimationSettings(**settings)
            found = calibrate_links(self.recordings, chosen, settings, engine, folder)
        assert not [note for each in found for note in each.notes if "used as it is" in note]
        return found

    def calibrate(self, channel, sounder, **settings):
        """The calibration; `snapshots` then holds the channel as estimation would read it."""
        (found,) = self.calibrate_file(self.write({"": (channel, sounder)}), **settings)
        self.snapshots = calibrated(self.recordings[0], found).parts[0].read(0, len(channel))
        return found


@pytest.fixture
def lab(tmp_path, caplog):
    yield Lab(tmp_path, 0)
    assert not [each.message for each in caplog.get_records("call") if "beamtrack" in each.name]
