"""Paths that merge with their twins off the ground, and lines of sight that bend round an edge."""

from dataclasses import replace

import numpy as np
import pytest

from beamtrack.pipeline.links import Link
from beamtrack.pipeline.positioning.declared import as_campaign, declared_model
from beamtrack.pipeline.positioning.glint import edge_bends, seen_glint, twin_offsets
from beamtrack.pipeline.positioning.landmarks import Estimate
from beamtrack.pipeline.positioning.observations import observe
from beamtrack.pipeline.positioning.stages import locate_links
from beamtrack.pipeline.settings import LocalizationSettings


def twins(data):
    """The rows of each snapshot's paths off a wall, and of those that then meet the ground."""
    value, snapshot = data.table.value, data.table.snapshot
    same = (snapshot[:, None] == snapshot) & (data.bounces[:, None] == 1) & (data.bounces == 2)
    same &= np.linalg.norm(data.point[:, None, :2] - data.point[:, :2], axis=2) < 1e-6
    return np.nonzero(same & (abs(value[:, None, 4] - value[:, 4]) < 5e-9))


def at_the_truth(data):
    campaign = as_campaign([Link.from_poses(data.poses)], [data.table])
    model = replace(declared_model(campaign, LocalizationSettings(), None), drive=True)
    paths = observe(campaign, model, None)
    estimate = Estimate.empty(len(data.position), 9, paths.track, model.shared)
    estimate.state[:, :3] = data.position
    return paths, model, estimate


def test_a_faded_line_of_sight_may_bend_as_far_as_the_mobile_cannot_see(street, measure):
    data = measure(street(snapshots=40), noise=0)
    faded = (data.bounces == 0) & (data.table.snapshot >= 36)
    data.table.value[faded, 5:] /= 30
    paths, _, estimate = at_the_truth(data)
    blind = replace(paths, known=paths.known & [True, True, False, False, True, True])
    for seen, size in ((paths, 2e-3), (blind, 0.1)):
        bend = np.linalg.norm(edge_bends(seen, estimate, data.bounces == 0), axis=1)
        np.testing.assert_allclose(bend, size * faded, rtol=0.1)


def test_the_offset_of_a_twin_is_that_of_the_traced_path(street, measure):
    data = measure(street(snapshots=6), noise=0)
    paths, model, estimate = at_the_truth(data)
    wall, twin = twins(data)
    traced = (paths.value[twin] - paths.value[wall])[:, :5]
    assert len(wall) >= 12 and abs(traced[:, [1, 3, 4]]).min() > 0.02
    found = twin_offsets(paths, model, estimate)[wall, :5]
    np.testing.assert_allclose(found, traced, rtol=0.08, atol=0.015)


@pytest.mark.parametrize(("glint", "scales"), [(0.3, 1), (0.0, 1), (0.0, [1, 1, 1, 1, 4, 1])])
def test_glint_is_told_from_noise_that_is_larger_than_stated(glint, scales):
    random, piece = np.random.default_rng(0), np.repeat(np.arange(200), 40)
    offset = np.array([0, -4.0, 0, 8, 10, 0])
    residual = random.standard_normal((len(piece), 6)) * scales
    residual += glint * random.standard_normal((len(piece), 1)) * offset
    both = np.stack([offset + 0 * residual, residual], axis=2)
    covariance, used = np.tile(np.eye(6), (len(piece), 1, 1)), np.tile(offset < 11, (len(piece), 1))
    found = seen_glint(both, covariance, used, piece)
    assert np.mean(found) == pytest.approx(glint, abs=0.02)


def test_merged_twins_leave_a_track_with_a_drifting_clock_honest(street, measure, judge):
    spreads = []
    for seed in range(4):
        drive, random = street(), np.random.default_rng(seed)
        data = measure(drive, std=0.01, seed=seed, bias=5 + np.linspace(0, 2, 80) ** 2)
        wall, twin = twins(measure(drive, noise=0))
        table, share = data.table, random.normal(0.1, 0.2, (len(wall), 1))
        value, cosine = table.value.copy(), table.cosine.copy()
        value[wall, :5] += share * (value[twin] - value[wall])[:, :5]
        cosine[wall] += share * (cosine[twin] - cosine[wall])
        kept = data.bounces < 2
        rows = {name: getattr(table, name)[kept] for name in ("std", "cosine_std", "flags")}
        count = np.bincount(table.snapshot[kept])
        table = replace(table, count=count, value=value[kept], cosine=cosine[kept], **rows)
        found = locate_links([Link.from_poses(data.poses)], [table])
        scores = judge(found.smoothed, data.position)
        assert scores.rate == 1 and scores.misleading == 0
        walls = found.surfaces.normal[found.surfaces.kind != "floor"]
        assert len(walls) == 3 and abs(walls[:, 2]).max() < 0.01
        spreads.append(scores.spread)
    assert 0.4 < np.median(spreads) < 1.6
