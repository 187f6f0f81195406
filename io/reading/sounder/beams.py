"""Codebooks: stored, steered, or factored from that of a whole array."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import ComplexArray, FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.manifold import steering

from .. import units
from ..config.layout import EndLayout
from ..containers.named_arrays import Entry, Store, read_complex, read_vector
from ..limits import MAX_ELEMENTS, check_limit

SEPARABLE = 1e-3  # share of a whole array's beam matrix, in amplitude, that its factors may miss


@dataclass(frozen=True)
class Codebooks:
    """The beams of `end`, "tx" or "rx", from an open file and from what the user has `given`."""

    store: Store
    end: str
    given: EndLayout

    @cached_property
    def whole(self) -> Entry | None:
        """The one codebook of the whole array, if there is one."""
        return self.store.optional(self.given.beams, f"beams_{self.end}")

    @property
    def along_axes(self) -> bool:
        """Whether there are beams along y or along z."""
        return any(source is not None for source in self._sources.values())

    def counts(self) -> dict[str, int]:
        """The length of this end's channel axes, as far as its beams and elements tell."""
        counts, given = {}, self.given
        for place, axis in enumerate("yz" if given.beams is None else ""):
            source, name = self._sources[axis], f"{self.end}_{axis}"
            if isinstance(source, np.ndarray):
                counts[name] = len(source)
            elif source and len(source.shape) > 1:
                counts[name] = source.shape[0 if given.transpose_beams else 1]
            elif not source and given.elements:
                counts[name] = given.elements[place]
        return counts

    def matrix(self, entry: Entry, most: int) -> ComplexArray:
        """A codebook T as (element, beam), with at most `most` of either."""
        name = f"dataset '{entry.name}'"
        check_limit(f"an axis of {name}", max(entry.shape, default=1), most, "check the name")
        matrix = read_complex(entry, 2)
        if matrix.ndim > 2 or not np.isfinite(matrix).all() or not matrix.any():
            raise InputError(f"{name} must be finite, not all zero, and (element, beam)")
        if matrix.ndim < 2:
            matrix = matrix.reshape(-1, 1)
        elif self.given.transpose_beams:
            matrix = matrix.T
        return matrix.conj() if self.given.conjugate_beams else matrix

    def check(self, matrix: ComplexArray, name: str, shape: tuple[int, int], reason: str) -> None:
        """Refuse the codebook `name` unless it has the `shape` that follows from `reason`."""
        if matrix.shape != shape:
            cure = "they must agree"
            if len(matrix) == shape[1]:
                cure = f"if it is (beam, element), set transpose_beams = true under [{self.end}]"
            raise InputError(
                f"{name} is {len(matrix)} elements by {matrix.shape[1]} beams, but {reason}: {cure}"
            )

    def of_axis(self, axis: str, count: int, step: float, channel: str) -> ComplexArray | None:
        """(element, beam) for elements `step` wavelengths apart, in the file's order."""
        source, given = self._sources[axis], self.given
        if source is None:
            return None
        if isinstance(source, Entry):
            matrix, name = self.matrix(source, MAX_ELEMENTS), f"dataset '{source.name}'"
            matrix = matrix.T if count == len(matrix) == 1 else matrix  # one beam, as a row vector
        else:
            index = np.arange((given.elements or ())["yz".index(axis)], dtype=float)
            index -= index.mean() if given.phase_reference == "centre" else 0
            omega = 2 * np.pi * step * np.sin(-source if axis in given.reverse else source)
            matrix, name = steering(index, omega) / np.sqrt(len(index)), f"steering_{axis}"
        reason = f"the axis {self.end}_{axis} of dataset '{channel}' has length {count}"
        self.check(matrix, name, (len(matrix), count), reason)
        return matrix

    def factors(self, entry: Entry, counts: list[int], z_first: bool) -> list[Any]:
        """The Kronecker factors along y and z of a codebook that is merged as the channel is."""
        if self.given.elements is None:
            raise InputError(
                f"{self.end}.beams needs elements = [along y, along z], or element_positions"
            )
        way, name = -1 if z_first else 1, f"dataset '{entry.name}'"
        rows, columns = self.given.elements[::way], counts[::way]
        matrix, shape = self.matrix(entry, MAX_ELEMENTS**2), (prod(rows), prod(columns))
        self.check(matrix, name, shape, f"the array and the channel need {shape}")
        blocks = matrix.reshape(*rows, *columns).swapaxes(1, 2).reshape(rows[0] * columns[0], -1)
        left, strength, right = np.linalg.svd(blocks, full_matrices=False)
        if np.linalg.norm(strength[1:]) > SEPARABLE * strength[0]:
            raise InputError(
                f"{name} is not a grid of beams along y times beams along z: check elements, sizes "
                f'and the merged axis, or for any other codebook name the axis "{self.end}_port"'
            )
        slow, fast = np.sqrt(strength[0]) * left[:, 0], np.sqrt(strength[0]) * right[0]
        return [slow.reshape(rows[0], -1), fast.reshape(rows[1], -1)][::way]

    @cached_property
    def _sources(self) -> dict[str, Entry | FloatArray | None]:
        return {axis: self._source(axis) for axis in "yz"}

    def _source(self, axis: str) -> Entry | FloatArray | None:
        """An axis's steering angles in rad, or else its stored matrix."""
        store, given = self.store, self.given
        if (angles := getattr(given, f"steering_{axis}")) is None:
            return store.optional(getattr(given, f"beams_{axis}"), f"beams_{self.end}_{axis}")
        values = read_vector(store.entry(angles)) if isinstance(angles, str) else angles
        radians = np.asarray(values, float) * units.ANGLE[given.angle_unit or "rad"]
        if not (abs(radians) <= np.pi / 2 + 1e-6).all():
            raise InputError(f"steering_{axis} goes past 90 degrees: check it and angle_unit")
        return radians
