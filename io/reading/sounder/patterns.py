"""Antenna patterns as labs keep them: any axis order, either angle unit, a file for each port."""

from itertools import permutations
from math import prod
from typing import Any, NamedTuple

import numpy as np

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT, FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.pattern import SAME_ANGLE, PatternArray

from .. import units
from ..config.layout import Axes, PatternLayout
from ..containers.complex_values import complex_values, polar_form
from ..containers.files import find_files
from ..containers.named_arrays import Entry, Store, array_entry, read_complex, read_vector
from ..containers.stacks import as_pattern
from ..formats import open_store, verify_checksums
from ..limits import MAX_ENTRIES, check_limit
from ..messages import naming
from .axes import PAIR, arrange, axis_names, renamed
from .pattern_grid import PatternGrid, at_positions, joined_ports, with_polarizations, without_holes
from .subcarriers import read_frequency

PATTERN_AXES = ("frequency", "port", "polarization", "zenith", "azimuth")
OTHER_NAMES = {"zenith": "theta", "azimuth": "phi"}
OTHER_BAND = 0.02  # of the carrier: over this a pattern is of another channel, and beams squint


class PatternReader(NamedTuple):
    """Reads the pattern of one end.

    Attributes:
        end: "tx" or "rx".
        given: What the user says about it.
        wavelength: m, if it is known.
        notes: Gains what was assumed.
        name: Of its table in a TOML file, and before the end in its dataset's name.
    """

    end: str
    given: PatternLayout
    wavelength: float | None
    notes: list[str]
    name: str = "pattern"

    def read(self, store: Any, ports: int, positions: FloatArray | None = None) -> PatternArray:
        """The pattern in the files that the user names, or else in the recording.

        Args:
            store: The recording, which is not needed if there are such files.
            ports: How many it should have, which may tell its axes apart.
            positions: m, (element, 3), if it gives the elements' patterns each about its own place.
        """
        end, given, _, notes, _ = self
        files = () if given.file is None else find_files(given.file)
        grids = [] if files else [self._grid(store, ports)]
        for path in files:
            verify_checksums(path)
            with open_store(path) as source:
                grids.append(self._grid(source, ports // len(files)))
                if not grids[-1].lies_like(grids[0]):
                    raise InputError(f"its angles differ from those of {files[0]}: export alike")
        with naming(f"the {end} pattern" + (f" in {files[0]}" if files else "")):
            grid = with_polarizations(joined_ports(grids), given.polarization)
            grid = without_holes(grid, end, notes)
            if positions is not None or grid.positions.any():
                grid = at_positions(grid, grid.positions if positions is None else positions)
            return PatternArray.from_grid(grid.values, grid.zenith, grid.azimuth, grid.beams)

    def _grid(self, store: Store, ports: int) -> PatternGrid:
        end, given, wavelength, _, title = self
        usual = "pattern" if store.find("pattern") and not store.find(f"{title}_{end}") else None
        stated = given.dataset or usual or f"{title}_{end}"
        names = given.parts or ((stated,) if isinstance(stated, str) else stated)
        entries = [store.entry(as_pattern(store, name)) for name in names]
        first = entries[0]
        if first.shape != entries[-1].shape:
            raise InputError(f"'{first.name}' and '{entries[-1].name}' must have one shape")
        check_limit(f"entries of '{first.name}'", prod(first.shape), MAX_ENTRIES, "store fewer")

        def beside(*words: str) -> Entry | None:
            folder = first.name[: first.name.rfind("/") + 1]
            heads = (f"{first.name}_", f"{names[0]}_", f"{title}_{end}_", folder)
            return next(filter(None, (store.find(h + word) for h in heads for word in words)), None)

        level = given.elevation or (not (given.zenith or beside("zenith")) and beside("elevation"))
        keys = {"zenith": "elevation" if level else "zenith", "azimuth": "azimuth"}
        listed: dict[str, Any] = {}
        for axis, key in keys.items():
            value = getattr(given, key) or beside(key, OTHER_NAMES.get(key, key))
            listed[axis] = store.entry(value) if isinstance(value, str) else value
            if value is None:
                raise InputError(
                    f"the {key} angles of the pattern '{first.name}' are missing: add the dataset "
                    f"{title}_{end}_{key}, or give {key} under [{end}.{title}] in a TOML file"
                )
        known = {axis: prod(grid.shape) for axis, grid in listed.items() if isinstance(grid, Entry)}
        axes = given.axes or self._axes(store, first, known, ports)
        axes = renamed(axes, "elevation", "zenith")
        if PAIR in axis_names(axes) and first.is_complex:
            raise InputError(f"'{first.name}' gets its imaginary part twice: check its axes")
        found = arrange(store, first, axes, PATTERN_AXES, {"polarization": 2} | known, True)
        parts, polar = [*map(found.read, entries)], polar_form(given, entries)
        values = complex_values(parts, polar) if given.parts else np.concatenate(parts, axis=2)
        zenith, azimuth = map(self._angles, listed.values(), keys.values(), values.shape[3:])
        # A recording's own `frequency`, beams and positions are not the pattern's.
        own = given.file is not None and store.find("channel") is None
        band = store.find(f"{first.name}_frequency") or (own and beside("frequency"))
        places, beams = (own and beside(name) for name in ("phase_centres", "codebook"))
        bands = read_frequency(band, None) if band else np.zeros(0)
        if wavelength is None and len(bands) == 1:
            wavelength = SPEED_OF_LIGHT / bands[0]
        values = values[self._nearest(bands, len(values))]
        positions = places.read() if places else np.zeros((len(values), 3))
        if places and places.unit == "wavelengths":
            positions = positions * (wavelength := wavelength or 1.0)
        return PatternGrid(
            values=values.conj() if given.conjugate else values,
            zenith=np.pi / 2 - zenith if level else zenith,
            azimuth=azimuth,
            positions=positions,
            beams=read_complex(beams, 2) if beams else None,
            wavelength=wavelength,
        )

    def _axes(self, store: Store, entry: Entry, known: dict[str, int], ports: int) -> Axes:
        """The file's own axes, or the usual ones, or the only order that the lengths allow."""
        if entry.labels and set(entry.labels) <= {*PATTERN_AXES, PAIR}:
            return entry.labels
        paired = not (self.given.parts or entry.is_complex) and entry.shape[3:][-1:] == (2,)
        shape = entry.shape[:-1] if paired else entry.shape
        shape += (1,) * (3 - len(shape)) if store.column_major and known.get("azimuth") == 1 else ()
        first = 1 + (self.name != "pattern" and len(shape) == 3 and 2 in shape)  # one antenna's
        usual = PATTERN_AXES[first:3][: max(len(shape) - 2, 0)] + PATTERN_AXES[3:]
        tried = [dict(zip(order, shape, strict=False)) for order in permutations(usual)]
        tried = [t for t in tried if known.items() <= t.items() and t.get("polarization", 1) <= 2]
        orders = [tuple(t) for t in [t for t in tried if t.get("port") == ports] or tried]
        if len(shape) == len(usual) and (len(orders) == 1 or usual in orders):
            return orders[0] + (PAIR,) * paired
        lengths = "".join(f", with {length} {axis} angles" for axis, length in known.items())
        raise InputError(
            f"the pattern '{entry.name}' has shape {entry.shape}{lengths}: store (port, zenith, "
            f"azimuth) or (port, 2, zenith, azimuth), or name its axes under "
            f"[{self.end}.{self.name}]"
        )

    def _angles(self, listed: Entry | tuple[float, ...], key: str, count: int) -> FloatArray:
        """One axis's angles in rad; two numbers are the first and the last of even steps."""
        table = f"{self.end}.{self.name}"
        if not isinstance(listed, Entry):
            steps = np.linspace(listed[0], listed[-1], count) if len(listed) == 2 else listed
            listed = array_entry(f"{table}.{key}", steps)
        values = read_vector(listed, count, f"{key} angles of the pattern").astype(float)
        unit = own if (own := (listed.unit or "").lower()) in units.ANGLE else self.given.angle_unit
        radians = values * units.ANGLE[unit or "rad"]
        span = f"'{listed.name}' runs from {values.min():.4g} to {values.max():.4g}"
        if not unit and not abs(values).max() <= 2 * np.pi + SAME_ANGLE:
            raise InputError(f'{span}: give radians, or set angle_unit = "deg" under [{table}]')
        centre, other = (np.pi / 2, "elevation") if key == "zenith" else (0, "zenith")
        if key != "azimuth" and not (abs(radians - centre) <= np.pi / 2 + SAME_ANGLE).all():
            raise InputError(
                f"{span}, but a zenith runs from 0 (up) to 180 degrees and an elevation from -90 "
                f"to 90: check the unit, or name it as {other} under [{table}]"
            )
        return radians

    def _nearest(self, bands: FloatArray, count: int) -> int:
        """Which of a pattern's frequencies is closest to the carrier."""
        if self.wavelength is None or len(bands) != count:
            if count > 1:
                raise InputError(
                    f"the {self.end} pattern is given at {count} frequencies: give them as its "
                    "dataset 'frequency' and the recording a carrier, or take one by its index"
                )
            return 0
        carrier = SPEED_OF_LIGHT / self.wavelength
        best = int(abs(bands - carrier).argmin())
        if abs(bands[best] / carrier - 1) > OTHER_BAND:
            self.notes.append(
                f"The {self.end} pattern is for {bands[best] / 1e9:.6g} GHz, which may bias the "
                f"angles. Give one for the carrier, {carrier / 1e9:.6g} GHz."
            )
        return best
