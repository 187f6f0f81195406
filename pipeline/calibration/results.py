"""What calibration hands to the later stages."""

from dataclasses import dataclass, field

import numpy as np

from ..dtypes import ComplexArray
from ..sounder.reading import Reading
from ..sounder.sounder import Sounder


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """One link's.

    Attributes:
        sounder: To estimate with: the declared one itself if nothing is wrong with it.
        notes: What was found, and what to do about it.
        pointing: The deviation that learned errors leave in each direction cosine, at the station
            and at the mobile. The whole campaign shares it.
        removed: The share of the arrays' misfit that their corrections removed, or NaN.
        corrections: Learned over declared response, by "tx_element", "rx_element", "tx_port",
            "rx_port" and "subcarrier"; NaN for what is left out.
        reading: What must be undone in the recorded values.
    """

    sounder: Sounder
    notes: tuple[str, ...] = ()
    pointing: tuple[float, float] = (0.0, 0.0)
    removed: float = np.nan
    corrections: dict[str, ComplexArray] = field(default_factory=dict)
    reading: Reading = field(default_factory=Reading)
