"""The layered kernel: gather a layer's edges, choose weights, and sum by segments.

It is the definition of a pass, and the kernel for accelerators. Layers are cut to one width, so that a circuit's depth
costs no compile time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .derivatives import box_derivatives, hull_derivatives
from .numbers import Numbers, Pass, aligned, flow_into, ranking_exponent, restored, scale_of
from .program import FIRST_EDGE, FIRST_STEP, PARAMETERS, SLOT, STEP_COUNT, STEP_WORDS, Op, Signature


class _Layer(NamedTuple):
    """Index arrays have the nodes on their last axis. Nodes that only pad the layer write to a slot past the end."""

    op: Op
    sense: Array
    slots: Array
    parameters: Array
    first: Array
    second: Array


def forward(signature: Signature, run: Pass, values: Numbers) -> Numbers:
    """Fill in every node of `values`, which is (slots, lanes)."""

    def evaluate(layer: _Layer, values: Numbers) -> Numbers:
        edges = _gathered(values, layer.first).times(_gathered(values, layer.second))
        scores, scale = _scores(edges, layer.sense)
        terms = _choose(layer.op, run.parameters[layer.parameters], scores)[0] * scores
        if signature.scaled:
            terms += run.dust * jnp.maximum(scores, 0)
        owners = jnp.repeat(jnp.arange(signature.tile), layer.op.arity)
        by_node = terms.swapaxes(0, 1).reshape(len(owners), -1)
        nodes = restored(
            jax.ops.segment_sum(by_node, owners, signature.tile, indices_are_sorted=True), layer.sense, scale
        )
        return values.map(lambda old, new: old.at[layer.slots].set(new, mode="drop"), nodes)

    filled: Numbers = _each_layer(signature, run, evaluate, values, backwards=False)
    return filled


def backward(signature: Signature, run: Pass, values: Numbers, flows: Array, slopes: Array) -> tuple[Array, Array]:
    """Carry `flows`, the derivatives by each slot, down from the root; add those by each parameter to `slopes`."""

    def pull_back(layer: _Layer, state: tuple[Array, Array]) -> tuple[Array, Array]:
        flows, slopes = state
        first, second = _gathered(values, layer.first), _gathered(values, layer.second)
        edges = first.times(second)
        weights, derivatives = _choose(layer.op, run.parameters[layer.parameters], _scores(edges, layer.sense)[0])
        flow = flows.at[layer.slots].get(mode="fill", fill_value=0)
        flow = flow_into(edges, _gathered(values, layer.slots), flow)
        flows = flows.at[layer.first].add(flow * weights * second.mantissa)
        flows = flows.at[layer.second].add(flow * weights * first.mantissa)
        by_parameter = jnp.concatenate(derivatives(flow * edges.mantissa))
        return flows, slopes.at[layer.parameters[: len(by_parameter)]].add(by_parameter)

    pulled: tuple[Array, Array] = _each_layer(signature, run, pull_back, (flows, slopes), backwards=True)
    return pulled


def _gathered(values: Numbers, slots: Array) -> Numbers:
    return values.map(lambda array: array.at[slots].get(mode="clip"))


def _scores(edges: Numbers, sense: Array) -> tuple[Array, Array | None]:
    scale = None if edges.exponent is None else scale_of(ranking_exponent(edges).max(0))
    return aligned(edges, sense, scale), scale


def _choose(op: Op, parameters: Array, scores: Array) -> tuple[Array, Callable[[Array], list[Array]]]:
    """The best weights for `scores`, and the map from edges to the derivative by the parameters."""
    if op.kind == "product":
        return jnp.ones_like(scores), lambda edges: [edges[:0]]
    if op.kind == "hull":
        points = parameters.reshape(op.vertices, op.arity, *parameters.shape[1:])
        chosen = (points * scores).sum(1).argmax(0)
        weights = jnp.take_along_axis(points, chosen[None, None], 0)[0]
        return weights, lambda edges: hull_derivatives(edges, chosen, op.vertices)
    lower, room, (most, least) = jnp.split(parameters, [op.arity, 2 * op.arity])
    earlier = jnp.triu(jnp.ones((op.arity, op.arity), bool), 1)[:, :, None, None]
    ahead = jnp.where(earlier, scores[:, None] >= scores, scores[:, None] > scores)
    left = jnp.where(scores > 0, most, least) - jnp.where(ahead, room[:, None], 0).sum(0)
    return lower + jnp.clip(left, 0, room), lambda edges: box_derivatives(edges, left, room, lambda x: x.sum(0))


def _each_layer(
    signature: Signature, run: Pass, visit: Callable[[_Layer, Any], Any], state: Any, backwards: bool
) -> Any:
    steps = run.code[STEP_COUNT]

    def step(index: Array, state: Any) -> Any:
        at = FIRST_STEP + STEP_WORDS * (steps - 1 - index if backwards else index)
        which, sense, start, count = lax.dynamic_slice_in_dim(run.code, at, STEP_WORDS)
        for number, op in enumerate(signature.ops):

            def tile(place: Array, state: Any, op: Op = op) -> Any:
                nodes = place * signature.tile + jnp.arange(signature.tile, dtype=jnp.int32)
                records = run.code[start + jnp.minimum(nodes, count - 1) * op.words + jnp.arange(op.words)[:, None]]
                first, second = jnp.split(records[FIRST_EDGE:], 2)
                slots = jnp.where(nodes < count, records[SLOT], signature.slots)
                parameters = records[PARAMETERS] + jnp.arange(op.parameters)[:, None]
                return visit(_Layer(op, sense * run.sense, slots, parameters, first, second), state)

            state = lax.fori_loop(jnp.int32(0), jnp.where(which == number, -(-count // signature.tile), 0), tile, state)
        return state

    return lax.fori_loop(jnp.int32(0), steps, step, state)
