"""One view of the named arrays in a file of any format, with axes as their writer saw them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import islice
from math import prod
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from beamtrack.pipeline.dtypes import ComplexArray, FloatArray
from beamtrack.pipeline.errors import InputError

from ..limits import MAX_ENTRIES, check_limit
from ..messages import listing, suggestion
from ..ordering import in_order, natural_key
from ..text import as_text

Selection: TypeAlias = tuple[slice, ...]

COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q"), ("real", "imaginary"))
MAX_DEPTH = 8  # of nested groups that are listed; links can form a loop


@dataclass(frozen=True, kw_only=True)
class Entry:
    """An array in an open file.

    Attributes:
        name: Its path in the file.
        shape: As the writer saw it.
        dtype: As stored.
        fetch: Reads a slice of each axis, as stored.
        chunks: Shape of a storage chunk, or None if the array is contiguous.
        labels: The axes' names, where the file gives them.
        ticks: The number that the file gives each place along each axis, if it does.
        unit: Its `units` attribute.
        files: Those that hold its values, where it may not be its own alone.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Callable[[Selection], NDArray[Any]]
    chunks: tuple[int, ...] | None = None
    labels: tuple[str, ...] = ()
    ticks: tuple[FloatArray, ...] = ()
    unit: str | None = None
    files: tuple[Path, ...] = ()

    @property
    def kind(self) -> np.dtype[Any]:
        """The type of its numbers, or of each of their two fields."""
        return self.dtype[0] if self.dtype.names else self.dtype

    @property
    def is_complex(self) -> bool:
        """Whether each entry holds both parts."""
        return self.dtype.kind == "c" or _complex_fields(self.dtype) is not None

    @property
    def is_numeric(self) -> bool:
        """Whether it holds real or complex numbers."""
        return self.is_complex or self.dtype.kind in "fiu"

    def read(self, selection: Selection = ()) -> NDArray[Any]:
        """Real or complex numbers in native byte order and stored precision."""
        if not self.is_numeric:
            raise InputError(f"dataset '{self.name}' holds {self.dtype}: it must hold numbers")
        if not selection:
            check_limit(f"entries of '{self.name}'", prod(self.shape), MAX_ENTRIES, "store fewer")
        try:
            data = np.asarray(self.fetch(selection))
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"dataset '{self.name}' is damaged ({error}): copy or record the file again"
            ) from None
        if parts := _complex_fields(data.dtype):
            return join_parts(data[parts[0]], data[parts[1]])
        return data.astype(data.dtype.newbyteorder("="), copy=False)


class Store(ABC):
    """The arrays of one open file.

    A name is a path such as `setup/frequency`. `group@name` is an attribute, `cell/3` is the third
    item of a MATLAB cell array, and `*` stands for any text within one level.

    Attributes:
        format: What kind of file it is, in words.
        column_major: Whether its writer orders axes as MATLAB does.
        likely: The array that a draft proposes as the channel, where the format suggests one.
        numbered: Whether arrays whose names differ only in a number may be one series.
        caution: A note on the state of the file.
        advice: What a user must know to describe a file of this format.
        span: Unix time of its first sample and its length in s, if it is a stream of samples.
    """

    format: str
    column_major: bool = False
    likely: str | None = None
    advice: str = ""
    numbered: bool = True
    caution: str = ""
    span: tuple[float, float] | None = None

    def reading(self, column_major: bool | None) -> AbstractContextManager[None]:
        """The time in which the arrays can be read; see `open_store`."""
        return nullcontext()

    @abstractmethod
    def find(self, name: str) -> Entry | None:
        """The array of that name, if there is one."""

    @abstractmethod
    def children(self, name: str) -> list[str]:
        """What a group, struct or cell array holds; "" is the file itself."""

    def attributes(self, name: str = "") -> dict[str, Any]:
        """The attributes of a group or dataset."""
        return {}

    def grid(self, name: str) -> tuple[int, ...] | None:
        """The shape of a cell array, whose items count down each column; None for all else."""
        return None

    def settle(self, names: Iterable[str], time: str) -> bool:
        """Cut these arrays to the snapshots that a recorder has added to all; say if any is cut."""
        return False

    def locate(self, name: str) -> str:
        """The path in the file that a name or a pattern stands for."""
        return name

    def walk(self, name: str = "") -> Iterator[str]:
        """The name of everything that holds nothing else, in natural order."""
        inside = []
        with suppress(InputError):  # a broken link is refused only when it is used
            inside = self.children(name) if name.count("/") < MAX_DEPTH else []
        if name and not inside:
            yield name
        for child in sorted(inside, key=natural_key):
            yield from self.walk(f"{name}/{child}".lstrip("/"))

    def matches(self, pattern: str) -> list[str]:
        """The names that a pattern with `*` stands for, in natural order."""
        path, at, attribute = pattern.partition("@")
        names = [""]
        for level in path.strip("/").split("/"):
            if "*" in level:
                found = ((name, child) for name in names for child in self.children(name))
                names = [f"{name}/{child}" for name, child in found if fnmatchcase(child, level)]
            else:
                names = [f"{name}/{level}" for name in names]
        if not names:
            raise InputError(self._absent(pattern))
        return [name.lstrip("/") + at + attribute for name in in_order(names)]

    def entry(self, name: str) -> Entry:
        """The array of that name. A pattern gives its matches, stacked along a new first axis."""
        if "*" not in name:
            if (found := self.find(name)) is None:
                if self.grid(self.locate(name)) is not None:
                    return self.entry(f"{name}/*")
                raise InputError(self._absent(name))
            return found
        rows = [self.entry(match).read().squeeze() for match in self.matches(name)]
        if len({row.shape for row in rows}) > 1:
            raise InputError(f"the datasets '{name}' differ in shape: they must all agree")
        return array_entry(name, np.stack(rows))

    def optional(self, name: str | None, default: str) -> Entry | None:
        """The array that the user named, or else the one of the usual name if there is one."""
        found = self.find(default) if name is None else self.entry(name)
        return None if name is None and found is not None and 0 in found.shape else found

    def number(self, value: float | str | None, default: str) -> float | None:
        """A number as given, or from the named or the usual attribute or variable."""
        if not isinstance(value, str | None):
            return value
        if (entry := self.optional(value, default)) is None:
            return None
        with suppress(TypeError, ValueError):
            if prod(entry.shape) == 1 and not entry.is_complex:
                return float(np.asarray(entry.fetch(())).item())
        raise InputError(f"'{entry.name}' must be one real number, not {entry.shape} {entry.dtype}")

    def choice(self, value: str | None, name: str, choices: tuple[str, ...]) -> Any:
        """A word as given, or from the attribute or variable `name`; None if there is neither."""
        if value is not None or (entry := self.optional(None, name)) is None:
            return value
        stored = np.asarray(entry.fetch(())).item() if prod(entry.shape) == 1 else entry.shape
        word = as_text(stored).strip()
        if word.lower() not in choices:
            raise InputError(f"'{entry.name}' is {word!r:.40}: it must be {' or '.join(choices)}")
        return word.lower()

    def _absent(self, name: str) -> str:
        names = list(islice(self.walk(), 1000))
        same = [found for found in names if found.rpartition("/")[2].lower() == name.lower()]
        close = suggestion(same[0] if same else name, names)
        return (
            f"dataset '{name}' is missing{close}; the {self.format} file holds {listing(names)}. "
            "`beamtrack inspect` drafts a TOML file for other names"
        )


