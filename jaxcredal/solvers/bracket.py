"""The answer to a query."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from functools import cached_property
from typing import Any, Literal, NamedTuple

from ..model.network import CredalNetwork


class Moment(NamedTuple):
    """The bracket as it stood some seconds into a search. Its attained end is not yet allowed for rounding."""

    seconds: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Bracket:
    """Two numbers around the optimum. One holds for every network in the set, and the witness attains the other."""

    lower: float
    upper: float
    sense: Literal["max", "min"]
    exact: bool
    """Whether the gap is within the solver's tolerance."""
    relaxed: bool = False
    """Whether the guaranteed end was loosened to fit the memory limit, or the time."""
    history: tuple[Moment, ...] = field(default=(), compare=False)
    _witness: Callable[[], CredalNetwork] | None = field(default=None, compare=False)
    _logs: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        # A solver's arithmetic may leave NumPy scalars, which JSON refuses.
        for name, kind in (("lower", float), ("upper", float), ("exact", bool), ("relaxed", bool)):
            object.__setattr__(self, name, kind(getattr(self, name)))

    @property
    def guaranteed(self) -> float:
        """The end that no network in the set passes, rounding included."""
        return self.upper if self.sense == "max" else self.lower

    @property
    def attained(self) -> float:
        """The witness's value, less its rounding error."""
        return self.lower if self.sense == "max" else self.upper

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    @cached_property
    def witness(self) -> CredalNetwork:
        """A precise network of the set, over all the variables, whose value is the attained end."""
        assert self._witness is not None, "only solvers make brackets"
        return self._witness()

    @property
    def log_lower(self) -> float:
        """The natural logarithm of `lower`, rounded down. It is right even where a probability underflows."""
        return self._logs[0] if self._logs else _logarithm(self.lower, -math.inf)

    @property
    def log_upper(self) -> float:
        """The natural logarithm of `upper`, rounded up."""
        return self._logs[1] if self._logs else _logarithm(self.upper, math.inf)

    def rounded(self, digits: int = 6) -> tuple[str, str]:
        """The two ends as text, rounded outward to that many significant digits."""
        return rounded_down(self.lower, digits), rounded_up(self.upper, digits)

    def __repr__(self) -> str:
        ends = f"[{', '.join(self.rounded())}]"
        guaranteed = "upper" if self.sense == "max" else "lower"
        status = ("exact" if self.exact else "open") + ", relaxed" * self.relaxed
        return f"Bracket({self.sense} in {ends}, {guaranteed} end guaranteed, {status})"

    def _repr_html_(self) -> str:
        from ..analysis.display import bracket_html

        return bracket_html(self)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "witness": self.witness, "_witness": None}


def _logarithm(value: float, towards: float) -> float:
    if value <= 0 or value == 1:
        return {0.0: -math.inf, 1.0: 0.0}.get(value, math.nan)
    return math.nextafter(math.nextafter(math.log(value), towards), towards)


def rounded_down(value: float, digits: int = 6) -> str:
    """Text for a number that is no greater than `value`."""
    return _text(Context(digits, ROUND_FLOOR).plus(Decimal(value)))


def rounded_up(value: float, digits: int = 6) -> str:
    """Text for a number that is no less than `value`."""
    return _text(Context(digits, ROUND_CEILING).plus(Decimal(value)))


def _text(number: Decimal) -> str:
    number = number.normalize() if number else Decimal(0)
    return format(number, "f" if -5 <= number.adjusted() < 12 else "e")
