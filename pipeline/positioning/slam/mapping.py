"""The map, given the states: each piece of a track gets the explanation with the most evidence.

A piece is judged by a few of its sightings, since their errors last. Each explanation is fitted to
them together with a common error of the states, and Laplace's approximation gives its evidence
against clutter. What the best one leaves is a new piece, as a tracker may pass from path to path.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...dtypes import BoolArray, FloatArray, IntArray
from ..association.priors import BLURRED, path_priors
from ..landmarks import CLUTTER, IMAGE, PLANE, REFLECTIONS, SCATTERED, Estimate, Parts
from ..measurement_model import (
    BY_PARTS,
    BY_RATES,
    BY_STATE,
    GATES,
    RESIDUAL,
    counted,
    covariances,
    linearize,
    robust_loss,
    robust_weight,
    whiten,
)
from ..model import BIAS, HEADING, POSITION, RATES, Model
from ..observations import LENGTH, Observations
from ..ragged import best_in_group, expand, first_rows, ranks
from ..rotations import dot, turn_about_vertical, unit
from .candidates import SHARES, SPREAD, Candidates, Sightings, mirror_images, new_candidates
from .small_fits import add_jitter, add_products, joint_priors, sweep

JUDGES = 8  # sightings of a piece that count as independent
CUTS = 3  # times that what is left of a track is tried again
ROUGHNESS = 3e-4, 5e-3  # rad and m: no wall is quite flat. Only the reading allows for that
GLANCE = 0.04, 0.5  # rad and m: how far from its own sighting a candidate may start
OUTLIER = 3.0  # times the 99.9 % gate: beyond it a sighting is of another path
LANDMARKS, MIRRORS = 64, 20  # the best seen are offered to other pieces, and for multiple bounces
SETTLED = 1.0  # nats that a step gains, under which it is a candidate's last
HOPEFUL, HOPELESS = 3.0, 20.0  # one is given up if so many such steps leave it so far behind


@dataclass(frozen=True, eq=False)
class Pieces:
    """Paths, piece by piece in the order of time, and where each piece starts among them."""

    rows: IntArray
    start: IntArray

    def at(self, share: float) -> IntArray:
        """The path that lies this share of the way through each piece."""
        return self.rows[self.start[:-1] + (share * (np.diff(self.start) - 1)).astype(int)]

    def judges(self) -> "Pieces":
        """A few of each piece, evenly spread."""
        size = np.diff(self.start)
        start = np.r_[0, np.cumsum(np.minimum(size, JUDGES))]
        piece, place = expand(start, np.arange(len(size)))
        share = (place - start[piece] + 0.5) / np.diff(start)[piece]
        return Pieces(self.rows[self.start[piece] + (share * size[piece]).astype(int)], start)


@dataclass(frozen=True, eq=False)
class Fit:
    """Fitted candidates: three parts for each, its states' common error, and its log evidence."""

    candidates: Candidates
    parts: Parts
    shift: FloatArray
    evidence: FloatArray


