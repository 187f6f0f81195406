"""A first look at a few snapshots: mend lasting flaws, and say what is worth learning."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..estimation.ml.array_errors.diagnosis import FAINT
from ..estimation.screening import prepare_snapshot
from ..geometry import wrap
from ..paths.estimate import Fault
from ..paths.table import early_margin
from ..sounder.error_families import has_chains
from ..sounder.parameters import DELAY
from ..sounder.reading import Reading
from ..sounder.sounder import Sounder
from . import band, entries, ports
from .flaws import Flaw, hardware
from .normal_equations import band_equations, misfit, worst_error
from .posterior import EVIDENCE
from .scenes import same_directions
from .strong_paths import TRUSTING, Doubt, PathFit, squints
from .trials import (
    CLUSTER,
    FEWEST_PORTS,
    MENDED,
    NOISELESS,
    PASSES,
    STEPPED,
    Proposer,
    Trial,
    explained,
    refined,
)
from .wavefronts import may_be_curved, phases_scrambled

POLISH, SLOW_POLISH = 3, 10  # passes; on few ports the paths take up most of each step
FITTED = 4  # snapshots whose paths are fitted; half of them must show an error
LOUD_ENTRIES = 1 << 13  # of a snapshot, in its loudest port pairs; more would show nothing new
GROSS = 0.02  # of a path's energy left at an end, from which its phases may mean nothing
SLIGHT = 0.01  # of a path's energy: such errors mislead no search, and faint paths imitate them
CROWDED = 5  # dimensions of an end's residual: in fewer, two more paths would fit any error
CORRELATED = 3.5  # deviations; chance passes that once in 4,000 campaigns
CLIPPED = 0.005  # of a snapshot's values, from which its ghosts are above -50 dB
EARLIEST = 2 * np.pi / 3  # rad a subcarrier: a delay before the range's last third is just long
ECHO = 0.02  # of the strongest path's energy: less before it shows no direction of time


@dataclass(eq=False, kw_only=True)
class Screening:
    """What the first look found.

    Attributes:
        sounder: With the `flaws`.
        reading: What they leave to be undone in the recorded values.
        snapshots: How many were looked at.
        scrambled: Whether the ports' phases mean nothing unless they can be learned.
        suspect: Whether each end, and the band, shows errors.
        error: What the strongest path typically leaves of its energy, at the worse end.
        view: The footprint of the strongest path, if that has one direction in all snapshots.
        strongest: That path's `omega` in each snapshot that was fitted, by its place.
    """

    sounder: Sounder
    reading: Reading = field(default_factory=Reading)
    flaws: tuple[Flaw, ...] = ()
    snapshots: int = 0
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
        learn: If false, only dead ports, copies and a want of common phases are looked for.
        reorder: Whether the file holds channel estimates, which may have an I/Q image.
    """
    recorded = recorded.reshape(len(recorded), *sounder.ports, -1)
    flaws = entries.blank_ports(recorded, sounder)
    places, sample = _cleaned(recorded, alive := hardware(sounder, flaws)[0])
    if not places:
        return Screening(sounder=alive, flaws=flaws)
    rows = sample.reshape(len(sample), -1, sample.shape[-1])
    loud = np.argsort(-np.vecdot(rows, rows).real.sum(0), kind="stable")
    rows = rows[:, loud[: max(LOUD_ENTRIES // sounder.grid_size, 8)]].astype(complex)
    if sounder.incoherent is None and band.share_no_phase(rows):
        sounder = replace(sounder, incoherent="subcarriers")
    chosen = np.unique(((np.arange(FITTED) + 0.5) * len(sample) / FITTED).astype(int))
    chosen = chosen[np.argsort(-np.linalg.norm(rows[chosen], axis=(1, 2)))]
    trial = Trial(sample[chosen], sounder, flaws + entries.filled_in(rows, sounder))
    copies = trial.plus(*(twins := entries.copied_ports(sample)))
    if twins and any(f.noise > NOISELESS for f in replace(copies, doubt=TRUSTING).fits):
        trial = copies  # without noise, the ports of a simulation may well agree
    learn &= all(sounder.element_response(end) is None for end in (0, 1))
    # Each snapshot mends a window over the delays, whose ripple would pass for anything here.
    learn &= sounder.incoherent is None and all(entries.kept_taps(r) is None for r in rows)
    if learn:
        kinds = band.breaks, band.smoothing, band.taper
        proposers: list[Proposer] = [*(partial(kind, rows) for kind in kinds), band.truncation]
        along = explained(replace(trial, doubt=TRUSTING), proposers)
        trial = trial.with_flaws(along.flaws)
    if sounder.wavefront is None and _squints(trial):
        trial = replace(trial, declared=trial.declared.squinting)
    trial, steady = _with_wavefront(trial, 0) if sounder.wide else trial, True
    if learn and not trial.sounder.curved:
        plain = trial.plus(*_conjugate(trial))
        trial = explained(plain, [of_ports := partial(ports.port_flaws, least=ports.GROSS)])
        if reorder and any(ports.image(trial)):
            trial = explained(trial, [ports.image, of_ports])
        if trial.flaws:  # all snapshots polish them, and none may contradict those of the ports
            before = replace(plain, recorded=sample)
            slow = trial.has(Fault.IQ_IMAGE) and sounder.ports[1] < FEWEST_PORTS
            passes = PASSES[3:] * (SLOW_POLISH if slow else POLISH)
            whole = refined(before.with_flaws(trial.flaws), passes)
            steady = trial is plain or whole.advantage(before).min() > -CLUSTER
            trial = trial.with_flaws(whole.flaws) if steady else plain
        steady = steady and not _unsteady(trial)
        if steady and (bent := [n for n, fit in trial.glances.items() if may_be_curved(fit)]):
            curved = _with_wavefront(plain, bent[0])
            trial = trial if curved is plain else curved
    for end in () if learn or trial.sounder.curved else (0, 1):
        noisy = partial(ports.noisy_ports, end=end)
        if sounder.incoherent is None:
            trial = explained(trial, [noisy])
        elif has_chains(sounder.arrays[end]):  # no paths can judge them
            trial = trial.plus(*next(iter(noisy(trial)), ()))
    mended, reading = hardware(trial.declared, trial.flaws, lasting=True)
    if learn and mended.curved:
        from .exact_gains import with_learned_gains  # plane waves start quicker without it

        mended = with_learned_gains(reading.apply(sample), mended)
    found = Screening(sounder=mended, reading=reading, flaws=trial.flaws, snapshots=len(places))
    if learn and steady and not mended.curved:
        _look_at_paths(found, trial, [places[n] for n in chosen])
    return found


def _squints(trial: Trial) -> bool:
    """The glances will do, unless they have left out a strong path's neighbour."""
    usable = trial.sounder.squint_phase and not (trial.sounder.wide or trial.sounder.incoherent)
    return any(
        squints(trial.data[n], trial.sounder, None if misfit(fit).shown.any() else fit)
        for n, fit in (trial.glances.items() if usable else ())
    )


def _with_wavefront(trial: Trial, place: int) -> Trial:
    from ..estimation.exact.choice import with_wavefront  # plane waves start quicker without it

    found = with_wavefront(trial.data[place].reshape(trial.sounder.shape), trial.sounder)
    if found is trial.sounder:
        return trial
    declared = replace(trial.declared, wavefront=found.wavefront, incoherent=found.incoherent)
    return replace(trial, declared=declared)


def _cleaned(recorded: ComplexArray, sounder: Sounder) -> tuple[list[int], ComplexArray]:
    """The snapshots that are of use, and their values: zero if missing or only noise."""
    kept = {}
    for place, snapshot in enumerate(recorded):
        seen = entries.without_silence(prepare_snapshot(snapshot.reshape(sounder.shape), sounder))
        # Holes in over a quarter of the subcarriers leave too few neighbours to test the band.
        holed = (
            0 if seen.holed is None else np.count_nonzero(snapshot[..., ~seen.usable].any((0, 1)))
        )
        whole = seen.status == "ok" and not seen.dead and seen.usable.sum() >= 3 * holed
        if whole and not _distorted(seen.data):  # that would pass for any other flaw
            heard = np.outer(*sounder.live)[..., None] & seen.usable
            kept[place] = snapshot if heard.all() else np.where(heard, snapshot, 0)
    return list(kept), np.array(list(kept.values()))


def _distorted(snapshot: ComplexArray) -> bool:
    """Whether it is clipped, and not just in guard bins that are filled with the limits."""
    clipped = entries.clipped_parts(snapshot).reshape(-1, snapshot.shape[-1], 2)
    return bool(clipped.any() and clipped[:, ~clipped.all((0, 2))].sum() > CLIPPED * clipped.size)


def _conjugate(trial: Trial) -> list[Flaw]:
    """If delays are negative, and echoes come before the strongest path.

    A conjugate is as likely as what it mirrors, so this rests on the prior alone. Two paths are
    sure only if they are earlier than a receiver's timing error could make them.
    """
    heard = trial.sounder.subcarrier_index[trial.data.any((0, 1, 2))]
    stride = np.gcd.reduce(np.diff(heard))  # the delays of a comb repeat sooner
    if not min((wrap(stride * f.omega[0, DELAY]) for f in trial.glances.values()), default=0) > 0:
        return []
    sure = True
    for fit in trial.fits:
        early = wrap(stride * fit.omega[:, DELAY])
        before, after = fit.energy[early > early[0]].sum(), fit.energy[early < early[0]].sum()
        if not (0 < early[0] < EARLIEST and before > max(4 * after, ECHO * fit.energy[0])):
            return []
        sure &= len(early) > 2 or early[0] > stride * early_margin(trial.sounder)
    return [Flaw(Fault.CONJUGATE, bool(sure))]


def _look_at_paths(found: Screening, trial: Trial, places: list[int]) -> None:
    """The two loudest snapshots clear a sounder, and it takes all to accuse it."""
    seen = {places[n]: fit for n, fit in trial.glances.items()}
    if len(seen) < 2 or _error(first := [*seen.values()]) > SLIGHT or any(_suspects(first)):
        others = replace(trial, recorded=trial.recorded[2:]).glances
        seen |= {places[2 + n]: fit for n, fit in others.items()}
        fits = list(seen.values())
        if _error(fits) > GROSS:
            verdicts = [phases_scrambled(fit.problem) for fit in fits]
            found.scrambled = verdicts.count(True) > verdicts.count(False)
        if fits:
            found.suspect, found.error = _suspects(fits), _error(fits)
            found.view, found.still = fits[0].point.signatures[0], same_directions(fits)
    found.strongest = {place: fit.omega[0] for place, fit in seen.items()}


def _unsteady(trial: Trial) -> bool:
    """Whether what mends the ports of one snapshot fails in another. That is nothing to learn."""
    errors = {place: worst_error(fit).max() for place, fit in trial.glances.items()}
    if not errors:
        return False
    worst = max(errors, key=errors.__getitem__)
    lone = Trial(trial.data[worst, None], trial.sounder)
    vars(lone)["glances"] = {0: trial.glances[worst]}
    noise = trial.glances[worst].noise * np.mean(abs(lone.data) ** 2)
    if explained(lone, [partial(ports.lone_ports, noise=noise)]).flaws:
        return True  # one port's echo would pass for a response of all
    if errors[worst] < STEPPED:
        return False
    if not (own := explained(lone, [partial(ports.port_flaws, least=0)]).flaws):
        return False
    left = [worst_error(fit).max() for fit in Trial(trial.data, trial.sounder, own).fits]
    return bool(max(left, default=0) > max(errors[worst] / MENDED, STEPPED))


def _error(fits: list[PathFit]) -> float:
    return float(np.median([misfit(f).error for f in fits], axis=0).max()) if fits else np.inf


def _share_response(fits: list[PathFit]) -> bool:
    """Whether the snapshots' errors over frequency correlate: at one delay, or over all."""
    terms = [band_equations(fit) for fit in fits]
    taps = [np.fft.ifft(t.pull / np.sqrt(2 * t.information + 1e-300), norm="ortho") for t in terms]
    shared = sum(((a * b.conj()).real for a, b in combinations(taps, 2)), np.zeros(1))
    spread = CORRELATED * np.linalg.norm(shared)
    return bool(2 * shared.max() > EVIDENCE * len(taps) or shared.sum() > spread)


def _suspects(fits: list[PathFit]) -> tuple[bool, bool, bool]:
    """As `Screening.suspect`."""
    band, votes = _share_response(fits), np.zeros(2)
    for fit in fits:
        if 0 < (misfit(fit).error * misfit(fit).shown).max() < SLIGHT:
            fit = fit.carried_on(Doubt(), (8, 8))  # in a rich scene a glance leaves as much
        if (wrong := misfit(fit).shown).any():
            # A path or two more may be all that it is, but two ghosts can take in a small error.
            few = misfit(fit).freedom[wrong].min() < CROWDED
            votes += misfit(fit.carried_on(Doubt(1.0 if few else FAINT, float(band)), (1, 1))).shown
    tx, rx = (2 * votes >= max(len(fits), 2)).tolist()
    if band and not (tx or rx):  # unless it is the paths that a glance left out
        band = _share_response([fit.carried_on(Doubt()) for fit in fits])
    return tx, rx, band
