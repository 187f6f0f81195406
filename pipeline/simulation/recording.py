"""A simulated sounder: from the true paths of a drive to noisy snapshots."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, ComplexArray, FloatArray
from ..errors import InputError
from ..settings import require
from ..sounder.channel_model import angular_frequencies, axis_factors, steering, synthesize_channel
from ..sounder.sounder import MAX_GRID, Sounder
from .true_paths import Drive

BEAM_KINDS = ("dft", "directional", "random", "elements")
MAX_ELEMENTS = 1024  # on one axis
MAX_ENTRIES = 1 << 26  # of one snapshot, which then takes 1 GB while it is made
MAX_SNR = 300  # dB either way; single precision holds no more
CLOCK_RANGE = 30 / SPEED_OF_LIGHT  # s: an unsynchronized clock is off by up to 30 m
# Rough hardware: a well-built array that nobody calibrated, in a street.
GAIN_ERROR_DB, PHASE_ERROR = 0.3, np.radians(2)
DIFFUSE_SHARE, DIFFUSE_DECAY = 0.05, 40e-9
SNAPSHOTS_AT_ONCE = 64

# Each use of chance has its own stream, so that one option does not change another's draws.
BEAM_STREAM, CLOCK_STREAM, HARDWARE_STREAM, PHASE_STREAM, NOISE_STREAM = range(5)


@dataclass(frozen=True, kw_only=True)
class Recorder:
    """How a drive is recorded. The defaults are the sounder of Jiang et al.

    Attributes:
        carrier_frequency: Hz.
        subcarriers: How many are recorded.
        subcarrier_spacing: Hz between two recorded ones.
        tx_elements: Elements along y and z, half a wavelength apart; `rx_elements` likewise.
        tx_beams: Beams along y and z, at most one to an element; `rx_beams` likewise.
        beams: "dft" (orthogonal), "directional" (twice as dense), "random" (phases), or
            "elements" for no beams.
        snr: dB per entry in the median snapshot; infinite for no noise.
        clock_bias: Whether each snapshot's delays get an offset of their own.
        rough: Whether to add beam squint, dense multipath and undeclared element errors.
        seed: The same seed gives the same campaign.
    """

    carrier_frequency: float = 28e9
    subcarriers: int = 500
    subcarrier_spacing: float = 720e3
    tx_elements: tuple[int, int] = (8, 8)
    rx_elements: tuple[int, int] = (8, 8)
    tx_beams: tuple[int, int] = (4, 4)
    rx_beams: tuple[int, int] = (4, 4)
    beams: Literal["dft", "directional", "random", "elements"] = "dft"
    snr: float = 0.0
    clock_bias: bool = False
    rough: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        count, spacing, carrier = self.subcarriers, self.subcarrier_spacing, self.carrier_frequency
        require(2 <= count <= MAX_GRID, "subcarriers", count, f"from 2 to {MAX_GRID}")
        require(0 < spacing < np.inf, "subcarrier_spacing", spacing, "positive, in Hz")
        above = count * spacing / 2 < carrier < np.inf
        require(above, "carrier_frequency", carrier, "above half the bandwidth, in Hz")
        for name in ("tx_elements", "rx_elements", "tx_beams", "rx_beams"):
            sizes = getattr(self, name)
            fits = len(sizes) == 2 and all(1 <= size <= MAX_ELEMENTS for size in sizes)
            require(fits, name, sizes, f"two numbers from 1 to {MAX_ELEMENTS}")
        require(self.beams in BEAM_KINDS, "beams", self.beams, "one of " + ", ".join(BEAM_KINDS))
        sound = abs(self.snr) <= MAX_SNR or self.snr == np.inf
        require(sound, "snr", self.snr, f"within {MAX_SNR} dB of 0, or inf for no noise")
        require(self.seed >= 0, "seed", self.seed, "zero or positive")
        entries = count * int(np.prod([beams for _, beams in self.axes]))
        require(entries <= MAX_ENTRIES, "a snapshot's size", entries, f"at most {MAX_ENTRIES}")

    @property
    def axes(self) -> list[tuple[int, int]]:
        """Elements and beams of each spatial axis."""
        pairs = zip(
            (*self.tx_elements, *self.rx_elements), (*self.tx_beams, *self.rx_beams), strict=True
        )
        return [(size, size if self.beams == "elements" else min(size, n)) for size, n in pairs]

    def generator(self, *stream: int) -> np.random.Generator:
        """The random numbers of one stream."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))


@dataclass(frozen=True, eq=False, kw_only=True)
class Truth:
    """What a simulated campaign was made from.

    Attributes:
        drive: The paths and poses.
        sounder: The instrument as the campaign declares it.
        noise_variance: Per entry.
        clock_bias: s, (snapshot,).
    """

    drive: Drive
    sounder: Sounder
    noise_variance: float
    clock_bias: FloatArray

    def omega(self, rows: slice | FloatArray = slice(None)) -> FloatArray:
        """The angular frequencies that the sounder meets, (snapshot, path, 5)."""
        drive = self.drive.take(rows)
        return angular_frequencies(
            self.sounder,
            drive.departure @ drive.tx_rotation,
            drive.arrival @ drive.rx_rotation,
            drive.delay + self.clock_bias[rows, None],
        )


