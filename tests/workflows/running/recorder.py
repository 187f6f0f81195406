"""A recorder for the tests: copies a campaign's snapshots as a user's program would write them.

    python recorder.py SOURCE TARGET MODE

Each line of its input, `COUNT SECONDS`, asks for so many further snapshots at that interval. It
prints each one's number and when it was whole. A line `half` writes half of the next one.
"""

import sys
import time
from pathlib import Path

import h5py

source, target, mode = h5py.File(sys.argv[1]), Path(sys.argv[2]), sys.argv[3]
names = []
source.visititems(lambda name, item: names.append(name) if hasattr(item, "shape") else None)
total = next(len(source[name]) for name in names if name.endswith("channel"))
growing = sorted(
    (n for n in names if source[n].shape[:1] == (total,)), key=lambda n: "chan" not in n
)


def create(path, rows, **options):
    """A file with these rows, or with none and room for more."""
    file = h5py.File(path, "w", **options)
    for name in names:
        if name not in growing or rows is not None:
            file[name] = source[name][rows if name in growing else ()]
        elif mode == "room":
            file.create_dataset(name, source[name].shape, source[name].dtype)
        else:
            row = source[name].shape[1:]
            file.create_dataset(name, (0, *row), source[name].dtype, maxshape=(None, *row))
    for name in ["/", *(f"stations/{station}" for station in source.get("stations", ()))]:
        file[name].attrs.update(source[name].attrs)
    return file


def add(file, name, row):
    if mode != "room":
        file[name].resize(row + 1, axis=0)
    file[name][row] = source[name][row]


def record(row, half):
    if mode == "files":
        target.mkdir(exist_ok=True)
        create(path := target / f"take{row}.h5", slice(row, row + 1)).close()
        if half:
            path.write_bytes(path.read_bytes()[:-999])
        return
    for name in growing[: 1 if half else None]:
        if mode == "reopen":  # as MATLAB's h5write does
            with h5py.File(target, "a") as file:
                add(file, name, row)
        else:
            add(held, name, row)
    if mode != "reopen":
        held.flush()


if mode != "files":
    held = create(target, None, libver="latest" if mode in ("swmr", "latest") else None)
    held.flush()
    if mode == "swmr":
        held.swmr_mode = True
    elif mode == "reopen":
        held.close()
done = 0
for line in sys.stdin:
    count, seconds = (1, 0) if (half := line.strip() == "half") else map(float, line.split())
    for done in range(done + 1, done + 1 + int(count)):  # noqa: B020
        time.sleep(seconds)
        record(done - 1, half)
        print(done - 1, time.time(), flush=True)
