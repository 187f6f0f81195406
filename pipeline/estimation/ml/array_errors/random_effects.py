"""Undeclared hardware errors as random effects: a further noise that the paths bring with them.

This is the fallback for what self-calibration cannot learn: a lone snapshot, a still scene, or
hardware that changes. Each error is a complex log-gain with a Gaussian prior. One family is allowed
for: an error for each element, each row and column, or each port. Errors of single port pairs come
on top, and catch whatever the family misses.

The paths that carry the errors, the hosts, are held still during a fit. Were they free, they would
drift into the beams' nulls, where a large gain lets small errors explain anything.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg, special

from ....dtypes import ComplexArray, FloatArray
from ....sounder.error_families import Family, gain_families
from ....sounder.parameters import DOPPLER, END_COLUMNS
from ....sounder.sounder import Sounder
from ..delay_projection import Problem, Projection
from ..dictionary import Dictionary
from ..refinement.shapes import signatures

Families = tuple[tuple[int, Family], ...]  # each with its end
CONFIDENCE = 0.05  # errors are taken to be as large as the data leave this likely
PHASE_SHARE = 1.5  # they may lie more in phase, which turns angles, than in amplitude
SMALL = 0.5  # log-gains beyond this are left to the first-order model


@dataclass(frozen=True, eq=False)
class Errors:
    """What is known of the hardware's errors.

    Attributes:
        omega: The hosts' nonlinear parameters.
        gain: The hosts' gains.
        family: One of `families_of`, or empty for errors of beam pairs alone.
        values: The family's most probable log-gains, the transmitter's first.
        variance: Their prior variance.
        pair_variance: Variance of the relative error of each beam pair.
        freedom: How many of the family's errors the data determine.
        evidence: Log-likelihood that the errors gain over none.
        price: What they take out of the residual, in noise variances, less that evidence.
    """

    omega: FloatArray
    gain: ComplexArray
    family: Families = ()
    values: ComplexArray | None = None
    variance: float = 0.0
    pair_variance: float = 0.0
    freedom: float = 0.0
    evidence: float = 0.0
    price: float = 0.0

    @property
    def deviation(self) -> float:
        """Relative deviation of an element's, a beam's or a beam pair's gain."""
        return float(np.sqrt(self.variance + self.pair_variance))

    @property
    def cautious_variance(self) -> float:
        """The family's variance at the upper end of what so few errors leave possible."""
        freedom = max(self.freedom, 2.0)
        return PHASE_SHARE * self.variance * freedom / special.gammaincinv(freedom, CONFIDENCE)


@lru_cache(maxsize=4)
def families_of(sounder: Sounder) -> list[Families]:
    """The errors that are tried: each kind of gains, at both ends together.

    Those behind a lone port are part of each path's gain.
    """
    ends = [
        gain_families(array) if live.sum() > 1 else []
        for array, live in zip(sounder.arrays, sounder.live, strict=True)
    ]
    tried = (
        tuple((end, own[n % len(own)]) for end, own in enumerate(ends) if own) for n in (0, 1, -1)
    )
    return [each for each in dict.fromkeys(tried) if each]


class Hosts:
    """The hosts in a projection, and what errors add to them. Arrays end in (span, beam pair).

    Errors keep their hosts' delays, whose span is a third of the projection's basis or less.

    Attributes:
        span: Its orthonormal basis, (basis, span).
        paths: The hosts through the hardware as declared.
        slopes: The derivative by each of the family's errors, (error, span, beam pair).
        higher_order: What the family's most probable errors add beyond first order.
    """

    def __init__(self, problem: Problem, projection: Projection, errors: Errors) -> None:
        omega, gain, dictionary = errors.omega, errors.gain, problem.dictionary
        self.span, band = np.linalg.qr(projection.vectors(omega)[: len(omega)].T)
        vectors = [end.vectors(omega)[: len(omega)] for end in dictionary.ends]

        def seen(changed: dict[int, ComplexArray]) -> ComplexArray:
            tx, rx = (
                _at_ports(dictionary, end, omega, changed[end]) if end in changed else vectors[end]
                for end in (0, 1)
            )
            return band @ signatures(dictionary, omega, (tx, rx), gain)

        hardware, self.paths = dictionary.hardware, seen({})
        slopes = [self.paths[None][:0]]
        for end, family in errors.family:
            jacobian = family.jacobian(hardware, end, omega[:, END_COLUMNS[end]])
            slopes.append(seen({end: np.moveaxis(jacobian, -1, 0)}))
        self.slopes, self.higher_order = np.concatenate(slopes), np.zeros_like(self.paths)
        if errors.values is not None and abs(errors.values).max(initial=0) < SMALL:
            values = np.split(errors.values, [errors.family[0][1].size])
            for (end, family), own in zip(errors.family, values, strict=False):
                hardware = family.applied(hardware, end, own)
            erring = {
                end: hardware.ends[end].responses(omega[:, END_COLUMNS[end]])[0]
                for end, _ in errors.family
            }
            self.higher_order = (
                seen(erring) - self.paths - np.tensordot(errors.values, self.slopes, 1)
            )


