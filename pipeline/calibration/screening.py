"""A first look at a few snapshots: mend gross faults, and say what is worth learning."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray
from ..estimation.ml.array_errors.diagnosis import FAINT
from ..estimation.ml.noise.levels import chance_excess
from ..estimation.screening import Prepared, prepare_snapshot
from ..geometry import wrap
from ..numerics.gaussian import Posterior
from ..settings import EstimationSettings
from ..sounder.error_families import PortGains
from ..sounder.parameters import DELAY
from ..sounder.reading import Reading
from ..sounder.sounder import Sounder
from .band_faults import BandFaults, share_no_phase
from .band_mending import mend_band, with_response
from .dead_ports import blank_ports, noisy_ports, without_ports
from .entries import clipped_parts, copied_ports, filled_in, without_silence
from .misreadings import (
    NoPaths,
    exchanged,
    fewest_paths,
    runs_backwards,
    shows_image,
    unrounded,
    untapered,
    without_image,
    without_skew,
)
from .normal_equations import WITNESSES, EndResidual, array_equations, band_equations
from .path_fit import PathFit, observed
from .port_steps import has_chains
from .posterior import LARGEST, Validation, filtered_response
from .sample import end_errors, worst_error
from .scenes import same_directions
from .strong_paths import Doubt, fits_of, spread, strong_paths
from .transients import Sequel, path_cost, step_price
from .wavefronts import Outliers, outlying_ports, phases_scrambled

SUSPICION = 1e-3  # probability that noise looks like an array's error in one of them
ROOMY = 8  # dimensions of an end's residual, from which two more paths cannot hide its errors
GROSS = 0.02  # of a path's energy left at an end, from which single ports are suspected
HELPED = 3.0  # factor by which mending ports must lower that, even for the worst of the paths
MENDED = 30.0  # factor by which mending a few ports must lower that, to need no other witness
STEPPED = 0.002  # of that energy: what a step of 1 dB in one port of four leaves
CLIPPED = 0.005  # of a snapshot's values, from which its ghosts are above -50 dB
NOISELESS = 1e-8  # of a snapshot's power; no radio has less noise

Fits = list[PathFit]


@dataclass(eq=False, kw_only=True)
class Screening:
    """What the first look found. Dictionaries are by end.

    Attributes:
        sounder: Without the faults that could be mended.
        snapshots: How many were looked at.
        noisy: The dead ports that hold noise, and not zeros or NaN.
        copies: Those that repeat another port.
        filled: The subcarriers that only repeat or interpolate pilots, if any do.
        reading: What must be undone in the recorded values.
        backwards: Whether the delays look mirrored.
        tapered: Whether the response rolls off towards the band's edges.
        band: Junk and steps, if there are any.
        mended: Ports whose gains have been put right.
        seeds: Ports that seem as far off, for the learning to confirm.
        scrambled: Whether the ports' phases mean nothing unless they can be learned.
        suspect: Whether each end, and the band, shows errors.
        error: What the strongest path typically leaves of its energy, at the worse end.
        view: The footprint of one snapshot's strongest path.
        still: Whether each snapshot's strongest path comes from the same direction in all.
        strongest: The strongest path's `omega` in each snapshot that was fitted, by its place.
    """

    sounder: Sounder
    snapshots: int = 0
    noisy: dict[int, BoolArray] = field(default_factory=dict)
    copies: dict[int, BoolArray] = field(default_factory=dict)
    filled: BoolArray | None = None
    reading: Reading = field(default_factory=Reading)
    backwards: bool = False
    tapered: bool = False
    band: BandFaults | None = None
    mended: dict[int, Outliers] = field(default_factory=dict)
    seeds: dict[int, Outliers] = field(default_factory=dict)
    scrambled: bool = False
    suspect: tuple[bool, bool, bool] = (False, False, False)
    error: float = 0.0
    view: ComplexArray | None = None
    still: bool = False
    strongest: dict[int, FloatArray] = field(default_factory=dict)


def screen(
    recorded: ComplexArray, sounder: Sounder, *, learn: bool = True, reorder: bool = True
) -> Screening:
    """Test the sounder's description against snapshots from all over a campaign.

    Args:
        recorded: (snapshot, *sounder.shape).
        learn: If false, only dead ports and subcarriers without a common phase are looked for.
        reorder: Whether the file holds channel estimates, which may be in FFT order.
    """
    recorded = recorded.reshape(len(recorded), *sounder.ports, -1)
    found, blank = Screening(sounder=sounder), blank_ports(recorded)
    if any((dead | ~live).all() for dead, live in zip(blank, sounder.live, strict=True)):
        return found
    for end in (0, 1):
        found.sounder = without_ports(found.sounder, end, blank[end])
    places, raw = _cleaned(recorded, found.sounder)
    if not places:
        return found
    found.snapshots = len(places)
    scales = np.array([np.median(size[size > 0]) for size in abs(raw).max((1, 2))]).reshape(
        -1, 1, 1, 1
    )
    snapshots = _without_copies(found, raw / scales)
    if sounder.incoherent is None and share_no_phase(snapshots):
        found.sounder = replace(found.sounder, incoherent="subcarriers")
    learn &= all(sounder.element_response(end) is None for end in (0, 1))
    if learn and found.sounder.incoherent is None:
        snapshots, found.sounder, order, found.band = mend_band(snapshots, found.sounder, reorder)
        # Clipping makes ghosts, which would be taken for the hardware's errors.
        whole = [clipped_parts(each).mean() < CLIPPED for each in snapshots]
        learn, bias = any(whole), None
        if learn:
            places, raw = np.compress(whole, places).tolist(), (snapshots * scales)[whole]
            bias = unrounded(Reading(), spread(raw), found.sounder).bias
            snapshots = Reading(bias=bias).apply(raw) / scales[whole]
            with suppress(NoPaths):
                if (taper := untapered(snapshots, found.sounder)) is not None:
                    found.tapered, found.sounder = True, with_response(found.sounder, taper)
        found.reading = Reading(order=order, bias=bias)

    if found.sounder.wide:
        found.sounder = _with_wavefront(snapshots[len(snapshots) // 2], found.sounder)
    if found.sounder.curved:
        return found

    @cache
    def glance(sounder: Sounder, place: int) -> PathFit | None:
        """Only as many paths as it takes for the strongest to leave nothing but noise."""
        problem = observed(snapshots[place], sounder)
        return strong_paths(problem, Doubt(), enough=lambda fit: not _erring(fit).any())

    def glances(sounder: Sounder) -> Fits:
        return [fit for place in range(len(places)) if (fit := glance(sounder, place))]

    for end in (0, 1):
        found.noisy[end] = noisy_ports(snapshots, found.sounder, end, glances)
        found.sounder = without_ports(found.sounder, end, found.noisy[end])
    if learn and found.sounder.incoherent is None:
        chosen = spread(np.arange(len(places)))
        seen = {n: fit for n in chosen if (fit := glance(found.sounder, n))}
        reading = _reread(found, snapshots, list(seen.values()), reorder)
        if reading.steps:
            found.reading = replace(reading, order=found.reading.order, bias=found.reading.bias)
            snapshots = reading.apply(snapshots)
            glance.cache_clear()
            seen = {n: fit for n in chosen if (fit := glance(found.sounder, n))}
        if any(_stepping(fit).any() for fit in seen.values()):
            every = {n: fit for n in range(len(places)) if (fit := glance(found.sounder, n))}
            if _unsteady(snapshots[list(every)], found.sounder, list(every.values())):
                return found
        found.strongest = {places[n]: fit.omega[0] for n, fit in seen.items()}
        if erring := [n for n, fit in seen.items() if _erring(fit).any()]:
            worst = max(erring, key=lambda n: end_errors(seen[n])[0].max())
            found.sounder = _with_wavefront(snapshots[worst], found.sounder)
        if not found.sounder.curved:
            _look_at_paths(found, snapshots, list(seen.values()))
    return found


def _with_wavefront(snapshot: ComplexArray, sounder: Sounder) -> Sounder:
    from ..estimation.exact.choice import with_wavefront  # plane waves start quicker without it

    return with_wavefront(snapshot.reshape(sounder.shape), sounder)


def _cleaned(recorded: ComplexArray, sounder: Sounder) -> tuple[list[int], ComplexArray]:
    """The snapshots that are not empty, and their values: zero if missing or only noise."""
    live, kept = np.outer(*sounder.live)[..., None], {}
    for place, snapshot in enumerate(recorded):
        snapshot = snapshot if live.all() else np.where(live, snapshot, 0)
        size = abs(snapshot).max((0, 1))
        usable = np.isfinite(size) & (size > 0)
        if sounder.calibration_subcarrier is not None:
            usable &= sounder.calibration_subcarrier != 0
        # Holes in over a quarter of the subcarriers leave too few neighbours to test the band.
        lost = snapshot[..., ~np.isfinite(size)]
        holed = np.count_nonzero((np.isfinite(lost) & (lost != 0)).any((0, 1)))
        if usable.sum() >= max(4, 3 * holed):
            snapshot = snapshot if usable.all() else np.where(usable, snapshot, 0)
            heard = without_silence(Prepared(snapshot, usable, 1.0, "ok")).usable
            kept[place] = snapshot if heard is usable else snapshot * heard
    return list(kept), np.array(list(kept.values()))


def _without_copies(found: Screening, snapshots: ComplexArray) -> ComplexArray:
    """Leave out the ports and subcarriers that repeat others, noise and all."""
    sounder, filled = found.sounder, filled_in(snapshots, found.sounder.subcarrier_index)
    copies = {end: copied_ports(snapshots, end) for end in (0, 1)}
    if any(each.any() for each in copies.values()):
        fewer = without_ports(without_ports(sounder, 0, copies[0]), 1, copies[1])
        # Without noise, the ports of a simulation may well agree.
        if any(fit.noise > NOISELESS for fit in fits_of(snapshots[:1], fewer, Doubt(0.0, 0.0))):
            found.copies, found.sounder = copies, fewer
            snapshots = snapshots * np.outer(*fewer.live)[..., None]
    if filled.any():
        found.filled, found.sounder = filled, with_response(found.sounder, 1.0 * ~filled + 0j)
    return snapshots * ~filled if filled.any() else snapshots


def _reread(found: Screening, sample: ComplexArray, fits: Fits, estimates: bool) -> Reading:
    """The reading that the sample asks for; `fits` are the strongest paths of a few snapshots."""
    reading, sounder, snapshots = Reading(), found.sounder, spread(sample)
    if all(wrap(fit.omega[0, DELAY]) > 0 for fit in fits):
        found.backwards, sure = runs_backwards(fits_of(snapshots, sounder, Doubt(band=0.0)))
        reading = Reading(conjugate=sure)
    suspects = [e for e in (0, 1) if 2 * sum(_erring(fit)[e] for fit in fits) >= max(len(fits), 1)]

    def likelier(other: Reading | None) -> Reading:
        """Close paths are no flaw, so the reading must also do better where all paths may be."""
        both = [(each.apply(snapshots), sounder) for each in (reading, other) if each]
        return other if other and fewest_paths(both) else reading

    with suppress(NoPaths):
        for end in suspects:
            other = exchanged(reading, snapshots, sounder, end)
            if other and _cost(other, snapshots, sounder) < _cost(reading, snapshots, sounder):
                reading = likelier(other)
        if estimates and (suspects or 2 * sum(map(shows_image, fits)) > len(fits)):
            reading = likelier(without_image(reading, sample, sounder))
        for end in suspects:
            reading = likelier(without_skew(reading, snapshots, sounder, end))
    return reading


def _cost(reading: Reading, snapshots: ComplexArray, sounder: Sounder) -> float:
    """Of one snapshot's best model: near broadside, inverted chains look like crossed ones."""
    sequel, snapshot = Sequel(sounder, EstimationSettings()), reading.apply(snapshots[:1])
    found = sequel.estimate(prepare_snapshot(snapshot.reshape(sounder.shape), sounder))
    return path_cost(found, sounder) + sum(map(step_price, sequel.steps))


