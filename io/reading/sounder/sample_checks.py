"""What a few snapshots say about a description that only the user could give."""

from contextlib import suppress
from math import prod

import numpy as np

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.sounder import Sounder

from ..containers.part import Part

SAMPLES = 4  # snapshots, spread over the file
# Of the symbols' power, what their mean must keep. Unknown QPSK leaves 1/2 of two symbols' power.
COHERENT = 0.7
SAMPLE_ENTRIES = 1 << 22  # a larger snapshot, or storage chunk, is not read for a hint
MAIN_LOBE = 3  # delay bins to each side of a peak that a Hann window spreads it over
ECHO = 0.02  # of the strongest path's power: less, on one side of it, shows no direction of time
MIRRORED = (
    "The delays look mirrored: they are negative, and echoes come before the strongest path. If "
    "the file holds I - jQ, switch conjugate under [channel]; if its subcarriers descend, give "
    "their order under [frequency]."
)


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


def mirrored_delays(part: Part, sounder: Sounder) -> list[str]:
    """A note if the echoes come before the strongest path. A run tests that on fitted paths."""
    size, votes = sounder.grid_size, []
    for row in _rows(part) if part.chunk * prod(part.shape) < SAMPLE_ENTRIES else ():
        with suppress(InputError):  # the run flags a damaged snapshot
            spectra = np.zeros((prod(sounder.ports), size), complex)
            spectra[:, sounder.subcarrier_index] = part.read(row, row + 1).reshape(len(spectra), -1)
            spectra = np.nan_to_num(spectra, posinf=0, neginf=0) * np.hanning(size)
            peak = (profile := (abs(np.fft.ifft(spectra)) ** 2).sum(0)).argmax()
            loud = np.roll(profile * (profile > 10 * np.median(profile)), -peak)
            after, before = (loud[way * np.arange(MAIN_LOBE, size // 4)].sum() for way in (1, -1))
            votes.append(4 * peak >= 3 * size and before > max(4 * after, ECHO * loud[0]))
    return [MIRRORED] if votes and np.mean(votes) >= 3 / 4 else []


def _rows(part: Part) -> list[int]:
    return np.unique(np.linspace(0, part.snapshots - 1, SAMPLES).astype(int)).tolist()
