"""Blocks of snapshots: how a link is cut up, the task that estimates one, and its stored form."""

import json
import logging
import math
import pickle
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from beamtrack.io.reading.containers.part import Part
from beamtrack.io.reading.containers.streaming import stream_pieces
from beamtrack.io.results.link_columns import format_fields, table_format
from beamtrack.io.results.timeline import even_range
from beamtrack.pipeline.dtypes import IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.estimation.delay_profile import delay_profile
from beamtrack.pipeline.estimation.screening import Prepared, prepare_snapshot
from beamtrack.pipeline.estimation.snapshot import estimate_prepared
from beamtrack.pipeline.paths.estimate import PathEstimate
from beamtrack.pipeline.paths.table import PATH_FIELDS, QUALITIES, PathTable, tabulate_paths
from beamtrack.pipeline.settings import EstimationSettings
from beamtrack.pipeline.sounder.sounder import Sounder

from ..execution.store import pack, unpack

# A block is long enough to dwarf a task's overhead, and short enough to share out and to lose.
BLOCKS = 32  # of a campaign, before they grow; a short one has as many as each has snapshots
WARM_BLOCK = 64  # if that leaves eight: a block's first snapshots take up to four times as long
LARGEST_BLOCK = 256
LARGEST_LIGHT_BLOCK, LIGHT_ENTRIES = 1024, 1 << 13  # snapshots this small take a millisecond or two
# Chunks up to this size are read more than once, rather than leave a campaign with fewer blocks.
REREAD_BYTES, FEWEST_BLOCKS = 32 << 20, 4
# A power-delay profile is kept for every fourth snapshot, within what a picture needs and shows.
FEWEST_PROFILES, PROFILES = 100, 2000
COLUMNS = ("count", "status", *PATH_FIELDS)


@dataclass(frozen=True, eq=False)
class Block:
    """The work of one task: consecutive snapshots of one link. It names files and rows.

    Attributes:
        link: Which link, from 0.
        pieces: Each file with its rows, in the file's own numbering.
        profiled: The places in the block of the snapshots that give a power-delay profile.
    """

    link: int
    pieces: tuple[tuple[Part, range], ...]
    profiled: range

    def __len__(self) -> int:
        return sum(len(rows) for _, rows in self.pieces)


