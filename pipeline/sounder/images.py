"""The directions that a planar array cannot tell apart, and the gains that a path has at each.

Its phases know only a direction's part in its plane, and on a lattice of elements that part only
up to the periods of the reciprocal lattice. A pattern still has another gain at each such image.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..dtypes import ComplexArray, FloatArray, IntArray
from .spherical import ALIKE, GRAZING, SphericalManifold, fibonacci_sphere

UNSPANNED = 1e-4  # of a response's energy: a polarization that has less is not seen
PERIODS, STARTS = (1.0, 1.98), 4000  # lengths in direction cosines that are searched, and points
PROMISING, APART = 0.3, 0.2  # the misfit of a point that is polished, and its distance from others


@dataclass(frozen=True, eq=False)
class Images:
    """Of an array with a mirror. The first is the direction itself, and every odd one is behind."""

    array: SphericalManifold

    def __len__(self) -> int:
        return 2 * len(self.shifts)

    @cached_property
    def shifts(self) -> FloatArray:
        """None, and each period in both senses, as vectors in the plane, (shift, 3)."""
        from scipy.optimize import minimize  # it is slow to import

        plane = np.linalg.svd(self.array.mirror[None])[2][1:]
        turn, zenith = fibonacci_sphere(STARTS).T
        length = np.interp(np.cos(zenith), (-1, 1), PERIODS)
        starts = length[:, None] * np.c_[np.cos(turn / 2), np.sin(turn / 2)]
        shifts, misfit = [np.zeros(3)], self._misfit(starts @ plane)
        while misfit.min() < PROMISING:
            start = starts[misfit.argmin()]
            for sense in (start, -start):
                misfit[np.linalg.norm(starts - sense, axis=1) < APART] = np.inf
            found = minimize(lambda q: self._misfit(q[None] @ plane)[0], start, method="Powell")
            period = found.x @ plane
            if found.fun < ALIKE and np.linalg.norm(shifts - period, axis=1).min() > APART:
                shifts += [period, -period]
        return np.array(shifts)

    def directions(self, direction: FloatArray, image: IntArray) -> FloatArray:
        """The images (...) of unit vectors (..., 3) in front; NaN where there is none."""
        height = direction @ self.array.mirror
        inside = direction - height[..., None] * self.array.mirror + self.shifts[image // 2]
        square = np.where(image > 1, 1 - np.vecdot(inside, inside), height**2)
        height = np.sqrt(np.where((square > GRAZING**2) | (image < 2), square, np.nan))
        return inside + (np.where(image % 2, -1, 1) * height)[..., None] * self.array.mirror

    def turns(self, here: FloatArray, there: FloatArray) -> ComplexArray:
        """What takes a path's gains at the coordinates `here` to those `there`, (path, pol, pol).

        It is a fit by least squares, but a polarization that the ports do not span is only scaled.
        """
        ours, theirs = (self.array.responses(c)[0] for c in (here, there))
        size, own = (np.linalg.norm(r, axis=(1, 2), keepdims=True) + 1e-99 for r in (ours, theirs))
        count, adjoint = self.array.polarizations, theirs.conj().mT
        ridge = own * (UNSPANNED if count > 1 else 1e-15) * np.eye(count)
        return (ours @ adjoint + ridge * size) @ np.linalg.inv(theirs @ adjoint + ridge * own)

    def _misfit(self, periods: FloatArray) -> FloatArray:
        """The share of a response's energy that the one a period away misses, (period,)."""
        length = np.linalg.norm(periods, axis=1, keepdims=True)
        room = np.sqrt(1 - np.minimum(length, PERIODS[1]) ** 2 / 4)
        # Off the middle, where a symmetry of the array could take one direction into the other.
        middle = room * (0.4 * np.cross(self.array.mirror, periods) + 0.01 * periods) / length
        pair = middle + np.multiply.outer([0.5, -0.5], periods)
        height = np.sqrt(np.maximum(1 - np.vecdot(pair, pair), 0))[..., None]
        here, there = self.array.coordinates(pair + height * self.array.mirror)
        ours, theirs = (self.array.responses(c)[0] for c in (here, there))
        missed = ours - self.turns(here, there) @ theirs
        share = (abs(missed) ** 2).sum((1, 2)) / ((abs(ours) ** 2).sum((1, 2)) + 1e-99)
        return share + abs(length[:, 0] - length[:, 0].clip(*PERIODS))
