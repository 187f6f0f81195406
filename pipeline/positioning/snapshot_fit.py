"""The maximum-likelihood state and bounce points of snapshots whose paths have been read."""

from dataclasses import dataclass, fields, replace

import numpy as np

from ..dtypes import BoolArray, FloatArray, IntArray
from ..settings import LocalizationSettings
from .association.records import BIAS, HEADING, STATE
from .measurement_model import Measurements, linearize

MOST_ITERATIONS = 15
CONVERGED = 1e-2  # fall of the misfit below which a step is the last: a tenth of a deviation
TRUST = 0.3  # of a path's length, and rad: damps steps along directions that nothing measures
VAGUE = 100.0  # the same units: the prior that stands for knowing nothing


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """The outcome for a batch of snapshots.

    Attributes:
        unknowns: The state and each path's bounce point, (snapshot, 5 + 3 path).
        covariance: Of those, (snapshot, 5 + 3 path, 5 + 3 path).
        survey: The part of the position's that the base station's pose causes, (snapshot, 3, 3).
        angular: The part that the errors of the angles cause, (snapshot, 3, 3).
        misfit: Squared Mahalanobis length of the residuals, (snapshot,).
        freedom: Its degrees of freedom, (snapshot,).
        volume: The log determinants in the restricted likelihood, (snapshot,).
        blame: How much of the misfit would go with each path, or 0 if little, (snapshot, path).
    """

    unknowns: FloatArray
    covariance: FloatArray
    survey: FloatArray
    angular: FloatArray
    misfit: FloatArray
    freedom: IntArray
    volume: FloatArray
    blame: FloatArray


def start_unknowns(measured: Measurements, state: FloatArray, direction: FloatArray) -> FloatArray:
    """The state, and bounce points halfway between the ends' rays (snapshot, path, end, 3)."""
    out, back = direction[:, :, 0], direction[:, :, 1]
    length = (measured.value[..., 4] - state[:, BIAS, None])[..., None]
    place, bend = (state[:, :3] - measured.origin)[:, None], out + back
    along = ((place / length - (out - back) / 2) * bend).sum(-1, keepdims=True)
    share = np.clip(0.5 + along / ((bend**2).sum(-1, keepdims=True) + 1e-6), 0.02, 0.98)
    # The nearer end knows better where the bounce is.
    bounce = share * (place + (1 - share) * length * bend)
    return np.hstack([state, (measured.origin[:, None] + bounce).reshape(len(state), -1)])


def fit_snapshots(
    measured: Measurements,
    start: FloatArray,
    free: BoolArray,
    settings: LocalizationSettings,
    suspect: float,
) -> Fit:
    """Gauss-Newton on the paths' joint covariance, widened by the base station's uncertain pose.

    Args:
        measured: The paths.
        start: Unknowns to begin from, (snapshot, 5 + 3 path).
        free: Which parts of the state are unknown, (5,).
        settings: Tells whether the problem is planar, and how well the pose is known.
        suspect: The misfit above which the blame is shared out.
    """
    count = len(measured.direct)
    moving = ~measured.direct[..., None] & np.array([True, True, not settings.planar])
    free = np.hstack([np.tile(free, (count, 1)), moving.reshape(count, -1)])
    length = abs(measured.value[..., 4] - start[:, BIAS, None]) + 1e-3
    scale = np.hstack([np.tile(length.min(1)[:, None], STATE), np.repeat(length, 3, axis=1)])
    scale[:, HEADING] = 1
    scale *= free
    pose_std = np.repeat([settings.tx_position_std, settings.tx_rotation_std], 3)
    if settings.planar:
        pose_std[2:5] = 0
    unknowns, active = start.copy(), np.arange(count)
    for _ in range(MOST_ITERATIONS):
        part = _select(measured, active)
        system = _System(part, unknowns[active], TRUST * scale[active], pose_std)
        step, gain = system.solve()
        unknowns[active] += step
        active = active[gain > CONVERGED]
        if not len(active):
            break
    system = _System(measured, unknowns, VAGUE * scale, pose_std)
    return system.summarize(unknowns, measured.known.sum((1, 2)) - free.sum(1), suspect)


def _select(measured: Measurements, chosen: IntArray) -> Measurements:
    if len(chosen) == len(measured.direct):
        return measured
    names = [field.name for field in fields(measured) if field.name != "folded"]
    return replace(measured, **{name: getattr(measured, name)[chosen] for name in names})


class _System:
    """The whitened least-squares problem at one point, in units of a prior centred there.

    The base station's pose comes first, as six more unknowns that are never moved, so that it is
    marginalized. A QR factorization copes with paths that are exact beside others that are vague.
    """

    def __init__(
        self, measured: Measurements, unknowns: FloatArray, prior: FloatArray, pose_std: FloatArray
    ) -> None:
        residual, slope, survey = linearize(measured, unknowns)
        self.pose = np.count_nonzero(pose_std)
        columns = [
            (survey * pose_std)[..., pose_std > 0],
            slope * prior[:, None],
            residual[..., None],
        ]
        self.whitener, self.prior = measured.whitener, prior
        self.white = self.whitener @ np.concatenate(columns, axis=-1)
        size = self.white.shape[2]
        prior_rows = np.broadcast_to(np.eye(size - 1, size), (len(prior), size - 1, size))
        self.root = np.asarray(np.linalg.qr(np.hstack([self.white, prior_rows]), mode="r"))

    def solve(self) -> tuple[FloatArray, FloatArray]:
        """The step of the unknowns, and how much it lowers the misfit."""
        own = self.root[:, self.pose : -1, self.pose :]
        step = np.linalg.solve(own[..., :-1], own[..., -1:])[..., 0]
        return step * self.prior, (own[..., -1] ** 2).sum(1)

    def summarize(self, unknowns: FloatArray, freedom: IntArray, suspect: float) -> Fit:
        """Covariances and residual tests at this point."""
        inverse = np.linalg.inv(self.root[:, :-1, :-1])
        basis = self.white[..., :-1] @ inverse
        factor = inverse[:, self.pose :] * self.prior[..., None]
        gain = factor[:, :3] @ basis.mT
        paths = gain.shape[2] // 5
        survey, angular = gain @ self.white[..., : self.pose], gain[..., : 4 * paths]
        misfit, blame = self.root[:, -1, -1] ** 2, np.zeros((len(unknowns), paths))
        pivots = abs(np.einsum("sii->si", self.root)[:, :-1])
        pivots[:, self.pose :] /= np.where(self.prior > 0, self.prior, 1)
        poor = misfit > suspect
        if poor.any():
            blame[poor] = _blame(self.whitener[poor], basis[poor], self.white[poor, :, -1:])
        return Fit(
            unknowns=unknowns,
            covariance=factor @ factor.mT,
            survey=survey @ survey.mT,
            angular=angular @ angular.mT,
            misfit=misfit,
            freedom=freedom,
            volume=2 * (np.log(pivots).sum(1) - np.linalg.slogdet(self.whitener)[1]),
            blame=blame,
        )


def _blame(whitener: FloatArray, basis: FloatArray, residual: FloatArray) -> FloatArray:
    """The fall of the misfit if each path's measurements were set free, (snapshot, path)."""
    count, size = whitener.shape[:2]
    own = np.linalg.qr(whitener.reshape(count, size, -1, 5).transpose(0, 2, 1, 3))[0]
    left = own.mT @ (residual - basis @ (basis.mT @ residual))[:, None]
    explained = own.mT @ basis[:, None]
    room = (1 + 1e-4) * np.eye(5) - explained @ explained.mT
    return (left * np.linalg.solve(room, left)).sum((2, 3))
