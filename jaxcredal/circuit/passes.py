"""Whole passes over one set of lanes, or over many in turn, with either kernel."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import layers, tape
from .numbers import Numbers, Pass, normalised
from .program import FIRST_INPUT, ONE, ROOT, Signature

_KERNELS = {"tape": tape, "layers": layers}
# In float64. LLVM unrolls loops much shorter than 96 instead of vectorising them, and wider rows leave the cache.
_LANES = {"tape": 96, "layers": 256}
_BUFFER_BYTES = 2**28
_SMALL_BUFFER = 2**16  # Entries. XLA may store such a buffer as a constant.


def lanes_for(signature: Signature, batch: int, dtype: Any, buffer_bytes: int = _BUFFER_BYTES) -> int:
    """How many queries to take through the circuit at once: one of a few widths, as each is compiled separately."""
    size = jnp.dtype(dtype).itemsize
    lanes = _LANES[signature.kernel] * 8 // size if batch > 1 else 1
    while lanes > 1 and lanes * signature.slots * size > buffer_bytes:
        lanes = max(lanes // 4, 1)
    return lanes


def empty_buffer(signature: Signature, lanes: int, dtype: Any) -> Numbers:
    if signature.slots * lanes <= _SMALL_BUFFER:
        # XLA runs a program on the caller's thread if it counts little arithmetic in it, and padding counts as none.
        mantissa = jnp.pad(jnp.ones((1, lanes), dtype), ((ONE, signature.slots - ONE - 1), (0, 0)))
    else:
        mantissa = (lax.broadcasted_iota(jnp.int32, (signature.slots, lanes), 0) == ONE).astype(dtype)
    return Numbers(mantissa, jnp.zeros(mantissa.shape, jnp.int32) if signature.scaled else None)


def forward(signature: Signature, run: Pass, inputs: Array, buffer: Numbers) -> tuple[Numbers, Numbers]:
    """The root's value and the filled buffer, for `inputs` of shape (inputs, lanes)."""
    leaves = normalised(inputs) if signature.scaled else Numbers(inputs)
    buffer = buffer.map(lambda old, new: lax.dynamic_update_slice_in_dim(old, new, FIRST_INPUT, 0), leaves)
    buffer = _KERNELS[signature.kernel].forward(signature, run, buffer)
    return buffer.map(lambda array: array[run.code[ROOT]]), buffer


def forward_and_back(signature: Signature, run: Pass, inputs: Array) -> tuple[Numbers, Array, Array]:
    """The root's value, and its mantissa's derivatives by the parameters and by the inputs, lane by lane."""
    lanes = inputs.shape[1]
    root, values = forward(signature, run, inputs, empty_buffer(signature, lanes, inputs.dtype))
    flows = jnp.zeros_like(values.mantissa).at[run.code[ROOT]].set(1)
    slopes = jnp.zeros((len(run.parameters), lanes), inputs.dtype)
    flows, slopes = _KERNELS[signature.kernel].backward(signature, run, values, flows, slopes)
    by_input = flows[FIRST_INPUT : FIRST_INPUT + len(inputs)]
    if signature.scaled:
        by_input = jnp.ldexp(by_input, -normalised(inputs).exponent)
    return root, slopes, by_input


jitted_forward_and_back = jax.jit(forward_and_back, static_argnums=0)


@partial(jax.jit, static_argnums=0)
def all_values(signature: Signature, run: Pass, inputs: Array) -> Numbers:
    """The value in every slot."""
    return forward(signature, run, inputs, empty_buffer(signature, inputs.shape[1], inputs.dtype))[1]


@partial(jax.jit, static_argnums=0)
def forward_in_turn(signature: Signature, run: Pass, inputs: Array, used: Array) -> Numbers:
    """The root's values for the first `used` entries of `inputs`, which is (turns, lanes, inputs)."""
    turns, lanes, _ = inputs.shape
    buffer = empty_buffer(signature, lanes, inputs.dtype)

    def turn(index: Array, state: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        root, buffer = forward(signature, run, inputs[index].T, state[1])
        return state[0].map(lambda old, new: old.at[index].set(new), root), buffer

    roots = buffer.map(lambda array: jnp.zeros((turns, lanes), array.dtype))
    results: Numbers = lax.fori_loop(jnp.int32(0), used, turn, (roots, buffer))[0]
    return results
