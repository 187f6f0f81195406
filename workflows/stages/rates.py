"""The achievable rate of every snapshot: a map over the stored blocks."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from beamtrack.io.results.columns import Columns
from beamtrack.io.results.timeline import Timeline
from beamtrack.pipeline.settings import LinkBudget
from beamtrack.pipeline.sounder.sounder import Sounder

from ..execution.engine import Engine
from ..execution.store import Packed, Store, digest, pack
from .stored_paths import Estimates, unpack_table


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


def rate_block(sounders: Sequence[Sounder], budget: LinkBudget, item: tuple[int, Packed]) -> Packed:
    """The task: the rates of one link's block."""
    from beamtrack.pipeline.metrics.achievable_rate import campaign_rates

    return pack({"rate": campaign_rates(unpack_table(item[1]), sounders[item[0]], budget)})
