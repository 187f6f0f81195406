"""The positioning stage: a map over overlapping stretches of the campaign.

Most campaigns are one stretch, and positioning then maps its own windows over the workers. A long
one is cut up so that no process ever holds all of it; `stitching` joins the stretches again.
"""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.io.results.columns import ROUTE, VARIABLES
from beamtrack.io.results.dataset import result_columns
from beamtrack.io.results.map_columns import merged_tally, path_tally
from beamtrack.io.results.timeline import Timeline
from beamtrack.pipeline.dtypes import IntArray
from beamtrack.pipeline.notes import as_notes
from beamtrack.pipeline.paths.mirroring import panels, resolve_sides
from beamtrack.pipeline.paths.table import PathTable, join_tables
from beamtrack.pipeline.positioning.consensus import Consensus, summed
from beamtrack.pipeline.positioning.placement import placements
from beamtrack.pipeline.positioning.stages import locate_links
from beamtrack.pipeline.settings import LocalizationSettings, Settings
from beamtrack.pipeline.sounder.images import Images
from beamtrack.pipeline.sounder.sounder import Sounder

from ..execution.engine import Engine, one_thread
from ..execution.preflight import release
from ..execution.store import Packed, Store, digest, pack
from .stitching import CORRELATION, Located, stitch
from .stored_paths import Estimates, unpack_table

STRETCH = 8192  # snapshots: enough to settle stations and clocks, and a worker stays under 1 GB
STRETCH_PAIRS = 24 << 20  # correlations, which are the bulk of a stretch with many paths
SHORTEST_STRETCH = 512
OVERLAP = 128  # snapshots on each side, in which tracks and the smoother get under way

Pointing = Sequence[tuple[float, float]] | None


@dataclass(frozen=True, eq=False)
class Stretch:
    """The work of one task.

    Attributes:
        timeline: Its snapshots, with the overlaps.
        core: The rows that it answers for.
        blocks: For each link, the stored blocks that hold its snapshots: their keys or contents.
        rows: For each link, the places of those snapshots in these blocks.
        others: As `locate_links` takes them.
    """

    timeline: Timeline
    core: range
    blocks: Sequence[Sequence[Any]]
    rows: Sequence[IntArray]
    others: Consensus | bool = False


def locate_stretches(
    timeline: Timeline,
    estimates: Estimates,
    settings: Settings,
    pointing: Pointing,
    engine: Engine,
    folder: Path,
    sounders: Sequence[Sounder] = (),
) -> Located:
    """Track, locate and map: stretches that are stored, and the rest as tasks.

    With the links' `sounders`, the paths of patterned panels are then put on their side.
    """
    store, cores = Store(folder, "stretches"), plan_stretches(len(timeline), estimates.pairs or 0)
    pointing = pointing and [(float(station), float(mobile)) for station, mobile in pointing]
    used = settings.localization, settings.estimation.method, pointing, [*map(panels, sounders)]
    shared = digest([release(), used, len(cores) > 1])
    keys = [digest([shared, _stretch(timeline, estimates, core)]) for core in cores]
    task = partial(locate_stretch, *used)

    def solve(name: str, keys: list[str], others: Callable[[int], Consensus | bool]) -> None:
        missing = [index for index, key in enumerate(keys) if not store.has(key)]
        items = (_with_contents(timeline, estimates, cores[k], others(k)) for k in missing)
        if len(cores) == 1:
            with engine.stage(name if missing else f"{name} (reused)"), one_thread():
                for stretch in items:
                    store.save(keys[0], task(stretch, mapper=engine.map))
            return
        reused = len(timeline) - sum(len(cores[index]) for index in missing)
        with engine.stage(name, len(timeline), reused) as bar:
            for place, packed in engine.stream(task, items, len(missing), heavy=True):
                store.save(keys[missing[place]], packed)
                bar.update(len(cores[missing[place]]))

    first, several = keys, len(cores) > 1
    solve("Locating", first, lambda _: several)
    if several:
        total = summed((_consensus(store, key) for key in first), len(timeline.links))
        if not total.settled:
            keys = [digest([key, total]) for key in first]
            solve("Locating jointly", keys, lambda k: total.without(*_consensus(store, first[k])))
    store.keep_only({*first, *keys})
    return stitch(store, keys, cores)


