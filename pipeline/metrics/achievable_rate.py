"""The effective achievable rate of one stream, steered by the estimated channel (Jiang et al.).

On each subcarrier the precoder f and the combiner w are the leading singular vectors of the
estimate H, between the elements and at the snapshot's time.
With U = w^H H f, and I the same product with the estimate's error,

    rate = (1 - N_P / N_C) mean log2(1 + E_s |U|^2 / (N_0 + E_s E|I|^2)).
"""

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..errors import InputError
from ..paths.reconstruction import element_responses, hidden_elements, snapshot_paths
from ..paths.table import PathTable, physical_parameters
from ..settings import LinkBudget
from ..sounder.channel_model import gain_matrices
from ..sounder.manifold import steering
from ..sounder.parameters import DELAY, END_COLUMNS, FREQUENCIES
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
        gain: Complex gains, (path,); with a polarized end (path, receiver's polarization,
            transmitter's).
        link: Energies and the pilots' share of the time.
        covariance: The estimate's, as in `PathEstimate`; E|I|^2 follows from it to first order.
        truth: In a simulation, the true frequencies and gains; I is then the actual error.

    Returns:
        NaN if there is no path, or the codebook hides the elements, or `covariance` is unknown.
    """
    if covariance is not None and truth is not None:
        raise InputError("give the estimate's covariance or the truth, not both")
    if not len(gain) or hidden_elements(sounder):
        return np.nan
    return _rate(sounder, omega, gain, link, covariance, truth)


def campaign_rates(table: PathTable, sounder: Sounder, link: LinkBudget) -> FloatArray:
    """Each snapshot's rate in bit/s/Hz, (snapshot,); NaN where there is none."""
    rates = np.full(len(table.count), np.nan)
    for snapshot in () if hidden_elements(sounder) else np.flatnonzero(table.count).tolist():
        omega, gain = snapshot_paths(table, sounder, snapshot)
        covariance = _frequency_covariance(table, sounder, snapshot, omega)
        rates[snapshot] = _rate(sounder, omega, gain, link, covariance, None)
    return rates


def _rate(
    sounder: Sounder,
    omega: FloatArray,
    gain: ComplexArray,
    link: LinkBudget,
    covariance: FloatArray | None,
    truth: tuple[FloatArray, ComplexArray] | None,
) -> float:
    beams = _Beams(sounder, omega, gain)
    error = np.zeros(len(beams.useful))
    if truth is not None:
        error = abs(beams.useful - beams.terms(*truth)[0].sum(1)) ** 2
    elif covariance is not None:
        seen = np.ones((len(gain), sounder.layout.size), bool)
        seen[:, :FREQUENCIES] = sounder.observable
        seen[:, FREQUENCIES : sounder.layout.nonlinear] = False  # Doppler acts only later
        used = seen.ravel()
        slope = beams.terms(omega, gain)[1].reshape(len(error), -1)[:, used]
        error = ((slope @ covariance[np.ix_(used, used)]) * slope.conj()).real.sum(1).clip(0)
    sinr = beams.useful**2 / (link.noise_density / link.symbol_energy + error)
    return float((1 - link.pilot_symbols / link.coherence_symbols) * np.log2(1 + sinr).mean())


class _Beams:
    """Each subcarrier's precoder and combiner, as coordinates in the span of the paths."""

    def __init__(self, sounder: Sounder, omega: FloatArray, gain: ComplexArray) -> None:
        self.sounder = sounder
        (self.tx_span, tx), (self.rx_span, rx) = (
            np.linalg.qr(end[0].reshape(-1, end.shape[-1]).T)
            for end in element_responses(sounder, omega)
        )
        tx, rx = (end.T.reshape(len(gain), -1, len(end)) for end in (tx, rx))
        spatial = rx.mT @ gain_matrices(sounder, gain) @ tx
        channel = np.tensordot(steering(sounder.subcarrier_index, omega[:, DELAY]), spatial, 1)
        left, values, right = np.linalg.svd(channel, full_matrices=False)
        self.combiner, self.precoder = left[:, :, 0].conj(), right[:, 0].conj()
        self.useful = values[:, 0]

    def terms(self, omega: FloatArray, gain: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """Each path's part of w^H H f, (subcarrier, path), and its Jacobian (..., parameter)."""
        layout, index = self.sounder.layout, self.sounder.subcarrier_index
        tx, rx = element_responses(self.sounder, omega)
        sent = np.tensordot(self.precoder, tx @ self.tx_span.conj(), (1, 3))
        received = np.tensordot(self.combiner, rx @ self.rx_span.conj(), (1, 3))
        spectra = steering(index, omega[:, DELAY])[:, None, :, None, None]
        # Rows: plain, then by the transmitter's and by the receiver's two coordinates.
        units = received[:, [0, 0, 0, 1, 2], ..., None] * sent[:, [0, 1, 2, 0, 0], :, None]
        units *= spectra
        parts = (units * gain_matrices(self.sounder, gain)).sum((-1, -2))
        slope = np.zeros((len(index), len(gain), layout.size), complex)
        slope[..., :DELAY] = parts[:, 1:].mT
        slope[..., DELAY] = 1j * index[:, None] * parts[:, 0]
        by_gains = units[:, 0, ..., None] * np.array([1, 1j])
        slope[..., layout.nonlinear :] = by_gains.reshape(len(index), len(gain), -1)
        return parts[:, 0], slope


def _frequency_covariance(
    table: PathTable, sounder: Sounder, snapshot: int, omega: FloatArray
) -> FloatArray:
    """A snapshot's covariance, taken back from angles to angular frequencies.

    A line array has no azimuth, so the table keeps only the deviation of its direction cosine. That
    then counts as independent of the gain, which errs towards a lower rate.
    """
    rows, count, size = table.rows(snapshot), len(omega), sounder.layout.size
    lost = np.isnan(table.value[rows])
    slope = physical_parameters(sounder, omega)[1] + np.eye(size) * lost[:, None]
    back = np.einsum("lij,lk->likj", np.linalg.inv(slope), np.eye(count))
    back = back.reshape(count * size, -1)
    covariance = table.covariance(snapshot)
    covariance[lost.ravel()], covariance[:, lost.ravel()] = 0, 0
    alone = np.zeros((count, size))
    for end, own in zip(sounder.ends, END_COLUMNS, strict=True):
        by_coordinate = end.cosines(omega[:, own])[1].diagonal(0, 1, 2)
        np.divide(table.cosine_std[rows, own], by_coordinate, alone[:, own], where=lost[:, own])
    return back @ covariance @ back.T + np.diag(alone.ravel() ** 2)
