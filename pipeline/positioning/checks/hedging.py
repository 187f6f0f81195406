"""Widen or withhold what rests on an assumption that the campaign could not confirm."""

from dataclasses import replace

import numpy as np

from ...dtypes import FloatArray
from ...settings import LocalizationSettings
from ..model import AS_RECORDED, TURN, Model, by_station
from ..notes import Diagnosis
from ..observations import LENGTH, observe
from ..ragged import best_in_group
from ..rotations import dot
from ..slam.landmarks import FEWEST_SIGHTINGS
from ..slam.trajectory import bridge
from ..solution import Solution
from ..solver import Solver
from ..stretches import Stretch
from .heading import MISALIGNED, judge_heading, reoriented
from .images import far_too_wide, may_be_chance, may_be_image, sightings
from .revision import LEEWAY, misalignment, revise_shared, stated_misfit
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
        swapped, left_out = found.used.copy(), np.argmax(diagnosis.declared.used & ~found.used)
        swapped[left_out], swapped[diagnosis.rival] = True, False
        _widen(diagnosis.solution, solver.solve(replace(diagnosis.model, used=swapped)))
    if _unconfirmed_mounts(diagnosis.declared, start, found, solution):
        diagnosis = replace(diagnosis, bend=_bend(reoriented(campaign, found.convention), found))
        _allow_for_bend(diagnosis)
    diagnosis = _doubt_sights(diagnosis)
    # A track that not one snapshot bears out by itself rests on a guess.
    positions = diagnosis.solution.snapshots.position
    if diagnosis.hopeless or diagnosis.illusion or np.isnan(positions).all():
        _withhold(diagnosis.solution)
    return diagnosis


def _unconfirmed_mounts(declared: Model, start: Model, found: Model, solution: Solution) -> bool:
    """Whether a lone station's arrays were turned, and yet its paths do not agree as stated."""
    turned = start.turned_from(declared) or found.turned_from(declared)
    poor = stated_misfit(found, solution) > LEEWAY**2 or not solution.still
    return bool(found.used.sum() == 1 and (found.looser_than(declared) or (turned and poor)))


def _bend(campaign: Stretch, model: Model) -> float:
    """How far from straight the straightest first paths are under the declared poses, in rad."""
    paths = observe(campaign, replace(model, clock="unknown"), None)
    usable = paths.firm & paths.known[:, :4].all(1)
    first = best_in_group(paths.sounding, np.where(usable, -paths.value[:, LENGTH], np.nan))
    sides = paths.sides()[first & usable, :, :, 0]
    bend = (sides[:, 0, :, None] + sides[:, 1, None]) * [*[not model.heading_free] * 2, 1]
    return float(np.quantile(dot(bend, bend).min((1, 2)), SIGHTED)) ** 0.5 if len(bend) else 0.0


def _doubt_sights(diagnosis: Diagnosis) -> Diagnosis:
    """Fewer than two sure lines of sight leave open a turn of the world, or the whole solution."""
    campaign, model, solution = diagnosis.campaign, diagnosis.model, diagnosis.solution
    found, seen = solution.snapshots, sightings(campaign, solution)
    links = np.flatnonzero(found.explained[np.isfinite(found.position[:, 0])].any(0))
    assumed = model, diagnosis.declared, solution
    images = tuple(link for link in links.tolist() if may_be_image(seen[link], *assumed))
    if len(links) == 1 and (images or may_be_chance(seen[links[0]], campaign, *assumed)):
        illusion = "image" if images else "chance"
        return replace(diagnosis, illusion=illusion, shadowed=tuple(links.tolist()))
    sure = np.array([each.borne_out for each in seen])
    if sure.sum() > 1:
        return diagnosis
    # A reflection that passes for a second station's line of sight turns all arrays to suit it.
    turn = misalignment(model)
    swung = bool(turn > MISALIGNED and model.used.sum() > 1) or _held_too_tightly(*assumed)
    if swung:
        pivot = max(range(len(seen)), key=lambda link: (seen[link].sights, seen[link].heard))
        _swing(diagnosis, pivot, turn)
    shadowed = [link for link in images if not sure[link] and seen[link].sights >= FEWEST_SIGHTINGS]
    if sure.any() and (swung or far_too_wide(model, solution)):
        shadowed = np.flatnonzero(~sure).tolist()
    return replace(diagnosis, swung=swung, shadowed=tuple(shadowed))


def _held_too_tightly(model: Model, declared: Model, solution: Solution) -> bool:
    """Whether the mounts were freed, but far less than the solution asks for."""
    if not (allowed := by_station(model.prior_std)[:, TURN].max()):
        return False
    wanted = revise_shared(model, declared.prior_std, solution, offsets=False)
    return bool(by_station(wanted.prior_std)[:, TURN].max() > 2 * allowed)


def _swing(diagnosis: Diagnosis, link: int, angle: float) -> None:
    """Widen the ellipses by what this angle spans, as seen from a link's station."""
    campaign = diagnosis.campaign
    places = campaign.links[link].poses.tx_position
    station = np.resize(places, (len(campaign.time), 3))  # where it did not sound, any will do
    station[campaign.snapshots[link]] = places
    for position, covariance in _positions(diagnosis.solution):
        reach = np.nan_to_num(dot(position - station, position - station))
        covariance += (angle**2 * reach)[:, None, None] * np.eye(3)


def _allow_for_bend(diagnosis: Diagnosis) -> None:
    """A path that bends round an edge ends near the mobile, if its length is known."""
    _swing(diagnosis, int(diagnosis.found.used.argmax()), diagnosis.bend)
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
