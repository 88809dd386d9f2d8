"""Trees on different circuits, raced against each other in rounds that grow longer."""

import contextlib
import math
import random

from .bounding import Bounds
from .relaxation import Relaxation
from .reordering import Orders
from .search import Search
from .ties import TiedTree, Unsuited
from .tree import Tree

_FIRST_PASSES, _GROWTH = 16, 2
_PASSES_PER_ORDER, _MOST_ORDERS = 2, 120
_WORTH_A_TREE = 0.85  # A new circuit's effort, as a share of the last one's.


class Race:
    """The leader is the tree with the lowest bound. It alone is kept, and it gets most of each round."""

    def __init__(self, search: Search, relaxation: Relaxation, root: Bounds, seed: int | None) -> None:
        """With no seed, no other order is tried."""
        self._search = search
        self._circuit = relaxation, root
        self._orders = None if seed is None else Orders(search, relaxation, root, random.Random(seed), self._effort)
        self._leader = self._planted()
        self._passes = self._orders_tried = 0
        self._passes_per_order = _PASSES_PER_ORDER * (2 if search.query.is_ratio else 1)

    @property
    def is_finished(self) -> bool:
        return self._search.is_settled or self._search.budget.is_spent or self._leader.is_finished

    def run_round(self) -> None:
        if self._passes and not self.is_finished:
            self._try_orders()
        if self._passes == _FIRST_PASSES * _GROWTH and self._search.query.is_ratio and self._is_tied:
            # Where the evidence's probability varies widely, the plain tree can bound a ratio better.
            self._challenge(Tree(self._search, *self._circuit))
        passes = self._passes * (_GROWTH - 1) or _FIRST_PASSES
        self._leader.grow(passes)
        self._passes += passes
        if self._is_tied and self._leader.is_exhausted and self._search.query.is_ratio and self._has_gap:
            # Its allowance for rounding is divided by the least probability of the evidence, which may be tiny.
            self._leader = Tree(self._search, *self._circuit)

    @property
    def _is_tied(self) -> bool:
        return isinstance(self._leader, TiedTree)

    @property
    def _has_gap(self) -> bool:
        return self._search.upper > self._search.cutoff + max(self._search.tolerance / 4, 1e-11)

    def _try_orders(self) -> None:
        count = min(self._passes // self._passes_per_order, _MOST_ORDERS - self._orders_tried)
        if self._orders is None or count <= 0:
            return
        self._orders_tried += count
        self._orders.try_more(count, until=(1 + 2 * self._search.budget.used) / 3)
        if (
            not self.is_finished
            and self._effort(*self._orders.best)[0] < _WORTH_A_TREE * self._effort(*self._circuit)[0]
        ):
            self._circuit = self._orders.best
            self._challenge(self._planted())
        else:
            self._passes_per_order *= _GROWTH

    def _effort(self, relaxation: Relaxation, root: Bounds) -> tuple[float, ...]:
        """A tree grows exponentially with the gap, so a smaller gap is worth a much larger circuit."""
        return ((float(root.guaranteed[0]) - self._search.value) * (relaxation.program.edges + 5_000) ** 0.3,)

    def _planted(self) -> Tree | TiedTree:
        relaxation, root = self._circuit
        with contextlib.suppress(Unsuited):
            return TiedTree(self._search, relaxation, self._search.projected(relaxation, root))
        return Tree(self._search, relaxation, root)

    def _challenge(self, rival: Tree | TiedTree) -> None:
        rival.grow(self._passes)
        if rival.upper < self._leader.upper or math.isinf(self._leader.upper):
            self._leader = rival
