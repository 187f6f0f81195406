"""What a simulated campaign does not declare: errors of its hardware, poses and clocks."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, ComplexArray, FloatArray
from ..errors import InputError
from ..links import Link, Node
from ..sounder.sounder import ENDS, Sounder
from . import recorder as streams
from .antennas import Antenna, neighbourliness
from .recorder import Recorder

MOBILE = 0  # whose errors a stream holds; the stations follow from 1
CLOCK_RANGE = 30 / SPEED_OF_LIGHT  # s: an unsynchronized clock is off by up to 30 m
WANDER = 0.1  # of a clock's rate, in a second; it grows with the root of the time
ECHO_DELAYS = (8e-9, 30e-9)  # s: there and back in 0.8 to 3 m of cable
MAX_FAULTY = 4096  # elements of an end with errors, which are a square matrix
# Rough hardware: a well-built array that nobody calibrated, in a street.
ROUGH_ERRORS = (0.3, 2.0)  # dB and degrees
DIFFUSE_SHARE, DIFFUSE_DECAY = 0.05, 40e-9


def built_sounder(
    declared: Sounder, antennas: list[Antenna], recorder: Recorder, station: int
) -> Sounder:
    """The sounder with its hardware's errors. The mobile's are the same for every station."""
    changes: dict[str, Any] = {}
    if recorder.exact or recorder.rough:
        changes["wavefront"] = (declared.exact if recorder.exact else declared.squinting).waves
    if recorder.rough:
        if not declared.uniform:
            raise InputError("rough needs uniform arrays: give element_errors, coupling or echo")
        random = recorder.generator(streams.ROUGH_STREAM)
        changes["beams"] = tuple(
            matrix * _gains(ROUGH_ERRORS, len(matrix), random)[:, None] for matrix in declared.beams
        )
    for end, name in enumerate(ENDS) if any(recorder.element_errors) or recorder.coupling else ():
        owner = MOBILE if end != recorder.uplink else station + 1
        errors = _mixing(antennas[end].positions, recorder, owner)
        known = getattr(declared, f"coupling_{name}")
        changes[f"coupling_{name}"] = errors if known is None else known @ errors
        changes |= {} if declared.uniform else {name: antennas[end].built}
    if recorder.echo:
        random = recorder.generator(streams.ECHO_STREAM, station)
        turns = random.random() - random.uniform(*ECHO_DELAYS) * declared.frequency
        known = 1 if declared.calibration_subcarrier is None else declared.calibration_subcarrier
        changes["calibration_subcarrier"] = known * (1 + recorder.echo * np.exp(2j * np.pi * turns))
    return replace(declared, **changes) if changes else declared


def declared_link(link: Link, recorder: Recorder, station: int) -> Link:
    """The poses as a survey gives them: each mount is askew, and each station a little off."""
    if not any(recorder.pose_errors):
        return link
    from scipy.spatial.transform import Rotation

    nodes = []
    for node, owner in ((link.station, station + 1), (link.mobile, MOBILE)):
        draws = recorder.generator(streams.POSE_STREAM, owner).standard_normal((2, 3))
        turn, shift = draws * np.reshape(recorder.pose_errors, (2, 1))
        askew = Rotation.from_rotvec(turn, degrees=True).as_matrix()
        position = None if node.position is None else node.position + shift
        rotation = None if node.rotation is None else node.rotation @ askew
        nodes.append(Node(position=position, rotation=rotation))
    return replace(link, station=nodes[0], mobile=nodes[1])


def clock_errors(time: FloatArray, recorder: Recorder, station: int) -> tuple[FloatArray, ...]:
    """The offset of a link's delays in s, and the rate at which it drifts; each (snapshot,)."""
    random = recorder.generator(streams.CLOCK_STREAM, *[station][:station])
    offsets = random.uniform(0, CLOCK_RANGE, len(time))
    if not recorder.clock_drift:
        return offsets * recorder.clock_bias, np.zeros(len(time))
    steps = np.diff(time, prepend=time[0])
    walk = recorder.generator(streams.DRIFT_STREAM).normal(0, np.sqrt(abs(steps))).cumsum()
    rate = 1e-9 * recorder.clock_drift * (1 + WANDER * walk)
    drift = np.cumsum(steps * (rate + np.r_[rate[0], rate[:-1]]) / 2)
    return offsets[0] + drift - drift.min(), rate


def unit_noise(shape: tuple[int, ...], random: np.random.Generator) -> ComplexArray:
    """Circular Gaussian noise of variance 1, in single precision."""
    parts = random.standard_normal(2 * int(np.prod(shape)), np.float32)
    parts *= np.float32(np.sqrt(0.5))
    return parts.view(np.complex64).reshape(shape)


def dense_multipath(
    sounder: Sounder, specular: ComplexArray, first: float, random: np.random.Generator
) -> ComplexArray:
    """Gaussian taps, independent between ports, that decay from the delay frequency `first` on."""
    index = np.arange(sounder.grid_size)
    share = np.exp(-index / (len(index) * sounder.subcarrier_spacing * DIFFUSE_DECAY))
    power = DIFFUSE_SHARE * np.mean(abs(specular) ** 2) * share / share.sum()
    tail = np.fft.fft(np.sqrt(power) * unit_noise((*sounder.shape[:-1], len(index)), random))
    return (tail * np.exp(1j * first * index))[..., sounder.subcarrier_index]


def _gains(deviations: tuple[float, float], count: int, random: np.random.Generator) -> Any:
    level, phase = random.normal(0, np.reshape(deviations, (2, 1)), (2, count))
    return 10 ** (level / 20) * np.exp(1j * np.radians(phase))


def _mixing(positions: FloatArray, recorder: Recorder, owner: int) -> ComplexArray:
    """From the elements' ideal signals to their real ones: reciprocal coupling, then gains."""
    count = len(positions)
    if count > MAX_FAULTY:
        raise InputError(f"errors need arrays of at most {MAX_FAULTY} elements, not {count}")
    gains = _gains(
        recorder.element_errors, count, recorder.generator(streams.ELEMENT_STREAM, owner)
    )
    turns = recorder.generator(streams.COUPLING_STREAM, owner).random((count, count))
    leaks = recorder.coupling * neighbourliness(positions) * np.exp(2j * np.pi * (turns + turns.T))
    return gains[:, None] * (np.eye(count) + leaks)
