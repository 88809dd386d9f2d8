"""Searching for an order with a tight bound."""

import random
from collections.abc import Callable, Sequence

import numpy as np

from ..compiler.building import fits
from ..compiler.orders import exact, fewest_copies, least_relative_growth, plan_for, varied_plans
from ..compiler.task import Task
from .bounding import Bounds, regrets
from .relaxation import Relaxation
from .search import Search

_ATTEMPTS_PER_ORDER = 8
_GREEDY_EVERY = 6
_GROWTH, _ALWAYS_AFFORDABLE = 8, 20_000  # A circuit may have this many times the first one's edges, or this many.

Cost = Callable[[Relaxation, Bounds], tuple[float, ...]]


def tightest(relaxation: Relaxation, root: Bounds) -> tuple[float, ...]:
    return round(float(root.guaranteed[0]), 11), relaxation.program.edges


def reorder(
    search: Search,
    relaxation: Relaxation,
    root: Bounds,
    orders: int,
    rng: random.Random,
    cost: Cost = tightest,
    until: float = 1.0,
) -> tuple[Relaxation, Bounds]:
    """Try that many further orders, each with a different circuit, and return the one of least `cost`.

    Most are neighbours of the best so far, in which a variable with much regret comes earlier and so sees less.
    """
    task = search.query.task
    seen, best = {relaxation.plan.contexts}, (relaxation, root)
    most_edges = max(_GROWTH * relaxation.plan.edges, _ALWAYS_AFFORDABLE)
    greedy = varied_plans(task, [fewest_copies, least_relative_growth], rng.getrandbits(32))
    blame = _regret_by_variable(*best)
    for attempt in range(_ATTEMPTS_PER_ORDER * orders):
        if len(seen) > orders or search.is_settled or search.budget.used >= until or not task.names:
            break
        if attempt % _GREEDY_EVERY == 0:
            plan = next(greedy)
            plan = exact(plan) if plan.edges <= most_edges else plan
        else:
            order = best[0].plan.eliminated[::-1]
            for _ in range(rng.choice([1, 1, 2, 3])):
                order = _moved(task, order, rng.choices(range(len(order)), blame)[0], rng)
            plan = plan_for(task, order[::-1])
        if plan.contexts in seen or plan.edges > most_edges or not fits(plan, search.memory_limit / 2):
            continue
        seen.add(plan.contexts)
        other = search.relax(plan)
        found = other, search.bound_root(other)
        if cost(*found) <= cost(*best):
            best, blame = found, _regret_by_variable(*found)
    return best


def _regret_by_variable(relaxation: Relaxation, root: Bounds) -> list[float]:
    """With a little for every variable: one that has no regret may still be in another's way."""
    total = np.zeros(len(relaxation.plan.task.names))
    found = regrets(relaxation, relaxation.parameters, root.relaxed.slopes)
    for block, regret in zip(relaxation.blocks, found, strict=True):
        np.add.at(total, block.owners, np.maximum(regret[:, 0], 0))
    shares: list[float] = (total / (total.sum() or 1) + 0.3 / max(len(total), 1)).tolist()
    return shares


def _moved(task: Task, order: Sequence[int], variable: int, rng: random.Random) -> list[int]:
    """The order, still parents first, with `variable` ahead of one that came before it and is not its ancestor."""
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
