"""The task of self-calibration: some snapshots in, their summed normal equations out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray
from ..estimation.direction_scan import scan_of
from ..paths.estimate import PathEstimate
from ..paths.parameters import END_COLUMNS
from ..sounder.sounder import Sounder
from .error_families import Family
from .lobes import with_right_lobes
from .normal_equations import WITNESSES, ArraySums, EndResidual, Quadratic, band_equations
from .path_fit import Observation, PathFit
from .strong_paths import Doubt, strong_paths

BAND = 2  # the third part of the hardware, after the two ends
FEWEST = 4  # snapshots of a fold in a rough round
SAME_VIEW = 0.5  # squared correlation of footprints


@dataclass(frozen=True, eq=False, kw_only=True)
class Question:
    """What a round asks of one link's snapshots.

    Attributes:
        sounder: With what has been learned so far.
        declared: If given, the residual of one snapshot is also measured under this one.
        families: The errors that each end may have; none if it is left alone.
        band: Whether the frequency response is learned.
        sector: Paths count only if an end hears them this well, from 0 to 1. Outside its beams
            a small error is a large one, and leads to the wrong lobe.
        rough: Whether the errors are still so large that half the snapshots show them as well.
        view: In a still scene, the strongest path's footprint. Paths like it and all others then
            get equations of their own, as snapshots are no check on each other.
    """

    sounder: Sounder
    declared: Sounder | None = None
    families: tuple[Sequence[Family], Sequence[Family]]
    band: bool
    doubt: Doubt
    sector: float = 0.0
    rough: bool = False
    view: ComplexArray | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted:
    """One snapshot. Energies are in units of its own.

    Attributes:
        paths: Strongest first, with the noise variance.
        excess: At each end, the strongest path's residual over what noise leaves there.
        error: That residual less the noise, over the path's energy.
        shown: Each end's residual, in the units of its normal equations.
        left: The whole residual less the noise, under the current and the declared sounder.
    """

    paths: PathEstimate
    excess: FloatArray
    error: FloatArray
    shown: FloatArray
    left: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Answer:
    """The snapshots (None if one is of no use), and by view the equations of each part."""

    fitted: list[Fitted | None]
    equations: list[dict[int, Quadratic]]


def answer(
    question: Question, snapshots: Iterable[ComplexArray], starts: Sequence[PathEstimate | None]
) -> Answer:
    """Fit each snapshot's strong paths, and sum what they leave."""
    views = range(1 if question.view is None else 2)
    arrays = [[ArraySums(families) for families in question.families] for _ in views]
    bands: list[list[Quadratic]] = [[] for _ in views]
    fitted: list[Fitted | None] = []
    rough = question.rough and len(starts) >= 2 * FEWEST
    for place, (snapshot, start) in enumerate(zip(snapshots, starts, strict=True)):
        seen = None if rough and place % 2 else Observation.of(snapshot, question.sounder)
        if seen is None or (found := strong_paths(seen, question.doubt, start)) is None:
            fitted.append(None)
            continue
        fit, noise = found if question.rough else with_right_lobes(*found)
        shown = np.zeros(2)
        for view, paths in enumerate(_views(fit, question.view)):
            if question.band and paths.any():
                bands[view].append(band_equations(fit, noise, paths))
            for end in (0, 1):
                heard = paths & (_sensitivity(fit, end) >= question.sector)
                if question.families[end] and heard.any():
                    residual = EndResidual(fit, end, np.flatnonzero(heard)[:WITNESSES])
                    arrays[view][end].add(residual, precision := residual.precision(noise))
                    shown[end] += residual.energy @ precision
        fitted.append(_summary(fit, noise, shown, None if any(fitted) else question.declared))
    equations = []
    for ends, band in zip(arrays, bands, strict=True):
        parts = [*(sums.total() for sums in ends), reduce(add, band) if band else None]
        equations.append({part: own for part, own in enumerate(parts) if own is not None})
    return Answer(fitted, equations)


def _sensitivity(fit: PathFit, end: int) -> FloatArray:
    """How well an end hears each path, from 0 to 1."""
    array = fit.seen.sounder.ends[end]
    responses = array.responses(fit.omega[:, END_COLUMNS[end]])[0]
    return (abs(responses) ** 2).sum((1, 2)) / scan_of(array).loudest


def end_errors(fit: PathFit, noise: float) -> tuple[FloatArray, FloatArray, FloatArray]:
    """`Fitted.excess` and `Fitted.error`, and the dimensions that they were measured in."""
    ends = [EndResidual(fit, end, np.zeros(1, int)) for end in (0, 1)]
    freedom = np.array([max(end.freedom, 0) for end in ends])
    energy = np.array([end.energy[0] for end in ends]) * (freedom > 0)
    if (rest := fit.seen.pairs - freedom.sum() - 2) > freedom.sum():  # dense multipath is noise
        at_delay = np.vdot(fit.left[:, 0], fit.left[:, 0]).real / fit.band_gram[0, 0].real
        noise = max(noise, (at_delay - energy.sum()) / rest)
    error = np.maximum(energy - noise * freedom, 0) / fit.energy[0]
    return energy / (noise * np.maximum(freedom, 0.5)), error, freedom


def _views(fit: PathFit, view: ComplexArray | None) -> list[BoolArray]:
    if view is None:
        return [np.ones(len(fit.omega), bool)]
    sizes = np.vecdot(fit.footprints, fit.footprints).real * np.vdot(view, view).real
    alike = abs(fit.footprints @ view.conj()) ** 2 > SAME_VIEW * sizes
    return [alike, ~alike]


def _summary(fit: PathFit, noise: float, shown: FloatArray, declared: Sounder | None) -> Fitted:
    excess, error, _ = end_errors(fit, noise)
    before = np.nan if declared is None else fit.under(declared).refined(noise, 3).cost
    return Fitted(
        paths=replace(fit.paths, noise_variance=noise),
        excess=excess,
        error=error,
        shown=shown,
        left=(fit.cost / fit.seen.samples - noise, before / fit.seen.samples - noise),
    )
