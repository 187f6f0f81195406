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
from ..csv.column import as_date, unix_time
from ..messages import malformed, optional_library
from ..text import read_text
from . import DAMAGED, Format

SAME_CARRIER = 1e-6  # relative; a synthesizer that is tuned again lands this near
BROKEN = "not a whole SigMF recording ({}): check its .sigmf-meta and .sigmf-data files"
ADVICE = (
    "SigMF does not say what its I/Q samples are. They must be channel estimates, impulse "
    "responses or demodulated symbols, a capture for each snapshot: raw samples need a "
    "receiver first"
)


def _open(path: Path) -> ArrayStore:
    """`channel` is ([capture, ]sample[, channel]), with captures only if there are several."""
    sigmf = optional_library("sigmf", "sigmf", "a SigMF recording")
    with malformed(BROKEN, sigmf.error.SigMFError), warnings.catch_warnings(action="ignore"):
        recording = _recording(path)
        captures, about = recording.get_captures(), recording.get_global_info()
        edges = [int(c["core:sample_start"]) - about.get("core:offset", 0) for c in captures] or [0]
        edges.append(int(recording.sample_count))
        channels, kind = int(about.get("core:num_channels", 1)), recording.read_samples(0, 1).dtype
        carriers = [float(c["core:frequency"]) for c in captures if c.get("core:frequency")]
        rate = float(about.get("core:sample_rate") or "nan")
    if carriers and np.ptp(carriers) > SAME_CARRIER * carriers[0]:
        raise InputError(
            f"its captures are on carriers from {min(carriers):.9g} to {max(carriers):.9g} Hz: "
            "give each carrier a recording of its own"
        )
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
    entries += [array_entry("carrier_frequency", carrier) for carrier in carriers[:1]]
    entries += [array_entry("sample_rate", rate)] * (rate > 0)
    dates = [capture.get("core:datetime") for capture in captures[: len(lengths)]]
    if len(dates) > 1 and all(dates):
        entries.append(array_entry("time", dates))
    store = ArrayStore("SigMF", entries, advice=ADVICE)
    if dates and (start := as_date(dates[0])):
        store.span = unix_time(start), sum(lengths) / rate
    return store


def _recording(path: Path, *, verify: bool = False) -> Any:
    """Editors save the metadata in encodings that the library does not read."""
    from sigmf import sigmffile

    if path.suffix.lower() != ".sigmf-meta":
        return sigmffile.fromfile(path, skip_checksum=not verify)
    metadata = json.loads(read_text(path))
    data = sigmffile.get_dataset_filename_from_metadata(path.with_suffix(".sigmf-meta"), metadata)
    return sigmffile.SigMFFile(metadata=metadata, data_file=data, skip_checksum=not verify)


def _verify(path: Path) -> None:
    from sigmf.error import SigMFError

    with malformed(DAMAGED, SigMFError), warnings.catch_warnings(action="ignore"):
        if _recording(path).get_global_field("core:sha512"):
            _recording(path, verify=True)


def _recognize(path: Path, head: bytes) -> bool:
    return path.suffix.lower() in (".sigmf-meta", ".sigmf-data", ".sigmf")


FORMAT = Format(
    name="SigMF",
    suffixes=(".sigmf-meta", ".sigmf"),
    open=_open,
    recognize=_recognize,
    verify=_verify,
)
