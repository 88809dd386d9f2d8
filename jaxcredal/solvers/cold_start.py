"""A new process answers its first small queries in NumPy, as compiling a kernel would take longer."""

from ..circuit.lanes import compiled_shapes
from ..circuit.passes import forward_and_back
from ..engines.dense.witnessing import TableClimb
from ..engines.hulls import HullElimination
from ..engines.local_search import MOST_TRIALS
from ..engines.ties import TiedTree
from .loop import Loop
from .tables import begin_on_tables

_MOST_EDGES = 100_000
_MOST_PASSES, _HULL_SECONDS = 12, 0.2
_ENDS = 0.3  # A share of the budget.

seconds_left = 1.0
"""After a process has spent this long here, it is likely to ask more, and so repay a kernel."""


def closes_without_kernel(loop: Loop) -> bool:
    """Give the search a first bracket and a few passes of a tree, if no kernel is ready. Tell whether that settles it.

    A run that counts nodes must not depend on what the process has compiled, so it never comes this way.
    """
    global seconds_left
    problem, budget = loop.problem, loop.budget
    is_plain = problem.order is None and not (problem.query.shared_groups or loop.without or budget.counts_nodes)
    if seconds_left <= 0 or not is_plain or loop.is_over or problem.plan.edges > _MOST_EDGES:
        return False
    if compiled_shapes(forward_and_back):
        return False
    started, (first, _) = budget.elapsed, begin_on_tables(loop)
    loop.run(loop.prepare(TableClimb, first.network), MOST_TRIALS, _ENDS)
    if not loop.is_over:
        loop.run(loop.prepare(TiedTree, problem.circuit), _MOST_PASSES, _ENDS)
    if not loop.is_over and budget.used < _ENDS:
        loop.run(loop.prepare(HullElimination, min(_HULL_SECONDS, _ENDS * budget.seconds_left)))
    seconds_left -= budget.elapsed - started
    return loop.incumbent.is_settled
