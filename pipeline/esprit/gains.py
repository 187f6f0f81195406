"""Least-squares gains for given frequencies, and what the fit says about the paths."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv

from ..arrays import BoolArray, ComplexArray, FloatArray
from ..bounds import gram, scaled_inverse
from ..signal import axis_factors, khatri_rao
from ..sounder import Sounder

MISFIT_FALSE_ALARM = 1e-4  # per snapshot; a false alarm only costs the time of another layout
SLACK_PER_PATH = 40  # noise variances that ESPRIT leaves of a path when four times off the bound


@dataclass(frozen=True, eq=False)
class Fit:
    """Paths fitted to a snapshot.

    Attributes:
        omega: (path, 5).
        gain: (path,).
        signatures: Each path's beam outputs times its gain, (beam, path).
        residual: Energy that the paths leave.
        evidence: Energy that the fit would lose without each path, (path,).
    """

    omega: FloatArray
    gain: ComplexArray
    signatures: ComplexArray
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
        self.index = sounder.subcarrier_index[usable]
        # Noise exceeds t somewhere among n cells in d dimensions with chance n t^(d/2) exp(-t).
        plain = np.log(self.values.size / false_alarm)
        self.threshold = float(plain + sounder.observable.sum() / 2 * np.log(plain + 1))

    def fit(self, omega: FloatArray) -> Fit:
        """The gains B^+ h, without forming B."""
        *spatial, spectral = self._factors(omega)
        beams = khatri_rao(*spatial) if len(omega) else np.zeros((len(self.values), 0))
        inverse = scaled_inverse(gram([beams, spectral]))
        gain = inverse @ (beams.conj() * (self.values @ spectral.conj())).sum(0)
        rest = (beams * gain) @ spectral.T
        rest -= self.values
        evidence = abs(gain) ** 2 / inverse.diagonal().real
        return Fit(omega, gain, beams * gain, float(np.vdot(rest, rest).real), evidence)

    def noise(self, fit: Fit) -> float:
        """Residual per entry, allowing for the parameters that were fitted."""
        fitted = len(fit.gain) * (1 + self.sounder.observable.sum() / 2)
        return fit.residual / max(self.values.size - fitted, 1)

    def significant(self, fit: Fit, noise: float) -> BoolArray:
        """Which paths explain more than noise would at the stated false-alarm probability."""
        # A noise level from few entries is uncertain itself, which raises the threshold.
        size = self.values.size
        return fit.evidence > noise * size * np.expm1(min(self.threshold / size, 50))

    def prune(self, fit: Fit, noise: float) -> Fit:
        """Drop the paths that the data do not support, the weakest first."""
        while not self.significant(fit, noise).all():
            weak = np.flatnonzero(~self.significant(fit, noise))
            weak = weak[np.argsort(fit.evidence[weak])[: (len(weak) + 1) // 2]]
            fit = self.fit(np.delete(fit.omega, weak, axis=0))
        return fit

    def cost(self, fit: Fit, floor: float) -> float:
        """Negative log-likelihood, with each path charged its detection threshold."""
        size = self.values.size
        return size * np.log(max(fit.residual, floor * size)) + self.threshold * len(fit.gain)

    def explains(self, fit: Fit, noise: float) -> bool:
        """Whether only noise is left, overall and at the paths' own delays."""
        slack = SLACK_PER_PATH * len(fit.gain)
        overall = gammainccinv(self.values.size, MISFIT_FALSE_ALARM) + slack
        if fit.residual > noise * overall or not len(fit.gain):
            return fit.residual <= noise * overall
        spectral = self._factors(fit.omega)[4]
        span = np.linalg.qr(spectral)[0].conj()
        rest = self.values @ span - fit.signatures @ (spectral.T @ span)
        local = gammainccinv(rest.size, MISFIT_FALSE_ALARM) + slack
        return bool(np.vdot(rest, rest).real <= noise * local)

    def _factors(self, omega: FloatArray) -> list[ComplexArray]:
        *spatial, spectral = axis_factors(self.sounder, omega)
        return [*spatial, spectral[self.usable]]
