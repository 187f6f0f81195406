"""The calibration file that a run writes, in the form that `[calibration]` reads."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.pipeline.calibration.results import Calibration
from beamtrack.pipeline.notes import Note, as_notes
from beamtrack.pipeline.sounder.aperture import Wavefront
from beamtrack.pipeline.sounder.pattern import PatternArray
from beamtrack.pipeline.sounder.reading import Reading
from beamtrack.pipeline.sounder.sounder import ENDS, Sounder

from ..reading.sounder.calibration import CREATOR
from ..storage.netcdf import hdf5_file
from ..storage.ownership import replace_own

CALIBRATION_FILE = "calibration.h5"
RESPONSES = (
    "calibration_subcarrier",
    *(f"{kind}_{end}" for kind in ("calibration", "coupling", "port_gain") for end in ENDS),
)


def calibration_arrays(sounder: Sounder, declared: Sounder | None) -> dict[str, Any]:
    """All of a sounder's calibration by its names in the file, and what differs from `declared`."""
    arrays = {name: getattr(sounder, name) for name in RESPONSES}
    for name, live in zip(ENDS, sounder.live, strict=True):
        arrays[f"dead_{name}"] = None if live.all() else (~live).astype(np.uint8)
        pattern = getattr(sounder, name)
        if isinstance(pattern, PatternArray) and pattern is not getattr(declared, name, None):
            values = pattern.values
            arrays[f"pattern_{name}"] = values if pattern.polarizations > 1 else values[:, 0]
            arrays[f"pattern_{name}_zenith"] = pattern.zenith
            arrays[f"pattern_{name}_azimuth"] = pattern.azimuth
    if (spacing := sounder.element_spacing) and spacing != getattr(declared, "element_spacing", 0):
        arrays["element_spacing"] = np.atleast_1d(spacing)
    if any(sounder.pointing_std):
        arrays["pointing_std"] = np.array(sounder.pointing_std)
    return {name: value for name, value in arrays.items() if value is not None}


def write_calibration(links: Mapping[str, tuple[Sounder, Sounder]], path: Path, maker: str) -> None:
    """Write each station's calibrated sounder, given with its declared one.

    A station without a name is the root of the file. `maker` is the command that writes it.
    """
    with replace_own(path, maker) as draft, hdf5_file(draft, "w") as file:
        file.attrs["creator"] = CREATOR
        for name, (sounder, declared) in links.items():
            group = file.create_group(f"stations/{name}") if name else file
            flat = {"calibration_subcarrier": np.ones(len(sounder.frequency), complex)}
            # A pattern or a spacing may be an earlier file's, which this one is to replace.
            original = None if any(declared.pointing_std) else declared
            group["frequency"] = sounder.frequency
            group.update(calibration_arrays(sounder, original) or flat)


def stored_calibration(calibration: Calibration, link: int, declared: Sounder) -> dict[str, Any]:
    """A link's calibration as arrays for a cache, as far as it differs from `declared`."""
    sounder = calibration.sounder
    before = calibration_arrays(declared, declared)
    arrays = {
        name: value
        for name, value in calibration_arrays(sounder, declared).items()
        if not np.array_equal(value, before.get(name))  # type: ignore[arg-type]
    }
    arrays |= {f"correction/{name}": value for name, value in calibration.corrections.items()}
    arrays |= {f"reading/{name}": value for name, value in calibration.reading.steps.items()}
    notes = [(str(note), note.cause) for note in as_notes(calibration.notes)]
    facts = [
        notes,
        calibration.pointing,
        calibration.removed,
        sounder.incoherent,
        sounder.wavefront,
    ]
    return {f"{link}/{name}": v for name, v in (arrays | {"facts": json.dumps(facts)}).items()}


def restored_calibration(stored: dict[str, Any], link: int, declared: Sounder) -> Calibration:
    """The reverse of `stored_calibration`; with `declared` itself if nothing differs."""
    own = {k.partition("/")[2]: v for k, v in stored.items() if k.startswith(f"{link}/")}
    notes, pointing, removed, incoherent, wavefront = json.loads(str(own["facts"]))
    fields = {name: own[name] for name in RESPONSES if name in own}
    for end in ENDS:
        if f"dead_{end}" in own:
            fields[f"dead_{end}"] = tuple(np.flatnonzero(own[f"dead_{end}"]))
        if f"pattern_{end}" in own:
            pattern = getattr(declared, end)
            fields[end] = replace(
                pattern, values=own[f"pattern_{end}"].reshape(pattern.values.shape)
            )
    if "element_spacing" in own:
        fields["element_spacing"] = tuple(own["element_spacing"])
    if incoherent != declared.incoherent:
        fields["incoherent"] = incoherent
    if wavefront != declared.wavefront:
        fields["wavefront"] = Wavefront(wavefront)
    return Calibration(
        sounder=replace(declared, **fields) if fields else declared,
        notes=tuple(Note(*note) for note in notes),
        pointing=tuple(pointing),
        removed=removed,
        corrections={k.partition("/")[2]: v for k, v in own.items() if k.startswith("correction/")},
        reading=Reading(
            **{k.partition("/")[2]: v for k, v in own.items() if k.startswith("reading/")}
        ),
    )
