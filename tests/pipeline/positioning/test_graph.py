"""The sparse solver and the measurement model, against dense algebra, differences and GTSAM."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT
from beamtrack.pipeline.geometry import direction_angles, wrap
from beamtrack.pipeline.links import Link
from beamtrack.pipeline.numerics.gaussian import Likelihood
from beamtrack.pipeline.positioning.association.constraints import constrain
from beamtrack.pipeline.positioning.association.joint_hypotheses import Search
from beamtrack.pipeline.positioning.association.priors import DIRECT, SINGLE, TAIL, path_hypotheses
from beamtrack.pipeline.positioning.landmarks import (
    ANCHOR,
    IMAGE,
    PLANE,
    POINT,
    REFLECTIONS,
    SCATTERED,
    TURN,
    Parts,
)
from beamtrack.pipeline.positioning.measurement_model import (
    BY_MOBILE,
    BY_PARTS,
    BY_RATES,
    BY_STATE,
    BY_STATION,
    RESIDUAL,
    linearize,
)
from beamtrack.pipeline.positioning.model import Model, Noise
from beamtrack.pipeline.positioning.nuisance import TURNS, average
from beamtrack.pipeline.positioning.observations import observe
from beamtrack.pipeline.positioning.single_bounce import mobile_offset
from beamtrack.pipeline.positioning.slam.candidates import plane_frame
from beamtrack.pipeline.positioning.slam.cholesky import FrontalCholesky
from beamtrack.pipeline.positioning.slam.graph import Graph
from beamtrack.pipeline.positioning.slam.motion import Motion
from beamtrack.pipeline.positioning.slam.state import Slam
from beamtrack.pipeline.positioning.slam.stretch_solver import solve_stretch
from beamtrack.pipeline.positioning.stretches import Stretch
from beamtrack.pipeline.simulation.scene import Receiver, Scatterer

FLAT = Likelihood.flat(16)
MODEL = Model(
    clock="known",
    clocks={"known": 0.0},
    heading_free=False,
    height=None,
    planar=False,
    drive=True,
    noise=Noise(angle_floor=np.zeros(1)),
    declared_std=np.zeros(16),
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


@pytest.mark.parametrize(
    ("kind", "roles"),
    [(REFLECTIONS, [PLANE] * n) for n in range(4)]
    + [(SCATTERED, [POINT]), (ANCHOR, [POINT]), (IMAGE, [POINT, TURN])],
)
def test_the_jacobians_are_those_of_finite_differences(street, measure, kind, roles):
    paths, random = observed(measure(street(snapshots=2))), np.random.default_rng(0)
    count, step = len(paths), 1e-6
    parts = [Parts.proposed(POINT, np.zeros((1, 3)), np.ones(3))]
    for role in roles:
        frame = plane_frame(Rotation.random(rng=random).as_matrix()[:1])
        parts.insert(-1, Parts.proposed(role, random.normal(0, 30, (1, 3)), np.ones(3), frame))
        parts[-2].value[:] = random.normal(0, 0.2, 3) * (role != TURN)
    map_, state = Parts.joined(parts), random.normal(0, 9, (count, 9))
    which = np.tile(np.r_[range(len(roles)), [-1] * (3 - len(roles))].astype(int), (count, 1))
    explained = np.arange(count), np.full(count, kind), which

    def columns(paths=paths, state=state, map_=map_):
        return linearize(paths, *explained, state, map_.geometry())[0][:, 2 * (kind == ANCHOR) :]

    def check(column, **moved):
        slope = (columns() - columns(**moved))[..., RESIDUAL] / step
        np.testing.assert_allclose(columns()[..., column], slope, rtol=1e-4, atol=2e-4)

    for k, shift in enumerate(step * np.eye(9)):
        check(BY_STATE + k if k < 5 else BY_RATES + k - 5, state=state + shift)
        if k < 3 * len(roles):
            value = map_.value + np.r_[shift, 0, 0, 0].reshape(4, 3)[: len(map_)]
            check(BY_PARTS + k, map_=replace(map_, value=value))
    assert BY_MOBILE == BY_STATION + 10
    for k, shift in enumerate(step * np.eye(16)):
        check(BY_STATION + k, paths=paths.corrected(shift))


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


def solved(data, model=MODEL):
    slam = Slam(observed(data, model), data.poses.time, model, FLAT)
    solve_stretch(slam)
    return slam


def test_optimum_and_marginals_agree_with_gtsam(street, measure):
    """The same graph, written in angles and with numerical Jacobians, for an independent solver."""
    gtsam = pytest.importorskip("gtsam")
    receiver = Receiver(waypoints=((25, -3, 1.5), (33, 2, 1.5)), heading=10)
    drive = street(
        snapshots=8, receiver=receiver, ground=None, scatterer=(Scatterer(position=(12, 6, 6)),)
    ).strongest(7)
    data, density = measure(drive, folded=False, noise=0.5), 3.0
    prior_std = np.array([0, 0, 0, 2e-3, 2e-3, 2e-3, 5.0, *[0] * 9])
    model = replace(MODEL, rigid=True, declared_std=prior_std)
    slam, interval = solved(data, model), np.diff(drive.time)
    paths, estimate = slam.paths, slam.estimate
    estimate.forget(estimate.kind >= IMAGE)
    estimate.tidy()
    assert set(estimate.bounces) >= {0, 1, 2} and SCATTERED in estimate.kind
    motion = Motion(interval=interval, density=np.full((7, 3), density))
    map_, start = estimate.map, estimate.copy()
    graph = Graph(paths, model, estimate, np.ones(8, bool), motion=motion)
    for _ in range(6):
        graph.optimize(1, FLAT, prior_std > 0)
    shared, factors, values = graph.shared.covariance, gtsam.NonlinearFactorGraph(), gtsam.Values()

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

    def image(point, planes):
        for part, value in planes:
            normal = np.r_[1, value[:2]] @ map_.frame[part]
            normal /= np.linalg.norm(normal)
            point = point - 2 * ((point - map_.centre[part]) @ normal - value[2]) * normal
        return point

    def path_factor(row, kind, parts):
        s, station, units = paths.snapshot[row], drive.tx_position[0], [1, 1, 1, 1, SPEED_OF_LIGHT]

        def error(state, shared, *own):
            if kind == SCATTERED:
                target = source = map_.centre[parts[0]] + own[0]
            else:
                planes = list(zip(parts, own, strict=True))
                target, source = image(state[:3], planes[::-1]), image(station, planes)
            out, back = target - station, source - state[:3]
            length = np.linalg.norm(back) + np.linalg.norm(out) * (kind == SCATTERED)
            turned = Rotation.from_rotvec(shared[:3]).as_matrix() @ drive.tx_rotation[s]
            angles = *direction_angles(out @ turned), *direction_angles(back @ drive.rx_rotation[s])
            return wrap(np.r_[angles, length + shared[3]] - data.table.value[row, :5] * units)

        add([s, 100, *(200 + parts)], np.diag((data.table.std[row, :5] * units) ** 2), error)

    for row, kind, parts in zip(graph.rows, graph.kind, graph.parts, strict=True):
        path_factor(row, kind, parts[parts >= 0])
    for s, dt in enumerate(interval):
        process = density * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(3))
        add([s, s + 1], process, lambda a, b, dt=dt: b - np.kron([[1, dt], [0, 1]], np.eye(3)) @ a)
    add([100], np.diag(prior_std[3:7] ** 2), lambda shared: shared)
    values.insert(100, np.zeros(4))
    for s in range(8):
        values.insert(s, np.r_[start.state[s, :3], 0, 0, 0])
    for part, firm in enumerate(map_.firm):
        values.insert(200 + part, start.map.value[part])
        add([200 + part], np.diag(np.where(firm, map_.width[part], 1e3) ** 2), lambda value: value)
    found = gtsam.GaussNewtonOptimizer(factors, values).optimize()
    marginals, columns = gtsam.Marginals(factors, found), [0, 1, 2, 5, 6, 7]

    def compare(key, mean, covariance):
        theirs = marginals.marginalCovariance(key)
        std = np.sqrt(theirs.diagonal())
        np.testing.assert_allclose((mean - found.atVector(key)) / std, 0, atol=0.05)
        np.testing.assert_allclose((covariance - theirs) / np.outer(std, std), 0, atol=0.03)

    compare(100, estimate.shared[3:7], shared[3:7, 3:7])
    for s, slope in enumerate(graph.sensitivity[graph.state_index]):
        total = estimate.covariance[s] + slope @ shared @ slope.T
        compare(s, estimate.state[s, columns], total[columns][:, columns])
    for part, slope in enumerate(graph.sensitivity[graph.part_index]):
        compare(200 + part, map_.value[part], map_.covariance[part] + slope @ shared @ slope.T)


def test_the_graph_tells_nothing_of_a_turn_of_the_whole_world(street, measure):
    receiver = Receiver(waypoints=((25, -3, 1.5), (33, 2, 1.5), (40, -4, 1.5)), facing="travel")
    drive = street(snapshots=30, receiver=receiver, scatterer=(Scatterer(position=(12, 6, 6)),))
    slam = solved(measure(drive))
    assert SCATTERED in slam.estimate.kind
    station, both = np.eye(16)[5], np.eye(16)[5] + np.eye(16)[-1]
    assert both @ slam.graph.likelihood.information @ both < 1
    assert station @ slam.graph.likelihood.information @ station > 1e6


@pytest.mark.parametrize("seen", [0.0, 1e-3, 0.02])
def test_the_average_over_a_mounts_scales_is_that_of_the_dense_mixture(seen):
    """Only the station's tilts are measured, and they tell how far the mobile's may be off."""
    information, noise = np.diag(np.isin(np.arange(16), (3, 4)) / 5e-4**2), 5e-4**2
    likelihood = Likelihood(information, information @ np.full(16, seen))
    found, scale = (
        average(likelihood, replace(MODEL, offsets_declared=True, heading_free=True)),
        np.array([*TURNS]),
    )
    density = [multivariate_normal([0, 0], noise + each**2).pdf([seen] * 2) for each in scale]
    joint = np.array([*TURNS.values()]) * density
    zero = multivariate_normal([0, 0], noise).logpdf([seen] * 2)
    assert found.evidence == pytest.approx(np.log(joint.sum()) - zero)
    weight = joint / joint.sum()
    assert found.covariance[5, 5] >= np.radians(0.97) ** 2
    assert found.covariance[-2, -2] == pytest.approx((weight * (weight > 0.02)) @ scale**2, rel=0.1)
