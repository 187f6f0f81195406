"""The search of a residual for exact waves, by back-projection of its loud delays.

The band is cut into parts so narrow that a beam does not squint within one. Each part is matched
with its own responses, and the parts are added in phase.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from math import ceil, prod

import numpy as np

from ...dtypes import ComplexArray, FloatArray, IntArray
from ...errors import InputError
from ...sounder.channel_model import doppler_phases
from ...sounder.sounder import Sounder
from ...sounder.waves import DELAY, DOPPLER, NONLINEAR, PLACES
from ..ml.detection.prune_paths import FEW_SAMPLES
from ..ml.noise.levels import SAMPLES, chance_excess, local_levels
from .fit import Point, WaveModel, doppler_grid
from .grids import GRID_PHASE, ROUGH_ELEMENTS, Grid, Scanner
from .response import larger_end

PART_PHASE = 1.8  # rad from a part's middle to its edge, at the array's rim: under 1 dB is lost
DELAYS, QUIET_DELAYS, NEAR_DELAYS = 24, 4, 8  # searched in a round: most, fewest, for near sources
STRONG = 150.0  # noise variances at a delay in a few of the elements, which are then enough
BEAM_ENTRIES = 8_000_000  # of one round's beams, which then take some 200 MB
MOST_PAIRS = 1 << 16  # of ports; a fit holds some 5 kB for each
SHORTLIST = 32  # places at each delay that are tried again with all elements
ROUGH_ENTRIES = 400_000  # of the responses that are tried without their phases, in each part
BLURRED = 0.7  # of a delay's energy: if no plane wave has as much, its source may be near
LOUD = 0.01  # probability that noise makes a delay worth a search
PEAKS, DEPTH = 3, 0.25  # taken at one delay, and the least share of its strongest
CANDIDATES = 28  # in one round; weaker ones wait for the next
LOBE = 2.5  # grid steps from a peak to its first null


@dataclass(frozen=True, eq=False)
class Profile:
    """A residual over delay.

    Attributes:
        power: Mean over the port pairs, by bin of the FFT; noise gives its variance.
        floor: The thermal noise variance.
        level: By bin: the floor, or more where the residual is significantly more.
        samples: Behind a level.
    """

    power: FloatArray
    floor: float
    level: FloatArray
    samples: float

    @classmethod
    def of(cls, model: WaveModel, residual: ComplexArray, least: float) -> "Profile":
        """With a floor of `least` or more."""
        sounder, used = model.sounder, int(np.count_nonzero(model.taper))
        grid = np.zeros((len(residual), sounder.fft_size), residual.dtype)
        grid[:, sounder.subcarrier_index] = residual
        parts = np.fft.fft(grid, out=grid).view(grid.real.dtype)
        power = np.einsum("pk,pk->k", parts, parts).reshape(-1, 2).sum(1, float) / model.samples
        shape = power, model.samples // used, used / len(power), least
        (floor, level, _), (_, close, samples) = (
            local_levels(*shape, n) for n in (SAMPLES, FEW_SAMPLES)
        )
        floor = max(floor, least)
        excess = _around(np.maximum(level, close).clip(floor) - floor, _span(sounder)).mean(0)
        return cls(power, floor, floor + excess, samples)

    def met(self, paths: FloatArray) -> FloatArray:
        """The noise level at these paths' delays."""
        return self.level[self.bins(paths[:, DELAY])]

    def misfit(self, model: WaveModel, omega: float) -> float:
        """The energy beyond noise about a delay; at least what noise alone gives by chance."""
        reach, each = 1 + round(model.sounder.squint_phase / np.pi), model.samples / len(self.power)
        bins = self.bins(np.array(omega)) + np.arange(-reach, reach + 1)
        beyond = (self.power.take(bins, mode="wrap") - self.floor).sum() * each
        return float(max(beyond, self.floor * (each * len(bins)) ** 0.5))

    def bins(self, omega: FloatArray) -> IntArray:
        """Those nearest to delays' angular frequencies."""
        return np.rint(omega * len(self.power) / (2 * np.pi)).astype(int) % len(self.power)


