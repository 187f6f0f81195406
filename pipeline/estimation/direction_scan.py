"""A Bartlett scan of any array manifold: which direction best explains some port values."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..dtypes import ComplexArray, FloatArray, IntArray
from ..sounder.channel_model import doppler_phases
from ..sounder.manifold import ArrayManifold
from ..sounder.parameters import DELAY, END_COLUMNS
from ..sounder.sounder import Sounder

COARSE_STEP = 0.5  # of the coordinates at which the beams' width is measured
GRID_LOSS = 0.04  # of a path's energy, half way between two points of the grid
CHUNK = 512  # directions at a time: a pattern's spline gathers 36 neighbours for each
DEAF = 1e-4  # of the largest energy: where the ports hear less, their ratios mean nothing
IN_SECTOR = 0.02  # power of the energy that weighs a direction: of two lobes the louder is meant
SHIFTS_PER_CYCLE = 4  # of Doppler phase over a sweep: between two, a path loses 5 % of its energy
MOST_CYCLES = 32  # either way
SLOWNESS = 0.02  # of its energy that a path at the fastest shift must gain over one at rest
PROMISING = 200  # directions that are tried first


@dataclass(frozen=True, eq=False)
class Scan:
    """One end's responses on a grid.

    Attributes:
        grid: Coordinates, (point, 2).
        bases: Orthonormal bases of each point's responses, (point, polarization, port).
        preference: Slightly lower where the array is less sensitive, (point,).
        loudest: The largest energy of a response.
    """

    grid: FloatArray
    bases: ComplexArray
    preference: FloatArray
    loudest: float

    def spectrum(self, values: ComplexArray, points: IntArray | slice = slice(None)) -> FloatArray:
        """The energy (point, ...) that each direction explains of `values` (port, ..., column)."""
        flat = values.reshape(len(values), -1).conj().astype(np.complex64)
        bases = self.bases[points]
        matched = bases.reshape(-1, len(values)) @ flat
        energy = matched.real**2 + matched.imag**2
        return energy.reshape(*bases.shape[:2], *values.shape[1:]).sum((1, -1))

    def best(self, values: ComplexArray, weights: FloatArray) -> tuple[int, int]:
        """The best point and variant of `values` (port, variant, column), which differ in phase.

        Amplitudes alone bound what a point can explain, and rule most of them out.
        """

        def scores(points: IntArray) -> FloatArray:
            return self.spectrum(values, points) * self.preference[points, None] * weights

        points = np.arange(len(self.grid))
        if len(weights) > 1 and len(points) > PROMISING:
            bound = ((abs(self.bases) @ abs(values).max(1)) ** 2).sum((1, 2)) * self.preference
            reached = scores(np.argsort(-bound)[:PROMISING]).max()
            points = np.flatnonzero(bound >= 0.999 * reached)
        point, variant = divmod(int(scores(points).argmax()), len(weights))
        return int(points[point]), variant

    @cached_property
    def isotropic(self) -> ComplexArray:
        """The ports' covariance under waves from all directions, (port, port), of unit trace."""
        waves = self.bases * self.preference[:, None, None] ** (0.5 / IN_SECTOR)
        waves = waves.reshape(-1, waves.shape[-1])
        return waves.T @ waves.conj() / np.vdot(waves, waves).real


@lru_cache(maxsize=4)
def scan_of(array: ArrayManifold) -> Scan:
    """The scan of a manifold, as fine as its beams are narrow."""
    plain, *slopes = array.responses(array.search_grid(COARSE_STEP))
    energy = np.maximum((abs(plain) ** 2).sum((1, 2)), 1e-300)
    turning = max(
        ((abs(slope) ** 2).sum() - (abs((plain.conj() * slope).sum((1, 2))) ** 2 / energy).sum())
        for slope in slopes
    )
    step = 2 * np.sqrt(GRID_LOSS * energy.sum() / max(turning, 1e-300))
    grid = array.search_grid(min(step, COARSE_STEP))
    pieces = np.split(grid, range(CHUNK, len(grid), CHUNK))
    responses = np.concatenate([array.responses(piece)[0] for piece in pieces])
    energy = (abs(responses) ** 2).sum((1, 2))
    heard = energy > DEAF * energy.max()
    preference = (energy[heard] / energy.max()) ** IN_SECTOR
    bases = orthonormal(responses[heard]).astype(np.complex64)
    return Scan(grid[heard], bases, preference, float(energy.max()))


def orthonormal(responses: ComplexArray) -> ComplexArray:
    """Orthonormal rows (..., polarization, port) with the same span; zeros where one repeats."""
    if responses.shape[-2] == 1:
        return responses / np.maximum(np.linalg.norm(responses, axis=-1, keepdims=True), 1e-150)
    strengths, vectors = np.linalg.eigh(responses @ responses.conj().mT)
    kept = strengths > DEAF * strengths[..., -1:]
    return (vectors.conj().mT @ responses) / np.sqrt(np.where(kept, strengths, np.inf))[..., None]


@lru_cache(maxsize=1)
def sweep_of(sounder: Sounder) -> tuple[int, FloatArray, ComplexArray]:
    """The end to search first, the Doppler shifts to try, slowest first, and their phases.

    That is the end with the faster switch; the slower one sets how many shifts are told apart.
    """
    first, shifts = int(sounder.ports[1] > sounder.ports[0]), np.zeros(1)
    if sounder.layout.doppler and sounder.port_time is not None:
        time = sounder.port_time.reshape(sounder.ports)
        first = int(np.ptp(time, axis=1).max() < np.ptp(time, axis=0).max())
        reach = SHIFTS_PER_CYCLE * min((sounder.ports[1 - first] - 1) // 2, MOST_CYCLES)
        steps = np.array(sorted(range(-reach, reach + 1), key=abs))
        shifts = steps / (SHIFTS_PER_CYCLE * np.ptp(time))
    return first, shifts, doppler_phases(sounder, shifts)


def best_direction(
    sounder: Sounder, footprints: ComplexArray
) -> tuple[FloatArray, float, ComplexArray]:
    """The grid point that explains most of `footprints` (pair[, column]), one end after the other.

    Returns:
        Both ends' coordinates, the Doppler shift, and the part of `footprints` that they explain.
    """
    values = footprints.T.reshape(-1, *sounder.ports)
    first, shifts, phases = sweep_of(sounder)
    turned = values * phases[:, None].conj()
    turned = turned.mT if first else turned  # (shift, column, near port, far port)
    near, far = scan_of(sounder.ends[first]), scan_of(sounder.ends[1 - first])
    vectors, sizes, _ = np.linalg.svd(np.hstack(turned[0]), full_matrices=False)
    rank = 1 + len(values)
    here = (near.spectrum(vectors[:, :rank] * sizes[:rank]) * near.preference).argmax()
    passed = (near.bases[here].conj() @ turned).reshape(len(shifts), -1, turned.shape[-1])
    there, shift = far.best(
        passed.transpose(2, 0, 1), 1 - SLOWNESS * np.linspace(0, 1, len(shifts))
    )
    passed = turned[shift] @ far.bases[there].conj().T
    here = (near.spectrum(np.hstack(passed)) * near.preference).argmax()
    shape = near.bases[here].T @ (near.bases[here].conj() @ passed) @ far.bases[there]
    coordinates = np.empty(DELAY)
    coordinates[END_COLUMNS[first]] = near.grid[here]
    coordinates[END_COLUMNS[1 - first]] = far.grid[there]
    shape = (shape.mT if first else shape) * phases[shift]
    return coordinates, shifts[shift], shape.reshape(footprints.T.shape).T
