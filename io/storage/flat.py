"""Sounders and their calibrations as flat sets of named arrays, such as "tx/pattern/values"."""

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import reduce
from typing import Any

import numpy as np

from beamtrack.pipeline.calibration.results import Calibration
from beamtrack.pipeline.notes import Note, as_notes
from beamtrack.pipeline.sounder.aperture import Wavefront
from beamtrack.pipeline.sounder.manifold import UniformArray
from beamtrack.pipeline.sounder.pattern import PatternArray
from beamtrack.pipeline.sounder.reading import Reading
from beamtrack.pipeline.sounder.sounder import Sounder
from beamtrack.pipeline.sounder.spherical import ElementArray

MANIFOLDS = {"values": PatternArray, "positions": ElementArray, "shape": UniformArray}  # by a field
# The fields that are tuples, and no arrays.
TUPLES = {"dead_tx", "dead_rx", "element_spacing", "pointing_std", "pointing"}
TUPLES |= {"shape", "scale", "seen"}


def flattened(value: Any, name: str = "") -> dict[str, Any]:
    """Every array in nested dataclasses, mappings and tuples of arrays, under its path."""
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, tuple) and value and isinstance(value[0], str):
        value = json.dumps([(note, note.cause) for note in as_notes(value)])
    elif isinstance(value, tuple) and all(map(np.ndim, value)):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return {} if value is None else {name: np.asarray(value)}
    parts = (flattened(part, f"{name}/{key}".lstrip("/")) for key, part in value.items())
    return {path: array for part in parts for path, array in part.items()}


def nested(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Dictionaries in place of the paths, with single values as plain ones."""
    root: dict[str, Any] = {}
    for path, array in arrays.items():
        *levels, name = path.split("/")
        holder = reduce(lambda outer, level: outer.setdefault(level, {}), levels, root)
        holder[name] = array if np.ndim(array) else np.asarray(array).item()
    return root


def sounder_of(stored: Mapping[str, Any]) -> Sounder:
    """The reverse of `flattened`, once that is `nested`."""
    wavefront = {"wavefront": Wavefront(stored["wavefront"])} if "wavefront" in stored else {}
    return _built(Sounder, {**stored, "beams": tuple(stored.get("beams", {}).values())} | wavefront)


def calibration_of(stored: Mapping[str, Any], sounder: Sounder) -> Calibration:
    """Likewise, for the calibration of this `sounder`."""
    notes = tuple(Note(*note) for note in json.loads(stored.get("notes", "[]")))
    reading = Reading(**stored.get("reading", {}))
    return _built(Calibration, {**stored, "sounder": sounder, "notes": notes, "reading": reading})


def _built(kind: Any, stored: dict[str, Any]) -> Any:
    for name, value in stored.items():
        if name in ("tx", "rx", "pattern"):
            stored[name] = _built(next(v for k, v in MANIFOLDS.items() if k in value), dict(value))
        elif isinstance(value, np.ndarray) and name in TUPLES:
            stored[name] = tuple(value.tolist())
    return kind(**stored)
