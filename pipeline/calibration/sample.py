"""The task of self-calibration: some snapshots in, their summed normal equations out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray
from ..estimation.ml.dictionary import dictionary_of
from ..numerics.gaussian import Likelihood
from ..sounder.error_families import Family, PortGains
from ..sounder.parameters import END_COLUMNS
from ..sounder.pattern import PatternArray
from ..sounder.sounder import Sounder
from .normal_equations import WITNESSES, ArraySums, EndResidual, band_equations, misfit
from .strong_paths import Doubt, PathFit, strong_paths

BAND = 2  # the third part of the hardware, after the two ends
UNEXPLAINED = 2.0  # residual over the noise, from which more paths and finer errors are tried
SAME_VIEW = 0.5  # squared correlation of footprints
RIM, RIM_SECTOR = 0.1, 0.25  # the sine of an angle to a panel's plane, and `Question.sector` there


@dataclass(frozen=True, eq=False, kw_only=True)
class Question:
    """What a round asks of one link's snapshots.

    Attributes:
        sounder: With what has been learned so far.
        families: The errors that each end may have; none if it is left alone.
        band: Whether the frequency response is learned.
        sector: Paths count only if an end hears them this well, from 0 to 1. Outside its beams
            a small error is a large one, and leads to the wrong lobe.
        stride: Only every such snapshot is fitted while the errors are large.
        fresh: New paths in a snapshot's first two searches; each reaches 25 dB further down.
        search: Whether paths are sought beside a snapshot's earlier ones, where those fit badly.
        view: In a still scene, the strongest path's footprint. Paths like it and all others then
            get equations of their own, as snapshots are no check on each other.
    """

    sounder: Sounder
    families: tuple[Sequence[Family], Sequence[Family]]
    band: bool
    doubt: Doubt
    sector: float = 0.0
    stride: int = 1
    fresh: tuple[int, int] = (8, 8)
    search: bool = True
    view: ComplexArray | None = None


class Fitted(NamedTuple):
    """One snapshot. Energies are in units of its own.

    Attributes:
        omega: Its paths, strongest first.
        noise: Its noise variance.
        excess, error: Of the strongest path, as in a `Misfit`.
        shown: Each end's residual, in the units of its normal equations.
    """

    omega: FloatArray
    noise: float
    excess: FloatArray
    error: FloatArray
    shown: FloatArray


class Answer(NamedTuple):
    """The snapshots (None if one is of no use), and by view the equations of each part."""

    fitted: list[Fitted | None]
    equations: list[dict[int, Likelihood]]


def answer(
    question: Question, snapshots: Iterable[ComplexArray], starts: Sequence[Fitted | None]
) -> Answer:
    """Fit each snapshot's strong paths, and sum what they leave."""
    fitted: list[Fitted | None] = []
    views, stride = range(1 + (question.view is not None)), min(question.stride, len(starts) // 2)
    sums: dict[tuple[int, int], ArraySums] = {}
    bands: list[list[Likelihood]] = [[] for _ in views]
    for place, (snapshot, start) in enumerate(zip(snapshots, starts, strict=True)):
        if (fit := None if place % (stride or 1) else _fit(question, snapshot, start)) is None:
            fitted.append(None)
            continue
        shown = np.zeros(2)
        for view, paths in enumerate(_views(fit, question.view)):
            if question.band and paths.any():
                bands[view].append(band_equations(fit, paths))
            for end in (0, 1):
                if question.families[end] and (heard := paths & _heard(fit, end, question)).any():
                    residual = EndResidual(fit, end, np.flatnonzero(heard)[:WITNESSES])
                    sums.setdefault((view, end), ArraySums(question.families[end])).add(residual)
                    shown[end] += residual.energy @ residual.precision
        fitted.append(Fitted(fit.omega, fit.noise, *misfit(fit)[:2], shown))
    equations = [{BAND: Likelihood.total(band)} if band else {} for band in bands]
    for (view, end), own in sums.items():
        equations[view][end] = _without_doppler(own.total(), question, end)
    return Answer(fitted, equations)


def _without_doppler(terms: Likelihood, question: Question, end: int) -> Likelihood:
    """At a sweep's slower end, port phases that grow with time are a Doppler shift.

    All that tells them apart is a slight ramp at the faster end, which has errors of its own.
    """
    own, other = (dictionary_of(question.sounder).ends[each] for each in (end, 1 - end))
    if own.time is None or other.time is None or own.time.std() <= other.time.std():
        return terms
    ramp = np.zeros(question.sounder.ports[end], complex)
    ramp[question.sounder.live[end]] = 1j * (own.time - own.time.mean())
    direction = [
        ramp[each.ports] if isinstance(each, PortGains) else np.zeros(each.size, complex)
        for each in question.families[end]
    ]
    return terms.blind_to(np.concatenate(direction).view(float))


def _fit(question: Question, snapshot: ComplexArray, start: Fitted | None) -> PathFit | None:
    if start is None:
        return strong_paths(snapshot, question.sounder, question.doubt, question.fresh)
    # A real path that is left out beside the strongest would pass for an error.
    searches = question.fresh[:1] * bool(question.search and start.excess.max() > UNEXPLAINED)
    return strong_paths(snapshot, question.sounder, question.doubt, searches, start[:2])


def _heard(fit: PathFit, end: int, question: Question) -> BoolArray:
    """The paths that are within an end's sector.

    In a panel's plane a direction has no derivative but the errors of its pattern's interpolation.
    A path there would seem to tell the phase ramp, so it counts only if the array looks that way.
    """
    array, responses = question.sounder.ends[end], fit.point.vectors[end][: len(fit.omega)]
    sector = np.full(len(responses), question.sector)
    if isinstance(array, PatternArray) and array.mirror.any():
        height = array.directions(fit.omega[:, END_COLUMNS[end]]) @ array.mirror
        sector[abs(height) < RIM] = RIM_SECTOR
    return np.vecdot(responses, responses).real >= sector * fit.dictionary.ends[end].grid.loudest


def _views(fit: PathFit, view: ComplexArray | None) -> list[BoolArray]:
    if view is None:
        return [np.ones(len(fit.omega), bool)]
    footprints = fit.point.signatures
    sizes = np.vecdot(footprints, footprints).real * np.vdot(view, view).real
    alike = abs(footprints @ view.conj()) ** 2 > SAME_VIEW * sizes
    return [alike, ~alike]
