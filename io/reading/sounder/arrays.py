"""The array at one end of the link: a uniform grid, elements anywhere, or a pattern."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.manifold import ArrayManifold
from beamtrack.pipeline.sounder.pattern import PatternArray
from beamtrack.pipeline.sounder.spherical import ElementArray

from .. import units
from ..config.layout import ElementLayout, PatternLayout
from ..containers.named_arrays import Store, array_entry, is_own, read_vector
from ..limits import MAX_ELEMENTS, MAX_PORTS, check_limit
from ..messages import naming
from .beams import Codebooks
from .patterns import PatternReader
from .scans import horn_pattern, scan_poses

SPACINGS = (0.01, 100.0)  # wavelengths between neighbours; outside this the unit must be wrong


@dataclass(frozen=True, kw_only=True)
class Scale:
    """The lengths that both arrays share.

    Attributes:
        wavelength: m, or None if the carrier is not known.
        spacing: Of uniform arrays in m, as a Sounder takes it; None for half a wavelength.
        unit: m in one unit of the lengths that the user states.
    """

    wavelength: float | None
    spacing: float | tuple[float, ...] | None
    unit: float

    def steps(self, end: str) -> FloatArray:
        """An end's spacings along y and z in wavelengths."""
        if self.spacing is None or self.wavelength is None:
            return np.full(2, 0.5)
        return np.resize(self.spacing, (2, 2))[int(end == "rx")] / self.wavelength


@dataclass(frozen=True, eq=False, kw_only=True)
class End:
    """One array.

    Attributes:
        beams: Of a uniform array, (element, beam) along y and z, with the elements in our order.
        manifold: Of any other.
        element_order: The file's place of each element, y slowest; None if it is ours.
        data_order: The same for the channel's ports, which only element space reorders.
        stored_ports: How many the channel holds.
    """

    beams: tuple[ComplexArray, ...] = ()
    manifold: ArrayManifold | None = None
    element_order: IntArray | None
    data_order: IntArray | None
    stored_ports: int


def read_scale(store: Store, given: ElementLayout, carrier: float | None) -> Scale:
    """The wavelength and the element spacing."""
    wavelength = None if carrier is None else SPEED_OF_LIGHT / carrier
    unit = units.LENGTH.get(given.unit, wavelength or np.nan)
    spacing: Any = given.spacing
    if isinstance(spacing, str | None):
        entry = store.optional(spacing, "element_spacing")
        if entry and entry.is_numeric and prod(entry.shape) in (2, 4):
            spacing = read_vector(entry)
        else:
            spacing = store.number(spacing, "element_spacing")
    if spacing is None or (given.unit == "wavelengths" and np.all(np.equal(spacing, 0.5))):
        return Scale(wavelength=wavelength, spacing=None, unit=unit)
    if wavelength is None:
        raise InputError("element_spacing needs the wavelength: give carrier_frequency too")
    metres = np.ravel(spacing).astype(float) * unit
    for length in metres:
        _check_spacing("element_spacing comes to", length / wavelength)
    spacing = float(metres[0]) if np.ptp(metres) == 0 else tuple(metres.tolist())
    return Scale(wavelength=wavelength, spacing=spacing, unit=unit)


