"""Estimate consecutive snapshots, each around the faults that it has by itself.

A fault shows as more paths, more residual or larger hardware errors. So a snapshot that looks like
the sound one before it is not examined, unless ports have stepped. A repair is kept only if it is
the likelier model.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import NamedTuple, Self

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..errors import InputError
from ..estimation.missing_entries import (
    DISTORTION,
    PASSES,
    SETTLED,
    SUPPORT,
    as_measured,
    next_floor,
)
from ..estimation.screening import Prepared, prepare_snapshot
from ..estimation.snapshot import check_method, estimate_prepared
from ..estimation.squint import shows_squint
from ..geometry import wrap
from ..paths.estimate import INCOHERENT, Fault, PathEstimate, PathFlag
from ..records import changed
from ..settings import EstimationSettings
from ..sounder.channel_model import synthesize_channel
from ..sounder.error_families import PortGains, has_chains
from ..sounder.parameters import DELAY, END_COLUMNS, FREQUENCIES
from ..sounder.sounder import Sounder
from . import band, entries
from .flaws import DEAD, LOST_POINTING, Flaw
from .gain_steps import Known, State
from .ghosts import FAINT, LIKELY, Coincidences, with_variance
from .normal_equations import mistaken_for
from .ports import ROOMY, image, late_ports, lone_ports, port_flaws, stray_ports
from .posterior import EVIDENCE
from .strong_paths import TRUSTING, squints
from .trials import FEWEST_PORTS, Proposer, Trial, explained, path_price

SUDDEN = 2.0  # factor by which the residual or the hardware's error must rise to be examined
TURNOVER = 1.2  # the same for the number of paths; in a rich scene a few always come and go
COMPANION = 3.0  # odds that a path is a ghost of the two strongest, from which ports are tried
LEAP, STEADY = 1.0, 0.05  # rad of a ramp that is no motion; rad or cells that paths move besides
SLIGHT_LEAP = 0.1  # rad that are enough if errors of the hardware appear with the ramp
RECENT = 4  # flaws of ports, among which a delay is still expected
PAIR = 2  # paths at one delay, as a ground bounce makes; more are seldom real
# rad: the deviation of a direction whose ramp is not known. It is far over the whole range, since
# a wrong ramp lasts, and must not average out along a track.
LOST = 30.0


class Steps(NamedTuple):
    """What some snapshots' flaws tell the rest of a campaign.

    Attributes:
        ports: "stepped" or "dropped", with each end and port that did.
        states: Each end and its ports' phases, rounded, where they were sure.
        unsure: Whether any were not.
    """

    ports: Sequence[tuple[str, int, int]] = ()
    states: Sequence[State] = ()
    unsure: bool = False

    @classmethod
    def of(cls, flaws: Sequence[Flaw]) -> "Steps":
        """Without repeats."""
        names = {flaw: "dropped" if flaw.kind in DEAD else "stepped" for flaw in flaws}
        ports = {(names[f], f.end, port) for f in flaws for port in f.places.tolist()}
        gains = [flaw for flaw in flaws if flaw.kind == Fault.PORT_GAINS]
        phases = [(e.end, np.angle(np.exp(e.values)).round(1) + 0.0) for e in gains if e.sure]
        states = {(end, tuple(each.tolist())) for end, each in phases if each.any()}
        return cls(sorted(ports), sorted(states), not all(flaw.sure for flaw in flaws))


def estimate_paths(
    snapshot: ComplexArray,
    sounder: Sounder,
    settings: EstimationSettings | None = None,
    *,
    noise_variance: float | None = None,
    previous: PathEstimate | None = None,
) -> PathEstimate:
    """Estimate the paths of one snapshot, with their joint covariance.

    A snapshot that is unusable, or holds only noise, gives a status and no paths. Its own `faults`
    are mended as in a run, unless `settings.calibrate` is off. The result depends on nothing but
    the arguments.

    Args:
        snapshot: Channel estimates, of `sounder.shape`. A port that holds only zeros or NaN is
            left out, and so is a subcarrier that is all zeros, and any single NaN.
        sounder: The instrument that recorded it.
        settings: The method and its options.
        noise_variance: Per entry of `snapshot`, or None to estimate it.
        previous: The estimate of the snapshot before. On a drive, "ml" is faster from there.
            Without it, the snapshot is tested for beam squint; with it, its `squint` holds.
    """
    check_method(sounder, settings := settings or EstimationSettings())
    prepared = prepare_snapshot(snapshot, sounder)
    undecided = sounder.wavefront is None and settings.method == "ml" and not settings.squint

    def estimate(own: Sounder) -> PathEstimate:
        found = Sequel(own, settings, noise_variance, previous=previous).estimate(prepared)
        return changed(found, squint=True) if own.squints or settings.squint else found

    found = estimate(sounder.squinting if undecided and previous and previous.squint else sounder)
    if not undecided or found.squint or (previous and previous.status == "ok"):
        return found
    shown = shows_squint(snapshot, sounder, found.omega, found.gain, found.doppler)
    delay = found.omega[:, DELAY]  # paths that crowd into a delay cell may imitate squint
    crowd = (abs(delay[:, None] - delay) < 2 * np.pi / sounder.grid_size).sum(1).max(initial=0)
    if shown or ((crowd > PAIR or found.faults & Fault.GHOSTS) and squints(snapshot, sounder)):
        return estimate(sounder.squinting)
    return found


@dataclass(eq=False)
class Sequel:
    """The estimator of one link's snapshots, in their order.

    Attributes:
        known: The steps that were sure in other parts of the campaign.
        first_tap: Its delay in cells, if the recording holds impulse responses.
        steps: The ports' flaws that were taken out here.
        slip: The largest squared ramp that may have come with them, on up to three elements.
        doubtful: Whether the last snapshot's paths looked like ghosts, so that it is no standard.
        mended: The last snapshot, without what was taken out of it.
    """

    sounder: Sounder
    settings: EstimationSettings
    noise_variance: float | None = None
    known: Known = ()
    first_tap: float | None = None
    steps: list[Flaw] = field(default_factory=list)
    slip: FloatArray = field(default_factory=lambda: np.zeros(FREQUENCIES))
    doubtful: bool = False
    previous: PathEstimate | None = None
    mended: Prepared | None = None

    def estimate(self, prepared: Prepared) -> PathEstimate:
        """The next snapshot's paths. A failure gets a status."""
        try:
            with np.errstate(all="ignore"):
                self.previous = self._with_lasting(self._examined(prepared))
        except InputError:
            raise
        except (ArithmeticError, LookupError, ValueError):  # one snapshot must not end a campaign
            logging.getLogger(__name__).warning("A snapshot failed", exc_info=True)
            self.previous = PathEstimate(status="failed")
        return self.previous

    def without_faults(self, prepared: Prepared, paths: PathEstimate | None) -> Prepared:
        """A snapshot as it was mended when these `paths` were found."""
        self.previous = paths
        self.estimate(prepared)
        return self.mended or prepared

    def _with_lasting(self, found: PathEstimate) -> PathEstimate:
        sounder, before = self.sounder, self.previous
        if self.first_tap is not None and found.flags is not None and len(found.gain):
            found = _beyond_taps(found, self.first_tap, sounder)
        sound = before and (before.hardware_error == 0 or before.faults & Fault.UNKNOWN_STEP)
        sudden, stepped = sound and found.hardware_error > 0, found.faults & Fault.PORT_STEP
        self.slip = self.slip * bool(stepped)
        for end, pointing in enumerate(sounder.pointing_std):
            few = sounder.ports[end] < FEWEST_PORTS and sounder.as_designed
            shift = _ramp(found, before, sounder, end) if few or sudden else np.zeros(FREQUENCIES)
            if lost := abs(shift).max() > (SLIGHT_LEAP if sudden else LEAP):
                faults = found.faults | Fault.PORT_STEP | Fault.UNKNOWN_STEP
                found = replace(found, omega=wrap(found.omega - shift), faults=int(faults))
            elif stepped:
                self.slip = np.maximum(self.slip, shift**2)
            if lost or pointing >= LOST_POINTING:
                found = _widened(found, Flaw(Fault.CROSSED, None, end, sure=False), sounder)
        found = with_variance(found, self.slip) if self.slip.any() and len(found.gain) else found
        return changed(found, faults=found.faults | sounder.faults) if sounder.faults else found

    def _plain(self, prepared: Prepared, faults: int = 0) -> PathEstimate:
        arguments = self.sounder, self.settings, self.noise_variance, self.previous
        self.mended, found = prepared, estimate_prepared(prepared, *arguments)
        for end, dead in enumerate(prepared.dead or ()):
            faults |= Fault.DROPPED_PORTS
            blank = np.isin(range(self.sounder.ports[end]), dead)
            self.steps.append(Flaw(Fault.BLANK_PORTS, blank, end))
        return replace(found, faults=int(faults)) if faults else found

    def _examined(self, prepared: Prepared) -> PathEstimate:
        settings, before, found = self.settings, self.previous, None
        mendable = settings.calibrate and settings.method == "ml" and not self.sounder.incoherent
        if not mendable or prepared.status != "ok":
            return self._plain(prepared)
        doubtful, self.doubtful = self.doubtful, False
        if before and before.faults == self.sounder.faults and not (self.steps or doubtful):
            found = self._plain(prepared)
            if _as_before(found, before):
                return found
        faults = 0
        if (heard := entries.without_silence(prepared)) is not prepared:
            prepared, faults, found = heard, Fault.SILENT_SUBCARRIERS, None
        if prepared.holed is None and (clipped := entries.clipped_parts(prepared.data)).any():
            prepared, found = replace(prepared, clipped=clipped), None
            faults |= Fault.CLIPPED
        found = found or self._plain(prepared, faults)
        if found.status != "ok":
            return found
        for flaw in self._interpolation(prepared, found) if prepared.clipped is None else ():
            pilots = prepared.data * prepared.scale * ~flaw.values
            prepared = prepare_snapshot(pilots, self.sounder)
            found = self._plain(prepared, found.faults | flaw.kind | Fault.TRANSIENT)
        if found.status != "ok":
            return found
        self.mended = prepared
        own, found = self._uncut(prepared, found) or (self, found)
        stepped = own._without_steps(own.mended or prepared, found)
        found, self.mended = stepped or self._above_spurs(prepared, found) or found, own.mended
        if len(found.gain) < 2 or self.sounder.curved or settings.paths:
            return found
        known = found.faults | self.sounder.faults | (before.faults if before else 0)
        known |= Fault.PORT_STEP * bool(self.steps or found.hardware_error > 0)
        step = entries.rounding_step(prepared.data) * prepared.scale
        known |= Fault.ROUNDED * (step**2 > SUDDEN * _left(found))  # rounding leaves step^2 / 6
        clean = before and before.hardware_error == 0 and before.faults == self.sounder.faults
        real = before.omega if before and clean and not doubtful else found.omega[:0]
        lapse = (
            before
            and before.faults & ~(found.faults | self.sounder.faults)
            and len(found.gain) > len(before.gain)
        )
        alike = Coincidences(found, self.sounder)
        self.doubtful = bool(lapse) or alike.evidence() > LIKELY
        return alike.without_ghosts(known, real)

    def _interpolation(self, prepared: Prepared, found: PathEstimate) -> Sequence[Flaw]:
        """The subcarriers that only follow from others. Smoothing must have lowered the noise."""
        sounder, before = self.sounder, self.previous
        rows = prepared.data.reshape(1, -1, len(prepared.usable))
        if (flaws := entries.filled_in(rows, sounder)) or not (before and found.fit > SUDDEN):
            return flaws
        if prepared.dead or not found.noise_variance < before.noise_variance / SUDDEN:
            return ()
        trial = Trial(rows.reshape(1, *sounder.ports, -1), sounder, doubt=TRUSTING)
        return explained(trial, [partial(band.smoothing, rows)]).flaws

    def _uncut(self, prepared: Prepared, found: PathEstimate) -> tuple[Self, PathEstimate] | None:
        """The estimator and the paths of taps that were cut from more, if that is likelier."""
        sounder, kept = self.sounder, entries.kept_taps(prepared.data)
        window = self.first_tap if kept is None else kept
        if window is None or sounder.curved or prepared.clipped is not None:
            return None
        recorded, share = prepared.data * prepared.scale, 1.0 if kept is None else kept.mean()
        if kept is None:  # the band's two edges meet in the lowest subcarrier, which fits neither
            recorded[..., 0] = 0
        filled, least = recorded, DISTORTION * np.vdot(recorded, recorded).real / SUPPORT
        left, dither = 0.0, 0 if kept is None else entries.noise_beyond(kept, recorded.shape)
        for _ in range(PASSES):
            own = replace(self, noise_variance=max(self.noise_variance or 0, least))
            even = filled + dither * np.sqrt(left / share)
            mended = own._plain(prepare_snapshot(even, sounder), found.faults | Fault.CUT_TAPS)
            if mended.status != "ok":
                return None
            before = filled
            filled, left = entries.with_lost_taps(recorded, mended, sounder, window)
            moved = np.linalg.norm(filled - before) ** 2
            if filled is recorded or not (least or moved > SETTLED * left):
                break
            least = next_floor(moved, left / share)
        likelier = kept is not None or _cost(mended, sounder) + EVIDENCE < _cost(found, sounder)
        return (own, mended) if likelier and filled is not recorded else None

    def _above_spurs(self, prepared: Prepared, found: PathEstimate) -> PathEstimate | None:
        """The paths without those that coarse rounding may have made, if there are any."""
        step = entries.rounding_step(prepared.data) * prepared.scale
        beyond = found.faults & (Fault.CLIPPED | Fault.CUT_TAPS)
        if not step or beyond or len(found.gain) < 2 or found.gain.ndim > 1:
            return None
        spur = entries.largest_spur(step, abs(found.gain), _left(found))
        spur += entries.LIMITER * step * entries.towards_zero(prepared.data, step / prepared.scale)
        least = (spur * np.sqrt(prepared.data.size / SUPPORT) + np.sqrt(found.noise_variance)) ** 2
        if least < SUDDEN * found.noise_variance:
            return None
        fewer = replace(self, noise_variance=least)._plain(prepared, found.faults | Fault.ROUNDED)
        return fewer if len(fewer.gain) < len(found.gain) else None

    def _without_steps(self, prepared: Prepared, found: PathEstimate) -> PathEstimate | None:
        """The paths once the ports' flaws are taken out, if the snapshot has any."""
        sounder, before = prepared.recorded_by(self.sounder), self.previous
        sudden = not (before and 1 / SUDDEN < found.fit / before.fit < SUDDEN)
        imaged = before and before.faults & ~self.sounder.faults & Fault.IQ_IMAGE
        late = [flaw for flaw in self.steps[-RECENT:] if flaw.kind == Fault.PORT_DELAYS][-1:]
        if before and (
            before.status != "ok"
            or before.faults & (Fault.UNKNOWN_STEP | Fault.GHOSTS)
            or before.hardware_error > 0
        ):
            before = None  # its directions may be wrong
        known = [*self.known, *Steps.of(self.steps[-2:]).states]
        alike = Coincidences(found, sounder)
        ghosts = alike.linear[:, :2, :2].max() > COMPANION or alike.evidence() > 0
        proposers: list[Proposer]
        if suspect := found.hardware_error > 0 or ghosts:
            proposers = [partial(port_flaws, least=0, before=before, known=known)]
        else:  # late ports may pass for close paths, or for dense multipath
            rose = found.fit > SUDDEN and (sudden or (before and before.faults & Fault.PORT_STEP))
            few = [has_chains(array) and array.ports < ROOMY for array in sounder.arrays]
            ends = [end for end in (0, 1) if sounder.live[end].sum() > 1 and (rose or few[end])]
            proposers = [partial(late_ports, end=end, before=before, known=known) for end in ends]
        rivals: list[Proposer] = [image] * bool(
            prepared.clipped is None and (suspect or alike.mirrored or imaged)
        )
        rivals += [partial(lone_ports, noise=_left(found))] * (len(found.gain) > PAIR)
        rivals += [stray_ports] * bool(suspect)
        if sounder.curved or not (proposers or rivals or late):
            return None
        data = prepared.data * prepared.scale
        if prepared.clipped is not None:  # with their ghosts, the paths tell what was cut off
            paths = sounder, np.nan_to_num(found.omega), found.gain
            model = synthesize_channel(*paths, doppler=found.doppler, squint=self.settings.squint)
            parts = (each.astype(complex).view(float) for each in (model, data))
            data = np.where(prepared.clipped, *parts).view(complex)
        plain = Trial(data.reshape(1, *sounder.ports, -1), sounder)
        trial, rival = explained(plain, proposers), explained(plain, rivals)
        if rival.flaws and (not trial.flaws or rival.advantage(trial).sum() > 0):
            trial = rival
        if late and not trial.flaws and (again := plain.plus(*late)).advantage(plain).sum() > 0:
            trial = again  # a port that was late needs no more proof than that
        if not trial.flaws:
            return None
        steps = [flaw for flaw in trial.flaws if flaw.kind != Fault.IQ_IMAGE]
        faults = found.faults | Fault.PORT_STEP * any(flaw.kind not in DEAD for flaw in steps)
        for kind in {flaw.kind for flaw in trial.flaws} & {Fault.IQ_IMAGE, Fault.CONJUGATE}:
            faults |= kind | Fault.TRANSIENT
        faults |= Fault.UNKNOWN_STEP * (not all(flaw.sure for flaw in trial.flaws))
        mended = self._plain(prepare_snapshot(trial.data.reshape(data.shape), self.sounder), faults)
        if mended.hardware_error > INCOHERENT:  # then the flaws were fitted to something else
            self.mended = prepared
            return None
        self.steps += steps
        mended = mended if prepared.clipped is None else as_measured(mended, data, prepared.clipped)
        for flaw in trial.flaws:
            mended = _widened(mended, flaw, sounder)
        return mended


