"""How a recording must be read for its values to be the sounder's channel."""

from dataclasses import dataclass

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Reading:
    """What is undone in every snapshot, in the order of the fields. The defaults change nothing.

    Attributes:
        order: The recorded place of each subcarrier.
        bias: What integers lost by being cut off: of any part, and of its magnitude.
        conjugate: Whether the recorded values are the conjugates of ours; or which port pairs are.
        tx_order: The recorded place of each transmit port.
        rx_order: The same for the receiver.
        image: Each receive port's I/Q image over its signal, (port, 1).
        mirror: The subcarrier whose image falls on each, or -1.
        turns: What takes out the ports' own delays, (tx or 1, rx or 1, subcarrier).
    """

    order: IntArray | None = None
    bias: FloatArray | None = None
    conjugate: bool | BoolArray = False
    tx_order: IntArray | None = None
    rx_order: IntArray | None = None
    image: ComplexArray | None = None
    mirror: IntArray | None = None
    turns: ComplexArray | None = None

    @property
    def steps(self) -> dict[str, np.ndarray]:
        """The fields that change something."""
        return {k: np.asarray(v) for k, v in vars(self).items() if v is not None and v is not False}

    def apply(self, data: ComplexArray) -> ComplexArray:
        """Snapshots (snapshot, tx, rx, subcarrier); what is missing stays so."""
        kind = data.dtype
        if self.order is not None:
            data = data[..., self.order]
        if self.bias is not None:
            heard = data.any((1, 2), keepdims=True) & data.any(3, keepdims=True)
            sign = np.sign(data.real) + 1j * np.sign(data.imag)
            data = data + heard * (self.bias[0] * (1 + 1j) + self.bias[1] * sign)
        if np.any(self.conjugate):
            data = np.where(self.conjugate, data.conj(), data)
        for axis, order in ((1, self.tx_order), (2, self.rx_order)):
            data = data if order is None else np.take(data, order, axis)
        if self.image is not None and self.mirror is not None:
            data = data - self.image * mirrored(data, self.mirror)
        return np.ascontiguousarray(data if self.turns is None else data * self.turns, kind)


def mirrored(data: ComplexArray, mirror: IntArray) -> ComplexArray:
    """The conjugates of the subcarriers `mirror`; zero where either of the two is missing."""
    image = data[..., mirror].conj()
    return np.where((mirror >= 0) & (data != 0) & np.isfinite(image), image, 0)
