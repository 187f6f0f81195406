"""The simulated arrays and their codebooks."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, ComplexArray, FloatArray
from ..geometry import unit_vector
from ..sounder.manifold import ArrayManifold, steering
from ..sounder.pattern import PatternArray
from ..sounder.sounder import Sounder
from ..sounder.spherical import ElementArray, theta_and_phi
from .recorder import BEAM_STREAM, Recorder
from .scene import array_rotation

PHASE_STEPS = 8  # of a panel's phase shifters: three bits
PATCH_COUPLING = -0.1j  # between nearest patches; a chamber measurement includes it
BACK_LOBE = 0.05  # amplitude behind a patch, of that ahead
SPACING = 0.5  # wavelengths between neighbouring elements
CLOUD_SPACING = 0.7  # wavelengths: the side of the cube that an irregular array has for an element
# A horn on a turntable: its arm in m, its width at half power, and the steps in elevation, degrees.
HORN_ARM, HORN_WIDTH, HORN_STEP = 0.08, 15.0, 10.0
HORN_FLOOR = 0.01  # amplitude outside its beam
GRID_STEPS = (15, 12, 10, 9, 6, 5, 4, 3, 2, 1)  # degrees
SPARE_MODES, OVERSAMPLING = 6, 1.5  # a pattern's modes end a few beyond 2 pi radius / wavelength


@dataclass(frozen=True, eq=False)
class Antenna:
    """One end of a sounder.

    Attributes:
        declared: As the campaign describes it.
        built: The same ports as a codebook behind the elements, on which errors act.
        positions: Of those elements, in any unit, (element, 3).
    """

    declared: ArrayManifold
    built: ArrayManifold
    positions: FloatArray

    @classmethod
    def of(cls, array: ArrayManifold) -> "Antenna":
        """An array as it is given. A pattern's elements count as neighbours in their order."""
        shape = getattr(array, "shape", (array.elements, 1))
        return cls(array, array, getattr(array, "positions", _grid(*shape)))


def design_sounder(recorder: Recorder, aims: FloatArray) -> tuple[Sounder, list[Antenna]]:
    """The sounder whose beams fan out about the direction cosines `aims`, (end, u_y and u_z)."""
    random, carrier = recorder.generator(BEAM_STREAM), recorder.carrier_frequency
    beams = [
        beam_matrix(recorder.beams, *axis, 2 * np.pi * SPACING * cosine, random)
        for end in (0, 1)
        for axis, cosine in zip(recorder.axes(end), aims[end], strict=True)
    ]
    offsets = np.arange(recorder.subcarriers) - (recorder.subcarriers - 1) / 2
    sounder = Sounder(
        beams=tuple(beams),
        frequency=carrier + recorder.subcarrier_spacing * offsets,
        carrier_frequency=carrier,
    )
    antennas = [Antenna.of(array) for array in sounder.arrays]
    if not set(recorder.arrays) <= {"uniform", "single"}:
        antennas = [_antenna(recorder, end, beams[2 * end : 2 * end + 2], random) for end in (0, 1)]
        sounder = replace(sounder, beams=(), tx=antennas[0].declared, rx=antennas[1].declared)
    if recorder.sweep:
        turn = np.arange(prod(sounder.ports)).reshape(sounder.shape[:-1])
        sounder = replace(sounder, port_time=recorder.sweep * (turn - turn.mean()))
    return sounder, antennas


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


def neighbourliness(positions: FloatArray) -> FloatArray:
    """1 for the nearest pairs of elements, and falling with the square of their distance."""
    distance = np.linalg.norm(positions[:, None] - positions, axis=-1)
    nearest = distance[distance > 0].min(initial=np.inf) if distance.any() else 1.0
    return (nearest / np.maximum(distance, nearest)) ** 2 * (1 - np.eye(len(positions)))


