"""Measured responses of elements, ports and subcarriers, in the same order as the channel."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from beamtrack.pipeline.dtypes import ComplexArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.pattern import PatternArray
from beamtrack.pipeline.sounder.sounder import ENDS, GRID_TOLERANCE, Sounder

from ..config.layout import Layout, PatternLayout
from ..containers.named_arrays import (
    Entry,
    GroupStore,
    Store,
    read_complex,
    read_vector,
    without_ones,
)
from ..formats import open_store, verify_checksums
from ..messages import listing
from ..text import as_text
from .arrays import End
from .patterns import PatternReader
from .subcarriers import Subcarriers, at_carrier, read_frequency

CREATOR = "beamtrack"  # the attribute `creator` of the files that we write
KINDS = ("calibration", "coupling", "port_gain", "dead")  # each with `_tx` and `_rx`


def calibrated(
    sounder: Sounder,
    store: Store,
    layout: Layout,
    station: str,
    ends: Sequence[End],
    subcarriers: Subcarriers,
    notes: list[str],
) -> Sounder:
    """The sounder with the calibration of the recording, or else of the file that is named."""
    path, conjugate = layout.calibration.file, layout.channel.conjugate
    named = {f"calibration_{key}": name for key, name in vars(layout.calibration).items()}
    responses = _Responses(subcarriers.stored, subcarriers.place)
    if path is None:
        return _with(sounder, responses.read(sounder, store, named, ends), conjugate)
    verify_checksums(path)
    with open_store(path) as file:
        groups, learned = file.children("stations"), {}
        source = GroupStore(file, f"stations/{station}") if station in groups else file
        if (own := source.find("frequency")) and (not groups or station in groups):
            responses = _Responses(*_matching(own, subcarriers))
        if as_text(file.attributes().get("creator")) == CREATOR:
            # What a run has learned is in the sounder's order and sign already.
            learned, conjugate = _learned_arrays(sounder, source), False
            sounder = replace(sounder, **learned)
            ends = [replace(end, element_order=None, data_order=None) for end in ends]
        if (found := responses.read(sounder, source, named, ends)) or learned:
            return _with(sounder, found, conjugate)
        if groups and station:
            notes.append(f"{path.name} has no station '{station}' to calibrate: check the name.")
            return sounder
        raise InputError(
            f"it calibrates the stations {listing(groups)}, but the recording names none: "
            "describe the recording under [stations.NAME]"
            if groups
            else "it holds none of calibration_tx, calibration_rx and calibration_subcarrier: "
            "name its datasets under [calibration]"
        )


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
            pattern = PatternReader(name, PatternLayout(), None, []).read(source, array.elements)
            fits = pattern.elements in (array.elements, array.ports)
            if not isinstance(array, PatternArray) or not fits:
                raise InputError(
                    f"its pattern_{name} has {pattern.ports} ports and is of another array than "
                    "the recording's: calibrate with the same sounder"
                )
            behind = pattern.elements == array.elements
            found[name] = replace(pattern, beams=array.beams if behind else None)
    return found


class _Responses(NamedTuple):
    """Reads responses from a file that lists `listed` subcarriers, with ours at `place`."""

    listed: int
    place: IntArray

    def read(
        self, sounder: Sounder, source: Store, named: dict[str, Any], ends: Sequence[End]
    ) -> dict[str, Any]:
        """The Sounder's fields that `source` holds, under their own names or as `named`."""
        found = {}
        if entry := source.optional(named[key := "calibration_subcarrier"], key):
            found[key] = self._measured(entry, _values(entry, [(self.listed,)], "subcarrier"))
        for name, end, array in zip(ENDS, ends, sounder.arrays, strict=True):
            for kind in KINDS:
                if entry := source.optional(named.get(key := f"{kind}_{name}"), key):
                    found[key] = self._of_array(kind, entry, end, array, sounder.uniform)
        return found

    def _of_array(self, kind: str, entry: Entry, end: End, array: Any, uniform: bool) -> Any:
        """One of the `KINDS` for the elements or ports that are kept, in our order."""
        grid, order = tuple(map(len, end.beams)) or (array.elements,), end.element_order
        if by_port := kind in ("port_gain", "dead"):
            grid, order = tuple(b.shape[1] for b in end.beams) or (array.ports,), end.data_order
        stored = kept = prod(grid)
        if order is not None and end.stored_ports > kept:  # one of several arrays is picked
            whole = end.stored_ports in entry.shape
            stored, order = (end.stored_ports, order) if whole else (kept, None)
        rows = np.arange(kept) if order is None else order
        forms = list(dict.fromkeys([grid, (stored,)] if stored == kept else [(stored,)]))
        if by_port:
            values = _checked(entry, _values(entry, forms, "port"), zeros=kind == "dead").ravel()
            return tuple(np.flatnonzero(values[rows])) if kind == "dead" else values[rows]
        if kind == "coupling":
            values = _checked(entry, _values(entry, [(stored, stored)], "element, element"))
            return values[np.ix_(rows, rows)]
        shapes = [form + more for form in forms for more in ((), (self.listed,))]
        table = _values(entry, shapes, "element[, subcarrier]").reshape(stored, -1)
        shape = grid if uniform else (kept,)
        if table.size == stored:
            return _checked(entry, table)[rows].reshape(shape)
        return self._measured(entry, table)[rows].reshape(*shape, -1)

    def _measured(self, entry: Entry, values: ComplexArray) -> ComplexArray:
        """At our subcarriers, and zero at those without any value, such as guard bands."""
        values = values[..., self.place]
        values[..., ~np.isfinite(values).any(axis=tuple(range(values.ndim - 1)))] = 0
        return _checked(entry, values)


def _with(sounder: Sounder, found: dict[str, Any], conjugate: bool) -> Sounder:
    """The estimators skip a subcarrier whose shared response is zero, so say it there."""
    found = {k: v.conj() if conjugate and "dead" not in k else v for k, v in found.items()}
    for name, array in zip(("calibration_tx", "calibration_rx"), sounder.arrays, strict=True):
        if name in found and found[name].size > array.elements:
            measured = found[name].reshape(array.elements, -1).any(axis=0)
            if not measured.all():
                found[name][..., ~measured] = 1
                shared = found.get("calibration_subcarrier", 1.0)
                found["calibration_subcarrier"] = np.where(measured, shared, 0)
    return replace(sounder, **found) if found else sounder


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


def _values(entry: Entry, shapes: list[tuple[int, ...]], meaning: str) -> ComplexArray:
    """Complex values of one of `shapes`; real ones may have a last axis for the two parts."""
    for pair in [()] if entry.is_complex else [(), (2,)]:
        for shape in shapes:
            if without_ones(shape + pair) == without_ones(entry.shape):
                return read_complex(entry, len(entry.shape) - len(pair)).reshape(shape)
    raise InputError(
        f"dataset '{entry.name}' has shape {entry.shape}: it must be "
        f"{' or '.join(map(str, shapes))}, which is ({meaning})"
    )


def _checked(entry: Entry, values: ComplexArray, *, zeros: bool = False) -> ComplexArray:
    if not np.isfinite(values).all() or not (zeros or values.any()):
        raise InputError(f"dataset '{entry.name}' must be finite and not all zero")
    return values
