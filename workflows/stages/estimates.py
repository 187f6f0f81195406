"""The estimation stage: a map over blocks, whose paths stay on disk for the later stages."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from beamtrack.io.reading.recording import Recording
from beamtrack.io.results.columns import Columns
from beamtrack.io.results.dataset import profile_columns
from beamtrack.io.results.timeline import Timeline
from beamtrack.pipeline.calibration.notes import port_names
from beamtrack.pipeline.calibration.transients import State, Steps
from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.estimation.delay_profile import shown_profiles
from beamtrack.pipeline.paths.table import tabulate_paths
from beamtrack.pipeline.settings import EstimationSettings
from beamtrack.pipeline.sounder.sounder import Sounder

from ..execution.engine import Engine, one_thread
from ..execution.preflight import estimation_release
from ..execution.store import Packed, Store, digest
from .blocks import (
    Block,
    BlockEstimator,
    block_length,
    estimate_block,
    plan_blocks,
    profile_step,
    profiled,
)
from .sampling import Sample
from .stored_paths import Estimates, StoredBlock

ALL_PROFILES = 8000  # of all links together: 16 MB
HANDOVERS = 8  # each follows the hardware through at least one more change


@dataclass(frozen=True)
class Memory:
    """What a run that follows a recording need not read again, by recipe.

    Attributes:
        blocks: Those that it has stored.
        begun: The estimators of the last blocks, which further snapshots will fill.
    """

    blocks: dict[str, StoredBlock] = field(default_factory=dict)
    begun: dict[str, BlockEstimator] = field(default_factory=dict)


def estimate_links(
    recordings: Sequence[Recording],
    chosen: Sequence[range | IntArray],
    settings: EstimationSettings,
    engine: Engine,
    folder: Path,
    memory: Memory | None = None,
) -> Estimates:
    """The paths of each link's `chosen` snapshots: blocks that are stored, and the rest anew.

    A stored block's name has two parts: its recipe, which is its place, the sounder, the settings
    and our own code; and its content, a hash of the very values that its task read. A task whose
    recipe is in the store hashes its snapshots first, and estimates only if they are other ones.
    """
    store, links = Store(folder, "blocks"), [(r.sounder, r.noise_variance) for r in recordings]
    plan = [b for n, r in enumerate(recordings) for b in plan_blocks(r, chosen[n], n)]
    shared = [digest([estimation_release(), settings, link]) for link in links]
    contents, found, kept = defaultdict(list), dict[Block, StoredBlock](), memory or Memory()
    for name, _, content in (key.partition("-") for key in store.names()):
        contents[name].append(content)

    @cache
    def recipe(block: Block, *, open_ended: bool = False) -> str:
        return digest([shared[block.link], block._replace(stop=0) if open_ended else block])

    def sample(block: Block, done: int = 0) -> Sample:
        rows = chosen[block.link][block.first - block.lead + done : block.stop]
        return Sample.of(recordings[block.link].parts, np.asarray(rows))

    def item(block: Block) -> tuple[Block, Sample, list[str]]:
        known = [c for c in contents[recipe(block)] if store.has(f"{recipe(block)}-{c}")]
        return block, sample(block), known

    def continued(block: Block) -> tuple[str, Packed] | None:
        """A block that fills as snapshots arrive is estimated here, and each of them once."""
        name, recording = recipe(block, open_ended=True), recordings[block.link]
        whole = max(block_length(block.first, recording.sounder), recording.parts[0].chunk)
        begun = kept.begun.pop(name, None)
        if not (memory and (begun or block.stop - block.first < whole)):
            return None
        if not begun or len(begun.estimates) - block.lead >= block.stop - block.first:
            begun = BlockEstimator(*links[block.link], settings)
        with one_thread():
            outcome = begun.extend(block, sample(block, len(begun.estimates)))
        kept.begun[name] = begun
        return outcome

    def keep(block: Block, content: str, packed: Packed | None) -> None:
        for part in dict(sample(block).pieces):
            part.check_unchanged()
        key = f"{recipe(block)}-{content}"
        if packed is not None:
            store.save(key, packed)
        found[block] = StoredBlock.of(key, store.packed(key))

    def estimate(blocks: Iterable[Block], title: str) -> None:
        tasks = []
        for block in blocks:
            if recipe(block) in kept.blocks:
                found[block] = kept.blocks[recipe(block)]
            elif outcome := continued(block):
                keep(block, *outcome)
            else:
                tasks.append(block)
        task = partial(estimate_block, links, settings)
        with engine.stage(title, sum(block.stop - block.first for block in tasks)) as bar:
            for n, (content, packed) in engine.stream(task, map(item, tasks), len(tasks)):
                keep(tasks[n], content, packed)
                bar.update(found[tasks[n]].snapshots)

    estimate(plan, "Estimating")
    for _ in range(HANDOVERS):
        if not (again := _handed_over(plan, found)):
            break
        plan = [again.get(block, block) for block in plan]
        estimate(again.values(), "Following the hardware's changes")
    last = {recipe(b, open_ended=True) for b in found if b.stop == len(chosen[b.link])}
    for name in kept.begun.keys() - last:
        del kept.begun[name]
    kept.blocks.clear()
    kept.blocks.update({recipe(block): stored for block, stored in found.items()})
    estimates = Estimates(
        store,
        [
            [found[block] for block in plan if block.link == link]
            or [StoredBlock.kept(store, tabulate_paths([], recording.sounder))]
            for link, recording in enumerate(recordings)
        ],
    )
    if estimates.notes and not any(found[block].valid for block in plan):
        raise InputError(str(estimates.notes[0]))
    return estimates


def _handed_over(plan: Sequence[Block], found: Mapping[Block, StoredBlock]) -> dict[Block, Block]:
    """New blocks for those whose ports stepped in an unknown way, if the others now know more."""
    steps = {block: Steps(*found[block].steps) for block in plan}
    states = defaultdict[int, set[State]](set)
    for block, own in steps.items():
        states[block.link] |= {(end, tuple(phases)) for end, phases in own.states}
    again = {
        b: b._replace(lead=min(b.first, 1), states=tuple(sorted(states[b.link] | set(b.states))))
        for b, own in steps.items()
        if own.unsure
    }
    return {old: new for old, new in again.items() if new != old}


def stepped_ports(estimates: Estimates, recordings: Sequence[Recording]) -> dict[str, str]:
    """The attributes that name the ports which stepped or dropped out, if any did."""
    names = defaultdict(list)
    for blocks, recording in zip(estimates.blocks, recordings, strict=True):
        ports = sorted({(*each,) for block in blocks for each in Steps(*block.steps).ports})
        for (fault, end), same in groupby(ports, lambda each: each[:2]):
            own = port_names(recording.sounder, end, [port for *_, port in same])
            names[fault].append(own + f" of station {recording.name}" * bool(recording.name))
    return {f"{fault}_ports": " and ".join(own) for fault, own in names.items()}


def measured_profile(
    estimates: Estimates, timeline: Timeline, sounders: Sequence[Sounder]
) -> Columns:
    """The links' power-delay profiles at evenly spread snapshots, on the first one's delays."""
    rows = np.arange(len(timeline))[:: profile_step(len(timeline))]
    rows = rows[:: len(rows) * len(sounders) // ALL_PROFILES + 1]
    longest = np.array([max(block.longest_delay for own in estimates.blocks for block in own)])
    delay, powers = None, list[FloatArray | float]()
    for blocks, sounded, sounder in zip(estimates.blocks, timeline.rows, sounders, strict=True):
        step, edges = profile_step(len(sounded)), np.cumsum([0, *(b.snapshots for b in blocks)])
        profiles = [
            profile
            for block, span in zip(blocks, pairwise(edges.tolist()), strict=True)
            for place, profile in zip(
                profiled(Block(0, *span)),
                estimates.store.load(block.key, "profiles").get("profiles", ()),
                strict=True,
            )
            if place % step == 0
        ]
        if not profiles:
            powers.append(np.nan)
            continue
        own, power = shown_profiles(np.array(profiles), sounder, longest[np.isfinite(longest)])
        delay, at = own if delay is None else delay, sounded[::step]
        nearest = np.rint(np.interp(rows, np.sort(at), range(len(at)))).astype(int)
        bins = np.rint(np.interp(delay, own, range(len(own)))).astype(int)
        heard = (rows >= sounded.min()) & (rows <= sounded.max())
        powers.append(np.where(heard[:, None], power[at.argsort()[nearest]][:, bins], np.nan))
    assert delay is not None  # a run has a snapshot
    order = np.argsort(timeline.snapshot[rows])
    power = np.array(np.broadcast_arrays(*powers), np.float32)[:, order]
    columns = profile_columns(timeline.snapshot[rows][order], delay, power[0])
    return columns | ({"link_delay_profile": power} if len(power) > 1 else {})
