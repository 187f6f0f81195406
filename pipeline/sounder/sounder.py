"""The measuring instrument: arrays, beams, subcarriers and calibration."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..dtypes import SPATIAL_AXES, SPEED_OF_LIGHT, BoolArray, ComplexArray, FloatArray, IntArray
from ..errors import InputError

GRID_TOLERANCE = 0.02  # of the spacing: how far a listed frequency may lie from its grid point
MAX_GRID = 1 << 17  # subcarriers from the lowest to the highest, gaps included


@dataclass(frozen=True, eq=False, kw_only=True)
class Sounder:
    """Everything that maps a path to a snapshot; see docs/conventions.md.

    Attributes:
        beams: Beam matrices (T), each (element, beam), for tx_y, tx_z, rx_y and rx_z. An axis in
            element space has the identity.
        frequency: Recorded subcarriers in Hz, ascending, at the carrier or as offsets from it.
            They lie on one even grid, which may have gaps.
        carrier_frequency: Hz, or None if it is not known.
        element_spacing: m, or None for half a wavelength.
        calibration_tx: Measured response of each element, (y, z) or (y, z, subcarrier).
        calibration_rx: The same for the receiver.
        calibration_subcarrier: Measured response that all elements share, (subcarrier,).
    """

    beams: tuple[ComplexArray, ...]
    frequency: FloatArray
    carrier_frequency: float | None = None
    element_spacing: float | None = None
    calibration_tx: ComplexArray | None = None
    calibration_rx: ComplexArray | None = None
    calibration_subcarrier: ComplexArray | None = None

    def __post_init__(self) -> None:
        beams = tuple(np.ascontiguousarray(matrix, complex) for matrix in self.beams)
        object.__setattr__(self, "beams", beams)
        object.__setattr__(self, "frequency", np.asarray(self.frequency, float))
        self._check_arrays()
        self._check_grid()
        self._check_calibration()

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Shape of one snapshot: (tx_y, tx_z, rx_y, rx_z, subcarrier)."""
        return (*(matrix.shape[1] for matrix in self.beams), len(self.frequency))

    @cached_property
    def elements(self) -> tuple[int, ...]:
        """Elements on each spatial axis."""
        return tuple(matrix.shape[0] for matrix in self.beams)

    @cached_property
    def observable(self) -> BoolArray:
        """Which of the five frequencies a snapshot says anything about."""
        return np.array([np.linalg.matrix_rank(matrix) > 1 for matrix in self.beams] + [True])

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
        from scipy.fft import next_fast_len  # readers need a sounder, but not SciPy's start-up

        return next_fast_len(self.grid_size)

    @cached_property
    def subcarrier_spacing(self) -> float:
        """Step of the grid, Hz."""
        return float(self.frequency[-1] - self.frequency[0]) / (self.grid_size - 1)

    @property
    def relative_frequency(self) -> FloatArray:
        """Each recorded subcarrier's frequency over the carrier's."""
        if self.carrier_frequency is None:
            raise InputError("beam squint needs the carrier: give carrier_frequency")
        ratio = self.frequency / self.carrier_frequency
        return ratio if ratio.mean() > 0.5 else 1 + ratio

    @cached_property
    def omega_scale(self) -> FloatArray:
        """Angular frequency per unit of (u_y, u_z of departure, u_y, u_z of arrival, delay)."""
        spatial = np.pi
        if self.element_spacing is not None and self.carrier_frequency is not None:
            spatial = 2 * np.pi * self.element_spacing * self.carrier_frequency / SPEED_OF_LIGHT
        return np.array([spatial] * 4 + [-2 * np.pi * self.subcarrier_spacing])

    def _check_arrays(self) -> None:
        if len(self.beams) != 4:
            raise InputError("beams must hold four matrices: " + ", ".join(SPATIAL_AXES))
        for axis, matrix in zip(SPATIAL_AXES, self.beams, strict=True):
            if matrix.ndim != 2 or not np.isfinite(matrix).all() or not matrix.any():
                raise InputError(f"beams_{axis} must be a finite, non-zero (element, beam) matrix")
        for name in ("carrier_frequency", "element_spacing"):
            value = getattr(self, name)
            if value is not None and not 0 < value < np.inf:
                raise InputError(f"{name} is {value}: give a positive number in SI units")
        if self.element_spacing is not None and self.carrier_frequency is None:
            raise InputError("element_spacing needs the wavelength: give carrier_frequency too")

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
        count, tx, rx = len(self.frequency), self.elements[:2], self.elements[2:]
        allowed: dict[str, list[tuple[int, ...]]] = {
            "calibration_tx": [tx, (*tx, count)],
            "calibration_rx": [rx, (*rx, count)],
            "calibration_subcarrier": [(count,)],
        }
        for name, shapes in allowed.items():
            if getattr(self, name) is None:
                continue
            value = np.asarray(getattr(self, name), complex)
            if value.shape not in shapes or not np.isfinite(value).all() or not value.any():
                wanted = " or ".join(map(str, shapes))
                raise InputError(f"{name} has shape {value.shape}: give finite values of {wanted}")
            object.__setattr__(self, name, value)
