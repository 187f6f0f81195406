"""From one recorded snapshot to its paths, by any of the methods."""

import cmath
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray
from ..errors import InputError
from ..paths.estimate import PathEstimate
from ..records import changed
from ..settings import EstimationSettings
from ..sounder.channel_model import axis_factors, synthesize_channel
from ..sounder.parameters import DELAY, FREQUENCIES
from ..sounder.pattern import PatternArray
from ..sounder.sounder import Sounder
from .ambiguity import mark_paths
from .bearings import estimate_bearings
from .esprit.precorrection import correction_for
from .esprit.selection import check_sounder
from .missing_entries import estimate_around_holes
from .ml.estimator import estimate_ml
from .ml.noise.levels import chance_excess
from .screening import Prepared, prepare_snapshot

CHANCE = 1e-3  # probability that noise alone counts as unexplained power
Estimator = Callable[
    [ComplexArray, BoolArray, Sounder, EstimationSettings, float | None], PathEstimate
]


def estimate_paths(
    snapshot: ComplexArray,
    sounder: Sounder,
    settings: EstimationSettings | None = None,
    *,
    noise_variance: float | None = None,
    previous: PathEstimate | None = None,
) -> PathEstimate:
    """As `beamtrack.pipeline.estimate_paths`, but no fault is mended and no squint is sought."""
    settings = settings or EstimationSettings()
    check_method(sounder, settings)
    prepared = prepare_snapshot(snapshot, sounder)
    return estimate_prepared(prepared, sounder, settings, noise_variance, previous)


def estimate_prepared(
    prepared: Prepared,
    sounder: Sounder,
    settings: EstimationSettings,
    noise_variance: float | None,
    previous: PathEstimate | None = None,
) -> PathEstimate:
    """`estimate_paths` after `prepare_snapshot`, for a method that has been checked."""
    if (prepared.holed is not None or prepared.clipped is not None) and not sounder.incoherent:

        def whole(filled: ComplexArray, noisy: float, least: float) -> PathEstimate:
            again = replace(prepare_snapshot(filled, sounder), holed=None)
            noise = max((noise_variance or 0) * noisy, least)
            return estimate_prepared(again, sounder, settings, noise, previous)

        return estimate_around_holes(prepared, sounder, settings.squint, whole)
    if prepared.status != "ok":
        return PathEstimate(status=prepared.status)
    noise = noise_variance / prepared.scale**2 if noise_variance else None
    estimator: Estimator = _estimate_ideal
    if settings.method == "ml":
        sounder = prepared.recorded_by(sounder)
        forecast = None if previous is None else previous.forecast
        estimator = partial(estimate_ml, forecast=forecast, scale=prepared.scale)
        if sounder.incoherent == "subcarriers":
            estimator = estimate_bearings
        elif sounder.curved:
            from .exact.estimator import estimate_exactly  # plane waves start quicker without it

            estimator = partial(estimate_exactly, previous=previous)
    elif prepared.dead:  # ESPRIT needs every port
        return PathEstimate(status="invalid")
    try:
        with np.errstate(all="ignore"):
            estimate = estimator(prepared.data, prepared.usable, sounder, settings, noise)
            delays = estimate.omega[:, DELAY].tolist() if sounder.observable[DELAY] else []
            if not all(map(cmath.isfinite, estimate.gain.ravel().tolist() + delays)):
                return PathEstimate(status="failed")
            if delays:
                estimate = mark_paths(estimate, sounder, prepared.usable)
    except np.linalg.LinAlgError:
        return PathEstimate(status="failed")
    return _in_recorded_units(estimate, sounder, prepared.scale, _explained(estimate, prepared))


def check_method(sounder: Sounder, settings: EstimationSettings) -> None:
    """Refuse a method that cannot work with this sounder."""
    if settings.method != "ml":
        if need := _unmet_need(sounder):
            raise InputError(f"the method {settings.method} needs {need}: use the method ml")
        check_sounder(correction_for(sounder).sounder, settings)
    elif settings.squint and sounder.carrier_frequency is None:
        raise InputError("squint is on but the carrier is not known: give carrier_frequency")
    elif settings.squint and any(isinstance(array, PatternArray) for array in sounder.arrays):
        raise InputError("squint needs the elements' positions, which a pattern hides: turn it off")


