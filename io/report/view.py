"""The part of the results that is drawn, on the page and in the figures alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import confidence_ellipse

from ..results.columns import ANGLES, PAIRS, covariances, rows_of, vectors
from ..results.summary import PIECE, TruthErrors, runs_of, status_masks, truth_errors

# With these limits the page stays near 8 MB, and a chart has several points to a pixel.
MAX_SNAPSHOTS = 10_000
MAX_PATHS = 60_000
MAX_LANDMARKS = 2_000
MAX_PROFILES, MAX_DELAYS = 2_048, 512
COARSE_DELAYS = 128  # a profile with fewer is interpolated, or its cells show as steps
STATUS_BINS = 4_000
WORST_KEPT = 30  # of each kind of outlier, so that thinning hides none of the worst
PROFILE_RANGE_DB = 60  # below the strongest cell; weaker ones get the lightest shade
BRIEF_TRACK = 3  # sightings; shorter tracks of a long campaign are grey

PALETTE = (
    "#d1495b", "#0072b2", "#e69f00", "#009e73", "#8e5ac8", "#17becf",
    "#b5651d", "#e377c2", "#7a9a01", "#3d4ec7", "#9aa3ad",
)  # fmt: skip
GREY = len(PALETTE) - 1
POSITION_COLOUR, SMOOTH_COLOUR, TRUTH_COLOUR = "#1f6fb5", "#e8710a", "#1c2733"


@dataclass(frozen=True, eq=False)
class View:
    """Evenly spread snapshots of the results, and their paths.

    Attributes:
        dataset: The whole results.
        rows: The snapshots that are drawn, (shown,).
        paths: Their paths, (shown path,).
        owner: Each such path's place in `rows`, (shown path,).
        abscissa: Time in s, or the index where times do not ascend, of all snapshots.
        abscissa_label: Which of the two it is.
        track_colour: Each track's place in `PALETTE`, (track,).
        errors: Of all snapshots, for the prefixes "" and "smooth_".
    """

    dataset: xr.Dataset
    rows: IntArray
    paths: IntArray
    owner: IntArray
    abscissa: FloatArray
    abscissa_label: str
    track_colour: IntArray
    errors: dict[str, TruthErrors]

    def __getitem__(self, name: str) -> FloatArray:
        """The shown part of a variable; NaN if the results lack it."""
        if name not in self.dataset.variables:
            return np.full(len(self.rows), np.nan)
        variable = self.dataset.variables[name]
        return _take(variable, self.paths if variable.dims == ("path",) else self.rows)

    def of_paths(self, name: str, default: float = np.nan) -> FloatArray:
        """The same for a variable of the paths that only some results have."""
        return self[name] if name in self.dataset.variables else np.full(len(self.paths), default)

    @property
    def path_colour(self) -> IntArray:
        """Each shown path's place in `PALETTE`."""
        return track_colours(self, self["path_track"])

    @property
    def bounce_ellipse(self) -> FloatArray:
        """The horizontal 95 % ellipse of each shown path's bounce point, (shown path, 3)."""
        covariance = np.zeros((len(self.paths), 3, 3))
        for pair, (i, j) in PAIRS.items():
            covariance[:, i, j] = self[f"bounce_cov_{pair}"]
        return confidence_ellipse(covariance)


@dataclass(frozen=True, eq=False)
class Site:
    """A station on the map, as estimated. One that stands still has a single row.

    Attributes:
        label: Its name, or a word for it.
        position: m, (shown or 1, 3).
        facing: The azimuth of its boresight, (shown or 1,).
        used: Whether its paths were used.
    """

    label: str
    position: FloatArray
    facing: FloatArray
    used: bool


