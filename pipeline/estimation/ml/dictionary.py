"""The sounder as the search sees it: two ends, a sweep and a band, with tables worked out once."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ...dtypes import BoolArray, ComplexArray, FloatArray
from ...geometry import wrap
from ...sounder.manifold import UniformArray
from ...sounder.parameters import DOPPLER, FREQUENCIES, ParameterLayout
from ...sounder.sounder import ENDS, Sounder
from .band import Band, band_of
from .ends import End, UniformEnd
from .refinement.normal_equations import Structure, terms_of

UNIFORM_VARIANCE = np.pi**2 / 3  # of an angle or frequency about which nothing is known
CELL = 1.8  # rad of rms phase: the resolution along any parameter
NESTED = 1e-6  # of a sweep's duration: port times that are this near a sum of two terms are one
DOPPLER_PHASE = 0.9  # rad of rms phase change between the Doppler shifts tried: at most 0.9 dB
MOST_DOPPLERS = 256  # that are tried; a sweep of a few cycles of Doppler needs some tens


@dataclass(frozen=True, eq=False)
class Sweep:
    """When the port pairs were sounded.

    Attributes:
        time: s, (tx port, rx port).
        remainder: What the ends' own terms leave of it; None in a nested sweep.
    """

    time: FloatArray
    remainder: FloatArray | None

    @cached_property
    def span(self) -> float:
        """Hz, centred on zero: the Doppler shifts that are told apart and searched.

        In a nested sweep that is the rate of the slower end's steps.
        """
        terms = [self.time.mean(1), self.time.mean(0)] if self.remainder is None else [self.time]
        steps = np.diff(np.sort(max(terms, key=np.std).ravel()))
        return min(1 / np.median(steps[steps > NESTED * steps.sum()]), MOST_DOPPLERS * self.step)

    @cached_property
    def step(self) -> float:
        """Hz between the shifts that are tried."""
        return DOPPLER_PHASE / (2 * np.pi * float(self.time.std()))

    @cached_property
    def grid(self) -> FloatArray:
        """Those shifts."""
        half = int(np.ceil(self.span / self.step / 2))
        return np.arange(-half, half + 1) * self.span / (2 * half + 1)


@dataclass(frozen=True, eq=False)
class Dictionary:
    """The part of a sounder that separates into port pairs and band.

    Attributes:
        sounder: The full description.
        hardware: The same with only that part of a calibration which holds for all subcarriers.
        ends: Transmitter and receiver.
        response: Complex response of each recorded subcarrier.
        separable: False if squint or a calibration add what `ends` and `response` cannot hold.
        lengths: How many deviations of phase each parameter but the delay sweeps over its range.
        metric: Both ends' `End.metric` before any whitener, (4,).
        sweep: None if all port pairs are sounded at once.
    """

    sounder: Sounder
    hardware: Sounder
    ends: tuple[End, End]
    response: ComplexArray
    separable: bool
    lengths: FloatArray
    metric: FloatArray
    sweep: Sweep | None = None

    @cached_property
    def layout(self) -> ParameterLayout:
        """A path's parameters. The estimator's `omega` holds all the nonlinear ones."""
        return self.sounder.layout

    @cached_property
    def nested(self) -> bool:
        """Whether a path's footprint is a sum of products of one vector for each end."""
        return self.sweep is None or self.sweep.remainder is None

    @cached_property
    def no_paths(self) -> FloatArray:
        """An empty `omega`."""
        return np.zeros((0, self.layout.nonlinear))

    @cached_property
    def live(self) -> BoolArray | None:
        """The port pairs that the estimator keeps, or None for all."""
        live = np.outer(*self.sounder.live).ravel()
        return None if live.all() else live

    @cached_property
    def ideal_band(self) -> Band | None:
        """The band of a whole snapshot, if that needs no weighting, whitening or padding."""
        ideal = (self.response == 1).all() and len(self.response) == self.sounder.fft_size
        return band_of(np.ones(len(self.response))) if ideal and self.white else None

    @cached_property
    def white(self) -> bool:
        """Whether neither end's ports need a whitener."""
        return all(end.whitener is None for end in self.ends)

    @cached_property
    def free(self) -> FloatArray:
        """1 for each nonlinear parameter that can be observed, else 0."""
        return np.r_[self.sounder.observable, [1.0] * self.layout.doppler]

    @cached_property
    def structure(self) -> Structure:
        """Of a path's derivatives, for the compiled normal equations."""
        sent, received = self.layout.polarizations if self.nested else (self.layout.gains, 1)
        return terms_of(self.layout.doppler, self.nested), self.free, sent, received

    @cached_property
    def unknowns(self) -> float:
        """The complex samples that one path absorbs."""
        return float(self.free.sum() / 2 + self.layout.gains)

    @cached_property
    def prior(self) -> FloatArray:
        """The inverse variance of each parameter of a path, before any data."""
        doppler = [] if self.sweep is None else [12 / self.sweep.span**2]
        gains = np.zeros(2 * self.layout.gains)
        return np.r_[np.ones(len(self.sounder.observable)) / UNIFORM_VARIANCE, doppler, gains]

    @lru_cache(maxsize=8)  # noqa: B019
    def lone_hessian(self, band: Band) -> FloatArray:
        """For each nonlinear parameter, the Hessian that a path of unit energy would have alone."""
        doppler = [] if self.sweep is None else [(2 * np.pi * self.sweep.time.std()) ** 2]
        return np.array([*self.metric, band.moments[1] ** 2, *doppler])

    @cached_property
    def unturn(self) -> ComplexArray:
        """Factors that take the phase out of `response`."""
        return np.exp(-1j * np.angle(self.response))

    def switched(self, end: End) -> bool:
        """Whether an end's ports are sounded at different times."""
        return self.sweep is not None and bool(np.ptp(self.sweep.time, axis=end.first // 2).any())

    def moved(self, omega: FloatArray, step: FloatArray) -> FloatArray:
        """The paths after a step, which at each end keeps to its manifold."""
        moved = omega + step
        for end in self.ends:
            end.move(omega, step, moved)
        return moved

    def distances(self, first: FloatArray, second: FloatArray, band: Band) -> FloatArray:
        """The squared rms phase between each two paths along each parameter, (n, m, parameter)."""
        change = first[:, None] - second
        change[..., :FREQUENCIES] = wrap(change[..., :FREQUENCIES])
        return self.lone_hessian(band) * change**2

    def neighbours(self, omega: FloatArray, band: Band) -> BoolArray:
        """Which two of the paths lie within a `CELL` of each other in every parameter."""
        return self.distances(omega, omega, band).max(2) < CELL**2

    @cached_property
    def slow_and_fast(self) -> list[End]:
        """The end whose ports take longer to sound, and the other."""
        return sorted(self.ends, key=lambda end: 0 if end.time is None else -end.time.std())

    def turned(self, pairs: ComplexArray, omega: FloatArray, sign: int = 1) -> ComplexArray:
        """`pairs` (path, n, pair) with the Doppler phases that the ends' vectors do not hold."""
        if self.sweep is None or self.sweep.remainder is None:
            return pairs
        time = sign * self.sweep.remainder.ravel()
        return pairs * np.exp(2j * np.pi * omega[:, DOPPLER, None, None] * time)

    def whitened(self, whiteners: list[ComplexArray]) -> "Dictionary":
        """The same dictionary with a further whitener behind each end."""
        tx, rx = (
            replace(end, whitener=whitener @ end.mixing)
            for end, whitener in zip(self.ends, whiteners, strict=True)
        )
        return replace(self, ends=(tx, rx))


@lru_cache(maxsize=8)
def dictionary_of(sounder: Sounder) -> Dictionary:
    """The tables of a sounder, kept for its next snapshot."""
    response = np.ones(len(sounder.frequency), complex)
    if sounder.calibration_subcarrier is not None:
        response = response * sounder.calibration_subcarrier
    hardware, separable, (sweep, times) = sounder, not sounder.squints, _sweep(sounder)
    for side, name in enumerate(f"calibration_{end}" for end in ENDS):
        if (measured := sounder.element_response(side)) is not None:
            left, values, right = np.linalg.svd(measured, False)
            size, shape = np.sqrt(len(response)), getattr(sounder, name).shape[:-1]
            hardware = replace(hardware, **{name: (left[:, 0] * values[0] / size).reshape(shape)})
            response = response * right[0] * size
            separable = separable and bool(values[1:].sum() < 1e-12 * values[0])
    ends: list[End] = []
    for side, manifold in enumerate(hardware.ends):
        beams = manifold.matrix if (live := sounder.live[side]).all() else manifold.matrix[live]
        kind: Any = UniformEnd if isinstance(manifold, UniformArray) else End
        leaking = not sounder.as_designed and len(beams) < beams.shape[1]
        ends.append(
            kind(manifold=manifold, beams=beams, first=2 * side, time=times[side], leaking=leaking)
        )
    if sweep is not None and sweep.remainder is None:
        slow = int(np.argmax([np.std(time) for time in times]))  # type: ignore[arg-type]
        ends[slow] = replace(ends[slow], shifts=sweep.grid)
    tx, rx = ends
    lengths, metric = np.r_[tx.lengths, rx.lengths], np.r_[tx.metric, rx.metric]
    if sweep is not None:
        lengths = np.r_[lengths, 2 * np.pi * sweep.time.std() * sweep.span]
    return Dictionary(sounder, hardware, (tx, rx), response, separable, lengths, metric, sweep)


def _sweep(sounder: Sounder) -> tuple[Sweep | None, list[FloatArray | None]]:
    """The live pairs' times, and the best term for each end."""
    if sounder.port_time is None or not sounder.layout.doppler:
        return None, [None, None]
    time = sounder.port_time.reshape(sounder.ports)[np.ix_(*sounder.live)]
    tx, rx = time.mean(1), time.mean(0) - time.mean()
    remainder = time - tx[:, None] - rx
    nested = abs(remainder).max() <= NESTED * np.ptp(time)
    return Sweep(time, None if nested else remainder), [tx, rx]
