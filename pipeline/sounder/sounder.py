"""The measuring instrument: arrays, codebooks, subcarriers, timing and calibration."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import prod
from typing import Any, Literal

import numpy as np

from ..dtypes import SPATIAL_AXES, SPEED_OF_LIGHT, BoolArray, ComplexArray, FloatArray, IntArray
from ..errors import InputError
from .aperture import Aperture, Wavefront
from .manifold import ArrayManifold, UniformArray
from .parameters import ParameterLayout
from .spherical import ElementArray

GRID_TOLERANCE = 0.02  # of the spacing: how far a listed frequency may lie from its grid point
MAX_GRID = 1 << 17  # subcarriers from the lowest to the highest, gaps included
WIDE = 1.0  # rad of `squint_phase`, a third of a delay cell: more is no small correction
ENDS = ("tx", "rx")


@dataclass(frozen=True, eq=False, kw_only=True)
class Sounder:
    """Everything that maps a path to a snapshot; see docs/conventions.md.

    Give either `beams`, for two uniform rectangular arrays, or `tx` and `rx`. An end's ports are
    diag(port_gain) T^H coupling diag(calibration) a, for its elements' responses a.

    Attributes:
        beams: Beam matrices (T), each (element, beam), for tx_y, tx_z, rx_y and rx_z. An axis in
            element space has the identity.
        frequency: Recorded subcarriers in Hz, ascending, at the carrier or as offsets from it.
            They lie on one even grid, which may have gaps.
        carrier_frequency: Hz, or None if it is not known.
        element_spacing: Of the uniform arrays in m: one number, or those along y and z, or one
            for each of the four axes. None for half a wavelength.
        calibration_tx: Measured response of each element: (y, z) of a uniform array, else
            (element,); with a last axis of subcarriers if it depends on them.
        calibration_rx: The same for the receiver.
        calibration_subcarrier: Measured response that all elements share, (subcarrier,). A
            subcarrier with a zero is left out.
        tx: The transmitter's `ElementArray` or `PatternArray`.
        rx: The receiver's.
        port_time: s from the snapshot's time to when each port pair was sounded, shaped as a
            snapshot without its subcarriers. With it, Doppler shifts are estimated.
        incoherent: "subcarriers" or "ports" if each has a phase of its own that nobody knows.
        coupling_tx: Mutual coupling of the elements, (element, element).
        coupling_rx: The same for the receiver.
        port_gain_tx: Complex gain of each port, (port,); z runs fastest in a uniform array.
        port_gain_rx: The same for the receiver.
        dead_tx: The ports that are left out.
        dead_rx: The same for the receiver.
        pointing_std: The deviation that a learned calibration leaves in each direction cosine, at
            the transmitter and at the receiver.
        wavefront: What paths are fitted as. None stands for exact waves at `wide` arrays and for
            plane ones at others, until the data have decided.
        faults: The `Fault` bits of what calibration found wrong with all snapshots.
        first_tap: s: the delay of a stored impulse response's first tap, where delays then begin.
    """

    beams: tuple[ComplexArray, ...] = ()
    frequency: FloatArray
    carrier_frequency: float | None = None
    element_spacing: float | tuple[float, ...] | None = None
    calibration_tx: ComplexArray | None = None
    calibration_rx: ComplexArray | None = None
    calibration_subcarrier: ComplexArray | None = None
    tx: ArrayManifold | None = None
    rx: ArrayManifold | None = None
    port_time: FloatArray | None = None
    incoherent: Literal["subcarriers", "ports"] | None = None
    coupling_tx: ComplexArray | None = None
    coupling_rx: ComplexArray | None = None
    port_gain_tx: ComplexArray | None = None
    port_gain_rx: ComplexArray | None = None
    dead_tx: tuple[int, ...] = ()
    dead_rx: tuple[int, ...] = ()
    pointing_std: tuple[float, float] = (0.0, 0.0)
    wavefront: Wavefront | None = None
    faults: int = 0
    first_tap: float = 0.0

    def __post_init__(self) -> None:
        beams = tuple(np.ascontiguousarray(matrix, complex) for matrix in self.beams)
        object.__setattr__(self, "beams", beams)
        object.__setattr__(self, "frequency", np.asarray(self.frequency, float))
        self._check_arrays()
        self._check_grid()
        self._check_calibration()
        self._check_ports()

    def __getstate__(self) -> dict[str, Any]:
        """Without the cached tables."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def uniform(self) -> bool:
        """Whether both ends are uniform arrays with a beam matrix for each axis."""
        return bool(self.beams)

    @cached_property
    def arrays(self) -> tuple[ArrayManifold, ArrayManifold]:
        """The transmitter's and the receiver's manifold as declared, without calibration."""
        return self._array(0), self._array(1)

    @cached_property
    def ends(self) -> tuple[ArrayManifold, ArrayManifold]:
        """The same with calibration, unless that depends on the subcarrier; dead ports are zero."""
        return self._calibrated(0), self._calibrated(1)

    @cached_property
    def ports(self) -> tuple[int, int]:
        """Of the transmitter and the receiver."""
        return self.arrays[0].ports, self.arrays[1].ports

    @cached_property
    def live(self) -> tuple[BoolArray, BoolArray]:
        """Which of each end's ports are not dead."""
        tx, rx = (np.arange(count) for count in self.ports)
        return ~np.isin(tx, self.dead_tx), ~np.isin(rx, self.dead_rx)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Of a snapshot: (tx_y, tx_z, rx_y, rx_z, subcarrier) or (tx_port, rx_port, subcarrier)."""
        ports = [matrix.shape[1] for matrix in self.beams] or self.ports
        return (*ports, len(self.frequency))

    @cached_property
    def elements(self) -> tuple[int, ...]:
        """Elements on each spatial axis of `shape`."""
        return tuple(map(len, self.beams)) or tuple(array.elements for array in self.arrays)

    @cached_property
    def layout(self) -> ParameterLayout:
        """The parameters of a path."""
        swept = self.port_time is not None and bool(np.ptp(self.port_time) > 0)
        return ParameterLayout(swept, (self.arrays[0].polarizations, self.arrays[1].polarizations))

    @cached_property
    def observable(self) -> BoolArray:
        """Which of the five frequencies a snapshot says anything about."""
        tx, rx = self.ends
        return np.r_[tx.observable, rx.observable, self.incoherent != "subcarriers"]

    @cached_property
    def as_designed(self) -> bool:
        """Whether neither end has a calibration or a dead port."""
        measured = self.calibration_tx is not None or self.calibration_rx is not None
        return not measured and all(a is b for a, b in zip(self.ends, self.arrays, strict=True))

    def element_response(self, end: int) -> ComplexArray | None:
        """One end's calibration as (element, subcarrier), if it depends on the subcarrier."""
        measured = (self.calibration_tx, self.calibration_rx)[end]
        if measured is None or measured.size == self.arrays[end].elements:
            return None
        return measured.reshape(-1, len(self.frequency))

    @cached_property
    def subcarrier_index(self) -> IntArray:
        """Each recorded subcarrier's place on the even grid, from 0."""
        steps = np.diff(self.frequency)
        unit = np.median(steps[steps < 1.5 * steps.min()])
        return np.r_[0, np.cumsum(np.rint(steps / unit))].astype(np.int64)

    @cached_property
    def grid_size(self) -> int:
        """Subcarriers from the lowest to the highest, gaps included."""
        return int(self.subcarrier_index[-1]) + 1

    @cached_property
    def fft_size(self) -> int:
        """The grid, padded to a length that transforms fast."""
        if pow(2 * 3 * 5, 64, self.grid_size) == 0:  # no other factors, and SciPy is slow to import
            return self.grid_size
        from scipy.fft import next_fast_len

        return next_fast_len(self.grid_size)

    @cached_property
    def subcarrier_spacing(self) -> float:
        """Step of the grid, Hz."""
        return float(self.frequency[-1] - self.frequency[0]) / (self.grid_size - 1)

    @cached_property
    def apertures(self) -> tuple[Aperture, Aperture]:
        """The `ends` as exact waves meet them. Without a carrier, lengths are in wavelengths."""
        wavelength = SPEED_OF_LIGHT / (self.carrier_frequency or SPEED_OF_LIGHT)
        spreading = self.wavefront is None or bool(self.wavefront & Wavefront.SPREADING)
        tx, rx = (Aperture(end, wavelength, spreading) for end in self.ends)
        return tx, rx

    @cached_property
    def squint_phase(self) -> float:
        """The most that the elements' own delays turn a path from the band's middle to its edge."""
        across = sum(end.radius for end in self.apertures) if self.carrier_frequency else 0.0
        return float(np.pi * np.ptp(self.frequency) * across / SPEED_OF_LIGHT)

    @property
    def wide(self) -> bool:
        """Whether no product of the arrays' responses and a delay's comes near a path."""
        return self.squint_phase > WIDE

    @cached_property
    def waves(self) -> Wavefront:
        """What paths are fitted as: the `wavefront`, as far as this sounder allows."""
        hidden = (  # a calibration of beams' elements that depends on the subcarrier
            self.element_response(n) is not None and self.ends[n].own_gains is None for n in (0, 1)
        )
        plane = self.incoherent == "subcarriers" or any(hidden)
        if (waves := self.wavefront) is None:
            waves = Wavefront.EXACT if self.wide and not plane else Wavefront.PLANE
        waves = waves & Wavefront.SQUINTING if plane else Wavefront(waves)
        return waves if self.carrier_frequency else waves & ~Wavefront.SQUINTING

    @property
    def curved(self) -> bool:
        """Whether paths are fitted with their curvatures."""
        return Wavefront.CURVED in self.waves

    @property
    def squints(self) -> bool:
        """Whether each subcarrier has its own wavelength."""
        return Wavefront.SQUINTING in self.waves

    @cached_property
    def squinting(self) -> "Sounder":
        """The same sounder, with squint."""
        if self.carrier_frequency is None:
            raise InputError("beam squint needs the carrier: give carrier_frequency")
        return self if self.squints else replace(self, wavefront=self.waves | Wavefront.SQUINTING)

    @cached_property
    def exact(self) -> "Sounder":
        """The same sounder with curved waves; exact ones, unless it has chosen others."""
        return self if self.curved else replace(self, wavefront=Wavefront.EXACT)

    @cached_property
    def stretch(self) -> FloatArray:
        """Each subcarrier's frequency over the carrier's, less 1; zeros without squint."""
        ratio = self.frequency / (self.carrier_frequency or 1)
        return (ratio - (ratio.mean() > 0.5)) * self.squints

    @cached_property
    def omega_scale(self) -> FloatArray:
        """Angular frequency per unit of (u_y, u_z of departure, u_y, u_z of arrival, delay).

        The first four are those of uniform arrays.
        """
        return np.r_[self._spatial_scale, -2 * np.pi * self.subcarrier_spacing]

    @cached_property
    def _spatial_scale(self) -> FloatArray:
        if self.element_spacing is None or self.carrier_frequency is None:
            return np.full(4, np.pi)
        spacing = np.resize(self.element_spacing, 4)
        return 2 * np.pi * spacing * self.carrier_frequency / SPEED_OF_LIGHT

    def _array(self, end: int) -> ArrayManifold:
        array = (self.tx, self.rx)[end]
        if array is None:
            y, z = self.beams[2 * end : 2 * end + 2]
            scale, rank = self._spatial_scale[2 * end :], np.linalg.matrix_rank
            seen = bool(rank(y) > 1), bool(rank(z) > 1)
            return UniformArray((len(y), len(z)), (scale[0], scale[1]), np.kron(y, z), seen)
        if isinstance(array, ElementArray) and self.carrier_frequency is not None:
            return replace(array, wavelength=SPEED_OF_LIGHT / self.carrier_frequency)
        return array

    def _calibrated(self, end: int) -> ArrayManifold:
        array = self.arrays[end]
        measured, coupling, gain = (
            getattr(self, f"{name}_{ENDS[end]}")
            for name in ("calibration", "coupling", "port_gain")
        )
        matrix = array.matrix if coupling is None else array.matrix @ coupling
        if measured is not None and self.element_response(end) is None:
            matrix = matrix * measured.ravel()
        if gain is not None or not self.live[end].all():
            matrix = matrix * (self.live[end] * (1 if gain is None else gain))[:, None]
        if matrix is array.matrix:
            return array
        if isinstance(array, UniformArray) and not self.live[end].all():
            grid, rank = matrix.reshape(-1, *array.shape), np.linalg.matrix_rank
            y, z = (rank(np.moveaxis(grid, n, -1).reshape(-1, grid.shape[n])) > 1 for n in (1, 2))
            array = replace(array, seen=(array.seen[0] and bool(y), array.seen[1] and bool(z)))
        return replace(array, beams=matrix.conj().T)  # type: ignore[type-var]

    def _check_arrays(self) -> None:
        given = [isinstance(array, ArrayManifold) for array in (self.tx, self.rx)]
        if any(given) and (self.beams or not all(given)):
            raise InputError("give both tx and rx and no beams, or only the four beam matrices")
        if not any(given) and len(self.beams) != 4:
            raise InputError("beams must hold four matrices: " + ", ".join(SPATIAL_AXES))
        for axis, matrix in zip(SPATIAL_AXES, self.beams, strict=False):
            if matrix.ndim != 2 or not np.isfinite(matrix).all() or not matrix.any():
                raise InputError(f"beams_{axis} must be a finite, non-zero (element, beam) matrix")
        for name, sizes in (("carrier_frequency", (1,)), ("element_spacing", (1, 2, 4))):
            if (value := getattr(self, name)) is None:
                continue
            if np.size(value) not in sizes or not all(0 < v < np.inf for v in np.ravel(value)):
                raise InputError(f"{name} is {value}: give a positive number in SI units")
        if self.element_spacing is not None and np.ndim(self.element_spacing):
            object.__setattr__(
                self, "element_spacing", tuple(np.ravel([self.element_spacing]).tolist())
            )
        placed = any(isinstance(a, ElementArray) and a.positions.any() for a in (self.tx, self.rx))
        if self.carrier_frequency is None and (placed or self.element_spacing is not None):
            cause = "element positions need" if placed else "element_spacing needs"
            raise InputError(f"{cause} the wavelength: give carrier_frequency too")

    def _check_grid(self) -> None:
        frequency = self.frequency
        if frequency.ndim != 1 or len(frequency) < 2 or not np.isfinite(frequency).all():
            raise InputError("frequency must list at least two finite values in Hz")
        if (np.diff(frequency) <= 0).any():
            raise InputError("frequency must ascend, with no value twice")
        place = (frequency - frequency[0]) / self.subcarrier_spacing
        if self.grid_size > MAX_GRID or abs(place - self.subcarrier_index).max() > GRID_TOLERANCE:
            raise InputError(
                f"frequency does not lie on an even grid of at most {MAX_GRID} points: list "
                "subcarriers that are whole multiples of one spacing apart (gaps are fine)"
            )

    def _check_calibration(self) -> None:
        count, half = len(self.frequency), len(self.elements) // 2
        allowed: dict[str, list[tuple[int, ...]]] = {"calibration_subcarrier": [(count,)]}
        for end, name in enumerate(ENDS):
            elements = self.elements[end * half : (end + 1) * half]
            allowed[f"calibration_{name}"] = [elements, (*elements, count)]
            allowed[f"coupling_{name}"] = [(prod(elements),) * 2]
            allowed[f"port_gain_{name}"] = [(self.ports[end],)]
        for name, shapes in allowed.items():
            if getattr(self, name) is None:
                continue
            value = np.asarray(getattr(self, name), complex)
            if value.shape not in shapes or not np.isfinite(value).all() or not value.any():
                wanted = " or ".join(map(str, shapes))
                raise InputError(f"{name} has shape {value.shape}: give finite values of {wanted}")
            object.__setattr__(self, name, value)

    def _check_ports(self) -> None:
        if self.port_time is not None:
            time = np.asarray(self.port_time, float)
            if time.shape != self.shape[:-1] or not np.isfinite(time).all():
                raise InputError(
                    f"port_time has shape {time.shape}: give finite seconds of {self.shape[:-1]}"
                )
            object.__setattr__(self, "port_time", time)
        if self.incoherent not in (None, "subcarriers", "ports"):
            raise InputError(f'incoherent is {self.incoherent!r}: give "subcarriers" or "ports"')
        for name, count in zip(("dead_tx", "dead_rx"), self.ports, strict=True):
            dead = tuple(sorted({int(port) for port in getattr(self, name)}))
            if not set(dead) < set(range(count)):
                raise InputError(f"{name} is {dead}: list some, not all, of ports 0 to {count - 1}")
            object.__setattr__(self, name, dead)
