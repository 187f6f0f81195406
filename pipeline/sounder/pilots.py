"""From received pilot symbols to channel estimates, by least squares."""

from dataclasses import dataclass

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..errors import InputError

RANK_TOLERANCE = 1e-6  # smallest singular value over the largest; single precision ends near here


@dataclass(frozen=True, eq=False, kw_only=True)
class PilotSolver:
    """The least-squares step of one pilot matrix. Make it with `pilot_solver`.

    Attributes:
        beams: Transmit beams along y and z.
        inverse: Pseudo-inverse of the pilots, (subcarrier or 1, symbol, transmit beam); zero on a
            subcarrier that carries no pilots.
    """

    beams: tuple[int, int]
    inverse: ComplexArray

    @property
    def noise_covariance(self) -> ComplexArray:
        """Covariance (subcarrier or 1, beam, beam) of the estimates for received noise of 1."""
        return self.inverse.transpose(0, 2, 1) @ self.inverse.conj()

    @property
    def noise_gain(self) -> float:
        """Mean noise variance of an estimate over that of a received symbol: 1 / (N_P E_s)."""
        return float(self._levels().mean())

    @property
    def noise_spread(self) -> float:
        """Strongest over weakest noise across beam combinations and subcarriers; 1 is white."""
        levels = self._levels()
        return float(levels.max() / levels.min())

    def solve(self, received: ComplexArray) -> ComplexArray:
        """Channel (..., tx_y, tx_z, rx_y, rx_z, subcarrier), in the precision of `received`.

        Args:
            received: Symbols (Y), (..., rx_y, rx_z, symbol, subcarrier).
        """
        shared, symbols, _ = self.inverse.shape
        if received.ndim < 4 or received.shape[-2] != symbols:
            raise InputError(
                f"received has shape {received.shape}: with these pilots it must be "
                f"(..., rx_y, rx_z, {symbols} symbols, subcarrier)"
            )
        *leading, rx_y, rx_z, _, count = received.shape
        if shared not in (1, count):
            raise InputError(f"received has {count} subcarriers, but pilots has {shared}")
        inverse = self.inverse.astype(np.result_type(received.dtype, np.complex64))
        rows = received.reshape(-1, symbols, count)
        with np.errstate(invalid="ignore", over="ignore"):
            if shared == 1:
                channel = inverse[0].T @ rows
            else:
                channel = (np.ascontiguousarray(rows.transpose(2, 0, 1)) @ inverse).transpose(
                    1, 2, 0
                )
        channel = channel.reshape(*leading, rx_y, rx_z, *self.beams, count)
        return np.ascontiguousarray(np.moveaxis(channel, (-3, -2), (-5, -4)))

    def _levels(self) -> FloatArray:
        """Eigenvalues of the noise covariance on the subcarriers that carry pilots."""
        return np.linalg.eigvalsh(self.noise_covariance[self.inverse.any(axis=(1, 2))])


def pilot_solver(pilots: ComplexArray) -> PilotSolver:
    """Prepare the least-squares step for pilots (S), (tx_y, tx_z, symbol[, subcarrier]).

    A subcarrier whose pilots are all zero or NaN carries none, and its estimates are zero.
    """
    pilots = np.asarray(pilots, complex)
    if pilots.ndim not in (3, 4) or pilots.size == 0:
        raise InputError(
            f"pilots has shape {pilots.shape}: give (tx_y, tx_z, symbol[, subcarrier])"
        )
    tx_y, tx_z, symbols = pilots.shape[:3]
    matrices = np.moveaxis(pilots.reshape(tx_y * tx_z, symbols, -1), -1, 0)
    used = np.flatnonzero((np.isfinite(matrices) & (matrices != 0)).any(axis=(1, 2)))
    if len(used) == 0 or not np.isfinite(matrices[used]).all():
        raise InputError("pilots must be finite and not all zero")
    left, strength, right = np.linalg.svd(matrices[used], full_matrices=False)
    rank = (strength > RANK_TOLERANCE * strength[:, :1]).sum(axis=1)
    if rank.min() < tx_y * tx_z:
        where = f" on subcarrier {used[rank.argmin()]}" if len(matrices) > 1 else ""
        raise InputError(
            f"pilots has rank {rank.min()}{where}, too low to separate {tx_y * tx_z} transmit "
            "beams: each beam needs a sequence of symbols that is independent of the others"
        )
    inverse = np.zeros((len(matrices), symbols, tx_y * tx_z), complex)
    inverse[used] = ((left / strength[:, None]) @ right).conj().transpose(0, 2, 1)
    return PilotSolver(beams=(tx_y, tx_z), inverse=inverse)


def estimate_channel(
    received: ComplexArray, pilots: ComplexArray, *, noise_variance: float | None = None
) -> tuple[ComplexArray, float | None]:
    """Least-squares channel estimates, Y S^H (S S^H)^-1 on each subcarrier.

    Args:
        received: Symbols (Y), (..., rx_y, rx_z, symbol, subcarrier).
        pilots: What each transmit beam sent (S), (tx_y, tx_z, symbol[, subcarrier]); full rank.
        noise_variance: Per entry of `received`, if it is known.

    Returns:
        The channel, (..., tx_y, tx_z, rx_y, rx_z, subcarrier), and its mean noise variance per
        entry, or None. That noise is white if the pilots are orthogonal and equally strong.
    """
    solver = pilot_solver(pilots)
    carried = None if noise_variance is None else noise_variance * solver.noise_gain
    return solver.solve(np.asarray(received)), carried