def _stepping(fit: PathFit) -> FloatArray:
    """The strongest path's error at each end where a step could have made it, else 0."""
    error, sounder = end_errors(fit)[1], fit.dictionary.sounder
    return error * _erring(fit) * (error > STEPPED) * [has_chains(sounder, end) for end in (0, 1)]


def _unsteady(snapshots: ComplexArray, sounder: Sounder, fits: Fits) -> bool:
    """Whether ports step between these snapshots. Such errors are each snapshot's own affair."""
    errors = np.array([end_errors(fit)[1] * _erring(fit) for fit in fits])
    stepping = np.array([_stepping(fit).max() for fit in fits])
    for place in np.argsort(-stepping)[: min(np.count_nonzero(stepping), 2)]:
        sequel = Sequel(sounder, EstimationSettings())
        sequel.estimate(prepare_snapshot(snapshots[place].reshape(sounder.shape), sounder))
        for step in sequel.steps:  # a lasting error would be lessened in all of them
            mended = (observed(step.mended(each, sounder), sounder) for each in snapshots)
            after = [strong_paths(each, Doubt()) for each in mended]
            limits = np.maximum(errors[:, step.end], STEPPED)
            return any(
                f and end_errors(f)[1][step.end] > e for f, e in zip(after, limits, strict=True)
            )
    return False


