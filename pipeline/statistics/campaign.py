"""A campaign's channel model: path loss, large-scale parameters, clusters and stationarity."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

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
SHADOW_DB = 6.0  # below free space: a knife edge takes this much at the edge of its shadow
VAGUE_DISTANCE = 0.2  # its relative deviation from which it would add 2 dB to the shadowing


class Parameter(NamedTuple):
    """One number of the model, and how many snapshots it rests on."""

    parameter: str
    statistic: str
    unit: str
    estimate: Estimate
    snapshots: int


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
        strongest: The same for the channel's gain in its best snapshots.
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
            quantile(gain, 0.9),
            quantile(rows["detection_limit_db"] - rows["noise_db"], 0.5),
            quantile(rows["distance"], 1),
        )

    def completed(self, rows: Rows) -> dict[str, FloatArray]:
        """The limit where no path showed it, and `los` 0 where all is too weak for a direct path."""
        limit = rows["detection_limit_db"]
        limit = np.where(np.isnan(rows["path_gain_db"]), rows["noise_db"] + self.limit, limit)
        distance = np.where(np.isnan(rows["distance"]), self.farthest, rows["distance"])
        most = np.fmax(rows["path_gain_db"], limit) + 20 * np.log10(distance)
        shadowed = most < (self.strongest if np.isnan(self.direct) else self.direct) - SHADOW_DB
        los = np.where(np.isnan(rows["los"]) & shadowed, 0, rows["los"])
        return {"detection_limit_db": limit, "los": los}


def channel_parameters(rows: Rows) -> Iterator[Parameter]:
    """The model of one group of snapshots.

    Args:
        rows: The statistics table's columns, and for each row its `link`, whether that is an
            `uplink` and `calibrated`, its `system_gain_db` and `reference_loss_db` (free space at
            1 m on the scale of `path_loss`), and the mobile's `place` (row, 3).
    """
    located = np.isfinite(rows["place"]).all(1)
    in_metres = located.mean() > 1 / 2  # else distances are counted in snapshots, and not reported
    place = rows["place"] if in_metres else np.arange(len(located))[:, None]
    if in_metres:  # a snapshot without a position is near its neighbours in time
        index = np.arange(len(place))
        place = np.transpose([np.interp(index, index[located], axis) for axis in place[located].T])
    samples: dict[bytes, Pairs] = {}

    def pairs_of(known: BoolArray) -> Pairs:
        if (key := known.tobytes()) not in samples:
            samples[key] = Pairs.of(place[known], rows["link"][known])
        return samples[key]

    def fitted(
        values: FloatArray, *columns: FloatArray, lost: BoolArray | None = None
    ) -> Fit | None:
        known, design = np.isfinite(values), np.column_stack(columns or [np.ones(len(values))])
        heard = known if lost is None else known & ~lost
        if heard.sum() < FEWEST or np.linalg.matrix_rank(design[heard], 1e-3) < design.shape[1]:
            return None
        return fit_linear(
            design[known], values[known], pairs_of(known), None if lost is None else lost[known]
        )

    def listed(
        name: str, values: FloatArray, **statistics: tuple[str, Estimate]
    ) -> Iterator[Parameter]:
        for statistic, (unit, estimate) in statistics.items():
            if np.isfinite(estimate.value) and (in_metres or unit != "m"):
                yield Parameter(name, statistic, unit, estimate, int(np.isfinite(values).sum()))

    (loss, lost), series = path_loss(rows), large_scale_parameters(rows)
    decades = 10 * np.log10(np.where(np.isnan(loss), 1, rows["distance"]))
    level = "intercept" if rows["calibrated"].all() else "relative_intercept"
    if fit := fitted(excess := loss - rows["reference_loss_db"], decades, lost=lost):
        yield from listed(
            "close_in",
            excess,
            **{level: ("dB", Estimate(np.nanmean(rows["reference_loss_db"])))},
            exponent=("1", fit.coefficients[0]),
            shadowing=("dB", fit.deviation),
        )
    residuals: dict[str, tuple[FloatArray, float]] = {}
    if fit := fitted(loss, np.ones(len(loss)), decades, lost=lost):
        intercept, exponent = fit.coefficients
        yield from listed(
            "floating_intercept",
            loss,
            **{level: ("dB", intercept)},
            exponent=("1", exponent),
            shadowing=("dB", fit.deviation),
        )
        yield from listed(
            "SF",
            loss,
            deviation=("dB", fit.deviation),
            decorrelation_distance=("m", fit.decorrelation),
        )
        # In TR 38.901 a positive shadow fading means more power.
        residuals["SF"] = (
            np.where(lost, np.nan, intercept.value + exponent.value * decades - loss),
            fit.scale,
        )
    for name, (unit, values) in series.items():
        if fit := fitted(values):
            yield from listed(
                name,
                values,
                mean=(unit, fit.coefficients[0]),
                deviation=(unit, fit.deviation),
                decorrelation_distance=("m", fit.decorrelation),
            )
            residuals[name] = values, fit.scale
    residuals.pop("XPR", None)  # which TR 38.901 draws independently
    for one, other in combinations(residuals, 2):
        (first, second), scales = zip(residuals[one], residuals[other], strict=True)
        if (known := np.isfinite(first + second)).sum() >= FEWEST:
            estimate = cross_correlation(
                first[known], second[known], np.array(scales), pairs_of(known)
            )
            yield from listed(f"{one} vs {other}", first + second, correlation=("1", estimate))
    for name, unit in MEANS.items():
        if fit := fitted(rows[name]):
            mean = Estimate(*np.maximum(fit.coefficients[0], -np.inf if unit == "dB" else 0))
            yield from listed(name, rows[name], mean=(unit, mean))
    # A mean life is all exposure over all births, which allows for lives that the route cuts off.
    for name, unit, exposure, births in (
        ("cluster_lifetime", "s", rows["clusters"] * rows["time_step"], rows["new_clusters"]),
        ("cluster_life_distance", "m", rows["clusters"] * rows["step"], rows["new_clusters"]),
        ("stationarity_distance", "m", rows["step"], rows["new_region"]),
    ):
        known = np.isfinite(exposure + births)
        total, events = exposure[known].sum(), births[known].sum()
        if total > 0 and events and (fit := fitted(misfit := births - exposure * events / total)):
            factor = np.exp(fit.coefficients[0].high * known.sum() / events)
            yield from listed(
                name, misfit, mean=(unit, Estimate(*total / events * factor ** np.r_[0, -1, 1]))
            )