class EndReader(Codebooks):
    """Reads the array of one end."""

    @cached_property
    def kind(self) -> str | None:
        """A "pattern", "positions" or None. The user's word goes first, then a station's group."""
        store, end, given = self.store, self.end, self.given
        if given.pattern or given.scan or given.element_positions is not None:
            return "pattern" if given.pattern else "positions"
        usual = {f"pattern_{end}": "pattern", f"elements_{end}": "positions"}
        usual[f"element_pattern_{end}"] = "positions"
        names = () if given.elements else (*usual, f"beams_{end}_y", f"beams_{end}_z")
        held = [name for name in names if store.optional(None, name)]
        # A few numbers of this name are a lab's own count of elements.
        held = [n for n in held if not n.startswith("elements") or prod(store.entry(n).shape) > 2]
        return usual.get(
            max(held, key=lambda name: is_own(store, name), default=""),
            "positions" if given.element_pattern else None,
        )

    @property
    def is_grid(self) -> bool:
        """Whether its ports are described as a grid of elements or of beams along y and z."""
        return not self.kind and (self.along_axes or bool(self.given.elements and not self.whole))

    def read(
        self, sizes: dict[str, int], scale: Scale, channel: str, ported: bool, notes: list[str]
    ) -> End:
        """The array behind the dataset `channel`, whose axes have `sizes` and may be `ported`."""
        end, given, kind = self.end, self.given, self.kind
        stored = sizes.get(f"{end}_y", 1) * sizes.get(f"{end}_z", 1)
        order = None if given.order is None else np.array(given.order)
        if order is not None and not 0 < len(order) == len(set(order) & set(range(stored))):
            raise InputError(f"{end}.order must list places from 0 to {stored - 1}, at most once")
        for count in given.elements or ():
            check_limit(f"{end} elements on an axis", count, MAX_ELEMENTS, "check elements")
        ports = stored if order is None else len(order)
        single = (stored == 1 and not given.elements) or (ports == 1 and not self.whole)
        if kind is None and (not ported or self.is_grid or single):
            if stored > 1 and given.beams is None and self.whole:
                notes.append(f"beams_{end} is not used: give elements_{end} or a pattern with it.")
            return self._uniform(sizes, scale, channel)
        if kind is not None and given.reverse:
            raise InputError(f"{end}.reverse is for a uniform array: give {end}.order instead")
        check_limit(f"{end} ports", stored, MAX_PORTS, "check the axes")
        beams = self.matrix(self.whole, MAX_PORTS) if self.whole else None
        array: ElementArray | PatternArray
        if kind == "pattern":
            places = None if given.element_positions is None else self._positions(scale)
            reader = PatternReader(end, given.pattern or PatternLayout(), scale.wavelength, notes)
            array = reader.read(self.store, ports if beams is None else len(beams), places)
            if given.beams is None and beams is not None and array.ports == ports != len(beams):
                beams = None  # the codebook is in the pattern already
        elif kind == "positions":
            array = self._elements(scale, ports if beams is None else len(beams), notes)
        elif given.elements is not None:
            ours = _element_order(None, given.elements, given.reverse)
            array = ElementArray(_grid(given.elements, scale, end)[... if ours is None else ours])
        else:
            raise InputError(
                f"dataset '{channel}' has {stored} {end} ports, but nothing describes their array: "
                f"add the dataset pattern_{end} or elements_{end}, or under [{end}] in a TOML file "
                "give pattern, element_positions, or elements = [along y, along z]"
            )
        held = f"{'pattern' if kind == 'pattern' else 'array'} has {array.ports} elements"
        reason = f"the {end} {held} and dataset '{channel}' has {ports} {end} ports"
        if beams is not None and self.whole:
            self.check(beams, f"dataset '{self.whole.name}'", (array.ports, ports), reason)
            array = replace(array, beams=beams if array.beams is None else array.beams @ beams)
        elif array.ports != ports:
            raise InputError(f"{reason}: they must agree, or have a codebook beams_{end} between")
        bare = order if array.beams is None else None
        return End(manifold=array, element_order=bare, data_order=order, stored_ports=stored)

    def _uniform(self, sizes: dict[str, int], scale: Scale, channel: str) -> End:
        end, given = self.end, self.given
        counts = [sizes.get(f"{end}_{axis}", 1) for axis in "yz"]
        stored = prod(counts)
        if given.order is not None:
            if given.beams is not None or self.along_axes:
                raise InputError(f"{end}.order is for an array without beams: reorder their rows")
            if given.elements is not None and prod(given.elements) == len(given.order):
                counts = list(given.elements)
            elif 1 in counts and given.elements is None:
                counts = [len(given.order) if count > 1 else 1 for count in counts]
            if prod(counts) != len(given.order):
                raise InputError(
                    f"{end}.order must list each of the places 0 to {stored - 1} once, or those of "
                    "one array with its size as elements = [along y, along z]"
                )
        check_limit(f"{end} elements or beams on an axis", max(counts), MAX_ELEMENTS, "check axes")
        if given.beams is None:
            matrices = [*map(self.of_axis, "yz", counts, scale.steps(end), [channel] * 2)]
        else:
            z_first = [axis for axis in sizes if axis.startswith(end)] == [f"{end}_z", f"{end}_y"]
            matrices = self.factors(self.store.entry(given.beams), counts, z_first)
        # Beams are reversed in their matrix, and bare elements in the data.
        beams = tuple(
            np.eye(n, dtype=complex) if m is None else m[:: -1 if axis in given.reverse else 1]
            for axis, n, m in zip("yz", counts, matrices, strict=True)
        )
        bare = [axis for axis in given.reverse if matrices["yz".index(axis)] is None]
        if given.elements not in (None, elements := tuple(map(len, beams))):
            raise InputError(
                f"{end}.elements is {list(given.elements or ())}, but dataset '{channel}' and its "
                f"beams have {list(elements)}: check the axes and the beams"
            )
        return End(
            beams=beams,
            element_order=_element_order(given.order, elements, given.reverse),
            data_order=_element_order(given.order, counts, bare),
            stored_ports=stored,
        )

    def _elements(self, scale: Scale, count: int, notes: list[str]) -> ElementArray:
        """Like antennas, each with a position and a rotation; `count` if none has a position."""
        store, end, given, pattern = self.store, self.end, self.given, None
        if given.element_pattern or store.optional(None, f"element_pattern_{end}"):
            layout = given.element_pattern or PatternLayout()
            reader = PatternReader(end, layout, scale.wavelength, notes, "element_pattern")
            pattern = reader.read(store, 1)
        if given.scan is not None:
            check_limit(f"places of {end}.scan", given.scan.ports, MAX_PORTS, "check its steps")
            places, turns = scan_poses(given.scan)
            places = self._in_metres(places, f"{end}.scan", scale)
            pattern = horn_pattern(given.scan) or pattern
        else:
            placed = given.element_positions is not None or store.optional(None, f"elements_{end}")
            places, turns = self._positions(scale) if placed else np.zeros((count, 3)), None
            if entry := store.optional(given.element_rotations, f"element_rotations_{end}"):
                turns = entry.read()
                if turns.shape[:-1] == (3, 3) != turns.shape[1:]:
                    turns = np.moveaxis(turns, -1, 0)
        with naming(f"the {end} array"):
            return ElementArray(places, pattern=pattern, rotations=turns if pattern else None)

    def _positions(self, scale: Scale) -> FloatArray:
        """m in the array's frame, (element, 3)."""
        stated = self.given.element_positions
        if isinstance(stated, tuple):
            entry = array_entry(f"{self.end}.element_positions", stated)
        else:
            entry = self.store.entry(stated or f"elements_{self.end}")
        name, shape = f"'{entry.name}'", entry.shape
        if entry.is_complex or len(shape) > 2 or 3 not in shape:
            raise InputError(f"{name} has shape {shape}: give real positions, (element, 3)")
        check_limit(f"elements in {name}", max(shape), MAX_PORTS, "check the name")
        places = entry.read().astype(float)
        places = places.reshape(-1, 3) if shape[-1] == 3 else places.T
        if not places.size or not np.isfinite(places).all():
            raise InputError(f"{name} must hold a finite position for each element")
        return self._in_metres(places, name, scale, entry.unit)

    @staticmethod
    def _in_metres(
        places: FloatArray, name: str, scale: Scale, own: str | None = None
    ) -> FloatArray:
        """From the user's unit, or else the dataset's `own`."""
        if not places.any():
            return places
        if scale.wavelength is None:
            raise InputError(f"{name} needs the wavelength: give carrier_frequency too")
        places *= units.LENGTH.get((own or "m").lower(), 1.0) if scale.unit == 1 else scale.unit
        if len(distinct := np.unique(places.round(12), axis=0)) > 1:
            nearest = np.linalg.norm(distinct[1:] - distinct[0], axis=1).min()
            _check_spacing(f"in {name}, neighbours are apart by", nearest / scale.wavelength)
        return places


