"""Find the `Reading` of a recording under which its paths leave the least."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from ..geometry import wrap
from ..paths.table import early_margin
from ..sounder.channel_model import synthesize_channel
from ..sounder.error_families import element_places
from ..sounder.manifold import UniformArray
from ..sounder.parameters import DELAY, DOPPLER, FREQUENCIES
from ..sounder.reading import Reading, mirrored
from ..sounder.sounder import Sounder
from .entries import rounding_step
from .path_fit import PathFit, observed
from .port_steps import has_chains
from .sample import worst_error
from .strong_paths import Doubt, fits_of, spread, strong_paths
from .wavefronts import end_values

HELPED = 3.0  # factor by which a reading must lower what the paths leave above the noise
MENDED = 10.0  # the same for an exchange of ports, of which there are many to choose from
MOST_EXCHANGED = 16  # ports; in larger arrays only whole rows and columns are exchanged
PASSES = 8  # of fitting the paths and the reading in turn; each leaves a third of the error or less
FINE = 16  # steps to a delay cell, in the first search for the ports' delays
LEAST_SKEW = 0.02  # cells beyond the aperture's own delay; less makes ghosts under -30 dB
LARGEST_IMAGE = 0.3  # of the amplitude: radios suppress their image by 20 dB or more
DROOP = 0.7  # of the band's middle, from which the power at its edges may be a filter's: 1.5 dB
LARGEST_ECHO = 0.03  # of a path's energy: what a rough taper may still make beside it
TAPER_TERMS = 6  # even powers of the frequency, in the logarithm of a response that rolls off
OWN_IMAGES = 8  # chains; more share one image, or theirs could fit any error in a few snapshots
SIGNIFICANT = 25.0  # squared deviations of a first estimate, from which it is pursued
EARLIEST = 2 * np.pi / 3  # rad a subcarrier: a delay before the range's last third is just long
ECHO = 0.02  # of the strongest path's energy: less before it shows no direction of time
GHOSTLESS = Doubt(band=0.0)


class NoPaths(Exception):
    """A snapshot has none under a reading, which then cannot be judged."""


def unrounded(reading: Reading, raw: ComplexArray, sounder: Sounder) -> Reading:
    """With the bias of integers that were cut off downwards or towards zero, if it makes paths."""
    if not (step := rounding_step(raw[0])):
        return reading
    choices = [reading, *(replace(reading, bias=step / 2 * each) for each in np.eye(2))]
    return choices[fewest_paths([(each.apply(raw), sounder) for each in choices], witness=False)]


def untapered(snapshots: ComplexArray, sounder: Sounder) -> ComplexArray | None:
    """The smooth response of a pulse or a filter that rolls off, if it makes paths."""
    power, index = (abs(snapshots) ** 2).sum((1, 2)), sounder.subcarrier_index
    heard = power.all(0)
    if sounder.calibration_subcarrier is not None or heard.sum() < 4 * TAPER_TERMS:
        return None
    place = (2 * (index - index[heard][0]) / np.ptp(index[heard]) - 1).clip(-1, 1)
    basis = place[:, None] ** (2 * np.arange(TAPER_TERMS))
    edge, middle = heard & (abs(place) > 0.85), heard & (abs(place) < 0.5)
    if not np.median(power[:, edge].mean(1) / power[:, middle].mean(1)) < DROOP:
        return None
    level, taper = np.log(power[:, heard].mean(0)) / 2, np.zeros(len(index))
    for terms in (3, *[TAPER_TERMS] * 3):  # the paths' own ripple goes as they are fitted
        taper += basis[:, 1:terms] @ np.linalg.lstsq(basis[heard, :terms], level)[0][1:]
        tapered = replace(sounder, calibration_subcarrier=np.exp(taper + 0j))
        trial = _Trial(Reading(), snapshots, tapered, 0, Doubt(0.0, LARGEST_ECHO))
        model, data = trial.model[..., heard], trial.data[..., heard]
        level = (model.conj() * data).real.sum((0, 1, 2)) / (abs(model) ** 2).sum((0, 1, 2)) - 1
    choices = [(spread(snapshots), each) for each in (sounder, tapered)]
    plain, ours = (fits_of(*choice, Doubt(0.0, 0.0)) for choice in choices)
    clearer = len(ours) == len(plain) and all(
        resolved(new.omega, new.energy, new.problem.band.cell)
        and len(new.omega) <= len(old.omega)
        and new.residual.left < DROOP * old.residual.left
        for old, new in zip(plain, ours, strict=True)
    )
    return tapered.calibration_subcarrier if clearer or fewest_paths(choices) else None


def fewest_paths(choices: list[tuple[ComplexArray, Sounder]], *, witness: bool = True) -> int:
    """Which snapshots and sounder need fewer paths than the first in most snapshots; else 0.

    Args:
        witness: Whether the gain must show in more than one ghost. Close paths can else be mistaken
            for one path and nearly any flaw.
    """
    fits = [fits_of(snapshots, sounder, Doubt(0.0, 0.0)) for snapshots, sounder in choices]
    if any(len(each) < len(choices[0][0]) for each in fits):
        return 0
    paths = np.array([[len(fit.omega) for fit in each] for each in fits])
    saved = paths[0] - paths[best := int(paths.sum(1).argmin())]
    apart = [resolved(fit.omega, fit.energy, fit.problem.band.cell) for fit in fits[best]]
    enough = (saved > 1) | ((saved > 0) & (np.array(apart) | (not witness)))
    return best if saved.min() >= 0 and 2 * enough.sum() > len(saved) else 0


def resolved(omega: FloatArray, energy: FloatArray, cell: float) -> bool:
    """Whether a path that can testify lies over a delay cell from the strongest."""
    apart = abs(wrap(omega[:, DELAY] - omega[energy.argmax(), DELAY])) > cell
    return bool((energy[apart] > LARGEST_ECHO * energy.max()).any())


def runs_backwards(fits: list[PathFit]) -> tuple[bool, bool]:
    """Whether delays are negative and echoes come before the strongest path; and whether surely.

    Two paths are sure only if they are earlier than a receiver's timing error could make them.
    """
    sure = True
    for fit in fits:
        early = wrap(fit.omega[:, DELAY])
        before, after = fit.energy[early > early[0]].sum(), fit.energy[early < early[0]].sum()
        if not (0 < early[0] < EARLIEST and before > max(4 * after, ECHO * fit.energy[0])):
            return False, False
        sure &= len(early) > 2 or early[0] > early_margin(fit.dictionary.sounder)
    return bool(fits), bool(fits and sure)


def shows_image(fit: PathFit) -> bool:
    """Whether the strongest path leaves its own conjugate at its delay."""
    footprint = fit.point.signatures[0]
    chance = np.vdot(footprint, footprint).real * fit.band_gram[0, 0].real * fit.noise
    return bool(abs(footprint @ fit.left[0].ravel()) ** 2 > SIGNIFICANT / 2 * chance)


def exchanged(reading: Reading, raw: ComplexArray, sounder: Sounder, end: int) -> Reading | None:
    """With two ports, rows or columns of one end exchanged, if that makes the paths plane waves."""
    orders = list(_exchanges(sounder, end))
    if not orders or not sounder.live[end].all() or sounder.layout.gains > 1:
        return None
    if not (fits := fits_of(reading.apply(raw), sounder, GHOSTLESS)):
        return None
    own = fits[0].dictionary.ends[end]
    waves, values = np.sign(own.waves[1][:, 0]), np.array([end_values(fit, end) for fit in fits])
    match = [(abs(values[:, order] @ waves.conj().T) ** 2).max(1).sum() for order in orders]
    # An exchange and its mirror image may fit alike; the first of them is that of nearer ports.
    best, *rivals = np.flatnonzero(match > (1 - 1e-4) * np.max(match))
    field = ("tx_order", "rx_order")[end]
    trial = replace(reading, **{field: orders[best]}, mirrored_too=bool(rivals))  # type: ignore[arg-type]
    after = fits_of(trial.apply(raw), sounder, GHOSTLESS)
    return trial if worst_error(after, end) < worst_error(fits, end) / MENDED else None


def _exchanges(sounder: Sounder, end: int) -> Iterator[IntArray]:
    array = sounder.arrays[end]
    ports, seen = np.arange(array.ports), set()
    lines = [ports[:, None]] if array.ports <= MOST_EXCHANGED else []
    if isinstance(array, UniformArray) and has_chains(sounder, end):
        lines += [ports.reshape(array.shape), ports.reshape(array.shape).T]
    for members in lines if array.ports > 2 and element_places(array) is not None else ():
        for one, other in sorted(combinations(members, 2), key=lambda two: two[1][0] - two[0][0]):
            order = ports.copy()
            order[one], order[other] = other, one
            if order.tobytes() not in seen:
                seen.add(order.tobytes())
                yield order


class _Trial:
    """Snapshots under a reading, with their paths. One end's ports have free gains meanwhile.

    Attributes:
        data: (snapshot, tx, rx, subcarrier), each in units of its rms value.
        model: The paths there.
        each: The mean power of what they leave in each snapshot.
        left: That in all.
    """

    def __init__(
        self,
        reading: Reading,
        raw: ComplexArray,
        sounder: Sounder,
        end: int,
        doubt: Doubt = GHOSTLESS,
    ) -> None:
        self.reading, self.end, self.noise, pairs = reading, end, np.zeros(0), []
        heard = np.outer(*sounder.live)[..., None] * raw.any((1, 2), keepdims=True)
        for snapshot, own in zip(reading.apply(raw), heard, strict=True):
            if (fit := strong_paths(observed(snapshot, sounder), doubt)) is None:
                raise NoPaths
            own = own & (fit.problem.weight > 0)
            doppler = fit.omega[:, DOPPLER] if sounder.layout.doppler else None
            paths = sounder, fit.omega[:, :FREQUENCIES], fit.point.gains
            model = synthesize_channel(*paths, doppler=doppler).reshape(snapshot.shape)
            pairs.append((own * snapshot / np.sqrt(np.mean(abs(snapshot[own]) ** 2)), own * model))
            self.noise = np.r_[self.noise, fit.noise]
        self.data, self.model = np.array(pairs).swapaxes(0, 1)
        self.model = self.model + self.along(self.model, self.data - self.model)
        entries = np.count_nonzero(self.model, (1, 2, 3))
        self.each = (abs(self.data - self.model) ** 2).sum((1, 2, 3)) / entries
        self.left = float(self.each.mean())

    def inner(self, one: ComplexArray, other: ComplexArray) -> ComplexArray:
        """For each port, with axes that broadcast."""
        return (one.conj() * other).sum((0, 2 - self.end, 3), keepdims=True)

    def along(self, shape: ComplexArray, values: ComplexArray) -> ComplexArray:
        """The multiple of `shape` in each port that is nearest to the `values`."""
        return shape * self.inner(shape, values) / (self.inner(shape, shape) + 1e-300)

    def helps(self, plain: "_Trial") -> bool:
        """Whether the paths leave far less above the noise than under `plain`, and nowhere more."""
        noise = np.minimum(self.noise, self.each)
        gained = self.data.size * np.log(plain.left / self.left)
        excess = (self.each - noise).mean(), (self.each - 1.5 * noise).max()
        return bool(gained > SIGNIFICANT and (plain.each - noise).mean() > HELPED * max(excess))


def without_image(reading: Reading, raw: ComplexArray, sounder: Sounder) -> Reading | None:
    """With the I/Q image of the receiver's chains, y(k) + e conj(y(-k)), if there is one."""
    doubt, index = Doubt(LARGEST_IMAGE**2, 0.0), sounder.subcarrier_index
    best = plain = _Trial(reading, raw, sounder, 1, doubt)
    place = np.full(2 * sounder.grid_size, -1)
    place[index] = np.arange(len(index))
    for twice_middle in dict.fromkeys([2 * (sounder.grid_size // 2), sounder.grid_size - 1]):
        trial, mirror = plain, place[twice_middle - index]
        image = np.zeros((sounder.ports[1], 1), complex)
        for _ in range(PASSES):
            shape, left = mirrored(trial.model, mirror), trial.data - trial.model
            shape -= trial.along(trial.model, shape)
            pull, energy = trial.inner(shape, left)[0, 0], trial.inner(shape, shape)[0, 0].real
            if len(pull) > OWN_IMAGES:
                pull, energy = pull.sum(keepdims=True), energy.sum(keepdims=True)
            step = pull / (energy + 1e-300)
            gained = np.vdot(step, pull).real / trial.left
            excess = trial.data.size * (1 - trial.noise.mean() / trial.left)
            if not gained > (max(SIGNIFICANT, excess / HELPED) if trial is plain else 0.1):
                break
            if abs(image := image + step).max() > LARGEST_IMAGE:
                break
            trial = _Trial(replace(reading, image=image, mirror=mirror), raw, sounder, 1, doubt)
        best = min(best, trial, key=lambda each: each.left)
    return best.reading if best.helps(plain) else None


def without_skew(
    reading: Reading, raw: ComplexArray, sounder: Sounder, end: int, least: float = LEAST_SKEW
) -> Reading | None:
    """With a delay for each port of one end, if they are `least` cells beyond the aperture's."""
    if not has_chains(sounder, end):
        return None
    lever = 2 * np.pi * (sounder.subcarrier_index - sounder.grid_size // 2) / sounder.grid_size
    aperture = np.linalg.norm(np.ptp(element_places(sounder.arrays[end]), axis=0))  # type: ignore[arg-type]
    bandwidth = sounder.grid_size * sounder.subcarrier_spacing
    least += aperture * bandwidth / (sounder.carrier_frequency or SPEED_OF_LIGHT)
    cells = _profile_shifts(reading.apply(raw), sounder, end)
    # Fading shifts one snapshot's profiles too, but not as one group against another.
    between = np.minimum(cells - cells.min(), cells.max() - cells).max()
    if np.ptp(cells) <= least or (len(raw) == 1 and between > np.ptp(cells) / 8 + 1 / FINE):
        return None
    plain = _Trial(reading, raw, sounder, end)
    for number in range(PASSES):
        cells = sounder.live[end] * (
            cells - np.quantile(cells[sounder.live[end]], 0.49, method="lower")
        )
        turns = np.expand_dims(np.exp(1j * np.outer(cells, lever)), 1 - end)
        turns = turns if reading.turns is None else turns * reading.turns
        trial = _Trial(replace(reading, turns=turns), raw, sounder, end)
        if number > 1 and not trial.helps(plain):
            return None
        shape = -1j * lever * trial.model
        shape -= trial.along(trial.model, shape)
        pull, energy = (trial.inner(shape, v).real.ravel() for v in (trial.data, shape))
        cells = cells + pull / (energy + 1e-300)
        if not pull**2 @ (1 / (energy + 1e-300)) > 0.1 * trial.left:
            break
    helps = np.ptp(cells) > least and trial.helps(plain)
    return trial.reading if helps else None


def _profile_shifts(snapshots: ComplexArray, sounder: Sounder, end: int) -> FloatArray:
    """By how many cells each port's power-delay profile comes after the loudest port's."""
    size, ports = sounder.grid_size, np.moveaxis(snapshots, 1 + end, 0)[:, :, :2]
    grid = np.zeros((*ports.shape[:3], 2 * size), np.complex64)
    grid[..., sounder.subcarrier_index] = ports
    spectra = np.fft.rfft((abs(np.fft.ifft(grid)) ** 2).sum(2))
    loudest = spectra[spectra[..., 0].real.sum(1).argmax()]
    match = np.fft.irfft((spectra * loudest.conj()).sum(1), FINE * size)
    return sounder.live[end] * ((match.argmax(1) / FINE + size / 2) % size - size / 2)
