"""Where an HDF5 file keeps its values: filters, links, virtual datasets and external raw files.

HDF5 reads zeros in place of a source that it cannot open, and h5py takes a broken link for an
absent name. Both would pass for data, so every source is looked up here first.
"""

import glob
import importlib
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np

from beamtrack.pipeline.errors import InputError

from ..text import as_text, read_bytes
from . import DAMAGED, file_stamp

Storage: TypeAlias = tuple[tuple[Path, ...], tuple[int, ...] | None]

# Where snapshots are the fastest axis of a contiguous array, as MATLAB stores them uncompressed, a
# block is many short runs. HDF5 reads this much for each: one page, not its usual sixteen.
SIEVE_BYTES = 4096
SWMR_FLAG = 4  # of a superblock's consistency flags: one writer, and readers are welcome
MAX_NESTING = 8  # of virtual datasets in virtual datasets; they can form a loop
STILL_OPEN = (
    "A recorder has the file open for writing, or was stopped before it closed it: run again once "
    "it is closed, or mend it with `h5clear -s`"
)


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """For reading, without locks, and beside a writer as far as it has flushed."""
    with ExitStack() as stack:
        yield stack.enter_context(h5py.File(_own_file(path) or _opened(path, stack)))


def _own_file(path: Path) -> Any:
    """The file if this program writes it, and so may not have flushed."""
    for own in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        with suppress(ValueError, RuntimeError, OSError):  # another thread may close it meanwhile
            written = own.get_intent() & h5py.h5f.ACC_RDWR
            if written and os.path.realpath(own.name) == os.fsencode(path.resolve()):
                return own.reopen()
    return None


def _opened(path: Path, stack: ExitStack) -> Any:
    access, flags = h5py.h5p.create(h5py.h5p.FILE_ACCESS), writer_flags(path)
    if flags and not flags & SWMR_FLAG:  # HDF5's own drivers refuse a file that is marked as open
        access.set_fileobj_driver(h5py.h5fd.fileobj_driver, stack.enter_context(path.open("rb")))
    else:
        # With nothing to log, this is the default driver under another name. HDF5 then does not
        # insist that we open the file as the user's program has, which may hold it with a lock.
        access.set_fapl_log(b"", 0, 0)
    access.set_file_locking(False, ignore_when_disabled=False)
    access.set_sieve_buf_size(SIEVE_BYTES)
    mode = h5py.h5f.ACC_SWMR_READ if flags & SWMR_FLAG else h5py.h5f.ACC_RDONLY
    return h5py.h5f.open(os.fsencode(path), mode, access)


def writer_flags(path: Path) -> int:
    """The consistency flags that a writer sets in a superblock of version 3 until it closes."""
    head = read_bytes(path, 12)
    return head[11] if len(head) == 12 and head.startswith(b"\x89HDF") and head[8] >= 3 else 0


def unreadable_cause(path: Path, error: Exception) -> str:
    """Why HDF5 fails on a file: one that is still being written looks damaged."""
    held = bool(writer_flags(path))
    try:
        h5py.File(path, "r").close()
    except (OSError, RuntimeError) as again:
        held |= isinstance(again, BlockingIOError)
    return f"it cannot be read yet ({error}). {STILL_OPEN}" if held else DAMAGED.format(error)


def member(group: h5py.Group, name: str) -> Any:
    """What a group holds under `name`, or None. A link that leads nowhere is refused."""
    if "\\x" in name:  # a name that is no UTF-8 is listed with escapes
        return next((group[raw] for raw in group if as_text(raw) == name), None)
    if name not in group:  # as most names are, which `get` takes ten times as long to say
        return None
    if (node := group.get(name)) is None:
        link = group.get(name, getlink=True)
        place = f"'{group.name.rstrip('/')}/{name}'"
        if isinstance(link, h5py.HardLink):
            raise OSError(f"{place} cannot be opened")
        target = f"'{link.path}'"
        if isinstance(link, h5py.ExternalLink):
            target += f" in {link.filename}"
        raise InputError(
            f"{place} is a link to {target}, which is missing or cannot be opened: put it beside "
            "this file, or remove the link"
        )
    if isinstance(node, h5py.Dataset) and node.external:
        # HDF5 looks for raw files from the working folder, unless it is told on opening.
        folder = Path(node.file.filename).absolute().parent
        if all((folder / raw).is_file() for raw, *_ in node.external):
            node.id.close()
            access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
            access.set_efile_prefix(os.fsencode(folder))
            node = h5py.Dataset(h5py.h5d.open(group.id, name.encode(), access), readonly=True)
    return node


