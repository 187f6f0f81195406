"""The name, unit and meaning of everything in the results, and the tables made of them."""

from typing import Any

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.paths.estimate import PathFlag

Described = dict[str, tuple[str | None, str]]  # name: (unit, meaning); text has no unit
Columns = dict[str, Any]

AXES = "xyz"
PAIRS = {a + b: (i, j) for i, a in enumerate(AXES) for j, b in enumerate(AXES) if i <= j}
ELLIPSE = ("ellipse_major", "ellipse_minor", "ellipse_angle")
FLAG_NAMES = {str(flag.name).lower(): int(flag) for flag in PathFlag}


def _vector(prefix: str, unit: str, meaning: str) -> Described:
    return {prefix + axis: (unit, f"{meaning}, world {axis}") for axis in AXES}


def _covariance(prefix: str, unit: str, meaning: str) -> Described:
    return {f"{prefix}cov_{pair}": (unit, f"covariance of {meaning}, {pair}") for pair in PAIRS}


def _located(prefix: str, meaning: str) -> Described:
    major, minor, angle = (prefix + name for name in ELLIPSE)
    ellipse = f"horizontal 95 % ellipse of the {meaning}"
    return {
        **_vector(prefix, "m", meaning),
        **_covariance(prefix, "m2", f"the {meaning}"),
        major: ("m", f"{ellipse}, major semi-axis"),
        minor: ("m", f"{ellipse}, minor semi-axis"),
        angle: ("rad", f"{ellipse}, angle of the major axis from +x towards +y"),
    }


def _with_deviations(described: Described) -> Described:
    return described | {
        f"{name}_std": (unit, f"standard deviation of {name}")
        for name, (unit, _) in described.items()
    }


TRAJECTORY: Described = {
    "snapshot": ("1", "index in the campaign, from 0"),
    "time": ("s", "time of the snapshot"),
    "status": (None, "ok, or why there is no position"),
    **_located("", "position"),
    **_located("smooth_", "smoothed position"),
    **_vector("velocity_", "m s-1", "smoothed velocity"),
    **_covariance("velocity_", "m2 s-2", "the velocity"),
    **_with_deviations({"clock_bias": ("s", "offset in the measured delays")}),
    **_with_deviations({"heading": ("rad", "world azimuth of the receiver's +x")}),
    "estimation_status": (None, "ok, or why there are no paths"),
    "path_count": ("1", "number of paths"),
    "snr_db": ("dB", "mean power of the paths per entry, over the noise"),
    "noise_variance": ("1", "thermal noise per entry, in the channel's unit squared"),
    "explained_power": ("1", "share of the power that the paths account for"),
    "fit": ("1", "residual power over thermal noise; 1 is a perfect fit"),
    "diffuse_power": ("1", "share of the power in dense multipath or coloured noise"),
    "hardware_error": ("1", "relative deviation of undeclared element or beam errors"),
    "rate": ("bit s-1 Hz-1", "effective achievable rate"),
    **_vector("true_", "m", "true position"),
}
PATHS: Described = {
    "path_snapshot": ("1", "snapshot of the path"),
    "path_track": ("1", "track of the path"),
    "kind": (None, "direct, single (one bounce) or other"),
    **_with_deviations(
        {
            "delay": ("s", "delay as measured, clock bias included"),
            "aod_azimuth": ("rad", "azimuth of departure in the transmitter's frame"),
            "aod_zenith": ("rad", "zenith angle of departure in the transmitter's frame"),
            "aoa_azimuth": ("rad", "azimuth of arrival in the receiver's frame"),
            "aoa_zenith": ("rad", "zenith angle of arrival in the receiver's frame"),
            "gain_real": ("1", "complex gain at the lowest subcarrier, real part"),
            "gain_imag": ("1", "complex gain at the lowest subcarrier, imaginary part"),
        }
    ),
    "gain_std": ("1", "root mean square error of the complex gain"),
    "power_db": ("dB", "squared magnitude of the gain"),
    **_with_deviations(
        {
            f"{end}_u_{axis}": ("1", f"direction cosine of {word} along the array's {axis}")
            for end, word in (("aod", "departure"), ("aoa", "arrival"))
            for axis in "yz"
        }
    ),
    **_vector("bounce_", "m", "bounce point"),
    **_covariance("bounce_", "m2", "the bounce point"),
    "flags": ("1", "reasons to treat the path with care"),
}
TRACKS: Described = {
    "track": ("1", "number of the track, in order of birth"),
    "track_kind": (None, "most frequent kind of the track's paths"),
    "track_first_snapshot": ("1", "snapshot of the first sighting"),
    "track_last_snapshot": ("1", "snapshot of the last sighting"),
    "track_lifetime": ("s", "time from the first sighting to the last"),
    "track_sightings": ("1", "number of paths in the track"),
    "track_power_db": ("dB", "mean squared magnitude of the gain"),
}
DIMENSIONS = {"snapshot": TRAJECTORY, "path": PATHS, "track": TRACKS}


def vectors(dataset: xr.Dataset, prefix: str = "", names: Any = AXES) -> FloatArray:
    """The variables `prefix` + x, y and z (or other `names`) side by side, (row, name)."""
    return np.stack([dataset.variables[prefix + name].values for name in names], axis=-1)


def covariances(dataset: xr.Dataset, prefix: str = "") -> FloatArray:
    """The variables `prefix` + cov_xx to cov_zz as matrices, (row, 3, 3)."""
    names = ["cov_" + "".join(sorted(a + b)) for a in AXES for b in AXES]
    return vectors(dataset, prefix, names).reshape(-1, 3, 3)


def path_rows(dataset: xr.Dataset) -> Any:
    """Each path's row among the snapshots, (path,)."""
    count = dataset.variables["path_count"].values
    return np.repeat(np.arange(len(count)), count)


def result_tables(dataset: xr.Dataset) -> dict[str, Columns]:
    """The columns of the tables "trajectory", "paths" and "tracks", in order."""
    trajectory, paths, tracks = (
        {name: dataset.variables[name].values for name in described if name in dataset.variables}
        for described in DIMENSIONS.values()
    )
    flags = paths.pop("flags")
    leading = {
        "snapshot": paths.pop("path_snapshot"),
        "time": trajectory["time"][path_rows(dataset)],
        "track": paths.pop("path_track"),
    }
    marks = {name: (flags & bit > 0).astype(np.int8) for name, bit in FLAG_NAMES.items()}
    return {
        "trajectory": trajectory,
        "paths": leading | paths | marks,
        "tracks": {name.removeprefix("track_"): values for name, values in tracks.items()},
    }
