"""Fit flaws to snapshots, and choose among them by likelihood.

Flaws are added while they make the snapshots likelier with no two paths at one delay, so that the
ghosts of a flaw cannot hide it. Each must then earn its place where any path is allowed.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..estimation.missing_entries import SUPPORT
from ..geometry import wrap
from ..numerics.gaussian import Likelihood, Posterior
from ..paths.estimate import Fault
from ..sounder.channel_model import synthesize_channel
from ..sounder.error_families import PortGains
from ..sounder.parameters import DELAY, DOPPLER, FREQUENCIES
from ..sounder.reading import Reading, mirrored
from ..sounder.sounder import Sounder
from .flaws import DEAD, Flaw, hardware, lever, response
from .normal_equations import ArraySums, EndResidual, band_equations, misfit, worst_error
from .posterior import EVIDENCE
from .strong_paths import GHOSTLESS, SEARCHES, TRUSTING, Doubt, PathFit, strong_paths

WITNESS = 0.03  # of the strongest path's energy: a weaker one may be the echo of a rough response
# The ghosts that a flaw may still make in each pass of its fit, which leaves a third of its error.
PASSES = (Doubt(1, WITNESS), Doubt(0.1, WITNESS, 1), Doubt(0.03, 0.01, 1), Doubt(0.003, 0.001, 1))
UNKNOWN_PRICE = 10.0  # nats for a complex number that is known to a hundredth of its range
CLUSTER = 40.0  # nats: more than one sharp path costs
HELPED, MENDED = 3.0, 20.0  # how much a flaw of gains must lower the misfit: a lasting one, or not
PROMISING = 0.6  # of that misfit, left after one step: of two like flaws, one leaves half
STEPPED = 0.002  # of a path's energy: what a step of 1 dB in one port of four leaves
GLANCE = (8, 4)  # new paths in each search
CLEAN = 2.0  # residual over noise, under which the paths explain a snapshot
# Dense multipath can imitate less.
PLAIN = {Fault.PORT_GAINS: 0.3, Fault.PORT_DELAYS: 0.3, Fault.IQ_IMAGE: 0.025}
FEWEST_PORTS = 4  # a ramp and a gain fit any two ports, and chance a third
NOISELESS = 1e-8  # of a snapshot's power; no radio has less noise
MOST_ROUNDS = 4  # in which one proposer may add flaws
SIGNIFICANT = 25.0  # squared deviations, from which an estimate is pursued
OF_PORTS = (Fault.PORT_GAINS, Fault.PORT_DELAYS, Fault.CROSSED)

Proposals = Iterable[Sequence[Flaw]]
Proposer = Callable[["Trial"], Proposals]


@dataclass(frozen=True, eq=False)
class Trial:
    """Snapshots under some flaws.

    Attributes:
        recorded: (snapshot, tx, rx, subcarrier), zero where missing.
        doubt: Which paths are left out as ghosts.
    """

    recorded: ComplexArray
    declared: Sounder
    flaws: tuple[Flaw, ...] = ()
    doubt: Doubt = GHOSTLESS
    searches: Sequence[int] = SEARCHES

    def plus(self, *flaws: Flaw) -> "Trial":
        """With more flaws. An end's gains or delays, and pilots, replace those that it had."""
        new = [(f.kind, f.end) for f in flaws if f.kind in (*OF_PORTS, Fault.INTERPOLATED)]
        return self.with_flaws((*(f for f in self.flaws if (f.kind, f.end) not in new), *flaws))

    def with_flaws(self, flaws: tuple[Flaw, ...]) -> "Trial":
        """With just these; itself, with all that it has fitted, if they are its own."""
        return self if flaws == self.flaws else replace(self, flaws=flaws)

    def has(self, *kinds: Fault, end: int = 1) -> Flaw | None:
        """Its flaw of one of these kinds."""
        return next((f for f in self.flaws if f.kind in kinds and f.end == end), None)

    @cached_property
    def sounder(self) -> Sounder:
        """That of the `data`."""
        return hardware(self.declared, self.flaws)[0]

    @cached_property
    def reading(self) -> Reading:
        """What takes the `recorded` values to the `data`."""
        return hardware(self.declared, self.flaws)[1]

    @cached_property
    def data(self) -> ComplexArray:
        """The snapshots without their flaws."""
        if not self.flaws:
            return self.recorded
        kept = np.outer(*self.sounder.live)[..., None] & (response(self.sounder) != 0)
        return self.reading.apply(self.recorded) * kept

    @cached_property
    def glances(self) -> dict[int, PathFit]:
        """Of the first two snapshots, only as many paths as the strongest needs to fit well."""
        glance = partial(strong_paths, doubt=Doubt(), searches=GLANCE, enough=_fits_well)
        fits = (glance(each, self.sounder) for each in self.data[:2])
        return {place: fit for place, fit in enumerate(fits) if fit is not None}

    def worst(self, end: int) -> PathFit | None:
        """The glance that leaves most at one end, if any does. A lasting flaw must leave more."""
        fit = max(self.glances.values(), key=lambda fit: worst_error(fit)[end], default=None)
        return fit if fit and worst_error(fit)[end] > STEPPED * (len(self.recorded) > 1) else None

    @cached_property
    def _fits(self) -> list[PathFit | None]:
        return [strong_paths(each, self.sounder, self.doubt, self.searches) for each in self.data]

    @property
    def fits(self) -> list[PathFit]:
        """Those of the snapshots that have paths."""
        return [fit for fit in self._fits if fit is not None]

    def predicted(self, sounder: Sounder) -> ComplexArray:
        """The paths of the `data` as this sounder records them."""
        model = np.zeros_like(self.data)
        for own, snapshot, fit in zip(model, self.data, self._fits, strict=True):
            if fit is not None:
                heard = fit.problem.weight > 0
                size = np.linalg.norm(snapshot * heard) / np.sqrt(np.prod(fit.ports) * heard.sum())
                doppler = fit.omega[:, DOPPLER] if sounder.layout.doppler else None
                paths = sounder, fit.omega[:, :FREQUENCIES], size * fit.point.gains
                own[:] = heard * synthesize_channel(*paths, doppler=doppler).reshape(own.shape)
        return model

    @cached_property
    def model(self) -> ComplexArray:
        """The paths of the `data`."""
        return self.predicted(self.sounder)

    @cached_property
    def left(self) -> FloatArray:
        """The residual's power in each recorded entry; 0 in those that are left out."""
        reading, data = self.reading, self.data
        floor = NOISELESS * np.vecdot(self.model, self.model).real.mean((1, 2)) / data.shape[3]
        left = np.square(abs(data - self.model), dtype=float) + floor[:, None, None, None]
        left *= data.any((1, 2), keepdims=True) & data.any(3, keepdims=True)
        left = left if reading.turns is None else left / abs(reading.turns) ** 2
        for axis, order in enumerate((reading.tx_order, reading.rx_order, reading.order), 1):
            left = left if order is None else left.take(np.argsort(order), axis)
        return left

    @cached_property
    def price(self) -> FloatArray:
        """Occam's factor in nats, of each snapshot's paths and its share of the flaws."""
        paths = [path_price(f.energy / f.noise, self.sounder) if f else 0.0 for f in self._fits]
        own = sum(EVIDENCE + UNKNOWN_PRICE * flaw.unknowns for flaw in self.flaws)
        return np.array(paths) + own / len(paths)

    @cached_property
    def unexplained(self) -> FloatArray:
        """What is `left`, and all that a port recorded which is taken for noise."""
        if not any(flaw.kind == Fault.NOISY_PORTS for flaw in self.flaws):
            return self.left
        return np.where(self.left.any(3, keepdims=True), self.left, abs(self.recorded) ** 2)

    def advantage(self, other: "Trial") -> FloatArray:
        """Each snapshot's log odds, on the entries that both keep, with a noise for each pair."""
        both = (self.unexplained > 0) & (other.unexplained > 0)
        ours, theirs = (t.unexplained.sum(3, float, where=both) + 1e-300 for t in (self, other))
        return (both.sum(3) * np.log(theirs / ours)).sum((1, 2)) + other.price - self.price

    def error(self, end: int) -> float:
        """What the strongest paths typically leave of their energy at one end, beyond chance."""
        return float(np.median([worst_error(f)[end] for f in self.fits] or [0]))

    def along(
        self, shape: ComplexArray, end: int, free: bool = True
    ) -> tuple[ComplexArray, FloatArray]:
        """For each port, the residual's product with a `shape`, and that shape's energy.

        The port's gain is `free` meanwhile, so that a wrong one does no harm.
        """

        def inner(one: ComplexArray, other: ComplexArray) -> ComplexArray:
            return np.vecdot(one, other).sum((0, 2 - end)).astype(complex)

        if not free:
            return inner(shape, self.data - self.model), inner(shape, shape).real
        energy = inner(self.model, self.model).real + 1e-300
        gain, overlap = inner(self.model, self.data) / energy, inner(shape, self.model)
        pull = gain.conj() * (inner(shape, self.data) - overlap * gain)
        return pull, abs(gain) ** 2 * (inner(shape, shape).real - abs(overlap) ** 2 / energy)

    @cached_property
    def noise(self) -> float:
        """The residual's mean power."""
        return float(self.left.sum() / np.count_nonzero(self.left))


