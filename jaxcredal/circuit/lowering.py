"""Credal sets as the kernels' parameters, rounded outward (docs/guarantees.md). `xp` is `numpy` or `jax.numpy`."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..sets import Interval, Vertices
from ..sets.base import SUM_TOLERANCE, row_rounding
from .program import DUAL_ARITY, EITHER, Op
from .rounding import unit_roundoff

Bank = Vertices | Interval
"""Rows of one operation: vertices of shape (rows, vertices, arity), or limits of shape (rows, arity)."""


def outward(xp: Any, bank: Bank, dtype: Any) -> Any:
    """Parameters, (rows, parameters), whose max pass in `dtype` bounds that over the bank's sets."""
    if isinstance(bank, Vertices):
        points = bank.points / bank.points.sum(-1, keepdims=True)
        return points.reshape(len(points), points.shape[1] * points.shape[2])
    arity, unit = bank.shape[-1], unit_roundoff(dtype)
    widening, floor = row_rounding(arity) + (arity + 4) * unit, 4 * float(np.finfo(dtype).tiny) / unit
    constant: Any = (lambda array: array) if xp is np else jax.lax.stop_gradient
    lower = bank.lower * ((1 - widening) / constant(xp.maximum(bank.lower.sum(-1, keepdims=True), 1)))
    upper = bank.upper * ((1 + widening) / constant(xp.minimum(bank.upper.sum(-1, keepdims=True), 1)))
    lower = xp.where((lower > 0) & (lower < floor), 0, lower)
    upper = xp.where((upper > 0) & (upper < floor), floor, upper)
    if arity == 2:
        most = xp.minimum(upper, 1 - lower[:, ::-1] + 2 * unit)
        least = xp.maximum(lower, 1 - upper[:, ::-1] - 2 * unit)
        return xp.stack([most[:, 0], least[:, 1], least[:, 0], most[:, 1]], -1)
    slack, room = 1 - lower.sum(-1, keepdims=True), upper - lower
    error = (2 * arity + 4) * unit * (1 + constant(room.sum(-1, keepdims=True)) if arity <= DUAL_ARITY else 1)
    return xp.concatenate([lower, room, slack + error, slack - error], -1)


def precise(xp: Any, op: Op, weights: Any) -> Any:
    """Parameters that leave no choice but `weights`. The states, and then the parameters, lie along axis 1."""
    if op.kind == "hull":
        return xp.concatenate([weights] * op.vertices, 1)
    return xp.concatenate([weights, xp.zeros((len(weights), op.arity + 2, *weights.shape[2:]), weights.dtype)], 1)


def flattened(xp: Any, blocks: Sequence[Any], size: int, dtype: Any) -> Any:
    """Each bank's parameters, one after another, padded to the program's `size`."""
    pieces = [np.array(EITHER, dtype), *(block.reshape(-1).astype(dtype) for block in blocks)]
    return xp.concatenate([*pieces, np.zeros(size - sum(map(len, pieces)), dtype)])


def are_valid(xp: Any, banks: Sequence[Bank]) -> Any:
    """Whether every row is a credal set, up to the rounding that lowering repairs. NaN fails every test."""
    valid = xp.asarray(True)
    for bank in banks:
        if isinstance(bank, Vertices):
            valid &= (bank.points >= 0).all() & (abs(bank.points.sum(-1) - 1) <= SUM_TOLERANCE).all()
        else:
            valid &= ((bank.lower >= 0) & (bank.lower <= bank.upper) & (bank.upper < xp.inf)).all()
            valid &= ((bank.lower.sum(-1) <= 1 + SUM_TOLERANCE) & (bank.upper.sum(-1) >= 1 - SUM_TOLERANCE)).all()
    return valid


def dust_in(parameters: Any, dtype: Any) -> float:
    """A bound on the weights that a kernel may take for zero. Only float64 on the host can rule them out."""
    tiny = float(np.finfo(dtype).tiny)
    exact = isinstance(parameters, np.ndarray) and np.dtype(dtype) == np.float64
    return 0.0 if exact and not ((parameters > 0) & (parameters < tiny)).any() else 2 * tiny
