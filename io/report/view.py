"""The part of the results that is drawn, on the page and in the figures alike."""

from typing import Any

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.geometry import confidence_ellipse

from ..results.columns import ELLIPSE, PAIRS, ROUTE, VARIABLES, covariances, read, station_names
from ..results.dataset import results_settings
from ..results.link_pieces import station_moves
from ..results.links import station_index
from ..results.map_columns import stored_surfaces
from ..results.summary import runs_of, status_masks, truth_errors

# With these limits the page stays near 8 MB, and a chart has several points to a pixel.
MAX_SNAPSHOTS = 10_000
MAX_PATHS = 60_000
MAX_LANDMARKS = 2_000
MAX_PROFILES, MAX_DELAYS = 2_048, 512
COARSE_DELAYS = 128  # a profile with fewer is interpolated, or its cells show as steps
STATUS_BINS = 4_000
WORST_KEPT = 30  # of each kind of outlier, so that thinning hides none of the worst
PROFILE_RANGE_DB = 60  # below the strongest cell; weaker ones get the lightest shade
READ_ROWS = 1 << 19  # of a variable on disk at a time
BRIEF_TRACK = 3  # sightings; shorter tracks of a long campaign are grey

PALETTE = (
    "#d1495b", "#0072b2", "#e69f00", "#009e73", "#8e5ac8", "#17becf",
    "#b5651d", "#e377c2", "#7a9a01", "#3d4ec7", "#9aa3ad",
)  # fmt: skip
GREY = len(PALETTE) - 1
POSITION_COLOUR, SMOOTH_COLOUR, TRUTH_COLOUR = "#1f6fb5", "#e8710a", "#1c2733"
COLOURS = {"position": POSITION_COLOUR, "smooth": SMOOTH_COLOUR, "truth": TRUTH_COLOUR}
COLOURS["plan"] = "#c5cbd3"


