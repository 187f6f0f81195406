"""How a snapshot is laid out as a smoothed matrix H = P diag(gain) G^T.

Jiang et al. put all beams in the rows and smooth over frequency alone. Paths that share a delay
then share a column of G, and H loses rank. The other layouts here give G spatial axes as well.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ...dtypes import BoolArray, ComplexArray, FloatArray
from ...sounder.manifold import steering
from ...sounder.sounder import Sounder
from .selection import Selection, selection_matrices, shifted_copies

ROWS, COLUMNS = 0, 1
SHORT_WINDOW = 8  # columns, and so paths, that the default window keeps if it can
MAX_SMOOTHED = 1 << 22  # entries of a snapshot after spatial smoothing: 64 MB


@dataclass(frozen=True, eq=False)
class SmoothedBand:
    """Smoothing over frequency.

    Attributes:
        window: Columns (L_5).
        rows: Which of the K_5 rows have a value in every column.
    """

    window: int
    rows: BoolArray

    @property
    def pairs(self) -> BoolArray:
        """Which rows are followed by another, and so give a shift equation, (K_5 - 1,)."""
        return self.rows[:-1] & self.rows[1:]

    def factor(self, side: int, omega: FloatArray) -> ComplexArray:
        """The frequency factor (sample, path) of P or of G."""
        if side == COLUMNS:
            return steering(self.window, omega)
        return steering(len(self.rows), omega) * self.rows[:, None]


@dataclass(frozen=True, eq=False)
class AxisLayout:
    """One spatial axis's share of the rows and of the columns.

    Attributes:
        spread: Takes the axis's beam outputs to a matrix of rank one, (row, column, beam).
        beams: The beam matrices (element, row) and (element, column) of that matrix's factors.
        side: `ROWS` or `COLUMNS`: where the axis's frequency is read.
        selection: That side's selection matrices; None if the axis observes nothing.
        matched: Whether each path's frequency is finally matched to all of the axis's beams.
    """

    spread: ComplexArray
    beams: tuple[ComplexArray, ComplexArray]
    side: int
    selection: Selection | None
    matched: bool = False

    @cached_property
    def noise_gain(self) -> float:
        """The most by which `spread` multiplies the noise's power, by using beams repeatedly."""
        return float(np.linalg.norm(self.spread.reshape(-1, self.spread.shape[2]), 2) ** 2)

    def factor(self, side: int, omega: FloatArray) -> ComplexArray:
        """This axis's factor (sample, path) of P or of G; `omega` holds no NaN."""
        beams = self.beams[side]
        return beams.conj().T @ steering(len(beams), omega)


Layout = tuple[AxisLayout, ...]


def runs(mask: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Start and length of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2] - edges[::2]


def choose_band(present: BoolArray, window: int | None) -> SmoothedBand:
    """Smoothing that touches no missing subcarrier.

    The default window is a third of the run of subcarriers that the median subcarrier lies in,
    which minimizes a lone path's delay variance: 9/8 of the bound, against 4/3 for a half. Short
    runs get up to half, since there the columns limit the number of paths.
    """
    lengths = runs(present)[1]
    run = int(np.median(np.repeat(lengths, lengths)))
    window = window or max(round(run / 3), min((run + 1) // 2, SHORT_WINDOW))
    window = max(1, min(window, int(lengths.max()) - 1))
    count = np.r_[0, np.cumsum(present)]
    return SmoothedBand(window, count[window:] - count[:-window] == window)


@lru_cache(maxsize=8)
def layouts(sounder: Sounder) -> tuple[Layout, ...]:
    """The layouts to try in turn: the paper's, half the axes in the columns, spatial smoothing."""
    seen = np.flatnonzero(sounder.observable[:4])

    def whole(moved: FloatArray) -> Layout:
        sides = [COLUMNS if axis in moved else ROWS for axis in range(4)]
        return tuple(
            map(_whole_axis, sounder.beams, sides, sounder.observable[:4], [not len(moved)] * 4)
        )

    result = [whole(seen[:0])]
    if len(seen) == 3:  # the axis that stands alone needs the most equations of its own
        found = [selection_matrices(sounder.beams[axis]) for axis in seen]
        result.append(whole(seen[[np.argmax([one.exact * len(one.first) for one in found])]]))
    elif len(seen) > 1:
        result.append(whole(seen[: len(seen) // 2]))
    smoothed, size = list(whole(seen[1::2])), float(np.prod(sounder.shape))
    for axis in seen:
        split = _smoothed_axis(sounder.beams[axis], wide=len(seen) < 3)
        if split is not None:
            rows, columns, beams = split.spread.shape
            if size * rows * columns / beams <= MAX_SMOOTHED:
                smoothed[axis], size = split, size * rows * columns / beams
    return (*result, tuple(smoothed)) if len(seen) else tuple(result)


def arrange(layout: Layout, values: ComplexArray) -> ComplexArray:
    """Beam outputs (beam, sample) as (row, column, sample)."""
    shape = [axis.spread.shape[2] for axis in layout]
    for index, axis in enumerate(layout):
        rows, columns, beams = axis.spread.shape
        if (rows, columns) not in ((beams, 1), (1, beams)):
            before = int(np.prod(shape[:index]))
            values = axis.spread.reshape(-1, beams) @ values.reshape(before, beams, -1)
            shape[index] = rows * columns
    sizes = [size for axis in layout for size in axis.spread.shape[:2]]
    values = values.reshape(*sizes, -1).transpose(0, 2, 4, 6, 1, 3, 5, 7, 8)
    return values.reshape(int(np.prod(sizes[::2])), int(np.prod(sizes[1::2])), -1)


def _whole_axis(beams: ComplexArray, side: int, observable: bool, distinct: bool) -> AxisLayout:
    """An axis on one side. Exact equations get a final match only if the delays are `distinct`."""
    spread = np.expand_dims(np.eye(beams.shape[1], dtype=complex), 1 - side)
    nothing = np.eye(len(beams), 1, dtype=complex)
    factors = (beams, nothing) if side == ROWS else (nothing, beams)
    if not observable:
        return AxisLayout(spread, factors, side, None)
    selection = selection_matrices(beams)
    matched = not (selection.complete if distinct else selection.exact)
    return AxisLayout(spread, factors, side, selection, matched)


def _smoothed_axis(beams: ComplexArray, wide: bool) -> AxisLayout | None:
    """Shifted copies of an axis side by side: two, or if `wide` as many as leave as many rows."""
    for copies in range((beams.shape[1] + 1) // 2 if wide else 2, 1, -1):
        taps = shifted_copies(beams, copies)
        if taps.shape[1] >= copies:
            factors = (beams @ taps[0].conj().T, np.eye(len(beams), copies, dtype=complex))
            side, selection = ROWS, selection_matrices(factors[ROWS])
            if not selection.exact or len(selection.first) < copies - 1:
                side, selection = COLUMNS, selection_matrices(factors[COLUMNS])
            return AxisLayout(taps.transpose(1, 0, 2), factors, side, selection)
    return None
