"""The sparse solver and the measurement model, against dense algebra, differences and GTSAM."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT
from beamtrack.pipeline.geometry import direction_angles, wrap
from beamtrack.pipeline.links import Link
from beamtrack.pipeline.positioning.association.constraints import constrain
from beamtrack.pipeline.positioning.association.joint_hypotheses import Search
from beamtrack.pipeline.positioning.association.priors import DIRECT, SINGLE, TAIL, path_hypotheses
from beamtrack.pipeline.positioning.measurement_model import (
    ANCHOR,
    LINE_OF_SIGHT,
    MIRROR,
    SCATTERER,
    linearize,
)
from beamtrack.pipeline.positioning.model import Likelihood, Model, Noise
from beamtrack.pipeline.positioning.observations import observe
from beamtrack.pipeline.positioning.single_bounce import mobile_offset
from beamtrack.pipeline.positioning.slam.cholesky import FrontalCholesky
from beamtrack.pipeline.positioning.slam.graph import Graph
from beamtrack.pipeline.positioning.slam.growth import Growth
from beamtrack.pipeline.positioning.slam.motion import Motion
from beamtrack.pipeline.positioning.stretches import Stretch
from beamtrack.pipeline.simulation.scene import Receiver, Scatterer

MODEL = Model(
    clock="known",
    heading_free=False,
    height=None,
    planar=False,
    drive=True,
    noise=Noise(angle_floor=np.zeros(1)),
    prior_std=np.zeros(16),
    shared=np.zeros(16),
    used=np.ones(1, bool),
    free_space=np.array([[np.nan, 3.0]]),
)


def observed(data, model=MODEL):
    time = data.poses.time
    stretch = Stretch(
        time=time,
        links=[Link.from_poses(data.poses)],
        tables=[data.table],
        snapshots=[np.arange(len(time))],
    )
    return observe(stretch, model, [np.unique(data.identity, return_inverse=True)[1]])


def test_the_frontal_factors_equal_dense_algebra():
    random, size, border = np.random.default_rng(0), 300, 2
    local = np.minimum(np.arange(size)[:, None] + np.arange(5), size - 1)
    lasting = np.c_[random.integers(0, 90, 40), random.integers(90, size, 40), np.full(40, -1)]
    columns = [
        np.c_[each, np.full((len(each), border), size + np.arange(border))]
        for each in (local, lasting)
    ]
    scale = np.r_[10 ** random.uniform(-3, 3, size), np.ones(border + 1)]
    jacobians = [
        random.standard_normal((len(at), 2, at.shape[1])) * scale[at][:, None] for at in columns
    ]
    ridge, matrix = scale[:size] ** 2, np.zeros((size + border + 1,) * 2)
    for each, at in zip(jacobians, columns, strict=True):
        np.add.at(matrix, (at[:, :, None], at[:, None]), each.mT @ each)
    inner, right = matrix[:size, :size] + np.diag(ridge), matrix[:size, size:-1]
    factors = FrontalCholesky(columns, np.arange(0, size, 3), size, border)
    factors.factorize(jacobians, ridge)
    solved, index = np.linalg.solve(inner, right), np.arange(size).reshape(-1, 3)
    np.testing.assert_allclose(factors.solve(), solved, rtol=1e-6)
    np.testing.assert_allclose(factors.reduced, matrix[size:-1, size:-1] - right.T @ solved)
    wanted = np.linalg.inv(inner)[index[:, :, None], index[:, None]]
    np.testing.assert_allclose(factors.marginals(index)[0], wanted, rtol=1e-6)
    assert factors.log_determinant == pytest.approx(np.linalg.slogdet(inner)[1])


@pytest.mark.parametrize("kind", [LINE_OF_SIGHT, SCATTERER, MIRROR, ANCHOR])
def test_the_jacobians_are_those_of_finite_differences(street, measure, kind):
    paths, random = observed(measure(street(snapshots=2))), np.random.default_rng(0)
    state, point = random.normal(0, 9, (len(paths), 9)), random.normal(0, 30, (len(paths), 3))
    kinds, step = np.full(len(paths), kind), 1e-6
    local = linearize(paths, kinds, state, point)

    def check(jacobian, paths=paths, state=state, point=point, rows=slice(None)):
        moved = (local.residual - linearize(paths, kinds, state, point).residual) / step
        np.testing.assert_allclose(jacobian[:, rows], moved[:, rows], atol=2e-5)

    for axis, shift in enumerate(step * np.eye(3)):
        check(local.by_point[..., axis], point=point + shift)
        check(local.by_mobile[..., axis], state=state + np.r_[shift, np.zeros(6)])
        check(
            -(local.by_mobile + local.by_point)[..., axis],
            paths.corrected(np.r_[shift, np.zeros(13)]),
        )
        check(
            local.by_turn(0)[..., axis], paths.corrected(step * np.eye(16)[3 + axis]), rows=slice(2)
        )
    for column in (3, 4):
        check(local.by_state(paths.slot, 5)[..., column], state=state + step * np.eye(9)[column])


def test_a_constraint_measures_the_distance_from_a_paths_point_or_line(street, measure):
    paths, random = observed(measure(street(snapshots=2))), np.random.default_rng(0)
    hypotheses = path_hypotheses(paths, MODEL)
    chosen = np.flatnonzero(hypotheses.kind <= SINGLE)
    path, direct = hypotheses.path[chosen], hypotheses.kind[chosen] == DIRECT
    assert direct.any() and not direct.all()
    out, back = hypotheses.direction[chosen].swapaxes(0, 1)
    share = np.where(direct, hypotheses.lever[chosen], random.uniform(0.3, 0.7, len(path)))
    away = random.normal(0, 0.01, (len(path), 3))
    away[~direct] = np.cross(away, out + back)[~direct]
    place = paths.origin[path] + mobile_offset(out, back, paths.value[path, 4], share) + away
    found = constrain(hypotheses, chosen, np.c_[place, np.zeros((len(path), 2))], MODEL)
    np.testing.assert_allclose(*(np.linalg.norm(x, axis=1) for x in (found.residual, away)), 1e-5)
    slope = found.jacobian[..., :3]
    np.testing.assert_allclose((slope @ away[..., None])[..., 0], found.residual, atol=1e-7)

    owner, covariance = (
        np.arange(len(path)) % 2,
        np.array([0.1, 3])[:, None, None] * (np.eye(5) + 1),
    )
    variance = found.variance + (slope @ covariance[owner, :3, :3] * slope).sum(2)
    misfit, freedom = (found.residual**2 / variance).sum(1), found.active.sum(1)
    sharpness = np.sqrt(1 + found.active * found.width**2 / variance).prod(1)
    wanted = sharpness * (1 + misfit / TAIL) ** (-(TAIL + freedom) / 2)
    np.testing.assert_allclose(found.likelihood_ratio(covariance, owner), wanted)


@pytest.mark.parametrize("free", [{"clock": "unknown"}, {"heading_free": True}])
def test_every_verdict_has_odds_against_it(street, measure, free):
    model = replace(MODEL, **free)
    paths = observed(measure(street(snapshots=40), noise=20), model)
    search = Search(path_hypotheses(paths, model), 40, model)
    search.run(np.arange(40), without_sight=True)
    assert (search.doubt() >= 0).all()


def test_optimum_and_marginals_agree_with_gtsam(street, measure):
    """The same graph, written in angles and with numerical Jacobians, for an independent solver."""
    gtsam = pytest.importorskip("gtsam")
    receiver = Receiver(waypoints=((25, -3, 1.5), (33, 2, 1.5)), heading=10)
    drive = street(
        snapshots=8, receiver=receiver, ground=None, scatterer=(Scatterer(position=(12, 6, 6)),)
    ).strongest(7)
    data, density = measure(drive, bias=2.0, folded=False, noise=0.5), 3.0
    prior_std = np.array([0, 0, 0, 2e-3, 2e-3, 2e-3, 5.0, *[0] * 9])
    model = replace(MODEL, clock="offset", prior_std=prior_std, shared=2.0 * np.eye(16)[6])
    paths, flat = observed(data, model), Likelihood.flat(16)
    estimate, interval = Growth(paths, drive.time, model, flat, None).estimate, np.diff(drive.time)
    assert set(estimate.kind) >= {LINE_OF_SIGHT, SCATTERER, MIRROR, ANCHOR}
    motion = Motion(first=0, interval=interval, density=np.full((7, 3), density), doppler=False)
    start = estimate.state.copy(), estimate.point.copy()
    graph = Graph(paths, model, estimate, np.ones(8, bool), motion=motion)
    for _ in range(6):
        graph.optimize(1, flat)
    shared = graph.likelihood.posterior(prior_std)[1]

    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()

    def add(keys, covariance, error):
        def evaluate(_, values, jacobians):
            at = [values.atVector(key) for key in keys]
            for k in range(len(at)) if jacobians is not None else ():
                moves = (
                    [*at[:k], at[k] + step, *at[k + 1 :]] for step in 1e-7 * np.eye(len(at[k]))
                )
                jacobians[k] = np.array([error(*each) - error(*at) for each in moves]).T / 1e-7
            return error(*at)

        factors.add(
            gtsam.CustomFactor(gtsam.noiseModel.Gaussian.Covariance(covariance), keys, evaluate)
        )

    def path_factor(row, kind):
        s, station, units = paths.snapshot[row], drive.tx_position[0], [1, 1, 1, 1, SPEED_OF_LIGHT]
        used = slice(2 * (kind == ANCHOR), 5)

        def error(state, shared, point=station):
            mobile, out, length = state[:3], state[:3] - station, np.linalg.norm(point - state[:3])
            if kind == SCATTERER:
                out, length = point - station, length + np.linalg.norm(point - station)
            elif kind == MIRROR:
                normal = (point - station) / np.linalg.norm(point - station)
                out = mobile - 2 * (mobile - (point + station) / 2) @ normal * normal - station
            turned = Rotation.from_rotvec(shared[:3]).as_matrix() @ drive.tx_rotation[s]
            angles = (
                *direction_angles(out @ turned),
                *direction_angles((point - mobile) @ drive.rx_rotation[s]),
            )
            return wrap(np.r_[angles, length + shared[3]] - data.table.value[row, :5] * units)[used]

        keys = [s, 100] + [200 + estimate.landmark[row]] * (kind != LINE_OF_SIGHT)
        add(keys, np.diag((data.table.std[row, :5] * units)[used] ** 2), error)

    for row, kind in zip(graph.rows, graph.kind.tolist(), strict=True):
        path_factor(row, kind)
    for s, dt in enumerate(interval):
        process = density * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(3))
        add([s, s + 1], process, lambda a, b, dt=dt: b - np.kron([[1, dt], [0, 1]], np.eye(3)) @ a)
    add([100], np.diag(prior_std[3:7] ** 2), lambda shared: shared)
    values.insert(100, np.array([0, 0, 0, 2.0]))
    for s in range(8):
        values.insert(s, np.r_[start[0][s, :3], 0, 0, 0])
    for label in graph.landmarks:
        values.insert(200 + label, start[1][label])
    found = gtsam.GaussNewtonOptimizer(factors, values).optimize()
    marginals, columns = gtsam.Marginals(factors, found), [0, 1, 2, 5, 6, 7]

    def compare(key, mean, covariance):
        theirs = marginals.marginalCovariance(key)
        std = np.sqrt(theirs.diagonal())
        np.testing.assert_allclose((mean - found.atVector(key)) / std, 0, atol=0.03)
        np.testing.assert_allclose((covariance - theirs) / np.outer(std, std), 0, atol=0.02)

    compare(100, estimate.shared[3:7], shared[3:7, 3:7])
    for s, index in enumerate(graph.state_index):
        total = (
            estimate.covariance[s] + graph.sensitivity[index] @ shared @ graph.sensitivity[index].T
        )
        compare(s, estimate.state[s, columns], total[columns][:, columns])
    for label, slope in zip(graph.landmarks, graph.sensitivity[graph.point_index], strict=True):
        compare(
            200 + label,
            estimate.point[label],
            estimate.point_covariance[label] + slope @ shared @ slope.T,
        )


def test_the_graph_tells_nothing_of_a_turn_of_the_whole_world(street, measure):
    receiver = Receiver(waypoints=((25, -3, 1.5), (33, 2, 1.5), (40, -4, 1.5)), facing="travel")
    drive = street(snapshots=30, receiver=receiver, scatterer=(Scatterer(position=(12, 6, 6)),))
    paths, flat = observed(measure(drive)), Likelihood.flat(16)
    estimate = Growth(paths, drive.time, MODEL, flat, None).estimate
    assert (estimate.kind == SCATTERER).any()
    motion = Motion(first=0, interval=np.diff(drive.time), density=np.full((29, 3), 3.0))
    graph = Graph(paths, MODEL, estimate, np.ones(30, bool), motion=motion)
    graph.optimize(8, everything=True)
    station, both = np.eye(16)[5], np.eye(16)[5] + np.eye(16)[-1]
    assert both @ graph.likelihood.information @ both < 1
    assert station @ graph.likelihood.information @ station > 1e6