class ArrayStore(Store):
    """A file whose arrays are all known once it is open."""

    numbered = False

    def __init__(self, format: str, entries: Iterable[Entry], **about: str) -> None:
        """`about` sets `likely` or `advice`."""
        vars(self).update(about)
        self.format, self._entries = format, {entry.name: entry for entry in entries}

    def find(self, name: str) -> Entry | None:
        return self._entries.get(name.strip("/"))

    def children(self, name: str) -> list[str]:
        return names_below(self._entries, name)


class GroupStore(Store):
    """One station's view of a file: what its group lacks, it takes from the root."""

    def __init__(self, root: Store, group: str) -> None:
        self.root, self.group = root, group
        self.format, self.likely, self.advice = root.format, root.likely, root.advice
        self.column_major = root.column_major

    def find(self, name: str) -> Entry | None:
        return self.root.find(self.locate(name))

    def children(self, name: str) -> list[str]:
        return self.root.children(name)

    def grid(self, name: str) -> tuple[int, ...] | None:
        return self.root.grid(name)

    def matches(self, pattern: str) -> list[str]:
        return self.root.matches(self.locate(pattern))

    def locate(self, name: str) -> str:
        own = self.group + ("" if name.startswith("@") else "/") + name
        if name.startswith(("/", f"{self.group}/")):
            return name
        if "*" in name:
            with suppress(InputError):
                return own if self.root.find(self.root.matches(own)[0]) else name
            return name
        held = (place for place in (own, f"{self.group}@{name}") if self.root.find(place))
        return next(held, own if self.root.children(own) else name)


def names_below(paths: Iterable[str], group: str) -> list[str]:
    """What a group holds, in a file that lists whole paths."""
    head = f"{group.strip('/')}/".lstrip("/")
    inside = (path.removeprefix(head) for path in paths if path.startswith(head))
    return list(dict.fromkeys(path.partition("/")[0] for path in inside))


def is_own(store: Store, name: str) -> bool:
    """Whether a station's own group has `name`. A file without groups has only its own."""
    return not isinstance(store, GroupStore) or store.locate(name).startswith(store.group)


def array_entry(name: str, value: object, **about: Any) -> Entry:
    """An entry for values that are in memory, or mapped into it."""
    array = np.asarray(value).view()
    array.flags.writeable = False  # all reads share it
    return Entry(name=name, shape=array.shape, dtype=array.dtype, fetch=array.__getitem__, **about)


def join_parts(real: NDArray[Any], imag: NDArray[Any]) -> ComplexArray:
    """Complex numbers of the least precision that holds both parts, in their memory order."""
    joined = np.empty_like(real, np.result_type(real.dtype, imag.dtype, np.complex64))
    joined.real, joined.imag = real, imag
    return joined


def read_complex(entry: Entry, axes: int) -> ComplexArray:
    """A complex array of at least `axes` axes; real ones may have one more, of length 2."""
    data = entry.read()
    if not entry.is_complex and data.ndim > axes and data.shape[-1] == 2:
        return join_parts(data[..., 0], data[..., 1]).astype(complex)
    return data.astype(complex)


def read_vector(entry: Entry, count: int | None = None, of: str = "") -> NDArray[Any]:
    """A real row or column vector, with one value for each of `count` things if that is given."""
    size = prod(entry.shape)
    if entry.is_complex or size != max(entry.shape, default=1) or count not in (None, size):
        wanted = "" if count is None else f" with one value for each of the {count} {of}"
        raise InputError(
            f"dataset '{entry.name}' has shape {entry.shape}: it must be a real vector{wanted}"
        )
    return entry.read().reshape(-1)


def without_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A shape without its axes of length 1, which MATLAB drops or adds."""
    return tuple(length for length in shape if length != 1)


def _complex_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    if any(dtype[name].kind not in "fiu" for name in names.values()):
        return None
    pair = next((pair for pair in COMPLEX_FIELDS if set(pair) == set(names)), None)
    return pair and (names[pair[0]], names[pair[1]])
