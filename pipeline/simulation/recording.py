"""A simulated sounder: from the true paths of a drive to noisy snapshots."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from ..errors import InputError
from ..links import Link, Node
from ..sounder.channel_model import angular_frequencies, gain_matrices, synthesize_channel
from ..sounder.parameters import DELAY, END_COLUMNS
from ..sounder.pattern import PatternArray
from ..sounder.sounder import Sounder
from .antennas import Antenna, design_sounder
from .image_method import trace_scene
from .impairments import built_sounder, clock_errors, dense_multipath, unit_noise
from .recorder import NOISE_STREAM, PHASE_STREAM, Recorder
from .scene import Scene, paper_scene
from .true_paths import Drive

SNAPSHOTS_AT_ONCE = 256

Rows = slice | IntArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Truth:
    """What one link of a simulated campaign was made from.

    Attributes:
        drive: The paths and poses. In an uplink its transmitter is the mobile.
        sounder: The instrument as the campaign declares it.
        noise_variance: Per entry.
        clock_bias: s, (snapshot,).
        clock_drifts: Whether that is smooth.
        doppler: Hz, (snapshot, path), if the sounder measures it.
        built: The instrument with its undeclared errors; None if it is as declared.
        name: The station's.
        station: Its place among the stations, from 0.
        uplink: Whether the mobile transmits.
    """

    drive: Drive
    sounder: Sounder
    noise_variance: float
    clock_bias: FloatArray
    clock_drifts: bool = False
    doppler: FloatArray | None = None
    built: Sounder | None = None
    name: str = ""
    station: int = 0
    uplink: bool = False

    @property
    def position(self) -> FloatArray:
        """The mobile's, m, (snapshot, 3)."""
        return self.drive.tx_position if self.uplink else self.drive.rx_position

    @property
    def link(self) -> Link:
        """The true poses. A mobile with one antenna has no rotation."""
        drive = self.drive.reversed() if self.uplink else self.drive
        turns = self.sounder.arrays[not self.uplink].elements > 1
        return Link(
            time=drive.time,
            station=Node(position=drive.tx_position, rotation=drive.tx_rotation),
            mobile=Node(rotation=drive.rx_rotation if turns else None),
            name=self.name,
            uplink=self.uplink,
        )

    def omega(self, rows: Rows = slice(None)) -> FloatArray:
        """The angular frequencies that the sounder meets, (snapshot, path, 5)."""
        drive = self.drive.take(rows)
        delay = drive.delay + self.clock_bias[rows, None]
        return angular_frequencies(self.sounder, *drive.local_directions(), delay)

    def curvature(self, rows: Rows = slice(None)) -> FloatArray | None:
        """The curvatures that it meets, (snapshot, path, 2); None if its waves are plane."""
        return self.drive.take(rows).curvature() if (self.built or self.sounder).curved else None

    def gain(self, rows: Rows = slice(None)) -> ComplexArray:
        """The gains that it meets, (snapshot, path, ...) as in `PathEstimate`."""
        if self.sounder.layout.gains == 1:
            return self.drive.gain[rows]
        tx, rx = self.sounder.layout.polarizations
        return self.drive.take(rows).local_jones()[..., :rx, :tx]


def paper_drive(paths: int, snapshots: int | None, recorder: Recorder) -> Drive:
    """The still scene of Jiang et al., with a new phase for each path in each snapshot."""
    scene = replace(paper_scene(paths), snapshots=snapshots or Scene.snapshots)
    drive = trace_scene(scene, recorder.carrier_frequency)
    turns = recorder.generator(PHASE_STREAM).random(drive.gain.shape)
    return replace(drive, gain=drive.gain * np.exp(2j * np.pi * turns))


