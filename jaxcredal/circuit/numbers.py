"""The two arithmetics of the kernels: plain floats, and floats with an integer exponent that cannot underflow."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_NO_EXPONENT = -(2**30)


class Numbers(NamedTuple):
    """`mantissa * 2**exponent`; plain numbers have no exponent."""

    mantissa: Any
    exponent: Any = None

    def map(self, change: Callable[..., Any], *others: "Numbers") -> "Numbers":
        changed: Numbers = jax.tree.map(change, self, *others)
        return changed

    def times(self, other: "Numbers") -> "Numbers":
        exponent = None if self.exponent is None else self.exponent + other.exponent
        return Numbers(self.mantissa * other.mantissa, exponent)


class Pass(NamedTuple):
    """What one pass reads besides its inputs."""

    code: Any
    parameters: Any
    """(parameters, lanes), or (parameters, 1) where the lanes share them."""
    sense: Any
    """1 for the max pass, -1 for the min pass."""
    dust: Any
    """The largest weight that may have been flushed to zero."""


def _window(dtype: Any) -> tuple[int, int]:
    """Where a node's largest edge is put, and how far below it others stay exact: no weight can then underflow one."""
    return (512, 440) if dtype == jnp.float64 else (64, 36)


def _power_of_two(exponent: Array, dtype: Any) -> Array:
    info = np.finfo(dtype)
    bits = (exponent + (info.maxexp - 1)).astype(f"int{info.bits}") << info.nmant
    return lax.bitcast_convert_type(bits, dtype)


def normalised(values: Array, offset: Any = 0, zero_exponent: Any = 0) -> Numbers:
    """`values * 2**offset`, with a mantissa of magnitude in [1, 2) or zero."""
    info = np.finfo(values.dtype)
    bits = lax.bitcast_convert_type(values, jnp.dtype(f"int{info.bits}"))
    exponent = ((bits >> info.nmant).astype(jnp.int32) & (2 * info.maxexp - 1)) - (info.maxexp - 1)
    mantissa = values * _power_of_two(-exponent, values.dtype)
    return Numbers(mantissa, jnp.where(values == 0, zero_exponent, exponent + offset))


def ranking_exponent(edge: Numbers) -> Array:
    """The exponent by which edges compete to set a node's scale; zeros come last, but keep their order."""
    return jnp.where(edge.mantissa == 0, edge.exponent + _NO_EXPONENT, edge.exponent)


def scale_of(highest_rank: Array) -> Array:
    """The exponent that the highest `ranking_exponent` stands for."""
    return jnp.where(highest_rank < _NO_EXPONENT // 2, highest_rank - _NO_EXPONENT, highest_rank)


def aligned(edge: Numbers, sense: Array, scale: Array | None) -> Array:
    """`sense * edge` as floats on the node's scale. Edges far below it are rounded up, which keeps a maximum sound."""
    signed: Array = sense * edge.mantissa
    if scale is None:
        return signed
    top, depth = _window(signed.dtype)
    shift = edge.exponent - scale
    kept = jnp.where((shift < -depth) & (signed < 0), 0, signed)
    return kept * _power_of_two(top + jnp.clip(shift, -depth, 0), signed.dtype)


def restored(best: Array, sense: Array, scale: Array | None) -> Numbers:
    """The node's value, from the best weighting of its `aligned` edges."""
    if scale is None:
        return Numbers(sense * best)
    return normalised(sense * best, scale - _window(best.dtype)[0], scale)


def flow_into(edges: Numbers, node: Numbers, flow: Array) -> Array:
    """A node's flow, in units of its edges' mantissas. Only gradients use it, so it is clipped to stay finite."""
    if edges.exponent is None:
        return flow
    depth = _window(flow.dtype)[1]
    scaled = flow * _power_of_two(jnp.clip(edges.exponent - node.exponent, -2 * depth, 2 * depth), flow.dtype)
    return jnp.clip(scaled, -(4.0**depth), 4.0**depth)


def greater(first: Array, second: Array) -> Array:
    """`maximum` without its care for NaN, which costs three more instructions."""
    return jnp.where(first > second, first, second)


def lesser(first: Array, second: Array) -> Array:
    return jnp.where(first < second, first, second)


def total(terms: Sequence[Array]) -> Array:
    return reduce(lax.add, terms)
