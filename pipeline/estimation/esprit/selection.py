"""Selection matrices that restore shift invariance behind beams (Proposition 1 of Jiang et al.)."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...dtypes import SPATIAL_AXES, ComplexArray
from ...errors import InputError
from ...settings import EstimationSettings, require
from ...sounder.sounder import Sounder

MAX_RANK = 32  # paths; the cost of the perturbation analysis grows with the fourth power of this
MIN_SUBCARRIERS = 4  # two rows and two columns of the smoothed matrix, and one to spare
ROUNDING_MARGIN = 30  # rounding errors of a beam matrix's entries that still count as no error
LOOSEST_MATCH = 1e-4  # rad; a larger mismatch would bias the frequencies noticeably


@dataclass(frozen=True, eq=False)
class Selection:
    """Matrices (equation, beam) with `second @ b = exp(j omega) first @ b` for every direction.

    Attributes:
        first: L_1. Its rows are orthonormal, so the noise stays white.
        second: L_2.
        exact: False if the beams have no such matrices, and these are the least-squares ones.
        complete: Whether they are exact and use all that the beams say about the direction.
    """

    first: ComplexArray
    second: ComplexArray
    exact: bool
    complete: bool


def selection_matrices(beams: ComplexArray) -> Selection:
    """The modified selection matrices of a beam matrix (element, beam).

    For steered beams they equal Q and Q F^H up to a rotation of the rows, and for as many beams
    as elements they hold the hybrid variant's way back to element space. Other beams get the one
    equation that holds best. It is biased, but it shares the exact equations' eigenvectors.
    """
    taps, mismatch, tolerance = _shift_equations(beams, 2)
    count = int((mismatch < tolerance).sum())
    rank = _range(beams)[0].shape[1]
    exact = count >= max(1, rank - 2)  # steered beams lose two at most
    first, second = _whiten(taps[:, : count if exact else 1])
    return Selection(first, second, exact, exact and count >= rank - 1)


def shifted_copies(beams: ComplexArray, copies: int) -> ComplexArray:
    """Matrices S (copy, equation, beam) with `S[i] @ b = exp(j i omega) S[0] @ b`, exactly."""
    taps, mismatch, tolerance = _shift_equations(beams, copies)
    return _whiten(taps[:, mismatch < tolerance])


def check_sounder(sounder: Sounder, settings: EstimationSettings | None = None) -> None:
    """Refuse a sounder, or settings, that ESPRIT cannot work with."""
    _check_shape(sounder)
    if settings is None:
        return
    paths, window = settings.paths, settings.window
    require((paths or 1) <= MAX_RANK, "paths", paths, f"at most {MAX_RANK} unless the method is ml")
    fits = (window or 1) < sounder.grid_size
    require(fits, "window", window, f"below the number of subcarriers, {sounder.grid_size}")
    if settings.method == "tensor" and sounder.observable.sum() < 3 and paths != 1:
        raise InputError(
            "the method tensor cannot separate paths with fewer than two spatial axes of several "
            "beams: use the method esprit or ml"
        )


@lru_cache(maxsize=8)
def _check_shape(sounder: Sounder) -> None:
    for axis in np.flatnonzero(sounder.observable[:4]):
        beams = sounder.beams[axis]
        if _range(beams)[0].shape[1] < 3 and not selection_matrices(beams).exact:
            raise InputError(
                f"beams_{SPATIAL_AXES[axis]} has too few independent beams for ESPRIT, which needs "
                "three on an axis, or two DFT beams: use the method ml"
            )
    if sounder.shape[4] < MIN_SUBCARRIERS:
        raise InputError(f"ESPRIT needs {MIN_SUBCARRIERS} subcarriers or more: use the method ml")


def _range(beams: ComplexArray) -> tuple[ComplexArray, ComplexArray, float]:
    """Orthonormal basis of the beams, the matrix that makes it of them, and its rounding error."""
    single = np.array_equal(beams, beams.astype(np.complex64))
    rounding = ROUNDING_MARGIN * float(np.finfo(np.float32 if single else float).eps)
    left, values, right = np.linalg.svd(beams, full_matrices=False)
    rank = int((values > rounding * values[0]).sum())
    error = rounding * len(beams) * values[0] / values[rank - 1]
    return left[:, :rank], right[:rank].conj().T / values[:rank], error


def _shift_equations(beams: ComplexArray, copies: int) -> tuple[ComplexArray, ComplexArray, float]:
    """Combinations of beams that are each other's shifts by one element, best first.

    Returns:
        The combinations (copy, equation, beam), each one's mismatch, and the mismatch that
        rounding alone explains.
    """
    basis, mixing, error = _range(beams)
    early, late = np.pad(basis, ((0, 1), (0, 0))), np.pad(basis, ((1, 0), (0, 0)))
    system = np.kron(np.eye(copies - 1, copies), late) - np.kron(
        np.eye(copies - 1, copies, 1), early
    )
    _, values, right = np.linalg.svd(system)
    mismatch = np.pad(values, (0, len(right) - len(values)))[::-1]
    taps = right[::-1].reshape(len(right), copies, -1).transpose(1, 0, 2) @ mixing.conj().T
    return taps, mismatch, min(error, LOOSEST_MATCH)


def _whiten(taps: ComplexArray) -> ComplexArray:
    """The same equations, combined so that the first copy's rows are orthonormal."""
    left, values, _ = np.linalg.svd(taps[0], full_matrices=False)
    return (left / values).conj().T @ taps
