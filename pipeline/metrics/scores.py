"""Paths against the truth, and what the truth allows; docs/evaluation.md defines each measure."""

from collections.abc import Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment

from ..dtypes import FloatArray, IntArray
from ..geometry import wrap
from ..paths.reconstruction import reported_directions, table_directions
from ..paths.table import PathTable
from ..simulation.recording import Truth, path_energies
from ..sounder.manifold import UniformArray
from ..sounder.parameters import DELAY, DOPPLER, END_COLUMNS, FREQUENCIES
from ..sounder.sounder import Sounder
from .cramer_rao import frequency_bound, path_geometry, scaled_inverse
from .positions import Scores, mean, quantile

# These define the measures. No estimator knows of them.
VISIBLE = 10.0  # a path's energy over the noise, from which it counts as a nuisance to the others
RESOLVABLE = 10**2.5  # the same, from which it ought to be found
SHARP = 0.03  # rad: the largest bound on a resolvable path's spatial frequencies
FOUND_CELLS = 0.25  # of a resolution cell on every axis: how near a found path lies
CELL_ELEMENTS = 8  # an array that is not uniform has the cell of so many at half a wavelength
UNMATCHED = 1e3  # cost of a pair that is more than a delay cell apart


class _Evidence(NamedTuple):
    """One link's line-of-sight and single-bounce paths, as measurements of the position."""

    slope: FloatArray  # by the position, then by the link's own unknowns
    covariance: FloatArray
    equations: int  # those left when the bounce points are paid for


def truth_bounds(truths: Sequence[Truth], rows: IntArray) -> tuple[list[FloatArray], FloatArray]:
    """What the snapshots `rows` allow at best.

    Returns:
        For each link, deviations (row, path, 5 or 6) of the `reported_directions`, the delay's
        frequency and the Doppler shift, NaN for a path that is not resolvable. Then the position
        error bound of all links together in m (row,), NaN without enough paths.
    """
    noises, deviations, position = [*map(_noise, truths)], [], []
    for row in rows.tolist():
        own, links = zip(*map(_link_bound, truths, repeat(row), noises), strict=True)
        deviations.append(own)
        position.append(_error_bound(links))
    return [np.array(each) for each in zip(*deviations, strict=True)], np.array(position)


def station_bounds(truths: Sequence[Truth]) -> FloatArray:
    """The position error bound in m of each link alone, then of all, (link + 1, snapshot)."""
    bounds = np.empty((len(truths) + 1, len(truths[0].position)))
    for row, column in enumerate(bounds.T):
        links = [_link_bound(truth, row, _noise(truth))[1] for truth in truths]
        column[:] = [_error_bound(each, checks=0) for each in (*([own] for own in links), links)]
    return bounds


def path_scores(
    tables: Sequence[PathTable],
    tracks: Sequence[IntArray],
    truths: Sequence[Truth],
    rows: IntArray,
    deviations: Sequence[FloatArray],
) -> Scores:
    """The measures of all links' paths, whose snapshots are `rows` of the truths."""
    links = zip(tables, tracks, truths, deviations, strict=True)
    samples = [_path_samples(*link, rows) for link in links]
    pooled = {name: np.concatenate([each[name] for each in samples]) for name in samples[0]}
    resolvable = sum(np.isfinite(deviation[..., DELAY]).sum() for deviation in deviations)
    snapshots = len(rows) * len(truths)
    return {
        "resolvable_per_snapshot": resolvable / snapshots,
        "recall": len(pooled["gain"]) / resolvable if resolvable else np.nan,
        "path_over_bound": mean(pooled["ratio"] ** 2) ** 0.5,
        "doppler_over_bound": mean(pooled["doppler"] ** 2) ** 0.5,
        "gain_error": quantile(pooled["gain"]),
        "delay_coverage": mean(pooled["covered"]),
        "ghosts": pooled["ghost"].sum() / snapshots,
        "switches": 100 * mean(pooled["switch"]),
    }


