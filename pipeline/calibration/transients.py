"""Estimate consecutive snapshots, each around the faults that it has by itself.

A fault shows as more paths, more residual or larger hardware errors. So a snapshot that looks like
the sound one before it is not examined, and a repair is kept only if it is the likelier model.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import prod

import numpy as np

from ..errors import InputError
from ..estimation.missing_entries import DISTORTION, PASSES, SETTLED, SUPPORT, next_floor
from ..estimation.screening import Prepared, prepare_snapshot
from ..estimation.snapshot import estimate_prepared
from ..paths.estimate import Fault, PathEstimate
from ..settings import EstimationSettings
from ..sounder.parameters import DELAY
from ..sounder.reading import Reading
from ..sounder.sounder import Sounder
from .entries import clipped_parts, largest_spur, rounding_step, with_lost_taps, without_silence
from .misreadings import LEAST_SKEW, NoPaths, resolved, without_skew
from .path_fit import observed
from .port_steps import SMALLEST_STEP, PortStep, has_chains, port_step
from .posterior import EVIDENCE
from .sample import end_errors
from .strong_paths import SAME_DELAY, Doubt, strong_paths
from .wavefronts import SURE_INLIERS

SUDDEN = 2.0  # factor by which the residual or the hardware's error must rise to be examined
MENDED = 3.0  # factor by which a step must lower the hardware's error
CLEAR_SKEW = 0.5  # cells; dense multipath shifts the ports' delay profiles by less
GAIN_PRICE = 10.0  # nats for a further complex gain, known to a hundredth of its range

State = tuple[int, Sequence[float]]  # an end, and its ports' phases


@dataclass(eq=False)
class Sequel:
    """The estimator of one link's snapshots, in their order.

    Attributes:
        known: The steps that were sure in other parts of the campaign.
        first_tap: Its delay in cells, if the recording holds impulse responses.
        steps: Those that were taken out here.
    """

    sounder: Sounder
    settings: EstimationSettings
    noise_variance: float | None = None
    known: Sequence[State] = ()
    first_tap: float | None = None
    steps: list[PortStep] = field(default_factory=list)
    previous: PathEstimate | None = None

    def estimate(self, prepared: Prepared) -> PathEstimate:
        """The next snapshot's paths. A failure gets a status."""
        try:
            with np.errstate(all="ignore"):
                self.previous = self._examined(prepared)
        except InputError:
            raise
        except (ArithmeticError, LookupError, ValueError):  # one snapshot must not end a campaign
            logging.getLogger(__name__).warning("A snapshot failed", exc_info=True)
            self.previous = PathEstimate(status="failed")
        return self.previous

    def _plain(self, prepared: Prepared, faults: int = 0) -> PathEstimate:
        arguments = self.sounder, self.settings, self.noise_variance, self.previous
        found = estimate_prepared(prepared, *arguments)
        faults |= Fault.DROPPED_PORTS if prepared.dead else 0
        return replace(found, faults=int(faults)) if faults else found

    def _examined(self, prepared: Prepared) -> PathEstimate:
        settings, before, found = self.settings, self.previous, None
        mendable = settings.calibrate and settings.method == "ml" and not self.sounder.incoherent
        if not mendable or prepared.status != "ok":
            return self._plain(prepared)
        if before and not before.faults:
            found = self._plain(prepared)
            if _as_before(found, before):
                return found
        faults = 0
        if (heard := without_silence(prepared)) is not prepared:
            prepared, faults, found = heard, Fault.SILENT_SUBCARRIERS, None
        if prepared.holed is None and (clipped := clipped_parts(prepared.data)).any():
            return self._plain(replace(prepared, clipped=clipped), faults | Fault.CLIPPED)
        found = found or self._plain(prepared, faults)
        mended = self._uncut(prepared, found) or self._without_steps(prepared, found)
        return mended or self._above_spurs(prepared, found) or found

    def _uncut(self, prepared: Prepared, found: PathEstimate) -> PathEstimate | None:
        """The paths of taps that were cut from a longer response, if that is likelier."""
        if self.first_tap is None or self.sounder.curved or found.status != "ok":
            return None
        sounder, recorded = self.sounder, prepared.data * prepared.scale
        # The band's two edges meet in the lowest subcarrier, which therefore fits neither.
        recorded[..., 0] = 0
        filled, least = recorded, DISTORTION * np.vdot(recorded, recorded).real / SUPPORT
        for _ in range(PASSES):
            own = replace(self, noise_variance=max(self.noise_variance or 0, least))
            mended = own._plain(prepare_snapshot(filled, sounder), found.faults | Fault.CUT_TAPS)
            if mended.status != "ok":
                return None
            before, filled = filled, with_lost_taps(recorded, mended, sounder, self.first_tap)
            moved = np.linalg.norm(filled - before) ** 2
            if filled is recorded or not (least or moved > SETTLED * _left(mended)):
                break
            least = next_floor(moved, _left(mended))
        likelier = path_cost(mended, sounder) + EVIDENCE < path_cost(found, sounder)
        return mended if likelier and filled is not recorded else None

    def _above_spurs(self, prepared: Prepared, found: PathEstimate) -> PathEstimate | None:
        """The paths without those that coarse rounding may have made, if there are any."""
        step = rounding_step(prepared.data) * prepared.scale
        if not step or len(found.gain) < 2 or found.gain.ndim > 1:
            return None
        spur = largest_spur(step, abs(found.gain), _left(found)) * np.sqrt(prepared.data.size)
        least = (spur / np.sqrt(SUPPORT) + np.sqrt(found.noise_variance)) ** 2
        if least < SUDDEN * found.noise_variance:
            return None
        fewer = replace(self, noise_variance=least)._plain(prepared, found.faults | Fault.ROUNDED)
        return fewer if len(fewer.gain) < len(found.gain) else None

    def _without_steps(self, prepared: Prepared, found: PathEstimate) -> PathEstimate | None:
        """The paths once the ports' steps are taken out, if that is likelier than `found`."""
        sounder, steps = self.sounder, list[PortStep]()
        ghostly = found.hardware_error > 0 or _crowded(found, sounder)
        if not (ghostly or found.fit > SUDDEN):  # late ports may pass for dense multipath
            return None
        before, snapshot = self.previous, prepared.data * prepared.scale
        if before and (before.status != "ok" or before.faults & Fault.UNKNOWN_STEP):
            before = None
        ends = [end for end in (0, 1) if has_chains(sounder, end)]
        for end in ends:
            pairs, gain = (
                snapshot.reshape(1, *sounder.ports, -1),
                np.ones(sounder.ports[end], complex),
            )
            with suppress(NoPaths):
                if skew := without_skew(
                    Reading(), pairs, sounder, end, LEAST_SKEW if ghostly else CLEAR_SKEW
                ):
                    known_phases = np.zeros((sounder.live[end].sum(),) * 2)
                    steps.append(PortStep(end, gain, known_phases, True, skew.turns))
                    snapshot = steps[-1].mended(snapshot, sounder)
        while (
            (ghostly or steps)
            and ends
            and (fit := strong_paths(observed(snapshot, sounder), Doubt(band=0.0)))
        ):
            errors = end_errors(fit)[1]
            ends.remove(end := max(ends, key=errors.__getitem__))
            known = [np.array(phases) for own, phases in self.known if own == end]
            stepped = errors[end] > SMALLEST_STEP**2 / fit.ports[end]
            if stepped and (step := port_step(fit, snapshot, end, before, known)):
                snapshot, steps = step.mended(snapshot, sounder), [*steps, step]
        if not steps:
            return None
        faults = found.faults | (Fault.PORT_STEP if any(e.gain.all() for e in steps) else 0)
        faults |= 0 if all(step.sure for step in steps) else Fault.UNKNOWN_STEP
        mended = self._plain(prepare_snapshot(snapshot, sounder), faults)
        price = sum(map(step_price, steps))
        # Dividing by the gains has scaled the noise too.
        levels = [abs(step.gain[step.gain != 0]) for step in steps]
        price += prod(sounder.shape) * sum(-np.log(np.mean(each**-2)) for each in levels)
        likelier = path_cost(mended, sounder) + price < path_cost(found, sounder)
        if not (likelier and mended.hardware_error <= found.hardware_error / MENDED):
            return None
        if not _witnessed(mended, found, steps, sounder):
            return None
        self.steps += steps
        for step in steps:
            mended = step.widened(mended, sounder)
        return mended


