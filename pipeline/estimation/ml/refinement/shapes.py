"""The paths' derivatives written out over the port pairs: for array errors, and any port schedule.

Every derivative of a path is the outer product of a footprint on the port pairs and a vector in the
projected band. In a nested sweep the footprint factors once more, into one vector for each end.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ....dtypes import ComplexArray, FloatArray, IntArray
from ....sounder.parameters import DELAY, DOPPLER, ParameterLayout
from ..delay_projection import Projection
from ..dictionary import Dictionary
from .normal_equations import Vectors, real_parameters


def vectors_at(dictionary: Dictionary, projection: Projection, omega: FloatArray) -> Vectors:
    """The responses and derivatives of the paths `omega` at both ends and in the band."""
    tx, rx = dictionary.ends
    return tx.vectors(omega), rx.vectors(omega), projection.vectors(omega)


def gain_atoms(
    dictionary: Dictionary, omega: FloatArray, tx: ComplexArray, rx: ComplexArray
) -> ComplexArray:
    """The footprint of each gain of each path, (..., path, gain, pair).

    Args:
        tx, rx: The ends' vectors (..., path, polarization x port); further rows are ignored.
    """
    count, sizes = len(omega), [len(end.beams) for end in dictionary.ends]
    tx, rx = (
        vectors[..., :count, :].reshape(*vectors.shape[:-2], count, polarizations, size)
        for vectors, polarizations, size in zip(
            (tx, rx), dictionary.layout.polarizations, sizes, strict=True
        )
    )
    atoms = tx[..., None, :, :, None] * rx[..., None, None, :]
    shape = (*atoms.shape[:-4], dictionary.layout.gains, sizes[0] * sizes[1])
    return dictionary.turned(atoms.reshape(shape), omega)


def factors_of(dictionary: Dictionary, omega: FloatArray, vectors: Vectors) -> Vectors:
    """The vectors whose outer products `Dictionary.structure` lists."""
    if dictionary.sweep is None or dictionary.sweep.remainder is None:
        return vectors
    tx, rx = (end.reshape(4, len(omega), -1) for end in vectors[:2])
    atoms = gain_atoms(dictionary, omega, tx[[0, 1, 2, 0, 0, 0]], rx[[0, 0, 0, 0, 1, 2]])
    atoms[3] *= 2j * np.pi * dictionary.sweep.time.ravel()
    return (
        np.ascontiguousarray(atoms).reshape(6 * len(omega), -1),
        np.ones((len(omega), 1), complex),
        vectors[2],
    )


def signatures(
    dictionary: Dictionary, omega: FloatArray, vectors: Sequence[ComplexArray], gain: ComplexArray
) -> ComplexArray:
    """Each path's value in each port pair, (path, pair), from both ends' `vectors`."""
    count, (sent, received) = len(omega), dictionary.layout.polarizations
    tx, rx = vectors[0][:count].reshape(count, sent, -1), vectors[1][:count]
    if sent * received == 1:  # a product over one term would take thrice as long
        pairs = (tx[:, 0] * gain[:, None])[:, :, None] * rx[:, None]
    else:
        pairs = (gain.reshape(count, received, sent) @ tx).mT @ rx.reshape(count, received, -1)
    return dictionary.turned(pairs.reshape(count, 1, -1), omega)[:, 0]


def footprints(atoms: ComplexArray, gain: ComplexArray) -> ComplexArray:
    """Each path's value in each port pair, (..., path, pair)."""
    if atoms.shape[-2] == 1:
        return atoms[..., 0, :] * gain[:, None]
    return (gain.reshape(-1, 1, atoms.shape[-2]) @ atoms)[..., 0, :]


@dataclass(frozen=True, eq=False)
class Shapes:
    """Each path's derivatives by its nonlinear parameters and then by its complex gains.

    Attributes:
        layout: The parameters.
        beams: Their factors on the port pairs, (path x shape, pair).
        band: The responses and then the derivatives in the projection, (2 path, basis).
    """

    layout: ParameterLayout
    beams: ComplexArray
    band: ComplexArray

    @cached_property
    def _places(self) -> tuple[IntArray, IntArray, ComplexArray]:
        return _places(self.layout, len(self.band) // 2)

    @property
    def spectra(self) -> ComplexArray:
        """Each shape's factor in the projection, (path x shape, basis)."""
        return self.band[self._places[0]]

    def by_parameter(self, products: ComplexArray) -> ComplexArray:
        """A linear function's values (shape, n) at the shapes, as those at the real derivatives."""
        _, shape, factor = self._places
        return products[shape] * factor[:, None]

    def through(self, linear: Callable[[ComplexArray, ComplexArray], ComplexArray]) -> ComplexArray:
        """A linear function's values (shape, n), which is given outer products of rows.

        It takes footprints (path, m, pair) with their spectra (path, basis), to (path, m, n).
        """
        count = len(self.band) // 2
        beams = self.beams.reshape(count, -1, self.beams.shape[1])
        values = linear(beams, self.band[:count])
        values[:, DELAY] = linear(beams[:, DELAY, None], self.band[count:])[:, 0]
        return values.reshape(len(self.beams), -1)

    def pulls(self, values: ComplexArray) -> FloatArray:
        """Re(J^H values) for `values` (basis, pair)."""
        products = np.vecdot(self.beams, (self.band.conj() @ values)[self._places[0]])
        return self.by_parameter(products.conj()[:, None])[:, 0].real

    def combined(self, step: FloatArray) -> ComplexArray:
        """J step, (basis, pair)."""
        _, shape, factor = self._places
        weights = np.zeros(len(self.beams), complex)
        np.add.at(weights, shape, step * factor)
        return (self.spectra.T * weights) @ self.beams


def shapes_at(
    dictionary: Dictionary, omega: FloatArray, vectors: Vectors, gain: ComplexArray
) -> Shapes:
    """The derivatives of the paths `omega` with these gains."""
    layout, count = dictionary.layout, len(omega)
    tx, rx = (
        end[: 3 * count].reshape(3, count, polarizations, -1)
        for end, polarizations in zip(vectors, layout.polarizations, strict=False)
    )
    sent = gain.reshape(count, *layout.polarizations[::-1]) @ tx
    beams = np.empty((count, layout.nonlinear + layout.gains, tx.shape[3], rx.shape[3]), complex)
    left, right = sent[[1, 2, 0, 0, 0]].mT, rx[[0, 0, 1, 2, 0]]
    left[: DELAY + 1] *= dictionary.free[: DELAY + 1, None, None, None]
    beams[:, : DELAY + 1] = (left @ right).swapaxes(0, 1)
    if dictionary.sweep is not None:
        beams[:, DOPPLER] = beams[:, DELAY] * (2j * np.pi * dictionary.sweep.time)
    atoms = tx[0, :, None, :, :, None] * rx[0, :, :, None, None]
    beams[:, layout.nonlinear :] = atoms.reshape(count, layout.gains, *beams.shape[2:])
    beams = dictionary.turned(beams.reshape(*beams.shape[:2], -1), omega)
    return Shapes(layout, beams.reshape(-1, beams.shape[2]), vectors[2])


@lru_cache(maxsize=256)
def _places(layout: ParameterLayout, count: int) -> tuple[IntArray, IntArray, ComplexArray]:
    """Each shape's row of the band; each real parameter's shape, and its factor 1 or j."""
    shapes, path = layout.nonlinear + layout.gains, np.arange(count)[:, None]
    row = path + count * (np.arange(shapes) == DELAY)
    return row.ravel(), *real_parameters(count, layout.nonlinear, layout.gains)
