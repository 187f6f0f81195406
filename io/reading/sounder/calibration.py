"""Measured responses of elements, ports and subcarriers, in the same order as the channel."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import ComplexArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.pattern import PatternArray
from beamtrack.pipeline.sounder.sounder import ENDS, GRID_TOLERANCE, Sounder

from ..config.layout import Layout
from ..containers.named_arrays import Entry, GroupStore, Store, join_parts, read_vector
from ..formats import open_store
from ..messages import listing
from .arrays import End
from .patterns import read_pattern
from .subcarriers import Subcarriers, at_carrier, read_frequency

CREATOR = "beamtrack"  # the attribute `creator` of the files that we write
KINDS = ("calibration", "coupling", "port_gain", "dead")  # each with `_tx` and `_rx`


def calibrated(
    sounder: Sounder,
    store: Store,
    layout: Layout,
    station: str,
    ends: tuple[End, End],
    subcarriers: Subcarriers,
    notes: list[str],
) -> Sounder:
    """The sounder with the calibration of the recording, or else of the file that is named."""
    path = layout.calibration.file
    if path is None:
        found = _fields(sounder, store, layout, ends, subcarriers.stored, subcarriers.place)
        return replace(sounder, **found) if found else sounder
    with open_store(path) as file:
        groups = file.children("stations")
        source = GroupStore(file, f"stations/{station}") if station in groups else file
        count, place = subcarriers.stored, subcarriers.place
        own = source.find("frequency")
        if own is not None and (not groups or station in groups):
            count, place = _matching(own, subcarriers)
        found = {}
        if str(file.attributes().get("creator")) == CREATOR:
            # What a run has learned is in the sounder's order and sign already.
            found = _learned_arrays(sounder, source)
            layout = replace(layout, channel=replace(layout.channel, conjugate=False))
            tx, rx = (replace(end, element_order=None, data_order=None) for end in ends)
            ends = tx, rx
        found |= _fields(replace(sounder, **found), source, layout, ends, count, place)
        if not found and groups and station:
            notes.append(f"{path.name} holds no calibration for the station '{station}'.")
        elif not found and groups:
            raise InputError(
                f"it calibrates the stations {listing(groups)}, but the recording names none: "
                "describe the recording under [stations.NAME]"
            )
        elif not found:
            raise InputError(
                "it holds none of calibration_tx, calibration_rx and calibration_subcarrier: "
                "name its datasets under [calibration]"
            )
        return replace(sounder, **found)


def _learned_arrays(sounder: Sounder, source: Store) -> dict[str, Any]:
    """The spacing and the patterns that replace the declared ones, and what they leave open."""
    found: dict[str, Any] = {}
    if (entry := source.find("pointing_std")) is not None:
        found["pointing_std"] = tuple(np.resize(abs(read_vector(entry)), 2).tolist())
    if (entry := source.find("element_spacing")) is not None:
        spacing = read_vector(entry).tolist()
        found["element_spacing"] = spacing[0] if len(spacing) == 1 else tuple(spacing)
    for name, array in zip(ENDS, sounder.arrays, strict=True):
        if source.find(f"pattern_{name}") is not None:
            pattern = read_pattern(source, name, None, array.elements, None, None, [])
            fits = pattern.elements in (array.elements, array.ports)
            if not isinstance(array, PatternArray) or not fits:
                raise InputError(
                    f"its pattern_{name} has {pattern.ports} ports and is of another array than "
                    "the recording's: calibrate with the same sounder"
                )
            behind = pattern.elements == array.elements
            found[name] = replace(pattern, beams=array.beams if behind else None)
    return found


def _fields(
    sounder: Sounder,
    source: Store,
    layout: Layout,
    ends: tuple[End, End],
    count: int,
    place: IntArray,
) -> dict[str, Any]:
    """The Sounder's fields that `source` holds; it lists `count` subcarriers, ours at `place`."""
    found: dict[str, Any] = {}
    named = {f"calibration_{key}": value for key, value in vars(layout.calibration).items()}
    if entry := source.optional(named["calibration_subcarrier"], "calibration_subcarrier"):
        found["calibration_subcarrier"] = _response(entry, [(count,)], "subcarrier", place)
    for name, end, array in zip(ENDS, ends, sounder.arrays, strict=True):
        for kind in KINDS:
            if entry := source.optional(named.get(key := f"{kind}_{name}"), key):
                grid = tuple(map(len, end.beams)) or (array.elements,)
                values = _of_array(kind, entry, end, grid, array.ports, count, place)
                flat = kind == "calibration" and not sounder.uniform
                found[key] = (
                    values.reshape(array.elements, *values.shape[len(grid) :]) if flat else values
                )
    for key, values in found.items():
        if key.startswith("dead"):
            found[key] = tuple(np.flatnonzero(values))
        elif layout.channel.conjugate:
            found[key] = values.conj()
    return _mask_unmeasured(found, sounder)


