"""The paths' derivatives written out over the port pairs: for array errors, and any port schedule.

Every derivative of a path is the outer product of a footprint on the port pairs and a vector in the
projected band. In a nested sweep the footprint factors once more, into one vector for each end.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ....dtypes import ComplexArray, FloatArray, IntArray
from ....sounder.channel_model import real_parameters
from ....sounder.parameters import DELAY, DOPPLER, ParameterLayout
from ..delay_projection import Projection
from ..dictionary import Dictionary
from .normal_equations import Vectors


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
    tx, rx = _polarized(dictionary, len(omega), (tx, rx))
    atoms = tx[..., None, :, :, None] * rx[..., None, None, :]
    return dictionary.turned(atoms.reshape(*atoms.shape[:-4], dictionary.layout.gains, -1), omega)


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
    """Each path's value in each port pair, (..., path, pair), from `gain_atoms`' vectors."""
    tx, rx = _polarized(dictionary, len(omega), vectors)
    sent = gain.reshape(len(omega), rx.shape[-2], -1) @ tx
    pairs = sent[..., 0, :, None] * rx[..., 0, None, :] if rx.shape[-2] == 1 else sent.mT @ rx
    return dictionary.turned(pairs.reshape(*pairs.shape[:-2], 1, -1), omega)[..., 0, :]


def _polarized(
    dictionary: Dictionary, count: int, vectors: Sequence[ComplexArray]
) -> Iterator[ComplexArray]:
    """Both ends' responses as (..., path, polarization, port)."""
    for end, own in zip(dictionary.ends, vectors, strict=False):
        yield own[..., :count, :].reshape(*own.shape[:-2], count, -1, len(end.beams))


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
    layout, count, (tx, rx) = dictionary.layout, len(omega), vectors[:2]
    tx, rx = tx.reshape(-1, count, tx.shape[1]), rx.reshape(-1, count, rx.shape[1])
    slopes = signatures(dictionary, omega, (tx[[1, 2, 0, 0, 0]], rx[[0, 0, 1, 2, 0]]), gain)
    beams = [slopes.swapaxes(0, 1) * dictionary.free[:DOPPLER, None]]
    if dictionary.sweep is not None:
        beams.append(slopes[DELAY, :, None] * (2j * np.pi * dictionary.sweep.time.ravel()))
    joined = np.concatenate([*beams, gain_atoms(dictionary, omega, tx[0], rx[0])], axis=1)
    return Shapes(layout, joined.reshape(-1, joined.shape[2]), vectors[2])


@lru_cache(maxsize=256)
def _places(layout: ParameterLayout, count: int) -> tuple[IntArray, IntArray, ComplexArray]:
    """Each shape's row of the band; each real parameter's shape, and its factor 1 or j."""
    shapes, path = layout.nonlinear + layout.gains, np.arange(count)[:, None]
    row = path + count * (np.arange(shapes) == DELAY)
    shape, factor = real_parameters(shapes, layout.gains)
    return row.ravel(), (shapes * path + shape).ravel(), np.tile(factor, count)
