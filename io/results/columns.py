"""The name, unit and meaning of everything in the results, and the tables made of them."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.links import AIDS
from beamtrack.pipeline.paths.estimate import Fault, PathFlag
from beamtrack.pipeline.paths.table import QUALITIES

Described = dict[str, tuple[str | None, str]]  # name: (unit, meaning); text has no unit
Columns = dict[str, Any]

AXES = "xyz"
PAIRS = {a + b: (i, j) for i, a in enumerate(AXES) for j, b in enumerate(AXES) if i <= j}
ELLIPSE = ("ellipse_major", "ellipse_minor", "ellipse_angle")
ANGLES = ("yaw", "pitch", "roll")
POLARIZATIONS = ("vv", "vh", "hv", "hh")  # the receiver's first
ENDS = {"aod": "departure", "aoa": "arrival"}
ROUTE = ("path_surface_1", "path_surface_2", "path_surface_3")
FLAG_NAMES = {str(flag.name).lower(): int(flag) for flag in PathFlag}
FAULT_NAMES = {str(fault.name).lower(): int(fault) for fault in Fault}

# Fast, since it spares xarray a second's import of dask.array.
variable = partial(xr.Variable, fastpath=True)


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
    **_with_deviations({"heading": ("rad", "world azimuth of the mobile's +x")}),
    "estimation_status": (None, "ok, or why there are no paths"),
    "path_count": ("1", "number of paths"),
    "snr_db": ("1", "mean power of the paths per entry over the noise, in dB"),
    "noise_variance": ("1", "thermal noise per entry, in the channel's unit squared"),
    "explained_power": ("1", "the paths' share of the power that is not noise"),
    "fit": ("1", "residual power over thermal noise; 1 is a perfect fit"),
    "diffuse_power": ("1", "share of the power in dense multipath or coloured noise"),
    "diffuse_decay": ("s", "delay over which that power falls by e"),
    "hardware_error": ("1", "relative deviation of undeclared element or beam errors"),
    "faults": ("1", "what was wrong with the snapshot"),
    "rate": ("bit s-1 Hz-1", "effective achievable rate"),
    **_vector("true_", "m", "true position"),
}
PATHS: Described = {
    "path_snapshot": ("1", "snapshot of the path"),
    "path_track": ("1", "track of the path"),
    "kind": (None, "direct, single (one bounce) or other"),
    "path_station": ("1", "station of the path, from 0"),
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
    **_with_deviations({"doppler": ("Hz", "Doppler shift, positive when the path shortens")}),
    **_with_deviations(
        {
            f"gain_{pair}_{part}": ("1", f"gain from {pair[1]} to {pair[0]}, {word} part")
            for pair in POLARIZATIONS
            for part, word in (("real", "real"), ("imag", "imaginary"))
        }
    ),
    **_with_deviations(
        {
            f"{end}_curvature": (
                "m-1",
                f"one over the distance from the {word} to the wave's centre",
            )
            for end, word in (("aod", "transmitter"), ("aoa", "receiver"))
        }
    ),
    "gain_std": ("1", "root mean square error of the complex gain"),
    "power_db": ("1", "sum of the squared magnitudes of the gains, in dB"),
    **_with_deviations(
        {
            f"{end}_u_{axis}": ("1", f"direction cosine of {word} along the array's {axis}")
            for end, word in (("aod", "departure"), ("aoa", "arrival"))
            for axis in "yz"
        }
    ),
    **{
        f"{end}_mirror_{name}": ("1", meaning.format(f"the other side of the {word}'s panel"))
        for end, word in (("aod", "transmitter"), ("aoa", "receiver"))
        for name, meaning in (
            ("probability", "probability that the path really lies on {}"),
            ("db", "what power_db would gain on {}"),
        )
    },
    "bounces": ("1", "number of reflections and scatterings, where the map tells"),
    **{
        name: ("1", f"surface of reflection {n}, counted from the station; -1 for none")
        for n, name in enumerate(ROUTE, 1)
    },
    **_vector("bounce_", "m", "bounce point"),
    **_covariance("bounce_", "m2", "the bounce point"),
    "path_cluster": ("1", "cluster of the path, or -1 if it is too weak to count"),
    "flags": ("1", "reasons to treat the path with care"),
}
TRACKS: Described = {
    "track": ("1", "number of the track, in order of birth"),
    "track_kind": (None, "most frequent kind of the track's paths"),
    "track_station": ("1", "station of the track, from 0"),
    "track_first_snapshot": ("1", "snapshot of the first sighting"),
    "track_last_snapshot": ("1", "snapshot of the last sighting"),
    "track_lifetime": ("s", "time from the first sighting to the last"),
    "track_sightings": ("1", "number of paths in the track"),
    "track_power_db": ("1", "mean power of the track's paths, in dB"),
}
HEARD: Described = {
    f"station_{end}_{name}": (unit, f"{meaning} of {word} that the sounder hears")
    for end, word in ENDS.items()
    for name, unit, meaning in (
        ("heard_share", "1", "share of the directions"),
        ("azimuth_span", "rad", "span of the azimuths"),
        ("zenith_span", "rad", "span of the zenith angles"),
    )
}
STATIONS: Described = {
    "station_name": (None, "name of the station"),
    "station_status": (None, "ok, or why its paths were not used"),
    **_with_deviations(_vector("station_", "m", "position of the station as estimated")),
    **{f"station_{a}": ("rad", f"{a} of the station's array as estimated") for a in ANGLES},
    **{
        f"station_rotation_{axis}_std": (
            "rad",
            f"standard deviation of its turn about world {axis}",
        )
        for axis in AXES
    },
    **_with_deviations({"station_clock_offset": ("s", "fixed offset in the station's delays")}),
    **_vector("station_declared_", "m", "position of the station as declared"),
    **{f"station_declared_{a}": ("rad", f"{a} of the station's array as declared") for a in ANGLES},
    "station_calibration_removed": ("1", "share of the excess residual that calibration removed"),
    "station_pointing_std": ("rad", "pointing error that calibration leaves at the station"),
    "station_mobile_pointing_std": ("rad", "pointing error that calibration leaves at the mobile"),
    **HEARD,
}
POINTING = ("station_pointing_std", "station_mobile_pointing_std")
LANDMARKS: Described = {
    "landmark": ("1", "number of the landmark"),
    "landmark_station": ("1", "station that sees the landmark, from 0"),
    "landmark_kind": (None, "virtual_anchor or scatterer"),
    **_vector("landmark_", "m", "position of the landmark"),
    **_covariance("landmark_", "m2", "the landmark's position"),
    "landmark_sightings": ("1", "number of paths that the landmark explains"),
    "landmark_track": ("1", "track of those paths"),
}
SURFACES: Described = {
    "surface": ("1", "number of the surface, the most often seen first"),
    "surface_kind": (None, "wall, floor, ceiling or slope"),
    **_vector("surface_", "m", "middle of the part of the surface that was seen"),
    **_vector("surface_normal_", "1", "unit normal, towards the side that reflects"),
    "surface_offset_std": ("m", "standard deviation of the middle along the normal"),
    "surface_normal_std": ("rad", "standard deviation of the normal where it is least sure"),
    **_vector("surface_along_", "1", "unit vector along the width, which is level on a wall"),
    "surface_width": ("m", "extent of the part that was seen, along that vector"),
    "surface_height": ("m", "extent of the part that was seen, across that vector"),
    "surface_sightings": ("1", "number of reflections off the surface"),
}
CORRECTIONS: Described = {
    "correction_station": ("1", "station whose link is corrected, from 0"),
    "correction_part": (None, "what is corrected: an end's elements or ports, or the subcarriers"),
    "correction_index": ("1", "number of the element, port or subcarrier, from 0"),
    "correction_real": ("1", "learned over declared response, real part"),
    "correction_imag": ("1", "learned over declared response, imaginary part"),
}
_SPREADS: Described = {
    "delay_spread": ("s", "root mean square delay spread"),
    **{
        f"{end}_{angle}_spread": ("rad", f"{angle} spread of {word} in the world frame")
        for end, word in ENDS.items()
        for angle in ("azimuth", "zenith")
    },
}
STATISTICS: Described = {
    "distance": ("m", "distance from the station to the mobile"),
    "los": ("1", "1 with a line of sight, 0 without"),
    **_with_deviations(
        {
            "path_gain_db": ("1", "sum of the powers of the paths that count, in dB"),
            "k_factor_db": ("1", "power of the direct path over that of the others, in dB"),
            **_SPREADS,
            "doppler_spread": ("Hz", "root mean square Doppler spread"),
            "xpr_db": ("1", "co-polar over cross-polar power, in dB"),
            "coherence_bandwidth": ("Hz", "lag at which the frequency correlation falls to 0.9"),
        }
    ),
    "distance_std": ("m", "standard deviation of distance"),
    "counted_paths": ("1", "number of paths within the chosen range of the strongest"),
    "detection_limit_db": ("1", "power of the weakest path that could be detected, in dB"),
    "dynamic_range_db": ("1", "power of the strongest path over the detection limit, in dB"),
    "diffuse_share": ("1", "share of the power in dense multipath"),
    "diffuse_decay_time": ("s", "delay over which the dense multipath falls by e"),
    "clusters": ("1", "number of clusters"),
    **{f"cluster_{k}": (unit, f"{text}, within clusters") for k, (unit, text) in _SPREADS.items()},
}
CLUSTERS: Described = {
    "cluster": ("1", "number of the cluster"),
    "cluster_station": ("1", "station of the cluster, from 0"),
    "cluster_first_snapshot": ("1", "snapshot of the first sighting"),
    "cluster_last_snapshot": ("1", "snapshot of the last sighting"),
    "cluster_lifetime": ("s", "time from the first sighting to the last"),
    "cluster_sightings": ("1", "number of snapshots that have the cluster"),
    "cluster_power_db": ("1", "its mean power, in dB"),
    **{f"cluster_mean_{k}": (unit, f"its mean {text}") for k, (unit, text) in _SPREADS.items()},
}
PARAMETERS: Described = {
    "parameter_link": (None, "name of the station; empty for all stations together"),
    "parameter_condition": (None, "los, nlos or all"),
    "parameter_name": (None, "path loss model or parameter of the channel"),
    "parameter_statistic": (None, "what is stated of it"),
    "parameter_unit": (None, "unit of the value"),
    "parameter_value": ("1", "estimate, in parameter_unit"),
    "parameter_low": ("1", "lower end of its 95 % confidence interval"),
    "parameter_high": ("1", "upper end of its 95 % confidence interval"),
    "parameter_snapshots": ("1", "number of snapshots that it rests on"),
}
CHANNEL = ("path_cluster", *STATISTICS, *CLUSTERS, *PARAMETERS)  # all that the statistics add
DIMENSIONS = {
    "snapshot": TRAJECTORY,
    "path": PATHS,
    "track": TRACKS,
    "station": STATIONS,
    "landmark": LANDMARKS,
    "surface": SURFACES,
    "cluster": CLUSTERS,
    "parameter": PARAMETERS,
}
# Each table's dimension. That of the statistics has a row for each link that sounded a snapshot.
TABLES = {"trajectory": "snapshot", **{f"{name}s": name for name in list(DIMENSIONS)[1:]}}
TABLES["statistics"] = "snapshot"
_LINK, _ROTATION = ("snapshot", "station"), ("world", "array")
# What is in results.nc alone, by its dimensions.
ARRAYS: dict[tuple[str, ...], Described] = {
    _LINK: {
        **STATISTICS,
        "link_status": (None, "ok, or why the link has no paths; empty if it did not sound"),
        **{f"link_{name}": TRAJECTORY[name] for name in ("path_count", *QUALITIES)},
        **{f"link_{name}": (unit, "given odometry or mark") for name, unit in AIDS.items()},
        "link_pair_start": ("1", "index in correlation at which the link's triangle starts"),
        "link_pair_paths": ("1", "number of paths in that triangle"),
    },
    ("path",): {"path_place": ("1", "place of the path in its link's triangle, from 0")},
    (*_LINK, "world"): {"link_position": ("m", "declared position of the station")},
    (*_LINK, *_ROTATION): {
        "link_rotation": ("1", "declared rotation from the station's array to the world"),
        "link_mobile_rotation": ("1", "declared rotation from the mobile's array to the world"),
    },
    ("sounder_byte",): {"sounders": ("1", "the calibrated sounders as an .npz file, for replays")},
    ("correction",): CORRECTIONS,
    ("profile_snapshot",): {"profile_snapshot": ("1", "snapshot of the power-delay profile")},
    ("profile_delay",): {"profile_delay": ("s", "delay of the power-delay profile")},
    ("profile_snapshot", "profile_delay"): {"delay_profile": ("1", "measured power-delay profile")},
    ("station", "profile_snapshot", "profile_delay"): {
        "link_delay_profile": ("1", "measured power-delay profile of each of several stations")
    },
    ("pair",): {
        "correlation": (
            "1",
            "for each station and each of its snapshots in turn, the strict upper triangle, row by "
            "row, of the joint correlation matrix of its paths; each path has the parameters "
            "aod_azimuth, aod_zenith, aoa_azimuth, aoa_zenith, delay, doppler if there is one, "
            "and each gain's real and imaginary part",
        )
    },
}
VARIABLES = {
    name: (dimensions, *meaning)
    for dimensions, described in (*(((k,), v) for k, v in DIMENSIONS.items()), *ARRAYS.items())
    for name, meaning in described.items()
}
CF_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "path_count": {"sample_dimension": "path"},
    **{
        name: {"flag_masks": np.array([*bits.values()], np.uint8), "flag_meanings": " ".join(bits)}
        for name, bits in (("flags", FLAG_NAMES), ("faults", FAULT_NAMES))
    },
}


def labelled(columns: Columns) -> dict[str, xr.Variable]:
    """Those of the `columns` that are variables of the results, described and in their order."""
    variables = {}
    for name, (dimensions, unit, meaning) in VARIABLES.items():
        if name in columns:
            attributes = {"long_name": meaning} | ({} if unit is None else {"units": unit})
            attributes |= CF_ATTRIBUTES.get(name, {})
            variables[name] = variable(dimensions, columns[name], attributes)
            if dimensions == (name,):  # to make an index itself, xarray would import Dask
                variables[name] = xr.IndexVariable(name, pd.Index(columns[name]), attributes)
    return variables


def split(prefix: str, names: Iterable[str], values: FloatArray | None, rows: int) -> Columns:
    """The columns of `values` (row, name), or of NaN if there are none."""
    return {
        prefix + name: np.full(rows, np.nan) if values is None else values[:, place]
        for place, name in enumerate(names)
    }


def vectors(
    dataset: xr.Dataset, prefix: str = "", names: Any = AXES, rows: slice = slice(None)
) -> FloatArray:
    """The variables `prefix` + x, y and z (or other `names`) side by side, (row, name)."""
    return np.stack([rows_of(dataset.variables[prefix + name], rows) for name in names], axis=-1)


def covariances(dataset: xr.Dataset, prefix: str = "", rows: slice = slice(None)) -> FloatArray:
    """The variables `prefix` + cov_xx to cov_zz as matrices, (row, 3, 3)."""
    places = [[list(PAIRS).index("".join(sorted(a + b))) for b in AXES] for a in AXES]
    return vectors(dataset, f"{prefix}cov_", PAIRS, rows)[:, places]


def rows_of(variable: xr.Variable, rows: slice) -> Any:
    """Only these are read. If they are all, xarray's slow indexing is spared."""
    everything = range(len(variable))
    return (variable if everything[rows] == everything else variable[rows]).values


