"""From the signal subspace to auto-paired angular frequencies (Algorithm 2, steps 4 to 8)."""

import numpy as np

from ...dtypes import ComplexArray, FloatArray
from ...sounder.channel_model import khatri_rao
from ...sounder.manifold import steering
from .frequency_smoothing import COLUMNS, Layout, SmoothedBand
from .subspace import SignalSpace

# The paper draws one random beta. These are fixed, and the one that pairs best is taken.
BETAS = np.exp(2j * np.pi * np.random.default_rng(0).random((6, 5)))
JOINT_SWEEPS = 2  # corrections of the eigenvectors with all five matrices; each squares the error
INEXACT_WEIGHT = 0.3  # of a least-squares equation in the pairing: it is there to break ties
GRID_PER_ELEMENT = 64  # directions tried for beams without shift invariance
STRIDE = 0.5  # rad across the array: the longest step, a twelfth of a beam's width
SETTLED = 1e-7  # rad: after such a step, the error is its square
NEWTON_STEPS = 8  # at most, from the grid or the shift equations to rounding error


def paired_frequencies(space: SignalSpace, layout: Layout, band: SmoothedBand) -> FloatArray:
    """Angular frequencies (path, 5); NaN on an axis that observes nothing."""
    matrices, weights = _shift_matrices(space, layout, band)
    vectors = joint_eigenvectors(matrices * weights[:, None, None])
    omega = np.angle(np.einsum("nll->ln", np.linalg.solve(vectors, matrices @ vectors)))
    for side in sorted({a.side for a in layout if a.matched}):
        mixing = vectors
        if side == COLUMNS:
            mixing = space.values[:, None] * np.linalg.inv(vectors).T
        spectral = space.bases[side].conj().T @ band.factor(side, omega[:, 4])
        _match_axes(space.sides[side] @ mixing, spectral, layout, side, omega)
    omega[:, [axis.selection is None for axis in layout] + [False]] = np.nan
    return omega


def joint_eigenvectors(matrices: ComplexArray) -> ComplexArray:
    """Eigenvectors (E) that matrices (5, rank, rank) share, up to noise."""
    candidates = np.linalg.eig(np.einsum("bn,nij->bij", BETAS, matrices))[1]
    turned, misfits = _turned(matrices, candidates)
    best = misfits.argmin()
    vectors, turned, misfit = candidates[best], turned[best], misfits[best]
    for _ in range(JOINT_SWEEPS):
        values = np.einsum("nll->nl", turned)
        gaps = values[:, None] - values[:, :, None]
        spread = (abs(gaps) ** 2).sum(0)
        better = vectors + vectors @ ((gaps.conj() * turned).sum(0) / np.where(spread, spread, 1))
        better /= np.linalg.norm(better, axis=0)
        (turned,), (remaining,) = _turned(matrices, better[None])
        if not remaining < misfit:
            break
        vectors, misfit = better, remaining
    return vectors


def match_direction(
    beams: ComplexArray, outputs: ComplexArray, start: FloatArray | None = None
) -> FloatArray:
    """The frequencies (path,) whose responses are most nearly parallel to `outputs` (beam, path).

    Gauss-Newton steps lead there from `start`, or from the best point of a grid.
    """
    omega, stride = start, STRIDE / len(beams)
    if omega is None:
        grid = np.linspace(-np.pi, np.pi, GRID_PER_ELEMENT * len(beams), endpoint=False)
        responses = beams.conj().T @ steering(len(beams), grid)
        lengths = np.linalg.norm(responses, axis=0)
        match = abs(outputs.conj().T @ responses) / np.maximum(lengths, 1e-9 * lengths.max())
        omega, stride = grid[match.argmax(1)], grid[1] - grid[0]
    for _ in range(NEWTON_STEPS):
        response, tangent = response_and_tangent(beams, omega)
        gain = (response.conj() * outputs).sum(0) / (abs(response) ** 2).sum(0)
        step = ((tangent.conj() * outputs).sum(0) / gain).real / (abs(tangent) ** 2).sum(0)
        omega = omega + np.clip(step, -stride, stride)
        if abs(step).max() < SETTLED:
            break
    return omega


