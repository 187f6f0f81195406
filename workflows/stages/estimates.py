"""The estimation stage: a map over blocks, whose paths stay on disk for the later stages."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from beamtrack.io.reading.recording import Recording
from beamtrack.io.results.columns import Columns
from beamtrack.io.results.dataset import profile_columns
from beamtrack.io.results.timeline import Timeline
from beamtrack.pipeline.calibration.notes import port_names
from beamtrack.pipeline.calibration.port_steps import Steps
from beamtrack.pipeline.calibration.transients import State
from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.estimation.delay_profile import shown_profiles
from beamtrack.pipeline.paths.table import tabulate_paths
from beamtrack.pipeline.settings import EstimationSettings
from beamtrack.pipeline.sounder.sounder import Sounder

from ..execution.engine import Engine
from ..execution.preflight import estimation_release
from ..execution.store import Store, digest
from .blocks import Block, estimate_block, plan_blocks, profile_step
from .sampling import Sample
from .stored_paths import Estimates, StoredBlock

ALL_PROFILES = 8000  # of all links together: 16 MB
HANDOVERS = 8  # each follows the hardware through at least one more change


def estimate_links(
    recordings: Sequence[Recording],
    chosen: Sequence[range | IntArray],
    settings: EstimationSettings,
    engine: Engine,
    folder: Path,
) -> Estimates:
    """The paths of each link's `chosen` snapshots: blocks that are stored, and the rest anew.

    A stored block's name has two parts: its recipe, which is its place, the sounder, the settings
    and our own code; and its content, a hash of the very values that its task read. A task whose
    recipe is in the store hashes its snapshots first, and estimates only if they are other ones.
    """
    store, links = Store(folder, "blocks"), range(len(recordings))
    plan = [b for link in links for b in plan_blocks(recordings[link].parts, chosen[link], link)]
    shared = [
        digest([estimation_release(), settings, r.sounder, r.noise_variance]) for r in recordings
    ]
    contents, found = defaultdict(list), {}
    for recipe, _, content in (key.partition("-") for key in store.names()):
        contents[recipe].append(content)
    sounders = [recording.sounder for recording in recordings]
    task = partial(estimate_block, sounders, [r.noise_variance for r in recordings], settings)

    def estimate(indices: Sequence[int], title: str) -> None:
        own = [plan[index] for index in indices]
        recipes = [
            digest([shared[b.link], b.link, b.first, len(b.sample), b.profiled, b.lead, b.states])
            for b in own
        ]
        items = (
            replace(block, known=tuple(c for c in contents[recipe] if store.has(f"{recipe}-{c}")))
            for block, recipe in zip(own, recipes, strict=True)
        )
        with engine.stage(title, sum(len(b.sample) - b.lead for b in own)) as bar:
            for n, (content, packed) in engine.stream(task, items, len(own)):
                for part in dict(own[n].sample.pieces):
                    part.check_unchanged()
                key = f"{recipes[n]}-{content}"
                if packed is not None:
                    store.save(key, packed)
                found[indices[n]] = StoredBlock.of(key, packed or store.packed(key))
                bar.update(found[indices[n]].snapshots)

    estimate(range(len(plan)), "Estimating")
    for _ in range(HANDOVERS):
        if not (again := _handed_over(plan, found, recordings, chosen)):
            break
        plan = [again.get(index, block) for index, block in enumerate(plan)]
        estimate(list(again), "Following the hardware's changes")
    blocks = [[found[i] for i, block in enumerate(plan) if block.link == link] for link in links]
    for own, recording in zip(blocks, recordings, strict=True):
        if not own:
            own.append(StoredBlock.kept(store, tabulate_paths([], recording.sounder)))
    estimates = Estimates(store, blocks)
    if estimates.notes and not any(block.valid for block in found.values()):
        raise InputError(str(estimates.notes[0]))
    return estimates


def _handed_over(
    plan: Sequence[Block],
    found: Mapping[int, StoredBlock],
    recordings: Sequence[Recording],
    chosen: Sequence[range | IntArray],
) -> dict[int, Block]:
    """The blocks whose ports stepped in an unknown way, if the other blocks now know more."""
    steps = [Steps(*found[n].steps) for n in range(len(plan))]
    states = defaultdict[int, set[State]](set)
    for block, own in zip(plan, steps, strict=True):
        states[block.link] |= {(end, tuple(phases)) for end, phases in own.states}
    again = {}
    for index, block in enumerate(plan):
        lead, known = min(block.first, 1), tuple(sorted(states[block.link] | set(block.states)))
        if steps[index].unsure and (lead, known) != (block.lead, block.states):
            rows = chosen[block.link][block.first - lead : block.first + found[index].snapshots]
            sample = Sample.of(recordings[block.link].parts, np.asarray(rows))
            again[index] = replace(block, sample=sample, lead=lead, states=known)
    return again


def stepped_ports(estimates: Estimates, recordings: Sequence[Recording]) -> dict[str, str]:
    """The attribute that names the ports whose gains stepped, if any did."""
    names = []
    for blocks, recording in zip(estimates.blocks, recordings, strict=True):
        ports = {(end, port) for block in blocks for end, port in Steps(*block.steps).ports}
        for end in sorted({end for end, _ in ports}):
            own = port_names(recording.sounder, end, sorted(n for e, n in ports if e == end))
            names.append(own + f" of station {recording.name}" * bool(recording.name))
    return {"stepped_ports": " and ".join(names)} if names else {}


def measured_profile(
    estimates: Estimates, timeline: Timeline, sounders: Sequence[Sounder]
) -> Columns:
    """The links' power-delay profiles at evenly spread snapshots, on the first one's delays."""
    rows = np.arange(len(timeline))[:: profile_step(len(timeline))]
    rows = rows[:: len(rows) * len(sounders) // ALL_PROFILES + 1]
    longest = np.array([max(block.longest_delay for own in estimates.blocks for block in own)])
    delay, powers = None, list[FloatArray | float]()
    for blocks, sounded, sounder in zip(estimates.blocks, timeline.rows, sounders, strict=True):
        pieces = [
            estimates.store.load(block.key, "profiles").get("profiles", ()) for block in blocks
        ]
        profiles = [profile for piece in pieces for profile in piece]
        if not profiles:
            powers.append(np.nan)
            continue
        own, power = shown_profiles(np.array(profiles), sounder, longest[np.isfinite(longest)])
        delay, at = own if delay is None else delay, sounded[:: profile_step(len(sounded))]
        nearest = np.rint(np.interp(rows, np.sort(at), range(len(at)))).astype(int)
        bins = np.rint(np.interp(delay, own, range(len(own)))).astype(int)
        heard = (rows >= sounded.min()) & (rows <= sounded.max())
        powers.append(np.where(heard[:, None], power[at.argsort()[nearest]][:, bins], np.nan))
    assert delay is not None  # a run has a snapshot
    order = np.argsort(timeline.snapshot[rows])
    power = np.array(np.broadcast_arrays(*powers), np.float32)[:, order]
    columns = profile_columns(timeline.snapshot[rows][order], delay, power[0])
    return columns | ({"link_delay_profile": power} if len(power) > 1 else {})