def _at_ports(
    dictionary: Dictionary, side: int, omega: FloatArray, responses: ComplexArray
) -> ComplexArray:
    """An end's `responses` (..., path, polarization, port) in the form of `End.vectors`."""
    end, ports = dictionary.ends[side], responses[..., dictionary.sounder.live[side]]
    if end.whitener is not None:
        ports = ports @ end.whitener.T
    if end.time is not None:
        ports = ports * np.exp(2j * np.pi * omega[:, DOPPLER, None, None] * end.time)
    return ports.reshape(*ports.shape[:-2], -1)


def overlaps(
    arrays: ComplexArray, span: ComplexArray, beams: ComplexArray, spectra: ComplexArray
) -> ComplexArray:
    """Inner products (row, m, n) of `arrays` (n, span, pair) with outer products.

    These are of `beams` (row, m, pair) with `spectra` (row, basis).
    """
    seen = (spectra.conj() @ span @ arrays).swapaxes(0, 1)
    return (beams.conj() @ seen.mT).conj()


class Effects:
    """The inverse covariance of noise and errors: |x|^2 less the square of x's `coordinates`.

    Attributes:
        data: The projection's data, less what the errors add beyond first order.
    """

    def __init__(
        self, problem: Problem, projection: Projection, errors: Errors, noise: float
    ) -> None:
        hosts, variance = Hosts(problem, projection, errors), PHASE_SHARE * errors.pair_variance
        self.errors, self.projection = errors, projection
        self.data = projection.data - hosts.span @ hosts.higher_order
        self._span = hosts.span
        self._pairs = hosts.paths * np.sqrt(
            variance / (noise + variance * (abs(hosts.paths) ** 2).sum(0))
        )
        slopes = hosts.slopes[: None if errors.variance else 0]
        weighted = slopes - self._pairs * np.vecdot(self._pairs.T, slopes.mT)[:, None]
        flat, size = weighted.reshape(len(slopes), hosts.paths.size), len(slopes)
        self._family = weighted
        if size:
            gram = flat @ slopes.reshape(size, -1).conj().T
            prior = max(noise / errors.cautious_variance, 1e-13 * gram.trace().real)
            factor = np.linalg.cholesky(gram + prior * np.eye(size))
            self._family = (linalg.inv(factor, check_finite=False) @ flat).reshape(slopes.shape)
        self.data_coordinates = self.coordinates(self.data)

    def coordinates(self, array: ComplexArray) -> ComplexArray:
        """Of an array (basis, beam pair): one for each beam pair, then one for each error."""
        array = self._span.conj().T @ array
        family = np.vecdot(self._family.reshape(-1, array.size), array.ravel())
        return np.concatenate([np.vecdot(self._pairs.T, array.T), family])

    def outer_coordinates(self, beams: ComplexArray, spectra: ComplexArray) -> ComplexArray:
        """Those of outer products as in `overlaps`, (row, m, coordinate)."""
        pairs = beams * (spectra @ self._span.conj() @ self._pairs.conj())[:, None]
        return np.concatenate([pairs, overlaps(self._family, self._span, beams, spectra)], axis=2)

    def explained(self, coordinates: ComplexArray) -> ComplexArray:
        """The part of an array with these coordinates that the errors most probably made."""
        pairs, family = np.split(coordinates, [self._pairs.shape[1]])
        return self._span @ (self._pairs * pairs + np.tensordot(family, self._family, 1))
