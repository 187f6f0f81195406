"""The ways in which an end may differ from its description, each linear in complex parameters.

An end's ports are diag(port_gain) T^H coupling diag(calibration) a. Gains are corrected in the
logarithm, where a phase ramp, which only turns the array, is exactly a direction of no cost.
Calibration learns these errors from a campaign; the estimator allows for them in one snapshot.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..dtypes import ComplexArray, FloatArray, IntArray
from .manifold import ArrayManifold, UniformArray
from .sounder import ENDS, Sounder
from .spherical import ElementArray

MOST_GAINS = 512  # of one end; the normal equations grow with the square of this
FULL_COUPLING = 32  # elements; larger arrays get one coefficient for each short displacement
DISPLACEMENTS = 24  # two rings of neighbours on a grid


class Family(ABC):
    """Errors of one kind, which share a prior variance.

    Attributes:
        tier: They are tried only where those of the lower tiers leave something.
    """

    name: str
    tier = 0

    @property
    @abstractmethod
    def size(self) -> int:
        """Complex parameters."""

    @abstractmethod
    def jacobian(self, sounder: Sounder, end: int, coordinates: FloatArray) -> ComplexArray:
        """The ports' derivatives, (path, polarization, port, parameter)."""

    @abstractmethod
    def applied(self, sounder: Sounder, end: int, values: ComplexArray) -> Sounder:
        """The sounder with these errors."""


@dataclass(frozen=True, eq=False)
class ElementGains(Family):
    """Log gains that groups of elements share; `members` is (element, group)."""

    name: str
    members: FloatArray

    @property
    def size(self) -> int:
        return self.members.shape[1]

    def jacobian(self, sounder: Sounder, end: int, coordinates: FloatArray) -> ComplexArray:
        array = sounder.ends[end]
        return array.at_ports(
            array.element_responses(coordinates)[0][:, :, None] * self.members.T
        ).mT

    def applied(self, sounder: Sounder, end: int, values: ComplexArray) -> Sounder:
        half = len(sounder.elements) // 2
        gain = np.exp(self.members @ values).reshape(sounder.elements[end * half :][:half])
        return _with(sounder, "calibration", end, gain * _field(sounder, "calibration", end, 1))


class CoupledGains(ElementGains):
    """Those of elements that are ports too: only coupling, which comes after, tells them apart."""

    tier = 1


@dataclass(frozen=True, eq=False)
class PortGains(Family):
    """Log gains of the listed ports."""

    name: str
    ports: IntArray

    @property
    def size(self) -> int:
        return len(self.ports)

    def jacobian(self, sounder: Sounder, end: int, coordinates: FloatArray) -> ComplexArray:
        responses = sounder.ends[end].responses(coordinates)[0]
        return responses[..., None] * np.eye(sounder.ports[end])[:, self.ports]

    def applied(self, sounder: Sounder, end: int, values: ComplexArray) -> Sounder:
        gain = np.ones(sounder.ports[end], complex) * _field(sounder, "port_gain", end, 1)
        gain[self.ports] *= np.exp(values)
        return _with(sounder, "port_gain", end, gain)


@dataclass(frozen=True, eq=False)
class Coupling(Family):
    """Mutual coupling; `label` (element, element) numbers the coefficients, with -1 for none."""

    name: str
    label: IntArray
    tier = 1

    @property
    def size(self) -> int:
        return int(self.label.max()) + 1

    def jacobian(self, sounder: Sounder, end: int, coordinates: FloatArray) -> ComplexArray:
        array = sounder.arrays[end]
        signal = array.element_responses(coordinates)[0]
        signal = signal * np.ravel(_field(sounder, "calibration", end, 1))
        into, out_of = np.nonzero(self.label >= 0)
        leaked = np.zeros((*signal.shape, self.size), complex)
        places: Any = (..., into, self.label[into, out_of])
        np.add.at(leaked, places, signal[:, :, out_of])
        gain = sounder.live[end] * _field(sounder, "port_gain", end, 1)
        return gain[:, None] * (leaked if has_no_codebook(array) else array.matrix @ leaked)

    def applied(self, sounder: Sounder, end: int, values: ComplexArray) -> Sounder:
        declared = _field(sounder, "coupling", end, np.eye(len(self.label)))
        return _with(sounder, "coupling", end, declared + np.r_[values, 0][self.label])


def has_no_codebook(array: ArrayManifold) -> bool:
    """Whether the ports are the elements."""
    return array.beams is None or np.array_equal(array.beams, np.eye(array.elements))


def has_chains(array: ArrayManifold) -> bool:
    """Whether the ports are elements that all hear a path equally well."""
    return has_no_codebook(array) and element_places(array) is not None and array.polarizations == 1


def element_places(array: ArrayManifold) -> FloatArray | None:
    """In wavelengths from their centre, (element, 3); None for a pattern, which hides them."""
    if isinstance(array, UniformArray):
        places = np.c_[np.zeros(array.elements), array.index.T * array.scale / (2 * np.pi)]
    elif isinstance(array, ElementArray):
        places = array.positions / (array.wavelength or 1.0)
    else:
        return None
    return places - places.mean(0)


def gain_families(array: ArrayManifold) -> list[Family]:
    """The gains that may be wrong: of elements, of their rows and columns, and of ports."""
    families: list[Family] = []
    if array.elements <= MOST_GAINS and not has_no_codebook(array):
        families.append(ElementGains("element gains", np.eye(array.elements)))
    if isinstance(array, UniformArray) and min(array.shape) > 2:
        lines = [np.eye(size)[index] for size, index in zip(array.shape, array.index, strict=True)]
        families.append(ElementGains("row and column gains", np.hstack(lines)))
    if array.ports <= MOST_GAINS:
        families.append(PortGains("port gains", np.arange(array.ports)))
    return families


def coupling_families(array: ArrayManifold) -> list[Family]:
    """The coupling that may be there: as distances or displacements give it, then any."""
    apart, places, labels = ~np.eye(array.elements, dtype=bool), element_places(array), []
    if places is not None and array.elements <= MOST_GAINS:
        offsets = (places[:, None] - places)[apart]
        if array.elements <= FULL_COUPLING:
            offsets = np.linalg.norm(offsets, axis=1, keepdims=True)
        distinct, which = np.unique(offsets.round(3) + 0.0, axis=0, return_inverse=True)
        rank = np.linalg.norm(distinct, axis=1).argsort(kind="stable").argsort()[which.ravel()]
        labels.append(np.where(rank < DISPLACEMENTS, rank, -1))
    labels += [np.arange(apart.sum())] * (array.elements <= FULL_COUPLING)
    tables = np.full((len(labels), *apart.shape), -1)
    tables[:, apart] = np.reshape(labels, (len(labels), apart.sum()))
    families: list[Family] = [Coupling("coupling", table) for table in tables if table.max() >= 0]
    if len(families) > 1 and has_no_codebook(array):
        families.append(CoupledGains("element gains", np.eye(array.elements)))
    return families


def joint_jacobian(
    families: Sequence[Family], sounder: Sounder, end: int, coordinates: FloatArray
) -> ComplexArray:
    """The families' Jacobians side by side."""
    return np.concatenate([each.jacobian(sounder, end, coordinates) for each in families], axis=-1)


def _field(sounder: Sounder, name: str, end: int, default: Any) -> Any:
    value = getattr(sounder, f"{name}_{ENDS[end]}")
    return default if value is None else value


def _with(sounder: Sounder, name: str, end: int, value: Any) -> Sounder:
    return replace(sounder, **{f"{name}_{ENDS[end]}": value})