def _look_at_paths(found: Screening, sample: ComplexArray, fits: Fits) -> None:
    snapshots = spread(sample)
    for end in (0, 1):
        erring = [fit for fit in fits if _erring(fit)[end]]
        if not erring or 2 * len(erring) < len(fits):
            continue
        if _error(fits, end) > GROSS:
            all_fits = (
                fits if len(sample) == len(snapshots) else fits_of(sample, found.sounder, Doubt())
            )
            if _mend_ports(found, sample, all_fits, end):
                fits = fits_of(snapshots, found.sounder, Doubt())
    if not fits or max(_error(fits, end) for end in (0, 1)) > GROSS:
        problems = (observed(snapshot, found.sounder) for snapshot in snapshots)
        verdicts = [phases_scrambled(problem) for problem in problems if problem is not None]
        found.scrambled = verdicts.count(True) > verdicts.count(False)
    if not fits:
        return
    if band := _band_suspect(fits):  # unless it is the paths that a glance left out
        fits = [strong_paths(fit.problem, Doubt(), (fit.omega, fit.noise)) or fit for fit in fits]
        band = _band_suspect(fits)
    votes = np.sum([_erring(_trusting(fit, band)) for fit in fits], axis=0)
    tx, rx = 2 * votes >= max(len(fits), 2)
    found.suspect = (bool(tx), bool(rx), band)
    found.error = max(_error(fits, end) for end in (0, 1))
    found.view, found.still = fits[0].point.signatures[0], same_directions(fits)


