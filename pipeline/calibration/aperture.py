"""The elements behind a panel's measured beams, and their errors.

A pattern of a few beams hides many elements, and their errors change it in ways that no mixture of
the beams can. Projected back onto the y-z plane, as in microwave holography (Rahmat-Samii 1984),
the pattern gives each beam's weights on a lattice of equal sources. The sources then have gains.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..geometry import unit_vector
from ..sounder.error_families import MOST_GAINS, Family
from ..sounder.manifold import ArrayManifold
from ..sounder.pattern import PatternArray
from ..sounder.sounder import ENDS, Sounder
from ..sounder.spherical import fibonacci_sphere, theta_and_phi

DIRECTIONS = 4800  # on the sphere: the aperture's aliases then lie 20 wavelengths apart
FITTED = 4  # every such direction is enough for the lattice's fit
REACH = np.arange(-40, 41) / 5  # wavelengths from the origin at which the aperture is looked for
EDGE = 0.2  # of the aperture's peak power
SPACINGS = (0.4, 0.9)  # wavelengths; the first represents any aperture
PLANAR = 0.02  # of the pattern's energy: if the lattice misses more, this is no panel
GOOD_ENOUGH = 2.0  # times the densest lattice's misfit: the sparsest one within that is taken
EXACT = 1e-5  # of the energy: no chamber measures a pattern better
MOST_WEIGHTS = 1024  # of all beams on all sources, if each is to be free


@dataclass(frozen=True, eq=False)
class Sources:
    """Equal radiators in the y-z plane.

    Attributes:
        places: y and z in wavelengths, (source, 2).
        envelope: Their pattern, as the coefficients of a polynomial in u_x.
        dipoles: The direction of each port's current, (port, 3); None without polarization.
    """

    places: FloatArray
    envelope: ComplexArray
    dipoles: ComplexArray | None

    def waves(self, coordinates: FloatArray) -> ComplexArray:
        """(direction, source)."""
        direction = unit_vector(*coordinates.T)
        level = np.polynomial.polynomial.polyval(direction[:, :1], self.envelope)
        return level * np.exp(2j * np.pi * direction[:, 1:] @ self.places.T)

    def fields(self, coordinates: FloatArray) -> ComplexArray:
        """What each port's current radiates, (direction, polarization, port or 1)."""
        if self.dipoles is None:
            return np.ones((len(coordinates), 1, 1))
        return theta_and_phi(coordinates) @ self.dipoles.T


@dataclass(frozen=True, eq=False)
class SourceGains(Family):
    """A gain for each source, on which the beams have these `weights` (port, source)."""

    name: str
    sources: Sources
    weights: ComplexArray

    @property
    def size(self) -> int:
        return self.weights.shape[1]

    def _own(self, waves: ComplexArray) -> ComplexArray:
        return waves[:, None] * self.weights

    def _changes(self, values: ComplexArray) -> ComplexArray:
        return self.weights * values

    def jacobian(self, sounder: Sounder, end: int, coordinates: FloatArray) -> ComplexArray:
        array = sounder.ends[end]
        coordinates = array.filled(coordinates)  # type: ignore[attr-defined]
        own = self._own(self.sources.waves(coordinates))[:, None]
        own = own * self.sources.fields(coordinates)[..., None]
        return own if array.beams is None else array.matrix @ own

    def applied(self, sounder: Sounder, end: int, values: ComplexArray) -> Sounder:
        pattern = sounder.arrays[end]
        assert isinstance(pattern, PatternArray)
        grid = np.stack(np.meshgrid(pattern.azimuth, pattern.zenith), axis=-1).reshape(-1, 2)
        change = (self.sources.waves(grid) @ self._changes(values).T)[:, None]
        change = (change * self.sources.fields(grid)).T.reshape(pattern.values.shape)
        corrected = replace(pattern, values=(pattern.values + change).astype(np.complex64))
        return replace(sounder, **{ENDS[end]: corrected})  # type: ignore[arg-type]


class SourceWeights(SourceGains):
    """Each beam's own error on each source: any change that an aperture of this size can make."""

    tier = 2

    @property
    def size(self) -> int:
        return self.weights.size

    def _own(self, waves: ComplexArray) -> ComplexArray:
        ports = np.eye(len(self.weights))[:, :, None] * self._sizes
        return (ports * waves[:, None, None]).reshape(len(waves), len(ports), -1)

    def _changes(self, values: ComplexArray) -> ComplexArray:
        return values.reshape(self.weights.shape) * self._sizes

    @property
    def _sizes(self) -> FloatArray:
        return np.sqrt(np.mean(abs(self.weights) ** 2, axis=0))


def aperture_families(array: ArrayManifold) -> list[Family]:
    """The errors behind a pattern, if it is that of a panel with more elements than ports."""
    if not isinstance(array, PatternArray) or array.beams is not None or array.cut.any():
        return []
    coordinates = fibonacci_sphere(DIRECTIONS)
    coordinates = coordinates[(array.clamped(coordinates) == coordinates).all(1)]
    values = array.responses(coordinates)[0]
    sources = Sources(
        np.zeros((1, 2)), _envelope(array, coordinates), _dipoles(values, coordinates)
    )
    fields = np.broadcast_to(sources.fields(coordinates), values.shape)
    scalar = np.vecdot(fields.mT, values.mT) / (abs(fields) ** 2).sum(1).clip(1e-4)
    if (found := _lattice(sources, coordinates, scalar)) is None:
        return []
    sources, weights = found
    feeds = np.ones(array.ports)
    if sources.dipoles is not None:
        feeds = np.where(abs(sources.dipoles @ sources.dipoles[0].conj()) ** 2 > 0.5, 1, -1)
    if weights.shape[1] <= np.count_nonzero(feeds > 0):
        return []  # coupling among the ports covers all that so few elements can do
    families: list[Family] = [SourceGains("element gains", sources, weights)]
    if np.ptp(feeds):  # an element's two feeds may differ
        families.append(SourceGains("element gains", sources, weights * feeds[:, None]))
    if weights.size <= MOST_WEIGHTS:
        families.append(SourceWeights("pattern", sources, weights))
    return families


