"""The estimation stage: a map over blocks, whose paths stay on disk for the later stages."""

import hashlib
import json
import pickle
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.io.reading.containers.part import Part
from beamtrack.io.reading.containers.streaming import content_stamps
from beamtrack.io.reading.recording import Recording
from beamtrack.io.results.columns import Columns
from beamtrack.io.results.dataset import profile_columns
from beamtrack.io.results.link_columns import Format
from beamtrack.io.results.timeline import Timeline
from beamtrack.pipeline.dtypes import IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.estimation.delay_profile import shown_profiles
from beamtrack.pipeline.notes import Note
from beamtrack.pipeline.paths.table import PathTable, tabulate_paths
from beamtrack.pipeline.settings import EstimationSettings, LinkBudget
from beamtrack.pipeline.sounder.sounder import Sounder

from ..execution.engine import Engine
from ..execution.preflight import estimation_release
from ..execution.store import Store, digest, pack, unpack
from .blocks import Block, estimate_block, pack_table, plan_blocks, profile_step, unpack_table

TOLD_CAUSES = 3  # of unreadable snapshots; a damaged file can have a cause for each chunk


@dataclass(frozen=True, kw_only=True)
class StoredBlock:
    """What the client remembers of a block.

    Attributes:
        key: Its name in the store.
        format: Of its table.
        snapshots: How many it has.
        pairs: The length of its correlations, or None if errors are independent.
        longest_delay: s, or minus infinity.
        valid: Whether any snapshot held usable values.
        unreadable: The causes for which snapshots could not be read.
    """

    key: str
    format: Format
    snapshots: int
    pairs: int | None
    longest_delay: float
    valid: bool
    unreadable: list[str]

    @classmethod
    def of(cls, key: str, arrays: Columns) -> "StoredBlock":
        """From the `summary` among a block's arrays."""
        return cls(key=key, **json.loads(arrays["summary"].item()))


@dataclass(frozen=True, eq=False)
class Estimates:
    """Every link's paths, in consecutive blocks on disk. Each link has a block, if an empty one."""

    store: Store
    blocks: Sequence[Sequence[StoredBlock]]

    @classmethod
    def from_tables(cls, folder: Path, links: Iterable[Iterable[PathTable]]) -> "Estimates":
        """Paths that are already estimated: each link's, in consecutive pieces."""
        store = Store(folder, "blocks")
        return cls(store, [[_kept(store, pack_table(table)) for table in own] for own in links])

    @property
    def notes(self) -> list[Note]:
        """Why snapshots could not be read."""
        causes = dict.fromkeys(c for own in self.blocks for block in own for c in block.unreadable)
        return [Note(c, f"unreadable/{n}") for n, c in enumerate(list(causes)[:TOLD_CAUSES])]

    @property
    def pairs(self) -> int | None:
        """The length of all correlations, or None if there are none."""
        pairs = [block.pairs for own in self.blocks for block in own]
        return None if None in pairs else sum(filter(None, pairs))

    def correlations(self) -> Iterator[Columns]:
        """Link by link, and block by block."""
        for own in self.blocks:
            yield from (self.store.load(block.key, "correlation") for block in own)


