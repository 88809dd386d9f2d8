"""These schedules run the engines that work on dense tables."""

import math

from ..engines.dense.orders import RatedPlan, TableOrders
from ..engines.dense.proving import EntryLimits, TablePasses, is_timed
from ..engines.dense.reduction import Reduction, SolvePart
from ..engines.dense.tying import TiedTables
from ..engines.dense.witnessing import TableClimb, TableWitness
from .loop import Loop

# These are shares of the budget.
_FIRST_TRIAL_BY = 0.7  # A climb's first trial gains nearly all that there is to gain.
_ENTRY_LIMITS_BY = 0.8
_CLIMB_BY = 0.5  # This holds where the bound may be tightened after the climb.
_ORDERS_BY = 0.9
# Where no tree can grow:
_GROWTH = 200  # An order may have this many times the first one's edges, if the time allows.
_ORDERS_PER_ROUND = 40


def begin_on_tables(loop: Loop) -> tuple[TableWitness, TablePasses | None]:
    """Give the search a first witness and a first proof, whatever the budget says."""
    first = loop.run_once(TableWitness)
    if passes := loop.prepare(TablePasses):
        loop.step(passes)
    return first, passes


def narrow_on_tables(loop: Loop, trials: int, solve_part: SolvePart | None, for_circuit: float = math.inf) -> bool:
    """Spend the budget on small tables first, and then on larger ones. Tell whether the memory limited them.

    If a circuit can follow, in `for_circuit` seconds, the witness climbs there.
    """
    incumbent, (first, passes) = loop.incumbent, begin_on_tables(loop)
    climb, limits = loop.prepare(TableClimb, first.network), loop.prepare(EntryLimits, first.objective)
    loop.run(climb, min(trials, 1), _FIRST_TRIAL_BY if is_timed(loop.budget) else 1)
    if solve_part and not loop.is_over:
        loop.run(loop.prepare(Reduction, first.objective, solve_part))
    while passes and incumbent.is_loosened and not (loop.is_over or passes.is_finished):
        if passes.is_far_from_whole:
            loop.run(limits, until=_ENTRY_LIMITS_BY)
        loop.run(passes, 1)
    if incumbent.is_loosened:  # A whole pass is tighter than the limits.
        loop.run(limits, until=_ENTRY_LIMITS_BY)
    if for_circuit == math.inf or for_circuit > loop.budget.seconds_left:
        orders_follow = (
            solve_part and is_timed(loop.budget) and loop.problem.order is None and not incumbent.is_loosened
        )
        loop.run(climb, trials - climb.steps if climb else 0, _CLIMB_BY if orders_follow else 1)
    return bool(passes and passes.is_cramped)


def tighten_on_tables(loop: Loop, first_bound: float) -> None:
    """Tie the rows on dense tables. Give the time that is left to rounds of other orders, for as long as they gain."""
    if loop.is_over:
        return
    best = RatedPlan(loop.problem.plan, first_bound)
    if not loop.has_asked(TiedTables):
        loop.run(loop.prepare(TiedTables, best.plan))
    orders = loop.prepare(TableOrders, best, _GROWTH) if is_timed(loop.budget) and not loop.is_over else None
    while orders and not loop.is_over:
        orders.proposals.allow(_ORDERS_PER_ROUND)
        loop.run(orders, until=_ORDERS_BY)
        if orders.best is best:
            return
        best = orders.best
        loop.run(loop.prepare(TiedTables, best.plan))
