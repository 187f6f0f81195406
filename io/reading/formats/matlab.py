"""MATLAB's formats v5 to v7. Its v7.3 is HDF5."""

from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..containers.named_arrays import Entry, Store, array_entry
from ..limits import check_limit
from ..messages import malformed
from . import DAMAGED, Format

MAT_5_MARKS = (b"\x00\x01IM", b"\x01\x00MI")  # the version and byte order that end the header
MAT_5_ENTRIES = 1 << 30  # MATLAB stores at most 2 GB in one variable of these formats


class _MatStore(Store):
    """MATLAB v5 to v7. A variable can only be read whole, so it is kept once it has been read."""

    format = "MATLAB v5/v7"
    column_major = True

    def __init__(self, path: Path) -> None:
        self._path = path
        self._shapes = {name: shape for name, shape, _ in self._call("whosmat")}
        self._loaded: dict[str, Any] = {}

    def find(self, name: str) -> Entry | None:
        node = self._node(name)
        return None if node is None or node.dtype.hasobject else array_entry(name, node)

    def children(self, name: str) -> list[str]:
        if not name:
            return [variable for variable in self._shapes if not variable.startswith("__")]
        node = self._node(name)
        if node is None or not node.dtype.hasobject:
            return []
        return list(node.dtype.names or (str(place + 1) for place in range(node.size)))

    def grid(self, name: str) -> tuple[int, ...] | None:
        node = self._node(name) if name else None
        return node.shape if node is not None and node.dtype == object else None

    def _node(self, name: str) -> Any:
        variable, *levels = name.strip("/").split("/")
        if variable not in self._shapes:
            return None
        if variable not in self._loaded:
            size = prod(map(int, self._shapes[variable]))
            check_limit(f"entries of '{variable}'", size, MAT_5_ENTRIES, "save it with -v7.3")
            self._loaded[variable] = self._call("loadmat", variable_names=[variable])[variable]
        node = np.asarray(self._loaded[variable])
        for level in levels:
            if level in (node.dtype.names or ()):
                node = np.asarray(node[level].item() if node.size == 1 else node[level])
            elif node.dtype == object and level.isdecimal() and 1 <= int(level) <= node.size:
                node = np.asarray(node.T.flat[int(level) - 1])
            else:
                return None
        return node

    def _call(self, function: str, **options: Any) -> Any:
        from scipy.io import matlab

        with malformed(DAMAGED, matlab.MatReadError), self._path.open("rb") as file:
            return getattr(matlab, function)(file, **options)


def _recognize(path: Path, head: bytes) -> bool:
    return head[124:128] in MAT_5_MARKS and not head.startswith((b"\x89HDF", b"\x93NUMPY", b"PK"))


FORMAT = Format(
    name="MATLAB", suffixes=(".mat",), open=_MatStore, recognize=_recognize, keep=True, rank=0
)
