"""Choosing an order: randomised greedy search, children before parents."""

import heapq
import math
import random
from collections.abc import Callable, Iterable, Iterator

from ..model.graph import checked_order
from .annealing import EliminationTree, bits, neighbours_in
from .plan import Plan
from .task import Task

Score = Callable[[Plan, int], float]

_EDGES_PER_STEP = 100  # Building and using this many edges takes about as long as planning one variable.
_MOST_TRIES, _MOST_STEPS = 60, 10_000
_MOST_BUILT, _CHEAPER_ON_TABLES = 200_000, 1000
_EDGES_PER_MOVE, _LEAST_SWEEPS, _MOST_MOVES = 30, 40, 150_000  # Of annealing.


def smallest_bucket(plan: Plan, variable: int) -> float:
    return math.log(plan.preview(variable)[0] * max(plan.task.edges_per_row[variable], 1))


def least_growth(plan: Plan, variable: int) -> float:
    made, used = plan.preview(variable)
    return math.copysign(math.log(1 + abs(made - used)), 1 if made > used else -1)


def least_relative_growth(plan: Plan, variable: int) -> float:
    made, used = plan.preview(variable)
    return math.log(made) - math.log(1 + used)


def level_by_level(plan: Plan, variable: int) -> float:
    """Keeps parallel chains abreast, as in a network over time: running ahead along one is cheap only at first."""
    return least_relative_growth(plan, variable) + plan.task.heights[variable] / 2


def fewest_copies(plan: Plan, variable: int) -> float:
    """A row with one copy is not relaxed at all."""
    if not plan.task.edges_per_row[variable]:
        return -math.inf
    return math.log(plan.preview(variable)[0]) - math.log(plan.size(plan.task.parents[variable]))


def greedy_plan(task: Task, score: Score, noise: float, rng: random.Random) -> Plan:
    """Always eliminate the variable with the least score, among those whose children are gone."""
    plan = Plan(task, sketch=True)
    children = [0] * len(task.names)
    for parents in task.predecessors:
        for parent in parents:
            children[parent] += 1
    bias = [rng.gauss(0, noise) for _ in children]
    scores: dict[int, float] = {}
    heap: list[tuple[float, int]] = []

    def rate(variable: int) -> None:
        scores[variable] = score(plan, variable) + bias[variable]
        heapq.heappush(heap, (scores[variable], -variable))

    for variable, count in enumerate(children):
        if count == 0:
            rate(variable)
    while heap:
        rating, variable = heapq.heappop(heap)
        if scores.get(variable := -variable) == rating:
            del scores[variable]
            for changed in plan.eliminate(variable) & scores.keys():
                rate(changed)
            for parent in task.predecessors[variable]:
                children[parent] -= 1
                if children[parent] == 0:
                    rate(parent)
    return plan.finish()


def varied_plans(task: Task, scores: Iterable[Score], seed: int) -> Iterator[Plan]:
    """Endless sketches: each score as it is, and then each with noise."""
    rng, scores = random.Random(seed), list(scores)
    yield from (greedy_plan(task, score, 0, rng) for score in scores)
    while True:
        yield from (greedy_plan(task, score, rng.choice([0.05, 0.2, 0.5, 1]), rng) for score in scores)


def small_plan(task: Task, least_tries: int = 2, seed: int = 0, is_late: Callable[[], bool] = bool) -> Plan:
    """The smallest of several orders. The larger the circuit, the longer a search pays, unless it `is_late`."""
    steps, scores = len(task.names) + 1, [smallest_bucket, least_growth, level_by_level, least_relative_growth]
    best: list[Plan] = []
    for tries, plan in enumerate(varied_plans(task, scores, seed), 1):
        best = sorted([*best, plan], key=lambda plan: plan.memory)[:3]
        worthwhile = max(_worth(best[0]) // (steps * _EDGES_PER_STEP), least_tries)
        if tries >= min(worthwhile, _MOST_TRIES, max(_MOST_STEPS // steps, 3)) or (tries >= 3 and is_late()):
            break
    moves = min(_worth(best[0]) // _EDGES_PER_MOVE, _MOST_MOVES)
    if moves >= _LEAST_SWEEPS * steps and not is_late():
        best.append(_annealed(best[0], moves, random.Random(seed), is_late))
    return min(map(exact, best), key=lambda plan: plan.memory)


def _worth(plan: Plan) -> int:
    """What a better order could save, in edges of a circuit. Large queries go on dense tables, which cost far less."""
    return plan.edges if plan.task.every_event else min(plan.edges, _MOST_BUILT) + plan.edges // _CHEAPER_ON_TABLES


def _annealed(plan: Plan, moves: int, rng: random.Random, is_late: Callable[[], bool]) -> Plan:
    """Rules count as whole tables here, so the result may be worse than the start."""
    task = plan.task
    families = [{variable, *parents} for variable, parents in enumerate(task.predecessors)]
    target = task.rules[task.target_axis].features if task.target is not None else ()
    neighbours = neighbours_in([*families, target], len(task.names))
    tree = EliminationTree(task.sizes, neighbours, plan.eliminated, list(map(bits, task.predecessors)))
    return plan_for(task, tree.annealed(moves, rng, is_late))


def exact(plan: Plan) -> Plan:
    """The plan with its rules worked out, where they were only sketched."""
    return plan if plan.is_exact else plan_for(plan.task, plan.eliminated)


def plan_for(task: Task, eliminated: Iterable[int]) -> Plan:
    """The plan that eliminates the variables in this order."""
    plan = Plan(task)
    for variable in eliminated:
        plan.eliminate(variable)
    return plan.finish()


def chosen_plan(
    task: Task, order: Iterable[str] | None, least_tries: int = 2, seed: int = 0, is_late: Callable[[], bool] = bool
) -> Plan:
    """The plan for the user's order, which lists parents first and may name more than the task needs."""
    if order is None:
        return small_plan(task, least_tries, seed, is_late)
    graph = task.network.graph
    # The nodes that `differs` adds have no name that a user could list; they have no children, so they go first.
    leaves = set(task.names).difference(*(graph[name] for name in task.names))
    names = checked_order(graph, order, [name for name in task.names if name in task.tables or name not in leaves])
    unlisted = sorted(set(task.names).difference(names), key=task.axis_of.__getitem__)
    return plan_for(task, [task.axis_of[name] for name in [*unlisted, *reversed(names)] if name in task.axis_of])
