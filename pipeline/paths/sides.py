"""Which of the directions that a planar array cannot tell apart a path really has.

The array's phases fit a direction and its images alike: the one behind it, and any grating lobe.
Each path is taken to be of one of five kinds, which predict its directions once the mobile is
located:

- off upright walls only, so that it falls at one slope from one end's height to the other's;
- off floors or ceilings too, so that it is steeper, and equally so at both ends;
- scattered once, so that its two rays meet at the measured length;
- direct or reflected once, so that its rays meet and its elevations are as above;
- stray, with no relation between its ends.

The kinds' shares, and how closely the paths obey them, are estimated from the link itself. Power
counts too, since a pattern has less gain behind and no path is stronger than free space.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..dtypes import FloatArray, IntArray

BEHIND = 0.25  # prior odds of the back: the front was aimed at the scene
FLOORS = np.geomspace(1e-3, 3e-2, 4)  # rad: the errors of mounts and walls that are tried
ELEVATION = 0.2  # the scale of a Laplace distribution for the sine of any path's elevation
SCATTER = 0.5  # rad: the width of the Gaussian that holds as many directions as stray paths have
STRAY = 0.03  # the least share of stray paths, which keeps the other kinds from being certain
LOYAL = 0.9  # the probability that a path has the image that the rest of its track has
# The log density of a path's power over free space, in dB: it falls slowly with the loss of further
# bounces, and above free space faster than the power grows.
LEVELS, LOG_DENSITY = (-140.0, -40.0, -15.0, 2.0, 5.0, 105.0), (-14.0, -1.5, 0.0, 0.0, -3.0, -43.0)
FREE_SPACE = 0.95  # the quantile of the snapshots' highest levels that stands for free space
SAMPLE, ROUNDS = 2000, 8  # paths from which the shares are estimated, and steps of EM


@dataclass(frozen=True, eq=False, kw_only=True)
class Rays:
    """A link's paths under each reading, the station's end first. NaN marks what is not known.

    A reading is a choice of one image at each end. The first is the path as it was reported.

    Attributes:
        snapshot: Of each path, (path,).
        track: Likewise.
        direction: World unit vectors away from each end, (reading, end, path, 3).
        power_db: (reading, path); NaN where the path has no such reading.
        behind: At how many ends a reading lies behind the array, (reading,).
        variance: Of each end's direction in rad^2, along azimuth and zenith, (2, end, path).
        length: m, without the clock's offset, (path,).
        baseline: m from the station to the mobile, (path, 3).
        baseline_variance: m^2 along an axis, (path,).
    """

    snapshot: IntArray
    track: IntArray
    direction: FloatArray
    power_db: FloatArray
    behind: IntArray
    variance: FloatArray
    length: FloatArray
    baseline: FloatArray
    baseline_variance: FloatArray


def reading_probabilities(rays: Rays) -> FloatArray:
    """The posterior probability of each reading of each path, (reading, path)."""
    stray = np.nan_to_num(_elevation_density(rays.direction[..., 2]), nan=1.0).prod(1)
    prior = _normalized(BEHIND ** rays.behind[:, None] * stray * _power_density(rays))
    best, posterior = -np.inf, prior
    for floor in FLOORS:
        joint = prior * _kind_ratios(rays, floor)
        evidence, shares = _fitted_shares(joint.sum(1)[:, :: len(rays.length) // SAMPLE + 1])
        if evidence > best:
            best, posterior = evidence, _normalized(np.tensordot(shares, joint, 1))
    # The sightings of a track share their coincidences, so together they count as one more.
    others = np.array([np.bincount(rays.track, own)[rays.track] - own for own in posterior])
    return _normalized(
        posterior * (LOYAL * _normalized(others + prior) / prior.clip(1e-3) + 1 - LOYAL)
    )


def _power_density(rays: Rays) -> FloatArray:
    """Of each reading's power, (reading, path); zero where a path has no such reading."""
    level = rays.power_db + 20 * np.log10(np.where(rays.length > 0, rays.length, np.nan))
    highest = np.full(rays.snapshot.max() + 1, np.nan)
    np.fmax.at(highest, rays.snapshot, level[0])
    free_space = np.nanquantile(highest, FREE_SPACE) if np.isfinite(highest).any() else np.nan
    over = np.nan_to_num(level[0] - free_space) + rays.power_db - rays.power_db[0]
    density = np.nan_to_num(np.exp(np.interp(over, LEVELS, LOG_DENSITY)))
    density[0] += np.isnan(over[0])
    return density


def _kind_ratios(rays: Rays, floor: float) -> FloatArray:
    """Each kind's density of the directions over a stray path's, (kind, reading, path)."""
    (station, mobile), sines = rays.direction.swapaxes(0, 1), rays.direction[..., 2]
    baseline, unsure = rays.baseline / rays.length[:, None], rays.baseline_variance / rays.length**2
    # A vague position may rest on this very path, taken on either side.
    baseline[unsure > FLOORS[-1] ** 2] = np.nan
    spread, usual = rays.variance[1] + floor**2, _elevation_density(sines)

    # A single bounce lies at the share `way` of the length. A direct path has it anywhere.
    across, rest = station + mobile, baseline + mobile
    way = (np.vecdot(across, rest) + floor**2 / 2) / (np.vecdot(across, across) + floor**2)
    way, ends = way.clip(0, 1), rays.variance.mean(0)
    miss = way[..., None] * across - rest
    allowed = way**2 * ends[0] + (1 - way) ** 2 * ends[1] + floor**2 + unsure
    reach, fit = way * (1 - way) / allowed, np.exp(-np.vecdot(miss, miss) / (2 * allowed))
    scattered = np.nan_to_num((1 + SCATTER**2 * reach) * fit, nan=1.0)
    in_azimuth = np.nan_to_num(np.sqrt(1 + 2 * np.pi * reach) * fit, nan=1.0)

    slopes = baseline[:, 2] * [[1], [-1]]
    walls = np.nan_to_num(_gaussian(sines - slopes, spread + unsure) / usual, nan=1.0).prod(1)

    gaps = sines[:, 0] + np.multiply.outer([1, -1], sines[:, 1])
    steeper = ndtr((abs(sines[:, 0]) - abs(slopes[0])) / np.sqrt(spread[0] + unsure))
    floors = _gaussian(gaps, spread.sum(0)).mean(0) / np.sqrt(usual.prod(1))
    floors = np.nan_to_num(floors, nan=1.0) * np.nan_to_num(steeper, nan=1.0)
    specular = in_azimuth * (walls + floors) / 2
    return np.array([specular, scattered, walls, floors, np.ones(walls.shape)])


def _fitted_shares(ratios: FloatArray) -> tuple[float, FloatArray]:
    """The log-likelihood, and the kinds' shares that give it, from their ratios (kind, path)."""
    shares = np.full(len(ratios), 1 / len(ratios))
    for _ in range(ROUNDS):
        shares = (1 - STRAY) * shares * (ratios / (shares @ ratios)).mean(1)
        shares[-1] += STRAY
    return float(np.log(shares @ ratios).sum()), shares


def _normalized(weights: FloatArray) -> FloatArray:
    return weights / weights.sum(0)


def _elevation_density(sine: FloatArray) -> FloatArray:
    return np.exp(-abs(sine) / ELEVATION) / (2 * ELEVATION)


def _gaussian(gap: FloatArray, variance: FloatArray) -> FloatArray:
    return np.exp(-(gap**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
