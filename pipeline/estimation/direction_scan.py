"""A Bartlett scan of any array manifold: which direction best explains some port values."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..paths.parameters import DELAY, END_COLUMNS
from ..sounder.channel_model import doppler_phases
from ..sounder.manifold import ArrayManifold
from ..sounder.sounder import Sounder

COARSE_STEP = 0.5  # of the coordinates at which the beams' width is measured
GRID_LOSS = 0.04  # of a path's energy, half way between two points of the grid
CHUNK = 512  # directions at a time: a pattern's spline gathers 36 neighbours for each
DEAF = 1e-4  # of the largest energy: where the ports hear less, their ratios mean nothing
IN_SECTOR = 0.02  # power of the energy that weighs a direction: of two lobes the louder is meant
DOPPLER_CYCLES = np.arange(-12, 13) / 6  # over a sweep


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

    def spectrum(self, values: ComplexArray) -> FloatArray:
        """The energy (point, ...) that each direction explains of `values` (port, ..., column)."""
        flat = values.reshape(len(values), -1).conj().astype(np.complex64)
        matched = self.bases.reshape(-1, len(values)) @ flat
        energy = matched.real**2 + matched.imag**2
        return energy.reshape(*self.bases.shape[:2], *values.shape[1:]).sum((1, -1))

    @cached_property
    def isotropic(self) -> ComplexArray:
        """The ports' covariance under waves from all directions, (port, port), of unit trace."""
        waves = self.bases * self.preference[:, None, None] ** (0.5 / IN_SECTOR)
        waves = waves.reshape(-1, waves.shape[-1])
        return waves.T @ waves.conj() / np.vdot(waves, waves).real


@lru_cache(maxsize=8)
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


def best_direction(
    sounder: Sounder, footprints: ComplexArray
) -> tuple[FloatArray, float, ComplexArray]:
    """The grid point that explains most of `footprints` (pair[, column]), one end after the other.

    Returns:
        Both ends' coordinates, the Doppler shift, and the part of `footprints` that they explain.
    """
    values, shifts = footprints.T.reshape(-1, *sounder.ports), np.zeros(1)
    first = int(sounder.ports[1] > sounder.ports[0])
    if sounder.layout.doppler and sounder.port_time is not None:
        time = sounder.port_time.reshape(sounder.ports)
        shifts = DOPPLER_CYCLES[np.argsort(abs(DOPPLER_CYCLES), kind="stable")] / np.ptp(time)
        first = int(np.ptp(time, axis=1).max() < np.ptp(time, axis=0).max())  # the faster switch
    phases = doppler_phases(sounder, shifts)
    turned = values * phases[:, None].conj()
    turned = turned.mT if first else turned  # (shift, column, near port, far port)
    near, far = scan_of(sounder.ends[first]), scan_of(sounder.ends[1 - first])
    vectors, sizes, _ = np.linalg.svd(np.hstack(turned[0]), full_matrices=False)
    rank = 1 + len(values)
    here = (near.spectrum(vectors[:, :rank] * sizes[:rank]) * near.preference).argmax()
    passed = (near.bases[here].conj() @ turned).reshape(len(shifts), -1, turned.shape[-1])
    spectrum = far.spectrum(passed.transpose(2, 0, 1)).T * far.preference
    shift, there = divmod(int(spectrum.argmax()), len(far.grid))
    passed = turned[shift] @ far.bases[there].conj().T
    here = (near.spectrum(np.hstack(passed)) * near.preference).argmax()
    shape = near.bases[here].T @ (near.bases[here].conj() @ passed) @ far.bases[there]
    coordinates = np.empty(DELAY)
    coordinates[END_COLUMNS[first]] = near.grid[here]
    coordinates[END_COLUMNS[1 - first]] = far.grid[there]
    shape = (shape.mT if first else shape) * phases[shift]
    return coordinates, shifts[shift], shape.reshape(footprints.T.shape).T
