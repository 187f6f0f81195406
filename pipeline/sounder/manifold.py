"""Array manifolds: the response of an end's ports to a plane wave from any direction.

Every steering vector comes from here. A manifold has two coordinates of its own choice, and a
codebook that turns its elements into ports: b = T^H a.
"""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cache, cached_property
from types import ModuleType
from typing import Any

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ..errors import InputError
from ..geometry import wrap

RIM = 1 - 1e-9  # largest squared length of (u_y, u_z); at 1 the angles have no derivative


@cache
def kernels() -> ModuleType:
    """The compiled loops, imported at their first use."""
    return importlib.import_module(".kernels", __package__)


def steering(index: int | IntArray | FloatArray, omega: FloatArray, order: int = 0) -> ComplexArray:
    """Vandermonde matrix (sample, path) of the angular frequencies `omega`, or a derivative of it.

    Args:
        index: The samples' places, or their number.
    """
    phase = 1j * (index if isinstance(index, np.ndarray) else np.arange(index))[:, None]
    return phase**order * np.exp(phase * omega) if order else np.exp(phase * omega)


def diagonal_of(matrix: ComplexArray) -> ComplexArray | None:
    """A matrix's diagonal, if it is square and holds nothing else."""
    own = matrix.diagonal()
    square = len(matrix) == matrix.shape[1]
    return own.copy() if square and np.count_nonzero(matrix) == np.count_nonzero(own) else None