def _dipoles(values: ComplexArray, coordinates: FloatArray) -> ComplexArray | None:
    """The current whose field is most nearly parallel to each port's."""
    if values.shape[1] == 1:
        return None
    theta, phi = theta_and_phi(coordinates).swapaxes(0, 1)[:, :, None]
    crossed = values[:, 0, :, None] * phi - values[:, 1, :, None] * theta
    return np.linalg.eigh(np.einsum("dpi,dpj->pij", crossed.conj(), crossed))[1][..., 0]


def _envelope(array: PatternArray, coordinates: FloatArray) -> ComplexArray:
    """From the power in mirror directions, where a plane lattice has the same array factor."""
    mirrored = np.c_[np.pi - coordinates[:, 0], coordinates[:, 1]]
    if not array.whole:
        return np.array([1.0, 1.0, 0.0])  # Huygens's source
    here, there = (
        np.linalg.norm(array.responses(c)[0], axis=(1, 2)) for c in (coordinates, mirrored)
    )
    powers = unit_vector(*coordinates.T)[:, :1] ** np.arange(3)
    crossed = there[:, None] * powers - here[:, None] * powers * [1, -1, 1]
    gram = crossed.T @ crossed + 1e-9 * (here @ here) * np.diag([0, 0, 1])
    return np.r_[1, np.linalg.solve(gram[1:, 1:], -gram[1:, 0])]


def _lattice(
    sources: Sources, coordinates: FloatArray, values: ComplexArray
) -> tuple[Sources, ComplexArray] | None:
    """The sparsest lattice that gives `values` (direction, port), and the ports' weights on it."""
    from scipy.optimize import least_squares

    direction, level = unit_vector(*coordinates.T), sources.waves(coordinates)
    extents = [_extent(direction, level * values.conj(), axis) for axis in (0, 1)]
    direction, level, values = direction[::FITTED], level[::FITTED], values[::FITTED]
    vectors, sizes, _ = np.linalg.svd(values, full_matrices=False)
    reduced = vectors[:, :8] * sizes[:8] / np.linalg.norm(sizes[:8])

    def solved(lines: list[FloatArray], target: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        y, z = (np.exp(2j * np.pi * np.outer(direction[:, 1 + n], lines[n])) for n in (0, 1))
        # On a lattice, the product of two sources' waves depends only on the step between them.
        ahead, behind = (np.c_[w[:, :0:-1].conj() * w[:, :1], w * w[:, :1].conj()] for w in (y, z))
        rows, columns = (n - 1 - np.subtract.outer(range(n), range(n)) for n in map(len, lines))
        products = (abs(level) ** 2 * ahead).T @ behind
        waves = ((level * y)[:, :, None] * z[:, None]).reshape(len(y), -1)
        gram = products[rows[:, None, :, None], columns[:, None]].reshape(len(waves.T), -1)
        gram += 1e-9 * gram[0, 0] * np.eye(len(gram))
        weights = np.linalg.solve(gram, (target.conj().T @ waves).conj().T)
        return weights, target - waves @ weights

    def line(count: int, centre: float, spacing: float) -> FloatArray:
        return centre + spacing * (np.arange(count) - (count - 1) / 2)

    counts = [int(width / SPACINGS[0]) + 3 for _, width in extents]
    lines = [line(n, centre, SPACINGS[0]) for n, (centre, _) in zip(counts, extents, strict=True)]
    if np.prod(counts) > MOST_GAINS or np.linalg.norm(solved(lines, reduced)[1]) ** 2 > PLANAR:
        return None
    for axis, (centre, width) in enumerate(extents):

        def misses(state: FloatArray, count: int, axis: int = axis) -> FloatArray:
            tried = [line(count, *state) if n == axis else lines[n] for n in (0, 1)]
            return solved(tried, reduced)[1].view(float).ravel()

        least = np.linalg.norm(solved(lines, reduced)[1]) ** 2
        for count in range(max(int(width / SPACINGS[1]), 1), counts[axis]):
            start = [centre, np.clip(width / count, SPACINGS[0] + 0.01, SPACINGS[1] - 0.01)]
            bounds = [centre - 1, SPACINGS[0]], [centre + 1, SPACINGS[1]]
            fit = least_squares(misses, start, bounds=bounds, ftol=1e-2, max_nfev=8, args=(count,))
            if 2 * fit.cost <= GOOD_ENOUGH * least + EXACT:
                lines[axis] = line(count, *fit.x)
                break
    places = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 2)
    return replace(sources, places=places), solved(lines, values)[0].T


def _extent(direction: FloatArray, values: ComplexArray, axis: int) -> tuple[float, float]:
    """The aperture's centre and width along y (0) or z (1), in wavelengths."""
    across = np.exp(2j * np.pi * np.outer(REACH[::2], direction[:, 2 - axis]))
    along = np.exp(2j * np.pi * np.outer(direction[:, 1 + axis], REACH))
    area = abs(direction[:, 0])  # of a direction's share of the plane of cosines
    power = sum((abs(across * (area * port) @ along) ** 2).sum(0) for port in values.T[:16])
    lit = REACH[power > EDGE * np.max(power)]
    return float(lit[0] + lit[-1]) / 2, float(lit[-1] - lit[0]) + 0.2