def plan_campaign(
    drives: Mapping[str, Drive],
    recorder: Recorder,
    *,
    aim_at_all: bool = False,
    sounders: list[Sounder] | None = None,
) -> list[Truth]:
    """Build the arrays, aim their beams, draw the errors and set the noise level of each link.

    The beams fan out about the median direction of each snapshot's strongest path or, with
    `aim_at_all`, about the mean direction of all paths. The first station decides the mobile's.

    Args:
        drives: From each station, by its name, to the mobile.
        sounders: One for each station, in the place of those that `recorder` describes.
    """
    truths: list[Truth] = []
    mobile = int(not recorder.uplink)
    for station, (name, drive) in enumerate(drives.items()):
        drive = drive.reversed() if recorder.uplink else drive
        drive = _within_patterns(drive, sounders[station]) if sounders else drive
        if not drive.present.any():
            raise InputError(
                "there is no path in any snapshot" + f" of station {name}" * bool(name)
            )
        aims = _aims(drive, aim_at_all)
        aims[mobile] = _aims(truths[0].drive, aim_at_all)[mobile] if truths else aims[mobile]
        if sounders:
            sounder = sounders[station]
            antennas = [Antenna.of(array) for array in sounder.arrays]
        else:
            sounder, antennas = design_sounder(recorder, aims)
        bias, rate = clock_errors(drive.time, recorder, station)
        doppler = None
        if sounder.layout.doppler:
            speed = drive.closing_speed() / SPEED_OF_LIGHT
            doppler = recorder.carrier_frequency * (speed - rate[:, None])
        truth = Truth(
            drive=drive,
            sounder=sounder,
            noise_variance=0.0,
            clock_bias=bias,
            clock_drifts=bool(recorder.clock_drift),
            doppler=doppler,
            built=built_sounder(sounder, antennas, recorder, station),
            name=name,
            station=station,
            uplink=recorder.uplink,
        )
        noise = recorder.noise_variance(sounder) or _median_power(truth) / 10 ** (recorder.snr / 10)
        truths.append(replace(truth, noise_variance=noise))
    return truths


def path_energies(sounder: Sounder, omega: FloatArray, gain: ComplexArray) -> FloatArray:
    """Each path's energy over a whole snapshot, (path,)."""
    ends = zip(sounder.ends, END_COLUMNS, strict=True)
    tx, rx = (end.responses(omega[:, own])[0] for end, own in ends)
    sent, shared = gain_matrices(sounder, gain) @ tx, sounder.calibration_subcarrier
    band = len(sounder.frequency) if shared is None else (abs(shared) ** 2).sum()
    return band * ((sent @ sent.conj().mT) * (rx @ rx.conj().mT)).real.sum((1, 2))


def record_snapshots(truth: Truth, recorder: Recorder, start: int, stop: int) -> ComplexArray:
    """Snapshots (snapshot, *sounder.shape), the same however they are divided up.

    They have single precision, unless there is no noise.
    """
    sounder, rows = truth.built or truth.sounder, slice(start, stop)
    channel: ComplexArray = np.empty((stop - start, *sounder.shape), channel_type(recorder))
    omegas, gains, curvature = truth.omega(rows), truth.gain(rows), truth.curvature(rows)
    for n, (omega, gain, snapshot) in enumerate(zip(omegas, gains, channel, strict=True)):
        present = np.isfinite(omega[:, DELAY])
        random = recorder.generator(NOISE_STREAM, start + n, *[truth.station][: truth.station])
        snapshot[:] = synthesize_channel(
            sounder,
            omega[present],
            gain[present],
            doppler=None if truth.doppler is None else truth.doppler[start + n, present],
            curvature=None if curvature is None else curvature[n, present],
        )
        noise = np.float32(np.sqrt(truth.noise_variance)) * unit_noise(sounder.shape, random)
        if recorder.rough and present.any():
            snapshot += dense_multipath(sounder, snapshot, omega[present, DELAY].max(), random)
        snapshot += noise
    return channel


def channel_type(recorder: Recorder) -> type:
    """The precision of the recorded values."""
    return np.complex128 if recorder.snr == np.inf else np.complex64


def _within_patterns(drive: Drive, sounder: Sounder) -> Drive:
    """Without the paths from where a pattern has no values."""
    present = drive.present
    for array, direction in zip(sounder.arrays, drive.local_directions(), strict=True):
        if isinstance(array, PatternArray):
            present[present] = ~array.at_edge(array.coordinates(direction[present]), np.zeros(2))
    return replace(drive, delay=np.where(present, drive.delay, np.nan))


def _aims(drive: Drive, at_all: bool) -> FloatArray:
    aimed = drive if at_all else drive.strongest(1)
    cosines = np.array([end[aimed.present][:, 1:] for end in aimed.local_directions()])
    return cosines.mean(axis=1) if at_all else np.median(cosines, axis=1)


def _median_power(truth: Truth) -> float:
    """Power per entry of the median snapshot, among those with a path."""
    totals = []
    for start in range(0, len(truth.clock_bias), SNAPSHOTS_AT_ONCE):
        rows = slice(start, start + SNAPSHOTS_AT_ONCE)
        omega = truth.omega(rows)
        present = np.isfinite(omega[..., DELAY])
        paths = omega[present], truth.gain(rows)[present]
        totals.append(np.bincount(present.nonzero()[0], path_energies(truth.sounder, *paths)))
    total = np.concatenate(totals)
    if not (total > 0).any():
        raise InputError("no path has any power: the gains are all zero")
    return float(np.median(total[total > 0]) / np.prod(truth.sounder.shape))
