"""Path lists and truth files: NumPy .npz archives, described in docs/simulation.md."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import BoolArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.simulation.recording import Truth
from beamtrack.pipeline.simulation.scene import STILL_INTERVAL
from beamtrack.pipeline.simulation.true_paths import Drive
from beamtrack.pipeline.sounder.sounder import Sounder

from ..reading.limits import check_version
from ..reading.messages import listing, malformed, naming, suggestion
from ..reading.text import read_bytes
from ..storage.flat import flattened, nested, sounder_of

CREATOR = "beamtrack simulate"
FORMAT_VERSION = 2  # version 1 is one downlink with ideal uniform arrays
COMPLEX = ("gain", "jones")
LINK_FIELDS = ("name", "station", "uplink", "clock_drifts", "doppler")
UNIT_TOLERANCE = 1e-3  # on a direction's length or a rotation's columns; four printed digits pass

Arrays = dict[str, Any]


def truth_path(campaign: Path) -> Path:
    """Where the truth of a simulated campaign is kept."""
    return campaign.with_suffix(".truth.npz")


def read_drive(path: Path) -> tuple[Drive, float]:
    """A path list, and its carrier frequency in Hz."""
    with naming(path):
        arrays = _load(path)
        if "stations" in arrays:
            raise InputError("this is the truth of a campaign: give the scene or lists behind it")
        return _drive(arrays), float(_array(arrays, "carrier", ()))


def read_truth(path: Path, recorded: Mapping[str, Any]) -> list[Truth]:
    """Each link of a truth file. Subcarriers that it lacks follow from the results' attributes."""
    with naming(path):
        arrays = _load(path)
        if count := len(arrays.get("stations", ())):
            with malformed("a link of it is damaged ({}): simulate it again"):
                links = [nested(arrays)[f"link{n}"] for n in range(count)]
                return [_truth(link, sounder_of(link["sounder"])) for link in links]
        if "noise" not in arrays or np.ndim(arrays.get("beams", ())) != 3:
            raise InputError("this is no truth file: give the .truth.npz beside the campaign")
        if "frequency" not in arrays and "subcarriers" in recorded:
            steps = recorded["subcarrier_spacing"] * np.arange(recorded["subcarriers"])
            arrays["frequency"] = recorded["lowest_frequency"] + steps
        beams = arrays["beams"]
        sizes = _array(arrays, "beam_shapes", (4, 2), beams.shape[1:]).astype(int)
        sounder = Sounder(
            beams=tuple(matrix[:m, :n] for matrix, (m, n) in zip(beams, sizes, strict=False)),
            frequency=_array(arrays, "frequency", None),
            carrier_frequency=float(_array(arrays, "carrier", ())),
        )
        return [_truth(arrays, sounder)]


def write_truth(truths: Sequence[Truth], path: Path) -> None:
    """Store each link as a path list, with its sounder, noise and clock beside it."""
    arrays: Arrays = {"format_version": FORMAT_VERSION, "stations": [t.name for t in truths]}
    for truth in truths:
        own = vars(truth.drive) | {"sounder": truth.sounder}
        own |= {name: getattr(truth, name) for name in LINK_FIELDS}
        own |= {"noise": truth.noise_variance, "bias": truth.clock_bias}
        arrays |= flattened(own, f"link{truth.station}")
    with path.open("wb") as file:
        np.savez_compressed(file, creator=CREATOR, **arrays)


def is_replaceable(path: Path) -> bool:
    """Whether nothing is at `path`, or only a truth file that we wrote."""
    with suppress(InputError):
        return not path.is_symlink() and str(_load(path).get("creator")) == CREATOR
    return not os.path.lexists(path)


def _load(path: Path) -> Arrays:
    if read_bytes(path, 2) != b"PK":
        raise InputError("this is not a NumPy .npz archive: save the arrays with numpy.savez")
    with malformed("cannot be read ({}): save arrays of numbers again"), path.open("rb") as file:
        arrays = {name: np.asarray(array) for name, array in np.load(file).items()}
    check_version(np.asarray(arrays.get("format_version", 1)).tolist(), FORMAT_VERSION)
    return arrays


