"""A first look at a few snapshots: mend gross faults, and say what is worth learning."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ..estimation.ml.array_errors.diagnosis import FAINT
from ..estimation.ml.noise.levels import chance_excess
from ..numerics.gaussian import Posterior
from ..sounder.error_families import PortGains
from ..sounder.sounder import Sounder
from .band_faults import BandFaults, share_no_phase
from .band_mending import mend_band
from .dead_ports import blank_ports, noisy_ports, without_ports
from .normal_equations import WITNESSES, EndResidual, array_equations, band_equations
from .path_fit import PathFit, observed
from .posterior import LARGEST, Validation, filtered_response
from .sample import end_errors
from .scenes import same_directions
from .strong_paths import Doubt, fits_of, spread, strong_paths
from .wavefronts import Outliers, outlying_ports, phases_scrambled

SUSPICION = 1e-3  # probability that noise looks like an array's error in one of them
ROOMY = 8  # dimensions of an end's residual, from which two more paths cannot hide its errors
GROSS = 0.02  # of a path's energy left at an end, from which single ports are suspected
HELPED = 3.0  # factor by which mending ports must lower that, even for the worst of the paths
MENDED = 30.0  # factor by which mending a few ports must lower that, to need no other witness

Fits = list[PathFit]


@dataclass(eq=False, kw_only=True)
class Screening:
    """What the first look found. Dictionaries are by end.

    Attributes:
        sounder: Without the faults that could be mended.
        snapshots: How many were looked at.
        noisy: The dead ports that hold noise, and not zeros or NaN.
        order: The recorded place of each subcarrier, if they were in FFT order.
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
    order: IntArray | None = None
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
        reorder: Whether the subcarriers may be in FFT order.
    """
    recorded = recorded.reshape(len(recorded), *sounder.ports, -1)
    found, blank = Screening(sounder=sounder), blank_ports(recorded)
    if any((dead | ~live).all() for dead, live in zip(blank, sounder.live, strict=True)):
        return found
    for end in (0, 1):
        found.sounder = without_ports(found.sounder, end, blank[end])
    places, snapshots = _cleaned(recorded, found.sounder)
    if not places:
        return found
    found.snapshots = len(places)
    if sounder.incoherent is None and share_no_phase(snapshots):
        found.sounder = replace(found.sounder, incoherent="subcarriers")
    learn &= all(sounder.element_response(end) is None for end in (0, 1))
    if learn and found.sounder.incoherent is None:
        snapshots, found.sounder, found.order, found.band = mend_band(
            snapshots, found.sounder, reorder
        )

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
        seen = {places[n]: glance(found.sounder, n) for n in spread(np.arange(len(places)))}
        found.strongest = {place: fit.omega[0] for place, fit in seen.items() if fit}
        erring = {place: fit for place, fit in seen.items() if fit and _erring(fit).any()}
        if erring:
            worst = max(erring, key=lambda place: end_errors(erring[place])[0].max())
            found.sounder = _with_wavefront(snapshots[places.index(worst)], found.sounder)
        if not found.sounder.curved:
            _look_at_paths(found, snapshots, [fit for fit in seen.values() if fit])
    return found


def _with_wavefront(snapshot: ComplexArray, sounder: Sounder) -> Sounder:
    from ..estimation.exact.choice import with_wavefront  # plane waves start quicker without it

    return with_wavefront(snapshot.reshape(sounder.shape), sounder)


def _cleaned(recorded: ComplexArray, sounder: Sounder) -> tuple[list[int], ComplexArray]:
    """The snapshots that are not empty, and their values: of unit size, and zero if missing."""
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
            kept[place] = snapshot * (1 / np.median(size[usable]))
    return list(kept), np.array(list(kept.values()))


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


def _worst_error(fits: Fits, end: int) -> float:
    """The same for the worst of all snapshots' two strongest paths."""
    errors = [np.inf] * (not fits)
    for fit in fits:
        residual = EndResidual(fit, end, np.arange(len(fit.omega))[:2])
        errors += list((residual.energy - 2 * fit.noise * residual.freedom) / fit.energy[:2])
    return float(max(errors))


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
    if _worst_error(mended, end) > _worst_error(fits, end) / HELPED:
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