def _antenna(
    recorder: Recorder, end: int, beams: list[ComplexArray], random: np.random.Generator
) -> Antenna:
    kind, wavelength = recorder.arrays[end], SPEED_OF_LIGHT / recorder.carrier_frequency
    codebook, places = np.kron(*beams), _grid(len(beams[0]), len(beams[1]))
    if kind == "single":
        return Antenna.of(ElementArray())
    if kind == "uniform":
        return Antenna.of(ElementArray(wavelength * places, codebook))
    if kind == "irregular":
        side = CLOUD_SPACING * len(places) ** (1 / 3)
        return Antenna.of(ElementArray(wavelength * side * (random.random(places.shape) - 0.5)))
    if kind == "circle":
        outward = unit_vector(
            2 * np.pi * np.arange(len(places)) / len(places), np.full(len(places), np.pi / 2)
        )
        return Antenna.of(ElementArray(wavelength * SPACING * len(places) / (2 * np.pi) * outward))
    if kind == "horn":
        return Antenna.of(_horn(len(beams[0]), len(beams[1])))
    if kind == "panel":
        steps = np.rint(np.angle(codebook) * PHASE_STEPS / (2 * np.pi))
        codebook = abs(codebook) * np.exp(2j * np.pi * steps / PHASE_STEPS)
        facing = np.tile([1.0, 0, 0], (len(places), 1))
        return _patches(places - places.mean(0), facing, codebook, recorder.polarized)
    # Two staggered rings, one above the other.
    count = len(places)
    turn, row = 2 * np.pi * np.arange(count) / count, np.arange(count) % 2 - 0.5
    facing = np.c_[np.cos(turn), np.sin(turn), np.zeros(count)]
    places = SPACING * (count / (4 * np.pi) * facing + np.outer(row, [0, 0, 1]))
    return _patches(places, facing, np.eye(count), recorder.polarized)


def _horn(azimuths: int, elevations: int) -> ElementArray:
    """A Gaussian beam, turned all round at each elevation."""
    tilts = HORN_STEP * (np.arange(elevations) - (elevations - 1) / 2)
    turns = np.vstack([array_rotation(360 * np.arange(azimuths) / azimuths, t) for t in tilts])
    zenith, azimuth = _sphere(2)
    aside = 1 - unit_vector(*np.meshgrid(azimuth, zenith))[None, ..., 0]
    field = HORN_FLOOR + 0.5 ** (aside / (2 - 2 * np.cos(np.radians(HORN_WIDTH / 2))))
    pattern = PatternArray.from_grid(field, zenith, azimuth)
    return ElementArray(HORN_ARM * turns[..., 0], pattern=pattern, rotations=turns)


def _sphere(step: int) -> tuple[FloatArray, FloatArray]:
    """Zeniths and azimuths, so many degrees apart."""
    return np.radians(np.arange(0, 181, step)), np.radians(np.arange(-180, 180, step))


def _grid(along_y: int, along_z: int) -> FloatArray:
    """The places (element, 3) of a uniform array, in wavelengths; z runs fastest."""
    return SPACING * np.indices((1, along_y, along_z)).reshape(3, -1).T


def _patches(
    places: FloatArray, facing: FloatArray, codebook: ComplexArray, polarized: bool
) -> Antenna:
    """Coupled patches at `places` in wavelengths, as a chamber would measure their ports."""
    modes = OVERSAMPLING * (2 * np.pi * np.linalg.norm(places, axis=1).max() + SPARE_MODES)
    zenith, azimuth = _sphere(next((s for s in GRID_STEPS if 180 / s >= modes), GRID_STEPS[-1]))
    grid = np.stack(np.meshgrid(azimuth, zenith), axis=-1).reshape(-1, 2)
    points = ElementArray(places, wavelength=1.0)
    ahead = (1 + facing @ points.directions(grid).T) / 2
    values = points.element_responses(grid)[0].T * (BACK_LOBE + ahead**2)[:, None]
    codebook = (np.eye(len(places)) + PATCH_COUPLING * neighbourliness(places)).conj() @ codebook
    if polarized:
        up = np.array([0, 0, 1.0])
        feeds = (up + np.multiply.outer([1, -1], np.cross(up, facing))) / np.sqrt(2)
        values = np.concatenate(np.einsum("fex,dpx->fepd", feeds, theta_and_phi(grid)) * values)
        codebook, places = np.kron(np.eye(2), codebook), np.tile(places, (2, 1))
    values = values.reshape(len(values), -1, len(zenith), len(azimuth))
    ports = PatternArray.from_grid(np.tensordot(codebook.conj(), values, (0, 0)), zenith, azimuth)
    return Antenna(ports, PatternArray(values.astype("c8"), zenith, azimuth, codebook), places)
