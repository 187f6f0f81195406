"""Explain the band's breaks as junk, as phase steps or by FFT order, whichever the paths prefer."""

from dataclasses import replace

import numpy as np

from ..dtypes import ComplexArray, IntArray
from ..numerics.gaussian import Likelihood
from ..sounder.sounder import Sounder
from .band_faults import BandFaults, find_band_faults
from .normal_equations import band_equations
from .path_fit import QUIETEST, PathFit, rules_for
from .strong_paths import Doubt, fits_of, spread

WIDER_BAND = np.log(1.5)  # how much worse a fit may be, per sample, that keeps more subcarriers


def mend_band(
    snapshots: ComplexArray, sounder: Sounder, reorder: bool
) -> tuple[ComplexArray, Sounder, IntArray | None, BandFaults | None]:
    """The snapshots and the sounder without the breaks; `Reading.order` and `Screening.band`."""
    count, declared, kept = snapshots.shape[-1], sounder.calibration_subcarrier, None
    flat = snapshots if declared is None else snapshots / np.where(declared == 0, 1, declared)
    faults = find_band_faults(flat, sounder.subcarrier_index)
    heard = snapshots.any((0, 1, 2)) & ~faults.junk
    middle = slice((count - 1) // 2, (count + 1) // 2 + 1)
    split = not heard[middle].all() or np.ptp(faults.segment[middle]) > 0
    if not (split or faults.junk.any() or len(faults.steps)):
        return snapshots, sounder, None, None

    def judged(data: ComplexArray, faults: BandFaults) -> tuple[float, BandFaults]:
        """The cost per sample of the best paths, which polish the steps."""
        for _ in range(4 if len(faults.steps) else 1):
            doubt = Doubt(band=1.0 if len(faults.steps) else 0.0)
            fits = fits_of(spread(data), with_response(sounder, faults.response), doubt)
            if fits and len(faults.steps):
                faults = replace(faults, response=faults.response * _step_changes(fits, faults))
        if len(faults.steps):
            fits = fits_of(spread(data), with_response(sounder, faults.response), Doubt(band=0.0))
        costs = []
        for fit in fits:
            rules = rules_for(fit.problem)
            price = len(fit.omega) * rules.threshold / rules.samples
            costs.append(np.log(max(fit.residual.left, QUIETEST)) + price)
        return float(np.mean(costs)) if costs else 0.0, faults

    plain = BandFaults(1.0 * ~faults.junk + 0j, 0 * faults.segment, faults.junk)
    choices = [plain, faults] if len(faults.steps) else [plain]
    cost, faults = min((judged(snapshots, each) for each in choices), key=lambda pair: pair[0])
    if reorder and split and declared is None and sounder.grid_size == count:
        order = np.fft.fftshift(np.arange(count))
        turned = snapshots[..., order]
        other, rest = judged(turned, find_band_faults(turned, sounder.subcarrier_index))
        wider = np.fix((faults.junk.sum() - rest.junk.sum()) / (count / 4 + 1)).clip(-1, 1)
        simpler = len(rest.steps) < len(faults.steps)
        samples = snapshots[0].size
        if other < cost + (wider * WIDER_BAND or (10 if simpler else -10) / samples):
            kept, snapshots, faults = order, turned, rest
    if faults.junk.any() or len(faults.steps):
        return snapshots * ~faults.junk, with_response(sounder, faults.response), kept, faults
    return snapshots, sounder, kept, None


def with_response(sounder: Sounder, response: ComplexArray) -> Sounder:
    """The sounder with a further factor on each subcarrier."""
    if (response == 1).all():
        return sounder
    declared = sounder.calibration_subcarrier
    return replace(sounder, calibration_subcarrier=response * (1 if declared is None else declared))


def _step_changes(fits: list[PathFit], faults: BandFaults) -> ComplexArray:
    """A factor for each run of subcarriers, fitted along with a delay that is then dropped."""
    total = Likelihood.total([band_equations(fit) for fit in fits])
    index = fits[0].dictionary.sounder.subcarrier_index
    runs = np.eye(faults.segment.max() + 1)[faults.segment]
    basis, root = np.c_[runs, index / index[-1]], np.sqrt(total.information)
    target = total.pull / np.where(root > 0, root, np.inf)
    sizes = np.linalg.lstsq(runs * root[:, None], target.real)[0]
    change = sizes + 1j * np.linalg.lstsq(basis * root[:, None], target.imag)[0][:-1]
    return np.exp(change - change[0])[faults.segment]
