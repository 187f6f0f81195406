"""The frequency of each stored subcarrier, and the order that makes them ascend."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.sounder import MAX_GRID

from .. import units
from ..config.layout import FrequencyLayout, Layout, Ranges
from ..containers.named_arrays import Entry, Store, is_own, read_vector
from ..limits import check_limit
from ..ordering import even_grid
from .axes import TAPS

if TYPE_CHECKING:
    from .measurements import Measurements

MIN_SPACING = 100.0  # Hz; cellular grids start at 1,250 Hz, so less points to another unit
CARRIERS = (1e6, 1e13)  # Hz; from short wave to beyond terahertz sounders
OTHER_BAND = 0.05  # of the carrier: a station's subcarriers this far off are not about it
LOWEST_BAND = 3e7  # Hz; a list that starts below this, or below a quarter of its span, is offsets


@dataclass(frozen=True, eq=False, kw_only=True)
class Subcarriers:
    """The subcarriers that are kept.

    Attributes:
        frequency: Hz, ascending.
        place: Where each is stored.
        stored: How many are stored.
        carrier: Hz, or None if it is not known.
    """

    frequency: FloatArray
    place: IntArray
    stored: int
    carrier: float | None

    @property
    def offsets(self) -> FloatArray:
        """`frequency` as offsets from the carrier."""
        return self.frequency - (self.carrier if self.carrier and at_carrier(self.frequency) else 0)


def read_subcarriers(
    store: Store, layout: Layout, stored: "Measurements", notes: list[str]
) -> Subcarriers:
    """Work out the subcarriers of the measurements, or of their transform if they are taps."""
    given, order, arrangement = layout.frequency, layout.frequency.order, stored.part.arrangement
    name, count, taps = stored.part.datasets[0], arrangement.shape[-1], TAPS in arrangement.sizes
    unit = units.FREQUENCY[(given.unit or "Hz").lower()]
    if taps and layout.channel.tap_spacing is not None:
        frequency = (np.arange(count) - count // 2) / (count * layout.channel.tap_spacing)
    elif given.spacing is not None:
        spacing = (store.number(given.spacing, "") or 0) * unit
        frequency = _indices(store, given, count, name, stored.ticks) * spacing
        if order is None and given.indices is None and stored.ticks is None and not taps:
            notes.append("The subcarriers are taken to ascend, with no gaps. If not, give indices.")
    else:
        entry = store.entry(given.dataset or "frequency")
        frequency = read_frequency(entry, given.unit, count, f"subcarriers of '{name}'")
    if taps and order is None:
        if layout.channel.tap_spacing is None:
            raise InputError(
                f"say how the taps of '{name}' were made, under [frequency]: order = \"fft\" for "
                'baseband taps, or "ascending" for the plain inverse FFT of ascending subcarriers'
            )
        order = "fft"
        notes.append(
            "The taps are taken as baseband samples. If not, give order under [frequency]."
        )
    _check_values(frequency, given)
    carrier = _carrier(store, given, frequency, notes)
    if order is not None:
        frequency = _in_order(np.sort(frequency), order, carrier)
    place = _kept(frequency, given, unit)
    return Subcarriers(frequency=frequency[place], place=place, stored=count, carrier=carrier)


def read_frequency(
    entry: Entry, unit: str | None, count: int | None = None, of: str = ""
) -> FloatArray:
    """A dataset of frequencies in Hz; `unit` goes before the dataset's own `units` attribute."""
    values = read_vector(entry, count, of)
    factor = units.FREQUENCY.get((unit or entry.unit or "Hz").lower(), 1.0)
    return factor * (_restore_grid(values) if values.dtype == np.float32 else values.astype(float))


def at_carrier(frequency: FloatArray) -> bool:
    """Whether these are radio frequencies and not offsets from the carrier."""
    return bool(frequency.min() > max(LOWEST_BAND, np.ptp(frequency) / 4))


def _restore_grid(single: FloatArray) -> FloatArray:
    """Undo single precision's rounding, 2 kHz at 30 GHz, if an even grid explains the values."""
    values = single.astype(float)
    steps = np.diff(np.sort(values))
    if len(steps) == 0 or not np.isfinite(steps).all() or steps.min() <= 0:
        return values
    step = steps[steps < 1.5 * steps.min()].mean()
    index = np.r_[0, np.cumsum(np.rint(steps / step))][values.argsort().argsort()]
    fitted = np.polynomial.Polynomial.fit(index, values, 1)(index)
    return fitted if abs(fitted - values).max() <= np.spacing(abs(single).max()) else values


