"""Widen or withhold what rests on an assumption that the campaign could not confirm."""

from dataclasses import replace

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.settings import LocalizationSettings

from ..model import AS_RECORDED, Model
from ..notes import Diagnosis
from ..observations import LENGTH, observe
from ..ragged import best_in_group
from ..rotations import dot
from ..slam.trajectory import bridge
from ..solution import Solution
from ..solver import Solver
from ..stretches import Stretch
from .heading import MISALIGNED, judge_heading, reoriented
from .images import may_be_image
from .revision import LEEWAY
from .settling import with_clock

SIGHTED = 0.05  # the least share of the snapshots in which a line of sight is looked for


def hedge(diagnosis: Diagnosis, solver: Solver, start: Model) -> Diagnosis:
    """Obey the settings, and stretch the ellipses to every answer that is still open."""
    campaign, found, solution = diagnosis.campaign, diagnosis.found, diagnosis.solution
    doubtful = found.heading_free and diagnosis.settings.heading != "unknown"
    doubtful = doubtful and judge_heading(campaign, solution).doubtful
    if (obeyed := _obeyed(found, diagnosis.settings, doubtful)) is not found:
        diagnosis = replace(diagnosis, model=obeyed, solution=solver.solve(obeyed), freed=solution)
        fixed = [
            np.isfinite(each.snapshots.position).sum() for each in (diagnosis.solution, solution)
        ]
        if doubtful and obeyed.clock == found.clock and 2 * fixed[0] >= fixed[1]:
            diagnosis = replace(diagnosis, found=obeyed, freed=None)  # nothing contradicts it
        else:
            _widen(diagnosis.solution, solution)
    if diagnosis.rival is not None:
        swapped = found.used.copy()
        swapped[np.argmin(found.used)], swapped[diagnosis.rival] = True, False
        _widen(diagnosis.solution, solver.solve(replace(diagnosis.model, used=swapped)))
    if _unconfirmed_mounts(diagnosis.declared, start, found, solution):
        diagnosis = replace(diagnosis, bend=_bend(reoriented(campaign, found.convention), found))
        _allow_for_bend(diagnosis)
    image = may_be_image(campaign, diagnosis.model, diagnosis.declared, diagnosis.solution)
    diagnosis = replace(diagnosis, image=image)
    # A track that not one snapshot bears out by itself rests on a guess.
    if diagnosis.hopeless or image or np.isnan(diagnosis.solution.snapshots.position).all():
        _withhold(diagnosis.solution)
    return diagnosis


def _unconfirmed_mounts(declared: Model, start: Model, found: Model, solution: Solution) -> bool:
    """Whether a lone station's arrays were turned, and yet its paths do not agree as stated."""
    turned = start.turned_from(declared) or found.turned_from(declared)
    loose = (found.noise.angle_floor > declared.noise.angle_floor).any()
    poor = found.noise.scale**2 * solution.misfit > LEEWAY**2 or not solution.still
    return bool(found.used.sum() == 1 and (loose or (turned and poor)))


def _bend(campaign: Stretch, model: Model) -> float:
    """How far from straight the straightest first paths are under the declared poses, in rad."""
    paths = observe(campaign, replace(model, clock="unknown"), None)
    usable = paths.firm & paths.known[:, :4].all(1)
    first = best_in_group(paths.sounding, np.where(usable, -paths.value[:, LENGTH], np.nan))
    sides = paths.sides()[first & usable, :, :, 0]
    bend = (sides[:, 0, :, None] + sides[:, 1, None]) * [*[not model.heading_free] * 2, 1]
    return float(np.quantile(dot(bend, bend).min((1, 2)), SIGHTED)) ** 0.5 if len(bend) else 0.0


def _allow_for_bend(diagnosis: Diagnosis) -> None:
    """A path that bends round an edge ends near the mobile, if its length is known."""
    found, campaign = diagnosis.solution.snapshots, diagnosis.campaign
    link, station = int(diagnosis.found.used.argmax()), np.full(found.position.shape, np.nan)
    station[campaign.snapshots[link]] = campaign.links[link].poses.tx_position
    for position, covariance in _positions(diagnosis.solution):
        reach = np.nan_to_num(dot(position - station, position - station))
        covariance += (diagnosis.bend**2 * reach)[:, None, None] * np.eye(3)
    if diagnosis.found.clock != "known" and diagnosis.bend > MISALIGNED:
        _withhold(diagnosis.solution)


def _withhold(solution: Solution) -> None:
    found = solution.snapshots
    found.ambiguous[:] |= np.isfinite(found.position[:, 0])
    for values in (*sum(_positions(solution), ()), found.velocity, found.velocity_covariance):
        values[:] = np.nan
    solution.paths.bounce[:] = np.nan


def _positions(solution: Solution) -> tuple[tuple[FloatArray, FloatArray], ...]:
    found = solution.snapshots
    return (found.position, found.covariance), (found.smooth, found.smooth_covariance)


def _obeyed(model: Model, settings: LocalizationSettings, doubtful: bool) -> Model:
    """The model with the stated clock and heading; the latter too if its fault is `doubtful`."""
    changed = model.heading_free or model.convention != AS_RECORDED
    if changed and (settings.heading == "known" or doubtful):
        model = replace(model, heading_free=False, convention=AS_RECORDED)
    if (settings.clock == "known" and model.clock != "known") or (settings.clock, model.clock) == (
        "drift",
        "unknown",
    ):
        model = with_clock(
            replace(model, clock="known" if settings.clock == "known" else "drift"),
            np.zeros(len(model.used)),
        )
    return model


def _widen(solution: Solution, other: Solution) -> None:
    """Stretch the ellipses to reach the positions of another model that may be the right one."""
    theirs = other.snapshots
    for position, covariance in _positions(solution):
        gap = position - theirs.smooth
        both = np.isfinite(gap).all(1)
        reach = gap[:, :, None] * gap[:, None] + np.nan_to_num(theirs.smooth_covariance)
        # Where the other has no position, the gap may lie in any direction.
        anywhere = (
            np.einsum("sii->s", bridge(reach, both)) if both.any() else np.full(len(both), np.nan)
        )
        covariance += np.where(both[:, None, None], reach, anywhere[:, None, None] * np.eye(3))
        position[np.isnan(anywhere)] = np.nan
