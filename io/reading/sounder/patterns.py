"""Antenna patterns as labs keep them: any axis order, either angle unit, a file for each port."""

from dataclasses import dataclass, replace
from itertools import permutations
from math import prod
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT, ComplexArray, FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import unit_vector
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
from .subcarriers import read_frequency

PATTERN_AXES = ("frequency", "port", "polarization", "zenith", "azimuth")
GRID_NAMES = {
    "zenith": ("zenith", "theta"),
    "elevation": ("elevation",),
    "azimuth": ("azimuth", "phi"),
}
ONE_POLARIZATION = 1e-3  # of the energy: a component under this is below any chamber's floor
OTHER_BAND = 0.02  # of the carrier: over this a pattern is of another channel, and beams squint
ELEMENT_MODES = 12  # Fourier modes that an element's own pattern adds to those of its position


@dataclass(frozen=True, eq=False, kw_only=True)
class _Grid:
    """A pattern as one file holds it.

    Attributes:
        values: (port, polarization, zenith, azimuth).
        zenith: rad.
        azimuth: rad.
        positions: m, (port, 3), if each port's values are about its own phase centre.
        beams: The codebook that the file puts behind them.
        wavelength: m, if the file states its frequency.
    """

    values: ComplexArray
    zenith: FloatArray
    azimuth: FloatArray
    positions: FloatArray | None = None
    beams: ComplexArray | None = None
    wavelength: float | None = None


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
    given, grids = given or PatternLayout(), list[_Grid]()
    files = () if given.file is None else find_files(given.file)
    for path in files:
        with open_store(path) as source:
            grids.append(_read_grid(source, end, given, ports // len(files), wavelength, notes))
            if not _alike(grids[-1], grids[0]):
                raise InputError(f"its angles differ from those of {files[0]}: export all alike")
    if store is not None and not grids:
        grids = [_read_grid(store, end, given, ports, wavelength, notes)]
    grid = _joined(grids)
    with naming(f"the {end} pattern" + (f" in {files[0]}" if files else "")):
        grid = _measured(_polarized(grid, given, end, notes), end, notes)
        positions = grid.positions if positions is None else positions
        if positions is not None:
            grid = _placed(grid, positions, wavelength or grid.wavelength)
        return PatternArray.from_grid(grid.values, grid.zenith, grid.azimuth, grid.beams)


def _read_grid(
    store: Store,
    end: str,
    given: PatternLayout,
    ports: int,
    wavelength: float | None,
    notes: list[str],
) -> _Grid:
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
    return _Grid(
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


def _alike(grid: _Grid, first: _Grid) -> bool:
    return grid.values.shape[1:] == first.values.shape[1:] and all(
        np.allclose(ours, theirs, 0, SAME_ANGLE)
        for ours, theirs in ((grid.zenith, first.zenith), (grid.azimuth, first.azimuth))
    )


def _joined(grids: list[_Grid]) -> _Grid:
    """The ports of several files, one after another."""
    if len(grids) == 1:
        return grids[0]
    from scipy.linalg import block_diag

    joined = replace(grids[0], values=np.concatenate([grid.values for grid in grids]))
    if any(grid.positions is not None for grid in grids):
        places = [
            np.zeros((len(g.values), 3)) if g.positions is None else g.positions for g in grids
        ]
        joined = replace(joined, positions=np.concatenate(places))
    if any(grid.beams is not None for grid in grids):
        beams = [np.eye(len(g.values)) if g.beams is None else g.beams for g in grids]
        joined = replace(joined, beams=block_diag(*beams))
    return joined


def _polarized(grid: _Grid, given: PatternLayout, end: str, notes: list[str]) -> _Grid:
    """With the components that the user chose, or else those that hold anything."""
    if grid.values.shape[1] != 2 or given.polarization == "both":
        return grid
    energy = np.nansum(abs(grid.values) ** 2, axis=(0, 2, 3))
    if given.polarization is None and energy.min() >= ONE_POLARIZATION * energy.max():
        return grid
    kept = (
        ("theta", "phi").index(given.polarization) if given.polarization else int(energy.argmax())
    )
    if given.polarization is None:
        notes.append(
            f"The {end} pattern is polarized along {('theta', 'phi')[kept]} alone, so only that "
            "component is used."
        )
    return replace(grid, values=grid.values[:, kept : kept + 1])


def _measured(grid: _Grid, end: str, notes: list[str]) -> _Grid:
    """Without the angles at which nothing was measured. A port without any value is silent."""
    finite = np.isfinite(grid.values)
    if finite.all() or not finite.any():
        return grid
    alive = np.asarray(finite.any(axis=(1, 2, 3)))
    known: Any = finite[alive].all(axis=(0, 1))
    rows, columns = known.any(axis=1), known.any(axis=0)
    # Ragged edges: give up the row or the column with the largest share of holes, until none has.
    while rows.any() and columns.any() and not (inner := known[np.ix_(rows, columns)]).all():
        along = int(inner.mean(axis=0).min() < inner.mean(axis=1).min())
        kept = columns if along else rows
        kept[np.flatnonzero(kept)[inner.mean(axis=1 - along).argmin()]] = False
    if not (rows.any() and columns.any()):
        raise InputError("no direction has a value for every port: mend its NaN values")
    if not (rows.all() and columns.all()):
        notes.append(
            f"The {end} pattern has NaN values, so {np.count_nonzero(~rows)} of its zenith angles "
            f"and {np.count_nonzero(~columns)} of its azimuths are left out."
        )
    values = np.where(alive[:, None, None, None], grid.values, 0)[:, :, rows][..., columns]
    return replace(grid, values=values, zenith=grid.zenith[rows], azimuth=grid.azimuth[columns])


def _placed(grid: _Grid, positions: FloatArray, wavelength: float | None) -> _Grid:
    """Each element's pattern times its position's phase, on a grid that is fine enough for that."""
    if len(grid.values) not in (1, len(positions)):
        raise InputError(
            f"it has {len(grid.values)} elements, but there are {len(positions)} positions: give "
            "one pattern for all elements, or one for each"
        )
    if wavelength is None:
        raise InputError("its elements' positions need the wavelength: give carrier_frequency too")
    wave = 2 * np.pi * positions / wavelength
    step = np.pi / (1.5 * (np.linalg.norm(wave, axis=1).max() + ELEMENT_MODES))
    size = len(positions) * grid.values.shape[1] * 2 * (np.pi / step) ** 2
    check_limit(
        "entries of the array's pattern", int(size), MAX_ENTRIES, "check the positions' unit"
    )
    zenith, values = _refined(grid.zenith, grid.values, 2, step)
    azimuth, values = _refined(grid.azimuth, values, 3, step)
    phase = np.tensordot(wave, unit_vector(*np.meshgrid(azimuth, zenith)), (1, 2))
    values = values * np.exp(1j * phase)[:, None].astype(np.complex64)
    return replace(grid, values=values, zenith=zenith, azimuth=azimuth)


def _refined(
    angles: FloatArray, values: ComplexArray, axis: int, step: float
) -> tuple[FloatArray, ComplexArray]:
    """Values on a grid of at most `step`. A spline serves for an element's own pattern."""
    from scipy.interpolate import CubicSpline

    angles, order = np.unique(angles, return_index=True)
    values, widest = np.take(values, order, axis), np.diff(angles).max(initial=0)
    if widest <= step:
        return angles, values
    if axis == 3 and SAME_ANGLE < 2 * np.pi - np.ptp(angles) <= widest + SAME_ANGLE:
        angles, values = (
            np.r_[angles, angles[0] + 2 * np.pi],
            np.concatenate([values, values[..., :1]], 3),
        )
    fine = np.linspace(angles[0], angles[-1], int(np.ceil(np.ptp(angles) / step)) + 1)
    return fine, CubicSpline(angles, values, axis)(fine)