def _expand(ranges: Ranges) -> IntArray:
    """Single numbers and [first, last] pairs, written out."""
    pairs = [(item, item) if isinstance(item, int) else item for item in ranges]
    farthest = max((abs(end) for pair in pairs for end in pair), default=0)
    check_limit("subcarrier index", farthest, MAX_GRID, "check indices and drop")
    runs = [np.linspace(first, last, abs(last - first) + 1) for first, last in pairs]
    return np.rint(np.concatenate([np.zeros(0), *runs])).astype(np.int64)


def _indices(
    store: Store, given: FrequencyLayout, count: int, name: str, ticks: FloatArray | None
) -> FloatArray:
    if given.indices is None:
        grid = np.arange(count) if ticks is None else even_grid(ticks)
        if grid is None or (len(grid) > count and given.order):
            raise InputError(f"the subcarriers of '{name}' have gaps: give indices in [frequency]")
        return np.searchsorted(grid, grid if ticks is None else ticks) - len(grid) // 2
    if isinstance(given.indices, str):
        return read_vector(store.entry(given.indices), count, f"subcarriers of '{name}'") * 1.0
    indices = _expand(given.indices)
    if len(indices) != count:
        raise InputError(
            f"frequency.indices lists {len(indices)} subcarriers, but dataset '{name}' has "
            f"{count}: write a range as a pair in the list, as in [[-26, -1], [1, 26]]"
        )
    return indices


def _check_values(frequency: FloatArray, given: FrequencyLayout) -> None:
    name = "frequency.spacing" if given.spacing else f"dataset '{given.dataset or 'frequency'}'"
    if len(frequency) < 2 or not np.isfinite(frequency).all():
        raise InputError(f"{name} must give at least two subcarriers, all finite")
    step = np.diff(np.sort(frequency)).min()
    if step == 0:
        raise InputError(f"{name} gives one frequency twice: list each once, in double precision")
    if step < MIN_SPACING and given.unit is None:
        raise InputError(
            f"{name} puts the subcarriers {step:g} Hz apart: give the unit under [frequency] in a "
            "TOML file, or spacing and indices if these are subcarrier numbers"
        )


def _carrier(
    store: Store, given: FrequencyLayout, frequency: FloatArray, notes: list[str]
) -> float | None:
    carrier = store.number(given.carrier, "carrier_frequency")
    low, high = float(frequency.min()), float(frequency.max())
    inherited = given.carrier is None and not is_own(store, "carrier_frequency")
    own_band = is_own(store, given.dataset or "frequency") and at_carrier(frequency)
    if carrier and inherited and own_band and max(low / carrier, carrier / high) > 1 + OTHER_BAND:
        notes.append("The band's middle is taken as its carrier. If not, give carrier_frequency.")
        carrier = None
    if carrier is None:
        return (low + high) / 2 if at_carrier(frequency) else None
    if given.carrier is not None:
        carrier *= units.FREQUENCY[(given.unit or "Hz").lower()]
    if not CARRIERS[0] <= carrier <= CARRIERS[1]:
        raise InputError(
            f"the carrier comes to {carrier:g} Hz: carrier_frequency is in Hz, and "
            "frequency.carrier in the unit given beside it"
        )
    if at_carrier(frequency) and not low / 2 < carrier < 2 * high:
        notes.append(
            f"The subcarriers, {low:g} to {high:g} Hz, are far from the carrier, {carrier:g} Hz. "
            "If they are not in Hz, every delay is wrong: give their unit under [frequency]."
        )
    return carrier


def _in_order(ascending: FloatArray, order: str, carrier: float | None) -> FloatArray:
    """The frequencies as a file in that order stores them."""
    if order != "fft":
        return ascending if order == "ascending" else ascending[::-1]
    steps = np.diff(ascending)
    centre = carrier if carrier and at_carrier(ascending) else 0.0
    if steps.max() < 1.5 * steps.min() and not ascending[0] < centre <= ascending[-1]:
        return np.fft.ifftshift(ascending)
    return np.roll(ascending, -np.searchsorted(ascending, centre - steps.min() / 4))


def _kept(frequency: FloatArray, given: FrequencyLayout, unit: float) -> IntArray:
    keep, dropped = np.ones(len(frequency), bool), _expand(given.drop)
    if ((dropped < 0) | (dropped >= len(keep))).any():
        raise InputError(f"frequency.drop must list stored places, from 0 to {len(keep) - 1}")
    keep[dropped] = False
    if given.bandwidth is not None:
        centre = (frequency.min() + frequency.max()) / 2 if frequency.min() >= 0 else 0
        keep &= abs(frequency - centre) <= given.bandwidth * unit / 2
    if keep.sum() < 2:
        raise InputError("frequency.drop and frequency.bandwidth must leave two subcarriers")
    place = np.argsort(frequency)
    return place[keep[place]]
