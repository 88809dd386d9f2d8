"""The part of the default schedule that races trees on different circuits, in rounds that grow longer."""

import math
from functools import cached_property

import numpy as np

from ..compiler.building import fits
from ..engines.budget import Shortage
from ..engines.dense.orders import RatedPlan, TableOrders
from ..engines.faces.tree import FaceTree
from ..engines.max_pass import MaxPass
from ..engines.order_search import Rating
from ..engines.relaxation.circuit import QueryCircuit
from ..engines.ties import Ladder, TiedTree
from ..engines.tree import Tree
from .loop import Loop

LARGE_CIRCUIT = 30_000
"""A circuit with more edges than this has slow passes, so less is tried on it."""

_FIRST_PASSES = 16
_MOST_ORDERS = 240
_SECONDS_TO_REPLANT = 3e-6  # For each edge: to build a circuit, and to give its tree a few passes.
_WORTH_A_TREE = 0.93  # A new circuit's effort, as a share of the last one's.
_EDGES_POWER = 0.15  # On hard queries the gap falls as about this power of the nodes.
_MOST_KERNELS = 2
_FIRST_ROUND_ENDS, _FAR_ROUND_ENDS, _LADDER_BY = 0.25, 0.1, 0.6  # Shares of the budget.
_NEARLY_CLOSED, _FAR_FROM_CLOSED = 1e-4, 0.03
_STALLED = 0.7  # The share of its gap that a round leaves.
_FACE_TREE_AFTER = 64  # Passes.
_SMALL_GROWTH, _LARGE_GROWTH = 8, 3  # How many times the first circuit's edges another may have.


