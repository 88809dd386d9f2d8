"""The schedule with which every solver begins: a first bracket, from a circuit or else from dense tables."""

import math

from ..compiler.building import fits
from ..compiler.task import left_out
from ..engines.dense.evidence import is_ruled_out
from ..engines.dense.proving import is_timed
from ..engines.dense.reduction import SolvePart
from ..engines.max_pass import MaxPass
from ..engines.odds import PairwiseOdds, Polytree
from ..engines.query import impossible_evidence
from .cold_start import closes_without_kernel
from .loop import Loop
from .polytopes import narrow_by_programs, needs_programs
from .tables import narrow_on_tables, tighten_on_tables

_CIRCUIT_EDGES_PER_SECOND = 2.5e6  # To build one and take its first bracket.
_MANY_TABLES, _MUCH_EVIDENCE = 100, 8  # With fewer observations, a max pass is nearly always the tighter.
_COLLAPSED = 1e-6  # From the objective's greatest value.
_TABLE_SECONDS_PER_VARIABLE = 2e-3  # The least that a first bracket on tables takes.
_EDGES_PER_ENTRY = 8  # What an entry of the network's own tables costs a circuit.
_CIRCUIT_NEEDS = 2  # After tables, a circuit is built if this many times its first bracket's time is left.
_FIRST_CIRCUIT_TAKES = 0.1  # Of the budget. If it would take more, tables go first.


def first_bracket(loop: Loop, trials_on_tables: int = 1, solve_part: SolvePart | None = None) -> MaxPass | None:
    """Give the search a proof and a witness. Return the max pass, unless a circuit is needless or out of reach.

    On tables, the witness climbs for that many trials, and `solve_part` gets what is left of the query once its precise
    part is summed out.
    """
    query, budget = loop.problem.query, loop.budget
    # Evidence that is independent of the target has no effect on the answer, but it must be possible.
    if query.target is not None and query.evidence and is_ruled_out(left_out(query.task), budget.memory):
        raise impossible_evidence()
    if needs_programs(query):
        if not narrow_by_programs(loop, may_branch=solve_part is not None):
            narrow_on_tables(loop, trials_on_tables, solve_part)
        return None
    if _closes_as_polytree(loop, is_paper_bound=solve_part is None and not query.is_ratio):
        return None
    if len(query.task.names) >= _MANY_TABLES:
        bound_by_odds(loop)
    seconds = _seconds_for_circuit(loop)
    on_tables = len(query.task.names) * _TABLE_SECONDS_PER_VARIABLE
    if seconds == math.inf or seconds > max(max(budget.seconds, 1) * _FIRST_CIRCUIT_TAKES, on_tables):
        is_cramped = narrow_on_tables(loop, trials_on_tables, solve_part, _CIRCUIT_NEEDS * seconds)
        if seconds == math.inf or loop.is_over or _CIRCUIT_NEEDS * seconds > budget.seconds_left:
            lacks_time = seconds < math.inf or (is_timed(budget) and loop.incumbent.is_loosened and not is_cramped)
            loop.shortage = "out of time" if lacks_time else "out of memory"
            if solve_part and (is_cramped or not loop.incumbent.is_loosened):
                tighten_on_tables(loop, loop.incumbent.upper)
            return None
    elif solve_part and closes_without_kernel(loop):
        return None
    return loop.run_once(MaxPass)


def bound_by_odds(loop: Loop) -> None:
    """Bound a conditional by odds, once, if much is observed or its bound says nothing. This ignores the budget."""
    query, incumbent = loop.problem.query, loop.incumbent
    is_closed = incumbent.is_settled or (incumbent.proof is not None and incumbent.proof.engine == Polytree.name)
    is_wanted = query.is_ratio and not (is_closed or loop.has_asked(PairwiseOdds))
    has_collapsed = incumbent.witness is not None and incumbent.upper >= query.limits[1] - _COLLAPSED
    if is_wanted and (has_collapsed or len(query.evidence) >= _MUCH_EVIDENCE) and (odds := loop.prepare(PairwiseOdds)):
        loop.step(odds)


def _closes_as_polytree(loop: Loop, is_paper_bound: bool) -> bool:
    """A user's order, and the paper's solvers without evidence, ask for the bound of a circuit."""
    if is_paper_bound or loop.problem.order is not None or not (polytree := loop.prepare(Polytree)):
        return False
    loop.step(polytree)
    incumbent = loop.incumbent
    return not polytree.has_declined and incumbent.is_exact(incumbent.confirm()[1])


def _seconds_for_circuit(loop: Loop) -> float:
    problem = loop.problem
    if MaxPass.name in loop.without or not fits(problem.plan, loop.budget.memory):
        return math.inf
    size = problem.plan.edges + _EDGES_PER_ENTRY * problem.plan.task.entries
    return size / _CIRCUIT_EDGES_PER_SECOND * (3 if problem.query.is_ratio else 1)