def _path_samples(
    table: PathTable, track: IntArray, truth: Truth, deviation: FloatArray, rows: IntArray
) -> dict[str, FloatArray]:
    """What `path_scores` averages, of one link."""
    sounder, seen, omega = truth.sounder, truth.sounder.observable, truth.omega(rows)
    actual = _as_reported(sounder, omega.reshape(-1, FREQUENCIES))[0].reshape(omega.shape)
    cells = [*np.concatenate([_cell_elements(end) for end in sounder.ends]), sounder.grid_size]
    per_cell = _frequency_scale(sounder, omega) * cells / (2 * np.pi)
    reported = table_directions(table, sounder)
    match = np.full(len(reported), -1)
    for row, own in enumerate(map(table.rows, range(len(rows)))):
        match[own] = _match(abs(wrap(reported[own, None] - actual[row])) * per_cell[row], seen)
    paths = np.flatnonzero(match >= 0)
    place, true = table.snapshot[paths], match[paths]
    error, sigma = wrap(reported[paths] - actual[place, true]), deviation[place, true]
    near = (abs(error * per_cell[place, true])[:, seen] <= FOUND_CELLS).all(1)
    found = np.isfinite(sigma[:, DELAY]) & near
    paths, place, true, error, sigma = (part[found] for part in (paths, place, true, error, sigma))
    claimed = table.std[paths, DELAY] * abs(sounder.omega_scale[DELAY])
    shifts = np.zeros(0)
    if truth.doppler is not None:
        shifts = table.column("doppler")[paths] - truth.doppler[rows[place], true]
        shifts = (shifts / sigma[:, DOPPLER])[np.isfinite(sigma[:, DOPPLER])]
    gains = abs(np.array([table.gain[paths], truth.gain(rows)[place, true]]))
    estimated, known = gains.reshape(2, len(paths), table.layout.gains)
    return {
        "ratio": (error / sigma[:, :FREQUENCIES])[:, seen].ravel(),
        "doppler": shifts,
        "gain": np.linalg.norm(estimated - known, axis=1) / np.linalg.norm(known, axis=1),
        "covered": (abs(error[:, DELAY]) < 1.96 * claimed)[np.isfinite(claimed)],
        "ghost": match < 0,
        "switch": _switches(truth.drive.path_id[rows[place], true], place, track[paths]),
    }


def _cell_elements(end: object) -> tuple[int, int]:
    return end.shape if isinstance(end, UniformArray) else (CELL_ELEMENTS, CELL_ELEMENTS)


def _frequency_scale(sounder: Sounder, omega: FloatArray) -> FloatArray:
    """Spatial frequency per unit of each coordinate (..., 5), at half a wavelength for angles."""
    scale = np.ones(omega.shape)
    for end, own in zip(sounder.ends, END_COLUMNS, strict=True):
        if not isinstance(end, UniformArray):
            scale[..., own] = np.pi
            scale[..., own.start] *= np.sin(omega[..., own.start + 1])
    return scale


def _as_reported(sounder: Sounder, omega: FloatArray) -> tuple[FloatArray, FloatArray]:
    """True paths (path, 5) on the reported side of each mirror, and the derivatives' sizes."""
    value, slope = omega.copy(), np.ones(omega.shape)
    for end, own in zip(sounder.ends, END_COLUMNS, strict=True):
        if not isinstance(end, UniformArray):
            direction = end.directions(omega[:, own])
            direction -= 2 * np.minimum(direction @ end.mirror, 0)[:, None] * end.mirror
            value[:, own], slope[:, own] = reported_directions(end, end.coordinates(direction))
    return value, abs(slope)


def _match(apart: FloatArray, seen: FloatArray) -> IntArray:
    """For each reported path its own true path within one delay cell, or -1.

    Args:
        apart: Distances in cells, (reported, true, 5).
    """
    # The square root favours one exact pair and one poor pair over two middling ones.
    cost = np.sqrt(np.nan_to_num(apart[..., seen], nan=9).sum(axis=-1))
    cost[~(apart[..., DELAY] < 1)] = UNMATCHED
    mine, theirs = linear_sum_assignment(cost)
    match = np.full(len(apart), -1)
    match[mine] = np.where(cost[mine, theirs] < UNMATCHED, theirs, -1)
    return match


