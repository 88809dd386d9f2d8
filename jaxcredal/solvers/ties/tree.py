"""Best-first search with the tied bound. A node is a set of live vertices."""

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from ...sets.base import UNIT_ROUNDOFF, Floats
from ..blocks import Weights
from ..climbing import climb
from ..relaxation import Relaxation
from ..search import Search
from .bound import Found, TiedBound
from .limits import FlowLimits
from .sweeps import Live, Sweeps
from .vertices import Indices, Unsuited, VertexList

_BYTES_PER_NODE = 400  # Besides its arrays.
_BYTES_PER_NUMBER = 120  # In a pass.
_SECONDS_PER_NUMBER, _SECONDS_TO_TIGHTEN = 5e-8, 8e-7
_MOST_LANES = 16
_TIGHTENING_FIRST, _TIGHTENING_EVERY, _TIGHTENING_BATCHES = 3, 6, 2  # Many queries end within two passes.
_AGAIN_BELOW = 0.3  # A node that kept less than this share of its gap is bounded again before it is cut.
_NUMBERS_PER_LAYER = 3_000  # A layer of this size takes as long as NumPy's overhead on it.


class _Node(NamedTuple):
    negated_bound: float
    serial: int
    live: bytes
    reference: np.ndarray


class TiedTree:
    """Every vertex of the set lies in an open node, or was closed with a bound of at most `_closed`."""

    def __init__(self, search: Search, relaxation: Relaxation, start: Weights) -> None:
        self._search, self.relaxation = search, relaxation
        self._vertices = vertices = VertexList(relaxation)
        self._sweeps = sweeps = Sweeps(relaxation, vertices)
        self._bound, self._limits = TiedBound(sweeps), FlowLimits(sweeps)
        spare = search.memory_limit - relaxation.plan.memory
        fitting = int(min(spare / 2 / (_BYTES_PER_NUMBER * sweeps.size), _MOST_LANES))
        if fitting < 1:
            raise Unsuited
        self._lanes = min(1 + _NUMBERS_PER_LAYER * len(sweeps.layers) // sweeps.size, fitting)
        self._most_nodes = 16 + max(spare, 0) / 4 / (
            _BYTES_PER_NODE + len(vertices.row_of) / 8 + 2 * len(vertices.counts)
        )
        self._pace = sweeps.size * _SECONDS_PER_NUMBER
        self._least_evidence = self._bound.least_evidence() if relaxation.query.is_ratio else 1.0
        if not self._least_evidence > 0:
            raise Unsuited
        self._passes, self._limits_fit = 0, self._limits.bytes <= spare / 2
        self._open: list[_Node] = []
        self._closed = self._tried = -math.inf
        self._serial = itertools.count()
        self._push(relaxation.query.limits[1], np.ones(len(vertices.row_of), bool), vertices.nearest(start))

    @property
    def is_finished(self) -> bool:
        """Whether it can do no more, for whatever reason."""
        budget = self._search.budget
        return self.is_exhausted or self._search.is_settled or budget.is_spent or not budget.allows(self._pace)

    @property
    def is_exhausted(self) -> bool:
        return not self._open

    @property
    def upper(self) -> float:
        return max(self._closed, -self._open[0].negated_bound if self._open else -math.inf)

    def grow(self, passes: int) -> None:
        search, budget = self._search, self._search.budget
        while not self.is_finished and (passes := passes - 1) >= 0:
            started = budget.elapsed
            self._passes += 1
            if self._passes % _TIGHTENING_EVERY == _TIGHTENING_FIRST and self._can_tighten:
                self._tighten_flows()
                started = budget.elapsed
            nodes: list[_Node] = []
            while self._open and len(nodes) < min(self._lanes, budget.nodes - budget.nodes_used):
                if -self._open[0].negated_bound <= max(search.cutoff, self._closed):
                    self._close_from(0)
                else:
                    nodes.append(heapq.heappop(self._open))
            if nodes:
                self._expand(nodes)
                budget.nodes_used += len(nodes)
            if len(self._open) > self._most_nodes:
                self._open.sort()
                self._close_from(len(self._open) // 2)
            search.prove(self.upper)
            self._pace = min(budget.elapsed - started, 2 * self._pace)

    @property
    def _can_tighten(self) -> bool:
        return self._limits_fit and self._search.budget.allows(self._pace + self._sweeps.size * _SECONDS_TO_TIGHTEN)

    def _tighten_flows(self) -> None:
        live, reference = self._unpacked(self._open[:1])
        packed = np.frombuffer(b"".join(node.live for node in self._open), np.uint8).reshape(len(self._open), -1)
        anywhere = np.unpackbits(np.bitwise_or.reduce(packed), count=live.shape[1]).view(bool)
        with np.errstate(all="ignore"):
            self._limits.tighten(anywhere, reference[0], self._search.cutoff, _TIGHTENING_BATCHES)

    def _unpacked(self, nodes: list[_Node]) -> tuple[Live, Indices]:
        packed = np.frombuffer(b"".join(node.live for node in nodes), np.uint8).reshape(len(nodes), -1)
        live = np.unpackbits(packed, 1, len(self._vertices.row_of)).view(bool)
        return live, self._vertices.starts + np.stack([node.reference for node in nodes])

    def _expand(self, nodes: list[_Node]) -> None:
        vertices, cutoff = self._vertices, self._search.cutoff
        live, reference = self._unpacked(nodes)
        ceilings = -np.array([node.negated_bound for node in nodes])
        with np.errstate(all="ignore"):
            found = self._bound(live, reference, cutoff)
            bounds = np.fmin(self._objective(found, cutoff), ceilings)
            kept = live & ~(found.by_vertex <= (0 if self.relaxation.query.is_ratio else cutoff))
            responses = vertices.best(np.where(kept, np.nan_to_num(found.gains), -np.inf))
        self._offer(found, reference, cutoff)
        shrunk = (kept != live).any(1)
        if shrunk.any():
            discarded = cutoff if self.relaxation.query.is_ratio else found.by_vertex[live & ~kept].max()
            self._closed = max(self._closed, float(discarded))
        rivals = kept & (vertices.twins != vertices.twins[responses][:, vertices.row_of])
        blame = np.where(np.logical_or.reduceat(rivals, vertices.starts, 1), np.nan_to_num(found.blame), -np.inf)
        changed = shrunk | (responses != reference).any(1)
        for lane, (bound, row) in enumerate(zip(bounds.tolist(), blame.argmax(1).tolist(), strict=True)):
            is_leaf = blame[lane, row] == -np.inf or found.is_tight[lane]
            # A ratio's bound rests on the level at which it was taken, so a leaf may gain from a higher one.
            is_final = found.is_tight[lane] or not shrunk[lane]
            if bound <= self._search.cutoff or (is_leaf and is_final and self._search.cutoff == cutoff):
                self._closed = max(self._closed, bound)
            elif is_leaf or (changed[lane] and bound - cutoff < _AGAIN_BELOW * (ceilings[lane] - cutoff)):
                self._push(bound, kept[lane], responses[lane])
            else:
                self._branch(bound, kept[lane], responses[lane], rivals[lane], found.gains[lane], row)

    def _branch(self, bound: float, live: Live, reference: Indices, rivals: Live, gains: Floats, row: int) -> None:
        """One child keeps the row at its reference, and the other keeps the rest."""
        start = self._vertices.starts[row]
        own = slice(start, start + self._vertices.counts[row])
        others, moved = live.copy(), reference.copy()
        others[own] = rivals[own]
        places = np.flatnonzero(rivals[own])
        moved[row] = start + places[gains[own][places].argmax()]
        live[own] &= ~rivals[own]
        self._push(bound, others, moved)
        self._push(bound, live, reference)

    def _objective(self, found: Found, level: float) -> Floats:
        if not self.relaxation.query.is_ratio:
            return found.bound
        rise = found.bound / np.fmax(found.least_evidence, self._least_evidence) * (1 + 4 * UNIT_ROUNDOFF)
        return np.where(found.bound <= 0, level, np.nextafter(level + rise, np.inf))

    def _offer(self, found: Found, reference: Indices, level: float) -> None:
        search, relaxation = self._search, self.relaxation
        lane = int(found.reference.argmax())
        value = found.reference[lane]
        if value > (0 if relaxation.query.is_ratio else max(search.value, self._tried) + search.tolerance / 4):
            self._tried = value
            climb(search, relaxation, self._vertices.weights(reference[lane]))

    def _push(self, bound: float, live: Live, reference: Indices) -> None:
        # Among equal bounds the newest goes first, so that the search gets to the bottom.
        places = (reference - self._vertices.starts).astype(np.uint16)
        heapq.heappush(self._open, _Node(-bound, -next(self._serial), np.packbits(live).tobytes(), places))

    def _close_from(self, first: int) -> None:
        """`first` is 0, or the open nodes are sorted."""
        self._closed = max(self._closed, -self._open[first].negated_bound)
        del self._open[first:]
