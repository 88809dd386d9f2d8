"""A query's objective as a function of its uncertain tables, for many precise networks at a time."""

import math
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from ..compiler.orders import small_plan
from ..sets import Deterministic, Interval, Mixture, Point
from ..sets.base import Floats
from ..solvers.budget import Budget
from ..solvers.query import Query
from ..solvers.relaxation import Relaxation
from ..solvers.witness import weights_of

_MOST_STEPS = 60
_NOISE = 1e-12


class Landscape:
    """A point is the entries of all the uncertain tables that matter, end to end. Arrays have a point in each row."""

    def __init__(self, query: Query, memory_limit: float) -> None:
        self.sets = {
            name: rows for name, rows in query.task.tables.items() if not isinstance(rows, Point | Deterministic)
        }
        ends = list(accumulate((math.prod(rows.shape) for rows in self.sets.values()), initial=0))
        self.spans = {name: slice(*span) for name, span in zip(self.sets, pairwise(ends), strict=True)}
        # A mixture's table is no parameter of its circuit, but that of a box around it is.
        boxes = {name: Interval(*rows.limits()) for name, rows in self.sets.items() if isinstance(rows, Mixture)}
        query = replace(query, network=query.network.with_sets(boxes), threshold=None) if boxes else query
        self._relaxation = Relaxation(query, small_plan(query.task), memory_limit, True)
        self.lanes = self._relaxation.lanes
        # Entries numbered from 2 up, and laid out like any table, show which entry each of the circuit's weights is.
        numbered = {name: self.table(np.arange(ends[-1]) + 2.0, name) for name in self.sets}
        self._fixed = weights_of(self._relaxation, numbered)
        self._entries = [np.floor(block[block >= 2]).astype(np.intp) - 2 for block in self._fixed]

    def point(self, tables: dict[str, Floats]) -> Floats:
        return np.concatenate([np.zeros(0), *(tables[name].ravel() for name in self.sets)])

    def table(self, points: Floats, name: str) -> Floats:
        """One variable's part of the points, in the shape of its table."""
        return points[..., self.spans[name]].reshape(*points.shape[:-1], *self.sets[name].shape)

    def at(self, points: Floats) -> tuple[Floats, Floats]:
        """The objective, which is -inf where the evidence is impossible, and its gradient."""
        weights = [np.repeat(block, len(points), -1) for block in self._fixed]
        for chosen, block, entries in zip(weights, self._fixed, self._entries, strict=True):
            chosen[block[..., 0] >= 2] = points.T[entries]
        found, gradients = self._relaxation.at(weights), np.zeros(points.shape)
        for rows, block, entries in zip(self._relaxation.blocks, self._fixed, self._entries, strict=True):
            gradients.T[entries] = rows.gradient(rows.view(found.slopes))[block[..., 0] >= 2] * found.worth
        return np.broadcast_to(found.value, len(points)).copy(), np.nan_to_num(gradients, posinf=0, neginf=0)

    def climbed(self, points: Floats, held: NDArray[np.bool_], budget: Budget) -> tuple[Floats, Floats]:
        """The points and values that local search reaches without changing the `held` entries, which are whole rows.

        A step moves the tables that gain most to their best members: at first all of them, and half as many after a
        failure. The objective is monotone along one table, so a step of one fails only at a local optimum.
        """
        points, (values, gradients) = points.copy(), self.at(points)
        starts, sizes = np.array([(span.start, span.stop - span.start) for span in self.spans.values()]).T
        reach, lanes = np.full(len(points), len(starts)), np.arange(len(points))
        for _ in range(_MOST_STEPS):
            if budget.is_spent:
                break
            here, slopes = points[lanes], gradients[lanes]
            best = np.where(held[lanes], here, self._best_for(here, slopes))
            gains = np.add.reduceat((best - here) * slopes, starts, axis=1)
            tried = np.minimum(reach[lanes], (gains > _NOISE * abs(values[lanes, None])).sum(1))
            moves = np.repeat((-gains).argsort(1).argsort(1) < tried[:, None], sizes, axis=1)
            trials, lanes, tried = np.where(moves, best, here)[tried > 0], lanes[tried > 0], tried[tried > 0]
            if not len(lanes):
                break
            reached, slopes = self.at(trials)
            better = reached > values[lanes]
            won = lanes[better]
            points[won], values[won], gradients[won] = trials[better], reached[better], slopes[better]
            reach[lanes] = np.where(better, 2 * tried, tried // 2)
        return points, values

    def _best_for(self, points: Floats, gradients: Floats) -> Floats:
        """Each row's best member. A row that gains nothing stays, for moving it could rule out the evidence."""
        parts = []
        for name, rows in self.sets.items():
            old, slopes = self.table(points, name), self.table(gradients, name)
            new = rows.maximise(slopes)
            gains = ((new - old) * slopes).sum(-1, keepdims=True) > _NOISE * abs(old * slopes).sum(-1, keepdims=True)
            parts.append(np.where(gains, new, old).reshape(len(points), -1))
        return np.concatenate(parts, axis=1)
