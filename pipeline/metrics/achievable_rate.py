"""The effective achievable rate of one stream, steered by the estimated channel (Jiang et al.).

On each subcarrier the precoder f and the combiner w are the leading singular vectors of the
estimate H. With U = w^H H f, and I the same product with the estimate's error,

    rate = (1 - N_P / N_C) mean log2(1 + E_s |U|^2 / (N_0 + E_s E|I|^2)).
"""

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..errors import InputError
from ..paths.estimate import PER_PATH
from ..paths.table import PathTable, physical_parameters
from ..settings import LinkBudget
from ..sounder.channel_model import khatri_rao
from ..sounder.reconstruction import element_factors, snapshot_paths
from ..sounder.sounder import Sounder


def effective_rate(
    sounder: Sounder,
    omega: FloatArray,
    gain: ComplexArray,
    link: LinkBudget,
    *,
    covariance: FloatArray | None = None,
    truth: tuple[FloatArray, ComplexArray] | None = None,
) -> float:
    """The rate in bit/s/Hz. Without `covariance` and `truth`, that of perfect knowledge.

    Args:
        sounder: The instrument.
        omega: Angular frequencies, (path, 5).
        gain: Complex gains, (path,).
        link: Energies and the pilots' share of the time.
        covariance: The estimate's, as in `PathEstimate`; E|I|^2 follows from it to first order.
        truth: In a simulation, the true frequencies and gains; I is then the actual error.

    Returns:
        NaN if there is no path, or one beam hides an axis's elements, or `covariance` is unknown.
    """
    if covariance is not None and truth is not None:
        raise InputError("give the estimate's covariance or the truth, not both")
    if not len(gain) or ((np.array(sounder.elements) > 1) & ~sounder.observable[:4]).any():
        return np.nan
    beams = _Beams(sounder, omega, gain)
    error = np.zeros(len(beams.useful))
    if truth is not None:
        error = abs(beams.useful - beams.responses(truth[0]) @ truth[1]) ** 2
    elif covariance is not None:
        seen = np.tile(np.r_[sounder.observable, True, True], len(gain))
        slope = beams.slopes(omega, gain)[:, seen]
        error = ((slope @ covariance[np.ix_(seen, seen)]) * slope.conj()).real.sum(1).clip(0)
    sinr = beams.useful**2 / (link.noise_density / link.symbol_energy + error)
    return float((1 - link.pilot_symbols / link.coherence_symbols) * np.log2(1 + sinr).mean())


def campaign_rates(table: PathTable, sounder: Sounder, link: LinkBudget) -> FloatArray:
    """Each snapshot's rate in bit/s/Hz, (snapshot,); NaN where there is none."""
    rates = np.full(len(table.count), np.nan)
    for snapshot in np.flatnonzero(table.count).tolist():
        omega, gain = snapshot_paths(table, sounder, snapshot)
        covariance = _frequency_covariance(table, sounder, snapshot, omega)
        rates[snapshot] = effective_rate(sounder, omega, gain, link, covariance=covariance)
    return rates


class _Beams:
    """Each subcarrier's precoder and combiner, as coordinates in the span of the paths."""

    def __init__(self, sounder: Sounder, omega: FloatArray, gain: ComplexArray) -> None:
        self.sounder = sounder
        tx, rx, spectral = self._factors(omega)
        (self.tx_span, tx), (self.rx_span, rx) = np.linalg.qr(tx), np.linalg.qr(rx)
        left, values, right = np.linalg.svd((rx * (spectral * gain)[:, None]) @ tx.T)
        self.combiner, self.precoder = left[:, :, 0].conj(), right[:, 0].conj()
        self.useful = values[:, 0]

    def responses(self, omega: FloatArray, axis: int | None = None) -> ComplexArray:
        """w^H H f (subcarrier, path) for paths of unit gain, or its derivative on one axis."""
        tx, rx, spectral = self._factors(omega, axis)
        sent = self.precoder @ (self.tx_span.conj().T @ tx)
        return sent * (self.combiner @ (self.rx_span.conj().T @ rx)) * spectral

    def slopes(self, omega: FloatArray, gain: ComplexArray) -> ComplexArray:
        """Derivatives (subcarrier, 7 path) of w^H H f by the paths' parameters."""
        plain = self.responses(omega)
        columns = [self.responses(omega, axis) * gain for axis in range(5)] + [plain, 1j * plain]
        return np.stack(columns, axis=-1).reshape(len(plain), -1)

    def _factors(self, omega: FloatArray, axis: int | None = None) -> list[ComplexArray]:
        index = self.sounder.subcarrier_index
        factors = [*element_factors(self.sounder, omega), np.exp(1j * np.outer(index, omega[:, 4]))]
        if axis is not None:
            place = index if axis == 4 else np.arange(len(factors[axis]))
            factors[axis] = 1j * place[:, None] * factors[axis]
        return [khatri_rao(*factors[:2]), khatri_rao(*factors[2:4]), factors[4]]


def _frequency_covariance(
    table: PathTable, sounder: Sounder, snapshot: int, omega: FloatArray
) -> FloatArray:
    """A snapshot's covariance, taken back from angles to angular frequencies.

    A line array has no azimuth, so the table keeps only the deviation of its frequency. That
    then counts as independent of the gain, which errs towards a lower rate.
    """
    rows, count = table.rows(snapshot), len(omega)
    lost = np.isnan(table.value[rows])
    slope = physical_parameters(sounder, omega)[1] + np.eye(PER_PATH) * lost[:, None]
    back = np.einsum("lij,lk->likj", np.linalg.inv(slope), np.eye(count))
    back = back.reshape(count * PER_PATH, -1)
    covariance = table.covariance(snapshot)
    covariance[lost.ravel()], covariance[:, lost.ravel()] = 0, 0
    alone = np.zeros((count, PER_PATH))
    alone[:, :4] = np.where(lost[:, :4], table.cosine_std[rows] * sounder.omega_scale[:4], 0)
    return back @ covariance @ back.T + np.diag(alone.ravel() ** 2)
