"""From one recorded snapshot to its paths, by any of the methods."""

from dataclasses import replace

import numpy as np

from .ambiguity import mark_paths
from .arrays import BoolArray, ComplexArray
from .calibration import correction_for
from .errors import InputError
from .esprit.matrix import estimate_esprit
from .esprit.selection import check_sounder
from .estimate import PathEstimate
from .ml.estimator import estimate_ml
from .prepare import prepare_snapshot
from .settings import EstimationSettings
from .signal import axis_factors, synthesize_channel
from .sounder import Sounder


def estimate_paths(
    snapshot: ComplexArray,
    sounder: Sounder,
    settings: EstimationSettings | None = None,
    *,
    noise_variance: float | None = None,
) -> PathEstimate:
    """Estimate the paths of one snapshot, with their joint covariance.

    A snapshot that is unusable, or holds only noise, gives a status and no paths. The result
    depends on nothing but the arguments.

    Args:
        snapshot: Channel estimates, (tx_y, tx_z, rx_y, rx_z, subcarrier). A subcarrier that is
            all zeros or holds a NaN counts as missing.
        sounder: The instrument that recorded it.
        settings: The method and its options.
        noise_variance: Per entry of `snapshot`, or None to estimate it.
    """
    settings = settings or EstimationSettings()
    check_method(sounder, settings)
    prepared = prepare_snapshot(snapshot, sounder)
    if prepared.status != "ok":
        return PathEstimate(status=prepared.status)
    noise = noise_variance / prepared.scale**2 if noise_variance else None
    estimator = estimate_ml if settings.method == "ml" else _estimate_ideal
    try:
        with np.errstate(all="ignore"):
            estimate = estimator(prepared.data, prepared.usable, sounder, settings, noise)
            if not (np.isfinite(estimate.gain).all() and np.isfinite(estimate.omega[:, 4]).all()):
                return PathEstimate(status="failed")
            if len(estimate.gain):
                estimate = mark_paths(estimate, sounder, prepared.usable)
    except np.linalg.LinAlgError:
        return PathEstimate(status="failed")
    return _in_recorded_units(estimate, sounder, prepared.scale)


def check_method(sounder: Sounder, settings: EstimationSettings) -> None:
    """Refuse a method that cannot work with this sounder."""
    if settings.method != "ml":
        check_sounder(correction_for(sounder).sounder, settings)
    elif settings.squint and sounder.carrier_frequency is None:
        raise InputError("squint is on but the carrier is not known: give carrier_frequency")


def _estimate_ideal(
    data: ComplexArray,
    usable: BoolArray,
    sounder: Sounder,
    settings: EstimationSettings,
    noise: float | None,
) -> PathEstimate:
    """One of the paper's estimators, on data from which the calibration has been taken out."""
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
        explained_power=1 - left,
        fit=left / thermal,
    )


def _strongest_first(estimate: PathEstimate, sounder: Sounder) -> PathEstimate:
    """By energy as recorded: a large gain outside the beams' sector makes no strong path."""
    energy = abs(estimate.gain) ** 2
    for factor in axis_factors(sounder, estimate.omega)[:4]:
        energy = energy * (abs(factor) ** 2).sum(0)
    return estimate.of_paths(np.argsort(-energy, kind="stable"))


def _in_recorded_units(estimate: PathEstimate, sounder: Sounder, scale: float) -> PathEstimate:
    """Undo the normalization, and blank what cannot be observed."""
    known = np.where(sounder.observable, 1, np.nan)
    units = np.array([*known, scale, scale] * len(estimate.gain))
    return replace(
        estimate,
        omega=estimate.omega * known,
        gain=estimate.gain * scale,
        covariance=estimate.covariance * units * units[:, None],
        noise_variance=estimate.noise_variance * scale**2,
    )