def view_of(dataset: xr.Dataset, station: str | None = None) -> View:
    """Choose what is drawn: the paths of all stations, or of the one with this name."""
    errors = {prefix: truth_errors(dataset, prefix) for prefix in ("", "smooth_")}
    rows, count = _shown_rows(dataset, errors[""].length), dataset.variables["path_count"].values
    owner = np.repeat(np.arange(len(rows)), count[rows])
    paths = np.arange(len(owner)) + (count.cumsum()[rows] - count[rows].cumsum())[owner]
    if station is not None and station not in (names := station_names(dataset)):
        raise InputError(f"station is {station!r}: give one of {names}")
    if station is not None and "path_station" in dataset:
        own = _take(dataset.variables["path_station"], paths) == names.index(station)
        paths, owner = paths[own], owner[own]
    return View(dataset, rows, paths, owner, *_abscissa(dataset), _track_colours(dataset), errors)


def station_names(dataset: xr.Dataset) -> list[str]:
    """In the order of their indices; one empty name if the campaign names none."""
    return dataset.variables["station_name"].values.tolist()


def station_sites(view: View) -> list[Site]:
    """The declared poses, with the shifts and turns that the solution found."""
    dataset, sites = view.dataset, []
    places, turns = view["link_position"], view["link_rotation"]
    shift = vectors(dataset, "station_") - vectors(dataset, "station_declared_")
    moves = np.nan_to_num(np.c_[shift, station_turns(dataset)[:, 2]])
    for n, name in enumerate(station_names(dataset)):
        pose = np.c_[places[:, n], np.arctan2(turns[:, n, 1, 0], turns[:, n, 0, 0])] + moves[n]
        used = dataset["station_status"].values[n] == "ok"
        known = pose[np.isfinite(pose[:, :3]).all(1)]
        if len(known) and not (np.ptp(known, axis=0) > 0).any():
            pose = known[:1]
        sites.append(Site(name or "Base station", pose[:, :3], pose[:, 3], bool(used)))
    return sites


def station_turns(dataset: xr.Dataset) -> FloatArray:
    """From each declared rotation to the estimated one, in rad about the world's axes.

    Differences of yaw and roll would say nothing of an array that looks straight down.
    """
    found, declared = (vectors(dataset, p, ANGLES) for p in ("station_", "station_declared_"))
    turns = found - declared
    if (turned := abs(turns).sum(1) > 0).any():
        from scipy.spatial.transform import Rotation

        after, before = (Rotation.from_euler("ZYX", each[turned]) for each in (found, declared))
        turns[turned] = (after * before.inv()).as_rotvec()
    return turns


def shown_landmarks(dataset: xr.Dataset) -> dict[str, Any]:
    """`x`, `y`, `ellipse`, `track` and `anchor` (else a scatterer) of those seen most often."""
    kept = np.argsort(-dataset["landmark_sightings"].values, kind="stable")[:MAX_LANDMARKS]
    return {name: dataset[f"landmark_{name}"].values[kept] for name in ("x", "y", "track")} | {
        "ellipse": confidence_ellipse(covariances(dataset, "landmark_")[kept]),
        "anchor": dataset["landmark_kind"].values[kept] == "virtual_anchor",
    }


def track_colours(view: View, tracks: IntArray) -> IntArray:
    """The places in `PALETTE` of the tracks with these numbers."""
    return view.track_colour[np.searchsorted(view.dataset.variables["track"].values, tracks)]


def status_spans(view: View) -> dict[str, FloatArray]:
    """For each status, the stretches (span, 2) of the abscissa in which any snapshot has it."""
    edges, starts = cell_edges(view.abscissa), _spread(len(view.abscissa), STATUS_BINS, False)
    return {
        name: edges[np.r_[starts, len(rows)][runs_of(np.logical_or.reduceat(rows, starts))]]
        for name, rows in status_masks(view.dataset).items()
    }