def _widened(estimate: PathEstimate, flaw: Flaw, sounder: Sounder) -> PathEstimate:
    """With what a fitted flaw leaves open, which all paths share."""
    if estimate.flags is None:  # there are no paths
        return estimate
    array, size = sounder.ends[flaw.end], sounder.layout.size
    covariance = estimate.covariance.copy()
    own = np.arange(len(covariance)).reshape(-1, size)[:, END_COLUMNS[flaw.end]]
    own, flags = own[:, array.observable].ravel(), estimate.flags
    if flaw.covariance is not None:
        at = np.nan_to_num(estimate.omega[:, END_COLUMNS[flaw.end]])
        errors = PortGains("", np.arange(array.ports)).jacobian(sounder, flaw.end, at)
        moved = mistaken_for(array, at, errors).reshape(len(own), -1)
        covariance[np.ix_(own, own)] += moved @ flaw.covariance @ moved.T
    if flaw.kind == Fault.IQ_IMAGE and array.ports < FEWEST_PORTS:  # it is nearly a ramp there
        covariance[own, own] += abs(flaw.values).max() ** 2
    if not flaw.sure:
        covariance[own, own] += LOST**2
        flags = flags | np.uint8(PathFlag.AMBIGUOUS_ANGLE)
    if flaw.kind == Fault.PORT_DELAYS:  # the late ports no longer tell the delays
        late = len(flaw.places) / max(array.ports - len(flaw.places), 1)
        covariance[DELAY::size, DELAY::size] += late * covariance[DELAY, DELAY]
    return replace(estimate, covariance=covariance, flags=flags)


