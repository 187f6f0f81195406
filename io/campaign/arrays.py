"""A sounder as the labelled variables of a campaign."""

from typing import Any

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import SPATIAL_AXES, SPEED_OF_LIGHT
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.manifold import ArrayManifold, UniformArray
from beamtrack.pipeline.sounder.pattern import PatternArray
from beamtrack.pipeline.sounder.sounder import ENDS, Sounder
from beamtrack.pipeline.sounder.spherical import ElementArray

from ..reading.sounder.axes import CHANNEL_AXES, PORT_AXES, STORED_ORDER

# The attributes of a campaign that the readers use.
STATED = (
    "carrier_frequency",
    "element_spacing",
    "noise_variance",
    "mobile",
    "incoherent",
    "pointing_std",
)


def about(long_name: str, units: str = "1") -> dict[str, str]:
    """A variable's attributes."""
    return {"long_name": long_name, "units": units}


def in_stored_order(variable: xr.Variable) -> xr.Variable:
    """With its axes in the order of a campaign file."""
    if not set(variable.dims) <= set(STORED_ORDER):
        return variable
    return variable.transpose(*STORED_ORDER, missing_dims="ignore")


def sounder_variables(sounder: Sounder) -> dict[str, Any]:
    """All that a sounder holds but its subcarriers and its attributes."""
    variables: dict[str, Any] = {}
    for axis, matrix in zip(SPATIAL_AXES, sounder.beams, strict=False):
        if not np.array_equal(matrix, np.eye(len(matrix))):
            variables[f"beams_{axis}"] = ((f"{axis}_element", axis), matrix, about("beam matrix"))
    axes = (CHANNEL_AXES if sounder.uniform else PORT_AXES)[1:-1]
    for place, end in enumerate(ENDS):
        array, ports = sounder.arrays[place], tuple(a for a in axes if a.startswith(end))
        shape = [sounder.shape[axes.index(axis)] for axis in ports]
        elements = tuple(f"{axis}_element" for axis in ports)
        if not sounder.uniform:
            elements = ports if array.beams is None else (f"{end}_element",)
            variables |= _array_variables(array, end, elements[0], sounder.carrier_frequency)
        measured, coupling, gain = (
            getattr(sounder, f"{name}_{end}") for name in ("calibration", "coupling", "port_gain")
        )
        if measured is not None:
            dims = (*elements, "subcarrier")[: measured.ndim]
            variables[f"calibration_{end}"] = (dims, measured, about("measured response"))
        if coupling is not None:
            dims = (f"{end}_coupled_to", f"{end}_coupled_from")
            variables[f"coupling_{end}"] = (dims, coupling, about("mutual coupling"))
        if gain is not None:
            variables[f"port_gain_{end}"] = (ports, gain.reshape(shape), about("gain of the port"))
        if not (live := sounder.live[place]).all():
            dead = (~live).reshape(shape).astype(np.int8)
            variables[f"dead_{end}"] = (ports, dead, about("1 for a port that is left out"))
    if (shared := sounder.calibration_subcarrier) is not None:
        variables["calibration_subcarrier"] = ("subcarrier", shared, about("measured response"))
    if sounder.port_time is not None:
        variables["port_time"] = (axes, sounder.port_time, about("time within the snapshot", "s"))
    return variables


def _array_variables(
    array: ArrayManifold, end: str, element: str, carrier: float | None
) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    if array.beams is not None:
        variables[f"beams_{end}"] = ((element, f"{end}_port"), array.beams, about("codebook"))
    if isinstance(array, PatternArray):
        return variables | _pattern_variables(array, "pattern", end, (element,))
    if isinstance(array, ElementArray):
        places = array.positions
        if isinstance(array.pattern, PatternArray):
            variables |= _pattern_variables(array.pattern, "element_pattern", end, ())
        if array.rotations is not None:
            turns = (element, "array_axis", "element_axis"), array.rotations
            variables[f"element_rotations_{end}"] = (*turns, about("element to array"))
    elif isinstance(array, UniformArray) and carrier is not None:
        steps = np.array(array.scale) * SPEED_OF_LIGHT / (2 * np.pi * carrier)
        places = np.c_[np.zeros(array.elements), array.index.T * steps]
    else:
        raise InputError(f"the {end} array can be stored only as a pattern, or with a carrier")
    if places.any() or variables:
        variables[f"elements_{end}"] = ((element, "array_axis"), places, about("position", "m"))
    return variables


def _pattern_variables(
    pattern: PatternArray, kind: str, end: str, element: tuple[str, ...]
) -> dict[str, Any]:
    """Without the name of an `element` axis, it is one antenna's."""
    name, polarized = f"{kind}_{end}", pattern.polarizations == 2
    dims = (*element, *[f"{end}_polarization"] * polarized, f"{end}_zenith", f"{end}_azimuth")
    values = pattern.values if polarized else pattern.values[:, 0]
    return {name: (dims, values if element else values[0], about("pattern"))} | {
        f"{name}_{axis}": (f"{end}_{axis}", getattr(pattern, axis), about(axis, "rad"))
        for axis in ("zenith", "azimuth")
    }
