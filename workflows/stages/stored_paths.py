"""Estimated paths, which stay on disk in blocks for the later stages."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.io.results.columns import Columns
from beamtrack.io.results.link_columns import Format, format_fields, table_format
from beamtrack.pipeline.dtypes import IntArray
from beamtrack.pipeline.notes import Note
from beamtrack.pipeline.paths.table import (
    CURVATURES,
    PATH_FIELDS,
    QUALITIES,
    SIDE_DOUBTS,
    PathTable,
    join_tables,
)

from ..execution.store import Packed, Store, digest, pack, unpack

COLUMNS = ("count", "status", *PATH_FIELDS)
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
        steps: The fields of its ports' `Steps`.
    """

    key: str
    format: Format
    snapshots: int
    pairs: int | None
    longest_delay: float
    valid: bool
    unreadable: list[str]
    steps: list[Any]

    @classmethod
    def of(cls, key: str, packed: Packed) -> "StoredBlock":
        """From what `pack_table` made."""
        return cls(key=key, **json.loads(unpack(packed, "summary")["summary"].item()))

    @classmethod
    def kept(cls, store: Store, table: PathTable) -> "StoredBlock":
        """Store a table under a name for its contents."""
        packed = pack_table(table)
        store.save(key := digest(unpack(packed)), packed)
        return cls.of(key, packed)


@dataclass(frozen=True, eq=False)
class Estimates:
    """Every link's paths, in consecutive blocks on disk. Each link has a block, if an empty one."""

    store: Store
    blocks: Sequence[Sequence[StoredBlock]]

    @classmethod
    def from_tables(cls, folder: Path, links: Iterable[Iterable[PathTable]]) -> "Estimates":
        """Paths that are already estimated: each link's, in consecutive pieces."""
        store = Store(folder, "blocks")
        return cls(store, [[StoredBlock.kept(store, table) for table in own] for own in links])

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

    def table(self, link: int, rows: IntArray) -> PathTable:
        """The paths of these consecutive snapshots of a link."""
        first, stop = (rows[0], rows[-1] + 1) if len(rows) else (0, 0)
        pieces, start = list[PathTable](), 0
        for block in self.blocks[link]:
            span = np.clip([first - start, stop - start], 0, block.snapshots)
            if span[0] < span[1] or not (pieces or stop):
                pieces.append(unpack_table(self.store.packed(block.key)).between(*span))
            start += block.snapshots
        return join_tables(pieces)

    def correlations(self) -> Iterator[Columns]:
        """Link by link, and block by block."""
        for own in self.blocks:
            yield from (self.store.load(block.key, "correlation") for block in own)


def pack_table(
    table: PathTable, unreadable: Sequence[str] = (), steps: tuple[Any, ...] = (), **extras: Any
) -> Packed:
    """A block's paths in their stored form; its `summary` is all that the client looks at."""
    arrays = {name: getattr(table, name) for name in COLUMNS} | table.sides | table.curvatures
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
        "steps": steps,
    }
    return pack(arrays | extras | {"summary": json.dumps(summary).encode()})


def unpack_table(packed: Packed) -> PathTable:
    """The paths that `pack_table` took."""
    arrays = unpack(
        packed, *COLUMNS, *SIDE_DOUBTS, *CURVATURES, "quality", "correlation", "summary"
    )
    return PathTable(
        **{name: arrays[name] for name in COLUMNS},
        correlation=arrays.get("correlation"),
        quality=dict(zip(QUALITIES, arrays["quality"], strict=True)),
        sides={name: arrays[name] for name in SIDE_DOUBTS if name in arrays},
        curvatures={name: arrays[name] for name in CURVATURES if name in arrays},
        **format_fields(json.loads(arrays["summary"].item())["format"]),
    )