def response_and_tangent(
    beams: ComplexArray, omega: FloatArray
) -> tuple[ComplexArray, ComplexArray]:
    """Beam outputs (beam, path), and the part of their derivative that is orthogonal to them."""
    elements = steering(len(beams), omega)
    response = beams.conj().T @ elements
    slope = beams.conj().T @ (1j * np.arange(len(beams))[:, None] * elements)
    along = (response.conj() * slope).sum(0) / (abs(response) ** 2).sum(0)
    return response, slope - along * response


def _shift_matrices(
    space: SignalSpace, layout: Layout, band: SmoothedBand
) -> tuple[ComplexArray, FloatArray]:
    """The five Gamma_n in the basis U_s, and weights that even out their errors."""
    values, left = space.values, space.left
    rank = len(values)
    matrices, weights = np.zeros((5, rank, rank), complex), np.zeros(5)
    for index, axis in enumerate(layout):
        if axis.selection is None:
            continue
        sizes = [other.spread.shape[axis.side] for other in layout]
        subspace = space.sides[axis.side].reshape(int(np.prod(sizes[:index])), sizes[index], -1)
        matrix = _solve_shift(
            axis.selection.first @ subspace, axis.selection.second @ subspace, rank
        )
        matrices[index] = (matrix * values / values[:, None]).T if axis.side == COLUMNS else matrix
        if axis.selection.exact:
            weights[index] = 1
        else:
            weights[index] = INEXACT_WEIGHT / max(1.0, abs(matrices[index]).max())
    matrices[4] = _solve_shift(left[:, :-1][:, band.pairs], left[:, 1:][:, band.pairs], rank)
    weights[4] = max(1.0, band.window / 8)  # a delay cell then counts as a beam of 8 elements does
    return matrices, weights


def _solve_shift(first: ComplexArray, second: ComplexArray, rank: int) -> ComplexArray:
    return np.linalg.lstsq(first.reshape(-1, rank), second.reshape(-1, rank), rcond=None)[0]


def _turned(matrices: ComplexArray, candidates: ComplexArray) -> tuple[ComplexArray, FloatArray]:
    """The matrices in each set of eigenvectors, and the energy that is left off the diagonals."""
    turned = np.linalg.inv(candidates)[:, None] @ matrices @ candidates[:, None]
    return turned, (abs(turned) ** 2 * (1 - np.eye(matrices.shape[1]))).sum((1, 2, 3))


def _match_axes(
    paths: ComplexArray, spectral: ComplexArray, layout: Layout, side: int, omega: FloatArray
) -> None:
    """Replace in `omega` the frequencies that the shift equations give biased or wastefully.

    Args:
        paths: The estimate of P or G, (beam, frequency combination, path).
        spectral: Its frequency factor, (frequency combination, path).
        layout: The layout.
        side: Which of the two matrices it is.
        omega: (path, 5).
    """
    shaped = paths.reshape(*(axis.spread.shape[side] for axis in layout), *paths.shape[1:])
    unfolded = {
        index: np.moveaxis(shaped, index, 0).reshape(shaped.shape[index], -1, len(omega))
        for index, axis in enumerate(layout)
        if axis.side == side and axis.matched
    }
    for index, matrix in unfolded.items():
        selection = layout[index].selection
        if selection is not None and selection.exact:
            continue
        leading = np.linalg.svd(matrix.transpose(2, 0, 1), full_matrices=False)[0][..., 0]
        omega[:, index] = match_direction(layout[index].beams[side], leading.T)
    for index, matrix in unfolded.items():
        # Nulling the other paths on the other axes makes errors of the pairing second order.
        others = [axis.factor(side, omega[:, n]) for n, axis in enumerate(layout) if n != index]
        alone = np.einsum("bol,lo->bl", matrix, np.linalg.pinv(khatri_rao(*others, spectral)))
        omega[:, index] = match_direction(layout[index].beams[side], alone, omega[:, index])