def estimate_links(
    recordings: Sequence[Recording],
    chosen: Sequence[range | IntArray],
    settings: EstimationSettings,
    engine: Engine,
    folder: Path,
) -> Estimates:
    """The paths of each link's `chosen` snapshots: blocks that are stored, and the rest as tasks.

    The name of a block is a digest of its files' sizes and times, the layout, the sounder, the
    settings and our own code. So blocks of other runs are never taken for this run's, and stay for
    the day when those runs are repeated.
    """
    store, links = Store(folder, "blocks"), range(len(recordings))
    stamps = {part: content_stamps(part) for recording in recordings for part in recording.parts}
    plan = [b for link in links for b in plan_blocks(recordings[link].parts, chosen[link], link)]
    shared = [
        digest([estimation_release(), settings, r.sounder, r.noise_variance]) for r in recordings
    ]
    named = {part: digest([part, stamp]) for part, stamp in stamps.items()}
    keys = [
        digest([shared[b.link], [(named[part], rows) for part, rows in b.pieces], b.profiled])
        for b in plan
    ]
    found = {
        i: StoredBlock.of(k, store.load(k, "summary")) for i, k in enumerate(keys) if store.has(k)
    }
    missing = [index for index in range(len(plan)) if index not in found]
    sounders = [pickle.dumps(recording.sounder) for recording in recordings]
    task = partial(estimate_block, sounders, [r.noise_variance for r in recordings], settings)
    reused = sum(block.snapshots for block in found.values())
    with engine.stage("Estimating", sum(map(len, plan)), reused) as bar:
        for place, packed in engine.stream(task, (plan[i] for i in missing), len(missing)):
            index = missing[place]
            _check_at_rest(plan[index], stamps)
            found[index] = _kept(store, packed, keys[index])
            bar.update(len(plan[index]))
    blocks = [[found[i] for i, block in enumerate(plan) if block.link == link] for link in links]
    for own, recording in zip(blocks, recordings, strict=True):
        if not own:
            own.append(_kept(store, pack_table(tabulate_paths([], recording.sounder))))
    estimates = Estimates(store, blocks)
    if estimates.notes and not any(block.valid for block in found.values()):
        raise InputError(str(estimates.notes[0]))
    return estimates


def measured_profile(estimates: Estimates, timeline: Timeline, sounder: Sounder) -> Columns:
    """The first link's power-delay profile at evenly spread snapshots."""
    blocks, rows = estimates.blocks[0], timeline.rows[0]
    if not len(rows):
        return {}
    pieces = [estimates.store.load(block.key, "profiles")["profiles"] for block in blocks]
    profiles = np.concatenate([piece for piece in pieces if len(piece)])
    longest = np.array([max(block.longest_delay for block in blocks)])
    delay, power = shown_profiles(profiles, sounder, longest[np.isfinite(longest)])
    snapshot = timeline.snapshot[rows[:: profile_step(len(rows))]]
    order = np.argsort(snapshot)
    return profile_columns(snapshot[order], delay, power[order])


def achievable_rates(
    estimates: Estimates,
    timeline: Timeline,
    sounders: Sequence[Sounder],
    budget: LinkBudget | None,
    engine: Engine,
    folder: Path,
) -> Columns:
    """Each snapshot's `rate` with its best station; nothing without a link budget."""
    if budget is None:
        return {}
    store = Store(folder, "rates")
    keys = [[digest([block.key, budget]) for block in own] for own in estimates.blocks]
    missing = [
        (key, link, block.key)
        for link, own in enumerate(estimates.blocks)
        for key, block in zip(keys[link], own, strict=True)
        if not store.has(key)
    ]
    items = ((link, estimates.store.packed(block)) for _, link, block in missing)
    task = partial(rate_block, sounders, budget)
    with engine.stage("Rating"):
        for place, packed in engine.stream(task, items, len(missing), heavy=True):
            store.save(missing[place][0], packed)
    rate = np.full(len(timeline), np.nan)
    for rows, own in zip(timeline.rows, keys, strict=True):
        rate[rows] = np.fmax(rate[rows], np.concatenate([store.load(key)["rate"] for key in own]))
    store.keep_only({key for own in keys for key in own})
    return {"rate": rate}


def rate_block(sounders: Sequence[Sounder], budget: LinkBudget, item: tuple[int, bytes]) -> bytes:
    """The task: the rates of one link's block."""
    from beamtrack.pipeline.metrics.achievable_rate import campaign_rates

    return pack({"rate": campaign_rates(unpack_table(item[1]), sounders[item[0]], budget)})


def _kept(store: Store, packed: bytes, key: str | None = None) -> StoredBlock:
    """Store a block. One with holes is named by its contents, so that another run tries again."""
    summary = unpack(packed, "summary")
    if key is None or StoredBlock.of(key, summary).unreadable:
        key = hashlib.sha256(packed).hexdigest()[:32]
    store.save(key, packed)
    return StoredBlock.of(key, summary)


def _check_at_rest(block: Block, stamps: dict[Part, Any]) -> None:
    for part in dict(block.pieces):
        if not part.path.exists() or content_stamps(part) != stamps[part]:
            raise InputError(f"{part.path} changed during the run: run again once it is at rest")