def plan_stretches(snapshots: int, pairs: int) -> list[range]:
    """Runs of rows. Their edges stay when a campaign grows, unless its paths double or halve."""
    fitting = max(STRETCH_PAIRS * snapshots // max(pairs, 1), SHORTEST_STRETCH)
    length = min(1 << (fitting.bit_length() - 1), STRETCH)
    edges = [0, *range(length, snapshots - length // 4, length), snapshots]
    return [range(start, stop) for start, stop in pairwise(edges)]


def _consensus(store: Store, key: str) -> tuple[Consensus, IntArray]:
    """What a stored stretch says of the clock and the stations, and the links that it has."""
    clock, settled, information, pull, links = store.load(key, "seam_consensus").values()
    return Consensus(clock.item() or None, settled.item(), information, pull), links


def _with_contents(
    timeline: Timeline, estimates: Estimates, core: range, others: Consensus | bool
) -> Stretch:
    stretch = _stretch(timeline, estimates, core)
    contents = [[estimates.store.packed(key) for key in own] for own in stretch.blocks]
    return replace(stretch, blocks=contents, others=others)


def locate_stretch(
    settings: LocalizationSettings,
    method: str,
    pointing: Pointing,
    panel_ends: Sequence[dict[int, Images]],
    stretch: Stretch,
    mapper: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]] = map,
) -> Packed:
    """The task: the core's columns of the results, and under "seam_" what `stitch` needs."""
    timeline, core = stretch.timeline, stretch.core
    tables = list(map(_table, stretch.blocks, stretch.rows))
    used = np.flatnonzero([len(rows) for rows in timeline.rows])
    links, heard = [timeline.links[index] for index in used], [tables[index] for index in used]
    localization = locate_links(
        links,
        heard,
        settings,
        method=method,
        pointing=pointing and [pointing[index] for index in used.tolist()],
        mapper=mapper,
        numbers=timeline.snapshot,
        others=stretch.others,
    )
    correlations = {}
    if any(panel_ends):
        placed = dict(zip(used.tolist(), placements(links, heard, localization), strict=True))
        for index, rows in enumerate(timeline.rows):
            tables[index] = resolve_sides(tables[index], panel_ends[index], placed.get(index))
            inside = tables[index].between(*np.searchsorted(rows, [core.start, core.stop]))
            correlations[f"{CORRELATION}{index}/"] = inside.correlation
    columns = result_columns(timeline, tables, localization, used)
    first, track = np.r_[0, np.cumsum(columns["path_count"])], columns["path_track"]
    kept = {
        "snapshot": slice(core.start, core.stop),
        "path": slice(*first[[core.start, core.stop]]),
    }
    columns = {k: v[kept.get(VARIABLES[k][0][0], slice(None))] for k, v in columns.items()}
    met = np.concatenate([columns[name] for name in ROUTE])
    columns["surface_sightings"] = np.bincount(met + 1, minlength=len(columns["surface"]) + 1)[1:]
    notes = [(note, note.cause) for note in as_notes(localization.fixes.notes)]
    own = localization.consensus
    assert own is not None
    told = own.clock or "", own.settled, own.information, own.pull, used
    seam = {
        **{f"consensus_{place}": values for place, values in enumerate(told)},
        # The tracks of the paths that the stretch before, and the one after, have too.
        "before": track[: first[min(2 * core.start, len(timeline))]],
        "after": track[first[max(2 * core.stop - len(timeline), 0)] :],
        "notes": json.dumps(notes).encode(),
        **{f"tally_{k}": v for k, v in merged_tally(path_tally(columns)).items()},
    }
    return pack(columns | correlations | {f"seam_{name}": values for name, values in seam.items()})


def _stretch(timeline: Timeline, estimates: Estimates, core: range) -> Stretch:
    whole = range(max(core.start - OVERLAP, 0), min(core.stop + OVERLAP, len(timeline)))
    part, taken = timeline.select(whole)
    keys, rows = [], []
    for blocks, snapshots in zip(estimates.blocks, map(np.array, taken), strict=True):
        sizes = np.array([block.snapshots for block in blocks])
        starts = np.cumsum(sizes) - sizes
        owner = np.searchsorted(starts, snapshots, "right") - 1
        needed, among = np.unique(owner, return_inverse=True)
        placed = np.cumsum(sizes[needed]) - sizes[needed]
        keys.append([blocks[index].key for index in needed] or [blocks[0].key])
        rows.append((snapshots - starts[owner] + placed[among]).astype(int))
    return Stretch(part, range(core.start - whole.start, core.stop - whole.start), keys, rows)


def _table(blocks: Sequence[Packed], rows: IntArray) -> PathTable:
    """The snapshots `rows`, ascending, of consecutive blocks."""
    pieces, first = [], 0
    for table in map(unpack_table, blocks):
        own = rows[(rows >= first) & (rows < first + len(table.count))] - first
        for run in np.split(own, np.flatnonzero(np.diff(own) > 1) + 1):
            pieces.append(table.between(run[0], run[-1] + 1) if len(run) else table.between(0, 0))
        first += len(table.count)
    return join_tables(pieces)
