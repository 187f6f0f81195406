"""Time the features that studies.toml lists: in Python and as commands, small and large."""

import io
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import redirect_stdout, suppress
from functools import cache, partial
from itertools import count
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from beamtrack.io.results.files import open_results

from ..cli import main
from ..execution.engine import one_thread
from ..run import run_campaign
from ..simulate import simulate_campaign

HERE = Path(__file__).parent
COMMAND = [sys.executable, "-P", "-c", "from beamtrack.workflows.cli import program; program()"]
RUN = "run CAMPAIGN -o OUTPUT --workers 1 --quiet"
SMALL_SHARE = 10  # the large input has so many times the snapshots of the small one
SNR = 10  # dB per entry
COLUMNS = ("Python small", "command small", "Python large", "command large", "over the first")

Row = tuple[str, list[float | None]]


def cpu_seconds(function: Callable[[], object]) -> float:
    """What a call takes of the processor, in this process and in those that it waits for."""
    start = time.process_time() + sum(os.times()[2:4])
    function()
    return time.process_time() + sum(os.times()[2:4]) - start


def time_study(name: str, drives: Sequence[Path], snapshots: int | None) -> Iterator[Row]:
    """The `COLUMNS` of each row, in s; the last is its "Python large" over the first row's.

    A command that refuses its input has no time. The first of the `drives` takes the place of the
    street, and all of them that of its stations.
    """
    study = tomllib.loads((HERE / "studies.toml").read_text())[name]
    large, numbers, first = snapshots or study["snapshots"], count(), None
    with tempfile.TemporaryDirectory(prefix="beamtrack-") as scratch, one_thread():

        def new_path() -> Path:
            return Path(scratch, str(next(numbers)))

        @cache
        def campaign(size: int, source: str = "", **options: Any) -> Path:
            sources = (drives if source else drives[:1]) or [HERE / (source or "street.toml")]
            path = new_path().with_suffix(".h5")
            simulate_campaign(sources, path, snapshots=size, snr=SNR, **options)
            return path

        @cache
        def results(path: Path) -> Path:
            run_campaign(path, folder := new_path(), workers=1)
            return folder

        def timed(row: dict[str, Any], size: int, way: Callable[[list[str]], object]) -> Any:
            given = row.get("simulate", {}).items()
            path = campaign(size, **{k: tuple(v) if isinstance(v, list) else v for k, v in given})
            if "function" in row:
                call = partial(resolve_name(row["function"]), open_results(results(path)))
                return cpu_seconds(call) if way is _in_python else None
            words = row.get("command", RUN).split()
            places = {"CAMPAIGN": path, "OUTPUT": new_path()}
            places |= {"RESULTS": results(path)} if "RESULTS" in words else {}
            with suppress(SystemExit, subprocess.CalledProcessError):  # it has said why
                return cpu_seconds(partial(way, [str(places.get(word, word)) for word in words]))
            return None

        for label, row in study["rows"].items():
            sizes = max(large // SMALL_SHARE, 1), large
            timed(row, sizes[0], _in_python)  # for the imports and the compiled code
            times = [timed(row, size, way) for size in sizes for way in (_in_python, _as_command)]
            first = first or times[2]
            yield label, [*times, times[2] and times[2] / first]


def _in_python(arguments: list[str]) -> None:
    """The functions that a command calls, in a program that has imported them."""
    with redirect_stdout(io.StringIO()):
        if status := main(arguments, standalone_mode=False):
            sys.exit(status)


def _as_command(arguments: list[str]) -> None:
    subprocess.run([*COMMAND, *arguments], stdout=subprocess.DEVNULL, check=True)
