"""The records that the compiled kernels work on.

A *state* is the receiver's x, y, z (m), its clock bias (m) and its heading (rad, where that is
unknown). A *reading* of a path says whether it is direct or a single bounce, and whether it passes
behind either array: 4 kind + 2 (behind the transmitter) + (behind the receiver).
"""

import numpy as np

STATE, HEIGHT, BIAS, HEADING = 5, 2, 3, 4
DIRECT, SINGLE = 0, 1  # kinds
FOLDS = 4  # readings of each kind
UNREAD = -1  # the reading of a path of any other kind
MOST_RAYS = 32  # of a snapshot: the most plausible paths are read, the rest count as other
NEVER = -1e3  # log odds of what cannot be

# One path in the world frame, with what is believed of it before any position is tried.
RAY = np.dtype(
    [
        ("direction", "f8", (2, 2, 3)),  # (end, behind, xyz); zero at an end that is blind
        ("spread", "f8", (2, 2, 2, 3)),  # its two independent errors, one deviation long
        ("blur", "f8", 2),  # the variance of each end's direction, rad^2
        ("origin", "f8", 3),  # the base station
        ("length", "f8"),  # m, clock bias included
        ("length_std", "f8"),
        ("reach", "f8"),  # length of the snapshot's first credible path, and a margin
        ("scatter", "f8"),  # over its length: width of the zone in which a misreading lands
        ("odds", "f8", 2 * FOLDS),  # log odds of each reading against "other"
        ("level", "f8", FOLDS),  # probability that only vertical walls bent the path
        ("grounded", "f8", FOLDS),  # log odds lost by a ground bounce that a wall bent too
        ("straight", "f8"),  # most log evidence that opposite azimuths can give a direct path
        ("lever", "f8"),  # share of the direct path that is laid along the departure
        ("track", "i8"),  # numbered within the window
        ("row", "i8"),  # in the path table
        ("folded", "?"),  # it may have passed behind an array
        ("twin", "?"),  # a shorter path has the same azimuths
    ],
    align=True,
)

# One interpretation of one snapshot: a Gaussian belief, and the readings that go with it.
CLAIM = np.dtype(
    [
        ("mean", "f8", STATE),
        ("covariance", "f8", (STATE, STATE)),
        ("score", "f8"),  # log evidence against reading nothing; -inf in an empty slot
        ("doubt", "f8"),  # odds that it rests on a wrong reading which nothing else contradicts
        ("reading", "i1", MOST_RAYS),
    ],
    align=True,
)

# Up to five linear equations, offset + slope @ state = noise, and what was found of them.
EQUATIONS = np.dtype(
    [
        ("rows", "i8"),
        ("offset", "f8", 5),
        ("slope", "f8", (5, STATE)),
        ("noise", "f8", (5, 5)),
        ("errors", "f8", (5, 9)),  # a square root of the noise, for building it
        ("reduced", "f8", (5, 5 + STATE + 1)),  # see `kalman.innovate`
        ("misfit", "f8"),  # squared Mahalanobis length of the innovation
        ("length", "f8"),  # of the path, m
        ("extent", "f8"),  # of the set of positions that the reading allows, m
        ("odds", "f8"),  # log odds of the reading before the test
        ("misfits", "f8", MOST_RAYS),  # room for those of a whole snapshot
        ("possible", "?"),  # the bounce lies between the two ends
    ],
    align=True,
)

# How one track fared under one interpretation of a stretch of the drive.
TESTIMONY = np.dtype(
    [
        ("mean", "f8", STATE),  # the state at which it was first read
        ("covariance", "f8", (STATE, STATE)),  # how far the state may have slipped by then
        ("ray", "i8"),  # where that was
        ("reading", "i8"),
        ("accepted", "i8"),  # sightings that fitted
        ("passed", "i8"),  # sightings that fitted, but were too unlikely to be read
        ("rejected", "i8"),  # sightings that clearly did not
        ("misfit", "f8"),  # summed over those that fitted
        ("turned", "f8"),  # farthest that a direction has moved since, in deviations
        ("behind", "i8"),  # 1 + whether it arrives from behind, or 0 if that is not known
    ],
    align=True,
)

# A living track: a Kalman filter with a value and a rate for each feature of a path.
FEATURES = 6
TRACK = np.dtype(
    [(name, "f8", FEATURES) for name in ("value", "rate", "variance", "cross", "rate_variance")]
    + [("number", "i8"), ("missed", "i8")],  # type: ignore[list-item]
    align=True,
)

# How a path differs from a track's prediction.
PAIR = np.dtype([("innovation", "f8", FEATURES), ("variance", "f8", FEATURES)], align=True)
