"""Manifolds over azimuth and zenith, whose ambiguities are read from their own responses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ..errors import InputError
from ..geometry import direction_angles, unit_vector, wrap
from .manifold import ArrayManifold, kernels

AXES = np.eye(3)
PROBES = 400  # directions at which a symmetry is tested
# Share of the responses' energy that a symmetry may miss. Telling such directions apart would
# take a path 50 dB over the noise, and a pattern that is right to better than 1 %.
ALIKE = 1e-4
TURN = 0.3  # rad about an axis: no finite symmetry of a real array has this step
GRAZING = 3e-3  # rad from a mirror's plane: in it, a direction has no derivative
NUDGE = 1e-7  # a finite difference over this is right to about as much
TWISTED = 1e-4  # how far a rotation's R R^T may be from the identity, as after rounding
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def fibonacci_sphere(count: int) -> FloatArray:
    """Azimuth and zenith (point, 2) of evenly spread directions."""
    index = np.arange(count)
    return np.c_[wrap(GOLDEN_ANGLE * index), np.arccos(1 - (2 * index + 1) / count)]


class SphericalManifold(ArrayManifold):
    """A manifold whose coordinates are azimuth and zenith.

    A line array along y is described on the horizon, where its azimuth stands for u_y.
    """

    @property
    def cut(self) -> BoolArray:
        """Which of azimuth and zenith has a single value at which the response is known."""
        return np.zeros(2, bool)

    def clamped(self, coordinates: FloatArray) -> FloatArray:
        """The nearest coordinates (path, 2) at which the response is known."""
        return coordinates

    @property
    def normals(self) -> FloatArray:
        """Of the planes that may be mirrors, (plane, 3)."""
        return AXES

    @cached_property
    def observable(self) -> BoolArray:  # type: ignore[override]
        return ~self.cut & ~self._blind

    @cached_property
    def mirror(self) -> FloatArray:  # type: ignore[override]
        direction, _, energy = self._probes
        for normal in self.normals if self.observable.any() else ():
            height = direction @ normal
            if abs(height).max() > 0.1 and self._alike(direction - 2 * np.outer(height, normal)):
                sides = [energy[side * height > 0].sum() for side in (1, -1)]
                return normal * (-1 if sides[1] > 1.5 * sides[0] else 1) + 0.0
        return np.zeros(3)

    @cached_property
    def resting(self) -> FloatArray:
        """The values (2,) at which a coordinate is held that is not observable."""
        direction, _, energy = self._probes
        best = self.coordinates(direction[energy.round(9).argmax()])
        if self._blind[1] and not self._blind[0]:
            best[1] = np.pi / 2
        return self.clamped(best[None])[0]

    def filled(self, coordinates: FloatArray) -> FloatArray:
        """A contiguous copy, with `resting` in the place of NaN."""
        filled = np.array(coordinates, float, order="C")
        missing = np.isnan(filled)
        return np.where(missing, self.resting, filled) if np.count_nonzero(missing) else filled

    def coordinates(self, direction: FloatArray) -> FloatArray:
        return np.stack(direction_angles(direction), axis=-1)

    def directions(self, coordinates: FloatArray) -> FloatArray:
        return unit_vector(coordinates[..., 0], coordinates[..., 1])

    def angles(self, coordinates: FloatArray) -> tuple[FloatArray, FloatArray]:
        known = self.observable & ~self._blind[1]
        identity = np.broadcast_to(np.eye(2), (len(coordinates), 2, 2))
        return np.where(known, np.c_[wrap(coordinates[:, 0]), coordinates[:, 1]], np.nan), identity

    def cosines(self, coordinates: FloatArray) -> tuple[FloatArray, FloatArray]:
        azimuth, zenith = self.filled(coordinates).T
        jacobian, across = np.zeros((len(azimuth), 2, 2)), np.sin(zenith)
        jacobian[:, 0] = np.c_[np.cos(azimuth) * across, np.sin(azimuth) * np.cos(zenith)]
        jacobian[:, 1, 1] = -across
        known = self.observable & [self._blind[1] or self.observable[1], True]
        return np.where(known, np.c_[np.sin(azimuth) * across, np.cos(zenith)], np.nan), jacobian

    def search_grid(self, step: float) -> FloatArray:
        if self.observable.all():
            grid = fibonacci_sphere(int(4 * np.pi / step**2))
            if self._mirrored:  # evenly in the mirror's plane
                turn, zenith = fibonacci_sphere(int(np.pi / step**2)).T
                axes = np.r_[np.linalg.svd(self.mirror[None])[2][1:], self.mirror[None]]
                grid = self.coordinates(unit_vector(turn, zenith / 2) @ axes)
        else:
            grid = np.tile(self.resting, (int(2 * np.pi / step) if self.observable.any() else 1, 1))
            share = (np.arange(len(grid))[:, None] + 0.5) / len(grid)
            grid = np.where(self.observable, share * [2 * np.pi, np.pi] - [np.pi, 0], grid)
        inside = (abs(self.clamped(grid) - grid) < step / 2).all(1)
        return self.clamped(grid[inside & (self.directions(grid) @ self.mirror >= 0)])

    def moved(self, coordinates: FloatArray, step: FloatArray) -> FloatArray:
        """Along the sphere, so also across a pole.

        In front of a mirror the step is straight in the mirror's plane, where the response
        changes evenly right up to grazing incidence.
        """
        arguments = self.filled(coordinates), np.array(step), self.observable, self.mirror, GRAZING
        return self.clamped(kernels().moved_on_sphere(*arguments))

    def edges(self, coordinates: FloatArray) -> FloatArray | None:
        if not self._mirrored:
            return None
        height = kernels().direction_derivatives(self.filled(coordinates)) @ self.mirror
        grazing = height[0] < 1.001 * GRAZING
        return -(height[1:] * grazing).T if np.count_nonzero(grazing) else None

    @cached_property
    def _mirrored(self) -> bool:
        return bool(self.mirror.any())

    def places(self, coordinates: FloatArray, steps: FloatArray) -> FloatArray:
        """Unit vectors; in front of a mirror, as seen in its plane."""
        direction = kernels().direction_derivatives(self.filled(coordinates))[0]
        return (direction - (direction @ self.mirror)[:, None] * self.mirror) / steps[0]

    @cached_property
    def _probes(self) -> tuple[FloatArray, ComplexArray, FloatArray]:
        """Directions, their responses (direction, polarization, port) and those energies."""
        coordinates = self.clamped(fibonacci_sphere(PROBES))
        responses = self.responses(coordinates)[0]
        return self.directions(coordinates), responses, (abs(responses) ** 2).sum((1, 2))

    def _alike(self, images: FloatArray) -> bool:
        """Whether other gains let paths from `images` pass for those from the probes."""
        coordinates = self.coordinates(images)
        known = (abs(self.clamped(coordinates) - coordinates) < 1e-6).all(1)
        if known.sum() < PROBES / 20:
            return False
        own, other = self._probes[1][known], self.responses(coordinates[known])[0]
        missed = own - own @ np.linalg.pinv(other, 1e-6) @ other
        return bool((abs(missed) ** 2).sum() <= ALIKE * self._probes[2][known].sum())

    def _turned_alike(self, axis: FloatArray) -> bool:
        direction = self._probes[0]
        along = np.outer(direction @ axis, axis)
        turned = np.cos(TURN) * (direction - along) + np.sin(TURN) * np.cross(axis, direction)
        return self._alike(along + turned)

    @cached_property
    def _blind(self) -> BoolArray:
        """Whether nothing changes with a turn about z, and about y."""
        values = np.linalg.svd(self._probes[1].reshape(-1, self.ports), compute_uv=False) ** 2
        if values[1:].sum() <= ALIKE * values[0]:  # one port, in effect
            return np.ones(2, bool)
        blind = np.array([self._turned_alike(AXES[2]), self._turned_alike(AXES[1])])
        if not blind.any() and any(map(self._turned_alike, self.normals)):
            raise InputError(
                "the array is a line that lies along neither y nor z: describe it along one of "
                "them, and put the difference into its rotation"
            )
        return blind


@dataclass(frozen=True, eq=False)
class ElementArray(SphericalManifold):
    """Like elements at any positions r, a = pattern exp(+j 2 pi r . u / wavelength); a codebook.

    Attributes:
        positions: m in the array's frame, (element, 3). By default one antenna.
        beams: The codebook T, (element, port), or None if the ports are the elements.
        wavelength: m. A `Sounder` supplies that of its carrier.
        pattern: Every element's response in its own frame, as a `PatternArray` of one port; None
            for isotropic ones.
        rotations: Element to array, (element, 3, 3); None if none is turned.
    """

    positions: FloatArray = ((0.0, 0.0, 0.0),)  # type: ignore[assignment]
    beams: ComplexArray | None = None
    wavelength: float | None = None
    pattern: SphericalManifold | None = None
    rotations: FloatArray | None = None

    def __post_init__(self) -> None:
        positions = np.asarray(self.positions, float)
        if positions.shape[1:] != (3,) or not positions.size or not np.isfinite(positions).all():
            raise InputError(
                f"the element positions have shape {positions.shape}: give finite (element, 3) in m"
            )
        object.__setattr__(self, "positions", positions)
        self._check_beams()
        if self.pattern is not None and self.pattern.ports != 1:
            raise InputError(f"the elements' pattern has {self.pattern.ports} ports: give one")
        if self.rotations is not None:
            turns = np.asarray(self.rotations, float)
            proper = turns.shape == (len(positions), 3, 3) and (np.linalg.det(turns) > 0).all()
            if not (proper and abs(turns @ turns.mT - AXES).max() < TWISTED):
                raise InputError(
                    f"the element rotations have shape {turns.shape}: give a rotation matrix for "
                    f"each element, ({len(positions)}, 3, 3)"
                )
            object.__setattr__(self, "rotations", turns)

    @property
    def polarizations(self) -> int:
        return 1 if self.pattern is None else self.pattern.polarizations

    @property
    def elements(self) -> int:
        return len(self.positions)

    @property
    def normals(self) -> FloatArray:
        """The array's own axes, and then its principal ones."""
        principal = np.linalg.eigh(np.cov(self.positions.T, bias=True))[1].T
        leading = principal[range(3), abs(principal).round(9).argmax(1)]
        return np.vstack([AXES, principal * np.sign(leading)[:, None]])

    @cached_property
    def _phases(self) -> FloatArray:
        """rad per unit of each direction cosine, (3, element)."""
        if self.wavelength is None and self.positions.any():
            raise InputError("element positions need the wavelength: give carrier_frequency too")
        return 2 * np.pi * self.positions.T.copy() / (self.wavelength or 1.0)

    def element_responses(self, coordinates: FloatArray) -> ComplexArray:
        filled = self.filled(coordinates)
        waves = kernels().plane_waves(self._phases, filled)[:, :, None]
        if self.pattern is None:
            return waves
        gains = self.element_gains(filled + NUDGE * np.eye(3, 2, -1)[:, None])
        return waves * gains[0] + waves[0] * (gains - gains[0]) / NUDGE

    def element_gains(
        self,
        coordinates: FloatArray,
        curvature: FloatArray | float = 0.0,
        chosen: IntArray | slice = slice(None),
    ) -> ComplexArray:
        """The `chosen` elements' patterns towards sources, (nudge, path, polarization, element).

        Args:
            coordinates: (nudge, path, 2), where the later ones lie a `NUDGE` from the first. The
                components are those along their own theta and phi.
            curvature: One over each source's distance, (nudge, path, 1).
        """
        if self.pattern is None:
            return np.ones((*coordinates.shape[:2], 1, 1), complex)
        turns = AXES if self.rotations is None else self.rotations[chosen]
        towards = self.directions(coordinates)[..., None, :]
        towards = towards - np.expand_dims(curvature, -1) * self.positions[chosen]
        own = self.coordinates(np.einsum("...x,...xy->...y", towards, turns))
        known = self.pattern.clamped(own.reshape(-1, 2)).reshape(len(own), -1, 2)
        gain, *slopes = self.pattern.responses(known[0])
        step = wrap(known - known[0])[..., None]
        gains = gain + step[:, :, :1] * slopes[0] + step[:, :, 1:] * slopes[1]
        gains = gains.reshape(*own.shape[:3], self.polarizations, 1)
        if self.polarizations > 1:
            gains = theta_and_phi(coordinates)[:, :, None] @ turns @ theta_and_phi(own).mT @ gains
        return gains[..., 0].mT


def theta_and_phi(coordinates: FloatArray) -> FloatArray:
    """The two unit vectors (..., 2, 3) across directions."""
    azimuth, zenith = np.moveaxis(coordinates, -1, 0)
    level = np.full(zenith.shape, np.pi / 2)
    return np.stack([unit_vector(azimuth, zenith + level), unit_vector(azimuth + level, level)], -2)
