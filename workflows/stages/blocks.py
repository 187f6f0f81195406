"""Blocks of snapshots: how a link is cut up, and the task that estimates one."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from beamtrack.io.reading.containers.part import Part
from beamtrack.io.reading.sounder.axes import TAPS
from beamtrack.pipeline.calibration.port_steps import Steps
from beamtrack.pipeline.calibration.transients import Sequel, State
from beamtrack.pipeline.dtypes import IntArray
from beamtrack.pipeline.estimation.delay_profile import delay_profile
from beamtrack.pipeline.estimation.screening import prepare_snapshot
from beamtrack.pipeline.paths.table import tabulate_paths
from beamtrack.pipeline.settings import EstimationSettings
from beamtrack.pipeline.sounder.sounder import Sounder

from .sampling import Content, Sample
from .stored_paths import pack_table

# A block is long enough to dwarf a task's overhead, and short enough to share out and to lose.
BLOCKS = 32  # of a campaign, before they grow; a short one has as many as each has snapshots
WARM_BLOCK = 64  # if that leaves eight: a block's first snapshots take up to four times as long
LARGEST_BLOCK = 256
LARGEST_LIGHT_BLOCK, LIGHT_ENTRIES = 1024, 1 << 13  # snapshots this small take a millisecond or two
# Chunks up to this size are read more than once, rather than leave a campaign with fewer blocks.
REREAD_BYTES, FEWEST_BLOCKS = 32 << 20, 4
# A power-delay profile is kept for every fourth snapshot, within what a picture needs and shows.
FEWEST_PROFILES, PROFILES = 100, 2000


@dataclass(frozen=True, eq=False)
class Block:
    """The work of one task: consecutive snapshots of one link. It names files and rows.

    Attributes:
        link: Which link, from 0.
        first: The place of its first snapshot among the link's chosen ones.
        sample: Its snapshots.
        profiled: The places in the block of the snapshots that give a power-delay profile.
        known: The contents for which its paths are stored already.
        lead: 1 if the `sample` starts with the snapshot before the block, which only leads into it.
        states: The ports' steps that other blocks were sure of.
    """

    link: int
    first: int
    sample: Sample
    profiled: range
    known: tuple[str, ...] = ()
    lead: int = 0
    states: tuple[State, ...] = ()


def plan_blocks(parts: Sequence[Part], chosen: range | IntArray, link: int = 0) -> list[Block]:
    """Cut the ascending snapshots `chosen` into blocks that end where storage chunks do.

    The plan depends on the campaign alone, so a run can go on with another number of workers.
    """
    light = math.prod(parts[0].shape) <= LIGHT_ENTRIES
    size = max(math.isqrt(len(chosen)), min(len(chosen) // 8, WARM_BLOCK), len(chosen) // BLOCKS, 1)
    size = min(size, LARGEST_LIGHT_BLOCK if light else LARGEST_BLOCK)
    step = profile_step(len(chosen))
    blocks: list[Block] = []
    rows, first = np.asarray(chosen), 0
    for stop in _chunk_ends(parts, rows, size):
        if 2 * (held := stop - first) > size or (held and stop == len(rows)):
            profiled = range(-first % step, held, step)
            blocks.append(Block(link, first, Sample.of(parts, rows[first:stop]), profiled))
            first = stop
    return blocks


def profile_step(snapshots: int) -> int:
    """A link's snapshots whose place is a multiple of this give a profile."""
    return max(-(-snapshots // PROFILES), min(snapshots // FEWEST_PROFILES, 4), 1)


def _chunk_ends(parts: Sequence[Part], chosen: IntArray, size: int) -> Iterator[int]:
    """The places in `chosen` at which runs of whole chunks with about `size` of them end."""
    stride = int(chosen[-1] - chosen[0]) // (len(chosen) - 1) if len(chosen) > 1 else 1
    offset = 0
    for part in parts:
        chunk, entries = part.chunk, math.prod(part.shape)
        few = chunk * FEWEST_BLOCKS > len(chosen) * stride
        if few and chunk * entries * part.dtype.itemsize <= REREAD_BYTES:
            chunk = 1
        span = chunk * max(size * stride // chunk, 1)
        ends = offset + np.r_[span : part.snapshots : span, part.snapshots]
        yield from np.searchsorted(chosen, ends).tolist()
        offset += part.snapshots


def _first_tap(part: Part, sounder: Sounder) -> float | None:
    """Its delay in cells, if the snapshots are the whole spectra of baseband taps."""
    count, factor = sounder.shape[-1], part.conversion.factor
    whole = np.array_equal(part.conversion.subcarriers, np.fft.fftshift(np.arange(count)))  # type: ignore[arg-type]
    if not whole or part.arrangement.sizes.get(TAPS) != count:
        return None
    turn = 0 if factor is None or factor.size == 1 else np.angle(factor[0] / factor[1])
    return float(turn * count / (2 * np.pi))


def estimate_block(
    sounders: Sequence[Sounder],
    noise_variances: Sequence[float | None],
    settings: EstimationSettings,
    block: Block,
) -> tuple[str, bytes | None]:
    """Estimate a block's snapshots, each from the last one's paths. A failure gets a status.

    Args:
        sounders: Each link's.
        noise_variances: Each link's, if it is known.
        settings: Of the estimator.
        block: Which snapshots.

    Returns:
        The name of the values that were read. Unless that is `known`, also what `pack_table`
        makes, with the `profiles` (profiled snapshot, bin).
    """
    if block.known and (content := block.sample.content()) in block.known:
        return content, None
    sounder, estimates, profiles, seen = sounders[block.link], [], [], Content()
    first_tap = _first_tap(block.sample.pieces[0][0], sounder)
    sequel = Sequel(sounder, settings, noise_variances[block.link], block.states, first_tap)
    for place, snapshot in enumerate(block.sample.snapshots(seen), -block.lead):
        prepared = prepare_snapshot(snapshot, sounder, overwrite=True)
        if place in block.profiled:
            profiles.append(delay_profile(prepared, sounder))
        estimates.append(sequel.estimate(prepared))
    table, causes = tabulate_paths(estimates[block.lead :], sounder), list(seen.unreadable)
    steps = Steps.of(sequel.steps)
    return seen.name, pack_table(table, causes, steps, profiles=np.array(profiles, np.float32))
