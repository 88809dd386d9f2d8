"""Variable elimination on sets of arrays, each of which matters only up to scale."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...sets.base import UNIT_ROUNDOFF, Floats
from .budget import Budget, Declined
from .cones import BATCH, Indices, extreme_rays, thinned
from .messages import Message, Tables, outer_product, refuse_underflow, spread
from .plan import Kind, Scope, Step
from .rows import SMALLEST, Rows

_MOST_FREE_ENTRIES = 16


class NothingLeft(Exception):
    """No network gives the evidence a chance together with any value but the least."""


@dataclass
class Elimination:
    """One pass. `error` bounds the distance (see `cones`) that pruning and rounding have moved the joint by.

    Points within `slack` of a message's cone are always dropped. Past `most_points`, more are, and `coarse` is set.
    """

    sizes: Mapping[str, int]
    query: Scope
    values: Floats
    budget: Budget
    slack: float
    most_points: int
    error: float = 0.0
    coarse: bool = False
    _signs: dict[Scope, Floats] = field(default_factory=dict)

    def run(self, steps: Sequence[Step], tables: Mapping[str, Rows]) -> list[Message]:
        """The messages that the steps leave."""
        waiting: dict[Scope, list[Message]] = {}
        for step in steps:
            self.budget.spend(1)
            taken = [self._merged(waiting.pop(scope)) for scope in step.taken]
            waiting.setdefault(step.scope, []).append(self._absorbed(step, tables[step.name], taken))
        return [self._merged(messages) for messages in waiting.values()]

    def _rounded(self, operations: float, relative: float = 0) -> None:
        """Entries have moved either way by `relative` and by this many roundings."""
        self.error += 2.01 * (relative + operations * UNIT_ROUNDOFF)

    def _shape(self, scope: Scope) -> tuple[int, ...]:
        return tuple(self.sizes[name] for name in scope)

    def _sign(self, scope: Scope) -> Floats:
        """For each entry, 1 if raising it can never lower the expectation, -1 if it can never raise it, else 0."""
        if scope not in self._signs:
            signs = np.zeros(math.prod(self._shape(scope)))
            if scope and set(scope) <= set(self.query):
                order = scope + tuple(name for name in self.query if name not in scope)
                cells = spread(self.values[None], self.query, order).reshape(len(signs), -1)
                signs[cells.min(1) == cells.max()] = 1
                signs[cells.max(1) == cells.min()] = -1
            self._signs[scope] = signs
        return self._signs[scope]

    def _corners(self, signs: Floats) -> Indices:
        """The corners of a box that can be best: 1 where an entry is at its greatest."""
        free = np.flatnonzero(signs == 0)
        if len(free) > _MOST_FREE_ENTRIES:
            raise Declined
        self.budget.hold(len(signs) << len(free))
        corners = np.tile((signs > 0).astype(np.intp), (1 << len(free), 1))
        corners[:, free] = np.arange(len(corners))[:, None] >> np.arange(len(free)) & 1
        return corners

    def _absorbed(self, step: Step, rows: Rows, taken: list[Message]) -> Message:
        self._rounded(len(taken) + 2 * rows.states, rows.error)
        if step.kind is Kind.BOX:
            own = outer_product((message for message in taken if rows.name in message.scope), self.budget)
            taken = [message for message in taken if rows.name not in message.scope]
            table = self._box(rows, own, step.scope)
        else:
            if step.kind is Kind.SUM:
                members = rows.aligned_choices(np.arange(rows.count), self.budget)
            else:
                members = rows.all_choices(self.budget)
            scope = rows.parents + ((rows.name,) if len(rows.columns) > 1 else ())
            points = members[..., rows.columns].reshape(-1, *self._shape(scope))
            table = Message(scope, points, chosen=lambda index: {rows.name: rows.table(members[index])})
        return self._contracted(table, outer_product(taken, self.budget), step.scope)

    def _box(self, rows: Rows, own: Message, scope: Scope) -> Message:
        """The table times each point of `own`, summed over its variable, at each corner of the outgoing box."""
        signs = self._sign(scope)
        corners = self._corners(np.ones_like(signs) if rows.precise or not scope else signs)
        if len(corners) > 2 and not signs.any():
            corners = corners[1:-1]  # The least and the greatest corner lie in the cone of the others.
        sides = spread(corners.reshape(-1, *self._shape(scope)) * 1.0, scope, rows.parents) > 0
        sides = np.broadcast_to(sides, (len(corners), *rows.sizes)).reshape(len(corners), rows.count)
        self.budget.hold(len(own) * max(2 * rows.width, sides.size))
        scores = row_scores(own.over((*rows.parents, rows.name)), rows)
        members = rows.best(np.concatenate([-scores, scores])).reshape(2, len(own), rows.count, rows.states)
        refuse_underflow(members, scores)
        least, greatest = (members[..., rows.columns] * scores).sum(-1)
        points = np.where(sides, greatest[:, None], least[:, None]).reshape(-1, *rows.sizes)

        def chosen(index: int) -> Tables:
            point, corner = divmod(index, len(sides))
            return {rows.name: rows.table(np.where(sides[corner, :, None], members[1, point], members[0, point]))}

        return Message(rows.parents, points, ((own, np.arange(len(points)) // len(sides)),), chosen)

    def _merged(self, messages: list[Message]) -> Message:
        """The product of messages over one scope."""
        scope, singles = messages[0].scope, [message for message in messages if len(message) == 1]
        if len(singles) > 1:
            # Exponents are kept apart: thousands of observations may take a state out of range and back again.
            fractions, exponents = np.frexp(np.stack([message.points.ravel() for message in singles]))
            product, exponent = np.ones(fractions.shape[1]), exponents.sum(0)
            for start in range(0, len(singles), 512):
                product, carried = np.frexp(product * fractions[start : start + 512].prod(0))
                exponent += carried
            if not product.any():
                raise NothingLeft
            self._rounded(2 * len(singles))
            points, _ = self._in_range(
                np.ldexp(product, np.clip(exponent - exponent[product > 0].max(), -600, 0))[None], scope
            )
            sources = [(message, np.zeros(len(points), np.intp)) for message in singles]
            messages = [message for message in messages if len(message) > 1]
            messages.append(Message(scope, points.reshape(-1, *self._shape(scope)), sources))
        merged, *rest = sorted(messages, key=len)
        for message in rest:
            merged = self._contracted(merged, message, scope)
        return merged

    def _contracted(self, first: Message, second: Message, scope: Scope) -> Message:
        """The pruned set of all products of two messages' points, summed down to `scope`."""
        order = tuple(dict.fromkeys(scope + first.scope + second.scope))
        shape, width = self._shape(order), math.prod(self._shape(scope))
        if len(first) < len(second):
            first, second = second, first
        self.budget.hold(len(first) * math.prod(shape))
        refuse_underflow(first.points, second.points)
        left, right = (
            np.broadcast_to(message.over(order), (len(message), *shape)).reshape(len(message), width, -1)
            for message in (first, second)
        )
        self._rounded(left.shape[2] + 1)
        batch = max(min(BATCH.get(width, 2**14), self.budget.most_floats // (8 * width)), 1)
        stride = max(batch // len(second), 1)
        pieces, origins = [], []
        for start in range(0, len(first), stride):
            self.budget.spend(len(left[start : start + stride]) * len(second))
            products = left[start : start + stride].transpose(1, 0, 2) @ right.transpose(1, 2, 0)
            points, origin = self._in_range(products.reshape(width, -1).T, scope)
            kept = self._pruned(points, scope, batch)
            pieces.append(points[kept])
            origins.append(origin[kept] + start * len(second))
            self.budget.hold(sum(map(len, pieces)) * width)
        points, origin = np.concatenate(pieces), np.concatenate(origins)
        if len(pieces) > 1:
            kept = self._pruned(points, scope, batch)
            points, origin = points[kept], origin[kept]
        if len(points) > self.most_points and width in BATCH:
            kept, error = thinned(points, self.most_points, self.slack, self.budget)
            points, origin, self.error, self.coarse = points[kept], origin[kept], self.error + error, True
        if not len(points):
            raise NothingLeft
        old, new = np.divmod(origin, len(second))
        return Message(scope, points.reshape(-1, *self._shape(scope)), ((first, old), (second, new)))

    def _in_range(self, points: Floats, scope: Scope) -> tuple[Floats, Indices]:
        """The non-zero points scaled to a greatest entry of 1, and where each came from.

        An entry too small to carry on with is enclosed: it becomes both 0 and the smallest number allowed.
        """
        greatest = points.max(1)
        origin = np.flatnonzero(greatest)
        points = points[origin] / greatest[origin, None]
        tiny = (points > 0) & (points < SMALLEST)
        for entry in np.flatnonzero(tiny.any(0)) if tiny.any() else ():
            sign, at = self._sign(scope)[entry], np.flatnonzero((points[:, entry] > 0) & (points[:, entry] < SMALLEST))
            points[at, entry] = 0 if sign < 0 else SMALLEST
            if sign == 0:
                self.budget.hold(2 * points.size)
                points, origin = np.concatenate([points, points[at]]), np.concatenate([origin, origin[at]])
                points[at, entry] = 0
        return points, origin

    def _pruned(self, points: Floats, scope: Scope, batch: int) -> Indices:
        """The points to keep. Large sets are taken in batches, for as long as that shrinks them."""
        kept = np.arange(len(points))
        # Mass on the least value alone never helps, so it may be used to cover other points.
        useless = np.flatnonzero(self._sign(scope) < 0) if points.shape[1] in BATCH else np.zeros(0, np.intp)
        helpers = (useless[:, None] == np.arange(points.shape[1])) * 1.0
        while len(kept) > 1:
            parts, errors = [], []
            for part in np.array_split(kept, math.ceil(len(kept) / (1.5 * batch))):
                self.budget.spend()
                rays, error = extreme_rays(np.concatenate([points[part], helpers]), self.slack)
                parts.append(part[rays[rays < len(part)]])
                errors.append(error)
            self.error += max(errors)
            before, kept = len(kept), np.concatenate(parts)
            if len(parts) == 1 or len(kept) > 0.8 * before:
                break
        return kept


def row_scores(arrays: Floats, rows: Rows) -> Floats:
    """Arrays over a table's variables as (count, rows, states), or with one row if all the rows are alike."""
    sizes = rows.sizes if math.prod(arrays.shape[1:-1]) > 1 else arrays.shape[1:-1]
    states = len(rows.columns)
    return np.broadcast_to(arrays, (len(arrays), *sizes, states)).reshape(len(arrays), -1, states)
