"""The floors on the angles, which fall as a solution brings the arrays into line."""

import numpy as np

from ...dtypes import FloatArray
from ..association.priors import ANGLE_TOLERANCE
from ..measurement_model import LINE_OF_SIGHT, NONE, linearize
from ..model import BIAS
from ..observations import Observations
from .graph import Estimate

MEDIAN_CHI_SQUARE = 0.455  # with one degree of freedom


def annealed_floors(observed: Observations, estimate: Estimate, floor: FloatArray) -> FloatArray:
    """Each link's floor in rad, lowered to what its paths now leave."""
    floor, size = floor.copy(), BIAS + observed.slots
    for link in np.flatnonzero(floor):
        own = observed.link == link
        rows = np.flatnonzero(own & (estimate.kind == LINE_OF_SIGHT))
        rows = rows if len(rows) else np.flatnonzero(own & (estimate.kind != NONE))
        if len(rows):
            paths = observed.take(rows)
            local = linearize(
                paths,
                estimate.kind[rows],
                estimate.state[paths.snapshot],
                estimate.point[estimate.landmark[rows]],
            )
            slope, used = local.by_state(paths.slot, size), paths.known[:, :4]
            noise = np.einsum("pii->pi", paths.covariance)[:, :4][used]
            fitted = np.einsum(
                "pij,pjk,pik->pi",
                slope,
                estimate.covariance[paths.snapshot, :size, :size],
                slope,
            )
            left = np.maximum(1 - fitted[:, :4][used] / (noise + floor[link] ** 2), 0.1)
            excess = np.median(
                local.residual[:, :4][used] ** 2 / left / MEDIAN_CHI_SQUARE - 2 * noise
            )
            wanted = max(np.sqrt(max(excess, 0)), floor[link] / 10)
            # What is of the size of the stated errors is a matter of their scale.
            wanted *= (
                wanted > max(ANGLE_TOLERANCE / 4, 3 * np.median(noise) ** 0.5)
                or wanted == floor[link] / 10 > ANGLE_TOLERANCE
            )
            floor[link] = wanted if wanted < 0.7 * floor[link] else floor[link]
    return floor
