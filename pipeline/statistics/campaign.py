"""A campaign's channel model: path loss, large-scale parameters, clusters and stationarity."""

from collections.abc import Iterator, Mapping
from itertools import combinations, compress
from typing import Any, NamedTuple

import numpy as np

from ..dtypes import BoolArray, FloatArray
from ..metrics.positions import quantile
from .moments import SPREADS
from .regression import AROUND, FEWEST, Fit, Pairs, cross_correlations, fit_linear

Rows = Mapping[str, FloatArray]  # columns with a row for each snapshot, link by link

# TR 38.901's names. Its departures are the station's, also where the mobile transmits.
ANGULAR = ("lgASD", "lgZSD", "lgASA", "lgZSA")
MEANS = {
    "doppler_spread": "Hz",
    "coherence_bandwidth": "Hz",
    "diffuse_share": "1",
    "diffuse_decay_time": "s",
    "clusters": "1",
    **{f"cluster_{name}": "s" if name == "delay_spread" else "rad" for name in SPREADS},
    "dynamic_range_db": "dB",
}
VAGUE_GAIN_DB = 5.0  # a deviation as large as the shadowing that is to be measured
SHADOW_DB = 6.0  # below free space: a knife edge takes this much at the edge of its shadow
VAGUE_DISTANCE = 0.2  # its relative deviation from which it would add 2 dB to the shadowing


class Parameter(NamedTuple):
    """One number of the model, and how many snapshots it rests on."""

    parameter: str
    statistic: str
    unit: str
    estimate: FloatArray  # its value, and the ends of its confidence interval
    snapshots: int


def conditions(rows: Rows) -> dict[str, BoolArray]:
    """The snapshots with and without a line of sight; and all, if that is not known of some.

    Those that gave nothing, or a gain that says nothing, are in none.
    """
    usable = np.isfinite(np.fmax(rows["path_gain_db"], rows["detection_limit_db"]))
    usable &= ~(rows["path_gain_db_std"] > VAGUE_GAIN_DB)
    chosen = {"los": rows["los"] == 1, "nlos": rows["los"] == 0}
    chosen["all"] = np.isnan(rows["los"][usable]).any()
    return {name: own & usable for name, own in chosen.items() if (own & usable).any()}


def large_scale_parameters(rows: Rows) -> dict[str, tuple[str, FloatArray]]:
    """Each one's unit and its values on TR 38.901's scale, but for the shadow fading."""
    delay, *angles = (np.where(rows[name] > 0, rows[name], np.nan) for name in SPREADS)
    downlink = np.log10(np.degrees(np.where(rows["uplink"], np.roll(angles, 2, 0), angles)))
    values = {"lgDS": ("log10(s)", np.log10(delay))}
    values |= {name: ("log10(deg)", own) for name, own in zip(ANGULAR, downlink, strict=True)}
    return values | {"K": ("dB", rows["k_factor_db"]), "XPR": ("dB", rows["xpr_db"])}


def path_loss(rows: Rows) -> tuple[FloatArray, BoolArray]:
    """In dB, NaN without a distance; and where it is only a lower bound, as the noise hid all."""
    lost = np.isnan(rows["path_gain_db"])
    gain = np.where(lost, rows["detection_limit_db"], rows["path_gain_db"])
    placed = (rows["distance"] > 0) & ~(rows["distance_std"] > VAGUE_DISTANCE * rows["distance"])
    return np.where(placed, rows["system_gain_db"] - gain, np.nan), lost


class Levels(NamedTuple):
    """What a link's snapshots as a whole say of its levels, in dB; NaN where they say nothing.

    Attributes:
        direct: The direct path's gain, taken back to 1 m as in free space.
        strongest: The same for the channel's gain in the best snapshots that it located.
        limit: The detection limit over the noise variance.
        farthest: The longest distance, m.
    """

    direct: float
    strongest: float
    limit: float
    farthest: float

    @classmethod
    def of(cls, rows: Rows) -> "Levels":
        """From one link's rows."""
        gain = rows["path_gain_db"] + 20 * np.log10(
            np.where(rows["distance"], rows["distance"], np.nan)
        )
        others = 10 * np.log10(1 + np.nan_to_num(10 ** (-rows["k_factor_db"] / 10)))
        return cls(
            quantile((gain - others)[rows["los"] == 1]),
            quantile(gain[rows["located"] == 1], 0.9),
            quantile(rows["detection_limit_db"] - 10 * np.log10(rows["noise"])),
            quantile(rows["distance"], 1),
        )

    @np.errstate(all="ignore")
    def completed(self, rows: Rows) -> dict[str, FloatArray]:
        """The limit where no path showed it, and `los` 0 where no path is strong enough."""
        limit = rows["detection_limit_db"]
        limit = np.where(
            np.isnan(rows["path_gain_db"]), 10 * np.log10(rows["noise"]) + self.limit, limit
        )
        distance = np.where(np.isnan(rows["distance"]), self.farthest, rows["distance"])
        most = np.fmax(rows["path_gain_db"], limit) + 20 * np.log10(distance)
        shadowed = most < np.where(np.isnan(self.direct), self.strongest, self.direct) - SHADOW_DB
        los = np.where(np.isnan(rows["los"]) & shadowed, 0, rows["los"])
        return {"detection_limit_db": limit, "los": los}