class Race:
    """The leader is the tree with the lowest bound. It alone is kept, and it gets most of each round."""

    def __init__(self, loop: Loop, first: MaxPass) -> None:
        self._loop, self._incumbent = loop, loop.incumbent
        self._first = self._for_faces = Rating(first.circuit, first.root)
        self._latest, self._last_tried = first.circuit, RatedPlan(first.circuit.plan, self._first.bound)
        self._kernel_shapes = [first.circuit.kernel_shape(first.circuit.lanes)]
        self._leader: Tree | None = loop.prepare(TiedTree, first.circuit) or self._face_tree()
        self._ties_suit = isinstance(self._leader, TiedTree)
        self._may_reorder = loop.problem.order is None and TableOrders.name not in loop.without
        self._passes, self._orders_left, self._is_stalled = 0, _MOST_ORDERS, False
        # A dense pass takes little longer for a large circuit, but a tree's pass does.
        self._passes_per_order = 1 if first.circuit.program.edges > LARGE_CIRCUIT else 2

    @property
    def is_finished(self) -> bool:
        return self._leader is None or self._loop.is_over or self._loop.is_finished(self._leader)

    @property
    def shortage(self) -> Shortage | None:
        """Tell what a finished race lacked, if anything."""
        if self._leader is None:
            return None
        return "out of time" if self._leader.open else self._leader.open.shortage

    def run_round(self) -> None:
        """Run a round that has as many passes as all the earlier ones together."""
        if self._passes:
            self._run_later_round()
        else:
            # Where passes are slow, the first few other orders, or a ladder, gain more than branching does.
            self._loop.run(self._leader, 1)
            ends = _FAR_ROUND_ENDS if self._is_far else _FIRST_ROUND_ENDS if self._may_reorder else 1
            self._loop.run(self._leader, _FIRST_PASSES - 1, ends)
        self._passes += self._passes or _FIRST_PASSES
        if self._leader and self._is_tied_ratio and not self._leader.open and self._has_gap:
            # Its allowance for rounding is divided by the least probability of the evidence, which may be tiny.
            self._leader = self._face_tree() or self._leader

    @property
    def has_time_to_spare(self) -> bool:
        """Tell whether other engines may take some of the budget. A ladder's last rung counts on all of it."""
        return not (self._loop.is_over or (isinstance(self._leader, Ladder) and self._leader.is_on_last_rung))

    def _run_later_round(self) -> None:
        if self._may_reorder and self.has_time_to_spare and not self.is_finished:
            self._try_orders()
        if self._passes == _FACE_TREE_AFTER and self._is_tied_ratio and self.has_time_to_spare and not self.is_finished:
            # Where the evidence's probability varies widely, the face tree can bound a ratio better.
            self._challenge(self._face_tree(), self._passes // 2)
        if self._wants_ladder and not self.is_finished:
            self._leader = self._loop.prepare(Ladder, self._leader) or self._leader
        gap, budget = self._leaders_gap, self._loop.budget
        leaves_time = self._ladder_suits and not budget.counts_nodes and budget.used < _LADDER_BY
        self._loop.run(self._leader, self._passes, _LADDER_BY if leaves_time else 1)
        self._is_stalled = self._leaders_gap > max(_STALLED * gap, _NEARLY_CLOSED)

    @property
    def _ladder_suits(self) -> bool:
        """A search for a verdict has its level already, so it needs no ladder."""
        query = self._loop.problem.query
        is_allowed = Ladder.name not in self._loop.without
        return is_allowed and isinstance(self._leader, TiedTree) and query.is_ratio and query.threshold is None

    @property
    def _wants_ladder(self) -> bool:
        return self._ladder_suits and (self._is_stalled or self._is_far)

    @property
    def _is_far(self) -> bool:
        """Tell whether a ladder should take over at once, as the tree is unlikely to close in time."""
        if not (self._ladder_suits and isinstance(self._leader, TiedTree)) or self._loop.budget.counts_nodes:
            return False
        return bool(self._leader.estimates().max(initial=-np.inf) - self._incumbent.cutoff > _FAR_FROM_CLOSED)

    def _face_tree(self) -> FaceTree | None:
        """Start a face tree on the latest circuit for which there is a kernel."""
        if self._for_faces.circuit is not self._latest and self._admits_kernel(self._latest):
            self._for_faces = Rating(self._latest, self._loop.run_once(MaxPass, self._latest).root)
        return self._loop.prepare(FaceTree, *self._for_faces)

    @property
    def _is_tied_ratio(self) -> bool:
        return isinstance(self._leader, TiedTree | Ladder) and self._loop.problem.query.is_ratio

    @property
    def _leaders_gap(self) -> float:
        """Return the gap that would be left if the leader's were the only proof."""
        return self._leader.upper - self._incumbent.cutoff if self._leader else math.inf

    @property
    def _has_gap(self) -> bool:
        """Tell whether more than rounding is left between the two ends."""
        cutoff = self._incumbent.cutoff
        return self._incumbent.upper > cutoff + max(self._incumbent.tolerance / 4, min(1e-11, 1e-7 * abs(cutoff)))

    def _try_orders(self) -> None:
        loop, count = self._loop, min(self._passes // self._passes_per_order, self._orders_left)
        if not count or (orders := self._orders) is None:
            return
        self._orders_left -= count
        orders.proposals.allow(count)
        loop.run(orders, until=(1 + 3 * loop.budget.used) / 4)
        plan = orders.best.plan
        is_better = orders.effort(orders.best) < _WORTH_A_TREE * orders.effort(self._last_tried)
        is_in_reach = fits(plan, loop.budget.memory / 2) and loop.budget.allows(plan.edges * _SECONDS_TO_REPLANT)
        if self.is_finished or not (is_better and is_in_reach):
            self._passes_per_order *= 3
            return
        self._last_tried, self._latest = orders.best, loop.problem.circuit_for(plan)
        if not self._ties_suit:
            if self._admits_kernel(self._latest):
                self._challenge(self._face_tree(), self._passes)
        elif self._wants_ladder:  # The leader would start afresh in any case.
            if rival_tree := loop.prepare(TiedTree, self._latest):
                self._leader, self._is_stalled = rival_tree, False
                loop.run(rival_tree, 1)
        else:
            tree: Tree | None = loop.prepare(TiedTree, self._latest)
            self._challenge(
                loop.prepare(Ladder, tree) if tree and isinstance(self._leader, Ladder) else tree, self._passes
            )

    @cached_property
    def _orders(self) -> TableOrders | None:
        """Rate orders by their max pass. Rating them by the tied bound itself finds no better circuits."""
        growth = _LARGE_GROWTH if self._first.circuit.program.edges > LARGE_CIRCUIT else _SMALL_GROWTH
        return self._loop.prepare(TableOrders, self._last_tried, growth, _EDGES_POWER, self._first.blame())

    def _admits_kernel(self, circuit: QueryCircuit) -> bool:
        """Allow only a few kernels. Compiling is not counted in the budget, but the user waits for it all the same."""
        needed = circuit.kernel_shape(circuit.lanes)
        if len(self._kernel_shapes) < _MOST_KERNELS and not any(
            kernel_shape.serves(needed) for kernel_shape in self._kernel_shapes
        ):
            self._kernel_shapes.append(needed)
        return any(kernel_shape.serves(needed) for kernel_shape in self._kernel_shapes)

    def _challenge(self, rival: Tree | None, passes: int) -> None:
        self._loop.run(rival, passes, (1 + 3 * self._loop.budget.used) / 4)
        if rival and self._leader and rival.upper < self._leader.upper:
            self._leader = rival
