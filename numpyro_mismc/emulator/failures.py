"""The chance that a solve works, from where solves have worked and failed.

Each solved point votes, with a weight that falls steeply with distance (Shepard's method). So the
edge of a failing region sharpens as points close in on it, and there is nothing to tune.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from .regression import closeness
from .training import Cloud

VOTERS = 256  # each costs as much as a point of a regression
SHARPNESS = 1e3  # over the cloud's radius: the distance within which two points are one
LEAST_CHANCE = 1e-12  # so that its log has a gradient


class Failures(NamedTuple):
    centre: Array
    metric: Array
    points: Array
    votes: Array  # a row for each point: 1 if it worked, and 1 unless it is padding

    def log_chance(self, inputs: Any, xp: Any = np) -> Any:
        near = closeness((inputs - self.centre) @ self.metric, self.points, xp)
        tally = (near / near.max(axis=-1, keepdims=True)) ** 4 @ self.votes
        return xp.log(tally[..., 0] / tally[..., 1] + LEAST_CHANCE)


def failures_of(cloud: Cloud, inputs: Array, worked: Array) -> Failures | None:
    """None if every solve has worked. Of each kind, the points nearest to the other kind vote."""
    if worked.all():
        return None
    metric = SHARPNESS * cloud.whiten
    points = (inputs - cloud.centre) @ metric
    near, rank = closeness(points[worked], points[~worked]), np.zeros(len(points))
    for kind, axis in ((worked, 1), (~worked, 0)):
        rank[kind] = np.argsort(np.argsort(cloud.remoteness(inputs[kind]) / near.max(axis=axis)))
    rows = np.argsort(rank, kind="stable")[:VOTERS]
    votes = np.column_stack([worked[rows], np.ones(len(rows))])
    # Padding repeats points, so that none of it is nearer than every voter.
    points = np.resize(points[rows], (VOTERS, len(metric)))
    return Failures(cloud.centre, metric, points, np.pad(votes, ((0, VOTERS - len(rows)), (0, 0))))
