"""Tries other orders by max passes on dense tables, which cost far less than building a circuit for each."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...compiler.plan import Plan
from ..budget import Declined
from ..order_proposals import OrderProposals
from ..problem import Problem
from ..protocol import Engine, Proof
from .bounds import BYTES_PER_ENTRY, MiniBucketPasses
from .proving import PassCost, is_timed, pass_bounds, table_memory

_FIRST_SECONDS_PER_EDGE = 3e-9
_TAKES = 0.25  # One order's share of the time left.
_OVERHEAD_EDGES = 5_000  # A tree's own work on one node takes as long as so many edges.
_LEAST_GAIN = 0.005  # Of a ratio's gap. Finding its new bound takes several passes.


class RatedPlan(NamedTuple):
    """This is an order, with the bound of its max pass."""

    plan: Plan
    bound: float


class TableOrders(Engine):
    """A step proposes one order near the `best` so far, which is that of least `effort`. `proposals` limits them.

    An order may have `growth` times the first one's edges. `blame` says how often to move each variable.
    """

    name = "table orders"
    handles_shared_tables = True

    def __init__(
        self,
        problem: Problem,
        first: RatedPlan,
        growth: int,
        edges_power: float = 0.0,
        blame: Sequence[float] | None = None,
    ) -> None:
        super().__init__(problem)
        if problem.order is not None:
            raise Declined("the order is fixed")
        query, self._memory = problem.query, table_memory(problem)
        self.best, self._edges_power, self._blame = first, edges_power, blame
        self._passes = MiniBucketPasses(query.task, first.plan.eliminated, query.sign)
        self.proposals = OrderProposals(first.plan, problem.seed, growth)
        self._pace, self._least_work = _FIRST_SECONDS_PER_EDGE, self._work(first.plan)

    @property
    def is_finished(self) -> bool:
        return self.proposals.is_exhausted or not self.problem.budget.allows(self._pace * self._least_work)

    def effort(self, rated: RatedPlan) -> float:
        """Return the order's gap, times its edges to the `edges_power`."""
        return max(rated.bound - self._floor, 0) * self._size_weight(rated.plan)

    def step(self) -> Iterator[Proof]:
        query, budget = self.problem.query, self.problem.budget
        if (plan := self.proposals.near(self.best.plan, self._blame)) is None:
            return
        work = self._work(plan)
        if is_timed(budget) and work > 2 * self._least_work and self._pace * work > _TAKES * budget.seconds_left:
            return
        started, is_late, is_whole = budget.elapsed, budget.alarm_at(1), True
        self._passes.order, upper = plan.eliminated, query.limits[1]
        if query.is_ratio:  # One pass shows whether the order can match the best.
            to_match = self._floor + (1 - _LEAST_GAIN) * self.effort(self.best) / self._size_weight(plan)
            upper = min(upper, to_match)
            trial = self._passes.run(query.values[: query.task.inputs] - upper, math.inf, self._memory, is_late)
            if trial.bound.mantissa > 0:
                return
            is_whole = not trial.is_relaxed
        known = self._floor, upper
        for upper, log, outcome in pass_bounds(query, self._passes, known, math.inf, self._memory, is_late):
            is_whole &= not outcome.is_relaxed
            yield Proof(upper, self.name, {"plan": plan}, log, is_loosened=not is_whole)
        self._pace = (self._pace + (budget.elapsed - started) / work) / 2
        if self.effort(rated := RatedPlan(plan, upper)) < self.effort(self.best):
            self.best = rated

    @property
    def _floor(self) -> float:
        return max(self.problem.incumbent.value, self.problem.query.limits[0])

    def _size_weight(self, plan: Plan) -> float:
        return math.pow(plan.edges + _OVERHEAD_EDGES, self._edges_power)

    def _work(self, plan: Plan) -> float:
        cost = PassCost(self.problem.query, plan, self._memory)
        return cost.passes * cost.edges(self._memory / BYTES_PER_ENTRY)
