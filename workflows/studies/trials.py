"""Monte Carlo trials in the scene of Jiang et al.: what one task of the studies does."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT, ComplexArray, FloatArray
from beamtrack.pipeline.estimation.snapshot import estimate_paths
from beamtrack.pipeline.geometry import Poses, wrap
from beamtrack.pipeline.metrics.achievable_rate import effective_rate
from beamtrack.pipeline.metrics.cramer_rao import (
    frequency_bound,
    gram,
    jacobian_factors,
    position_bound,
)
from beamtrack.pipeline.paths.estimate import PER_PATH, PathEstimate
from beamtrack.pipeline.paths.table import physical_parameters, tabulate_paths
from beamtrack.pipeline.positioning.least_squares.localizer import locate_least_squares
from beamtrack.pipeline.positioning.stages import locate_campaign
from beamtrack.pipeline.settings import EstimationSettings, LinkBudget, LocalizationSettings
from beamtrack.pipeline.simulation.recorder import Recorder
from beamtrack.pipeline.simulation.recording import (
    Truth,
    paper_drive,
    plan_campaign,
    record_snapshots,
)
from beamtrack.pipeline.simulation.scene import PAPER_CARRIER
from beamtrack.pipeline.sounder.channel_model import axis_factors, khatri_rao, synthesize_channel

PATHS = ("direct", "reflected")
PILOTS, COHERENCE = 32, 600  # OFDM symbols, from the paper's Table I and its text
TIMING_SNR = 20  # dB; the paper does not say
SEPARATE = LocalizationSettings(motion="unrelated")  # trials are no drive

# quantity, path, series and one trial's value: a squared error, a variance, a rate or a time
Sample = tuple[str, str, str, float]


@dataclass(frozen=True, kw_only=True)
class Batch:
    """Trials at one point of the studies.

    Attributes:
        beams: "dft" or "directional".
        snr: dB, as the paper defines it.
        seed: Of the noise and the gains' phases.
        trials: Of matrix ESPRIT.
        default_trials: The first so many also go to the default method.
        slow_trials: The first so many also go to tensor ESPRIT, the rate and the bounds.
        paths: How many the scene has.
    """

    beams: Any
    snr: float
    seed: int
    trials: int
    default_trials: int = 0
    slow_trials: int = 0
    paths: int = 2


def plan_batch(batch: Batch) -> tuple[Truth, Recorder, LinkBudget]:
    """The scene with a new phase for each path in each trial, and noise at the paper's SNR."""
    recorder = Recorder(carrier_frequency=PAPER_CARRIER, beams=batch.beams, seed=batch.seed)
    drive = paper_drive(batch.paths, batch.trials, recorder).strongest(batch.paths)
    (truth,) = plan_campaign({"": drive}, recorder, aim_at_all=True)
    # The power at one receive element, summed over the transmit beams, for symbols of energy 1.
    sent = khatri_rao(*axis_factors(truth.sounder, truth.omega()[0])[:2]) * drive.gain[0]
    density = float(np.linalg.norm(sent) ** 2 / 10 ** (batch.snr / 10))
    link = LinkBudget(
        symbol_energy=1, noise_density=density, pilot_symbols=PILOTS, coherence_symbols=COHERENCE
    )
    return replace(truth, noise_variance=density / PILOTS), recorder, link


def measure_errors(batch: Batch) -> list[Sample]:
    """Every method's errors, the analytical variances, the bounds and the rates of a batch."""
    truth, recorder, link = plan_batch(batch)
    trials = {"esprit": batch.trials, "ml": batch.default_trials, "tensor": batch.slow_trials}
    estimates: dict[str, list[PathEstimate]] = {name: [] for name in trials if trials[name]}
    samples: list[Sample] = []
    for row in range(batch.trials):
        trial = _Trial(truth, row)
        snapshot = record_snapshots(truth, recorder, row, row + 1)[0]
        for method in (name for name in trials if row < trials[name]):
            estimate = estimate_paths(snapshot, truth.sounder, _settings(method, batch.paths))
            estimates[method].append(estimate)
            samples += trial.errors(estimate, method)
            if row < batch.slow_trials and method != "tensor":
                samples += trial.rates(estimate, method, link)
        if row < batch.slow_trials:
            samples += trial.limits(link)
    for method, found in estimates.items():
        samples += _position_errors(truth, found, method)
    return [sample for sample in samples if np.isfinite(sample[3])]


def measure_times(batch: Batch) -> list[Sample]:
    """Processor time of each method's estimate of a snapshot, after one that warms it up."""
    truth, recorder, _ = plan_batch(batch)
    snapshots, samples = record_snapshots(truth, recorder, 0, batch.trials), []
    for method in ("esprit", "tensor", "ml"):
        settings = _settings(method, batch.paths)
        estimate_paths(snapshots[0], truth.sounder, settings)
        for snapshot in snapshots:
            start = time.thread_time()
            estimate_paths(snapshot, truth.sounder, settings)
            samples.append(("time", "all", method, time.thread_time() - start))
    return samples


def _settings(method: Any, paths: int) -> EstimationSettings:
    """The paper's methods are told the number of paths, as there. The default method is not."""
    return EstimationSettings(method=method, paths=None if method == "ml" else paths)


