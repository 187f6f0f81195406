"""The one geometry of direct and single-bounce paths."""

import numpy as np

from beamtrack.pipeline.positioning.single_bounce import (
    bounce_geometry,
    mobile_offset,
    nearest_share,
)


def places():
    found = 10 * np.random.default_rng(0).standard_normal((3, 4, 3))
    found[2, 0] = np.nan
    return found


def test_the_derivatives_are_those_of_finite_differences():
    at = places()
    geometry = bounce_geometry(*at)
    for place, axis in np.ndindex(3, 3):
        moved = at.copy()
        moved[place, :, axis] += 1e-6
        other = bounce_geometry(*moved)
        turned = (other.direction - geometry.direction) / 1e-6
        np.testing.assert_allclose(geometry.direction_jacobian[..., place, axis], turned, atol=1e-6)
        grown = (other.length - geometry.length) / 1e-6
        np.testing.assert_allclose(geometry.length_jacobian[..., place, axis], grown, atol=1e-6)


def test_the_mobile_lies_on_the_line_of_every_path():
    station, mobile, point = places()
    geometry = bounce_geometry(station, mobile, point)
    path = *geometry.direction.swapaxes(0, 1), geometry.length
    share = nearest_share(*path, mobile - station)
    np.testing.assert_allclose(mobile_offset(*path, share), mobile - station)
    before = np.linalg.norm(point - station, axis=1)
    np.testing.assert_allclose((share * geometry.length)[1:], before[1:])
