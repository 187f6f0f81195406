"""The beam matrices and the element order of one end of the link."""

from dataclasses import dataclass

import numpy as np

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT, ComplexArray, IntArray
from beamtrack.pipeline.errors import InputError

from .. import units
from ..config.layout import ElementLayout, EndLayout
from ..containers.named_arrays import Entry, Store, read_complex, read_vector
from ..limits import MAX_ELEMENTS, check_limit

SEPARABLE = 1e-3  # share of a whole array's beam matrix, in amplitude, that its factors may miss
SPACINGS = (0.01, 100.0)  # wavelengths; outside this range the unit must be wrong


@dataclass(frozen=True, eq=False, kw_only=True)
class End:
    """One array.

    Attributes:
        beams: (element, beam) along y and z, with the elements in our order.
        element_order: The file's place of each element, y slowest; None if it is ours.
        data_order: The same for the channel's two axes, which only element space reorders.
    """

    beams: tuple[ComplexArray, ComplexArray]
    element_order: IntArray | None
    data_order: IntArray | None


def read_spacing(store: Store, given: ElementLayout, carrier: float | None) -> float | None:
    """The element spacing in m, or None for half a wavelength."""
    spacing = store.number(given.spacing, "element_spacing")
    if spacing is None or (given.unit == "wavelengths" and spacing == 0.5):
        return None
    if carrier is None:
        raise InputError("element_spacing needs the wavelength: give carrier_frequency too")
    wavelength = SPEED_OF_LIGHT / carrier
    spacing *= units.LENGTH.get(given.unit, wavelength)
    if not SPACINGS[0] <= spacing / wavelength <= SPACINGS[1]:
        raise InputError(
            f"element_spacing comes to {spacing / wavelength:.3g} wavelengths: give it in m, or "
            "give its unit under [elements]"
        )
    return spacing


def beam_counts(store: Store, end: str, given: EndLayout) -> dict[str, int]:
    """The length of this end's channel axes, as far as its beams and elements tell."""
    counts = {}
    for place, axis in enumerate("yz" if given.beams is None else ""):
        if (angles := _angles(store, given, axis)) is not None:
            counts[f"{end}_{axis}"] = len(angles)
        elif (entry := _entry(store, end, given, axis)) is not None:
            if len(entry.shape) > 1:
                counts[f"{end}_{axis}"] = entry.shape[0 if given.transpose_beams else 1]
        elif given.elements is not None:
            counts[f"{end}_{axis}"] = given.elements[place]
    return counts


def read_end(
    store: Store, end: str, given: EndLayout, sizes: dict[str, int], wavelengths: float, name: str
) -> End:
    """Read the beams of "tx" or "rx".

    Args:
        store: The open file.
        end: "tx" or "rx".
        given: What the user says about it.
        sizes: The length of each axis of the channel, in stored order.
        wavelengths: Element spacing over the wavelength.
        name: The channel's dataset, for messages.
    """
    counts = [sizes.get(f"{end}_{axis}", 1) for axis in "yz"]
    for count in (*counts, *(given.elements or ())):
        check_limit(f"{end} elements or beams on an axis", count, MAX_ELEMENTS, "check the axes")
    stored: list[ComplexArray | None]
    if given.beams is not None:
        z_first = [axis for axis in sizes if axis.startswith(end)] == [f"{end}_z", f"{end}_y"]
        stored = [*_factors(store.entry(given.beams), given, counts, z_first)]
    else:
        stored = [
            _axis_beams(store, end, given, axis, count, wavelengths, name)
            for axis, count in zip("yz", counts, strict=True)
        ]
    beams = [
        np.eye(count, dtype=complex) if matrix is None else matrix[:: _way(given, axis)]
        for axis, count, matrix in zip("yz", counts, stored, strict=True)
    ]
    elements = (len(beams[0]), len(beams[1]))
    if given.elements not in (None, elements):
        raise InputError(
            f"{end}.elements is {list(given.elements or ())}, but dataset '{name}' and its beams "
            f"have {list(elements)}: check the axes and the beams"
        )
    bare = "".join(axis for axis, matrix in zip("yz", stored, strict=True) if matrix is None)
    if given.order is not None and (
        bare != "yz" or sorted(given.order) != list(range(counts[0] * counts[1]))
    ):
        raise InputError(
            f"{end}.order must list each of the places 0 to {counts[0] * counts[1] - 1} once, "
            "for an array without beams"
        )
    return End(
        beams=(beams[0], beams[1]),
        element_order=_order(given, elements, "yz"),
        data_order=_order(given, (counts[0], counts[1]), bare),
    )


