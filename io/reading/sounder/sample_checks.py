"""What a few snapshots say about a description that only the user could give."""

from collections.abc import Iterator
from contextlib import suppress
from math import prod

import numpy as np

from beamtrack.pipeline.dtypes import ComplexArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.sounder import Sounder

from ..containers.part import Part

SAMPLES = 4  # snapshots, spread over the file
SAMPLE_BYTES = 16 << 20  # a larger snapshot, or storage chunk, is not read for a hint
# Of the symbols' power, what their mean must keep. Unknown QPSK leaves 1/2 of two symbols' power.
COHERENT = 0.7
MAIN_LOBE = 3  # delay bins to each side of a peak that a Hann window spreads it over
ECHO = 0.02  # of the strongest path's power: less, on one side of it, shows no direction of time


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


def check_delay_direction(part: Part, sounder: Sounder, notes: list[str]) -> None:
    """Echoes follow the strongest path. With swapped or conjugated parts they precede it."""
    if part.chunk * prod(part.shape) * part.dtype.itemsize > SAMPLE_BYTES:
        return
    votes = [_runs_backwards(snapshot, sounder) for snapshot in _snapshots(part)]
    if votes and 4 * sum(votes) >= 3 * len(votes):
        notes.append(
            "The delays look mirrored: the strongest path has a negative delay, and its echoes "
            "come before it. If the imaginary part is stored first, or the phase rises with delay, "
            "switch conjugate under [channel]; if the subcarriers descend, give their order."
        )


def _rows(part: Part) -> list[int]:
    return np.unique(np.linspace(0, part.snapshots - 1, SAMPLES).astype(int)).tolist()


def _snapshots(part: Part) -> Iterator[ComplexArray]:
    for row in _rows(part):
        with suppress(InputError):  # the run flags a damaged snapshot
            if (snapshot := np.nan_to_num(part.read(row, row + 1), posinf=0, neginf=0)).any():
                yield snapshot


def _runs_backwards(snapshot: ComplexArray, sounder: Sounder) -> bool:
    size, index = sounder.grid_size, sounder.subcarrier_index
    spectra = np.zeros((snapshot.size // len(index), size), complex)
    spectra[:, index] = snapshot.reshape(-1, len(index))
    profile = (abs(np.fft.ifft(spectra * np.hanning(size))) ** 2).sum(axis=0)
    peak, floor = int(profile.argmax()), np.median(profile)
    excess = np.roll(np.where(profile > 10 * floor, profile, 0), -peak)
    after = excess[MAIN_LOBE : size // 4].sum()
    before = excess[::-1][MAIN_LOBE - 1 : size // 4].sum()
    return 4 * peak >= 3 * size and before > max(4 * after, ECHO * excess[0])
