"""Which real parameters a path has, and in which order vectors and covariances hold them."""

from dataclasses import dataclass
from functools import cached_property

from ..dtypes import ComplexArray, FloatArray

ANGLES = ("aod_azimuth", "aod_zenith", "aoa_azimuth", "aoa_zenith")
END_COLUMNS = (slice(0, 2), slice(2, 4))  # the transmitter's coordinates, and the receiver's
DELAY = len(ANGLES)  # the delay's place, after two coordinates of each end's array manifold
FREQUENCIES = DELAY + 1  # the columns of `omega`
DOPPLER = FREQUENCIES  # the Doppler shift's place, if there is one


@dataclass(frozen=True)
class ParameterLayout:
    """Departure, arrival, delay, the Doppler shift if any, then each gain's two parts.

    An estimate has manifold coordinates and the delay's frequency where a table has the angles and
    the delay.

    Attributes:
        doppler: Whether the port pairs are sounded at different times.
        polarizations: Of the transmitter and of the receiver, each 1 or 2. An end with one
            counts as vertical.
    """

    doppler: bool = False
    polarizations: tuple[int, int] = (1, 1)

    @cached_property
    def nonlinear(self) -> int:
        """How many parameters come before the gains."""
        return FREQUENCIES + self.doppler

    @cached_property
    def gains(self) -> int:
        """Complex gains of a path."""
        return self.polarizations[0] * self.polarizations[1]

    @cached_property
    def size(self) -> int:
        """Real parameters of a path."""
        return self.nonlinear + 2 * self.gains

    @cached_property
    def gain_shape(self) -> tuple[int, ...]:
        """Of one path's gain: a number, or a matrix (receiver's polarization, transmitter's)."""
        return () if self.gains == 1 else self.polarizations[::-1]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """As in the results."""
        tx, rx = self.polarizations
        gains = [f"gain_{r}{t}" for r in "vh"[:rx] for t in "vh"[:tx]] if tx * rx > 1 else ["gain"]
        parts = (f"{gain}_{part}" for gain in gains for part in ("real", "imag"))
        return (*ANGLES, "delay", *["doppler"] * self.doppler, *parts)

    def turned(self, covariance: FloatArray, turn: ComplexArray) -> FloatArray:
        """The paths' joint covariance once their gains are multiplied by `turn` (path, 1)."""
        for _ in range(2):
            covariance = covariance.T.copy()
            gains = covariance.reshape(-1, len(turn), self.size)[..., self.nonlinear :].view(
                complex
            )
            gains *= turn
        return covariance

    def index(self, name: str) -> int:
        """The place of one of `names`."""
        return self.names.index(name)


SCALAR = ParameterLayout()  # one polarization, and all port pairs at once
