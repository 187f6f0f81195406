"""A campaign's channel model: path loss, large-scale parameters, clusters and stationarity."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..dtypes import BoolArray, FloatArray
from .moments import SPREADS
from .regression import FEWEST, Estimate, Fit, Pairs, cross_correlation, fit_linear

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
    estimate: Estimate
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

        def quantile(values: FloatArray, share: float) -> float:
            known = values[np.isfinite(values)]
            return float(np.quantile(known, share)) if len(known) else np.nan

        gain = rows["path_gain_db"] + 20 * np.log10(rows["distance"])
        others = 10 * np.log10(1 + np.nan_to_num(10 ** (-rows["k_factor_db"] / 10)))
        return cls(
            quantile((gain - others)[rows["los"] == 1], 0.5),
            quantile(gain[rows["located"] == 1], 0.9),
            quantile(rows["detection_limit_db"] - 10 * np.log10(rows["noise"]), 0.5),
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


@dataclass(frozen=True, eq=False)
class Group:
    """Snapshots that share a model.

    Attributes:
        rows: The statistics table's columns, and for each row the mobile's `x`, `y` and `z`, its
            `link`, whether that is an `uplink` and `calibrated`, and the link's `system_gain_db`
            and `reference_loss_db` (free space at 1 m on the scale of `path_loss`).
    """

    rows: Rows
    samples: dict[bytes, Pairs] = field(default_factory=dict)

    @cached_property
    def in_metres(self) -> bool:
        """Whether most have a position. Else distances are counted in snapshots, and not told."""
        return np.isfinite(self.rows["x"]).mean() > 1 / 2

    def pairs(self, known: BoolArray) -> Pairs:
        """Of the `known` snapshots. One without a position is near its neighbours in time."""
        if (key := known.tobytes()) not in self.samples:
            place: list[FloatArray] = [index := np.flatnonzero(known)]
            if self.in_metres:
                located = np.flatnonzero(np.isfinite(self.rows["x"]))
                place = [np.interp(index, located, self.rows[axis][located]) for axis in "xyz"]
            self.samples[key] = Pairs.of(np.transpose(place), self.rows["link"][known])
        return self.samples[key]

    def fit(self, values: FloatArray, *columns: FloatArray, lost: Any = False) -> Fit | None:
        """Of the `values` that are known, by default to a constant; None if they are too few."""
        known, design = np.isfinite(values), np.column_stack(columns or [np.ones(len(values))])
        heard = known & np.logical_not(lost)
        if heard.sum() < FEWEST or np.linalg.matrix_rank(design[heard], 1e-3) < design.shape[1]:
            return None
        return fit_linear(design[known], values[known], self.pairs(known), ~heard[known])

    def parameters(self) -> list[Parameter]:
        """The whole model."""
        varying: dict[str, tuple[FloatArray, Fit]] = {}
        found = [*self._path_loss(varying)]
        for name, (unit, values) in large_scale_parameters(self.rows).items():
            if fit := self.fit(values):
                found.append(Parameter(name, "mean", unit, fit.coefficients[0], fit.count))
                found += _variation(name, unit, fit)
                varying[name] = values, fit
        varying.pop("XPR", None)  # which TR 38.901 draws independently
        for (one, (first, a)), (other, (second, b)) in combinations(varying.items(), 2):
            if (known := np.isfinite(first + second)).sum() >= FEWEST:
                scales = np.array([a.scale, b.scale])
                rho = cross_correlation(first[known], second[known], scales, self.pairs(known))
                found.append(Parameter(f"{one} vs {other}", "correlation", "1", rho, known.sum()))
        for name, unit in MEANS.items():
            if fit := self.fit(self.rows[name]):
                mean = Estimate(*np.maximum(fit.coefficients[0], -np.inf if unit == "dB" else 0))
                found.append(Parameter(name, "mean", unit, mean, fit.count))
        found += self._lives()
        return [
            p for p in found if p.estimate.value > -np.inf and (self.in_metres or p.unit != "m")
        ]

    def _path_loss(self, varying: dict[str, tuple[FloatArray, Fit]]) -> Iterator[Parameter]:
        """Both models. The floating one's residuals are the shadow fading, and join `varying`."""
        (loss, lost), reference = path_loss(self.rows), self.rows["reference_loss_db"]
        distance = 10 * np.log10(np.where(np.isnan(loss), 1, self.rows["distance"]))
        level = "intercept" if self.rows["calibrated"].all() else "relative_intercept"
        close_in = self.fit(loss - reference, distance, lost=lost)
        floating = self.fit(loss, np.ones(len(loss)), distance, lost=lost)
        anchor = float(np.nanmean(reference)) if close_in else np.nan
        for name, fit in (("close_in", close_in), ("floating_intercept", floating)):
            if fit:
                first = fit.coefficients[0] if fit is floating else Estimate(anchor)
                yield Parameter(name, level, "dB", first, fit.count)
                yield Parameter(name, "exponent", "1", fit.coefficients[-1], fit.count)
                yield Parameter(name, "shadowing", "dB", fit.deviation, fit.count)
        if floating:  # in TR 38.901 a positive shadow fading means more power
            intercept, exponent = (each.value for each in floating.coefficients)
            varying["SF"] = np.where(lost, np.nan, intercept + exponent * distance - loss), floating
            yield from _variation("SF", "dB", floating)

    def _lives(self) -> Iterator[Parameter]:
        """A mean life is all exposure over all births, which allows for lives that are cut off."""
        rows, step = self.rows, self.rows["speed"] * self.rows["time_step"]
        for name, unit, exposure, births in (
            ("cluster_lifetime", "s", rows["clusters"] * rows["time_step"], rows["new_clusters"]),
            ("cluster_life_distance", "m", rows["clusters"] * step, rows["new_clusters"]),
            ("stationarity_distance", "m", step, rows["new_region"]),
        ):
            known = np.isfinite(exposure + births)
            total, events = exposure[known].sum(), births[known].sum()
            if total > 0 and events and (fit := self.fit(births - exposure * events / total)):
                factor = np.exp(fit.coefficients[0].high * fit.count / events)
                life = Estimate(*total / events * factor ** np.r_[0, -1, 1])
                yield Parameter(name, "mean", unit, life, fit.count)


def _variation(name: str, unit: str, fit: Fit) -> list[Parameter]:
    return [
        Parameter(name, "deviation", unit, fit.deviation, fit.count),
        Parameter(name, "decorrelation_distance", "m", fit.decorrelation, fit.count),
    ]
