"""A map over the blocks of tilted patterned panels, which moves paths behind them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate

from beamtrack.pipeline.links import Link
from beamtrack.pipeline.paths.sides import resolve_sides, two_sided
from beamtrack.pipeline.sounder.sounder import Sounder

from ..execution.engine import Engine
from ..execution.store import digest, unpack
from .stored_paths import Estimates, pack_table, unpack_table


def with_sides(
    estimates: Estimates, links: Sequence[Link], sounders: Sequence[Sounder], engine: Engine
) -> Estimates:
    """The blocks after `resolve_sides`. The estimates stay too, and serve other poses."""
    store, blocks, missing = estimates.store, [list(own) for own in estimates.blocks], []
    for index in (index for index, sounder in enumerate(sounders) if two_sided(sounder)):
        stops = accumulate(block.snapshots for block in blocks[index])
        for place, (block, stop) in enumerate(zip(estimates.blocks[index], stops, strict=True)):
            link = links[index].take(slice(stop - block.snapshots, stop))
            key = digest([block.key, link.uplink, link.station.rotation, link.mobile.rotation])
            blocks[index][place] = replace(block, key=key)
            if not store.has(key):
                missing.append((key, index, link, block.key))
    if missing:
        items = ((index, link, store.packed(source)) for _, index, link, source in missing)
        task = partial(resolve_block, sounders)
        with engine.stage("Telling front from back"):
            for place, packed in engine.stream(task, items, len(missing), heavy=True):
                store.save(missing[place][0], packed)
    return replace(estimates, blocks=blocks)


def resolve_block(sounders: Sequence[Sounder], item: tuple[int, Link, bytes]) -> bytes:
    """The task: one link's block, with the poses of its snapshots."""
    index, link, packed = item
    table = resolve_sides(unpack_table(packed), link, sounders[index])
    return pack_table(table, **unpack(packed, "profiles"))
