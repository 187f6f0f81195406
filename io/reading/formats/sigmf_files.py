"""SigMF recordings, read by the sigmf package. Their samples must be channel estimates."""

import json
import warnings
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamtrack.pipeline.errors import InputError

from ..containers.named_arrays import ArrayStore, Entry, Selection, array_entry
from ..messages import optional_library, read_text
from . import Format

ADVICE = (
    "SigMF does not say what its I/Q samples are. They must be channel estimates, impulse "
    "responses or demodulated symbols, a capture for each snapshot: raw samples need a "
    "receiver first"
)


def _open(path: Path) -> ArrayStore:
    """`channel` is ([capture, ]sample[, channel]), with captures only if there are several."""
    sigmf = optional_library("sigmf", "sigmf", "a SigMF recording")
    try:
        with warnings.catch_warnings(action="ignore"):
            recording = _recording(sigmf.sigmffile, path)
        captures, channels = (
            recording.get_captures(),
            int(recording.get_global_field("core:num_channels", 1)),
        )
        offset = recording.get_global_field("core:offset", 0)
        edges = [int(capture["core:sample_start"]) - offset for capture in captures] or [0]
        edges.append(int(recording.sample_count))
        kind = recording.read_samples(0, 1).dtype
    except (
        sigmf.error.SigMFError,
        OSError,
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
    ) as error:
        raise InputError(
            f"not a whole SigMF recording ({error}): it needs its .sigmf-meta and .sigmf-data files"
        ) from None
    if any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise InputError("this SigMF recording has headers between its captures: strip them")
    lengths = [stop - start for start, stop in pairwise(edges)]
    if len(lengths) > 1 and lengths[-1] < lengths[0]:  # stopped in the middle of a capture
        lengths.pop()
    if len(set(lengths)) > 1 or lengths[0] <= 0:
        raise InputError(
            f"the captures of this SigMF recording have from {min(lengths)} to {max(lengths)} "
            "samples: give each snapshot a capture of the same length"
        )
    whole = (len(lengths), lengths[0], channels)
    kept = [axis for axis in range(3) if axis == 1 or whole[axis] > 1]

    def fetch(selection: Selection) -> NDArray[Any]:
        chosen = dict(zip(kept, selection, strict=False))
        rows, samples = (range(whole[axis])[chosen.get(axis, slice(None))] for axis in (0, 1))
        count = samples[-1] + 1 - samples[0]
        blocks = [recording.read_samples(edges[row] + samples[0], count) for row in rows]
        values = np.reshape(blocks, (len(rows), count, channels))
        values = values[:, :: samples.step, chosen.get(2, slice(None))]
        return values.reshape([values.shape[axis] for axis in kept])

    data = Path(recording.data_file or path).absolute()
    files = tuple(file for file in (data, path.with_suffix(".sigmf-meta")) if file.is_file())
    shape = tuple(whole[axis] for axis in kept)
    entries = [Entry(name="channel", shape=shape, dtype=kind, fetch=fetch, files=files)]
    if len(carriers := {capture.get("core:frequency") for capture in captures}) == 1:
        entries += [array_entry("carrier_frequency", value) for value in carriers if value]
    if rate := recording.get_global_field("core:sample_rate"):
        entries.append(array_entry("sample_rate", rate))
    if len(lengths) > 1 and all("core:datetime" in capture for capture in captures):
        entries.append(array_entry("time", [c["core:datetime"] for c in captures[: len(lengths)]]))
    store = ArrayStore("SigMF", entries)
    store.advice = ADVICE
    return store


def _recording(library: Any, path: Path) -> Any:
    """Editors save the metadata in encodings that the library does not read."""
    if path.suffix.lower() != ".sigmf-meta":
        return library.fromfile(path, skip_checksum=True)
    metadata = json.loads(read_text(path, strict=False))
    data = library.get_dataset_filename_from_metadata(path.with_suffix(".sigmf-meta"), metadata)
    return library.SigMFFile(metadata=metadata, data_file=data, skip_checksum=True)


def _recognize(path: Path, head: bytes) -> bool:
    return path.suffix.lower() in (".sigmf-meta", ".sigmf-data", ".sigmf")


FORMAT = Format(name="SigMF", suffixes=(".sigmf-meta", ".sigmf"), open=_open, recognize=_recognize)
