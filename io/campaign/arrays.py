"""A sounder as the labelled variables of a campaign, and back."""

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


def campaign_sounder(dataset: xr.Dataset) -> Sounder:
    """The instrument that a campaign's Dataset describes."""
    if isinstance(dataset, xr.DataTree) and not dataset.has_data:
        raise InputError("this campaign has stations: choose one, as in tree['stations/NAME']")
    for name in ("channel", "frequency"):
        if name not in dataset.variables:
            raise InputError(f"the Dataset has no '{name}': make it with campaign_dataset")
    dims = dataset["channel"].dims
    if set(dims) not in (set(CHANNEL_AXES), set(PORT_AXES)):
        raise InputError(
            f"channel has the dimensions {dims}, but needs {CHANNEL_AXES} or {PORT_AXES}: "
            "select with lists, as in isel(snapshot=[0]), to keep a dimension"
        )

    def values(name: str) -> Any:
        if name not in dataset:
            return None
        if "snapshot" in dataset[name].dims:
            raise InputError(
                f"{name} has the dimension snapshot, as after `where`, but a sounder does not "
                "change: select with sel or isel, as in sel(snapshot=campaign.time > 1)"
            )
        return in_stored_order(dataset[name].variable).values

    found: dict[str, Any] = {name: values(name) for name in ("calibration_subcarrier", "port_time")}
    for end in ENDS:
        gain, dead = values(f"port_gain_{end}"), values(f"dead_{end}")
        found |= {name: values(name) for name in (f"calibration_{end}", f"coupling_{end}")}
        found[f"port_gain_{end}"] = None if gain is None else gain.ravel()
        found[f"dead_{end}"] = () if dead is None else tuple(np.flatnonzero(dead))
        if f"{end}_port" not in dims:
            continue
        beams, places = values(f"beams_{end}"), values(f"elements_{end}")
        grid, own = (
            [values(f"{name}_{end}{part}") for part in ("", "_zenith", "_azimuth")]
            for name in ("pattern", "element_pattern")
        )
        if grid[0] is not None:
            found[end] = PatternArray.from_grid(grid[0], grid[1], grid[2], beams)
        else:
            found[end] = ElementArray(
                np.zeros((1, 3)) if places is None else places,
                beams,
                pattern=None
                if own[0] is None
                else PatternArray.from_grid(own[0][None], own[1], own[2]),
                rotations=values(f"element_rotations_{end}"),
            )
        if found[end].ports != (ports := dataset.sizes[f"{end}_port"]):
            raise InputError(
                f"channel has {ports} {end} ports: give pattern_{end} or elements_{end}"
            )
    if "tx_y" in dims:
        for axis in SPATIAL_AXES:
            if f"beams_{axis}" not in dataset and (np.diff(dataset[axis]) != 1).any():
                raise InputError(
                    f"the elements of {axis} are no neighbours: select a slice of them"
                )
        beams = ((values(f"beams_{axis}"), dataset.sizes[axis]) for axis in SPATIAL_AXES)
        found["beams"] = tuple(np.eye(size) if matrix is None else matrix for matrix, size in beams)
    for name in ("carrier_frequency", "element_spacing", "incoherent"):
        found[name] = dataset.attrs.get(name)
    found["pointing_std"] = tuple(dataset.attrs.get("pointing_std", (0.0, 0.0)))
    return Sounder(frequency=dataset["frequency"].values, **found)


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
            dims = (element, "array_axis", "element_axis")
            variables[f"element_rotations_{end}"] = (
                dims,
                array.rotations,
                about("element to array"),
            )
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
