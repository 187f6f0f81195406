"""The calibration file that a run writes, in the form that `[calibration]` reads."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from beamtrack.pipeline.sounder.pattern import PatternArray
from beamtrack.pipeline.sounder.sounder import ENDS, Sounder

from .folder import replace_own
from .reading.sounder.calibration import CREATOR

CALIBRATION_FILE = "calibration.h5"
RESPONSES = (
    "calibration_subcarrier",
    *(f"{kind}_{end}" for kind in ("calibration", "coupling", "port_gain") for end in ENDS),
)


def calibration_arrays(sounder: Sounder, declared: Sounder) -> dict[str, Any]:
    """All of a sounder's calibration by its names in the file, and what differs from `declared`."""
    arrays = {name: getattr(sounder, name) for name in RESPONSES}
    for name, live in zip(ENDS, sounder.live, strict=True):
        arrays[f"dead_{name}"] = None if live.all() else (~live).astype(np.uint8)
        pattern = getattr(sounder, name)
        if isinstance(pattern, PatternArray) and pattern is not getattr(declared, name):
            values = pattern.values
            arrays[f"pattern_{name}"] = values if pattern.polarizations > 1 else values[:, 0]
            arrays[f"pattern_{name}_zenith"] = pattern.zenith
            arrays[f"pattern_{name}_azimuth"] = pattern.azimuth
    if sounder.element_spacing != declared.element_spacing:
        arrays["element_spacing"] = np.atleast_1d(sounder.element_spacing)  # type: ignore[arg-type]
    return {name: value for name, value in arrays.items() if value is not None}


def write_calibration(links: Mapping[str, tuple[Sounder, Sounder]], path: Path) -> None:
    """Write each station's calibrated sounder, given with its declared one.

    A station without a name is the root of the file.
    """
    with replace_own(path) as draft, h5py.File(draft, "w") as file:
        file.attrs["creator"] = CREATOR
        for name, (sounder, declared) in links.items():
            group = file.create_group(f"stations/{name}") if name else file
            flat = {"calibration_subcarrier": np.ones(len(sounder.frequency), complex)}
            group["frequency"] = sounder.frequency
            group.update(calibration_arrays(sounder, declared) or flat)
