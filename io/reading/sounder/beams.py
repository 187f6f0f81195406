"""Codebooks, and the order of a uniform array's elements."""

import numpy as np

from beamtrack.pipeline.dtypes import ComplexArray, FloatArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.manifold import steering

from .. import units
from ..config.layout import EndLayout
from ..containers.named_arrays import Entry, Store, read_complex, read_vector
from ..limits import MAX_ELEMENTS, check_limit

SEPARABLE = 1e-3  # share of a whole array's beam matrix, in amplitude, that its factors may miss


def has_axis_beams(store: Store, end: str, given: EndLayout) -> bool:
    """Whether there are beams along y or along z."""
    steered = given.steering_y is not None or given.steering_z is not None
    return steered or any(_entry(store, end, given, axis) for axis in "yz")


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


def axis_beams(
    store: Store,
    end: str,
    given: EndLayout,
    counts: list[int],
    steps: FloatArray,
    name: str,
    *,
    z_first: bool,
) -> list[ComplexArray | None]:
    """(element, beam) along y and z, with the elements in our order; None in element space.

    Args:
        store: The open file.
        end: "tx" or "rx".
        given: What the user says about it.
        counts: The lengths of the channel's axes along y and z.
        steps: The element spacings in wavelengths.
        name: The channel's dataset, for messages.
        z_first: Whether the channel stores z slower than y.
    """
    stored: list[ComplexArray | None]
    if given.beams is not None:
        stored = [*_factors(store.entry(given.beams), end, given, counts, z_first)]
    else:
        stored = [
            _axis_beams(store, end, given, axis, count, step, name)
            for axis, count, step in zip("yz", counts, steps, strict=True)
        ]
    return [
        m if m is None else m[:: _way(given, axis)] for axis, m in zip("yz", stored, strict=True)
    ]


def _way(given: EndLayout, axis: str) -> int:
    return -1 if axis in given.reverse else 1


def element_order(given: EndLayout, shape: tuple[int, int], axes: str) -> IntArray | None:
    """The stored place of each element, y slowest, with `axes` free to be reversed."""
    natural = np.arange(shape[0] * shape[1])
    grid = np.reshape(natural if given.order is None else given.order, shape)
    order = np.flip(grid, tuple("yz".index(a) for a in axes if a in given.reverse)).ravel()
    return None if given.order is None and np.array_equal(order, natural) else order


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


def beam_matrix(entry: Entry, given: EndLayout, most: int) -> ComplexArray:
    """A codebook T as (element, beam), with at most `most` of either."""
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
        omega = 2 * np.pi * wavelengths * _way(given, axis) * np.sin(angles)
        matrix, source = steering(index, omega) / np.sqrt(len(index)), f"{end}.steering_{axis}"
    elif (entry := _entry(store, end, given, axis)) is not None:
        matrix, source = beam_matrix(entry, given, MAX_ELEMENTS), f"dataset '{entry.name}'"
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
    entry: Entry, end: str, given: EndLayout, counts: list[int], z_first: bool
) -> list[ComplexArray]:
    """The two Kronecker factors of a whole array's beam matrix, merged as the channel's axes."""
    if given.elements is None:
        raise InputError(
            f"{end}.beams needs the array: give elements = [along y, along z], or element_positions"
        )
    way = -1 if z_first else 1
    rows, columns = given.elements[::way], counts[::way]
    matrix = beam_matrix(entry, given, MAX_ELEMENTS**2)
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
            "elements, sizes and the order of the merged axis, or for any other codebook name the "
            f'axis "{end}_port"'
        )
    slow, fast = np.sqrt(strength[0]) * left[:, 0], np.sqrt(strength[0]) * right[0]
    return [slow.reshape(rows[0], -1), fast.reshape(rows[1], -1)][::way]
