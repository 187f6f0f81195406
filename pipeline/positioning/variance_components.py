"""Weights for a table that gives strong and weak paths the same deviations.

The bound on a path's errors falls with its amplitude, and nominal deviations ignore that. How much
of this law the angles really follow is chosen by the restricted likelihood of the residuals. The
delays keep their weights: their errors are often common to many paths, which residuals hide.
"""

from dataclasses import replace

import numpy as np

from .association.rays import RaySource
from .association.records import UNREAD
from .association.windows import Interpretation
from .snapshot_fix import restricted_deviance

EXPONENTS = (0.0, 0.5, 1.0)  # of the amplitude: no dependence, some, and that of the bound
CLEAR_GAIN = 11.0  # fall of the deviance that an idle parameter gives once in 1,000 times
SAMPLE = 200  # snapshots that decide
WIDEST = 30.0  # factor by which a deviation may move from the nominal one


def learn_weights(source: RaySource, interpretation: Interpretation) -> bool:
    """Set the source's `emphasis` if the residuals clearly ask for it, and say whether they did."""
    table, read = source.table, interpretation.reading != UNREAD
    std, amplitude = table.std[read, :5], np.hypot(table.value[:, 5], table.value[:, 6])
    if not read.any() or not (amplitude > 0).all() or np.isnan(std).all():
        return False
    if not np.allclose(std, std[0], rtol=1e-6, atol=0, equal_nan=True):
        return False
    weakness = (np.exp(np.log(amplitude).mean()) / amplitude).clip(1 / WIDEST, WIDEST)
    stride = -(-len(table.count) // SAMPLE)
    reading = np.where(table.snapshot % stride == 0, interpretation.reading, UNREAD)
    sample = replace(interpretation, reading=reading)
    deviance = []
    for exponent in EXPONENTS:
        source.emphasis = weakness**exponent
        deviance.append(restricted_deviance(source, sample))
    best = int(np.argmin(deviance))
    clear = bool(deviance[best] < deviance[0] - CLEAR_GAIN)
    source.emphasis = weakness ** EXPONENTS[best] if clear else None
    return clear