class _Trial:
    """One trial's truth, and comparisons with it."""

    def __init__(self, truth: Truth, row: int) -> None:
        self.truth, self.sounder, self.row = truth, truth.sounder, row
        self.omega, self.gain = truth.omega(slice(row, row + 1))[0], truth.drive.gain[row]
        self.value, self.slope = physical_parameters(self.sounder, self.omega)
        elements = tuple(np.eye(size) for size in self.sounder.elements)
        self.bare = replace(self.sounder, beams=elements)
        self.entries = np.prod(self.bare.shape)
        self.factors = axis_factors(self.bare, self.omega)

    def errors(self, estimate: PathEstimate, method: str) -> Iterator[Sample]:
        """Squared errors, and for ESPRIT the variances that it reports; none for too few paths."""
        if len(estimate.gain) < len(self.gain):
            return
        distance = (wrap(self.omega[:, None] - estimate.omega) ** 2).sum(-1)
        order = linear_sum_assignment(distance)[1]
        omega, gain = estimate.omega[order], estimate.gain[order]
        offset = physical_parameters(self.sounder, omega)[0] - self.value
        yield from _by_path(np.c_[offset**2, abs(gain - self.gain) ** 2], method)
        yield "frequency", "all", method, np.mean(wrap(omega - self.omega) ** 2)
        found = axis_factors(self.bare, estimate.omega)
        both = [np.hstack(pair) for pair in zip(found, self.factors, strict=True)]
        difference = np.r_[estimate.gain, -self.gain]
        energy = (difference.conj() @ gram(both) @ difference).real
        yield "channel", "all", method, energy / self.entries
        if method == "esprit":
            rows = (PER_PATH * order[:, None] + np.arange(PER_PATH)).ravel()
            yield from self._variances(estimate.covariance[np.ix_(rows, rows)], "analytical")

    def rates(self, estimate: PathEstimate, method: str, link: LinkBudget) -> Iterator[Sample]:
        """The rate with the estimate's actual error; for ESPRIT also with its covariance."""
        paths = self.sounder, estimate.omega, estimate.gain, link
        yield "rate", "all", method, effective_rate(*paths, truth=(self.omega, self.gain))
        if method == "esprit":
            expected = effective_rate(*paths, covariance=estimate.covariance)
            yield "rate", "all", "analytical", expected

    def limits(self, link: LinkBudget) -> Iterator[Sample]:
        """The Cramér-Rao bounds, and the rates of perfect knowledge."""
        drive, noise = self.truth.drive, self.truth.noise_variance
        bound = frequency_bound(self.sounder, self.omega, self.gain, noise_variance=noise)
        yield from self._variances(bound, "bound")
        names = ("tx_position", "rx_position", "tx_rotation", "rx_rotation")
        poses = {name: getattr(drive, name)[self.row] for name in names}
        points = np.where(drive.bounces[self.row, :, None] > 0, drive.point[self.row], np.nan)
        bound = position_bound(
            self.sounder, self.gain, noise_variance=noise, bounce_points=points, **poses
        )
        yield "position", "all", "bound", np.trace(bound)
        yield "rate", "all", "perfect", effective_rate(self.sounder, self.omega, self.gain, link)
        yield "rate", "all", "beamspace", self._beamspace_rate(link)

    def _beamspace_rate(self, link: LinkBudget) -> float:
        """The rate with W^H H F in place of H, as if overlapping beams' gains added up."""
        channel = synthesize_channel(self.sounder, self.omega, self.gain)
        matrices = channel.reshape(np.prod(channel.shape[:2]), -1, channel.shape[-1]).T
        strongest = np.linalg.svd(matrices, compute_uv=False)[:, 0]
        snr = strongest**2 * link.symbol_energy / link.noise_density
        return float((1 - PILOTS / COHERENCE) * np.log2(1 + snr).mean())

    def _variances(self, covariance: FloatArray, series: str) -> Iterator[Sample]:
        count = len(self.gain)
        own = np.einsum("lilj->lij", covariance.reshape(count, PER_PATH, count, PER_PATH))
        variance = np.einsum("lai,lij,laj->la", self.slope, own, self.slope)
        yield from _by_path(np.c_[variance[:, :5], variance[:, 5:].sum(1)], series)
        yield "frequency", "all", series, np.einsum("lii->li", own)[:, :5].mean()
        slopes: list[ComplexArray] = axis_factors(self.bare, self.omega, 1)
        metric = gram(jacobian_factors(self.factors, slopes, self.gain)).real
        yield "channel", "all", series, (metric * covariance).sum() / self.entries


def _by_path(squares: FloatArray, series: str) -> Iterator[Sample]:
    """Samples from each path's squares of four angles, the delay and the gain."""
    for path, row in zip(PATHS, squares, strict=True):
        yield "angle", path, series, row[:4].mean()
        yield "delay", path, series, row[4] * SPEED_OF_LIGHT**2
        yield "gain", path, series, row[5]


def _position_errors(truth: Truth, estimates: list[PathEstimate], method: str) -> list[Sample]:
    drive, table = truth.drive.take(slice(len(estimates))), tabulate_paths(estimates, truth.sounder)
    names = ("time", "tx_position", "tx_rotation", "rx_rotation")
    poses = Poses(**{name: getattr(drive, name) for name in names})
    if method == "ml":
        fixes = {method: locate_campaign(table, poses, SEPARATE).fixes}
    else:
        fixes = {method: locate_least_squares(table, poses, SEPARATE)}
    if method == "esprit":
        fixes["printed"] = locate_least_squares(table, poses, SEPARATE, as_printed=True)
    squares = {name: ((f.position - drive.rx_position) ** 2).sum(1) for name, f in fixes.items()}
    if method == "esprit":
        squares["analytical"] = np.einsum("sii->s", fixes[method].covariance)
    return [("position", "all", name, value) for name in squares for value in squares[name]]
