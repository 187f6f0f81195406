"""Undeclared hardware errors as random effects: a further noise that the paths bring with them.

Each error is a complex log-gain with a Gaussian prior. One family is allowed for: an error for
each row and column of elements, for each element, or for each beam of one end or both. Errors of
single beam pairs come on top, and catch whatever the family misses.

The paths that carry the errors, the hosts, are held still during a fit. Were they free, they would
drift into the beams' nulls, where a large gain lets small errors explain anything.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from beamtrack.pipeline.dtypes import ComplexArray, FloatArray
from beamtrack.pipeline.sounder.channel_model import khatri_rao
from beamtrack.pipeline.sounder.manifold import steering

from ..delay_projection import Problem, Projection
from ..dictionary import End
from ..refinement import normal_equations as kernels
from ..refinement.normal_equations import Vectors

FAMILIES = ("line", "element", "beam", "tx_beam", "rx_beam")
CONFIDENCE = 0.05  # errors are taken to be as large as the data leave this likely
PHASE_SHARE = 1.5  # they may lie more in phase, which turns angles, than in amplitude
SMALL = 0.5  # log-gains beyond this are left to the first-order model


@dataclass(frozen=True, eq=False)
class Errors:
    """What is known of the hardware's errors.

    Attributes:
        omega: The hosts' frequencies, (path, 5).
        gain: The hosts' gains.
        family: One of `FAMILIES`, or None for errors of beam pairs alone.
        values: The family's most probable log-gains, the transmitter's first.
        variance: Their prior variance.
        pair_variance: Variance of the relative error of each beam pair.
        freedom: How many of the family's errors the data determine.
        evidence: Log-likelihood that the errors gain over none.
        price: What they take out of the residual, in noise variances, less that evidence.
    """

    omega: FloatArray
    gain: ComplexArray
    family: str | None = None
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


def _of_beams(family: str | None) -> bool:
    return family is not None and family.endswith("beam")


def layout(end: End, family: str | None) -> FloatArray:
    """Which elements or beams (rows) each error of a family (columns) acts on."""
    rows, columns = end.shape
    size = len(end.beams) if _of_beams(family) else rows * columns
    other_end = "tx_beam" if end.first else "rx_beam"
    if family in (None, other_end) or len(end.beams) == 1:  # a lone beam's error is the gain's
        return np.zeros((size, 0))
    if family != "line":
        return np.eye(size)
    lines = np.eye(rows).repeat(columns, 0), np.tile(np.eye(columns), (rows, 1))
    return np.hstack([line[:, : 0 if line.shape[1] == 1 else None] for line in lines])


class Hosts:
    """The hosts in a projection, and what errors add to them. Arrays end in (span, beam pair).

    Errors keep their hosts' delays, whose span is a third of the projection's basis or less.

    Attributes:
        span: Its orthonormal basis, (basis, span).
        paths: The hosts through the hardware as declared.
        slopes: The derivative by each of the family's errors, (error, span, beam pair).
        curvature: What the family's most probable errors add beyond first order.
    """

    def __init__(self, problem: Problem, projection: Projection, errors: Errors) -> None:
        omega, gain, ends = errors.omega, errors.gain, problem.instrument.ends
        self.span, band = np.linalg.qr(projection.vectors(omega)[: len(gain)].T)
        band = band * gain
        tx, rx = (end.vectors(omega)[: len(gain)] for end in ends)
        self.paths = band @ kernels.signatures(tx, rx, np.ones_like(gain))
        layouts = [layout(end, errors.family) for end in ends]
        by_tx, by_rx = (
            _moved(end, acts, omega, errors.family) for end, acts in zip(ends, layouts, strict=True)
        )
        moved = [by_tx[..., None] * rx[:, None], tx[..., None] * by_rx[:, :, None]]
        self.slopes = band @ np.concatenate(moved).reshape(-1, len(gain), self.paths.shape[1])
        self.curvature = np.zeros_like(self.paths)
        if errors.values is not None and abs(errors.values).max(initial=0) < SMALL:
            parts = np.split(errors.values, [len(by_tx)])
            for side, (end, acts_on, values) in enumerate(zip(ends, layouts, parts, strict=True)):
                factor = np.exp(acts_on @ values)
                erring = replace(
                    end, beams=end.beams * (factor[:, None] if _of_beams(errors.family) else factor)
                )
                tx, rx = (erring.vectors(omega), rx) if side == 0 else (tx, erring.vectors(omega))
            whole = band @ kernels.signatures(tx, rx, np.ones_like(gain))
            self.curvature = whole - self.paths - np.tensordot(errors.values, self.slopes, 1)


def _moved(end: End, acts_on: FloatArray, omega: FloatArray, family: str | None) -> ComplexArray:
    """How each error moves each path's response at one end, (error, path, beam)."""
    along_y, along_z = (steering(size, omega[:, end.first + i]) for i, size in enumerate(end.shape))
    elements = khatri_rao(along_y, along_z).T
    if _of_beams(family):
        return acts_on.T[:, None] * (elements @ end.beams.T) @ end.mixing.T
    return acts_on.T[:, None] * elements @ end.matrix


