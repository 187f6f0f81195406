"""The last step of calibration: check the element spacing against the direct paths."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from beamtrack.io.reading.recording import Recording
from beamtrack.pipeline.calibration.results import Calibration
from beamtrack.pipeline.calibration.spacing import (
    FEWEST,
    Sighting,
    can_check_spacing,
    learn_spacing,
    lines_agree,
    scales_help,
    strongest_direction,
)
from beamtrack.pipeline.calibration.verdict import with_spacing
from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.sounder.sounder import Sounder

from ..execution.engine import Engine
from .sampling import Sample, Sampler, spread_rows

SIGHTINGS = 32  # snapshots from which a spacing is learned


def with_checked_spacing(
    calibrations: list[Calibration],
    known: Sequence[dict[int, FloatArray]],
    recordings: Sequence[Recording],
    samplers: Sequence[Sampler],
    engine: Engine,
) -> list[Calibration]:
    """Compare the direct paths of a few snapshots, and those of more if they disagree.

    Args:
        known: Each link's strongest directions by row, as far as the screening fitted them.
    """
    sounders, links = [each.sounder for each in calibrations], [each.link for each in recordings]
    if not can_check_spacing(sounders, links):
        return calibrations
    chosen = [sampler.chosen for sampler in samplers]
    times = [link.time[np.asarray(rows, int)] for link, rows in zip(links, chosen, strict=True)]
    shared = reduce(np.intersect1d, times)

    def sightings(wanted: FloatArray) -> list[Sighting]:
        looks, rows = [], []
        for n, found in enumerate(calibrations):
            places = np.intersect1d(times[n], wanted, return_indices=True)[1]
            rows.append([chosen[n][place] for place in places])
            new = np.setdiff1d(rows[n], list(known[n])).astype(int)
            looks.append((samplers[n].sample(new), new, found.sounder))
        if any(len(new) for _, new, _ in looks):
            for own, directions in zip(known, engine.map(_directions, looks), strict=True):
                own |= directions
        return [
            Sighting(sounder, link.take(np.array(each)), np.array([own[row] for row in each]))
            for sounder, link, own, each in zip(sounders, links, known, rows, strict=True)
        ]

    if len(shared) < FEWEST:
        return calibrations
    seen = np.intersect1d(shared, links[0].time[list(known[0])])
    if len(seen) and lines_agree(sightings(seen)):
        return calibrations
    for own, found in zip(known, calibrations, strict=True):
        if found.corrections or found.removed > 0:  # those are from before that was learned
            own.clear()
    counts = FEWEST - len(seen), SIGHTINGS
    few, many = (np.union1d(seen, shared[spread_rows(range(len(shared)), n)]) for n in counts)
    if lines_agree(some := sightings(few)) or not scales_help(some):
        return calibrations
    spacings = learn_spacing(sightings(many))
    if spacings is None:
        return calibrations
    each_link = zip(calibrations, spacings, links, strict=True)
    return [with_spacing(found, spacing, link.ends[1]) for found, spacing, link in each_link]


def _directions(look: tuple[Sample, IntArray, Sounder]) -> dict[int, FloatArray]:
    sample, rows, sounder = look
    pairs = zip(rows, sample.snapshots(), strict=True)
    with np.errstate(all="ignore"):
        return {row: strongest_direction(snapshot, sounder) for row, snapshot in pairs}
