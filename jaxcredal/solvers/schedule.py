"""The default schedule, which `BranchAndBound` follows after the first bracket."""

import itertools

import numpy as np

from ..engines.climbing import LocalSearch, scattered_starts
from ..engines.dense.reduction import SolvePart
from ..engines.dense.tying import TiedTables
from ..engines.hulls import HullElimination
from ..engines.max_pass import MaxPass
from ..engines.quantities.moments import MomentCuts
from ..engines.quantities.replicas import SumQuery
from ..engines.relaxation.blocks import Weights
from ..engines.sharing import BoxTree, SharedAscent, UntiedSearch
from .loop import Loop
from .race import LARGE_CIRCUIT, Race
from .tables import tighten_on_tables

_CLIMBING_TAKES = 0.1  # A share of the budget, however much the first bracket took.
_SECONDS_TO_PLANT = 3e-7  # A tree, for each edge of its circuit.
# By round of the race: the share of the time left that hull elimination may take, and the most seconds.
_HULLS_TAKE = {0: (0.6, 1.0), 3: (0.6, 60.0)}
# Where tables are shared:
_TRIALS, _FIRST_BOX_STEPS = 60, 40
_FIRST_BOXES_END = 0.15  # A share of the budget.
_UNTIED_TAKES, _MOST_UNTIED_SECONDS = 0.25, 30.0


def close_gap(loop: Loop, first: MaxPass) -> None:
    """Climb from many starts, and then grow trees in rounds, with hull elimination after the first and the fourth."""
    circuit, budget = first.circuit, loop.budget
    if climb := loop.prepare(LocalSearch, circuit, _starts(loop, first), _climbing_ends(loop)):
        loop.step(climb)
    if loop.is_over:
        return
    if not budget.allows(circuit.program.edges * _SECONDS_TO_PLANT):
        loop.shortage = "out of time"
        return
    race, hulls_may_gain = Race(loop, first), True
    for number in itertools.count():
        race.run_round()
        if not number and circuit.program.edges > LARGE_CIRCUIT and not loop.is_over:
            loop.run(loop.prepare(TiedTables, circuit.plan), 1)
        if hulls_may_gain and number in _HULLS_TAKE and race.has_time_to_spare:
            share, most = _HULLS_TAKE[number]
            hulls = loop.prepare(HullElimination, min(share * budget.seconds_left, most))
            loop.run(hulls)
            hulls_may_gain = hulls is not None and hulls.budget.seconds_left <= 0
        if race.is_finished:
            loop.shortage = race.shortage
            if race.shortage:
                tighten_on_tables(loop, float(first.root.guaranteed[0]))
            return


def close_shared_gap(loop: Loop, first: MaxPass, solve_part: SolvePart) -> None:
    """Ascend from many starts, and then halve boxes. If that is slow, see first what the other engines can prove."""
    circuit, budget = first.circuit, loop.budget
    if ascent := loop.prepare(SharedAscent, circuit, _starts(loop, first), _TRIALS, _climbing_ends(loop)):
        loop.step(ascent)
    tree = None if loop.is_over else loop.prepare(BoxTree, circuit)
    loop.run(tree, _FIRST_BOX_STEPS, _FIRST_BOXES_END)
    if isinstance(loop.problem.query, SumQuery) and not loop.is_over:
        loop.run(loop.prepare(MomentCuts, solve_part))
    elif not loop.is_over:
        loop.run(loop.prepare(UntiedSearch, solve_part, min(_UNTIED_TAKES * budget.seconds_left, _MOST_UNTIED_SECONDS)))
    loop.run(tree)
    if tree:
        loop.shortage = "out of time" if tree.open else tree.open.shortage


def _climbing_ends(loop: Loop) -> float:
    return min(loop.budget.used + _CLIMBING_TAKES, 1)


def _starts(loop: Loop, first: MaxPass) -> Weights:
    lanes = first.circuit.lanes if first.circuit.program.edges < LARGE_CIRCUIT else 1
    return scattered_starts(first.circuit, first.projection(), lanes, np.random.default_rng(loop.problem.seed))
