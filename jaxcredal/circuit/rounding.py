"""How far rounding can move the result of a pass, and the widening that makes up for it (docs/guarantees.md)."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ..sets.base import row_rounding
from .numbers import Numbers
from .program import Program

_FINAL_OPERATIONS = 10  # Forming the inputs, and the widening itself.


def unit_roundoff(dtype: Any) -> float:
    return float(np.finfo(dtype).eps) / 2


class Margin(NamedTuple):
    """Rounding scales each term of a pass by between `1 - relative` and its inverse. Underflow adds `absolute`."""

    relative: float
    absolute: float
    unit: float

    @classmethod
    def of(cls, program: Program, dtype: Any) -> "Margin":
        unit = unit_roundoff(dtype)
        operations, stored = _FINAL_OPERATIONS, 0.0
        for arity, steps in program.arities:
            operations += steps * (1 if arity == 1 else 2 * arity + 4)
            stored += 0 if arity == 1 else steps * 2 * row_rounding(arity)
        relative = min(operations * unit + stored, 1 - 2 * unit)
        return cls(relative, 8 * operations * float(np.finfo(dtype).tiny) if program.arities else 0, unit)

    def upper(self, xp: Any, root: Numbers) -> Any:
        return self._capped(xp, root.mantissa / (1 - self.relative) + self.absolute, 1)

    def lower(self, xp: Any, root: Numbers) -> Any:
        least = root.mantissa * (1 - self.relative) - self.absolute
        return _replaced(xp, least, least < 0, 0)

    def log(self, xp: Any, root: Numbers, sense: int) -> Any:
        """The logarithm of a scaled pass's result, rounded up if `sense` is 1 and down if it is -1."""
        positive = root.mantissa > 0
        power = root.exponent.astype(root.mantissa.dtype) * math.log(2)
        rounding = 8 * self.unit * (1 + abs(power)) - math.log1p(-self.relative)
        widened = xp.log(xp.where(positive, root.mantissa, 1)) + power + sense * rounding
        return xp.where(positive, self._capped(xp, widened, 0), -xp.inf)

    def _capped(self, xp: Any, bound: Any, ceiling: int) -> Any:
        """No probability passes 1. A larger excess than rounding explains comes from inputs above 1, and is kept."""
        return _replaced(xp, bound, (bound > ceiling) & (bound < ceiling + 16 * self.relative), ceiling)


def _replaced(xp: Any, values: Any, where: Any, constant: int) -> Any:
    """Clipping only removes rounding, so gradients pass through it."""
    kept = 0 if xp is np else values - jax.lax.stop_gradient(values)
    return xp.where(where, constant + kept, values)