def _switches(identity: IntArray, place: IntArray, track: IntArray) -> FloatArray:
    order = np.lexsort((place, identity))
    identity, place, track = identity[order], place[order], track[order]
    consecutive = (np.diff(identity) == 0) & (np.diff(place) == 1) & (identity[1:] >= 0)
    return np.diff(track)[consecutive] != 0


def _noise(truth: Truth) -> float:
    """Without noise, what double precision resolves takes its place."""
    return truth.noise_variance or 1e-20 * float(np.nanmax(abs(truth.drive.gain))) ** 2


def _link_bound(truth: Truth, row: int, noise: float) -> tuple[FloatArray, _Evidence | None]:
    """The resolvable paths' deviations (path, parameter), and what locates."""
    deviation = np.full((truth.drive.delay.shape[1], truth.sounder.layout.nonlinear), np.nan)
    sounder, drive, one = truth.sounder, truth.drive, slice(row, row + 1)
    paths, layout = np.flatnonzero(np.isfinite(drive.delay[row])), sounder.layout
    if not len(paths):
        return deviation, None
    omega, gain = truth.omega(one)[0, paths], truth.gain(one)[0, paths]
    strength = path_energies(sounder, omega, gain) / noise
    visible = strength > VISIBLE
    paths, omega, gain, strength = paths[visible], omega[visible], gain[visible], strength[visible]
    if not len(paths):
        return deviation, None
    doppler = None if truth.doppler is None else truth.doppler[row, paths]
    bends = None if (own := truth.curvature(one)) is None else own[0, paths]
    bound = frequency_bound(
        sounder, omega, gain, noise_variance=noise, doppler=doppler, curvature=bends
    )
    sigma = np.sqrt(bound.diagonal()).reshape(-1, layout.size)[:, : layout.nonlinear]
    sigma[:, :FREQUENCIES] *= _as_reported(sounder, omega)[1]
    spatial = (sigma[:, :FREQUENCIES] * _frequency_scale(sounder, omega))[:, :DELAY]
    sharp = (spatial[:, sounder.observable[:DELAY]] < SHARP).all(1) & np.isfinite(sigma[:, DELAY])
    sharp &= strength > RESOLVABLE
    deviation[paths[sharp]] = sigma[sharp]
    bounces, point = drive.bounces[row, paths], drive.point[row, paths]
    used = np.flatnonzero(sharp & ((bounces == 0) | (bounces == 1) & np.isfinite(point).all(1)))
    if not len(used):
        return deviation, None
    slope = path_geometry(
        sounder,
        np.array([drive.tx_position[row], drive.rx_position[row]]),
        np.array([drive.tx_rotation[row], drive.rx_rotation[row]]),
        np.where(bounces[used, None] == 1, point[used], np.nan),
        uplink=truth.uplink,
        clock_known=truth.clock_drifts or not truth.clock_bias.any(),
    )[1]
    kept = (layout.size * used[:, None] + np.flatnonzero(sounder.observable)).ravel()
    slope = slope[:, sounder.observable].reshape(len(kept), -1)
    equations = len(kept) - 3 * int(bounces[used].sum())
    return deviation, _Evidence(slope, bound[np.ix_(kept, kept)], equations)


def _error_bound(links: Sequence[_Evidence | None], checks: int = 1) -> float:
    """The position error bound, if there are `checks` more equations than coordinates.

    Unlike `position_bound`, it has paid for the useless paths.
    """
    known = [link for link in links if link is not None]
    if sum(link.equations for link in known) < 3 + checks:
        return np.nan
    slope = np.c_[
        np.vstack([link.slope[:, :3] for link in known]),
        block_diag(*(link.slope[:, 3:] for link in known)),
    ]
    weights = block_diag(*(scaled_inverse(link.covariance) for link in known))
    variance = np.trace(scaled_inverse(slope.T @ weights @ slope)[:3, :3])
    return float(np.sqrt(variance)) if variance > 0 else np.nan
