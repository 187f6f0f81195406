"""Blocks of snapshots: how a campaign is cut up, and the task that estimates one block."""

import ctypes
import logging
import pickle
import platform
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np

from beamtrack.io.reading.containers.part import Part
from beamtrack.io.reading.containers.streaming import stream_snapshots
from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.estimation.delay_profile import delay_profile
from beamtrack.pipeline.estimation.screening import Prepared, prepare_snapshot
from beamtrack.pipeline.estimation.snapshot import estimate_prepared
from beamtrack.pipeline.paths.estimate import PathEstimate
from beamtrack.pipeline.paths.table import PathTable, tabulate_paths
from beamtrack.pipeline.settings import EstimationSettings
from beamtrack.pipeline.sounder.sounder import Sounder

# Snapshots in a block: enough to dwarf a task's overhead, few enough to share out and to lose.
SMALLEST_BLOCK, LARGEST_BLOCK = 32, 256
BLOCKS = 32  # blocks grow beyond the smallest only once a campaign has this many
# A power-delay profile is kept for every fourth snapshot, within what a picture needs and shows.
FEWEST_PROFILES, PROFILES = 100, 2000


@dataclass(frozen=True, eq=False)
class Block:
    """The work of one task. It names files and rows, and holds no channel data.

    Attributes:
        pieces: Each file with its rows, in the file's own numbering.
        first: The place of the block's first snapshot among those of the run.
        profile_step: The snapshots whose place is a multiple of this give a profile.
    """

    pieces: tuple[tuple[Part, range], ...]
    first: int
    profile_step: int
    sounder: Sounder
    settings: EstimationSettings
    noise_variance: float | None

    def __len__(self) -> int:
        return sum(len(rows) for _, rows in self.pieces)


@dataclass(frozen=True, eq=False)
class BlockResult:
    """What a task sends back.

    Attributes:
        table: The paths.
        profiles: Power over delay, (profiled snapshot, bin).
        unreadable: The causes for which snapshots could not be read.
    """

    table: PathTable
    profiles: FloatArray
    unreadable: tuple[str, ...] = ()


def plan_blocks(
    parts: tuple[Part, ...],
    chosen: range,
    sounder: Sounder,
    settings: EstimationSettings,
    noise_variance: float | None,
) -> list[Block]:
    """Cut the `chosen` snapshots into blocks that end where storage chunks do.

    The plan depends on the campaign alone, so a run can go on with another number of workers.
    """
    size = int(np.clip(len(chosen) // BLOCKS, SMALLEST_BLOCK, LARGEST_BLOCK))
    profile_step = max(-(-len(chosen) // PROFILES), min(len(chosen) // FEWEST_PROFILES, 4), 1)
    blocks: list[Block] = []
    pieces: list[tuple[Part, range]] = []
    first = held = 0
    for piece in _pieces(parts, chosen, size):
        pieces.append(piece)
        held += len(piece[1])
        if 2 * held > size or first + held == len(chosen):
            blocks.append(
                Block(tuple(pieces), first, profile_step, sounder, settings, noise_variance)
            )
            pieces, first, held = [], first + held, 0
    return blocks


def _pieces(parts: tuple[Part, ...], chosen: range, size: int) -> Iterator[tuple[Part, range]]:
    offset = 0
    for part in parts:
        span = part.chunk * max(size * chosen.step // part.chunk, 1)
        for start in range(0, part.snapshots, span):
            stop = min(start + span, part.snapshots)
            before = [
                len(range(chosen.start, offset + edge, chosen.step)) for edge in (start, stop)
            ]
            if rows := chosen[before[0] : before[1]]:
                yield part, range(rows[0] - offset, rows[-1] - offset + 1, chosen.step)
        offset += part.snapshots


def estimate_block(block: Block) -> BlockResult:
    """Read a block's snapshots and estimate each. One that fails gets a status."""
    _keep_heap()
    block = replace(block, sounder=_same_sounder(pickle.dumps(replace(block.sounder))))
    estimates, profiles, unreadable = [], [], []
    snapshots = (snapshot for piece in block.pieces for snapshot in stream_snapshots(*piece))
    for place, snapshot in enumerate(snapshots, block.first):
        if isinstance(snapshot, InputError):
            unreadable.append(str(snapshot))
            snapshot = np.full(block.sounder.shape, np.nan, np.complex64)
        prepared = prepare_snapshot(snapshot, block.sounder, overwrite=True)
        if place % block.profile_step == 0:
            profiles.append(delay_profile(prepared, block.sounder))
        estimates.append(_estimate(prepared, block))
    table = tabulate_paths(estimates, block.sounder)
    return BlockResult(table, np.array(profiles, np.float32), tuple(dict.fromkeys(unreadable)))


@cache
def _keep_heap() -> None:
    """Tell glibc to reuse a snapshot's arrays.

    By default, and more so in a Dask worker, it hands them back to the system each time, and page
    faults then take up to half of the run.
    """
    if platform.system() == "Linux" and platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, mallopt = -1, -3, ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 128 << 20)


@lru_cache(maxsize=1)
def _same_sounder(pickled: bytes) -> Sounder:
    """One object for all of a run's tasks, since the estimators keep their tables by identity."""
    return pickle.loads(pickled)


def _estimate(prepared: Prepared, block: Block) -> PathEstimate:
    try:
        return estimate_prepared(prepared, block.sounder, block.settings, block.noise_variance)
    except InputError:
        raise
    except (ArithmeticError, LookupError, ValueError):  # one snapshot must not end a campaign
        logging.getLogger(__name__).warning("A snapshot failed", exc_info=True)
        return PathEstimate(status="failed")
