"""Ports that record zeros, NaN or only noise."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray
from ..sounder.sounder import ENDS, Sounder
from .path_fit import PathFit, inner

CHANCE = 5.0  # deviations by which a port's correlations may exceed those of noise
ALIVE = 3.0  # how much further the typical port's must, for the others' silence to mean something
EXPECTED = 30.0  # energy over the noise that the paths must promise a port that is called dead
FITTING = 0.1  # of the paths' energy, the most that they may leave; errors of 20 % leave 0.04
SURE = 3.0  # that port's promise, over what the paths get wrong in a typical other one
MISSED = 0.3  # of that promised amplitude: a live port delivers more, whatever its errors


def blank_ports(snapshots: ComplexArray) -> tuple[BoolArray, BoolArray]:
    """Each end's ports without any value in `snapshots` (snapshot, tx, rx, subcarrier)."""
    for part in (snapshots[..., snapshots.shape[3] // 4, None], snapshots):  # the first mostly does
        if (filled := (np.isfinite(part) & (part != 0)).any(axis=(0, 3))).all():
            break
    return ~filled.any(1), ~filled.any(0)


def without_ports(sounder: Sounder, end: int, dead: BoolArray) -> Sounder:
    """The sounder with these ports left out too."""
    if not (dead & sounder.live[end]).any():
        return sounder
    ports = tuple(np.flatnonzero(dead | ~sounder.live[end]).tolist())
    return replace(sounder, **{f"dead_{ENDS[end]}": ports})  # type: ignore[arg-type]


def noisy_ports(
    snapshots: ComplexArray, sounder: Sounder, end: int, fits: Callable[[Sounder], list[PathFit]]
) -> BoolArray:
    """The ports of one end that hold only noise, though they should hold a signal.

    Args:
        snapshots: (snapshot, tx, rx, subcarrier), zero where missing.
        fits: Their paths under a sounder.
    """
    quiet = _unrelated(np.moveaxis(snapshots, 1 + end, 1)) & sounder.live[end]
    matrix = sounder.arrays[end].matrix
    isotropic = not hasattr(sounder.arrays[end], "values")
    if not quiet.any() or (isotropic and (np.count_nonzero(matrix, axis=1) == 1).all()):
        return quiet  # single elements all hear the same power
    dead, missing = np.zeros_like(quiet), np.zeros(len(quiet))
    while sounder.incoherent is None and (quiet & ~dead).any():  # a beam may just look elsewhere
        promised, delivered, _ = _promise(fits, without_ports(sounder, end, dead), end)
        failing = quiet & ~dead & (promised > EXPECTED) & (delivered < MISSED * promised)
        if not (failing := failing & (promised > np.median(promised) / EXPECTED)).any():
            break
        port = np.where(failing, promised, 0).argmax()
        dead[port], missing[port] = True, promised[port]
    if dead.any():  # only paths that fit the other ports can promise anything
        promised, _, left = _promise(fits, without_ports(sounder, end, dead), end)
        dead &= (left.sum() < FITTING * promised.sum()) & (missing > SURE * left.mean())
    return dead


def _unrelated(snapshots: ComplexArray) -> BoolArray:
    """Which ports of (snapshot, port, other port, subcarrier) correlate with nothing."""
    count, ports = snapshots.shape[:2]
    rows = snapshots.reshape(count, ports, -1)
    filled = np.array([[np.count_nonzero(row) for row in each != 0] for each in rows])
    gram = rows @ rows.conj().mT
    power = np.maximum(gram.diagonal(0, 1, 2).real, 1e-30).astype(float)
    shared = (abs(gram) ** 2 / power[:, None] / power[..., None]).sum(2) - 1
    samples, live = filled.max(1)[:, None], int(filled.any(0).sum())
    statistic, terms = (samples * shared).mean(0) / max(live - 1, 1), count * (live - 1)
    along = (samples * abs(np.vecdot(rows[..., 1:], rows[..., :-1]) / power) ** 2).mean(0)
    if live < 3:  # of two unrelated ports, the live one still resembles itself along frequency
        statistic, terms = along, count
    limit, loud = 1 + CHANCE / np.sqrt(terms) + CHANCE / terms, power.sum(0)
    late = (along > 1 + 2 * CHANCE) & (loud > np.median(loud) / ALIVE)  # and so unlike the others
    return (statistic < limit) & (statistic.max() > ALIVE * limit) & ~late


def _promise(fits: Callable[[Sounder], list[PathFit]], sounder: Sounder, end: int) -> FloatArray:
    """In each port, over the noise: the paths' energy, their match with it, and what they leave."""
    totals = np.zeros((3, sounder.ports[end]))
    for fit in fits(sounder):
        data, whole = fit.projection.data, fit.problem.data
        model = data - fit.point.residual
        promised, delivered = (inner(model, each, axis=0).real for each in (model, data))
        excess = np.vecdot(whole, whole).real - fit.noise * fit.problem.band.used
        parts = np.array([promised, delivered, excess - 2 * delivered + promised])
        totals[:, sounder.live[end]] += parts.reshape(3, *fit.ports).sum(2 - end) / fit.noise
    return totals
