"""The solver that takes the best of several max passes."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ..engines.max_pass import MaxPass
from ..engines.order_search import OrderSearch, Rating
from .base import Solver, check_count
from .loop import Loop


@dataclass(frozen=True)
class CUBMax(Solver):
    """It gives the tightest `CUB` over this many orders, found by moving the variables whose rows are relaxed most.

    `order` is the one to start from.
    """

    orders: int = 30
    _: KW_ONLY
    order: Sequence[str] | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("orders", self.orders)

    def _narrow(self, loop: Loop, first: MaxPass) -> None:
        loop.run(loop.prepare(OrderSearch, Rating(first.circuit, first.root), self.orders - 1))
