"""The signal subspace of a snapshot, its rank and the noise level.

Lanczos runs on the few combinations of beams that hold the paths. One product with the whole
snapshot then restores all beams, so that the result equals the full matrix's to first order.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import gammainccinv

from ...dtypes import BoolArray, ComplexArray, FloatArray
from ..screening import column_power
from .frequency_smoothing import COLUMNS, ROWS, Layout, SmoothedBand, arrange
from .lanczos import BlockHankel, lanczos_subspace
from .selection import MAX_RANK

NOISE_FLOOR = 1e-12  # of the mean power: above the rounding of single-precision data
BIN_FALSE_ALARM = 0.05  # per snapshot; a bin that is kept in vain only costs time
FEW_BEAMS = 8  # so few rows or columns are not worth compressing
SPARE_BEAMS = 2  # combinations kept beyond those that stand out of the noise
EDGE_MARGIN = 1.5  # deviations of an entry; noise passes this edge in about one bin of a million


@dataclass(frozen=True, eq=False)
class Survey:
    """A first look at a snapshot, which all layouts share.

    Attributes:
        spectrum: FFT over the subcarriers, (beam, delay bin).
        sketch: The bins that span the paths' beam signatures, scaled to the snapshot's noise.
        noise: Variance per entry outside that span; infinite if there is no room outside.
        floor: The variance below which all is rounding error.
        power: Sum over the beams of each subcarrier's power, (subcarrier,).
    """

    spectrum: ComplexArray
    sketch: ComplexArray
    noise: float
    floor: float
    power: FloatArray


@dataclass(frozen=True, eq=False)
class SignalSpace:
    """The signal subspace, in the forms that the shift equations need.

    Attributes:
        values: Singular values, (rank,).
        left: U_s over a few combinations of its beams, (combination, K_5, rank).
        sides: U_s and the conjugate of V_s over all beams, (beam, frequency combination, rank);
            the latter only if a spatial frequency is read from it.
        bases: Each side's orthonormal frequency combinations, (sample, combination).
        noise: Variance per entry outside the subspace.
    """

    values: FloatArray
    left: ComplexArray
    sides: dict[int, ComplexArray]
    bases: dict[int, ComplexArray]
    noise: float


def survey_snapshot(grid: ComplexArray, present: BoolArray, least: int) -> Survey:
    """Pick delay bins by column pivoting until the rest is noise.

    Args:
        grid: The snapshot, (beam, subcarrier), zero where `present` is False.
        present: (subcarrier,).
        least: Bins to pick at least.
    """
    beams, count = len(grid), int(present.sum())
    spectrum = fft.fft(grid, fft.next_fast_len(grid.shape[1]))
    power, left = (column_power(np.ascontiguousarray(each)) for each in (grid, spectrum))
    floor = NOISE_FLOOR * float(power.sum()) / (beams * count)
    if beams <= FEW_BEAMS:
        return Survey(spectrum, spectrum[:, :0], np.inf, floor, power)
    rounding = max(floor * beams * count, 1e-14 * left.max())  # of the running differences
    picked: list[int] = []
    basis = np.zeros((0, beams), complex)
    while len(picked) < min(beams, 2 * MAX_RANK):
        free = beams - len(picked)
        median, edge = gammainccinv(free, [0.5, BIN_FALSE_ALARM / len(left)])
        noise = float(np.partition(left, len(left) // 2)[len(left) // 2]) / median
        if left.max() <= rounding or (len(picked) >= least and left.max() <= noise * edge):
            break
        picked.append(int(left.argmax()))
        vector = spectrum[:, picked[-1]]
        for _ in range(2):
            vector = vector - (basis.conj() @ vector) @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        left = left - abs(basis[-1].conj() @ spectrum) ** 2
    noise = max(noise / count, floor) if len(picked) < beams else np.inf
    return Survey(spectrum, spectrum[:, picked] / np.sqrt(count), noise, floor, power)


def signal_space(
    survey: Survey, layout: Layout, band: SmoothedBand, rank: int | None, noise: float | None
) -> SignalSpace:
    """The signal subspace of one layout.

    Args:
        survey: The snapshot.
        layout: Its beams' places.
        band: Its subcarriers' places.
        rank: Number of paths, or None for as many as stand out of the noise.
        noise: Variance per entry, or None to estimate it (in the paper's layout only).
    """
    spectrum = arrange(layout, survey.spectrum)
    level = noise and noise * float(np.prod([axis.noise_gain for axis in layout]))
    rows, columns = _beam_bases(survey, layout, spectrum.shape, rank or 1, level)
    narrow = columns.conj().T @ spectrum if spectrum.shape[1] > FEW_BEAMS else spectrum
    matrix = BlockHankel(np.tensordot(rows.conj().T, narrow, 1), band)
    test = _RankTest(survey, spectrum.shape, matrix, rank, level)
    core = lanczos_subspace(matrix, test.rank)
    noise = max(noise or float(test.noise_levels(core.values)[-1]), survey.floor)
    if not len(core.values):
        return SignalSpace(core.values, core.left.transpose(1, 2, 0), {}, {}, noise)
    far = matrix.kernel(core.right / core.values[:, None, None])
    bases = {ROWS: _leading_span(core.left.T)}
    sides = {ROWS: _restore(narrow, matrix.kernel(bases[ROWS].conj().T), far)}
    # The pivots' beam combinations favour the noise of their own bins, which would pull the
    # delays towards them. These combinations follow the paths instead.
    narrow = np.tensordot(_leading_span(sides[ROWS]).conj().T, narrow, 1)
    left = fft.ifft(narrow.transpose(2, 0, 1) @ far.transpose(2, 1, 0), axis=0)[: len(band.rows)]
    if any(axis.side == COLUMNS and axis.selection is not None for axis in layout):
        narrow = np.tensordot(rows.conj().T, spectrum, 1).transpose(1, 0, 2)
        far = matrix.kernel(core.left.conj() / core.values[:, None, None])
        bases[COLUMNS] = _leading_span(core.right.conj().T)
        sides[COLUMNS] = _restore(narrow, matrix.kernel(bases[COLUMNS].conj().T), far)
    return SignalSpace(core.values, left.transpose(1, 0, 2), sides, bases, noise)


class _RankTest:
    """Compares singular values with the largest that noise would give."""

    def __init__(
        self,
        survey: Survey,
        shape: tuple[int, ...],
        matrix: BlockHankel,
        rank: int | None,
        noise: float | None,
    ) -> None:
        self.survey, self.given, self.noise = survey, rank, noise
        band, (kept_rows, kept_columns, _) = matrix.band, matrix.spectrum.shape
        height, width = int(band.rows.sum()), band.window
        self.size = (shape[0] * height, shape[1] * width)
        self.most = min(MAX_RANK, kept_rows * int(band.pairs.sum()), kept_columns * width)
        running = np.r_[0, np.cumsum(survey.power)]
        self.energy = float((running[width:] - running[:-width]) @ band.rows)
        # Noise adds a white background, and its best delay bin passes for a path.
        peak = (np.sqrt(shape[0]) + np.sqrt(shape[1]) + EDGE_MARGIN) ** 2
        background = (np.sqrt(kept_rows * height) + np.sqrt(kept_columns * width)) ** 2
        self.edge = peak * height * width / (height + width - 1) + background

    def noise_levels(self, values: FloatArray) -> FloatArray:
        """The noise variance if the rank is 0, 1, ... `len(values)`."""
        ranks = np.arange(len(values) + 1)
        if self.noise is not None:
            return np.full(len(ranks), max(self.noise, self.survey.floor))
        rest = self.energy - np.r_[0, np.cumsum(values**2)]
        tail = rest / np.maximum((self.size[0] - ranks) * (self.size[1] - ranks), 1)
        reliable = int(2 * min(self.size) // 3)  # a shorter tail says little about the noise
        tail = tail[np.minimum(ranks, reliable)]
        return np.maximum(np.minimum(tail, self.survey.noise), self.survey.floor)

    def rank(self, values: FloatArray) -> int:
        values = values[: min(self.most, self.given or self.most)]
        level = self.survey.floor if self.given else self.noise_levels(values)[1:]
        return int(np.flatnonzero(np.r_[True, values**2 > self.edge * level])[-1])


def _beam_bases(
    survey: Survey, layout: Layout, shape: tuple[int, ...], least: int, noise: float | None
) -> list[ComplexArray]:
    """Orthonormal combinations (beam, combination) of the rows and of the columns."""
    bases = [np.eye(size, min(size, FEW_BEAMS), dtype=complex) for size in shape[:2]]
    if not survey.sketch.size:
        return bases
    sketch = arrange(layout, survey.sketch)
    for side in (ROWS, COLUMNS):
        if shape[side] > FEW_BEAMS:
            unfolded = np.moveaxis(sketch, side, 0).reshape(shape[side], -1)
            vectors, values, _ = np.linalg.svd(unfolded, full_matrices=False)
            edge = np.sqrt(unfolded.shape).sum() ** 2 * (noise or 0.0)
            bases[side] = vectors[:, : max(least, (values**2 > edge).sum() + SPARE_BEAMS)]
    return bases


def _leading_span(vectors: ComplexArray) -> ComplexArray:
    """The span (sample, at most rank) over the first axis of vectors (sample, other, rank)."""
    rank, flat = vectors.shape[2], vectors.reshape(len(vectors), -1)
    if len(flat) < flat.shape[1]:
        return np.linalg.eigh(flat @ flat.conj().T)[1][:, ::-1][:, :rank]
    weights = np.linalg.eigh(flat.conj().T @ flat)[1][:, ::-1]
    return np.linalg.qr(flat @ weights[:, :rank])[0]


def _restore(spectrum: ComplexArray, near: ComplexArray, far: ComplexArray) -> ComplexArray:
    """All beams' Hankel blocks times singular vectors, by Parseval, (beam, combination, rank).

    Args:
        spectrum: (beam, beam of the other side, bin).
        near: Kernels of this side's frequency combinations, (combination, bin).
        far: Kernels of the other side's singular vectors, (rank, beam of the other side, bin).
    """
    near = near / spectrum.shape[-1]
    if spectrum.shape[1] == 1:
        both = (near[:, None] * far[:, 0]).reshape(-1, near.shape[1])
        return (spectrum[:, 0] @ both.T).reshape(len(spectrum), len(near), -1)
    product = spectrum.transpose(2, 0, 1) @ far.transpose(2, 1, 0)
    return np.tensordot(near, product, 1).transpose(1, 0, 2)