def _around(values: FloatArray, width: int) -> FloatArray:
    """Each value's neighbours round the circle, itself in the middle, (width, value)."""
    return np.array([np.roll(values, shift - width // 2) for shift in range(width)])


def _span(sounder: Sounder) -> int:
    """The bins over which the elements' own delays spread a path; an odd number."""
    return 1 + 2 * round(sounder.squint_phase * sounder.squints / np.pi)


@dataclass(frozen=True, eq=False)
class Search:
    """The tables of one sounder."""

    sounder: Sounder

    @cached_property
    def parts(self) -> list[slice]:
        """Of the recorded subcarriers."""
        sounder, index = self.sounder, self.sounder.subcarrier_index
        count = max(ceil(sounder.squint_phase * sounder.squints / PART_PHASE), 1)
        edges = np.searchsorted(index, np.linspace(0, sounder.grid_size, count + 1))
        return [slice(*pair) for pair in pairwise(edges) if pair[0] < pair[1]]

    @cached_property
    def scanners(self) -> list[Scanner]:
        """The transmitter's and the receiver's."""
        if prod(self.sounder.ports) > MOST_PAIRS:
            raise InputError(
                f"exact waves are fitted to at most {MOST_PAIRS:,} port pairs, and this has "
                f"{prod(self.sounder.ports):,}: choose a part of the ports or of the band"
            )
        stretch = np.array([self.sounder.stretch[part].mean() for part in self.parts])
        return [Scanner(end, stretch) for end in self.sounder.apertures]

    @property
    def lengths(self) -> tuple[float, ...]:
        """How many deviations of phase each searched parameter sweeps over its whole range."""
        lengths = [2 * np.pi * self.sounder.subcarrier_index.std()]
        lengths += [len(doppler_grid(self.sounder)) - 1.0]
        for each in self.scanners:
            axes = int(each.end.array.observable.sum())
            lengths += [GRID_PHASE * len(each.directions) ** (1 / max(axes, 1))] * axes
            lengths += [each.rates[2] / (each.end.radius or 1)]
        return tuple(lengths)

    def candidates(
        self, model: WaveModel, known: Point, profile: Profile, need: float
    ) -> Iterator[FloatArray]:
        """The nonlinear parameters (path, 8) of the residual's peaks over `need` noise variances.

        Where some are strong, a quicker search with a few of the elements is offered first.
        """
        (delays, offsets), sounder = self._loud_delays(model, profile), self.sounder
        first = larger_end(sounder)
        large, small = self.scanners[first], self.scanners[1 - first]
        # The loudest delay is tried at every Doppler shift, and the others about the known ones.
        grid = np.array(sorted(doppler_grid(sounder), key=abs))
        tried = (abs(grid - known.paths[:, DOPPLER:]) <= 2 * np.ptp(grid) / len(grid)).any(0)
        tried = np.r_[
            np.ones((1, len(grid)), bool), np.tile(tried | (grid == 0), (len(delays) - 1, 1))
        ]
        room = BEAM_ENTRIES // (len(large.directions) * len(self.parts) * min(sounder.ports))
        column, shift = np.argwhere(tried)[: max(room, QUIET_DELAYS)].T
        values = self._by_parts(model, known.residual * known.ports.conj(), delays)[..., column]
        if sounder.layout.doppler:
            values *= doppler_phases(sounder, -grid[shift]).T.reshape(values.shape[1:])
        values, delays, shifts = values.swapaxes(1, 1 + first), delays[column], grid[shift]
        middles = [sounder.subcarrier_index[own].mean() for own in self.parts]
        turns = np.exp(-1j * np.outer(offsets, middles))

        def scan(grid: Grid, chosen: IntArray, least: FloatArray, most: int) -> FloatArray:
            """Add the peaks over `least` in the `chosen` columns; the powers (column, point)."""
            beams, power = grid.scanned(values[..., chosen], turns)
            best, share = power.max(0).T.copy(), len(grid.ports) / values.shape[1]
            least = np.maximum(least * share, DEPTH * best.max(1))
            for point, n in _peaks(best.copy(), least, grid, delays[chosen], sounder, most):
                offset, path = power[:, point, n].argmax(), np.empty(NONLINEAR)
                seen = beams[:, point, :, :, n].mT * turns[offset, :, None, None]
                path[PLACES[first]], path[PLACES[1 - first]] = grid.places[point], small.best(seen)
                path[DELAY:] = delays[chosen[n]] + offsets[offset], shifts[chosen[n]]
                found.append(path)
            return best / share

        noise, entries = profile.floor * model.samples, values[..., 0].size
        total = (abs(values) ** 2).sum((0, 1, 2))
        loud = total > noise * chance_excess(entries, LOUD**2)
        strong = (total.max() / noise - 1) * entries * ROUGH_ELEMENTS > STRONG * values.shape[1]
        for far in [large.rough, large.far] if strong and large.rough else [large.far]:
            found: list[FloatArray] = []
            least = np.full(len(delays), need * noise / entries * values.shape[1] / len(far.ports))
            plane = scan(far, np.arange(len(delays)), least, PEAKS)
            highest = plane.max(1)
            blurred = np.flatnonzero(loud & (highest < BLURRED * (total - noise)))
            chosen = blurred[np.lexsort((-highest[blurred], column[blurred]))][:NEAR_DELAYS]
            if len(chosen) and (near := large.about_sources(values[..., chosen])):
                thin = near.scanned(values[..., chosen], turns)[1].max(0).T
                curved, flat = near.places[_best(thin)], far.places[_best(plane[chosen])]
                half = [0, 0, large.focus / 2]  # between two levels, a sidelobe may be higher
                closer = large.grid(np.r_[curved, curved + half, flat + half])
                scan(closer, chosen, highest[chosen], 1)
            yield np.reshape(found, (-1, NONLINEAR))

    def by_magnitudes(self, model: WaveModel, profile: Profile) -> FloatArray:
        """The strongest path (1, 8), where each port pair has a phase of its own.

        Its direction shows in the ports' amplitudes, and in their own delays.
        """
        size, span, path = len(profile.power), _span(self.sounder), np.zeros((1, NONLINEAR))
        bins = profile.power.argmax() + np.arange(-span, span + 1) / 2
        values = self._by_parts(model, model.data, 2 * np.pi * bins / size)
        for end, scanner in enumerate(self.scanners):
            own, grid = values.swapaxes(1, 1 + end), scanner.far
            own = own[:, grid.ports, (abs(own) ** 2).sum((0, 1, 3)).argmax()]
            rows = np.arange(0, grid.matched.shape[1], grid.matched[0].size // ROUGH_ENTRIES + 1)
            fits = abs(grid.matched[:, rows].T @ own.swapaxes(0, 1)).sum(0).max(1)
            point = rows[fits.argmax()] // scanner.end.array.polarizations
            path[0, PLACES[end]] = grid.places[point]
        unit = model.at(path, np.ones((1, self.sounder.layout.gains), complex)).waves.signal
        delays = 2 * np.pi * (bins[span] + np.arange(-4 * span, 4 * span + 1) / 4) / size
        fits = abs(self._by_parts(model, model.data * unit.conj(), delays).sum(0)).sum((0, 1))
        path[0, DELAY] = delays[fits.argmax()]
        return path

    def _by_parts(self, model: WaveModel, pairs: ComplexArray, delays: FloatArray) -> ComplexArray:
        """A snapshot at these delays, (part, tx port, rx port, delay)."""
        turns = np.exp(1j * np.outer(delays, self.sounder.subcarrier_index))
        filters = (model.taper * model.response.band * turns).conj().T.astype(pairs.dtype)
        values = np.array([pairs[:, own] @ filters[own] for own in self.parts], np.complex64)
        return values.reshape(len(self.parts), *self.sounder.ports, -1)

    def _loud_delays(self, model: WaveModel, profile: Profile) -> tuple[FloatArray, FloatArray]:
        """Half a part's resolution apart, loudest first; and the finer offsets about each."""
        size, span = len(profile.power), _span(self.sounder)
        fine = max(ceil(self.sounder.squint_phase * self.sounder.squints / PART_PHASE), 1)
        delays = np.arange(0, 2 * size, fine) * np.pi / size
        power = _around(profile.power, span).mean(0)
        power = np.interp(delays * size / (2 * np.pi), np.arange(size), power, period=size)
        loud = power > profile.floor * chance_excess(prod(self.sounder.ports) * span, LOUD)
        order = np.argsort(-power)[: np.clip(loud.sum(), QUIET_DELAYS, DELAYS)]
        return delays[order], (np.arange(fine) - (fine - 1) / 2) * np.pi / size


@lru_cache(maxsize=2)
def search_of(sounder: Sounder) -> Search:
    """Kept for the next snapshot."""
    return Search(sounder)


def _best(power: FloatArray) -> IntArray:
    """The points that are among the highest of any row."""
    return np.unique(np.argpartition(power, -min(SHORTLIST, power.shape[1]))[:, -SHORTLIST:])


def _peaks(
    power: FloatArray,
    least: FloatArray,
    grid: Grid,
    delays: FloatArray,
    sounder: Sounder,
    most: int,
) -> list[tuple[int, int]]:
    """Points and delays at which `power` (delay, point) peaks, without a peak's own flanks."""
    taken, peaks = np.zeros(len(power), int), list[tuple[int, int]]()
    while len(peaks) < CANDIDATES:
        best = power.max(1)
        delay = int(np.argmax(best := best * (best > least) * (taken < most)))
        if not best[delay] > 0:
            break
        point = int(power[delay].argmax())
        apart = grid.spots - grid.spots[point]
        lobe = np.flatnonzero(np.einsum("pn,pn->p", apart, apart) < LOBE**2)
        # The envelope of its sidelobes in delay, twice over for what the grid has lost.
        turn = abs(np.sin((delays - delays[delay]) / 2)) * sounder.grid_size
        flank = best[delay] * (2 * np.pi / np.maximum(turn, np.pi)) ** 2 / 2
        power[:, lobe] *= power[:, lobe] > flank[:, None]
        taken[delay] += 1
        peaks.append((point, delay))
    return peaks
