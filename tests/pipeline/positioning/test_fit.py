"""The final fit against finite differences and a general-purpose solver."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT
from beamtrack.pipeline.geometry import direction_angles
from beamtrack.pipeline.positioning.association.rays import RaySource
from beamtrack.pipeline.positioning.directions import turn_about_vertical
from beamtrack.pipeline.positioning.measurement_model import gather_measurements, linearize
from beamtrack.pipeline.positioning.stages import locate_campaign
from beamtrack.pipeline.settings import LocalizationSettings

UNKNOWN = LocalizationSettings(clock="unknown", heading="unknown")


@pytest.mark.parametrize("angular", [True, False])
def test_derivatives_equal_finite_differences(street, measure, angular):
    data = measure(street(snapshots=1, bounces=1))
    rows = np.arange(len(data.point))[None]
    source = RaySource(data.table, data.poses, UNKNOWN, rows[0])
    measured = gather_measurements(source, np.array([0]), rows, data.bounces[None] == 0)
    measured = replace(measured, angular=measured.angular & angular)
    unknowns = np.r_[data.position[0], 2.0, 3.0, np.nan_to_num(data.point).ravel()][None]
    _, slope, survey = linearize(measured, unknowns)

    def change(first, second):
        return (linearize(*first)[0] - linearize(*second)[0])[0] / 2e-6

    for column, step in enumerate(1e-6 * np.eye(unknowns.shape[1])):
        expected = change((measured, unknowns - step), (measured, unknowns + step))
        np.testing.assert_allclose(slope[0, :, column], expected, atol=1e-6)
    for column, step in enumerate(1e-6 * np.eye(3)):
        moved = [replace(measured, origin=measured.origin + sign * step) for sign in (-1, 1)]
        expected = change(*((each, unknowns) for each in moved))
        np.testing.assert_allclose(survey[0, :, column], expected, atol=1e-6)
        turns = [
            np.stack([np.eye(3) + sign * np.cross(step, np.eye(3)).T, np.eye(3)])
            for sign in (-1, 1)
        ]
        turned = [replace(measured, rotations=turn @ measured.rotations) for turn in turns]
        expected = change(*((each, unknowns) for each in turned))
        np.testing.assert_allclose(survey[0, :, 3 + column], expected, atol=1e-6)


def test_the_fix_maximizes_the_joint_likelihood(street, measure):
    drive, random = street(snapshots=1), np.random.default_rng(5)
    data = measure(drive, noise=0, bias=7.0, folded=False, std=5e-4)
    size = data.table.std.size
    factor = np.c_[np.eye(size), 0.6 * random.standard_normal((size, 3))]
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    error = data.table.std * (factor @ random.standard_normal(size + 3)).reshape(-1, 7)
    packed = (factor @ factor.T)[np.triu_indices(size, 1)].astype(np.float32)
    table = replace(data.table, value=data.table.value + error, correlation=packed)
    fixes = locate_campaign(table, data.poses, UNKNOWN).fixes
    used, single = np.flatnonzero(fixes.kind != "other"), fixes.kind == "single"
    assert 3 < len(used) < len(fixes.kind)
    entries = (7 * used[:, None] + np.arange(5)).ravel()
    root = np.linalg.cholesky(table.covariance(0)[np.ix_(entries, entries)])

    def residuals(unknowns):
        via = np.tile((drive.tx_position[0] + unknowns[:3]) / 2, (len(single), 1))
        via[single] = unknowns[5:].reshape(-1, 3)
        out, back = via[used] - drive.tx_position[0], via[used] - unknowns[:3]
        length = np.linalg.norm(out, axis=1) + np.linalg.norm(back, axis=1) + unknowns[3]
        seen = np.c_[
            *direction_angles(out @ drive.tx_rotation[0]),
            *direction_angles(back @ turn_about_vertical(unknowns[4])),
            length / SPEED_OF_LIGHT,
        ]
        return np.linalg.solve(root, (table.value[used, :5] - seen).ravel())

    heading = np.arctan2(drive.rx_rotation[0, 1, 0], drive.rx_rotation[0, 0, 0])
    best = least_squares(residuals, np.r_[data.position[0], 7, heading, data.point[single].ravel()])
    covariance = np.linalg.inv(best.jac.T @ best.jac)[:3, :3]
    assert (abs(fixes.position[0] - best.x[:3]) < 0.02 * np.sqrt(np.diag(covariance))).all()
    np.testing.assert_allclose(fixes.covariance[0], covariance, atol=0.01 * covariance.max())
