"""A bound that charges the copies of a row for choosing apart. docs/solvers.md derives it.

Arrays have the lanes first. Each lane has its own live vertices, and among them a reference network.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...circuit.program import FIRST_INPUT, ONE, ROOT
from ...sets.base import UNIT_ROUNDOFF, Floats
from ..relaxation import Relaxation
from .layers import Layer, Pairs, Products, Sums, layers_of
from .vertices import Indices, VertexList

Live = NDArray[np.bool_]

# A node's values: the extreme that it aims for, the other extreme, and that in the reference network.
NEAR, FAR, REFERENCE = 0, 1, 2
# The sizes of its flow: the least, the greatest, and that in the reference network.
LEAST, MOST = 0, 1
_UNDERFLOW = 1e-250
_UPSTREAM_BLAME = 0.3  # A row's part in the excess of the rows below it, whose flows it leaves in doubt.


class Found(NamedTuple):
    """For a ratio, the values are those of `E[(objective - level) 1_evidence]`."""

    bound: Floats
    by_vertex: Floats
    """A bound on the lane's networks that have this vertex."""
    reference: Floats
    """The reference network's value, without allowance for rounding."""
    is_tight: Live
    """Whether only rounding lies between the two."""
    least_evidence: Floats
    gains: Floats
    """About what each vertex gains on the reference's."""
    blame: Floats
    """About how much of the bound's excess is due to each row."""


class _Choices(NamedTuple):
    """One layer's sets, in every lane."""

    points: Floats | None
    """(lanes, rows, vertices, states), with the reference in place of dead ones. None if no choice is left."""
    weights: Floats
    """(3, lanes, rows, states): each entry's least and greatest value, and the reference's."""


