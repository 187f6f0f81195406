"""A pattern on its grid, and the steps from what files hold to the responses of an array."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import ComplexArray, FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import unit_vector
from beamtrack.pipeline.sounder.pattern import SAME_ANGLE

from ..limits import MAX_ENTRIES, check_limit

ONE_POLARIZATION = 1e-3  # of the energy: a component under this is below any chamber's floor
ELEMENT_MODES = 12  # Fourier modes that an element's own pattern adds to those of its position


@dataclass(frozen=True, eq=False, kw_only=True)
class PatternGrid:
    """A pattern as one file holds it.

    Attributes:
        values: (port, polarization, zenith, azimuth).
        zenith: rad.
        azimuth: rad.
        positions: m, (port, 3): the point that each port's phases refer to.
        beams: The codebook that the file puts behind them.
        wavelength: m, if the recording or the file states its frequency.
    """

    values: ComplexArray
    zenith: FloatArray
    azimuth: FloatArray
    positions: FloatArray
    beams: ComplexArray | None = None
    wavelength: float | None = None

    def lies_like(self, other: "PatternGrid") -> bool:
        """Whether two patterns lie on one grid."""
        ours, theirs = (np.r_[grid.zenith, grid.azimuth] for grid in (self, other))
        same = self.values.shape[1:] == other.values.shape[1:]
        return same and np.allclose(ours, theirs, 0, SAME_ANGLE)


def joined_ports(grids: list[PatternGrid]) -> PatternGrid:
    """The ports of several files, one after another."""
    from scipy.linalg import block_diag

    beams = [np.eye(len(grid.values)) if grid.beams is None else grid.beams for grid in grids]
    return replace(
        grids[0],
        values=np.concatenate([grid.values for grid in grids]),
        positions=np.concatenate([grid.positions for grid in grids]),
        beams=block_diag(*beams) if any(grid.beams is not None for grid in grids) else None,
    )


def with_polarizations(grid: PatternGrid, chosen: str | None) -> PatternGrid:
    """With the components that the user chose, or else those that hold anything."""
    energy = np.nansum(abs(grid.values) ** 2, axis=(0, 2, 3))
    both = chosen == "both" if chosen else energy.min() >= ONE_POLARIZATION * energy.max()
    if both or len(energy) != 2:
        return grid
    kept = ("theta", "phi").index(chosen) if chosen else energy.argmax()
    return replace(grid, values=grid.values[:, [kept]])


def without_holes(grid: PatternGrid, end: str, notes: list[str]) -> PatternGrid:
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
            f"and {np.count_nonzero(~columns)} azimuths are left out. Fill them in to use them."
        )
    values = np.where(alive[:, None, None, None], grid.values, 0)[:, :, rows][..., columns]
    return replace(grid, values=values, zenith=grid.zenith[rows], azimuth=grid.azimuth[columns])


def at_positions(grid: PatternGrid, positions: FloatArray) -> PatternGrid:
    """Each element's pattern times its position's phase, on a grid that is fine enough for that."""
    if len(grid.values) not in (1, len(positions)):
        raise InputError(
            f"it has {len(grid.values)} elements, but there are {len(positions)} positions: give "
            "one pattern for all elements, or one for each"
        )
    if grid.wavelength is None:
        raise InputError("its elements' positions need the wavelength: give carrier_frequency too")
    wave = 2 * np.pi * positions / grid.wavelength
    step = np.pi / (1.5 * (np.linalg.norm(wave, axis=1).max() + ELEMENT_MODES))
    size = len(positions) * grid.values.shape[1] * 2 * (np.pi / step) ** 2
    check_limit("entries of the array's pattern", int(size), MAX_ENTRIES, "check the positions")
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
        angles = np.r_[angles, angles[0] + 2 * np.pi]
        values = np.concatenate([values, values[..., :1]], 3)
    fine = np.linspace(angles[0], angles[-1], int(np.ceil(np.ptp(angles) / step)) + 1)
    return fine, CubicSpline(angles, values, axis)(fine)
