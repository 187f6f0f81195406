"""The calibration file that a run writes, in the form that `[calibration]` reads."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.pipeline.calibration.results import Calibration
from beamtrack.pipeline.sounder.pattern import PatternArray
from beamtrack.pipeline.sounder.sounder import ENDS, Sounder

from ..reading.sounder.calibration import CREATOR
from ..storage.flat import calibration_of, flattened, nested, sounder_of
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
    """A link's calibration as arrays for a cache, without a sounder that is as `declared`."""
    sounder = None if calibration.sounder is declared else calibration.sounder
    return flattened(vars(calibration) | {"sounder": sounder}, str(link))


def restored_calibration(stored: dict[str, Any], link: int, declared: Sounder) -> Calibration:
    """The reverse of `stored_calibration`. What is unchanged is `declared` itself, or its field."""
    own, changed = nested(stored)[str(link)], {}
    for name, value in (
        sounder_of(own["sounder"]).__getstate__().items() if "sounder" in own else ()
    ):
        ours, theirs = flattened(value), flattened(getattr(declared, name))
        if ours.keys() != theirs.keys() or not all(
            map(np.array_equal, ours.values(), theirs.values())
        ):
            changed[name] = value
    return calibration_of(own, replace(declared, **changed) if changed else declared)
