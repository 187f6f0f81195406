"""The least-squares fit of exact waves.

Once its delay is taken out, a path changes smoothly over the band. So its values at a few
Chebyshev nodes give it everywhere, and at each node it is a product of the two ends' responses.
The inner product of two paths is a sum over those nodes, whatever the number of subcarriers.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ...errors import InputError
from ...numerics.cholesky import solve
from ...numerics.least_squares import Model
from ...sounder.aperture import band_nodes
from ...sounder.sounder import Sounder
from ..ml.dictionary import UNIFORM_VARIANCE
from ..ml.refinement.levenberg_marquardt import PINNED, PROMISES, TOLERANCE

# A path's nonlinear parameters: its place at the transmitter and at the receiver, and the delay's
# angular frequency.
PLACES, CURVATURES, DELAY = (slice(0, 3), slice(3, 6)), [2, 5], 6
NEAREST = (
    10.0  # wavelengths, or an array's width if that is more: the prior's deviation is 1 / this
)
INTERPOLATION = 0.3  # noise deviations by which the nodes may miss a whole snapshot


class Waves(NamedTuple):
    """Paths without their gains.

    Attributes:
        tx, rx: Responses and derivatives at the nodes, (node, path, row, port).
        spectra: The delays' responses, (path, subcarrier).
        terms: Those times each node's weights, (node x path, subcarrier).
    """

    tx: ComplexArray
    rx: ComplexArray
    spectra: ComplexArray
    terms: ComplexArray


class Point(NamedTuple):
    """Paths and what they leave.

    Attributes:
        paths: Their nonlinear parameters, (path, 7).
        gain: (path, receiver's polarization x transmitter's).
        signal: Their sum, (port pair, subcarrier).
        residual: The same; with loose phases, after those are taken out of the data.
        cost: Its energy, and the curvatures' prior in the same unit.
    """

    paths: FloatArray
    gain: ComplexArray
    waves: Waves
    signal: ComplexArray
    residual: ComplexArray
    cost: float


@dataclass(frozen=True, eq=False)
class WaveModel(Model[Point]):
    """A snapshot as a sum of exact waves. A step moves the `free` parameters and the gains.

    Attributes:
        data: (port pair, subcarrier), of unit power and zero where nothing was recorded.
        taper: The subcarriers' own response, and zero for those that are left out.
        noise: About the thermal noise variance; it sets tolerances and the priors' weight.
        loose: Whether each port pair has a phase of its own, which is fitted too.
        curved: Whether the curvatures are free.
        goal: A fit stops once its cost is seen to stay above this.
        patience: A fit has settled when a step promises less than this share of what is missing.
    """

    sounder: Sounder
    data: ComplexArray
    taper: ComplexArray
    noise: float
    loose: bool = False
    curved: bool = True
    goal: float = np.inf
    patience: float = 0.0

    @cached_property
    def samples(self) -> int:
        """The entries that were recorded."""
        return int(np.outer(*self.sounder.live).sum() * np.count_nonzero(self.taper))

    @cached_property
    def free(self) -> BoolArray:
        """Which of a path's nonlinear parameters are fitted."""
        tx, rx = (end.observable & [True, True, self.curved] for end in self.sounder.apertures)
        return np.r_[tx, rx, True]

    @cached_property
    def prior(self) -> FloatArray:
        """The inverse variances of a path's real parameters before any data."""
        prior = np.full(len(self.free), 1 / UNIFORM_VARIANCE)
        prior[CURVATURES] = [
            max(2 * end.radius, NEAREST * end.wavelength) ** 2 for end in self.sounder.apertures
        ]
        return np.r_[prior[self.free], np.zeros(2 * self.sounder.layout.gains)]

    @cached_property
    def _nodes(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Their places on the subcarriers' grid, their stretch, and weights (node, subcarrier)."""
        sounder, index = self.sounder, self.sounder.subcarrier_index
        tolerance = INTERPOLATION * (self.noise / self.samples) ** 0.5
        # The product of two derivatives by the delay is a parabola, which takes three.
        nodes, weights = band_nodes(index, sounder.squint_phase * sounder.squints, tolerance, 3)
        return nodes, np.interp(nodes, index, sounder.stretch), weights

    @cached_property
    def _atoms(self) -> tuple[IntArray, IntArray, ComplexArray]:
        """For a path and then each derivative, gain by gain: rows of `Waves`, factors by node."""
        tx, rx = (np.count_nonzero(self.free[own]) for own in PLACES)
        orders = np.array(
            [[0, *range(1, tx + 1), *[0] * rx, 0], [0, *[0] * tx, *range(1, rx + 1), 0]]
        )
        sent, received = self.sounder.layout.polarizations
        second, first = np.indices((received, sent)).reshape(2, -1)
        factors = np.ones((len(self._nodes[0]), orders.shape[1] * len(first)), complex)
        factors[:, -len(first) :] = 1j * self._nodes[0][:, None]
        rows = (orders[0, :, None] * sent + first, orders[1, :, None] * received + second)
        return rows[0].ravel(), rows[1].ravel(), factors

    def waves(self, paths: FloatArray) -> Waves:
        """Of paths with these nonlinear parameters."""
        (_, stretch, weights), kind = self._nodes, self.data.dtype
        tx, rx = (
            end.responses(paths[:, own], stretch, tuple(np.flatnonzero(self.free[own])), kind.type)
            for end, own in zip(self.sounder.apertures, PLACES, strict=True)
        )
        tx, rx = (r.reshape(*r.shape[:2], r.shape[2] * r.shape[3], r.shape[4]) for r in (tx, rx))
        spectra = self.taper * np.exp(1j * np.outer(paths[:, DELAY], self.sounder.subcarrier_index))
        terms = weights[:, None].astype(kind) * spectra.astype(kind)
        return Waves(tx, rx, spectra, terms.reshape(-1, len(self.taper)))

    def at(self, paths: FloatArray, gain: ComplexArray) -> Point:
        """The point with these paths."""
        waves, (sent, received) = self.waves(paths), self.sounder.layout.polarizations
        left = gain.reshape(-1, received, sent).astype(self.data.dtype) @ waves.tx[:, :, :sent]
        pairs = sum(left[:, :, n, :, None] * waves.rx[:, :, n, None] for n in range(received))
        signal, data = np.reshape(pairs, (-1, len(self.data))).T @ waves.terms, self.data
        if self.loose and len(paths):
            data = data * np.exp(1j * np.angle(np.vecdot(data, signal)))[:, None]
        residual = data - signal
        cost = np.vecdot(residual, residual).real.sum(dtype=float)
        cost += self._bends(paths).ravel() ** 2 @ np.tile(self.prior, len(paths)) * self.noise / 2
        return Point(paths, gain, waves, signal, residual, float(cost))

    def products(self, waves: Waves, values: ComplexArray) -> ComplexArray:
        """The inner products (path, atom) of the atoms with a snapshot's `values`."""
        tx, rx, factors = self._atoms
        both = waves.tx.conj() @ self._at_nodes(waves, values) @ waves.rx.conj().mT
        return (both[:, :, tx, rx] * factors.conj()[:, None]).sum(0)

    def gram(self, waves: Waves) -> ComplexArray:
        """The inner products (path, atom, path, atom) of the atoms with each other."""
        (*rows, factors), count = self._atoms, len(waves.spectra)
        gram = np.zeros((count, len(rows[0])) * 2, complex)
        for node, (weights, factor) in enumerate(zip(self._nodes[2], factors, strict=True)):
            term = (waves.spectra.conj() * weights @ waves.spectra.T)[:, None, :, None]
            for end, own in zip(waves[:2], rows, strict=True):
                flat = end[node].reshape(-1, end.shape[3]).astype(complex)
                inner = (flat.conj() @ flat.T).reshape(end.shape[1:3] * 2)
                term = term * (inner.take(own, 1).take(own, 3) if own.any() else inner)
            gram += term * np.outer(factor.conj(), factor)[:, None]
        return gram

    def linearized(self, point: Point) -> tuple[FloatArray, FloatArray]:
        (count, gains), size = point.gain.shape, len(self.prior)
        slopes = np.zeros((count, size, size - 2 * gains + 1, gains), complex)
        for n in range(size - 2 * gains):
            slopes[:, n, n + 1] = point.gain
        slopes[:, -2 * gains :, 0] = np.kron(np.eye(gains), [[1], [1j]])
        slopes = slopes.reshape(count, size, -1)
        half = slopes.conj() @ self.gram(point.waves).reshape(count, slopes.shape[2], -1)
        hessian = slopes @ half.reshape(count * size, -1).T.reshape(half.shape[0], -1, count * size)
        hessian = hessian.real.reshape(count * size, -1)
        gradient = np.vecdot(slopes, self.products(point.waves, point.residual)[:, None]).real
        if self.loose:
            hessian = hessian - self._lost_to_phases(point, slopes)
        prior = self.prior * self.noise / 2
        gradient -= prior * self._bends(point.paths)
        return hessian + np.diag(np.tile(prior, count)), gradient.ravel()

    def step(
        self, point: Point, hessian: FloatArray, gradient: FloatArray, damping: float
    ) -> tuple[FloatArray, float, bool]:
        held, pulls = hessian.copy(), gradient.reshape(len(point.paths), -1)
        for end, own in zip(self.sounder.ends, PLACES, strict=True):
            if (outward := end.edges(point.paths[:, own][:, :2])) is None:
                continue
            normals = np.zeros(point.paths.shape)
            normals[:, own.start : own.start + 2] = outward
            normals = np.c_[normals[:, self.free], 0 * point.gain.view(float)]
            for path in np.flatnonzero(np.vecdot(normals, pulls) > 0):
                normal, rows = (
                    normals[path],
                    slice(pulls.shape[1] * path, pulls.shape[1] * (path + 1)),
                )
                stiffness = (
                    PINNED * (normal @ hessian[rows, rows] @ normal) / (normal @ normal) ** 2
                )
                held[rows, rows] += stiffness * np.outer(normal, normal)
        step = solve(held, damping * hessian.diagonal(), gradient)
        promised, missing = float(step @ gradient), point.cost - self.noise * self.samples
        enough = max(TOLERANCE * len(pulls) * self.noise, self.patience * missing)
        return step.reshape(pulls.shape), promised, not promised >= enough

    def after(self, point: Point, step: FloatArray) -> Point:
        change, count = np.zeros(point.paths.shape), np.count_nonzero(self.free)
        change[:, self.free], more = step[:, :count], step[:, count:].copy().view(complex)
        paths = point.paths + change
        for end, own in zip(self.sounder.ends, PLACES, strict=True):
            angles = slice(own.start, own.start + 2)
            paths[:, angles] = end.moved(point.paths[:, angles], change[:, angles])
        # A gain turns with the delay and the direction, often by far more than first order holds.
        turn = 1j * (np.vecdot(point.gain, more) / np.vecdot(point.gain, point.gain)).imag[:, None]
        return self.at(paths, (point.gain * (1 - turn) + more) * np.exp(turn))

    def futile(self, point: Point, promised: float, steps: int) -> bool:
        return steps > 1 and point.cost - PROMISES * promised > self.goal

    def _bends(self, paths: FloatArray) -> FloatArray:
        """The curvatures in their places among the real parameters, and zeros elsewhere."""
        bends = (paths * np.isin(range(len(self.free)), CURVATURES))[:, self.free]
        return np.c_[bends, np.zeros((len(paths), 2 * self.sounder.layout.gains))]

    def _at_nodes(self, waves: Waves, values: ComplexArray) -> ComplexArray:
        """`values` at each path's delay, (node, path, tx port, rx port)."""
        return (waves.terms.conj() @ values.T).reshape(*waves.tx.shape[:2], *self.sounder.ports)

    def _lost_to_phases(self, point: Point, slopes: ComplexArray) -> FloatArray:
        """The part of the Hessian that each port pair's own phase takes: a Schur complement."""
        (tx, rx, factors), waves = self._atoms, point.waves
        pulls = np.einsum(
            "qlan,qlam,qa,qlnm->lanm",
            *(each.conj() for each in (waves.tx[:, :, tx], waves.rx[:, :, rx], factors)),
            self._at_nodes(waves, point.signal),
        )
        cross = (slopes.conj() @ pulls.reshape(*pulls.shape[:2], -1)).imag.reshape(
            -1, len(self.data)
        )
        own = np.vecdot(point.signal, point.signal).real + self.noise / 2 / UNIFORM_VARIANCE
        return cross / own @ cross.T


def exact_information(
    sounder: Sounder, omega: FloatArray, gain: ComplexArray, curvature: FloatArray, noise: float
) -> FloatArray:
    """The Fisher information on the parameters of `sounder.layout`, with curvatures eliminated."""
    if obstacle := sounder.unfit_for_exact_waves:
        raise InputError(f"exact waves have no bound with {obstacle}: leave out the curvature")
    paths = np.nan_to_num(np.insert(omega, [2, 4], curvature, axis=1))
    silence = np.zeros((np.prod(sounder.ports), len(sounder.frequency)), complex)
    shared, gain = sounder.calibration_subcarrier, np.reshape(gain, (len(paths), -1)) + 0j
    scale = np.linalg.norm(gain)
    model = WaveModel(
        sounder,
        silence,
        np.ones(silence.shape[1]) * (1 + 0j if shared is None else shared),
        noise / scale**2,
    )
    free = np.tile(np.r_[model.free, [True] * 2 * gain.shape[1]], len(paths))
    information = np.zeros((len(free),) * 2)
    information[np.ix_(free, free)] = (
        model.linearized(model.at(paths, gain / scale))[0] * 2 / model.noise
    )
    place = np.arange(len(free)) % (len(free) // len(paths))
    units, bent = np.where(place > DELAY, scale, 1), np.isin(place, CURVATURES)
    information /= np.outer(units, units)
    cross, own = information[~bent][:, bent & free], information[np.ix_(bent & free, bent & free)]
    return information[np.ix_(~bent, ~bent)] - cross @ np.linalg.solve(own, cross.T)