class View:
    """Evenly spread snapshots of aligned results, with the paths of all stations or of one.

    Attributes:
        dataset: The whole results.
        rows: The snapshots that are drawn, (shown,).
        paths: Their paths, (shown path,).
        owner: Each such path's place in `rows`, (shown path,).
        abscissa: Time in s, or the index where times do not ascend, of all snapshots.
        abscissa_label: Which of the two it is.
        track_colour: Each track's place in `PALETTE`, (track,).
        path_colour: Likewise, (shown path,).
        errors: Of all snapshots, for the prefixes "" and "smooth_".
    """

    def __init__(self, dataset: xr.Dataset, station: str | None = None) -> None:
        self.dataset, count = dataset, read(dataset, "path_count")
        self.errors = {prefix: truth_errors(dataset, prefix) for prefix in ("", "smooth_")}
        rows = self.rows = _shown_rows(dataset, self.errors[""].length)
        owner = self.owner = np.repeat(np.arange(len(rows)), count[rows])
        self.paths = np.arange(len(owner)) + (count.cumsum()[rows] - count[rows].cumsum())[owner]
        if station is not None:
            own = np.nan_to_num(self["path_station"]) == station_index(dataset, station)
            self.paths, self.owner = self.paths[own], owner[own]
        self.abscissa, self.abscissa_label = _abscissa(dataset)
        self.track_colour = _track_colours(dataset)
        self.path_colour = self.colours(self["path_track"])

    def __getitem__(self, name: str) -> Any:
        """The shown part of a variable; NaN if the results lack it."""
        rows = self.paths if VARIABLES[name].dimensions == ("path",) else self.rows
        if name not in self.dataset or not len(rows):
            return np.full(len(rows), np.nan)
        if rows[-1] < READ_ROWS:
            return read(self.dataset, name, slice(rows[-1] + 1))[rows]
        groups = np.split(rows, np.flatnonzero(np.diff(rows // READ_ROWS)) + 1)
        return np.concatenate(
            [read(self.dataset, name, slice(g[0], g[-1] + 1))[g - g[0]] for g in groups]
        )

    def stacked(self, prefix: str, names: Any) -> FloatArray:
        """Those of several variables side by side."""
        return np.stack([self[prefix + name] for name in names], axis=-1)

    def colours(self, tracks: IntArray) -> IntArray:
        """The places in `PALETTE` of the tracks with these numbers."""
        return self.track_colour[np.searchsorted(read(self.dataset, "track"), tracks)]


def map_layers(view: View) -> dict[str, Any]:
    """What the map shows. Most layers have an `x`, a `y` and an `ellipse` for each point."""
    dataset, single = view.dataset, np.flatnonzero(np.isfinite(view["bounce_x"]))
    layers: dict[str, Any] = {
        name: {axis: view[prefix + axis] for axis in "xyz"}
        for name, prefix in (("position", ""), ("smooth", "smooth_"), ("truth", "true_"))
    }
    for name, prefix in (("position", ""), ("smooth", "smooth_")):
        layers[name]["ellipse"] = view.stacked(prefix, ELLIPSE).astype("f4")
    level = view.stacked("bounce_cov_", PAIRS[:4])[single][:, [[0, 1], [1, 3]]]
    layers["bounce"] = {axis: view[f"bounce_{axis}"][single] for axis in "xy"}
    layers["bounce"] |= {"path": single, "ellipse": confidence_ellipse(level).astype("f4")}
    kept = np.argsort(-read(dataset, "landmark_sightings"), kind="stable")[:MAX_LANDMARKS]
    marks = {name: read(dataset, f"landmark_{name}")[kept] for name in ("x", "y", "track")}
    layers["landmarks"] = marks | {
        "ellipse": confidence_ellipse(covariances(dataset, "landmark_")[kept]),
        "anchor": read(dataset, "landmark_kind")[kept] == "virtual_anchor",
        "colour": view.colours(marks["track"]),
    }
    planes, met = stored_surfaces(dataset.variables), np.nan_to_num(view.stacked("", ROUTE), nan=-1)
    layers["surfaces"] = {name: getattr(planes, name) for name in ("kind", "corners", "normal")}
    layers["surfaces"]["met"] = met.astype(int)
    walls: Any = results_settings(dataset).localization.floor_plan
    lines = np.reshape([(*wall[:4], np.nan, np.nan) for wall in walls], (-1, 2))
    return layers | {"plan": {"x": lines[:, 0], "y": lines[:, 1]}, "stations": _sites(view)}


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
    name = "link_delay_profile" if "link_delay_profile" in dataset else "delay_profile"
    rows = station if name.startswith("link") else ...  # else the first station's alone
    if name not in dataset or (rows is ... and station) or not dataset.variables[name].size:
        return None
    kept = _spread(dataset.sizes["profile_snapshot"], MAX_PROFILES // dataset.sizes["station"])
    order = np.argsort(delay := read(dataset, "profile_delay"))
    starts = _spread(len(order), MAX_DELAYS, endpoint=False)
    power = read(dataset, name, rows)[kept].take(order, axis=1)
    if len(starts) < len(order):
        power = np.fmax.reduceat(power, starts, axis=1)
    usable = np.isfinite(power) & (power > 0)
    if not usable.any():
        return None
    level = 10 * np.log10(np.where(usable, power, power[usable].min()))
    level -= level.max()
    floor = np.clip(np.quantile(level[usable][::7], 0.3), -PROFILE_RANGE_DB, -1)
    at = np.interp(
        read(dataset, "profile_snapshot")[kept], read(dataset, "snapshot"), view.abscissa
    )
    delay, level = 1e9 * delay[order][starts], np.maximum(level, floor)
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


def _sites(view: View) -> list[dict[str, Any]]:
    """Each station as estimated, and the azimuth it is `facing`; one row if it stands still."""
    (shift, turn), sites = station_moves(view.dataset), []
    places, ahead = view["link_position"] + shift, (turn @ view["link_rotation"])[..., 0]
    poses = np.dstack([places, np.arctan2(ahead[..., 1], ahead[..., 0])]).swapaxes(0, 1)
    used = read(view.dataset, "station_status") == "ok"
    for name, pose, own in zip(station_names(view.dataset), poses, used.tolist(), strict=True):
        known = pose[np.isfinite(pose[:, :3]).all(1)]
        pose = known[:1] if len(known) and not (np.ptp(known, axis=0) > 0).any() else pose
        label = (name or "Base station") + ("" if own else " (not used)")
        sites.append(
            dict(zip(("x", "y", "z", "facing"), pose.T, strict=True), label=label, used=own)
        )
    return sites


def _spread(total: int, most: int, endpoint: bool = True) -> IntArray:
    if total <= most:
        return np.arange(total)
    return np.linspace(0, total - endpoint, most, endpoint=endpoint).astype(np.int64)


def _shown_rows(dataset: xr.Dataset, error: FloatArray) -> IntArray:
    count, most = read(dataset, "path_count"), MAX_SNAPSHOTS
    if len(count) <= most and count.sum() <= MAX_PATHS:
        return np.arange(len(count))
    scores = error, read(dataset, "ellipse_major"), read(dataset, "fit")
    worst = np.concatenate([np.argsort(-score)[:WORST_KEPT] for score in scores])
    while True:
        rows = np.union1d(_spread(len(count), most), worst)
        if count[rows].sum() <= MAX_PATHS or most <= 2:
            return rows
        most = max(2, int(0.9 * most))


def _abscissa(dataset: xr.Dataset) -> tuple[FloatArray, str]:
    time, index = read(dataset, "time"), read(dataset, "snapshot")
    if np.array_equal(time, index) or not (np.isfinite(time).all() and (np.diff(time) > 0).all()):
        return index.astype(float), "Snapshot"
    if abs(time[0]) > 10 * max(np.ptp(time), 100):
        return time - time[0], "Time since the first snapshot (s)"
    return time, "Time (s)"


def _track_colours(dataset: xr.Dataset) -> IntArray:
    sightings, power = read(dataset, "track_sightings"), read(dataset, "track_power_db")
    colour = np.empty(len(sightings), np.uint8)
    brief = (sightings < BRIEF_TRACK) & (sightings.max(initial=0) > 3 * BRIEF_TRACK)
    colour[np.lexsort((-power - 10 * np.log10(sightings), brief))] = np.arange(len(colour)) % GREY
    colour[brief] = GREY
    return colour
