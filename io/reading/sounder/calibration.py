"""Measured responses of elements and subcarriers, in the same order as the channel."""

from contextlib import nullcontext
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import ComplexArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.sounder import GRID_TOLERANCE

from ..config.layout import Layout
from ..containers.named_arrays import Entry, Store, join_parts
from ..formats import open_store
from .beams import End
from .subcarriers import Subcarriers, at_carrier, read_frequency


def read_calibration(
    store: Store, layout: Layout, ends: dict[str, End], subcarriers: Subcarriers
) -> dict[str, Any]:
    """The `calibration_*` fields of a Sounder, from the recording or the file that is named."""
    given = layout.calibration
    with open_store(given.file) if given.file else nullcontext(store) as source:
        entries = {
            name: entry
            for name in ("tx", "rx", "subcarrier")
            if (entry := source.optional(getattr(given, name), f"calibration_{name}")) is not None
        }
        if given.file and not entries:
            raise InputError(
                "it holds none of calibration_tx, calibration_rx and calibration_subcarrier: "
                "name its datasets under [calibration]"
            )
        count, place = subcarriers.stored, subcarriers.place
        if given.file and (own := source.find("frequency")) is not None:
            count, place = _matching(own, subcarriers)
        found = {}
        for name, entry in entries.items():
            values = _response(entry, ends.get(name), count, place)
            found[f"calibration_{name}"] = values.conj() if layout.channel.conjugate else values
    return _mask_unmeasured(found)


def _mask_unmeasured(found: dict[str, ComplexArray]) -> dict[str, ComplexArray]:
    """The estimators skip a subcarrier whose shared response is zero, so say it there."""
    for name in ("calibration_tx", "calibration_rx"):
        if name in found and found[name].ndim == 3:
            measured = found[name].any(axis=(0, 1))
            if not measured.all():
                found[name][..., ~measured] = 1
                shared = found.get("calibration_subcarrier", 1.0)
                found["calibration_subcarrier"] = np.where(measured, shared, 0)
    return found


def _matching(entry: Entry, subcarriers: Subcarriers) -> tuple[int, IntArray]:
    """How many subcarriers a calibration file lists, and where it has each of the recording's."""
    own = read_frequency(entry, None)
    wanted = subcarriers.offsets + ((subcarriers.carrier or 0) if at_carrier(own) else 0)
    tolerance = GRID_TOLERANCE * np.diff(wanted).min()
    order = np.argsort(own)
    place = order[np.minimum(np.searchsorted(own[order], wanted - tolerance), len(own) - 1)]
    absent = ~(abs(own[place] - wanted) <= tolerance)
    if absent.any():
        raise InputError(
            f"dataset 'frequency' lacks the recording's subcarrier at {wanted[absent][0]:.12g} Hz: "
            "calibrate on the recording's subcarriers"
        )
    return len(own), place


def _response(entry: Entry, end: End | None, count: int, place: IntArray) -> ComplexArray:
    """(y, z[, subcarrier]) for an array, and (subcarrier,) without one."""
    elements = () if end is None else (len(end.beams[0]), len(end.beams[1]))
    shapes = [elements, (*elements, count)] if elements else [(count,)]
    fits = [(shape, False) for shape in shapes if _long(shape) == _long(entry.shape)]
    if not entry.is_complex and entry.shape[-1:] == (2,):
        fits += [(shape, True) for shape in shapes if _long(shape) == _long(entry.shape[:-1])]
    if not fits:
        meaning = "elements along y and z[, subcarrier]" if elements else "subcarrier"
        raise InputError(
            f"dataset '{entry.name}' has shape {entry.shape}: it must be "
            f"{' or '.join(map(str, shapes))}, which is ({meaning})"
        )
    (shape, paired), data = fits[0], entry.read()
    values = (join_parts(data[..., 0], data[..., 1]) if paired else data).astype(complex)
    values = values.reshape(shape)
    if shape != elements:
        values = values[..., place]
        unmeasured = ~np.isfinite(values).any(axis=tuple(range(len(elements))))
        values[..., unmeasured] = 0  # such as guard bands
    if end is not None and end.element_order is not None:
        values = values.reshape(len(end.element_order), -1)[end.element_order].reshape(values.shape)
    if not np.isfinite(values).all() or not values.any():
        raise InputError(f"dataset '{entry.name}' must be finite and not all zero")
    return values


def _long(shape: tuple[int, ...]) -> list[int]:
    """A shape without its axes of length 1, which MATLAB drops or adds."""
    return [length for length in shape if length != 1]
