"""Antenna patterns as labs keep them: any axis order, either angle unit, a file for each port."""

from itertools import permutations
from math import prod
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT, FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.pattern import SAME_ANGLE, PatternArray

from .. import units
from ..config.layout import Axes, PatternLayout
from ..containers.complex_values import complex_values, polar_form
from ..containers.files import find_files
from ..containers.named_arrays import Entry, Store, read_complex, read_vector
from ..containers.stacks import as_pattern
from ..formats import open_store
from ..limits import MAX_ENTRIES, check_limit
from ..messages import naming
from .axes import PAIR, Arrangement, arrange, axis_names
from .pattern_grid import (
    PatternGrid,
    at_positions,
    joined_ports,
    same_angles,
    with_polarizations,
    without_holes,
)
from .subcarriers import read_frequency

PATTERN_AXES = ("frequency", "port", "polarization", "zenith", "azimuth")
GRID_NAMES = {
    "zenith": ("zenith", "theta"),
    "elevation": ("elevation",),
    "azimuth": ("azimuth", "phi"),
}
OTHER_BAND = 0.02  # of the carrier: over this a pattern is of another channel, and beams squint


def read_pattern(
    store: Store | None,
    end: str,
    given: PatternLayout | None,
    ports: int,
    positions: FloatArray | None,
    wavelength: float | None,
    notes: list[str],
) -> PatternArray:
    """The pattern of "tx" or "rx", from the recording or from the files that the user names.

    Args:
        store: The recording, which is not needed if `given` names files.
        end: "tx" or "rx".
        given: What the user says about it.
        ports: How many it should have, which may tell its axes apart.
        positions: m, (element, 3), if it gives the elements' patterns each about its own place.
        wavelength: m, if it is known.
        notes: Gains what was assumed.
    """
    given, grids = given or PatternLayout(), list[PatternGrid]()
    files = () if given.file is None else find_files(given.file)
    for path in files:
        with open_store(path) as source:
            grids.append(_read_grid(source, end, given, ports // len(files), wavelength, notes))
            if not same_angles(grids[-1], grids[0]):
                raise InputError(f"its angles differ from those of {files[0]}: export all alike")
    if store is not None and not grids:
        grids = [_read_grid(store, end, given, ports, wavelength, notes)]
    grid = joined_ports(grids)
    with naming(f"the {end} pattern" + (f" in {files[0]}" if files else "")):
        grid = without_holes(with_polarizations(grid, given, end, notes), end, notes)
        positions = grid.positions if positions is None else positions
        if positions is not None:
            grid = at_positions(grid, positions, wavelength or grid.wavelength)
        return PatternArray.from_grid(grid.values, grid.zenith, grid.azimuth, grid.beams)


def _read_grid(
    store: Store,
    end: str,
    given: PatternLayout,
    ports: int,
    wavelength: float | None,
    notes: list[str],
) -> PatternGrid:
    usual = "pattern" if store.find("pattern") and not store.find(f"pattern_{end}") else None
    stated = given.dataset or usual or f"pattern_{end}"
    names = given.parts or ((stated,) if isinstance(stated, str) else stated)
    entries = [store.entry(as_pattern(store, name)) for name in names]
    first = entries[0]
    if first.shape != entries[-1].shape:
        raise InputError(f"datasets '{first.name}' and '{entries[-1].name}' must have one shape")
    check_limit(f"entries of '{first.name}'", prod(first.shape), MAX_ENTRIES, "use a coarser grid")

    def beside(*words: str) -> Entry | None:
        folder = first.name[: first.name.rfind("/") + 1]
        heads = (f"{first.name}_", f"{names[0]}_", f"pattern_{end}_", folder)
        return next(filter(None, (store.find(h + word) for h in heads for word in words)), None)

    vertical = "zenith" if given.elevation is None else "elevation"
    if given.zenith is None and beside("zenith") is None and beside("elevation") is not None:
        vertical = "elevation"
    listed: dict[str, Any] = {}
    for axis, key in (("zenith", vertical), ("azimuth", "azimuth")):
        value = getattr(given, key)
        listed[axis] = (
            store.entry(value) if isinstance(value, str) else value or beside(*GRID_NAMES[key])
        )
        if listed[axis] is None:
            raise InputError(
                f"the {key} angles of the pattern '{first.name}' are missing: add the dataset "
                f"pattern_{end}_{key}, or give {key} under [{end}.pattern] in a TOML file"
            )
    known = {axis: prod(grid.shape) for axis, grid in listed.items() if isinstance(grid, Entry)}
    paired = not given.parts and not first.is_complex
    arrangement = _arrangement(store, first, given.axes, known, ports, end, paired=paired)
    parts = [arrangement.read(entry) for entry in entries]
    if PAIR in arrangement.sizes:
        parts = [complex_values([part[..., 0], part[..., 1]], None) for part in parts]
    polar = polar_form(given, entries)
    values = complex_values(parts, polar) if given.parts else np.concatenate(parts, axis=2)
    zenith, azimuth = (
        _angles(listed[axis], key, values.shape[place], given, end)
        for axis, key, place in (("zenith", vertical, 3), ("azimuth", "azimuth", 4))
    )
    # A recording's own `frequency`, beams and positions are not the pattern's.
    own = given.file is not None and store.find("channel") is None
    band = store.find(f"{first.name}_frequency") or (beside("frequency") if own else None)
    places, beams = (beside(name) if own else None for name in ("phase_centres", "codebook"))
    bands = None if band is None else read_frequency(band, None)
    if wavelength is None and bands is not None and len(bands) == 1:
        wavelength = SPEED_OF_LIGHT / bands[0]
    values = values[_nearest(bands, len(values), wavelength, end, notes)]
    return PatternGrid(
        values=values.conj() if given.conjugate else values,
        zenith=np.pi / 2 - zenith if vertical == "elevation" else zenith,
        azimuth=azimuth,
        positions=None if places is None else places.read(),
        beams=None if beams is None else read_complex(beams, 2),
        wavelength=wavelength,
    )


def _arrangement(
    store: Store,
    entry: Entry,
    axes: Axes | None,
    known: dict[str, int],
    ports: int,
    end: str,
    *,
    paired: bool,
) -> Arrangement:
    """The user's axes, or the usual ones, or the only order that the lengths allow."""
    if axes is None and entry.labels and set(entry.labels) <= {*PATTERN_AXES, PAIR}:
        axes = entry.labels
    if axes is None:
        paired = paired and len(entry.shape) > 3 and entry.shape[-1] == 2
        shape = entry.shape[:-1] if paired else entry.shape
        shape += (1,) * (3 - len(shape)) if store.column_major and known.get("azimuth") == 1 else ()
        names = {2: PATTERN_AXES[3:], 3: ("port", *PATTERN_AXES[3:]), 4: PATTERN_AXES[1:]}
        orders = [
            order
            for order in permutations(names.get(len(shape), ()))
            if order
            and all(
                known.get(a, n) == n and (a != "polarization" or n <= 2)
                for a, n in zip(order, shape, strict=True)
            )
        ]
        exact = [
            order for order in orders if "port" in order and shape[order.index("port")] == ports
        ]
        orders = exact or orders
        if orders and (len(orders) == 1 or orders[0] == names[len(shape)]):
            axes = (*orders[0], PAIR) if paired else orders[0]
        else:
            lengths = "".join(f", with {length} {axis} angles" for axis, length in known.items())
            raise InputError(
                f"the pattern '{entry.name}' has shape {entry.shape}{lengths}: store (port, "
                "zenith, azimuth) or (port, 2, zenith, azimuth), or name its axes under "
                f"[{end}.pattern]"
            )
    axes = tuple(
        a.lower().replace("elevation", "zenith") if isinstance(a, str) else a for a in axes
    )
    if PAIR in axis_names(axes) and entry.is_complex:
        raise InputError(
            f"the pattern '{entry.name}' gets its imaginary part twice: check its axes"
        )
    return arrange(entry, axes, PATTERN_AXES, {"polarization": 2} | known, stated=True, store=store)


def _angles(
    listed: Entry | tuple[float, ...], key: str, count: int, given: PatternLayout, end: str
) -> FloatArray:
    """One axis's angles in rad; two numbers are the first and the last of even steps."""
    name, unit = f"{end}.pattern.{key}", str(given.angle_unit or "")
    if isinstance(listed, Entry):
        name, own = f"dataset '{listed.name}'", (listed.unit or "").lower()
        unit = own if own in units.ANGLE else unit
        values = read_vector(listed, count, f"{key} angles of the pattern").astype(float)
    elif len(listed) not in (2, count):
        raise InputError(f"{name} lists {len(listed)} angles: give all {count}, or [first, last]")
    else:
        values = (
            np.linspace(listed[0], listed[1], count) if len(listed) != count else np.array(listed)
        )
    radians = values * units.ANGLE[unit or "rad"]
    span = f"{name} runs from {values.min():.4g} to {values.max():.4g}"
    if not unit and not abs(values).max() <= 2 * np.pi + SAME_ANGLE:
        raise InputError(
            f'{span}: give radians, or for degrees set angle_unit = "deg" under [{end}.pattern]'
        )
    if key != "azimuth":
        centre = np.pi / 2 * (key == "zenith")
        if not (abs(radians - centre) <= np.pi / 2 + SAME_ANGLE).all():
            other = "elevation" if key == "zenith" else "zenith"
            raise InputError(
                f"{span}, but a zenith runs from 0 (up) to 180 degrees and an elevation from -90 "
                f"to 90: check the unit, or name it as {other} under [{end}.pattern]"
            )
    return radians


def _nearest(
    bands: FloatArray | None, count: int, wavelength: float | None, end: str, notes: list[str]
) -> int:
    """Which of a pattern's frequencies is closest to the carrier."""
    if bands is None or wavelength is None or len(bands) != count:
        if count > 1:
            raise InputError(
                f"the {end} pattern is given at {count} frequencies: give them as its dataset "
                "'frequency' and the recording a carrier, or take one by its index in axes"
            )
        return 0
    carrier = SPEED_OF_LIGHT / wavelength
    best = int(abs(bands - carrier).argmin())
    if abs(bands[best] / carrier - 1) > OTHER_BAND:
        notes.append(
            f"The {end} pattern is for {bands[best] / 1e9:.6g} GHz, but the carrier is "
            f"{carrier / 1e9:.6g} GHz, so angles may be biased."
        )
    return best