def settled_shapes(datasets: Mapping[str, Any], time: str) -> dict[str, tuple[int, ...]]:
    """The shapes of those datasets that have rows beyond the last whole snapshot, without these.

    A recorder extends one dataset after the other, or makes room beforehand: `time` then ends in
    zeros. A dataset that has under half the rows of another is not merely lagging.
    """
    clock = datasets.get(time)
    times = np.ravel(clock[()]) if clock is not None and clock.dtype.kind in "fiu" else np.zeros(0)
    filled = len(np.trim_zeros(times, "b")) or len(times)
    axes = dict[str, int]()
    for name, dataset in datasets.items():
        sizes = list(enumerate(zip(dataset.shape, dataset.maxshape, strict=True)))
        found = [axis for axis, (length, most) in sizes if length != most]
        found += [axis for axis, (length, _) in sizes if length == len(times)]
        axes |= {name: found[0]} if found else {}
    lengths = {name: datasets[name].shape[axis] for name, axis in axes.items()}
    count = min((n for n in lengths.values() if 2 * n >= max(lengths.values())), default=0)
    count = min(count, filled) if filled < len(times) else count
    return {
        name: (*datasets[name].shape[:axis], count, *datasets[name].shape[axis + 1 :])
        for name, axis in axes.items()
        if lengths[name] > count
    }


def storage(name: str, dataset: h5py.Dataset, depth: int = 0) -> Storage:
    """The files that hold a dataset's values, and the shape of its chunks there.

    Registers the filters that it needs, and refuses it if a source is missing.
    """
    holder = Path(os.fsdecode(h5py.h5f.get_name(dataset.id))).absolute()
    if dataset.chunks:
        _load_filters(name, dataset)
        return (holder,), dataset.chunks
    if dataset.external:
        return (holder, *_raw_files(name, dataset, holder.parent)), None
    if not dataset.is_virtual:
        return (holder,), None
    if depth > MAX_NESTING:
        raise InputError(f"the virtual dataset '{name}' is its own source: record it again")
    files, chunks, swmr = {holder: None}, None, dataset.file.swmr_mode
    for path, inner in _virtual_sources(name, dataset, holder):
        more, own = _source_storage(name, path, inner, file_stamp(path), swmr, depth)
        files |= dict.fromkeys(more)
        if own is not None and len(own) == dataset.ndim:
            chunks = own if chunks is None else tuple(map(max, chunks, own))
    if absent := [path for path in files if not path.is_file()]:
        raise _missing_source(name, absent[0])
    return tuple(files), chunks


def _virtual_sources(name: str, dataset: h5py.Dataset, holder: Path) -> list[tuple[Path, str]]:
    """Each source's file and dataset, looked for in the order of H5Pset_virtual's manual."""
    properties, found = dataset.id.get_create_plist(), []
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(holder.parent))
    folders = [*map(Path, filter(None, prefixes.split(os.pathsep))), holder.parent, Path.cwd()]
    for place in range(properties.get_virtual_count()):
        written = properties.get_virtual_filename(place)
        inner = properties.get_virtual_dsetname(place)
        path = holder if written == "." else Path(written.replace("%%", "%"))
        relative = Path(path.name) if path.is_absolute() else path
        places = [path] * path.is_absolute() + [folder / relative for folder in folders]
        if "%b" in written:  # a numbered series, which ends where its files do
            series = (glob.glob(glob.escape(str(p)).replace("%b", "[0-9]*")) for p in places)
            paths = [Path(file) for file in next(filter(None, series), [])]
        else:
            paths = [p for p in places if p.is_file()][:1]
        if not paths:
            raise _missing_source(name, written)
        found += [(path, inner.replace("%b", "0")) for path in paths]
    return list(dict.fromkeys(found))


@lru_cache(maxsize=4096)
def _source_storage(
    name: str, path: Path, inner: str, stamp: tuple[int, ...], swmr: bool, depth: int
) -> Storage:
    """Each block opens the dataset anew, and need not open all its sources again."""
    about = f"the virtual dataset '{name}' takes its values from '{inner}' in {path}"
    if writer_flags(path) and not swmr:
        raise InputError(f"{about}. {STILL_OPEN}")
    try:
        with open_hdf5(path) as file:
            if not isinstance(node := file.get(inner), h5py.Dataset):
                raise InputError(f"{about}, but that file has no such dataset: replace it")
            files, chunks = storage(name, node, depth + 1)
            return (path, *files), chunks
    except (OSError, RuntimeError) as error:
        raise InputError(f"{about}, but {unreadable_cause(path, error)}") from None


def _missing_source(name: str, source: object) -> InputError:
    return InputError(
        f"dataset '{name}' keeps its values in {source}, which is missing: put it beside this file"
    )


def _raw_files(name: str, dataset: h5py.Dataset, folder: Path) -> list[Path]:
    beside = all((folder / raw).is_file() for raw, *_ in dataset.external)
    files, left = [], dataset.nbytes
    for raw, offset, size in dataset.external:
        if not (path := (folder / raw if beside else Path(raw).absolute())).is_file():
            raise _missing_source(name, raw)
        if left and path.stat().st_size < offset + min(size, left):
            raise InputError(f"dataset '{name}' keeps its values in {path}, which is cut short")
        files.append(path)
        left -= min(size, left)
    return files


def _load_filters(name: str, dataset: h5py.Dataset) -> None:
    """Register hdf5plugin's filters when a dataset needs one."""
    properties = dataset.id.get_create_plist()
    for place in range(properties.get_nfilters()):
        code = properties.get_filter(place)[0]
        if not h5py.h5z.filter_avail(code):
            importlib.import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"dataset '{name}' is compressed with HDF5 filter {code}, which is not installed: "
                "point HDF5_PLUGIN_PATH at it, or store the dataset with gzip"
            )
