"""What a few snapshots say about a description that only the user could give."""

import numpy as np

from beamtrack.pipeline.errors import InputError

from ..containers.part import Part

SAMPLES = 4  # snapshots, spread over the file
# Of the symbols' power, what their mean must keep. Unknown QPSK leaves 1/2 of two symbols' power.
COHERENT = 0.7


def check_symbols(part: Part, name: str, notes: list[str]) -> None:
    """Without pilots, an axis of symbols may be averaged only if they repeat one estimate."""
    kept = total = 0.0
    for row in _rows(part):
        values = np.nan_to_num(part.stored_values(range(row, row + 1)))
        kept += float(np.mean(abs(values.mean(axis=-2)) ** 2))
        total += float(np.mean(abs(values) ** 2))
    if kept < COHERENT * total:
        raise InputError(
            f"'{name}' has an axis \"symbol\" whose symbols differ, and there are no pilots: name "
            "them as channel.pilots, or if these are channel estimates, take one symbol by "
            "writing its index in axes"
        )
    notes.append(f"The symbols of '{name}' agree and are averaged. If they have pilots, give them.")


def _rows(part: Part) -> list[int]:
    return np.unique(np.linspace(0, part.snapshots - 1, SAMPLES).astype(int)).tolist()
