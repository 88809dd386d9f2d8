"""Searches for an order whose circuit gives a tight bound."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..compiler.building import fits
from .max_pass import max_pass
from .order_proposals import OrderProposals
from .problem import Problem
from .protocol import Engine, Finding
from .relaxation.bounding import Bounds, regrets
from .relaxation.circuit import QueryCircuit

_GROWTH = 8  # A circuit may have this many times the first one's edges.


class Rating(NamedTuple):
    """This is one order's circuit, with its max pass."""

    circuit: QueryCircuit
    root: Bounds

    @property
    def bound(self) -> float:
        return float(self.root.guaranteed[0])

    def blame(self) -> list[float]:
        """Share the regret out, with a little for every variable: one that has none may still be in another's way."""
        circuit, total = self.circuit, np.zeros(len(self.circuit.plan.task.names))
        owners = np.concatenate([np.zeros(0, np.intp), *(block.owners for block in circuit.blocks)])
        np.add.at(total, owners, np.maximum(regrets(circuit, circuit.parameters, self.root.relaxed.slopes)[:, 0], 0))
        shares: list[float] = (total / (total.sum() or 1) + 0.3 / max(len(total), 1)).tolist()
        return shares


Cost = Callable[[Rating], tuple[float, ...]]


def tightest(rating: Rating) -> tuple[float, ...]:
    """Prefer the lower bound, and of two that agree but for rounding, the smaller circuit."""
    return float(f"{rating.bound:.10e}"), rating.circuit.program.edges


class OrderSearch(Engine):
    """A step tries one order, and `best` is the circuit of least `cost` so far. It builds that many `orders`.

    Most orders tried are neighbours of the best, in which a variable with much regret comes earlier and so sees less.
    """

    name = "order search"
    handles_shared_tables = True

    def __init__(self, problem: Problem, first: Rating, orders: int, cost: Cost = tightest) -> None:
        super().__init__(problem)
        self.best, self._blame, self._cost = first, first.blame(), cost
        self._proposals = OrderProposals(first.circuit.plan, problem.seed, _GROWTH)
        self._proposals.allow(orders)

    @property
    def is_finished(self) -> bool:
        return self._proposals.is_exhausted

    def step(self) -> Iterator[Finding]:
        plan = self._proposals.near(self.best.circuit.plan, self._blame)
        if plan and fits(plan, self.problem.budget.memory / 2):
            circuit = self.problem.circuit_for(plan)
            rating = Rating(circuit, (yield from max_pass(self.problem, circuit)))
            if self._cost(rating) <= self._cost(self.best):
                self.best, self._blame = rating, rating.blame()