def _unmet_need(sounder: Sounder) -> str | None:
    """What the shift invariance of five-dimensional ESPRIT needs and this sounder lacks."""
    mixed = (sounder.coupling_tx, sounder.coupling_rx, sounder.port_gain_tx, sounder.port_gain_rx)
    needs = {
        "uniform arrays with a beam matrix for each axis": sounder.uniform,
        "all port pairs sounded at once, without port_time": not sounder.layout.doppler,
        "one phase reference for all ports and subcarriers": sounder.incoherent is None,
        "every port, and some are dead": not sounder.dead_tx + sounder.dead_rx,
        "arrays without coupling or port gains": all(matrix is None for matrix in mixed),
    }
    return next((need for need, met in needs.items() if not met), None)


def _estimate_ideal(
    data: ComplexArray,
    usable: BoolArray,
    sounder: Sounder,
    settings: EstimationSettings,
    noise: float | None,
) -> PathEstimate:
    """One of the paper's estimators, on data from which the calibration has been taken out."""
    from .esprit.matrix import estimate_esprit  # the default method starts quicker without it

    estimator = estimate_esprit
    if settings.method == "tensor":
        from .esprit.tensor import estimate_tensor  # TensorLy takes a second to import

        estimator = estimate_tensor
    correction = correction_for(sounder)
    ideal, calibrated = correction.sounder, correction.response is not None
    corrected = correction.apply(data)
    estimate = estimator(corrected, usable, ideal, settings, None if calibrated else noise)
    if len(estimate.gain) == 0:
        return estimate
    model = synthesize_channel(sounder, estimate.omega, estimate.gain)
    model[..., ~usable] = 0
    entries = data[..., 0].size * usable.sum()
    power = np.vdot(model, model).real / entries
    model -= data
    left = np.vdot(model, model).real / entries
    thermal = noise or estimate.noise_variance
    if calibrated and not noise:  # the estimator saw the noise after the correction
        change = (
            np.linalg.norm(correction.apply(model)) ** 2 / corrected[..., 0].size / usable.sum()
        )
        thermal *= left / max(change, 1e-300)
    return replace(
        _strongest_first(estimate, sounder),
        noise_variance=thermal,
        snr_db=10 * np.log10(power / thermal),
        fit=left / thermal,
    )


def _strongest_first(estimate: PathEstimate, sounder: Sounder) -> PathEstimate:
    """By energy as recorded: a large gain outside the beams' sector makes no strong path."""
    energy = abs(estimate.gain) ** 2
    for factor in axis_factors(sounder, estimate.omega)[:4]:
        energy = energy * (abs(factor) ** 2).sum(0)
    return estimate.of_paths(np.argsort(-energy, kind="stable"))


def _explained(estimate: PathEstimate, prepared: Prepared) -> float:
    """The paths' share of the power that stands above the noise.

    What they leave counts as far as noise would not leave it by chance.
    """
    samples = prepared.data.size // len(prepared.usable) * int(np.count_nonzero(prepared.usable))
    paths, rest = 10 ** (estimate.snr_db / 10), estimate.fit - chance_excess(samples, CHANCE)
    return float(paths / (paths + max(rest, 0))) if paths > 0 else 0.0


def _in_recorded_units(
    estimate: PathEstimate, sounder: Sounder, scale: float, explained: float
) -> PathEstimate:
    """Undo the normalization, and blank what cannot be observed."""
    own = _units(sounder)
    units = np.where(own == 0, scale, own)[None].repeat(len(estimate.gain), 0).ravel()
    return changed(
        estimate,
        omega=estimate.omega * own[:FREQUENCIES],
        gain=estimate.gain * scale,
        covariance=estimate.covariance * units * units[:, None],
        noise_variance=estimate.noise_variance * scale**2,
        explained_power=explained,
    )


@lru_cache(maxsize=8)
def _units(sounder: Sounder) -> FloatArray:
    """For each parameter of a path: NaN if it is not observable, 0 for a gain, else 1."""
    layout = sounder.layout
    return np.r_[
        np.where(sounder.observable, 1, np.nan), [1] * layout.doppler, [0, 0] * layout.gains
    ]
