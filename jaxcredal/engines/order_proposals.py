"""Proposes orders in which rows may see less, and so give a tighter max pass."""

import random
from collections.abc import Sequence

from ..compiler.orders import exact, fewest_copies, least_relative_growth, plan_for, varied_plans
from ..compiler.plan import Plan
from ..compiler.task import Task

_GREEDY_EVERY = 6
_ATTEMPTS_PER_ORDER = 8
_ALWAYS_AFFORDABLE = 20_000  # Edges.


class OrderProposals:
    """Some are greedy. Most are neighbours of the best so far, in which a few variables come earlier.

    Each is new, and has at most `growth` times the edges of the `first`. `allow` says how many there may be.
    """

    def __init__(self, first: Plan, seed: int, growth: int) -> None:
        self._task, self._rng = first.task, random.Random(seed)
        self._most_edges = max(growth * first.edges, _ALWAYS_AFFORDABLE)
        self._greedy = varied_plans(first.task, [fewest_copies, least_relative_growth], self._rng.getrandbits(32))
        self._seen, self._attempts = {first.contexts}, 0
        self.allow(0)

    def allow(self, orders: int) -> None:
        """Let it propose that many further orders."""
        self._enough, self._last_attempt = len(self._seen) + orders, self._attempts + _ATTEMPTS_PER_ORDER * orders

    @property
    def is_exhausted(self) -> bool:
        """Tell whether it has proposed all that were allowed, or has failed too often to find a new one."""
        return len(self._seen) >= self._enough or self._attempts >= self._last_attempt or not self._task.names

    def near(self, best: Plan, blame: Sequence[float] | None = None) -> Plan | None:
        """Return the next plan, or None if this attempt found none. Variables move as often as they are to `blame`."""
        plan = self._attempt(best, blame)
        if plan.edges > self._most_edges or plan.contexts in self._seen or not plan.is_exact:
            return None
        self._seen.add(plan.contexts)
        return plan

    def _attempt(self, best: Plan, blame: Sequence[float] | None) -> Plan:
        self._attempts += 1
        if self._attempts % _GREEDY_EVERY == 1 or self._attempts == 2:  # Each score has an early turn.
            plan = next(self._greedy)
            return exact(plan) if plan.edges <= self._most_edges else plan
        order, rng = best.eliminated[::-1], self._rng
        for _ in range(rng.choice([1, 1, 2, 3])):
            order = _move_earlier(self._task, order, rng.choices(range(len(order)), blame)[0], rng)
        return plan_for(self._task, order[::-1], self._most_edges // 4)


def _move_earlier(task: Task, order: Sequence[int], variable: int, rng: random.Random) -> list[int]:
    """Put `variable` ahead of one that came before it and is not its ancestor, and keep parents first."""
    place = order.index(variable)
    ancestors = {variable}
    for other in reversed(order[: place + 1]):
        if other in ancestors:
            ancestors |= task.predecessors[other]
    rivals = [index for index in range(place) if order[index] not in ancestors]
    if not rivals:
        return list(order)
    start = rng.choice(rivals)
    between = order[start : place + 1]
    if rng.random() < 0.5:
        early = ancestors
    else:
        late = {order[start]}
        for other in between:
            if not late.isdisjoint(task.predecessors[other]):
                late.add(other)
        early = set(between) - late
    return [*order[:start], *sorted(between, key=lambda other: other not in early), *order[place + 1 :]]
