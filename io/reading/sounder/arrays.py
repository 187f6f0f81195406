"""The array at one end of the link: a uniform grid, elements anywhere, or a pattern."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.manifold import ArrayManifold
from beamtrack.pipeline.sounder.pattern import PatternArray
from beamtrack.pipeline.sounder.spherical import ElementArray

from .. import units
from ..config.layout import ElementLayout, EndLayout, Layout
from ..containers.named_arrays import Store, is_own, read_vector
from ..limits import MAX_ELEMENTS, MAX_PORTS, check_limit
from .beams import axis_beams, beam_matrix, element_order, has_axis_beams
from .patterns import read_pattern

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
        several = entry is not None and entry.is_numeric and prod(entry.shape) in (2, 4)
        spacing = (
            read_vector(entry) if entry and several else store.number(spacing, "element_spacing")
        )
    if spacing is None or (given.unit == "wavelengths" and np.all(np.equal(spacing, 0.5))):
        return Scale(wavelength=wavelength, spacing=None, unit=unit)
    if wavelength is None:
        raise InputError("element_spacing needs the wavelength: give carrier_frequency too")
    metres = np.ravel(spacing).astype(float) * unit
    for length in metres:
        _check_spacing("element_spacing comes to", length / wavelength)
    spacing = float(metres[0]) if np.ptp(metres) == 0 else tuple(metres.tolist())
    return Scale(wavelength=wavelength, spacing=spacing, unit=unit)


def is_grid(store: Store, end: str, given: EndLayout) -> bool:
    """Whether an end's ports are described as a grid of elements or of beams along y and z."""
    if _description(store, end, given) is not None:
        return False
    whole = store.optional(given.beams, f"beams_{end}") is not None
    return has_axis_beams(store, end, given) or (given.elements is not None and not whole)


def read_array(
    store: Store,
    end: str,
    layout: Layout,
    sizes: dict[str, int],
    scale: Scale,
    name: str,
    notes: list[str],
    *,
    ported: bool,
) -> End:
    """Read the array of "tx" or "rx".

    Args:
        store: The open file.
        end: "tx" or "rx".
        layout: What the user says.
        sizes: The length of each axis of the channel, in stored order.
        scale: The wavelength and the spacing.
        name: The channel's dataset, for messages.
        notes: Gains what was assumed.
        ported: Whether the channel has an axis of ports for this end, and none along y and z.
    """
    given, counts = layout.end(end), [sizes.get(f"{end}_{axis}", 1) for axis in "yz"]
    kind, stored = _description(store, end, given), prod(counts)
    if given.order is not None:
        if len(set(given.order)) < len(given.order) or not set(given.order) <= set(range(stored)):
            raise InputError(
                f"{end}.order must list places from 0 to {stored - 1}, each at most once"
            )
        if not given.order:
            raise InputError(f"{end}.order is empty: list at least one place")
    for count in given.elements or ():
        check_limit(f"{end} elements on an axis", count, MAX_ELEMENTS, "check elements")
    if kind is None and (
        not ported or is_grid(store, end, given) or (stored == 1 and not given.elements)
    ):
        if stored > 1 and given.beams is None and store.optional(None, f"beams_{end}"):
            notes.append(
                f"beams_{end} is not used: it needs elements_{end} or a pattern beside it."
            )
        return _uniform(store, end, given, sizes, scale, name)
    if kind is not None and given.reverse:
        raise InputError(f"{end}.reverse is for a uniform array: give {end}.order, or its rotation")
    check_limit(f"{end} ports", stored, MAX_PORTS, "check the axes")
    order = None if given.order is None else np.array(given.order)
    ports = stored if order is None else len(order)
    entry = store.optional(given.beams, f"beams_{end}")
    beams = None if entry is None else beam_matrix(entry, given, MAX_PORTS)
    if kind is None and ports == 1 and beams is None:
        return End(
            beams=(np.eye(1), np.eye(1)), element_order=order, data_order=order, stored_ports=stored
        )
    manifold: ElementArray | PatternArray
    if kind == "pattern":
        placed = given.element_positions is not None
        positions = _positions(store, end, given, scale) if placed else None
        rows = ports if beams is None else len(beams)
        manifold = read_pattern(store, end, given.pattern, rows, positions, scale.wavelength, notes)
        if given.beams is None and beams is not None and manifold.ports == ports != len(beams):
            beams = None  # the codebook is in the pattern already
    elif kind == "positions":
        manifold = ElementArray(_positions(store, end, given, scale))
    elif given.elements is not None:
        places = _grid(given.elements, scale, end)
        ours = element_order(replace(given, order=None), given.elements, "yz")
        manifold = ElementArray(places if ours is None else places[ours])
    else:
        raise InputError(
            f"dataset '{name}' has {stored} {end} ports, but nothing describes their array: add "
            f"the dataset pattern_{end} or elements_{end}, or under [{end}] in a TOML file give "
            "pattern, element_positions, or elements = [along y, along z]"
        )
    source = f"the {end} pattern has" if kind == "pattern" else f"the {end} array has"
    if beams is not None and entry is not None:
        _check_codebook(beams, entry.name, end, source, manifold.ports, ports, name)
        manifold = replace(
            manifold, beams=beams if manifold.beams is None else manifold.beams @ beams
        )
    elif manifold.ports != ports:
        raise InputError(
            f"{source} {manifold.ports} {'ports' if kind == 'pattern' else 'elements'}, but "
            f"dataset '{name}' has {ports} {end} ports: they must agree, unless a codebook "
            f"beams_{end} turns the one into the other"
        )
    bare = order if manifold.beams is None else None
    return End(manifold=manifold, element_order=bare, data_order=order, stored_ports=stored)