def plan_blocks(parts: Sequence[Part], chosen: range | IntArray, link: int = 0) -> list[Block]:
    """Cut the ascending snapshots `chosen` into blocks that end where storage chunks do.

    The plan depends on the campaign alone, so a run can go on with another number of workers.
    """
    light = math.prod(parts[0].shape) <= LIGHT_ENTRIES
    size = max(math.isqrt(len(chosen)), min(len(chosen) // 8, WARM_BLOCK), len(chosen) // BLOCKS, 1)
    size = min(size, LARGEST_LIGHT_BLOCK if light else LARGEST_BLOCK)
    step = profile_step(len(chosen))
    blocks: list[Block] = []
    pieces: list[tuple[Part, range]] = []
    first = held = 0
    for part, rows in _spans(parts, np.asarray(chosen), size):
        even = even_range(rows)
        runs = [rows] if even else np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
        pieces += [(part, even or range(run[0], run[-1] + 1)) for run in runs]
        held += len(rows)
        if 2 * held > size or first + held == len(chosen):
            profiled = range(-first % step, held, step) if link == 0 else range(0)
            blocks.append(Block(link, tuple(pieces), profiled))
            pieces, first, held = [], first + held, 0
    return blocks


def profile_step(snapshots: int) -> int:
    """The first link's snapshots whose place is a multiple of this give a profile."""
    return max(-(-snapshots // PROFILES), min(snapshots // FEWEST_PROFILES, 4), 1)


def _spans(parts: Sequence[Part], chosen: IntArray, size: int) -> Iterator[tuple[Part, IntArray]]:
    """The chosen rows of each stretch of whole chunks that holds about `size` of them."""
    stride = int(chosen[-1] - chosen[0]) // (len(chosen) - 1) if len(chosen) > 1 else 1
    offset = 0
    for part in parts:
        chunk, entries = part.chunk, math.prod(part.shape)
        few = chunk * FEWEST_BLOCKS > len(chosen) * stride
        if few and chunk * entries * part.dtype.itemsize <= REREAD_BYTES:
            chunk = 1
        span = chunk * max(size * stride // chunk, 1)
        edges = offset + np.r_[0 : part.snapshots : span, part.snapshots]
        places = np.searchsorted(chosen, edges)
        for start in np.flatnonzero(np.diff(places)):
            yield part, chosen[places[start] : places[start + 1]] - offset
        offset += part.snapshots


def estimate_block(
    sounders: Sequence[bytes],
    noise_variances: Sequence[float | None],
    settings: EstimationSettings,
    block: Block,
) -> bytes:
    """Estimate a block's snapshots, each from the last one's paths. A failure gets a status.

    Args:
        sounders: Each link's, pickled.
        noise_variances: Each link's, if it is known.
        settings: Of the estimator.
        block: Which snapshots.

    Returns:
        What `pack_table` makes, with the `profiles` (profiled snapshot, bin) and the causes for
        which snapshots were `unreadable`.
    """
    sounder, noise_variance = _same_sounder(sounders[block.link]), noise_variances[block.link]
    estimates: list[PathEstimate] = []
    profiles, unreadable = [], []
    for place, snapshot in enumerate(stream_pieces(block.pieces)):
        if isinstance(snapshot, InputError):
            unreadable.append(str(snapshot))
            snapshot = np.full(sounder.shape, np.nan, np.complex64)
        prepared = prepare_snapshot(snapshot, sounder, overwrite=True)
        if place in block.profiled:
            profiles.append(delay_profile(prepared, sounder))
        previous = estimates[-1] if estimates else None
        estimates.append(_estimate(prepared, sounder, settings, noise_variance, previous))
    table, causes = tabulate_paths(estimates, sounder), list(dict.fromkeys(unreadable))
    return pack_table(table, causes, profiles=np.array(profiles, np.float32))


def pack_table(table: PathTable, unreadable: Sequence[str] = (), **extras: Any) -> bytes:
    """A block's paths in their stored form; its `summary` is all that the client looks at."""
    arrays = {name: getattr(table, name) for name in COLUMNS}
    unknown = np.full(len(table.count), np.nan)
    arrays["quality"] = np.array([table.quality.get(name, unknown) for name in QUALITIES])
    if table.correlation is not None:
        arrays["correlation"] = table.correlation
    summary = {
        "format": table_format(table),
        "snapshots": len(table.count),
        "pairs": None if table.correlation is None else len(table.correlation),
        "longest_delay": float(np.fmax.reduce(table.column("delay"), initial=-np.inf)),
        "valid": bool((table.status != "invalid").any()),
        "unreadable": list(unreadable),
    }
    return pack(arrays | extras | {"summary": json.dumps(summary).encode()})


def unpack_table(packed: bytes) -> PathTable:
    """The paths that `pack_table` took."""
    arrays = unpack(packed, *COLUMNS, "quality", "correlation", "summary")
    return PathTable(
        **{name: arrays[name] for name in COLUMNS},
        correlation=arrays.get("correlation"),
        quality=dict(zip(QUALITIES, arrays["quality"], strict=True)),
        **format_fields(json.loads(arrays["summary"].item())["format"]),
    )


@lru_cache(maxsize=2)
def _same_sounder(pickled: bytes) -> Sounder:
    """One object for all of a link's tasks, since the estimators keep their tables by identity."""
    return pickle.loads(pickled)


def _estimate(
    prepared: Prepared,
    sounder: Sounder,
    settings: EstimationSettings,
    noise_variance: float | None,
    previous: PathEstimate | None,
) -> PathEstimate:
    try:
        return estimate_prepared(prepared, sounder, settings, noise_variance, previous)
    except InputError:
        raise
    except (ArithmeticError, LookupError, ValueError):  # one snapshot must not end a campaign
        logging.getLogger(__name__).warning("A snapshot failed", exc_info=True)
        return PathEstimate(status="failed")
