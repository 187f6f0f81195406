"""The exact wave at an array: from a source at a finite distance, at each frequency.

A source at R = 1 / curvature along u is d = |R u - r| - R further from the element at r than from
the array's origin. That element responds with

    a(f) = pattern(direction of R u - r) R / (R + d) exp(-j 2 pi f d / c)

A path's place at an end is its two coordinates on the array's manifold, and then its curvature.
"""

from dataclasses import dataclass, replace
from enum import IntFlag
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from ..dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from .manifold import ArrayManifold, UniformArray
from .spherical import NUDGE, ElementArray

CLOSEST = 1e-3  # of its distance from the origin: no source is nearer to an element


class Wavefront(IntFlag):
    """What a wave has beyond a plane one. Simulators often leave out a part of the exact wave."""

    PLANE = 0
    CURVED = 1  # its phases are those of a sphere
    SPREADING = 2  # and so are its amplitudes
    SQUINTING = 4  # each subcarrier has its own wavelength
    EXACT = 7


@dataclass(frozen=True, eq=False)
class Aperture:
    """One end of a sounder. A pattern of ports hides its elements, and so keeps its plane waves.

    Attributes:
        wavelength: Of the carrier, m.
        spreading: Whether a wave is weaker at the elements that are further from its source.
        chosen: The only elements that respond, or None for all.
    """

    array: ArrayManifold
    wavelength: float
    spreading: bool = True
    chosen: IntArray | None = None

    @cached_property
    def positions(self) -> FloatArray:
        """m, (element, 3). The origin of a uniform array is its centre."""
        array = self.array
        if isinstance(array, UniformArray):
            steps = (array.index.T - array.index.mean(1)) * array.scale
            return np.c_[np.zeros(array.elements), steps * self.wavelength / (2 * np.pi)]
        return array.positions if isinstance(array, ElementArray) else np.zeros((array.elements, 3))

    @cached_property
    def radius(self) -> float:
        """From the origin to the furthest element, m."""
        return float(np.linalg.norm(self.positions, axis=1).max())

    @cached_property
    def observable(self) -> BoolArray:
        """Which parts of a place the ports say anything about. A curvature takes three ports."""
        seen = self.array.observable
        return np.r_[seen, seen.any() and self.radius > 0 and self.array.ports > 2]

    def responses(
        self,
        places: FloatArray,
        stretch: FloatArray,
        by: tuple[int, ...] = (),
        kind: type = np.complex128,
    ) -> ComplexArray:
        """The ports' responses, and then their derivatives `by` these parts of a place.

        Args:
            places: (path, 3).
            stretch: Frequencies over the carrier's, less 1, (frequency,).

        Returns:
            (frequency, path, 1 + derivative, polarization, port).
        """
        elements = self.element_responses(places, stretch, by, kind)
        if self.chosen is None or self.array.own_gains is None:
            return self.array.at_ports(elements)
        return elements * self.array.own_gains[self.chosen].astype(kind)

    def element_responses(
        self, places: FloatArray, stretch: FloatArray, by: tuple[int, ...], kind: type
    ) -> ComplexArray:
        """The same at the elements."""
        nudges = NUDGE * np.eye(4, 3, -1)[[0, *(part + 1 for part in by)], None]
        size, lag = (each.swapaxes(0, 1) for each in self._waves(places + nudges))
        real, stretch = np.finfo(kind).dtype, stretch.reshape(-1, 1, 1, 1, 1)
        turn = (lag[:, :1] % (2 * np.pi)).astype(real) + stretch.astype(real) * lag[:, :1].astype(
            real
        )
        waves = np.empty(turn.shape, kind)
        waves.real, waves.imag = np.cos(turn), -np.sin(turn)
        if not by:
            return waves * size.astype(kind)
        # The derivatives of the phase grow with the frequency, and those of the amplitude do not.
        turning = -1j * size[:, :1] * (lag - lag[:, :1]) / NUDGE
        size[:, 1:] = (size[:, 1:] - size[:, :1]) / NUDGE
        return waves * ((size + turning).astype(kind) + stretch.astype(real) * turning.astype(kind))

    def thinned(self, count: int) -> tuple["Aperture", IntArray]:
        """An array of so many of the elements, if they are the ports; and its ports among ours."""
        array = self.array
        if count >= array.ports or not self.radius or array.own_gains is None:
            return self, np.arange(array.ports)
        chosen = np.sort(np.random.default_rng(0).permutation(array.ports)[:count])
        return replace(self, chosen=chosen), chosen

    def _waves(self, places: FloatArray) -> tuple[ComplexArray, FloatArray]:
        """Amplitudes and phase lags in rad, (nudge, path, polarization or 1, element)."""
        array, coordinates, curvature = self.array, places[..., :2], places[..., 2:]
        chosen = slice(None) if self.chosen is None else self.chosen
        if isinstance(array, UniformArray):
            coordinates = np.nan_to_num(coordinates)
            way = coordinates / array.scale @ np.eye(3)[1:]
            # As everywhere, its gains are those at the first element.
            size = np.exp(1j * coordinates @ array.index.mean(1))[..., None, None]
        elif isinstance(array, ElementArray):
            coordinates = array.filled(coordinates)
            way = array.directions(coordinates)
            size = array.element_gains(coordinates, curvature, chosen)
        else:
            way = np.zeros(places.shape)
            size = array.element_responses(coordinates.reshape(-1, 2))[0]
            size = size.reshape(*way.shape[:2], *size.shape[1:])
        positions = self.positions[chosen]
        lead = curvature * np.vecdot(positions, positions) - 2 * way @ positions.T
        further = np.sqrt(np.maximum(1 + curvature * lead, CLOSEST**2))  # (R + d) / R
        lag = 2 * np.pi / self.wavelength * lead / (1 + further)
        return size / further[:, :, None] ** self.spreading, lag[:, :, None]


def band_nodes(
    values: FloatArray, phase: float, tolerance: float, fewest: int = 1
) -> tuple[FloatArray, FloatArray]:
    """Chebyshev nodes among the subcarriers' `values`, and weights (node, subcarrier).

    They interpolate, within `tolerance`, what turns by up to `phase` from the middle to an edge.
    """
    count, error = 0, 2.0
    while (error > tolerance or count < fewest) and count < len(values):
        count += 1
        error *= phase / (2 * count)
    if count == len(values):
        return values, np.eye(count)
    middle, half = (values.max() + values.min()) / 2, np.ptp(values) / 2
    nodes, places = chebyshev.chebpts1(count), (values - middle) / half
    inverse = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
    return middle + half * nodes, (chebyshev.chebvander(places, count - 1) @ inverse).T