def overlaps(
    arrays: ComplexArray, span: ComplexArray, beams: ComplexArray, band: ComplexArray
) -> ComplexArray:
    """Inner products of `arrays` (n, span, beam pair) with each path's `shapes`: (path, 6, n)."""
    count, size, pairs = arrays.shape
    seen = beams.reshape(-1, pairs).conj() @ arrays.reshape(-1, pairs).T
    seen, band = seen.reshape(len(beams), 5, count, size), (band.conj() @ span)[..., None]
    spatial, delay = seen @ band[0][:, None], seen[:, 4:] @ band[1][:, None]
    return np.concatenate([spatial[:, :4], delay, spatial[:, 4:]], axis=1)[..., 0].conj()


def shapes(vectors: Vectors) -> tuple[ComplexArray, ComplexArray]:
    """The factors of a path's six shapes: its five derivatives, then its response, at unit gain.

    Returns:
        The four spatial derivatives and the response, (path, 5, beam pair), and the band's
        response and derivative, (2, path, basis).
    """
    count = len(vectors[2]) // 2
    tx, rx = (end.reshape(3, count, -1) for end in vectors[:2])
    beams = tx[[1, 2, 0, 0, 0], :, :, None] * rx[[0, 0, 1, 2, 0], :, None]
    return beams.reshape(5, count, -1).swapaxes(0, 1), vectors[2].reshape(2, count, -1)


def by_parameter(products: ComplexArray, gain: ComplexArray, free: FloatArray) -> ComplexArray:
    """Products with the six shapes (path, 6, n) as those with the seven parameters' derivatives."""
    scaled = products[:, :5] * (gain[:, None] * free)[..., None]
    return np.concatenate([scaled, products[:, 5:], 1j * products[:, 5:]], 1).reshape(
        7 * len(gain), -1
    )


class Effects:
    """The inverse covariance of noise and errors: |x|^2 less the square of x's `coordinates`.

    Attributes:
        data: The projection's data, less what the errors add beyond first order.
    """

    def __init__(
        self, problem: Problem, projection: Projection, errors: Errors, noise: float
    ) -> None:
        hosts, variance = Hosts(problem, projection, errors), PHASE_SHARE * errors.pair_variance
        self.errors, self.projection, self.data = (
            errors,
            projection,
            projection.data - hosts.span @ hosts.curvature,
        )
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

    def shape_coordinates(self, vectors: Vectors) -> ComplexArray:
        """The coordinates of each path's six `shapes`, (path, 6, coordinate)."""
        beams, band = shapes(vectors)
        seen = band @ self._span.conj() @ self._pairs.conj()
        pairs = beams[:, [0, 1, 2, 3, 4, 4]] * seen[[0, 0, 0, 0, 1, 0]].swapaxes(0, 1)
        return np.concatenate([pairs, overlaps(self._family, self._span, beams, band)], axis=2)

    def explained(self, coordinates: ComplexArray) -> ComplexArray:
        """The part of an array with these coordinates that the errors most probably made."""
        pairs, family = np.split(coordinates, [self._pairs.shape[1]])
        return self._span @ (self._pairs * pairs + np.tensordot(family, self._family, 1))