class ArrayManifold(ABC):
    """One end of a sounder. Subclasses are frozen dataclasses.

    Attributes:
        beams: The codebook T, (element, port), or None if the ports are the elements.
    """

    beams: ComplexArray | None

    @property
    @abstractmethod
    def elements(self) -> int:
        """How many there are."""

    @property
    def polarizations(self) -> int:
        """2 if a response has the components along theta and phi, else 1."""
        return 1

    @property
    @abstractmethod
    def observable(self) -> BoolArray:
        """Which of the two coordinates the ports say anything about."""

    @property
    @abstractmethod
    def mirror(self) -> FloatArray:
        """Normal (3,) of the plane whose sides the ports cannot tell apart; zeros if there is none.

        Directions are reported on the side that it points to.
        """

    @abstractmethod
    def element_responses(self, coordinates: FloatArray) -> ComplexArray:
        """The elements' responses, then their derivatives by each coordinate.

        Args:
            coordinates: (path, 2); NaN stands for a coordinate that is not observable.

        Returns:
            (3, path, polarization, element).
        """

    @abstractmethod
    def coordinates(self, direction: FloatArray) -> FloatArray:
        """The coordinates (..., 2) of array-frame unit vectors (..., 3)."""

    @abstractmethod
    def directions(self, coordinates: FloatArray) -> FloatArray:
        """The array-frame unit vectors (..., 3) of coordinates (..., 2)."""

    @abstractmethod
    def angles(self, coordinates: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Azimuth and zenith (path, 2), NaN where not known, and their Jacobian (path, 2, 2)."""

    @abstractmethod
    def cosines(self, coordinates: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The same for the direction cosines u_y and u_z."""

    @abstractmethod
    def search_grid(self, step: float) -> FloatArray:
        """Coordinates (point, 2), about `step` apart, of the directions that ports tell apart."""

    @abstractmethod
    def places(self, coordinates: FloatArray, steps: FloatArray) -> FloatArray:
        """Points (path, n) whose distances count the `steps` (2,) of a search grid."""

    def aliased(self, coordinates: FloatArray) -> BoolArray | None:
        """Whether these coordinates (path, 2) stand for another direction too; None if never."""
        return None

    def moved(self, coordinates: FloatArray, step: FloatArray) -> FloatArray:
        """The coordinates (path, 2) after a step: their sum, to first order."""
        return coordinates + step

    def edges(self, coordinates: FloatArray) -> FloatArray | None:
        """Outward normals (path, 2) where `moved` goes no further, else zeros; None if nowhere."""
        return None

    @cached_property
    def matrix(self) -> ComplexArray:
        """Port outputs per unit of element signal, T^H, (port, element)."""
        return np.eye(self.elements, dtype=complex) if self.beams is None else self.beams.conj().T

    @property
    def ports(self) -> int:
        """How many there are."""
        return self.elements if self.beams is None else self.beams.shape[1]

    def responses(self, coordinates: FloatArray) -> ComplexArray:
        """`element_responses` at the ports, (3, path, polarization, port)."""
        return self.at_ports(self.element_responses(coordinates))

    @cached_property
    def own_gains(self) -> ComplexArray | None:
        """Each port's gain (port,) if it is one element, and else None."""
        return np.ones(self.elements, complex) if self.beams is None else diagonal_of(self.matrix)

    def at_ports(self, elements: ComplexArray) -> ComplexArray:
        """What the ports make of the elements' signals (..., element)."""
        if self.beams is None:
            return elements
        if self.own_gains is not None:
            return elements * self.own_gains.astype(elements.dtype)
        ports = elements.reshape(-1, self.elements) @ self.matrix.T.astype(
            elements.dtype, copy=False
        )
        return ports.reshape(*elements.shape[:-1], self.ports)

    def _check_beams(self) -> None:
        if self.beams is None:
            return
        beams = np.asarray(self.beams, complex)
        usable = beams.ndim == 2 and np.isfinite(beams).all() and beams.any()
        if not usable or len(beams) != self.elements:
            raise InputError(
                f"the beams have shape {beams.shape}: give a finite, non-zero (element, port) "
                f"matrix with a row for each of the {self.elements} elements"
            )
        object.__setattr__(self, "beams", beams)

    def __getstate__(self) -> dict[str, Any]:
        """Without the cached tables, which a worker builds faster than it receives them."""
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class UniformArray(ArrayManifold):
    """A uniform rectangular array in the y-z plane; z runs fastest among its elements.

    Its coordinates are the spatial frequencies along y and z, in rad per element.

    Attributes:
        shape: Elements along y and z.
        scale: Spatial frequency per unit of u_y and u_z: 2 pi spacing / wavelength.
        seen: Whether each axis has two independent beams or more.
    """

    shape: tuple[int, int]
    scale: tuple[float, float] = (np.pi, np.pi)
    beams: ComplexArray | None = None
    seen: tuple[bool, bool] = (True, True)

    @property
    def elements(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def observable(self) -> BoolArray:
        return np.array(self.seen) & (np.array(self.shape) > 1)

    @property
    def mirror(self) -> FloatArray:
        return np.array([1.0, 0.0, 0.0])

    @cached_property
    def index(self) -> IntArray:
        """Each element's place along y and z, (2, element)."""
        return np.indices(self.shape).reshape(2, -1)

    def element_responses(self, coordinates: FloatArray) -> ComplexArray:
        return kernels().uniform_waves(*self.shape, np.array(coordinates, float, order="C"))

    def places(self, coordinates: FloatArray, steps: FloatArray) -> FloatArray:
        return (np.exp(1j * coordinates, order="C") / steps).view(float)

    def aliased(self, coordinates: FloatArray) -> BoolArray | None:
        """Where the spacing allows a grating lobe."""
        if max(self.scale) <= np.pi:
            return None
        beyond = 2 * np.pi - abs(wrap(coordinates)) < np.multiply(self.scale, 1 - 1e-9)
        return np.count_nonzero(beyond & self.observable, axis=1) > 0

    def coordinates(self, direction: FloatArray) -> FloatArray:
        return direction[..., 1:] * np.array(self.scale)

    def directions(self, coordinates: FloatArray) -> FloatArray:
        cosines = wrap(coordinates) / self.scale
        u_y, u_z = np.moveaxis(cosines, -1, 0)
        shrink = np.sqrt(RIM / np.maximum(np.nan_to_num(u_y) ** 2 + u_z**2, RIM))
        u_y, u_z = u_y * shrink, u_z * shrink
        return np.stack([np.sqrt(1 - u_z**2 - u_y**2), u_y, u_z], axis=-1)

    def angles(self, coordinates: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Lemma 2 of Jiang et al."""
        u_x, u_y, u_z = self.directions(coordinates).T
        across, jacobian = 1 - u_z**2, np.zeros((len(u_x), 2, 2))
        jacobian[:, 0, 0] = 1 / (u_x * self.scale[0])
        jacobian[:, 0, 1] = u_y * u_z / (u_x * across * self.scale[1])
        jacobian[:, 1, 1] = -1 / (np.sqrt(across) * self.scale[1])
        return np.c_[np.arctan2(u_y, u_x), np.arccos(u_z)], jacobian

    def cosines(self, coordinates: FloatArray) -> tuple[FloatArray, FloatArray]:
        jacobian = np.broadcast_to(np.eye(2) / self.scale, (len(coordinates), 2, 2))
        return wrap(coordinates) / self.scale, jacobian

    def search_grid(self, step: float) -> FloatArray:
        grid = mesh(*self.search_axes([int(np.ceil(2 * np.pi / step))] * 2))
        return grid[np.linalg.norm(np.maximum(abs(grid) - step, 0) / self.scale, axis=1) <= 1]

    def search_axes(self, counts: Sequence[int], offset: float = 0.5) -> list[FloatArray]:
        """So many frequencies round each axis's circle; a lone beam's peak if it observes nothing.

        Args:
            offset: In steps from the grid of the DFT, on which a fan of DFT beams has common nulls.
        """
        axes = [2 * np.pi * (np.arange(count) + offset) / count - np.pi for count in counts]
        for n in np.flatnonzero(~self.observable):
            axes[n] = np.r_[0, axes[n]][: None if self.shape[n] > 1 else 1]
            gain = (abs(self.responses(mesh(*axes))[0]) ** 2).reshape(*map(len, axes), -1)
            axes[n] = axes[n][[(gain.sum((1 - n, 2)) / gain.sum()).round(12).argmax()]]
        return axes


def mesh(first: FloatArray, second: FloatArray) -> FloatArray:
    """All pairs (point, 2) of two axes' values; the second runs fastest."""
    return np.c_[first.repeat(len(second)), np.tile(second, len(first))]
