"""A pass as a JAX function: `grad` runs the kernel's own backward pass, and `vmap` adds lanes.

Queries come in groups that share their parameters: `parameters` is (groups, parameters), and `inputs` is (groups,
queries, inputs).
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import find_top_trace
from numpy.typing import NDArray

from . import passes
from .numbers import Numbers, Pass
from .program import Program, Signature

_FEW_QUERIES = 8  # Groups smaller than this share a turn, each lane with its own parameters.


with jax.core.eval_context():
    _NO_TRACE = type(find_top_trace(()))


def is_tracing() -> bool:
    """Whether a JAX transformation is under way. It would round even a constant float64 bound to nearest."""
    return not isinstance(find_top_trace(()), _NO_TRACE)


def traced_pass(program: Program, parameters: Array, inputs: Array, sense: int, scaled: bool, dust: float) -> Numbers:
    """The root's value for each row of `inputs`, differentiable by `parameters` and `inputs`."""
    (lean, packed), (full, code) = program.forward_only(scaled, sense), program.with_backward(scaled)
    roots: Numbers = _differentiable(lean, full, sense, dust)(packed, code, parameters[None], inputs[None])
    return roots.map(lambda array: array[0])


@cache
def _differentiable(lean: Signature, full: Signature, sense: int, dust: float) -> Callable[..., Numbers]:
    values = _batchable(jax.jit(partial(_values, lean, sense, dust)), merge_queries=True)
    gradients = _batchable(jax.jit(partial(_gradients, full, sense, dust)), merge_queries=False)

    @jax.custom_vjp
    def run(packed: Array, code: Array, parameters: Array, inputs: Array) -> Any:
        return values(packed, parameters, inputs)

    run.defvjp(
        lambda packed, *rest: (run(packed, *rest), rest),
        lambda saved, cotangent: (None, None, *gradients(*saved, cotangent.mantissa)),
    )
    return run


def _batchable(function: Callable[..., Any], merge_queries: bool) -> Callable[..., Any]:
    """`function(code, parameters, inputs, ...)`, with a mapped axis folded into the groups or into their queries."""
    batchable = custom_vmap(function)

    @batchable.def_vmap
    def rule(size: int, mapped: list[bool], code: Array, *arrays: Array) -> tuple[Any, Any]:
        if merge_queries and not any(mapped[:2]):
            parameters, inputs = arrays
            _, groups, queries, width = inputs.shape
            merged = batchable(code, parameters, inputs.swapaxes(0, 1).reshape(groups, size * queries, width))
            results = jax.tree.map(lambda array: array.reshape(groups, size, queries).swapaxes(0, 1), merged)
        else:
            full = [a if m else jnp.broadcast_to(a, (size, *a.shape)) for a, m in zip(arrays, mapped[1:], strict=True)]
            groups = full[0].shape[1]
            if mapped[0]:
                results = lax.map(lambda each: batchable(*each), (code, *full))
            else:
                merged = batchable(code, *(array.reshape(size * groups, *array.shape[2:]) for array in full))
                results = jax.tree.map(lambda array: array.reshape(size, groups, *array.shape[1:]), merged)
        return results, jax.tree.map(lambda _: True, results)

    return batchable


class _Turns:
    """How queries are dealt to turns of the kernel and to lanes."""

    def __init__(self, signature: Signature, inputs: Array) -> None:
        self.groups, self.queries, _ = inputs.shape
        shared = self.groups == 1 or self.queries >= _FEW_QUERIES
        self.runs, self.length = (self.groups, self.queries) if shared else (1, self.groups * self.queries)
        self.lanes = min(passes.lanes_for(signature, self.length, inputs.dtype), 1 << (self.length - 1).bit_length())
        self.padding = -self.length % self.lanes
        owners = np.repeat(np.arange(self.groups, dtype=np.int32), self.queries).reshape(self.runs, self.length)
        owners = np.pad(owners, ((0, 0), (0, self.padding)), mode="edge").reshape(-1, self.lanes)
        self.owners: NDArray[np.int32] = owners[:, :1] if shared else owners

    def dealt(self, array: Array) -> Array:
        rest = array.shape[2:]
        padding = [(0, 0), (0, self.padding)] + [(0, 0)] * len(rest)
        return jnp.pad(array.reshape(self.runs, self.length, *rest), padding).reshape(-1, self.lanes, *rest)

    def collected(self, array: Array) -> Array:
        rest = array.shape[2:]
        return array.reshape(self.runs, -1, *rest)[:, : self.length].reshape(self.groups, self.queries, *rest)


def _values(signature: Signature, sense: int, dust: float, code: Array, parameters: Array, inputs: Array) -> Numbers:
    turns, dtype = _Turns(signature, inputs), inputs.dtype

    def turn(buffer: Numbers, dealt: tuple[Any, Array]) -> tuple[Numbers, Numbers]:
        owners, lanes = dealt
        own = parameters.T if turns.groups == 1 else parameters[owners].T
        root, buffer = passes.forward(signature, Pass(code, own, dtype.type(sense), dtype.type(dust)), lanes.T, buffer)
        return buffer, root

    buffer = passes.empty_buffer(signature, turns.lanes, dtype)
    roots: Numbers = lax.scan(turn, buffer, (turns.owners, turns.dealt(inputs)))[1]
    return roots.map(turns.collected)


def _gradients(
    signature: Signature, sense: int, dust: float, code: Array, parameters: Array, inputs: Array, cotangent: Array
) -> tuple[Array, Array]:
    """Runs the forward pass again, turn by turn, so that memory does not grow with the batch."""
    turns, dtype = _Turns(signature, inputs), inputs.dtype

    def turn(so_far: Array, dealt: tuple[Any, Array, Array]) -> tuple[Array, Array]:
        owners, lanes, weights = dealt
        run = Pass(code, parameters[owners].T, dtype.type(sense), dtype.type(dust))
        _, slopes, by_input = passes.forward_and_back(signature, run, lanes.T)
        slopes = jnp.where(weights == 0, 0, slopes * weights)
        return so_far.at[owners].add(slopes.T if len(owners) > 1 else slopes.sum(1)[None]), (by_input * weights).T

    dealt = (turns.owners, turns.dealt(inputs), turns.dealt(cotangent))
    by_parameter, by_input = lax.scan(turn, jnp.zeros_like(parameters), dealt)
    return by_parameter, turns.collected(by_input)