def _truth(arrays: Arrays, sounder: Sounder) -> Truth:
    drive = _drive(arrays)
    return Truth(
        drive=drive,
        sounder=sounder,
        noise_variance=float(_array(arrays, "noise", ())),
        clock_bias=_array(arrays, "bias", drive.time.shape, 0.0),
        **{name: arrays[name] for name in LINK_FIELDS if name in arrays and "station" in arrays},
    )


def _array(arrays: Arrays, name: str, shape: tuple[int, ...] | None, default: Any = None) -> Any:
    """One array in double precision. What all snapshots share may be given once."""
    if name not in arrays and default is None:
        raise InputError(
            f"the array '{name}' is missing{suggestion(name, arrays)}: there are {listing(arrays)}"
        )
    value = np.asarray(arrays.get(name, default))
    if value.dtype.kind not in ("iufc" if name in COMPLEX else "biuf"):
        raise InputError(f"'{name}' holds {value.dtype}: give real numbers")
    if name in arrays and shape is not None and value.shape not in (shape, shape[1:]):
        raise InputError(f"'{name}' has shape {value.shape}: give {shape}")
    value = value.astype(complex if name in COMPLEX else float)
    return value if shape is None else np.broadcast_to(value, shape)


def _drive(arrays: Arrays) -> Drive:
    delay = _array(arrays, "delay", None)
    if delay.ndim != 2 or not delay.size:
        raise InputError(f"'delay' has shape {delay.shape}: give (snapshot, path), padded with NaN")
    shape, count = delay.shape, len(delay)
    drive = Drive(
        delay=np.where(np.isfinite(delay), delay, np.nan),
        gain=_array(arrays, "gain", shape),
        departure=_array(arrays, "departure", (*shape, 3)),
        arrival=_array(arrays, "arrival", (*shape, 3)),
        bounces=np.nan_to_num(_array(arrays, "bounces", shape, -1), nan=-1).astype(int),
        point=_array(arrays, "point", (*shape, 3), np.nan),
        path_id=np.nan_to_num(_array(arrays, "path_id", shape, -1), nan=-1).astype(int),
        jones=_array(arrays, "jones", (*shape, 2, 2)) if "jones" in arrays else None,
        scattered=_array(arrays, "scattered", shape, 0) > 0,
        time=_array(arrays, "time", (count,), STILL_INTERVAL * np.arange(count)),
        **{name: _array(arrays, name, (count, 3)) for name in ("tx_position", "rx_position")},
        **{name: _array(arrays, name, (count, 3, 3)) for name in ("tx_rotation", "rx_rotation")},
    )
    for name, holds, rule in _rules(drive):
        if not holds.all():
            raise InputError(f"'{name}' must {rule}")
    return drive


def _rules(drive: Drive) -> Iterator[tuple[str, BoolArray, str]]:
    """An array's name, where a rule holds of it, and the rule."""
    yield "delay", ~(drive.delay < 0), "not be negative: mark a place without a path with NaN"
    for name, values in vars(drive).items():
        if name.endswith(("time", "position")):
            yield name, np.isfinite(values), "be finite in every snapshot"
        elif name in COMPLEX and values is not None:
            yield name, np.isfinite(values[drive.present]), "be finite wherever 'delay' is"
        elif name in ("departure", "arrival"):
            unit = abs(np.linalg.norm(values[drive.present], axis=-1) - 1) < UNIT_TOLERANCE
            yield name, unit, "hold unit vectors wherever 'delay' is finite"
        elif name.endswith("rotation"):
            square = (abs(values @ values.mT - np.eye(3)) < UNIT_TOLERANCE).all((1, 2))
            proper = square & (np.linalg.det(values) > 0)
            yield name, proper, "hold rotation matrices, from the array to the world"