def _fits_well(fit: PathFit) -> bool:
    return len(fit.omega) > 1 and not misfit(fit).shown.any()


def path_price(energy: FloatArray, sounder: Sounder) -> float:
    """Occam's factor in nats for paths of these energies over the noise: more for a sharp one."""
    unknowns = sounder.layout.gains + sounder.observable.sum() / 2
    return float((SUPPORT + unknowns * np.log(np.maximum(energy / SUPPORT, 1))).sum())


def _witnessed(fit: PathFit) -> bool:
    """Whether a path that can testify lies over a delay cell from the strongest."""
    apart = abs(wrap(fit.omega[:, DELAY] - fit.omega[0, DELAY])) > fit.problem.band.cell
    return bool((fit.energy[apart] > WITNESS * fit.energy[0]).any())


def _better_gains(flaw: Flaw, trial: Trial) -> Flaw:
    family, basis = PortGains("", np.arange(len(flaw.values))), flaw.basis
    terms = ArraySums([family]).add(*(EndResidual.of(fit, flaw.end) for fit in trial.fits)).total()
    terms = Likelihood(basis.T @ terms.information @ basis, terms.pull @ basis)
    posterior = Posterior(terms, np.ones(basis.shape[1]))
    logs, live = flaw.values + (basis @ posterior.mean).view(complex), trial.sounder.live[flaw.end]
    logs = live * (logs - np.quantile(logs.real[live], 0.5, method="higher"))
    return replace(flaw, values=logs, covariance=basis @ posterior.covariance @ basis.T)