class Mapper:
    """Explains the paths of an `Estimate`, which it changes."""

    def __init__(
        self, paths: Observations, model: Model, estimate: Estimate, tilt: float = 0.0
    ) -> None:
        """`tilt` is how far all walls and floors may seem to lean together, rad."""
        self.model, self.estimate, self.tilt, noise = model, estimate, tilt, model.noise
        self.paths = paths = replace(paths.corrected(estimate.shared), slot=model.slot(paths.link))
        self.covariance = covariances(paths, noise)
        self.roughness = max(ROUGHNESS[0], np.max(model.lasting_std)), ROUGHNESS[1]
        self.sight, self.single = path_priors(paths, model)
        self.sides = paths.sides()[..., 0, :]
        known = paths.known[:, :LENGTH].reshape(-1, 2, 2)
        sees = (known.all(2) | known[..., 0] & model.planar) & (paths.blur < BLURRED)
        self.seen = np.stack([sees, sees & paths.folded], 2) & paths.known[:, LENGTH, None, None]

    def explain(self, rows: IntArray, *, alone: bool = False) -> None:
        """Explain these paths anew: piece by piece, or each `alone`."""
        estimate, left = self.estimate, rows
        estimate.forget(rows)
        tracked = self.model.drive and not alone
        for _ in range(CUTS * tracked):
            left = self._invent(self._pieces(left))
        if tracked and not self.model.still:  # the line of sight and the ground stay in place
            level = np.r_[estimate.map.level, True]
            left = rows[~level[estimate.parts[rows, 0]] | (estimate.kind[rows] == CLUTTER)]
            estimate.forget(left)
            self._share(self._pieces(rows[estimate.kind[rows] != CLUTTER]), multiple=False)
        if alone := not (tracked and self.model.still):
            estimate.piece[left] = estimate.piece.max(initial=0) + 1 + np.arange(len(left))
            self._invent(self._pieces(left))
        for multiple in (False, True) * self.model.still:
            self._share(self._pieces(rows[estimate.kind[rows] != CLUTTER]), multiple)
        # An image that is seen once tells only the height, which matters where nothing else does.
        once = np.r_[estimate.sightings, 0][estimate.parts[rows, 0]] == 1
        estimate.forget(
            rows[once & (estimate.kind[rows] >= IMAGE) & (alone | self.seen[rows, 1, 0])]
        )
        # Vague bearings always have a few that meet, so the likeliest count even if they do not.
        vague = self.model.noise.angle_floor[self.paths.link] > GLANCE[0]
        if len(first := rows[(vague & ~self.paths.known[:, LENGTH])[rows]]):
            estimate.forget(first)
            first = first[best_in_group(self.paths.sounding[first], self.sight[first])]
            estimate.kind[first] = REFLECTIONS
        # No explanation holds for two paths of one sounding.
        rows = rows[estimate.kind[rows] != CLUTTER]
        label = np.c_[self.paths.sounding[rows], estimate.parts[rows]]
        label = np.ravel_multi_index(label.T + 1, label.max(0, initial=0) + 2)
        estimate.forget(rows[ranks(label, self.misfit(rows)) > 0])
        estimate.tidy()

    def misfit(self, rows: IntArray) -> FloatArray:
        """Of paths under their present explanations, over the limit for an outlier."""
        estimate = self.estimate
        explained = estimate.kind[rows], estimate.parts[rows], estimate.map.geometry()
        return self._judge(rows, *explained)[1] / OUTLIER

    def score(self) -> float:
        """The log odds of all explained paths against clutter, each given the map."""
        estimate, rows = self.estimate, np.flatnonzero(self.estimate.kind != CLUTTER)
        explained = estimate.kind[rows], estimate.parts[rows], estimate.map.geometry()
        return float(np.logaddexp(self._judge(rows, *explained)[2], 0).sum())

    def _pieces(self, rows: IntArray) -> Pieces:
        rows = rows[np.lexsort((rows, self.estimate.piece[rows]))]
        return Pieces(rows, np.r_[first_rows(self.estimate.piece[rows]), len(rows)])

    def _length(self, rows: IntArray) -> FloatArray:
        bias = self.estimate.state[self.paths.snapshot[rows], BIAS + self.paths.slot[rows]]
        return self.paths.value[rows, LENGTH] - bias

    def _judge(
        self,
        rows: IntArray,
        kind: IntArray,
        parts: IntArray,
        geometry: FloatArray,
        shift: FloatArray | None = None,
        *,
        loose: bool = False,
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Whitened columns, the chi-square over its gate, and the log odds against clutter."""
        paths, estimate = self.paths, self.estimate
        at, slot, (angle, length) = paths.snapshot[rows], paths.slot[rows], self.roughness
        state, jitter = estimate.state[at], estimate.jitter
        if shift is not None:
            state[:, : BIAS + 1] += shift
            state[:, BIAS + 1 : -RATES] += shift[:, BIAS:]
        if loose:
            jitter, angle, length = estimate.covariance, max(angle, GLANCE[0]), GLANCE[1]
        found, possible = linearize(paths, rows, kind, parts, state, geometry, BY_RATES)
        covariance, used = self.covariance[rows], counted(paths.known[rows], kind)
        glint = 2 * estimate.glint[rows]  # its mean would else pass for the slope of a wall
        add_jitter(covariance, found, jitter, at, slot, glint, angle**2, length**2)
        volume, freedom = whiten(found, covariance, used), np.count_nonzero(used, axis=1)
        square = dot(found[..., RESIDUAL], found[..., RESIDUAL])
        odds = freedom * np.log(SPREAD) - volume / 2 - robust_loss(square, freedom)
        odds += used[:, LENGTH] * np.log(abs(self._length(rows)) + 1e-300)
        possible &= np.isfinite(odds)
        misfit = np.where(possible, square / GATES[freedom], np.inf)
        return found, misfit, np.where(possible, odds, -np.inf)

    def _sightings(self, pieces: Pieces) -> Sightings:
        paths, state, rows = self.paths, self.estimate.state, pieces.at(0.5)
        own, flat = state[paths.snapshot[rows]], [1, 1, not self.model.planar]
        direction = self.sides[rows]
        direction[:, 1] = direction[:, 1] @ turn_about_vertical(-own[:, HEADING])
        early, late = (pieces.at(share) for share in (0.2, 1.0))
        images = [self.sides[each, 0] * self._length(each)[:, None, None] for each in (early, late)]
        sight, single = (
            np.add.reduceat(each[pieces.rows], pieces.start[:-1]) / np.diff(pieces.start)
            for each in (self.sight, self.single)
        )
        return Sightings(
            ends=np.stack([paths.origin[rows], own[:, POSITION]], axis=1),
            direction=unit(direction * flat),
            seen=self.seen[rows],
            length=self._length(rows),
            step=state[paths.snapshot[late], POSITION] - state[paths.snapshot[early], POSITION],
            image_step=images[1] - images[0],
            sight=sight,
            single=single,
        )

    def _promising(self, pieces: Pieces, found: Candidates, table: Parts) -> Candidates:
        """Those that roughly fit their own sighting; two of a family, if both ends test them."""
        rows = pieces.at(0.5)[found.piece]
        misfit = self._judge(rows, found.kind, found.parts, table.geometry(), loose=True)[1]
        rank = ranks(found.piece * (len(SHARES) + 1) + found.family, misfit)
        return found.take((misfit < 1) & (rank < np.where(self.seen[rows, :, 0].all(1), 2, JUDGES)))

    def _fit(self, pieces: Pieces, found: Candidates, table: Parts, new: BoolArray) -> Fit:
        """Fit candidates, whose parts are `new` or else known as well as the map has them."""
        count, judges, held = len(found.piece), pieces.judges(), found.parts < 0
        parts = Parts.joined([table, Parts.proposed(0, np.zeros((1, 3)), np.zeros(3))])
        parts, new = parts.take(found.parts.ravel()), (held | new[:, None]).ravel()
        places = np.where(held, -1, np.arange(held.size).reshape(held.shape))
        width = np.hypot(parts.width, self.tilt * parts.firm * (parts.role == PLANE)[:, None])
        own = np.where(new[:, None, None], width[:, None] ** 2 * np.eye(3), parts.covariance)
        middle = pieces.at(0.5)[found.piece]
        at, slot = self.paths.snapshot[middle], self.paths.slot[middle]
        information = joint_priors(self.estimate.covariance, at, slot, own)
        prior = np.log(found.prior + 1e-300) - sweep(information) / 2
        moved, evidence = np.zeros((count, BY_RATES)), np.zeros(count)
        moved[:, BY_PARTS:] = (parts.value * new[:, None]).reshape(count, -1)
        live, spread = np.arange(count), np.empty(information.shape)
        for power in (1, 1, 2, 2):  # the loss grows more robust as the fit settles
            owner, place = expand(judges.start, found.piece[live])
            explained = judges.rows[place], found.kind[live[owner]], places[live[owner]]
            shift, normal = moved[live[owner], BY_STATE:BY_PARTS], information[live]
            columns, misfit, odds = self._judge(*explained, parts.geometry(), shift)
            held_back = dot(normal, moved[live, None])
            normal[..., RESIDUAL] = -held_back
            add_products(normal, columns, robust_weight(misfit, 0) ** power, owner)
            pull, volume = normal[..., RESIDUAL].copy(), sweep(normal)
            step, spread[live] = normal[..., RESIDUAL], normal
            gain = dot(step, pull) / 2
            evidence[live] = np.bincount(owner, np.logaddexp(odds, 0)) + np.minimum(gain, SETTLED)
            evidence[live] += prior[live] - (volume + dot(moved[live], held_back)) / 2
            moved[live] += step
            parts.value.reshape(count, -1)[live] += step[:, BY_PARTS:]
            best = np.full(len(pieces.start), -np.inf)
            np.fmax.at(best, found.piece, evidence)
            going = (gain > SETTLED) | (np.bincount(owner, misfit > 1) > 0)
            going &= evidence[live] + HOPEFUL * gain > best[found.piece[live]] - HOPELESS
            if not len(live := live[going]):
                break
        spread = spread[:, BY_PARTS:, BY_PARTS:].reshape(count, -1, 3, places.shape[1], 3)
        free = np.einsum("pii->pi", own)[:, None] > 0
        parts.covariance[:] = np.einsum("ckikj->ckij", spread).reshape(-1, 3, 3) * free
        shift = moved[:, BY_STATE:BY_PARTS]
        return Fit(replace(found, parts=places), parts, shift, np.nan_to_num(evidence))

    def _inliers(
        self, pieces: Pieces, fit: Fit, best: IntArray
    ) -> tuple[IntArray, IntArray, BoolArray]:
        """The sightings of the `best` candidates: the candidate, the row, and if it fits."""
        found = fit.candidates
        owner, place = expand(pieces.start, found.piece[best])
        owner, rows = best[owner], pieces.rows[place]
        explained = found.kind[owner], found.parts[owner], fit.parts.geometry(), fit.shift[owner]
        _, misfit, odds = self._judge(rows, *explained)
        return owner, rows, (misfit < OUTLIER) & (odds > 0)

    def _best(self, fit: Fit) -> IntArray:
        order = np.argsort(fit.candidates.piece, kind="stable")
        best = order[best_in_group(fit.candidates.piece[order], fit.evidence[order])]
        return best[fit.evidence[best] > 0]

    def _invent(self, pieces: Pieces) -> IntArray:
        """Give each piece the best landmark of its own, and return the paths that are left."""
        estimate, left = self.estimate, pieces.rows
        if not len(left):
            return left
        found, table = new_candidates(self._sightings(pieces), self.model.planar)
        found = self._promising(pieces, found, table)
        if len(found.piece):
            fit = self._fit(pieces, found, table, np.ones(len(found.piece), bool))
            owner, rows, fits = self._inliers(pieces, fit, self._best(fit))
            owner, rows, free = owner[fits], rows[fits], np.zeros(len(pieces.start))
            np.maximum.at(free, found.piece, fit.evidence * (found.kind >= IMAGE))
            parts = fit.candidates.parts[owner]
            estimate.kind[rows] = found.kind[owner]
            estimate.parts[rows] = np.where(parts < 0, -1, parts + len(estimate.map))
            estimate.lead[rows] = fit.evidence[owner] - free[found.piece[owner]]
            estimate.map = Parts.joined([estimate.map, fit.parts])
            estimate.tidy()
        piece = np.repeat(np.arange(len(pieces.start) - 1), np.diff(pieces.start))
        later, lost = left > pieces.at(0.5)[piece], estimate.kind[left] == CLUTTER
        estimate.piece[left[lost]] = estimate.piece.max() + 1 + (2 * piece + later)[lost]
        return left[lost]

    def _share(self, pieces: Pieces, multiple: bool) -> None:
        """Let pieces take a better seen landmark, or `multiple` planes, in place of their own."""
        estimate, middle = self.estimate, pieces.at(0.5)
        sightings, own = np.r_[estimate.sightings, 0], estimate.parts[middle]
        rank = np.r_[ranks(np.zeros(len(estimate.map), int), -estimate.sightings), -1]
        private = (own[:, 0] >= 0) & (sightings[own[:, 0]] == np.diff(pieces.start))
        if multiple:
            private &= (np.diff(pieces.start) > 2) | (not self.model.drive)
        if not private.any():
            return
        found = self._known(middle, np.flatnonzero(private), rank, multiple)
        if multiple:
            found = found.take(~(found.parts == own[found.piece, :1]).any(1))
        else:
            found = found.take(rank[found.parts[:, 0]] < rank[own[found.piece, 0]])
        found = self._promising(pieces, found, estimate.map)
        if not len(asked := np.unique(found.piece)):
            return
        kind = estimate.kind[middle[asked]]
        prior = SHARES["plane"] / np.where(kind >= IMAGE, JUDGES, 2)
        mine = Candidates(piece=asked, kind=kind, parts=own[asked], prior=prior, family=asked)
        found = Candidates.joined([mine, found])
        fit = self._fit(pieces, found, estimate.map, np.arange(len(found.piece)) < len(asked))
        best = self._best(fit)
        owner, rows, fits = self._inliers(pieces, fit, best[best >= len(asked)])
        before = fit.evidence[np.searchsorted(asked, found.piece[owner])]
        estimate.lead[rows] += fit.evidence[owner] - before
        # What has moved to a landmark that itself moves on follows it.
        heir = np.r_[np.arange(len(estimate.map)), -1]
        old, new = estimate.parts[rows], found.parts[owner]
        moves = (estimate.kind[rows] == found.kind[owner])[:, None] & (old >= 0) & (not multiple)
        heir[old[moves]] = new[moves]
        estimate.kind[rows], estimate.parts[rows] = found.kind[owner], new
        for _ in range(CUTS):
            estimate.parts = heir[estimate.parts]
        estimate.forget(rows[~fits])

    def _known(
        self, middle: IntArray, asked: IntArray, rank: IntArray, multiple: bool
    ) -> Candidates:
        """The map's explanations that give the `asked` pieces about the right length."""
        estimate, paths, found = self.estimate, self.paths, []
        geometry, first = estimate.map.geometry(), estimate.parts[:, 0]
        planes = np.flatnonzero((estimate.map.role == PLANE) & (estimate.sightings > 0))
        planes = planes[np.argsort(rank[planes])][: MIRRORS if multiple else LANDMARKS]
        users = np.flatnonzero((estimate.kind >= SCATTERED) & (rank[first] < LANDMARKS))
        users = users[np.unique(first[users], return_index=True)[1]]
        for link in np.unique(paths.link[middle[asked]]):
            piece = asked[paths.link[middle[asked]] == link]
            rows, station = middle[piece], paths.origin[middle[piece[0]]]
            orders = mirror_images(station, geometry, planes)
            offers = [(REFLECTIONS, *next(orders), 0.0)]
            if multiple:
                offers = [(REFLECTIONS, *each, 0.0) for each in orders]
            else:
                own = users[(estimate.kind[users] == SCATTERED) | (paths.link[users] == link)]
                kind, point = estimate.kind[own], geometry[first[own], 0]
                first_leg = np.linalg.norm(point - station, axis=1) * (kind == SCATTERED)
                point = point + station * (kind >= IMAGE)[:, None]
                offers.append((kind, estimate.parts[own], point, first_leg))
            mobile, length = estimate.state[paths.snapshot[rows], POSITION], self._length(rows)
            slack = GLANCE[1] + 3 * estimate.position_std[paths.snapshot[rows]]
            slack += np.linalg.norm(paths.origin[rows] - station, axis=1)
            for kind, parts, source, first_leg in offers:
                near, far = mobile - station, source - station
                square = dot(near, near)[:, None] + dot(far, far) - 2 * near @ far.T
                gap = np.sqrt(abs(square)) + first_leg - length[:, None]
                which, offer = np.nonzero(abs(gap) < slack[:, None])
                found.append(
                    Candidates(
                        piece=piece[which],
                        kind=np.broadcast_to(kind, len(parts))[offer],
                        parts=parts[offer],
                        prior=np.full(len(offer), SHARES["known"] / max(len(parts), 1)),
                        family=0 * offer,
                    )
                )
        return Candidates.joined(found)