def plan_recording(drive: Drive, recorder: Recorder, *, aim_at_all: bool = False) -> Truth:
    """Aim the beams and set the noise level.

    The beams fan out about the median direction of each snapshot's strongest path or, with
    `aim_at_all`, about the mean direction of all paths.
    """
    offsets = np.arange(recorder.subcarriers) - (recorder.subcarriers - 1) / 2
    sounder = Sounder(
        beams=tuple(np.eye(elements) for elements, _ in recorder.axes),
        frequency=recorder.carrier_frequency + recorder.subcarrier_spacing * offsets,
        carrier_frequency=recorder.carrier_frequency,
    )
    bias = recorder.generator(CLOCK_STREAM).uniform(0, CLOCK_RANGE, len(drive.time))
    bias *= recorder.clock_bias
    truth = Truth(drive=drive, sounder=sounder, noise_variance=0.0, clock_bias=bias)
    aimed = replace(truth, drive=drive if aim_at_all else drive.strongest(1))
    directions = aimed.omega()[aimed.drive.present]
    if not len(directions):
        raise InputError("there is no path in any snapshot")
    centres = directions.mean(axis=0) if aim_at_all else np.median(directions, axis=0)
    random = recorder.generator(BEAM_STREAM)
    beams = [
        beam_matrix(recorder.beams, *axis, centre, random)
        for axis, centre in zip(recorder.axes, centres, strict=False)
    ]
    truth = replace(truth, sounder=replace(sounder, beams=tuple(beams)))
    return replace(truth, noise_variance=_median_power(truth) / 10 ** (recorder.snr / 10))


def beam_matrix(
    kind: str, elements: int, beams: int, centre: float, random: np.random.Generator
) -> ComplexArray:
    """Beams of unit norm (element, beam) about the angular frequency `centre`."""
    if kind == "elements":
        return np.eye(elements, dtype=complex)
    if kind == "random":
        return np.exp(2j * np.pi * random.random((elements, beams))) / np.sqrt(elements)
    step = (2 if kind == "dft" else 1) * np.pi / elements
    first = centre / step - (beams - 1) / 2
    first = np.floor(first + 0.5) if kind == "dft" else first
    return steering(elements, step * (first + np.arange(beams))) / np.sqrt(elements)


def path_energies(sounder: Sounder, omega: FloatArray, gain: ComplexArray) -> FloatArray:
    """Each path's energy over a whole snapshot, (path,)."""
    spatial = [np.sum(abs(factor) ** 2, axis=0) for factor in axis_factors(sounder, omega)[:4]]
    return abs(gain).astype(float) ** 2 * np.prod(spatial, axis=0) * len(sounder.frequency)


def record_snapshots(truth: Truth, recorder: Recorder, start: int, stop: int) -> ComplexArray:
    """Snapshots (snapshot, tx_y, tx_z, rx_y, rx_z, subcarrier), however they are divided up.

    They have single precision, unless there is no noise.
    """
    sounder = _rough_sounder(truth.sounder, recorder) if recorder.rough else truth.sounder
    channel: ComplexArray = np.empty((stop - start, *sounder.shape), channel_type(recorder))
    for row, omega in enumerate(truth.omega(slice(start, stop))):
        present, random = np.isfinite(omega[:, 4]), recorder.generator(NOISE_STREAM, start + row)
        gain = truth.drive.gain[start + row, present]
        channel[row] = synthesize_channel(sounder, omega[present], gain, squint=recorder.rough)
        noise = np.float32(np.sqrt(truth.noise_variance)) * _unit_noise(sounder.shape, random)
        if recorder.rough and present.any():
            channel[row] += _dense_multipath(sounder, channel[row], omega[present], random)
        channel[row] += noise
    return channel


def channel_type(recorder: Recorder) -> type:
    """The precision of the recorded values."""
    return np.complex128 if recorder.snr == np.inf else np.complex64


def _median_power(truth: Truth) -> float:
    """Power per entry of the median snapshot, among those with a path."""
    narrow = replace(truth.sounder, frequency=truth.sounder.frequency[:2])
    totals = []
    for start in range(0, len(truth.clock_bias), SNAPSHOTS_AT_ONCE):
        rows = slice(start, start + SNAPSHOTS_AT_ONCE)
        omega, gain = truth.omega(rows), truth.drive.gain[rows]
        energy = path_energies(narrow, omega.reshape(-1, 5), gain.ravel()).reshape(gain.shape)
        totals.append(np.where(np.isfinite(omega[..., 4]), energy, 0).sum(axis=1))
    total = np.concatenate(totals)
    if not (total > 0).any():
        raise InputError("no path has any power: the gains are all zero")
    return float(np.median(total[total > 0]) / np.prod(narrow.shape))


def _unit_noise(shape: tuple[int, ...], random: np.random.Generator) -> ComplexArray:
    parts = random.standard_normal(2 * int(np.prod(shape)), np.float32)
    parts *= np.float32(np.sqrt(0.5))
    return parts.view(np.complex64).reshape(shape)


def _rough_sounder(sounder: Sounder, recorder: Recorder) -> Sounder:
    random, beams = recorder.generator(HARDWARE_STREAM), []
    for matrix in sounder.beams:
        level, phase = random.normal(0, [[GAIN_ERROR_DB], [PHASE_ERROR]], (2, len(matrix)))
        beams.append(matrix * (10 ** (level / 20) * np.exp(1j * phase))[:, None])
    return replace(sounder, beams=tuple(beams))


def _dense_multipath(
    sounder: Sounder, specular: ComplexArray, omega: FloatArray, random: np.random.Generator
) -> ComplexArray:
    """Gaussian taps, independent between beams, that decay from the first arrival on."""
    index = sounder.subcarrier_index
    share = np.exp(-index / (len(index) * sounder.subcarrier_spacing * DIFFUSE_DECAY))
    power = DIFFUSE_SHARE * np.mean(abs(specular) ** 2) * share / share.sum()
    tail = np.fft.fft(np.sqrt(power) * _unit_noise(sounder.shape, random))
    return tail * np.exp(1j * omega[:, 4].max() * index)
