"""The least-squares fit of exact waves to a snapshot."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...dtypes import BoolArray, ComplexArray, FloatArray
from ...numerics.cholesky import solve
from ...numerics.least_squares import Model, turned_gains
from ...sounder.sounder import Sounder
from ...sounder.waves import CURVATURES, DOPPLER, NONLINEAR, PLACES, Waves, measurable
from ..ml.dictionary import UNIFORM_VARIANCE, dictionary_of
from ..ml.refinement.levenberg_marquardt import PINNED, PROMISES, TOLERANCE
from .response import PortEvidence, Response, by_port, larger_end

NEAREST = 10.0  # wavelengths, or an array's width if more: 1 / a curvature's prior deviation
INTERPOLATION = 0.3  # noise deviations by which the nodes may miss a whole snapshot
LEAST_MISSING = 400.0  # noise variances: a patient fit then leaves a third of a false path
BENDS = np.isin(range(NONLINEAR), CURVATURES)


class Point(NamedTuple):
    """Paths and what they leave.

    Attributes:
        paths: Their nonlinear parameters, (path, 8).
        gain: (path, receiver's polarization x transmitter's).
        residual: (port pair, subcarrier); with loose phases, after those are taken out of the data.
        cost: Its energy, and the priors in the same unit.
        ports: The gains that the `waves` have been given, (port pair, 1).
    """

    paths: FloatArray
    gain: ComplexArray
    waves: Waves
    residual: ComplexArray
    cost: float
    ports: ComplexArray


def doppler_grid(sounder: Sounder) -> FloatArray:
    """The Doppler shifts that are searched, Hz."""
    sweep = dictionary_of(sounder).sweep if sounder.layout.doppler else None
    return np.zeros(1) if sweep is None else sweep.grid


@dataclass(frozen=True, eq=False)
class WaveModel(Model[Point]):
    """A snapshot as a sum of exact waves. A step moves the `free` parameters and the gains.

    Attributes:
        data: (port pair, subcarrier), of unit power and zero where nothing was recorded.
        taper: The subcarriers' declared response, and zero for those that are left out.
        noise: About the thermal noise variance; it sets the tolerances.
        level: The noise that a typical path meets, if that is more; it sets the priors' weight.
        loose: Whether each port pair has a phase of its own, which is fitted too.
        curved: Whether the curvatures are free.
        goal: A fit stops once its cost is seen to stay above this.
        patience: A fit has settled when a step promises less than this share of what is missing.
        response: What the paths share beyond the sounder's description.
    """

    sounder: Sounder
    data: ComplexArray
    taper: ComplexArray
    noise: float
    loose: bool = False
    level: float = 0.0
    curved: bool = True
    goal: float = np.inf
    patience: float = 0.0
    response: Response = field(default_factory=Response)

    @cached_property
    def samples(self) -> int:
        """The entries that were recorded."""
        return int(np.outer(*self.sounder.live).sum() * np.count_nonzero(self.taper))

    @cached_property
    def free(self) -> BoolArray:
        """Which of a path's nonlinear parameters are fitted."""
        return measurable(self.sounder) & (~BENDS | self.curved)

    @cached_property
    def bend_variance(self) -> FloatArray:
        """Of each end's curvature before any data."""
        return (
            np.array([max(2 * e.radius, NEAREST * e.wavelength) for e in self.sounder.apertures])
            ** -2.0
        )

    @cached_property
    def prior(self) -> FloatArray:
        """The inverse variances of a path's real parameters before any data."""
        prior = np.full(NONLINEAR, 1 / UNIFORM_VARIANCE)
        prior[CURVATURES] = 1 / self.bend_variance
        prior[DOPPLER] = 1 / (doppler_grid(self.sounder).var() or 1)
        return np.r_[prior[self.free], np.zeros(2 * self.sounder.layout.gains)]

    @property
    def weighted_prior(self) -> FloatArray:
        """The `prior` in the unit of the cost."""
        return self.prior * max(self.noise, self.level) / 2

    def waves(self, paths: FloatArray, gain: ComplexArray) -> Waves:
        """Of these paths."""
        band = (self.taper * self.response.band).astype(self.data.dtype)
        tolerance = INTERPOLATION * (self.noise / self.samples) ** 0.5
        return Waves.of(self.sounder, paths, gain, self.free, band, tolerance)

    def at(self, paths: FloatArray, gain: ComplexArray) -> Point:
        """The point with these paths."""
        waves, data = self.waves(paths, gain), self.data
        if self.loose and len(paths):
            data = data * np.exp(1j * np.angle(np.vecdot(data, waves.signal)))[:, None]
        cost = (self._bends(paths) ** 2 * self.weighted_prior).sum()
        ports, signal = np.ones(self.sounder.ports, data.dtype), waves.signal
        if (stiffness := self.response.stiffness) is not None:  # eliminated, as loose phases are
            energy, errors = PortEvidence.of(self.sounder, signal, data)
            errors = errors * energy / (energy + stiffness)
            cost += (errors**2 * stiffness).sum()
            ports += errors.view(complex).T if larger_end(self.sounder) else errors.view(complex)
            signal, gains = signal * ports.reshape(-1, 1), ports.ravel()
            waves = replace(waves, footprints=waves.footprints * gains, atoms=waves.atoms * gains)
        residual = data - signal
        cost += np.vecdot(residual, residual).real.sum(dtype=float)
        return Point(paths, gain, waves, residual, float(cost), ports.reshape(-1, 1))

    def linearized(self, point: Point) -> tuple[FloatArray, FloatArray]:
        waves, prior = point.waves, self.weighted_prior
        hessian = waves.information(self.data.dtype.type if self.patience else complex)
        if self.loose or self.response.stiffness is not None:
            hessian -= self._lost_to_ports(point)
        gradient = waves.by_parameter(waves.products(point.residual).sum(2)).real.ravel()
        gradient = gradient - (prior * self._bends(point.paths)).ravel()
        return hessian + np.diag(np.tile(prior, len(point.paths))), gradient

    def step(
        self, point: Point, hessian: FloatArray, gradient: FloatArray, damping: float
    ) -> tuple[FloatArray, float, bool]:
        """A path that presses against its manifold's edge is held there: an active set."""
        held, pulls = hessian.copy(), gradient.reshape(len(point.paths), -1)
        blocks = np.einsum("lilj->lij", held.reshape(pulls.shape * 2))
        for end, own in zip(self.sounder.ends, PLACES, strict=True):
            if (outward := end.edges(point.paths[:, own][:, :2])) is not None:
                normal = outward @ np.eye(NONLINEAR)[own][:2, self.free]
                normal = np.c_[normal, 0 * point.gain.view(float)]
                outer = normal[:, :, None] * normal[:, None]
                stiffness = PINNED * (outer * blocks).sum((1, 2)) * (np.vecdot(normal, pulls) > 0)
                stiffness /= np.vecdot(normal, normal) ** 2 + 1e-30
                blocks += stiffness[:, None, None] * outer
        step = solve(held, damping * hessian.diagonal(), gradient)
        promised, missing = float(step @ gradient), point.cost - self.noise * self.samples
        slack = self.patience * max(missing, LEAST_MISSING * self.noise)
        enough = max(TOLERANCE * len(pulls) * self.noise, slack)
        return step.reshape(pulls.shape), promised, not promised >= enough

    def after(self, point: Point, step: FloatArray) -> Point:
        change, count = np.zeros(point.paths.shape), np.count_nonzero(self.free)
        change[:, self.free], more = step[:, :count], step[:, count:].copy().view(complex)
        paths = point.paths + change
        for end, own in zip(self.sounder.ends, PLACES, strict=True):
            angles = slice(own.start, own.start + 2)
            paths[:, angles] = end.moved(point.paths[:, angles], change[:, angles])
        return self.at(paths, turned_gains(point.gain, more)[0])

    def futile(self, point: Point, promised: float, steps: int) -> bool:
        return steps > 1 and point.cost - PROMISES * promised > self.goal

    def _lost_to_ports(self, point: Point) -> FloatArray:
        """The part of the Hessian that loose phases and free gains take: Schur complements."""
        signal = point.waves.signal / point.ports
        cross = point.waves.by_parameter(point.waves.products(signal))
        own = np.vecdot(signal, signal).real
        lost = np.zeros((len(cross),) * 2)
        if self.loose:
            turning = (cross * point.ports.T).imag
            weight = own * abs(point.ports.T) ** 2 + self.noise / UNIFORM_VARIANCE
            lost += turning / weight @ turning.T
        if (stiffness := self.response.stiffness) is not None:
            cross, own = by_port(self.sounder, cross), by_port(self.sounder, own)
            cross -= np.outer(cross.sum(1), own / own.sum())  # the paths keep the shared gain
            parts = cross[..., None].view(float) / np.sqrt(own[:, None] + stiffness)
            parts = parts[..., : 2 - self.loose].reshape(len(parts), -1)
            lost += parts @ parts.T
        return lost

    def _bends(self, paths: FloatArray) -> FloatArray:
        """The curvatures in their places among the real parameters, and zeros elsewhere."""
        gains = np.zeros((len(paths), 2 * self.sounder.layout.gains))
        return np.c_[(paths * BENDS)[:, self.free], gains]