def _of_array(
    kind: str,
    entry: Entry,
    end: End,
    grid: tuple[int, ...],
    ports: int,
    count: int,
    place: IntArray,
) -> ComplexArray:
    """One of the `KINDS` for the elements or ports that are kept, in our order."""
    by_port = kind in ("port_gain", "dead")
    order, kept = (end.data_order, ports) if by_port else (end.element_order, prod(grid))
    stored = kept
    if order is not None and end.stored_ports > kept:  # one of several arrays is picked
        stored, order = (
            (end.stored_ports, order) if end.stored_ports in entry.shape else (kept, None)
        )
    rows = np.arange(kept) if order is None else order
    if by_port:
        shapes = [
            (stored,),
            *[tuple(beam.shape[1] for beam in end.beams)] * (bool(end.beams) and stored == kept),
        ]
        return _response(entry, shapes, "port", None, zeros=kind == "dead").ravel()[rows]
    if kind == "coupling":
        return _response(entry, [(stored, stored)], "element, element", None)[np.ix_(rows, rows)]
    forms = [grid, (stored,)] if stored == kept else [(stored,)]
    meaning = "elements along y and z" if len(grid) == 2 else "element"
    shapes = list(dict.fromkeys(form + more for form in forms for more in ((), (count,))))
    values = _response(entry, shapes, f"{meaning}[, subcarrier]", place, stored)
    values = values.reshape(stored, -1)[rows]
    return values.reshape(grid if values.shape[1] == 1 else (*grid, -1))


def _mask_unmeasured(found: dict[str, ComplexArray], sounder: Sounder) -> dict[str, ComplexArray]:
    """The estimators skip a subcarrier whose shared response is zero, so say it there."""
    for name, array in zip(("calibration_tx", "calibration_rx"), sounder.arrays, strict=True):
        if name in found and found[name].size > array.elements:
            measured = found[name].reshape(array.elements, -1).any(axis=0)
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


def _response(
    entry: Entry,
    shapes: list[tuple[int, ...]],
    meaning: str,
    place: IntArray | None,
    elements: int = 1,
    *,
    zeros: bool = False,
) -> ComplexArray:
    """Values of one of `shapes`. More than `elements` values are by subcarrier, if `place`."""
    fits = [(shape, False) for shape in shapes if _long(shape) == _long(entry.shape)]
    if not entry.is_complex and entry.shape[-1:] == (2,):
        fits += [(shape, True) for shape in shapes if _long(shape) == _long(entry.shape[:-1])]
    if not fits:
        raise InputError(
            f"dataset '{entry.name}' has shape {entry.shape}: it must be "
            f"{' or '.join(map(str, shapes))}, which is ({meaning})"
        )
    (shape, paired), data = fits[0], entry.read()
    values = (join_parts(data[..., 0], data[..., 1]) if paired else data).astype(complex)
    values = values.reshape(shape)
    if place is not None and values.size > elements:
        values = values[..., place]
        unmeasured = ~np.isfinite(values).any(axis=tuple(range(len(shape) - 1)))
        values[..., unmeasured] = 0  # such as guard bands
    if not np.isfinite(values).all() or not (zeros or values.any()):
        raise InputError(f"dataset '{entry.name}' must be finite and not all zero")
    return values


def _long(shape: tuple[int, ...]) -> list[int]:
    """A shape without its axes of length 1, which MATLAB drops or adds."""
    return [length for length in shape if length != 1]