def sounder_arrays(tx: End, rx: End, scale: Scale, port_time: FloatArray | None) -> dict[str, Any]:
    """The fields of a Sounder. Beside any other array, a uniform one is a list of elements too."""
    found: dict[str, Any]
    if tx.beams and rx.beams:
        found = {"beams": tx.beams + rx.beams, "element_spacing": scale.spacing}
        shape = [matrix.shape[1] for matrix in found["beams"]]
    else:
        found = {
            name: end.manifold or _as_elements(end, scale, name)
            for name, end in (("tx", tx), ("rx", rx))
        }
        shape = [array.ports for array in found.values()]
    return found | {"port_time": None if port_time is None else port_time.reshape(shape)}


def _description(store: Store, end: str, given: EndLayout) -> str | None:
    """ "pattern", "positions" or None. The user's word goes first, then a station's own group."""
    if given.pattern is not None or given.element_positions is not None:
        return "positions" if given.pattern is None else "pattern"
    if given.elements is not None:
        return None
    usual = {f"pattern_{end}": "pattern", f"elements_{end}": "positions"}
    held = [
        name for name in (*usual, f"beams_{end}_y", f"beams_{end}_z") if store.optional(None, name)
    ]
    # A few numbers of this name are a lab's own count of elements.
    held = [n for n in held if not n.startswith("elements") or prod(store.entry(n).shape) > 2]
    return usual.get(max(held, key=lambda name: is_own(store, name), default=""))


def _uniform(
    store: Store, end: str, given: EndLayout, sizes: dict[str, int], scale: Scale, name: str
) -> End:
    counts = [sizes.get(f"{end}_{axis}", 1) for axis in "yz"]
    stored = prod(counts)
    if given.order is not None:
        if given.beams is not None or has_axis_beams(store, end, given):
            raise InputError(f"{end}.order is for an array without beams: reorder the beams' rows")
        if given.elements is not None and prod(given.elements) == len(given.order):
            counts = list(given.elements)
        elif len(given.order) < stored and 1 in counts and given.elements is None:
            counts = [len(given.order) if count > 1 else 1 for count in counts]
        if prod(counts) != len(given.order):
            raise InputError(
                f"{end}.order must list each of the places 0 to {stored - 1} once, or those of one "
                "array with its size as elements = [along y, along z]"
            )
    for count in counts:
        check_limit(f"{end} elements or beams on an axis", count, MAX_ELEMENTS, "check the axes")
    z_first = [axis for axis in sizes if axis.startswith(end)] == [f"{end}_z", f"{end}_y"]
    matrices = axis_beams(store, end, given, counts, scale.steps(end), name, z_first=z_first)
    beams = tuple(
        np.eye(count, dtype=complex) if matrix is None else matrix
        for count, matrix in zip(counts, matrices, strict=True)
    )
    elements = (len(beams[0]), len(beams[1]))
    if given.elements not in (None, elements):
        raise InputError(
            f"{end}.elements is {list(given.elements or ())}, but dataset '{name}' and its beams "
            f"have {list(elements)}: check the axes and the beams"
        )
    bare = "".join(axis for axis, matrix in zip("yz", matrices, strict=True) if matrix is None)
    return End(
        beams=beams,
        element_order=element_order(given, elements, "yz"),
        data_order=element_order(given, (counts[0], counts[1]), bare),
        stored_ports=stored,
    )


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


def _positions(store: Store, end: str, given: EndLayout, scale: Scale) -> FloatArray:
    """m in the array's frame, (element, 3)."""
    stated, unit = given.element_positions, scale.unit
    if isinstance(stated, tuple):
        name, places = f"{end}.element_positions", np.array(stated, float).reshape(-1, 3)
    else:
        entry = store.entry(stated or f"elements_{end}")
        name, shape = f"dataset '{entry.name}'", entry.shape
        if entry.is_complex or len(shape) > 2 or 3 not in shape:
            raise InputError(f"{name} has shape {shape}: give real positions, (element, 3)")
        check_limit(f"elements in {name}", max(shape), MAX_PORTS, "check the name")
        places = entry.read().astype(float)
        places = places.reshape(-1, 3) if shape[-1] == 3 else places.T
        if unit == 1:
            unit = units.LENGTH.get((entry.unit or "m").lower(), 1.0)
    if not places.size or not np.isfinite(places).all():
        raise InputError(f"{name} must hold a finite position for each element")
    if places.any() and scale.wavelength is None:
        raise InputError(f"{name} needs the wavelength: give carrier_frequency too")
    distinct = np.unique(places, axis=0)
    if len(distinct) > 1 and scale.wavelength is not None:
        nearest = np.linalg.norm(distinct[1:] - distinct[0], axis=1).min() * unit
        _check_spacing(f"in {name}, neighbours are apart by", nearest / scale.wavelength)
    return places * unit if places.any() else places


def _check_spacing(what: str, wavelengths: float) -> None:
    if not SPACINGS[0] <= wavelengths <= SPACINGS[1]:
        raise InputError(
            f"{what} {wavelengths:.3g} wavelengths: give it in m, or give its unit under [elements]"
        )


def _check_codebook(
    beams: ComplexArray, held: str, end: str, source: str, elements: int, ports: int, name: str
) -> None:
    if beams.shape != (elements, ports):
        cure = "give (element, port)"
        if beams.shape == (ports, elements):
            cure = f"if it is (port, element), set transpose_beams = true under [{end}]"
        raise InputError(
            f"dataset '{held}' has shape {beams.shape}, but {source} {elements} elements and "
            f"dataset '{name}' has {ports} {end} ports: {cure}"
        )