def sounder_arrays(tx: End, rx: End, scale: Scale) -> dict[str, Any]:
    """The fields of a Sounder. Beside any other array, a uniform one is a list of elements too."""
    if tx.beams and rx.beams:
        return {"beams": tx.beams + rx.beams, "element_spacing": scale.spacing}
    ends = {"tx": tx, "rx": rx}
    return {name: end.manifold or _as_elements(end, scale, name) for name, end in ends.items()}


def _element_order(order: Any, shape: Sequence[int], reverse: Sequence[str]) -> IntArray | None:
    """The stored place of each element, y slowest; None if that is the natural one."""
    natural = np.arange(prod(shape))
    grid = np.reshape(natural if order is None else order, shape)
    places = np.flip(grid, tuple({"yz".index(axis) for axis in reverse})).ravel()
    return None if order is None and np.array_equal(places, natural) else places


def _grid(shape: tuple[int, ...], scale: Scale, end: str) -> FloatArray:
    """A uniform array's element positions, y slowest."""
    if prod(shape) > 1 and scale.wavelength is None:
        raise InputError("this array needs the wavelength: give carrier_frequency too")
    places = np.indices(shape).reshape(2, -1).T * scale.steps(end) * (scale.wavelength or 0)
    return np.c_[np.zeros(len(places)), places]


def _as_elements(array: End, scale: Scale, end: str) -> ElementArray:
    beams = np.kron(*array.beams)
    bare = np.array_equal(beams, np.eye(len(beams)))
    return ElementArray(_grid(tuple(map(len, array.beams)), scale, end), None if bare else beams)


def _check_spacing(what: str, wavelengths: float) -> None:
    if not SPACINGS[0] <= wavelengths <= SPACINGS[1]:
        raise InputError(
            f"{what} {wavelengths:.3g} wavelengths: give it in m, or give its unit under [elements]"
        )
