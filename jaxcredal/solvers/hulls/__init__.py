"""Set-valued variable elimination with hull pruning: exact answers on thin networks, however wide their sets.

docs/hulls.md describes the method and derives its error bound.
"""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...model.events import Masks
from ...model.graph import ancestors
from ...model.network import CredalNetwork
from ...sets import Deterministic, Point
from ...sets.base import Floats
from .budget import Budget, Declined
from .cones import Indices
from .elimination import Elimination, NothingLeft
from .messages import Tables
from .plan import Scope, connected, families, plan
from .ratio import greatest_ratio
from .rows import Rows

__all__ = ["HullResult", "maximise_by_hulls"]

_MOST_WORK = 30_000_000  # About a minute: the method ends even when nothing else limits it.
_FIRST_POINTS, _GROWTH = 200, 4


class HullResult(NamedTuple):
    """A guaranteed upper bound, and the credal tables of the best network found, among the query's and the evidence's
    ancestors. Whatever the other tables are, that network gives the evidence a positive probability."""

    upper: float
    tables: dict[str, Floats]


def maximise_by_hulls(
    network: CredalNetwork,
    variables: tuple[str, ...],
    values: Floats,
    evidence: Masks,
    *,
    deadline: float,
    tolerance: float,
    memory_limit: int,
    work: int | None = None,
) -> HullResult | None:
    """Bound the greatest `E[values(variables) | evidence]`, over the networks in which the evidence is possible.

    Gives `None` if the query does not suit the method, if nothing was proved in time, or if the evidence is impossible.
    `deadline` is on `time.monotonic()`'s clock. `work` counts candidate points, of which a second handles about half
    a million.
    """
    budget = Budget(deadline, memory_limit, _MOST_WORK if work is None else work)
    result = None
    try:
        budget.spend()
        problem = _Problem(network, variables, np.asarray(values, float), evidence, budget)
        most_points, coarse = _FIRST_POINTS, True
        while coarse:
            upper, tables, coarse = problem.solve(most_points, tolerance)
            if result is None or upper <= result.upper:
                result = HullResult(upper, tables)
            most_points *= _GROWTH
    except Declined:
        pass
    return result


class _Problem:
    """A query cut down to the tables and states that matter, with its values scaled to [0, 1]."""

    def __init__(
        self, network: CredalNetwork, variables: Scope, values: Floats, evidence: Masks, budget: Budget
    ) -> None:
        self._network, self._budget = network, budget
        masks = {name: mask for name, mask in evidence.items() if not mask.all()}
        relevant = sorted(ancestors(network.graph, [*variables, *masks]))
        self._allowed: dict[str, Indices] = {
            name: masks[name].nonzero()[0] if name in masks else np.arange(len(network.states(name)))
            for name in relevant
        }
        self._sizes = {name: len(states) for name, states in self._allowed.items()}
        if 0 in self._sizes.values() or len(set(variables)) < len(variables):
            raise Declined
        self._query = tuple(name for name in variables if self._sizes[name] > 1)
        values = values[np.ix_(*(self._allowed[name] for name in variables))]
        self._least, self._greatest = float(values.min()), float(values.max())
        span = self._greatest - self._least
        if not math.isfinite(span):
            raise Declined
        # Scaled values are rounded up, and the least stays exactly 0.
        scaled = np.clip((values - self._least) / (span or 1) * (1 + 2.0**-50), 2.0**-60, 1)
        self._values = np.where(values > self._least, scaled, 0).reshape([self._sizes[name] for name in self._query])

        self._scopes = families(network, self._sizes)
        linked = connected(self._scopes, self._query) if span else set()
        sets = {name: network.variable(name).rows for name in relevant}
        self._credal = {name: rows for name, rows in sets.items() if not isinstance(rows, Point | Deterministic)}
        self._apart = [name for name in relevant if name not in linked]
        self._last = max(self._query, key=lambda name: len(self._scopes[name])) if span else None
        scopes = {name: self._scopes[name] for name in linked}
        self._steps = plan(scopes, self._sizes, self._query, sets, self._last)
        self._check_possible(self._apart)
        self._rows = self._cut(sorted(linked), centred=False)

    def _cut(self, names: list[str], *, centred: bool) -> Mapping[str, Rows]:
        tables = {}
        for name in names:
            self._budget.spend()
            self._budget.hold(math.prod(self._network.variable(name).rows.shape))
            tables[name] = Rows(self._network.variable(name), self._allowed, centred=centred)
        return tables

    def _check_possible(self, names: list[str]) -> None:
        """Decline unless the product of these tables' centres is positive somewhere."""
        tables = {name: rows for name, rows in self._cut(names, centred=True).items() if not rows.positive()}
        steps = plan({name: self._scopes[name] for name in tables}, self._sizes, (), {}, None)
        try:
            Elimination(self._sizes, (), np.zeros(()), self._budget, 0, 1 << 30).run(steps, tables)
        except NothingLeft:
            raise Declined from None

    def solve(self, most_points: int, tolerance: float) -> tuple[float, Tables, bool]:
        """One pass: its bound, its best tables, and whether more points would improve the bound."""
        span = self._greatest - self._least
        allowed_error = tolerance / (span or 1)  # An error moves the bound by a quarter of itself, times the span.
        slack = min(max(allowed_error / (4 * len(self._steps) + 4), 1e-11), 1e-3)
        run = Elimination(self._sizes, self._query, self._values, self._budget, slack, most_points)
        level, tables = 0.0, None
        if self._last is not None:
            try:
                messages = run.run(self._steps, self._rows)
            except NothingLeft:
                pass
            else:
                last = self._rows[self._last]
                level, tables = greatest_ratio(last, messages, self._query, self._values, run.error, self._budget)
        if tables is None:
            self._check_possible(list(self._rows))
            tables = {}
        witness = {name: tables[name] if name in tables else rows.centre() for name, rows in self._credal.items()}
        return self._unscaled(level), witness, run.coarse and run.error > allowed_error and 0 < level

    def _unscaled(self, level: float) -> float:
        exact = Fraction(self._least) + Fraction(level) * (Fraction(self._greatest) - Fraction(self._least))
        return float(exact) if float(exact) >= exact else math.nextafter(float(exact), math.inf)
