"""Whether the paths that were read can fix a position at all.

Noise makes any set of equations look solvable: two lines that are parallel cross somewhere. So the
independent equations are counted from the shapes of the paths, not from a matrix's rank.
"""

import numpy as np

from beamtrack.pipeline.dtypes import BoolArray, FloatArray, IntArray

from .kernels import Record
from .records import BIAS, DIRECT, FOLDS, HEADING, HEIGHT, UNREAD

CROSSING = 4.0  # deviations by which two lines' directions must differ not to be parallel


def enough_paths(
    rays: Record,
    offset: IntArray,
    reading: IntArray,
    bend: FloatArray,
    free: FloatArray,
    *,
    planar: bool,
) -> BoolArray:
    """Whether each snapshot has as many independent equations as unknowns.

    Args:
        rays: The window's paths.
        offset: Where each snapshot starts in `rays`, and then their number.
        reading: Of each ray.
        bend: Departure plus arrival direction of each ray in the world frame, (ray, 3).
        free: 1 for each part of the state that is unknown, else 0, (5,).
        planar: Whether heights say nothing.
    """
    starts, owner = offset[:-1], np.repeat(np.arange(len(offset) - 1), np.diff(offset))
    read = reading != UNREAD
    direct, single = read & (reading // FOLDS == DIRECT), read & (reading // FOLDS != DIRECT)
    level = single & (rays["level"][np.arange(len(rays)), reading % FOLDS] > 0.5)
    directs, levels, others = (
        np.add.reduceat(kind.astype(int), starts) for kind in (direct, level, single & ~level)
    )
    # Every path that stays level gives the same height, and a second length gives the clock.
    heights = np.minimum(levels + directs, free[HEIGHT] + free[BIAS]) * (not planar)
    equations = (2 + free[HEADING]) * directs + levels + 2 * others + heights

    size = np.maximum(np.linalg.norm(bend, axis=1), 1e-9)
    line, blur = bend / size[:, None], rays["blur"].sum(1) / (2 * size**2)
    sharpest = np.lexsort((np.where(single, blur, np.inf), owner))[starts][owner]
    apart = (np.cross(line, line[sharpest]) ** 2).sum(1) > CROSSING**2 * (blur + blur[sharpest])
    # A path too straight to have a line is a point, as the direct one is.
    crossing = np.logical_or.reduceat(direct | single & (apart | (blur > CROSSING**-2)), starts)
    return crossing & (equations >= free.sum())