def _beyond_taps(found: PathEstimate, first_tap: float, sounder: Sounder) -> PathEstimate:
    """Between the last tap and the first lies the tail of any path beyond either, if taps are cut.

    A faint path just there shows that they are.
    """
    cell, cut = 2 * np.pi / sounder.grid_size, found.faults & Fault.CUT_TAPS
    apart = abs(wrap(found.omega[:, DELAY] + (first_tap - 0.5) * cell)) / cell
    power = (abs(found.gain.reshape(len(apart), -1)) ** 2).sum(1)
    faint = power < FAINT * power.max()
    if not (apart < 0.5 if cut else faint & (apart < 0.25)).any():
        return found
    added = np.zeros((len(apart), FREQUENCIES))
    added[:, DELAY] = np.where(power < power.max(), np.pi, cell) ** 2 * (apart < 0.5 + faint)
    return replace(with_variance(found, added), faults=int(found.faults | Fault.CUT_TAPS))


def _ramp(
    found: PathEstimate, before: PathEstimate | None, sounder: Sounder, end: int
) -> FloatArray:
    """The one leap of the two strongest paths' frequencies at an end, if their delays have stayed.

    A step of the chains' phases is partly such a ramp, and on up to three elements it can be wholly
    so. A turn moves paths unequally, and gives zeros.
    """
    shift = np.zeros(FREQUENCIES)
    if not (before and min(len(found.omega), len(before.omega)) > 1 and sounder.uniform):
        return shift
    now, then = (each.omega[np.argsort(each.omega[:2, DELAY])] for each in (found, before))
    steps = np.nan_to_num(now - then)
    shift[END_COLUMNS[end]] = np.angle(np.exp(1j * steps[:, END_COLUMNS[end]]).sum(0))
    scatter = abs(wrap(steps - shift)) * np.r_[[1] * DELAY, sounder.grid_size / (2 * np.pi)]
    apart = np.nan_to_num(abs(wrap(now - now[0]))[:, END_COLUMNS[end]]).max() > LEAP
    return shift * (apart and scatter.max() < min(STEADY, abs(shift).max() / 4))


def _left(estimate: PathEstimate) -> float:
    return estimate.fit * estimate.noise_variance


def _cost(estimate: PathEstimate, sounder: Sounder) -> float:
    """The negative log-likelihood, with Occam's factor for each path."""
    samples, power = prod(sounder.shape), abs(estimate.gain.ravel()) ** 2
    energy = samples * 10 ** (estimate.snr_db / 10) * power / power.sum()
    return float(samples * np.log(_left(estimate)) + path_price(energy, sounder))


def _as_before(found: PathEstimate, before: PathEstimate) -> bool:
    return (
        len(found.gain) <= TURNOVER * len(before.gain)
        and _left(found) < SUDDEN * _left(before)
        and found.noise_variance > before.noise_variance / SUDDEN
        and found.hardware_error <= SUDDEN * before.hardware_error
    )
