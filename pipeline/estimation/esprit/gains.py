"""Least-squares gains for given frequencies, and what the fit says about the paths."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv

from ...dtypes import BoolArray, ComplexArray, FloatArray
from ...metrics.cramer_rao import gram, scaled_inverse
from ...sounder.channel_model import axis_factors, khatri_rao
from ...sounder.sounder import Sounder

MISFIT_FALSE_ALARM = 1e-4  # per snapshot; a false alarm only costs the time of another layout
CANCELLATION = 1e-7  # of the energy: a smaller residual is too inexact as a difference
SLACK_PER_PATH = 40  # noise variances that ESPRIT leaves of a path when four times off the bound


@dataclass(frozen=True, eq=False)
class GainFit:
    """Paths fitted to a snapshot.

    Attributes:
        omega: (path, 5).
        gain: (path,).
        signatures: Each path's beam outputs times its gain, (beam, path).
        spectral: Each path's factor over the usable subcarriers, (subcarrier, path).
        matched: The snapshot times the conjugate of `spectral`, (beam, path).
        residual: Energy that the paths leave.
        evidence: Energy that the fit would lose without each path, (path,).
    """

    omega: FloatArray
    gain: ComplexArray
    signatures: ComplexArray
    spectral: ComplexArray
    matched: ComplexArray
    residual: float
    evidence: FloatArray


class Observation:
    """The usable subcarriers of one snapshot, (beam, subcarrier), and fits of paths to them."""

    def __init__(
        self, data: ComplexArray, usable: BoolArray, sounder: Sounder, false_alarm: float
    ) -> None:
        flat = data.reshape(-1, data.shape[-1])
        self.values = np.ascontiguousarray(flat if usable.all() else flat[:, usable], complex)
        self.usable, self.sounder = usable, sounder
        self.energy = float(np.vdot(self.values, self.values).real)
        self.index = sounder.subcarrier_index[usable]
        # Noise exceeds t somewhere among n cells in d dimensions with chance n t^(d/2) exp(-t).
        plain = np.log(self.values.size / false_alarm)
        self.threshold = float(plain + sounder.observable.sum() / 2 * np.log(plain + 1))

    def fit(self, omega: FloatArray) -> GainFit:
        """The gains B^+ h, without forming B."""
        *spatial, spectral = axis_factors(self.sounder, omega)
        spectral = spectral[self.usable]
        beams = khatri_rao(*spatial) if len(omega) else np.zeros((len(self.values), 0))
        inverse = scaled_inverse(gram([beams, spectral]))
        matched = self.values @ spectral.conj()
        projection = (beams.conj() * matched).sum(0)
        gain = inverse @ projection
        residual = self.energy - np.vdot(projection, gain).real
        if residual < CANCELLATION * self.energy:
            residual = np.linalg.norm((beams * gain) @ spectral.T - self.values) ** 2
        evidence = abs(gain) ** 2 / inverse.diagonal().real
        return GainFit(omega, gain, beams * gain, spectral, matched, float(residual), evidence)

    def noise(self, fit: GainFit) -> float:
        """Residual per entry, allowing for the parameters that were fitted."""
        fitted = len(fit.gain) * (1 + self.sounder.observable.sum() / 2)
        return fit.residual / max(self.values.size - fitted, 1)

    def significant(self, fit: GainFit, noise: float) -> BoolArray:
        """Which paths explain more than noise would at the stated false-alarm probability."""
        # A noise level from few entries is uncertain itself, which raises the threshold.
        size = self.values.size
        return fit.evidence > noise * size * np.expm1(min(self.threshold / size, 50))

    def prune(self, fit: GainFit, noise: float) -> GainFit:
        """Drop the paths that the data do not support, the weakest first."""
        while not self.significant(fit, noise).all():
            weak = np.flatnonzero(~self.significant(fit, noise))
            weak = weak[np.argsort(fit.evidence[weak])[: (len(weak) + 1) // 2]]
            fit = self.fit(np.delete(fit.omega, weak, axis=0))
        return fit

    def cost(self, fit: GainFit, floor: float) -> float:
        """Negative log-likelihood, with each path charged its detection threshold."""
        size = self.values.size
        return size * np.log(max(fit.residual, floor * size)) + self.threshold * len(fit.gain)

    def misfit(self, fit: GainFit, noise: float) -> float:
        """The residual per entry, overall or at the paths' own delays; 0 if it is only noise."""
        parts = [(fit.residual, self.values.size)]
        if len(fit.gain):
            overlap = gram([fit.spectral])
            values, vectors = np.linalg.eigh(overlap)
            distinct = values > CANCELLATION * values[-1]
            span = (vectors[:, distinct] / np.sqrt(values[distinct])).conj()
            rest = (fit.matched - fit.signatures @ overlap.T) @ span
            parts.append((float(np.vdot(rest, rest).real), rest.size))
        slack = SLACK_PER_PATH * len(fit.gain)
        return max(
            energy / size * (energy > noise * (gammainccinv(size, MISFIT_FALSE_ALARM) + slack))
            for energy, size in parts
        )
