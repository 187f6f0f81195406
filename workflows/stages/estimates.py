"""The estimation stage: a map over blocks, whose paths stay on disk for the later stages."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from beamtrack.io.reading.recording import Recording
from beamtrack.io.results.columns import Columns
from beamtrack.io.results.dataset import profile_columns
from beamtrack.io.results.timeline import Timeline
from beamtrack.pipeline.dtypes import IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.estimation.delay_profile import shown_profiles
from beamtrack.pipeline.paths.table import tabulate_paths
from beamtrack.pipeline.settings import EstimationSettings
from beamtrack.pipeline.sounder.sounder import Sounder

from ..execution.engine import Engine
from ..execution.preflight import estimation_release
from ..execution.store import Store, digest
from .blocks import estimate_block, plan_blocks, profile_step
from .stored_paths import Estimates, StoredBlock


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
    recipes = [digest([shared[b.link], b.link, b.first, len(b.sample), b.profiled]) for b in plan]
    contents, found = defaultdict(list), {}
    for recipe, _, content in (key.partition("-") for key in store.names()):
        contents[recipe].append(content)
    items = (
        replace(block, known=tuple(c for c in contents[recipe] if store.has(f"{recipe}-{c}")))
        for block, recipe in zip(plan, recipes, strict=True)
    )
    sounders = [recording.sounder for recording in recordings]
    task = partial(estimate_block, sounders, [r.noise_variance for r in recordings], settings)
    with engine.stage("Estimating", sum(map(len, chosen))) as bar:
        for index, (content, packed) in engine.stream(task, items, len(plan)):
            for part in dict(plan[index].sample.pieces):
                part.check_unchanged()
            key = f"{recipes[index]}-{content}"
            if packed is not None:
                store.save(key, packed)
            found[index] = StoredBlock.of(key, packed or store.packed(key))
            bar.update(found[index].snapshots)
    blocks = [[found[i] for i, block in enumerate(plan) if block.link == link] for link in links]
    for own, recording in zip(blocks, recordings, strict=True):
        if not own:
            own.append(StoredBlock.kept(store, tabulate_paths([], recording.sounder)))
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