class TiedBound:
    def __init__(self, relaxation: Relaxation, vertices: VertexList) -> None:
        self._relaxation, self._vertices = relaxation, vertices
        self._layers, self._slots = layers_of(relaxation, vertices)
        self._root = int(relaxation.program.code[ROOT])
        sums = [layer for layer in self._layers if isinstance(layer, Sums)]
        self.size = self._slots + sum(s.slots.size * (s.first.shape[1] + s.vertices.shape[1]) for s in sums)
        """The numbers that one lane's pass goes through."""
        self.layers = len(self._layers)
        self._relative = 2 * relaxation.margin.relative + 2 * sum(vertices.errors[s.rows].max() for s in sums)
        self._flow_rounding = self._relative + 4 * UNIT_ROUNDOFF * (self.size + len(vertices.counts))
        # How far a node's own arithmetic can be off, relative to its size. Pairs also inherit what lies below them.
        self._rounding = np.full(self._slots, 4 * UNIT_ROUNDOFF)
        for layer in self._layers:
            if isinstance(layer, Sums):
                self._rounding[layer.slots] = (4 * layer.first.shape[1] + 16) * UNIT_ROUNDOFF
            elif isinstance(layer, Pairs):
                self._rounding[layer.slots] = 2 * self._relative

    def __call__(self, live: Live, reference: Indices, level: float) -> Found:
        """`live` is (lanes, vertices), and `reference` is (lanes, rows)."""
        listed, sense = self._vertices, self._relaxation.sense
        is_open = (np.add.reduceat(live, listed.starts, 1) > 1).any(0)
        choices = [_choices(layer, live, reference, is_open) for layer in self._layers]
        excess = self._relaxation.inputs(np.array([level]), False)[:, 0]
        values = self._values(choices, len(live), excess + 2 * self._relative * abs(excess))
        flows = self._flows(choices, values)
        charges, gains, blame = np.zeros(live.shape), np.zeros(live.shape), np.zeros(reference.shape)
        tied = values[NEAR].copy()
        for layer, own in zip(self._layers, choices, strict=True):
            if isinstance(layer, Products):
                tied[:, layer.slots] = tied.take(layer.first, -1) * tied.take(layer.second, -1)
            elif isinstance(layer, Pairs):
                tied[:, layer.slots] = _greatest_product(layer, tied)
            elif own.points is None:
                tied[:, layer.slots] = (own.weights[REFERENCE, :, :, None] @ _edges(layer, tied))[:, :, 0]
            else:
                _tie(layer, own, flows.take(layer.slots, -1), tied, values[REFERENCE], charges, gains, blame)
        charges = np.where(live, charges, -np.inf)
        by_row = listed.greatest(charges)
        blame += by_row - np.take_along_axis(charges, reference, 1)
        sizes = np.maximum(abs(values[NEAR]), abs(values[FAR]))
        rounding = (flows[MOST] * sizes) @ self._rounding + _UNDERFLOW * (1 + flows[MOST].sum(1))
        # The root of a probability has no inputs to inflate, so the rounding of the sets is allowed for here.
        stored = self._relative * abs(values[NEAR, :, self._root]) * (self._relaxation.query.target is None)
        rounding += stored + self._flow_rounding * abs(by_row).sum(1)
        total = sense * tied[:, self._root] + by_row.sum(1) + rounding
        total = np.where(np.isfinite(total), total, np.inf)
        by_vertex = total[:, None] + (charges - by_row[:, listed.row_of]) * (1 - self._flow_rounding)
        inputs = flows[LEAST, :, FIRST_INPUT : FIRST_INPUT + self._relaxation.program.inputs]
        least_evidence = inputs.sum(1) * (1 - self._flow_rounding) - _UNDERFLOW
        reached = sense * values[REFERENCE, :, self._root]
        return Found(total, by_vertex, reached, total - reached <= 2 * rounding, least_evidence, gains, blame)

    def least_evidence(self) -> float:
        """A lower bound on the probability of a ratio's evidence, in every network. It may be negative."""
        listed = self._vertices
        live, is_open = np.ones((1, len(listed.row_of)), bool), listed.counts > 1
        choices = [_choices(layer, live, listed.starts[None], is_open) for layer in self._layers]
        negated = self._values(choices, 1, -np.ones(self._relaxation.program.inputs))[NEAR, 0, self._root]
        return float(-negated * (1 - self._flow_rounding) - _UNDERFLOW)

    def _values(self, choices: list[_Choices], lanes: int, inputs: Floats) -> Floats:
        """(3, lanes, slots). The far value of a signed node is the negative of a bound on its size."""
        values = np.zeros((3, lanes, self._slots))
        values[..., ONE] = 1
        values[..., FIRST_INPUT : FIRST_INPUT + len(inputs)] = np.stack([inputs, -abs(inputs), inputs])[:, None]
        for layer, own in zip(self._layers, choices, strict=True):
            if isinstance(layer, Products):
                found = values.take(layer.first, -1) * values.take(layer.second, -1)
            elif isinstance(layer, Pairs):
                found = _greatest_product(layer, values)
                found[FAR] = values[FAR].take(layer.signed, -1) * values[NEAR].take(layer.most, -1)
            elif own.points is None:
                found = (own.weights[REFERENCE, :, :, None] @ _edges(layer, values))[..., 0, :]
            else:
                edges = _edges(layer, values) * layer.senses
                scores = own.points @ edges[:2]
                held = own.weights[REFERENCE, :, :, None] @ edges[REFERENCE]
                found = np.stack([scores[NEAR].max(2, keepdims=True), scores[FAR].min(2, keepdims=True), held])
                found = (found * layer.senses)[..., 0, :]
            values[..., layer.slots] = found
        return values

    def _flows(self, choices: list[_Choices], values: Floats) -> Floats:
        """(3, lanes, slots). A product's first factor is weighed by the second's true value, and the second by the
        first's tied value, which lies between its reference and its near value."""
        near, far, reference = values
        true = np.stack([np.minimum(near, far), np.maximum(abs(near), abs(far)), reference])
        tied = np.stack([np.minimum(near, reference), np.maximum(abs(near), abs(reference)), reference])
        flows = np.zeros(values.shape)
        flows[..., self._root] = np.array([1 - self._flow_rounding, 1 + self._flow_rounding, 1])[:, None]
        offsets = np.arange(0, flows.size, self._slots)[:, None]

        def add(slots: Indices, shares: Floats) -> None:
            np.add.at(flows.ravel(), (offsets + slots.ravel()).ravel(), shares.ravel())

        for layer, own in zip(reversed(self._layers), reversed(choices), strict=True):
            flow = flows.take(layer.slots, -1)
            if isinstance(layer, Pairs):
                low, high = reference.take(layer.signed, -1), near.take(layer.signed, -1)
                ends = [near.take(layer.least, -1), near.take(layer.most, -1), reference.take(layer.most, -1)]
                add(layer.signed, flow * np.stack(ends))
                add(layer.most, flow * np.maximum(np.stack([low, high, low]), 0))
                add(layer.least, flow * np.maximum(-np.stack([high, low, low]), 0))
                continue
            if isinstance(layer, Sums):
                flow = flow[..., None, :] * own.weights[..., None]
            if layer.second is None:
                add(layer.first, flow)
            else:
                add(layer.first, flow * true.take(layer.second, -1))
                add(layer.second, flow * tied.take(layer.first, -1))
        return flows


