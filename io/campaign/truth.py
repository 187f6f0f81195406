"""Path lists and truth files: NumPy .npz archives, described in docs/simulation.md."""

import os
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.simulation.recording import Truth
from beamtrack.pipeline.simulation.scene import STILL_INTERVAL
from beamtrack.pipeline.simulation.true_paths import Drive
from beamtrack.pipeline.sounder.pattern import PatternArray
from beamtrack.pipeline.sounder.sounder import ENDS, Sounder
from beamtrack.pipeline.sounder.spherical import ElementArray

from ..reading.messages import listing, naming, suggestion
from ..reading.text import read_bytes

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
        links = [_within(arrays, f"link{n}/") for n in range(len(arrays.get("stations", ())))]
        if links:
            return [_truth(link, _sounder(link)) for link in links]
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
        own = vars(truth.drive) | _sounder_arrays(truth.sounder)
        own |= {name: getattr(truth, name) for name in LINK_FIELDS}
        own |= {"noise": truth.noise_variance, "bias": truth.clock_bias}
        arrays |= {f"link{truth.station}/{k}": v for k, v in own.items() if v is not None}
    with path.open("wb") as file:
        np.savez_compressed(file, creator=CREATOR, **arrays)


def is_replaceable(path: Path) -> bool:
    """Whether nothing is at `path`, or only a truth file that we wrote."""
    if not os.path.lexists(path):
        return True
    try:
        return not path.is_symlink() and str(_load(path).get("creator")) == CREATOR
    except InputError:
        return False


def _load(path: Path) -> Arrays:
    if read_bytes(path, 2) != b"PK":
        raise InputError("this is not a NumPy .npz archive: save the arrays with numpy.savez")
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: np.asarray(array) for name, array in archive.items()}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"cannot be read ({error}): save arrays of numbers again") from None
    if (version := np.asarray(arrays.get("format_version", 1)).tolist()) not in (1, FORMAT_VERSION):
        raise InputError(
            f"format_version is {version!r:.20}, but this beamtrack reads up to {FORMAT_VERSION}: "
            "upgrade beamtrack"
        )
    return arrays


def _sounder_arrays(value: Any, name: str = "sounder") -> Arrays:
    """Its fields as sounder/<field>, with further levels for the beams and the manifolds."""
    if is_dataclass(value) or (name == "sounder/beams"):
        parts = enumerate(value) if isinstance(value, tuple) else value.__getstate__().items()
        return {
            k: v for key, part in parts for k, v in _sounder_arrays(part, f"{name}/{key}").items()
        }
    unstated = value is None or not np.size(value) or (name.endswith("_std") and not any(value))
    return {} if unstated else {name: value}


def _within(arrays: Arrays, prefix: str) -> Arrays:
    """The arrays whose names start so, with single values as plain ones."""
    return {
        name.removeprefix(prefix): value if np.ndim(value) else np.asarray(value).item()
        for name, value in arrays.items()
        if name.startswith(prefix)
    }


def _sounder(link: Arrays) -> Sounder:
    stored = _within(link, "sounder/")
    try:
        return Sounder(beams=tuple(_within(stored, "beams/").values()), **_fields(stored))
    except TypeError as error:
        raise InputError(f"its sounder is damaged ({error}): simulate it again") from None


def _fields(stored: Arrays) -> Arrays:
    """Of a sounder or a manifold."""
    values = {name: value for name, value in stored.items() if "/" not in name}
    for name in (*ENDS, "pattern"):
        if parts := _within(stored, f"{name}/"):
            values[name] = (PatternArray if "values" in parts else ElementArray)(**_fields(parts))
    return values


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
    _check_values(drive)
    return drive


def _check_values(drive: Drive) -> None:
    for name in ("time", "tx_position", "rx_position"):
        if not np.isfinite(getattr(drive, name)).all():
            raise InputError(f"'{name}' must be finite in every snapshot")
    for name in COMPLEX:
        values = getattr(drive, name)
        if values is not None and not np.isfinite(values[drive.present]).all():
            raise InputError(f"'{name}' must be finite wherever 'delay' is")
    if (drive.delay < 0).any():
        raise InputError("'delay' has negative values: mark a place without a path with NaN")
    for name in ("departure", "arrival"):
        length = np.linalg.norm(getattr(drive, name)[drive.present], axis=-1)
        if not (abs(length - 1) < UNIT_TOLERANCE).all():
            raise InputError(f"'{name}' must hold unit vectors wherever 'delay' is finite")
    for name in ("tx_rotation", "rx_rotation"):
        matrix = getattr(drive, name)
        square = abs(matrix @ matrix.transpose(0, 2, 1) - np.eye(3)) < UNIT_TOLERANCE
        if not square.all() or (np.linalg.det(matrix) < 0).any():
            raise InputError(f"'{name}' must hold rotation matrices, from the array to the world")