def channel_model(rows: Rows) -> list[Parameter]:
    """The model that some snapshots share.

    Args:
        rows: The statistics table's columns, and for each row the mobile's `x`, `y` and `z`, its
            `link`, whether that is an `uplink` and `calibrated`, and the link's `system_gain_db`
            and `reference_loss_db` (free space at 1 m on the scale of `path_loss`).
    """
    # A snapshot without a position is near its neighbours in time. If most lack one, distances
    # are counted in snapshots, and are not told.
    index, located = np.arange(len(rows["x"])), np.isfinite(rows["x"])
    place: list[Any] = [index]
    if in_metres := located.mean() > 1 / 2:
        place = [np.interp(index, index[located], rows[axis][located]) for axis in "xyz"]
    pairs = Pairs.of(np.transpose(place), rows["link"])
    varying: dict[str, tuple[FloatArray, float]] = {}  # a parameter's values, and their scale
    found, large, lives = [*_path_loss(rows, pairs, varying)], large_scale_parameters(rows), {}
    series = large | {name: (unit, rows[name]) for name, unit in MEANS.items()}
    # A mean life is all exposure over all births, which allows for lives that are cut off.
    step = rows["speed"] * rows["time_step"]
    for name, unit, exposure, births in (
        ("cluster_lifetime", "s", rows["clusters"] * rows["time_step"], rows["new_clusters"]),
        ("cluster_life_distance", "m", rows["clusters"] * step, rows["new_clusters"]),
        ("stationarity_distance", "m", step, rows["new_region"]),
    ):
        known = np.isfinite(exposure + births)
        if (total := exposure[known].sum()) > 0 and (events := births[known].sum()):
            series[name] = unit, births - exposure * events / total
            lives[name] = total / events, events
    for name, fit in _fits({name: values for name, (_, values) in series.items()}, pairs).items():
        (unit, values), mean = series[name], fit.coefficients[0]
        if name in lives:
            mean = lives[name][0] * np.exp(mean[2] * fit.snapshots / lives[name][1]) ** AROUND
        elif name in MEANS and unit != "dB":
            mean = mean.clip(0)
        found.append(Parameter(name, "mean", unit, mean, fit.snapshots))
        if name in large:
            found += _variation(name, unit, fit)
            varying[name] = values, fit.scale
    varying.pop("XPR", None)  # which TR 38.901 draws independently
    if both := list(combinations(varying, 2)):
        values = np.array([(varying[a][0], varying[b][0]) for a, b in both])
        scales = np.array([(varying[a][1], varying[b][1]) for a, b in both])
        for n, rho in enumerate(cross_correlations(values, scales, pairs)):
            if (count := np.isfinite(values[n].sum(0)).sum()) >= FEWEST:
                found.append(Parameter(" vs ".join(both[n]), "correlation", "1", rho, count))
    return [p for p in found if p.estimate[0] > -np.inf and (in_metres or p.unit != "m")]


def _fits(series: Rows, pairs: Pairs, *columns: FloatArray, lost: Any = False) -> dict[str, Fit]:
    """Of the `series` that have enough values; by default each is fitted to a constant."""
    values = np.array([*series.values()])
    design, heard = np.column_stack(columns or [np.ones(values.shape[1])]), ~np.array(lost)
    heard = heard & np.isfinite(values)
    spanned = np.linalg.eigvalsh(design.T * heard[:, None] @ design)[:, 0] > 1e-6
    if not (kept := spanned & (heard.sum(1) >= FEWEST)).any():
        return {}
    return dict(
        zip(compress(series, kept), fit_linear(design, values[kept], pairs, lost), strict=True)
    )


def _path_loss(
    rows: Rows, pairs: Pairs, varying: dict[str, tuple[FloatArray, float]]
) -> Iterator[Parameter]:
    """Both models. The floating one's residuals are the shadow fading, and join `varying`."""
    (loss, lost), reference = path_loss(rows), rows["reference_loss_db"]
    distance = 10 * np.log10(np.where(np.isnan(loss), 1, rows["distance"]))
    level = "intercept" if rows["calibrated"].all() else "relative_intercept"
    fits = _fits({"close_in": loss - reference}, pairs, distance, lost=lost)
    fits |= _fits({"floating_intercept": loss}, pairs, np.ones(len(loss)), distance, lost=lost)
    for name, fit in fits.items():
        *first, exponent = fit.coefficients
        intercept = first[0] if first else np.array([np.nanmean(reference), np.nan, np.nan])
        yield Parameter(name, level, "dB", intercept, fit.snapshots)
        yield Parameter(name, "exponent", "1", exponent, fit.snapshots)
        yield Parameter(name, "shadowing", "dB", fit.deviation, fit.snapshots)
        if first:  # in TR 38.901 a positive shadow fading means more power
            fading = np.where(lost, np.nan, intercept[0] + exponent[0] * distance - loss)
            varying["SF"] = fading, fit.scale
            yield from _variation("SF", "dB", fit)


def _variation(name: str, unit: str, fit: Fit) -> list[Parameter]:
    return [
        Parameter(name, "deviation", unit, fit.deviation, fit.snapshots),
        Parameter(name, "decorrelation_distance", "m", fit.decorrelation, fit.snapshots),
    ]