def _choices(layer: Layer, live: Live, reference: Indices, is_open: Live) -> _Choices:
    if not isinstance(layer, Sums):
        return _Choices(None, np.zeros(0))
    chosen = reference.take(layer.rows, 1)
    held = layer.points.take(chosen, 0)
    if not is_open[layer.rows].any():
        return _Choices(None, np.stack([held, held, held]))
    points = layer.points.take(np.where(live.take(layer.vertices, 1), layer.vertices, chosen[..., None]), 0)
    return _Choices(points, np.stack([points.min(2), points.max(2), held]))


def _edges(layer: Sums, values: Floats) -> Floats:
    first = values.take(layer.first, -1)
    return first if layer.second is None else first * values.take(layer.second, -1)


def _greatest_product(layer: Pairs, values: Floats) -> Floats:
    signed = values.take(layer.signed, -1)
    product: Floats = signed * np.where(signed > 0, values.take(layer.most, -1), values.take(layer.least, -1))
    return product


def _tie(
    layer: Sums,
    own: _Choices,
    flows: Floats,
    tied: Floats,
    reference: Floats,
    charges: Floats,
    gains: Floats,
    blame: Floats,
) -> None:
    """Move each row's copies from their own best values towards the reference's, as far as no vertex can object."""
    assert own.points is not None
    least, most, flow = flows
    edges = _edges(layer, tied) * layer.senses
    weights = own.weights[REFERENCE, :, :, None]
    advantages = (own.points - weights) @ edges
    regrets = advantages.max(2)
    sure, likely = np.moveaxis(advantages @ np.stack([least, flow + 1e-6 * most], -1), -1, 0)
    doubtful = (np.maximum(advantages, 0, out=advantages) @ (most - least)[..., None])[..., 0]
    share = np.clip(np.where(doubtful > 0, -sure / doubtful, 1).min(2, keepdims=True), 0, 1)
    kept = (1 - share) * regrets
    tied[:, layer.slots] = ((weights @ edges + kept[:, :, None]) * layer.senses)[:, :, 0]
    credit = (least * kept).sum(2)
    charges[:, layer.vertices] += sure + share * doubtful - credit[..., None]
    gains[:, layer.vertices] += likely
    own_part = (flow * kept).sum(2) - credit
    excess = edges - _edges(layer, reference) * layer.senses
    upstream = (((weights - own.weights[LEAST, :, :, None]) @ excess)[:, :, 0] * flow).sum(2)
    blame[:, layer.rows] += own_part + _UPSTREAM_BLAME * upstream