def _way(given: EndLayout, axis: str) -> int:
    return -1 if axis in given.reverse else 1


def _order(given: EndLayout, shape: tuple[int, int], axes: str) -> IntArray | None:
    natural = np.arange(shape[0] * shape[1])
    grid = np.reshape(natural if given.order is None else given.order, shape)
    order = np.flip(grid, tuple("yz".index(a) for a in axes if a in given.reverse)).ravel()
    return None if np.array_equal(order, natural) else order


def _entry(store: Store, end: str, given: EndLayout, axis: str) -> Entry | None:
    return store.optional(getattr(given, f"beams_{axis}"), f"beams_{end}_{axis}")


def _angles(store: Store, given: EndLayout, axis: str) -> ComplexArray | None:
    angles = getattr(given, f"steering_{axis}")
    if angles is None:
        return None
    values = read_vector(store.entry(angles)) if isinstance(angles, str) else angles
    radians = np.asarray(values, float) * units.ANGLE[given.angle_unit or "rad"]
    if not (abs(radians) <= np.pi / 2 + 1e-6).all():
        raise InputError(
            f"steering_{axis} must lie within 90 degrees of broadside: check it and angle_unit"
        )
    return radians


def _matrix(entry: Entry, given: EndLayout, most: int) -> ComplexArray:
    check_limit(f"an axis of '{entry.name}'", max(entry.shape, default=1), most, "check the name")
    matrix = read_complex(entry, 2)
    if matrix.ndim > 2:
        raise InputError(f"dataset '{entry.name}' has shape {entry.shape}: give (element, beam)")
    if not np.isfinite(matrix).all() or not matrix.any():
        raise InputError(f"dataset '{entry.name}' must be finite and not all zero")
    if matrix.ndim < 2:
        matrix = matrix.reshape(-1, 1)
    elif given.transpose_beams:
        matrix = matrix.T
    return matrix.conj() if given.conjugate_beams else matrix


def _axis_beams(
    store: Store, end: str, given: EndLayout, axis: str, count: int, wavelengths: float, name: str
) -> ComplexArray | None:
    """One axis's (element, beam) matrix in the file's element order; None in element space."""
    if (angles := _angles(store, given, axis)) is not None and given.elements is not None:
        index = np.arange(given.elements["yz".index(axis)], dtype=float)
        index -= index.mean() if given.phase_reference == "centre" else 0
        phase = 2 * np.pi * wavelengths * _way(given, axis) * np.outer(index, np.sin(angles))
        matrix, source = np.exp(1j * phase) / np.sqrt(len(index)), f"{end}.steering_{axis}"
    elif (entry := _entry(store, end, given, axis)) is not None:
        matrix, source = _matrix(entry, given, MAX_ELEMENTS), f"dataset '{entry.name}'"
        if count == 1 and len(matrix) == 1:  # one beam, as a row vector
            matrix = matrix.T
    else:
        return None
    if matrix.shape[1] != count:
        cure = "they must agree"
        if len(matrix) == count and angles is None:
            cure = f"if it is (beam, element), set transpose_beams = true under [{end}]"
        raise InputError(
            f"{source} is {matrix.shape[0]} elements by {matrix.shape[1]} beams, but the axis "
            f"{end}_{axis} of dataset '{name}' has length {count}: {cure}"
        )
    return matrix


def _factors(
    entry: Entry, given: EndLayout, counts: list[int], z_first: bool
) -> list[ComplexArray]:
    """The two Kronecker factors of a whole array's beam matrix, merged as the channel's axes."""
    way = -1 if z_first else 1
    rows, columns = (given.elements or (1, 1))[::way], counts[::way]
    matrix = _matrix(entry, given, MAX_ELEMENTS**2)
    if matrix.shape != (rows[0] * rows[1], columns[0] * columns[1]):
        raise InputError(
            f"dataset '{entry.name}' has shape {entry.shape}: it must be "
            f"{rows[0] * rows[1]} elements by {columns[0] * columns[1]} beams"
        )
    blocks = matrix.reshape(*rows, *columns).transpose(0, 2, 1, 3).reshape(rows[0] * columns[0], -1)
    left, strength, right = np.linalg.svd(blocks, full_matrices=False)
    if np.linalg.norm(strength[1:]) > SEPARABLE * strength[0]:
        raise InputError(
            f"dataset '{entry.name}' is not a grid of beams along y times beams along z: check "
            "elements, sizes and the order of the merged axis"
        )
    slow, fast = np.sqrt(strength[0]) * left[:, 0], np.sqrt(strength[0]) * right[0]
    return [slow.reshape(rows[0], -1), fast.reshape(rows[1], -1)][::way]