def _left(estimate: PathEstimate) -> float:
    return estimate.fit * estimate.noise_variance


def step_price(step: PortStep) -> float:
    """Occam's factor for a step, in nats."""
    return EVIDENCE + GAIN_PRICE * len(set(step.gain.round(1)))


def path_cost(estimate: PathEstimate, sounder: Sounder) -> float:
    """The negative log-likelihood, with Occam's factor for each path: more for a sharp one."""
    samples, power = prod(sounder.shape), abs(estimate.gain.ravel()) ** 2
    sharpness = samples * 10 ** (estimate.snr_db / 10) * power / power.sum() / SUPPORT
    price = SUPPORT + (1 + sounder.observable.sum() / 2) * np.log(np.maximum(sharpness, 1))
    return float(samples * np.log(_left(estimate)) + price.sum())


def _witnessed(
    mended: PathEstimate, found: PathEstimate, steps: list[PortStep], sounder: Sounder
) -> bool:
    """Whether more speaks for the steps than one cluster of paths, which few ports cannot check."""
    apart = resolved(mended.omega, abs(mended.gain) ** 2, 2 * np.pi / sounder.grid_size)
    if min(len(step.covariance) for step in steps) >= SURE_INLIERS:
        return apart or (all(step.sure for step in steps) and mended.fit < SUDDEN)
    return apart and (len(found.gain) > len(mended.gain) + 1 or not found.fit < SUDDEN)


def _as_before(found: PathEstimate, before: PathEstimate) -> bool:
    return (
        len(found.gain) <= len(before.gain)
        and _left(found) < SUDDEN * _left(before)
        and found.hardware_error <= SUDDEN * before.hardware_error
    )


def _crowded(found: PathEstimate, sounder: Sounder) -> bool:
    """Whether most paths share their delay with another, as the ghosts of wrong gains do."""
    delay = found.omega[:, DELAY]
    together = abs(delay[:, None] - delay) < SAME_DELAY * 2 * np.pi / sounder.grid_size
    return bool(2 * np.count_nonzero(together.sum(1) > 1) > len(delay))