def _better_delays(flaw: Flaw, trial: Trial) -> Flaw:
    """Of all ports, about the typical one; or of the one in `basis`, which its paths follow."""
    pull, energy = trial.along(-1j * lever(trial.sounder) * trial.model, flaw.end)
    sharp = 2 * energy / trial.noise
    if flaw.basis is None:
        cells = flaw.values + pull.real / (energy + 1e-300)
        cells -= np.quantile(cells[energy > 0], 0.49, method="lower")
    else:
        power = [abs(f.point.signatures.reshape(-1, *f.ports)) ** 2 for f in trial.fits]
        power = np.concatenate(power).sum(2 - flaw.end)
        own = power[:, flaw.basis[trial.sounder.live[flaw.end]]][:, 0]
        followed = own @ (own / power.sum(1)) / own.sum()
        cells = flaw.values + flaw.basis * pull.real / (energy * (1 - followed) + 1e-300)
    cells *= cells**2 * sharp > SIGNIFICANT / 2
    return replace(flaw, values=cells, unknowns=np.count_nonzero(cells) / 2)


def _better_response(flaw: Flaw, trial: Trial) -> Flaw:
    """A delay, which the paths would take up, is fitted along and dropped."""
    total = Likelihood.total([band_equations(fit) for fit in trial.fits])
    root = np.sqrt(total.information)
    basis = np.c_[flaw.basis, 1j * lever(trial.sounder)] * root[:, None]
    target = total.pull / np.where(root > 0, root, np.inf)
    change = np.linalg.lstsq(np.r_[basis.real, basis.imag], np.r_[target.real, target.imag])[0]
    logs = flaw.values + flaw.basis @ change[:-1]
    return replace(flaw, values=logs - logs[len(logs) // 2 if flaw.kind == Fault.ROLL_OFF else 0])


def image_step(flaw: Flaw, trial: Trial) -> tuple[ComplexArray, float]:
    """The change of an I/Q image, and the energy that it takes out of the residual.

    In one port of one snapshot, the image can look just like a gain.
    """
    turns = 1 if trial.reading.turns is None else trial.reading.turns
    shape = turns * mirrored(trial.model / turns, flaw.basis)
    pull, energy = trial.along(shape, 1, free=len(trial.recorded) > 1)
    if len(flaw.values) == 1:
        pull, energy = pull.sum(keepdims=True), energy.sum(keepdims=True)
    step = pull / (energy + 1e-300)
    return step[:, None], float(np.vdot(step, pull).real)


BETTER: dict[Fault, Callable[[Flaw, Trial], Flaw]] = {
    Fault.PORT_GAINS: _better_gains,
    Fault.PORT_DELAYS: _better_delays,
    Fault.PHASE_STEP: _better_response,
    Fault.ROLL_OFF: _better_response,
    Fault.IQ_IMAGE: lambda own, trial: replace(own, values=own.values + image_step(own, trial)[0]),
}


def refined(trial: Trial, passes: Sequence[Doubt]) -> Trial:
    """Fit the paths and the flaws' values in turn, each flaw by a step of Gauss and Newton."""
    for doubt in passes if any(flaw.kind in BETTER for flaw in trial.flaws) else ():
        if (held := replace(trial, doubt=doubt)).fits:
            flaws = (BETTER[f.kind](f, held) if f.kind in BETTER else f for f in trial.flaws)
            trial = replace(trial, flaws=tuple(flaws))
    return trial


def explained(plain: Trial, proposers: Iterable[Proposer]) -> Trial:
    """With those of the proposed flaws that the snapshots bear out."""
    best = plain
    for propose in proposers:
        for _ in range(MOST_ROUNDS):
            proposed = [flaws for flaws in propose(best) if _promising(best, flaws)]
            sure = any(all(flaw.sure for flaw in flaws) for flaws in proposed)
            if not (proposed and (sure or any(map(_witnessed, best.glances.values())))):
                break
            trials = [refined(best.plus(*flaws), PASSES[:2]) for flaws in proposed]
            odds = [trial.advantage(best).sum() for trial in trials]
            if not max(odds) > 1:  # less is the same flaw again
                break
            best = refined(trials[int(np.argmax(odds))], PASSES[2:])
    for flaw in [each for each in best.flaws[::-1] if each not in plain.flaws]:
        others = (each for each in best.flaws if each is not flaw and each not in plain.flaws)
        without = plain.with_flaws(plain.plus(*others).flaws)
        best = best if _borne_out(flaw, best, without) else without
    return best if set(best.flaws) - set(plain.flaws) else plain


def _promising(trial: Trial, flaws: Sequence[Flaw]) -> bool:
    """Whether flaws of ports lower the worst glance's misfit. A real neighbour's stays."""
    end = flaws[0].end
    if flaws[0].kind not in OF_PORTS or (worst := trial.worst(end)) is None:
        return True
    (place,) = (place for place, fit in trial.glances.items() if fit is worst)
    lone = replace(trial.plus(*flaws), recorded=trial.recorded[[place]], searches=GLANCE)
    return refined(lone, PASSES[:1]).error(end) < PROMISING * worst_error(worst)[end]


def _borne_out(flaw: Flaw, ours: Trial, theirs: Trial) -> bool:
    """Whether a flaw is likelier than close paths, which can imitate most flaws.

    One cluster at a few ports looks like one path with almost any flaw. So two of three things must
    speak for it: a second path shares it, only noise is left, or no other values could be the true
    ones. Without a second path it must also save more than one ghost.
    """
    if flaw.kind not in (*OF_PORTS, *DEAD, Fault.IQ_IMAGE, Fault.ROLL_OFF):
        odds = ours.advantage(theirs)  # a bias is a path in most snapshots, or none
        return bool(odds.sum() > 0 and (flaw.kind != Fault.TRUNCATED or np.median(odds) > EVIDENCE))
    helped = HELPED if len(ours.recorded) > 1 and flaw.kind != Fault.CROSSED else MENDED
    spatial = flaw.kind in (Fault.PORT_GAINS, Fault.CROSSED, *DEAD)
    if not ours.fits or (spatial and ours.error(flaw.end) > theirs.error(flaw.end) / helped):
        return False
    witnessed = 2 * sum(map(_witnessed, ours.fits)) > len(ours.fits)
    witnessed |= flaw.kind == Fault.NOISY_PORTS
    clean = all(fit.residual.left < CLEAN * fit.noise for fit in ours.fits)
    ports = ours.fits[0].ports[flaw.end]
    speaking = witnessed + clean + (flaw.sure and (witnessed or ports >= FEWEST_PORTS))
    plain = clean or abs(flaw.values).max() > PLAIN.get(flaw.kind, 0)
    if not plain or speaking < 2 * (flaw.kind in OF_PORTS) + 3 * (flaw.kind == Fault.BLANK_PORTS):
        return False
    if ours.doubt != TRUSTING:
        ours, theirs = replace(ours, doubt=TRUSTING), replace(theirs, doubt=TRUSTING)
    more = sum(len(f.omega) for f in ours.fits) > sum(len(f.omega) for f in theirs.fits)
    if flaw.kind == Fault.ROLL_OFF and more:  # as where taps were cut off
        return False
    odds = ours.advantage(theirs)
    needed = CLUSTER * (flaw.kind == Fault.PORT_DELAYS or not witnessed)  # fading shifts delays too
    return bool(np.median(odds) > needed and odds.min() > -CLUSTER)
