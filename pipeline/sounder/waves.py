"""Paths as exact waves, with the derivatives and inner products that fits and bounds need.

Once its delay is taken out, a path changes smoothly over the band. So its values at a few
Chebyshev nodes give it everywhere, and the inner product of two paths is a sum over those nodes,
whatever the number of subcarriers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray
from .aperture import band_nodes
from .channel_model import path_atoms, real_parameters
from .sounder import Sounder
from .spherical import NUDGE

# A path's nonlinear parameters: its place at the transmitter and at the receiver, the delay's
# angular frequency, and the Doppler shift. Those of plane waves are the columns `PLANE`.
PLACES, DELAY, DOPPLER, NONLINEAR = (slice(0, 3), slice(3, 6)), 6, 7, 8
PLANE, CURVATURES = [0, 1, 3, 4, DELAY], [2, 5]


def exact_paths(
    omega: FloatArray, curvature: FloatArray | None, doppler: FloatArray | None
) -> FloatArray:
    """The nonlinear parameters (path, 8), from the arguments of `synthesize_channel`."""
    paths = np.zeros((len(omega), NONLINEAR))
    paths[:, PLANE] = omega
    paths[:, CURVATURES] = 0 if curvature is None else np.nan_to_num(curvature)
    paths[:, DOPPLER] = 0 if doppler is None else np.nan_to_num(doppler)
    return paths


def measurable(sounder: Sounder) -> BoolArray:
    """Which of those parameters a snapshot says anything about."""
    tx, rx = sounder.apertures
    return np.r_[tx.observable, rx.observable, True, sounder.layout.doppler]


@dataclass(frozen=True, eq=False)
class Waves:
    """Some paths. Their real parameters are the free nonlinear ones, and then the gains' parts.

    Attributes:
        footprints: Each path's value in each port pair, (node, path, pair).
        atoms: Their `path_atoms`, (node, path, atom, pair).
        spectra: The delays' responses, (path, subcarrier).
        weights: Of each node at each subcarrier.
        gains: Of one path.
    """

    footprints: ComplexArray
    atoms: ComplexArray
    spectra: ComplexArray
    weights: FloatArray
    gains: int

    @classmethod
    def of(
        cls,
        sounder: Sounder,
        paths: FloatArray,
        gain: ComplexArray,
        free: BoolArray,
        band: ComplexArray,
        tolerance: float,
    ) -> "Waves":
        """With the relative error `tolerance`.

        Args:
            free: The nonlinear parameters that get an atom.
            band: The subcarriers' own response. Its precision is that of the result.
        """
        index, kind = sounder.subcarrier_index, band.dtype.type
        # The product of two derivatives by the delay is a parabola, which takes three nodes.
        nodes, weights = band_nodes(index, sounder.squint_phase * sounder.squints, tolerance, 3)
        stretch = np.interp(nodes, index, sounder.stretch)
        tx, rx = (
            end.responses(paths[:, own], stretch, tuple(np.flatnonzero(free[own])), kind)
            for end, own in zip(sounder.apertures, PLACES, strict=True)
        )
        atoms = path_atoms(sounder, tx, rx, gain, paths[:, DOPPLER])
        footprints = atoms[:, :, (delay := np.count_nonzero(free[:DELAY]))].copy()
        atoms[:, :, delay] *= 1j * nodes.astype(kind)[:, None, None]
        spectra = band * np.exp(1j * np.outer(paths[:, DELAY], index))
        return cls(footprints, atoms, spectra, weights, sounder.layout.gains)

    @cached_property
    def terms(self) -> ComplexArray:
        """The `spectra` times each node's weights, (node x path, subcarrier)."""
        terms = self.weights[:, None].astype(self.atoms.dtype) * self.spectra.astype(
            self.atoms.dtype
        )
        return terms.reshape(-1, self.weights.shape[1])

    @cached_property
    def signal(self) -> ComplexArray:
        """The paths' sum, (pair, subcarrier)."""
        return self.footprints.reshape(-1, self.atoms.shape[3]).T @ self.terms

    @cached_property
    def energy(self) -> FloatArray:
        """Each path's."""
        at_nodes = np.vecdot(self.footprints, self.footprints).real
        return abs(np.vecdot(at_nodes.T, abs(self.spectra) ** 2 @ self.weights.T))

    def products(self, values: ComplexArray) -> ComplexArray:
        """The atoms' inner products with `values` (pair, subcarrier), as (path, atom, pair)."""
        at_nodes = (self.terms @ values.conj().T).reshape(self.footprints.shape)
        return (self.atoms * at_nodes[:, :, None]).sum(0).conj().astype(complex)

    def gram(self, kind: type = complex) -> ComplexArray:
        """The atoms' inner products with each other, (path, atom, path, atom)."""
        from scipy.linalg.blas import get_blas_funcs  # it is slow to import

        gram = np.zeros(self.atoms.shape[1:3] * 2, complex)
        herk = get_blas_funcs("herk", dtype=kind)
        for atoms, weights in zip(self.atoms, self.weights, strict=True):
            upper = herk(1, atoms.reshape(-1, atoms.shape[2]).T, trans=2).reshape(gram.shape)
            gram += upper * (self.spectra.conj() * weights @ self.spectra.T)[:, None, :, None]
        square = gram.reshape(self.atoms[0, ..., 0].size, -1)
        return (square + np.triu(square, 1).conj().T).reshape(gram.shape)

    def by_parameter(self, products: ComplexArray) -> ComplexArray:
        """Inner products (path, atom, ...) as those of the real parameters, (path x part, n)."""
        index, factor = real_parameters(self.atoms.shape[2], self.gains)
        chosen = products[:, index].reshape(len(products), len(index), -1)
        return (chosen * factor.conj()[:, None]).reshape(-1, chosen.shape[2])

    def information(self, kind: type = complex) -> FloatArray:
        """Re(J^H J), for the Jacobian J by the real parameters."""
        half = self.by_parameter(self.gram(kind)).conj().T
        return self.by_parameter(half.reshape(*self.atoms.shape[1:3], -1)).real.copy()


def at_carrier(
    sounder: Sounder, paths: FloatArray, gain: ComplexArray
) -> tuple[ComplexArray, ComplexArray]:
    """The paths' footprints at the carrier, and their slopes by the `stretch`, (path, pair)."""
    stretch = np.array([0, NUDGE * sounder.squints])
    ends = zip(sounder.apertures, PLACES, strict=True)
    tx, rx = (end.responses(paths[:, own], stretch) for end, own in ends)
    here, higher = path_atoms(sounder, tx, rx, gain, paths[:, DOPPLER])[:, :, 0]
    return here, (higher - here) / NUDGE
