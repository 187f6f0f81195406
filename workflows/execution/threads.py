"""A process set up for our tasks: BLAS on one thread, and a heap that keeps its memory."""

import ctypes
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_running: list[Any] = []


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread, so that workers do not compete and sums keep their order.

    Of the tasks that share a process, the last to end lets go.
    """
    with _setting_threads():
        _running.append(_thread_pools().limit(limits=1))
    try:
        yield
    finally:
        with _setting_threads():
            limit = _running.pop()
            if not _running:
                limit.restore_original_limits()


@contextmanager
def _setting_threads() -> Iterator[None]:
    """One thread at a time, but any: threadpoolctl 3.8 would heed only the first that asks."""

    def forget_thread() -> None:
        for library in _thread_pools().lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread(force=True)

    with _LOCK:
        forget_thread()
        yield
        forget_thread()


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy loads a BLAS of its own)

    return ThreadpoolController()


@cache
def keep_heap() -> None:
    """Tell glibc to reuse freed arrays.

    By default, and more so in a Dask worker, it hands them back to the system each time, and page
    faults then add a tenth to a command on 200 snapshots of the paper's scene.
    """
    if platform.system() == "Linux" and platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, mallopt = -1, -3, ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 128 << 20)