def profile_image(view: View, station: int) -> tuple[FloatArray, FloatArray, FloatArray] | None:
    """A station's profile: abscissa (m,), delay in ns (d,), dB below the peak (m, d)."""
    dataset = view.dataset
    profile = dataset.variables.get("delay_profile") if station == 0 else None
    if "link_delay_profile" in dataset:
        profile = dataset.variables["link_delay_profile"][station]
    if profile is None or not profile.size:
        return None
    kept = _spread(dataset.sizes["profile_snapshot"], MAX_PROFILES // dataset.sizes["station"])
    order = np.argsort(dataset.variables["profile_delay"].values)
    starts = _spread(len(order), MAX_DELAYS, endpoint=False)
    power = profile.values[kept][:, order]
    if len(starts) < len(order):
        power = np.fmax.reduceat(power, starts, axis=1)
    usable = np.isfinite(power) & (power > 0)
    if not usable.any():
        return None
    level = 10 * np.log10(np.where(usable, power, power[usable].min()))
    level -= level.max()
    floor = np.clip(np.quantile(level[usable][::7], 0.3), -PROFILE_RANGE_DB, -1)
    at = np.interp(
        dataset.variables["profile_snapshot"].values[kept], dataset["snapshot"], view.abscissa
    )
    delay, level = 1e9 * dataset["profile_delay"].values[order][starts], np.maximum(level, floor)
    while 1 < len(delay) < COARSE_DELAYS:
        delay, level = _with_midpoints(delay), _with_midpoints(level)
    return at, delay, level


def _with_midpoints(values: FloatArray) -> FloatArray:
    doubled = np.repeat(values, 2, axis=-1)
    return (doubled[..., 1:] + doubled[..., :-1]) / 2


def cell_edges(centres: FloatArray) -> FloatArray:
    """Bounds (n + 1,) halfway between ascending centres (n,)."""
    half = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    return np.r_[centres[:1] - half[0], centres[:-1] + half, centres[-1:] + half[-1]]


def _take(variable: xr.Variable, rows: IntArray) -> Any:
    """Ascending rows of a variable, which may lie on disk and be far larger than they are."""
    if not len(rows):
        return variable[:0].values
    groups = np.split(rows, np.flatnonzero(np.diff(rows // (16 * PIECE))) + 1)
    return np.concatenate([rows_of(variable, slice(g[0], g[-1] + 1))[g - g[0]] for g in groups])


def _spread(total: int, most: int, endpoint: bool = True) -> IntArray:
    if total <= most:
        return np.arange(total)
    return np.linspace(0, total - endpoint, most, endpoint=endpoint).astype(np.int64)


def _shown_rows(dataset: xr.Dataset, error: FloatArray) -> IntArray:
    count, most = dataset.variables["path_count"].values, MAX_SNAPSHOTS
    if len(count) <= most and count.sum() <= MAX_PATHS:
        return np.arange(len(count))
    scores = error, dataset.variables["ellipse_major"].values, dataset.variables["fit"].values
    worst = np.concatenate([np.argsort(-score)[:WORST_KEPT] for score in scores])
    while True:
        rows = np.union1d(_spread(len(count), most), worst)
        if count[rows].sum() <= MAX_PATHS or most <= 2:
            return rows
        most = max(2, int(0.9 * most))


def _abscissa(dataset: xr.Dataset) -> tuple[FloatArray, str]:
    time, index = dataset.variables["time"].values, dataset.variables["snapshot"].values
    if np.array_equal(time, index) or not (np.isfinite(time).all() and (np.diff(time) > 0).all()):
        return index.astype(float), "Snapshot"
    if abs(time[0]) > 10 * max(np.ptp(time), 100):
        return time - time[0], "Time since the first snapshot (s)"
    return time, "Time (s)"


def _track_colours(dataset: xr.Dataset) -> IntArray:
    sightings, power = (
        dataset.variables["track_sightings"].values,
        dataset.variables["track_power_db"].values,
    )
    colour = np.empty(len(sightings), np.uint8)
    brief = (sightings < BRIEF_TRACK) & (sightings.max(initial=0) > 3 * BRIEF_TRACK)
    colour[np.lexsort((-power - 10 * np.log10(sightings), brief))] = np.arange(len(colour)) % GREY
    colour[brief] = GREY
    return colour