def _band_suspect(fits: Fits) -> bool:
    return Validation.of([band_equations(fit) for fit in fits], filtered_response).promising


def _loudest(fits: Fits) -> PathFit:
    return max(fits, key=lambda fit: fit.energy[0] / fit.noise)


def _erring(fit: PathFit) -> BoolArray:
    """Whether the strongest path leaves more than noise at each end."""
    excess, _, freedom = end_errors(fit)
    return excess > [chance_excess(max(each, 0.5), SUSPICION) for each in freedom.tolist()]


def _error(fits: Fits, end: int) -> float:
    return float(np.median([end_errors(fit)[1][end] for fit in fits])) if fits else np.inf


def _trusting(fit: PathFit, band: bool) -> PathFit:
    """With a path or two more, which may be all that an end's residual is.

    Faint ones at its own delay do not count: two ghosts can take in all of a small error.
    """
    erring = _erring(fit)
    if not erring.any():
        return fit
    doubt = Doubt(1.0 if end_errors(fit)[2][erring].min() < ROOMY else FAINT, float(band))
    return strong_paths(fit.problem, doubt, (fit.omega, fit.noise), searches=(1, 1)) or fit


def _mend_ports(found: Screening, snapshots: ComplexArray, fits: Fits, end: int) -> bool:
    """Whether a few gross ports were put right. If that is not enough, they seed the learning."""
    if (outliers := outlying_ports(_loudest(fits), end)) is None:
        return False
    family, values = PortGains("gross ports", outliers.ports), outliers.values
    mended = fits_of(snapshots, family.applied(found.sounder, end, values), Doubt())
    if worst_error(mended, end) > worst_error(fits, end) / HELPED:
        return False
    for _ in range(3 if outliers.few else 0):
        ends = [EndResidual(fit, end, np.arange(len(fit.omega))[:WITNESSES]) for fit in mended]
        likelihood = array_equations(ends, [family])
        values = values + Posterior(likelihood, np.full(2 * family.size, LARGEST**0.5)).mean.view(
            complex
        )
        sounder = family.applied(found.sounder, end, values)
        mended = [fit.under(sounder) for fit in mended]
    if outliers.few and _error(mended, end) < _error(fits, end) / MENDED:
        found.mended[end], found.sounder = replace(outliers, values=values), sounder
        return True
    found.seeds[end] = replace(outliers, values=values)
    return False
