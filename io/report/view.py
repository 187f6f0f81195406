"""The part of the results that is drawn, on the page and in the figures alike."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.geometry import confidence_ellipse

from ..columns import PAIRS, path_rows
from ..summary import truth_errors

# With these limits the page stays near 8 MB, and a chart has several points to a pixel.
MAX_SNAPSHOTS = 10_000
MAX_PATHS = 60_000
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
    """

    dataset: xr.Dataset
    rows: IntArray
    paths: IntArray
    owner: IntArray
    abscissa: FloatArray
    abscissa_label: str
    track_colour: IntArray

    def __getitem__(self, name: str) -> FloatArray:
        """The shown part of a variable; NaN if the results lack it."""
        if name not in self.dataset.variables:
            return np.full(len(self.rows), np.nan)
        variable = self.dataset.variables[name]
        return variable.values[self.paths if variable.dims == ("path",) else self.rows]

    @property
    def path_colour(self) -> IntArray:
        """Each shown path's place in `PALETTE`."""
        return self.track_colour[
            np.searchsorted(self.dataset.variables["track"].values, self["path_track"])
        ]

    @property
    def bounce_ellipse(self) -> FloatArray:
        """The horizontal 95 % ellipse of each shown path's bounce point, (shown path, 3)."""
        covariance = np.zeros((len(self.paths), 3, 3))
        for pair, (i, j) in PAIRS.items():
            covariance[:, i, j] = self[f"bounce_cov_{pair}"]
        return confidence_ellipse(covariance)


def view_of(dataset: xr.Dataset) -> View:
    """Choose what is drawn."""
    rows, row_of_path = _shown_rows(dataset), path_rows(dataset)
    paths = np.flatnonzero(np.isin(row_of_path, rows))
    owner = np.searchsorted(rows, row_of_path[paths])
    return View(dataset, rows, paths, owner, *_abscissa(dataset), _track_colours(dataset))


def status_spans(view: View) -> dict[str, FloatArray]:
    """For each status, the stretches (span, 2) of the abscissa in which any snapshot has it."""
    status, edges = view.dataset.variables["status"].values, cell_edges(view.abscissa)
    starts = _spread(len(status), STATUS_BINS, endpoint=False)
    spans = {}
    for name in sorted(set(status.tolist()), key=lambda name: (name != "ok", name)):
        present = np.logical_or.reduceat(status == name, starts)
        changes = np.flatnonzero(np.diff(present, prepend=False, append=False))
        spans[name] = edges[np.r_[starts, len(status)][changes]].reshape(-1, 2)
    return spans


def profile_image(view: View) -> tuple[FloatArray, FloatArray, FloatArray] | None:
    """The measured profile: abscissa (m,), delay in ns (d,), and dB below the peak (m, d)."""
    dataset = view.dataset
    if "delay_profile" not in dataset or min(dataset["delay_profile"].shape) == 0:
        return None
    kept = _spread(dataset.sizes["profile_snapshot"], MAX_PROFILES)
    order = np.argsort(dataset.variables["profile_delay"].values)
    starts = _spread(len(order), MAX_DELAYS, endpoint=False)
    power = dataset.variables["delay_profile"].values[kept][:, order]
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


def _spread(total: int, most: int, endpoint: bool = True) -> IntArray:
    if total <= most:
        return np.arange(total)
    return np.linspace(0, total - endpoint, most, endpoint=endpoint).astype(np.int64)


def _shown_rows(dataset: xr.Dataset) -> IntArray:
    count, most = dataset.variables["path_count"].values, MAX_SNAPSHOTS
    if len(count) <= most and count.sum() <= MAX_PATHS:
        return np.arange(len(count))
    scores = (
        truth_errors(dataset)[0],
        dataset.variables["ellipse_major"].values,
        dataset.variables["fit"].values,
    )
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