def result_tables(dataset: xr.Dataset) -> dict[str, Columns]:
    """The columns of each of the `TABLES`, in order."""
    return {table: table_columns(dataset, table) for table in TABLES}


def table_columns(dataset: xr.Dataset, table: str, rows: slice = slice(None)) -> Columns:
    """Consecutive rows of one of the `TABLES`. Stations are given by name."""
    dimension, variables = TABLES[table], dataset.variables
    if table == "statistics":
        row, link = np.nonzero(rows_of(variables["link_status"], rows) != "")
        columns = {name: rows_of(variables[name], rows)[row] for name in ("snapshot", "time")}
        columns["station"] = variables["station_name"].values[link]
        return columns | {name: rows_of(variables[name], rows)[row, link] for name in STATISTICS}
    columns = {
        name.removeprefix(f"{dimension}_"): rows_of(variables[name], rows)
        for name in DIMENSIONS[dimension]
        if name in variables
    }
    if "station" in columns:
        columns["station"] = variables["station_name"].values[columns["station"]]
    if "faults" in columns:
        texts = [" ".join(n for n, bit in FAULT_NAMES.items() if bits & bit) for bits in range(256)]
        columns["faults"] = np.array(texts, object)[columns["faults"]]
    if named := {"stations": "name", "parameters": "link"}.get(table):
        return {"station": columns.pop(named)} | columns
    if table != "paths":
        return columns
    ends = np.cumsum(variables["path_count"].values)
    owner: IntArray = np.searchsorted(
        ends, np.arange(*rows.indices(dataset.sizes["path"])), "right"
    )
    leading = {"snapshot": columns.pop("snapshot"), "time": variables["time"].values[owner]}
    if ROUTE[0] in variables:  # one column of text, such as "3 0"
        route = np.stack([columns.pop(name.removeprefix("path_")) for name in ROUTE], axis=1)
        distinct, which = np.unique(route, axis=0, return_inverse=True)
        words = [" ".join(map(str, each[each >= 0])) for each in distinct]
        columns["surfaces"] = np.array(words, str)[which]
    flags = columns.pop("flags")
    marks = {name: (flags & bit > 0).astype(np.int8) for name, bit in FLAG_NAMES.items()}
    return leading | columns | marks
