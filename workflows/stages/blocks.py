"""Blocks of snapshots: how a link is cut up, and the task that estimates one."""

import math
from bisect import bisect
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from beamtrack.io.reading.containers.part import Part
from beamtrack.io.reading.recording import Recording
from beamtrack.io.reading.sounder.axes import TAPS
from beamtrack.pipeline.calibration.transients import Sequel, State, Steps
from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.estimation.delay_profile import delay_profile
from beamtrack.pipeline.estimation.screening import prepare_snapshot
from beamtrack.pipeline.geometry import wrap
from beamtrack.pipeline.paths.estimate import PathEstimate
from beamtrack.pipeline.paths.table import tabulate_paths
from beamtrack.pipeline.settings import EstimationSettings
from beamtrack.pipeline.sounder.sounder import Sounder

from ..execution.store import Packed
from .sampling import Content, Sample
from .stored_paths import pack_table

# A block's first snapshot has no forecast, and costs as much as 8 to 50 later ones. The first
# blocks are shorter where a snapshot takes longer, to share a short campaign out. Later ones are an
# eighth of all before them, so that little is repeated when the campaign grows.
WARM_BLOCK, FIRST_OF_ANY_ARRAY, FIRST_OF_APERTURE = 64, 32, 4
LONGEST_BLOCK = 256
LONGEST_LIGHT_BLOCK, LIGHT_ENTRIES = 1024, 1 << 13  # snapshots this small take a millisecond or two
# A file's first chunks, if they are this small, are read more than once so as to be shared out.
REREAD_BYTES, REREAD_CHUNKS = 32 << 20, 4
FEWEST_PROFILES, PROFILES = 64, 2048  # of power over delay: what a picture needs, and can show


class Block(NamedTuple):
    """The work of one task: consecutive snapshots of one link.

    Attributes:
        link: Which link, from 0.
        first: The place of its first snapshot among the link's chosen ones.
        stop: The place after its last.
        lead: 1 if the snapshot before the block leads into it.
        states: The ports' steps that other blocks were sure of.
    """

    link: int
    first: int
    stop: int
    lead: int = 0
    states: tuple[State, ...] = ()


def plan_blocks(recording: Recording, chosen: range | IntArray, link: int = 0) -> list[Block]:
    """Cut the ascending snapshots `chosen` into blocks.

    No edge depends on the snapshots after it, so a campaign that grows keeps all blocks but its
    last. A block that ends in a storage chunk longer than itself takes the rest of that chunk.
    """
    parts, sounder = recording.parts, recording.sounder
    starts, edges = np.cumsum([0, *(part.snapshots for part in parts)]).tolist(), [0]
    while (stop := edges[-1] + block_length(edges[-1], sounder)) < len(chosen):
        index = bisect(starts, last := chosen[stop - 1]) - 1
        part = parts[index]
        chunks = (last - starts[index]) // part.chunk + 1
        small = part.chunk * math.prod(part.shape) * part.dtype.itemsize <= REREAD_BYTES
        if part.chunk > stop - edges[-1] and not (small and chunks <= REREAD_CHUNKS):
            stop = bisect(chosen, starts[index] + min(chunks * part.chunk, part.snapshots) - 1)
        edges.append(stop)
    return [Block(link, *pair) for pair in pairwise(sorted({*edges, len(chosen)}))]


def block_length(first: int, sounder: Sounder) -> int:
    """Of a whole block that begins at this place: a power of two."""
    length = WARM_BLOCK if sounder.uniform or first >= WARM_BLOCK else FIRST_OF_ANY_ARRAY
    length = max(FIRST_OF_APERTURE, first // 4) if sounder.curved else max(length, first // 8)
    light = math.prod(sounder.shape) <= LIGHT_ENTRIES
    return min(1 << (length.bit_length() - 1), LONGEST_LIGHT_BLOCK if light else LONGEST_BLOCK)


def profile_step(place: int) -> int:
    """Here, every so many snapshots give a power-delay profile. It divides all later steps."""
    most = max(min(place // FEWEST_PROFILES + 1, 4), 2 * place // PROFILES)
    return 1 << (most.bit_length() - 1)


def profiled(block: Block) -> range:
    """The places of the block's snapshots that give a profile."""
    step = profile_step(block.first)
    return range(block.first + -block.first % step, block.stop, step)


class BlockEstimator:
    """Estimates a block's snapshots, each from the last one's paths. A failure gets a status."""

    def __init__(
        self, sounder: Sounder, noise_variance: float | None, settings: EstimationSettings
    ) -> None:
        self._sequel, self._seen = Sequel(sounder, settings, noise_variance), Content()
        self._profiles: list[FloatArray] = []
        self.estimates: list[PathEstimate] = []

    def extend(self, block: Block, sample: Sample) -> tuple[str, Packed]:
        """Go on with the `sample`, which holds the rest of the `block`.

        Returns:
            The name of all values that were read, and what `pack_table` makes of all paths, with
            the `profiles` (profiled snapshot, bin).
        """
        sequel, sounder, wanted = self._sequel, self._sequel.sounder, profiled(block)
        sequel.known, sequel.first_tap = block.states, first_tap(sample.pieces[0][0], sounder)
        for place, snapshot in enumerate(sample.snapshots(self._seen), block.stop - len(sample)):
            prepared = prepare_snapshot(snapshot, sounder, overwrite=True)
            if place in wanted:
                self._profiles.append(delay_profile(prepared, sounder))
            self.estimates.append(sequel.estimate(prepared))
        table, causes = tabulate_paths(self.estimates[block.lead :], sounder), self._seen.unreadable
        profiles = np.array(self._profiles, np.float32)
        return self._seen.name, pack_table(
            table, [*causes], Steps.of(sequel.steps), profiles=profiles
        )


def estimate_block(
    links: Sequence[tuple[Sounder, float | None]],
    settings: EstimationSettings,
    item: tuple[Block, Sample, Sequence[str]],
) -> tuple[str, Packed | None]:
    """The task: what `BlockEstimator.extend` returns, but no paths if they are stored already.

    Args:
        links: Each one's sounder and noise variance.
        settings: Of the estimator.
        item: The block, its snapshots, and the contents for which its paths are stored.
    """
    block, sample, known = item
    if known and (content := sample.content()) in known:
        return content, None
    return BlockEstimator(*links[block.link], settings).extend(block, sample)


def first_tap(part: Part, sounder: Sounder) -> float | None:
    """Its delay in cells, if the snapshots are the whole spectra of baseband taps."""
    count = sounder.shape[-1]
    whole = np.array_equal(part.conversion.subcarriers, np.fft.fftshift(np.arange(count)))  # type: ignore[arg-type]
    if not whole or part.arrangement.sizes.get(TAPS) != count:
        return None
    turn = wrap(np.array(2 * np.pi * sounder.first_tap * sounder.subcarrier_spacing))
    return float(turn * count / (2 * np.pi))
