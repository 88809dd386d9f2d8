"""The tied tree is a best-first search with the tied bound. A node is a set of live vertices."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..budget import Declined
from ..climbing import climb_from
from ..levels import level_from_excess
from ..open_nodes import OpenNodes
from ..problem import Problem
from ..protocol import Finding, Proof, Witness
from ..relaxation.circuit import QueryCircuit
from ..relaxation.weights import weights_of_witness
from ..tree import Tree
from .bound import least_evidence
from .kernels import BYTES_PER_NUMBER, Kernels
from .limits import FlowLimits
from .nodes import Nodes, cut, estimates_of, live_in_any, pack, unpack
from .sweeps import Sweeps
from .verdicts import Pending, Verdicts
from .vertices import VertexList

ByLane = Float[np.ndarray, " lanes"]
Ends = Float[np.ndarray, "2 lanes"]
"""These are a bound on each lane, and an estimate of the level at which it would close."""

_SECONDS_TO_TIGHTEN = 8e-7  # For each number in a sweep.
_LISTING_TAKES, _TIGHTENING_TAKES = 0.3, 0.1  # Shares of the time left.
_TIGHTENING_FIRST, _TIGHTENING_EVERY, _TIGHTENING_BATCHES = 2, 6, 2  # Many queries end within two passes.
_COMPILED_SPACING = 16  # Beside a compiled kernel, tightening costs more. Its turns then also move further apart.
_AGAIN_BELOW = 0.3  # A node that kept less than this share of its gap is bounded again before it is cut.
_MOST_CUTS, _SAMPLE = 3, 64
_MOST_NODES_FOR_LIMITS = 20_000
_MOST_BATCHES, _STEP_TAKES = 16, 0.02  # The second is a share of the time left.
_CROWDED = 2  # A step has several batches once this many are open.
_SHORT_SEARCH = 32  # Passes. Steps grow by one batch for each so many, as a schedule counts steps.


class _Batch(NamedTuple):
    """These nodes are being bounded at a level. `ceilings` are the bounds that they had."""

    nodes: Nodes
    ceilings: ByLane
    level: float
    pending: Pending


class TiedTree(Tree):
    """It declines if the vertices are too many to list, or if a ratio's evidence may be impossible."""

    name = "tied tree"

    def __init__(self, problem: Problem, circuit: QueryCircuit) -> None:
        super().__init__(problem, circuit)
        spare, budget = circuit.spare_memory, problem.budget
        most_vertices = spare / 4 / (BYTES_PER_NUMBER * max((block.op.arity for block in circuit.blocks), default=1))
        reserve = (1 - _LISTING_TAKES) * budget.seconds_left
        self._vertices = vertices = VertexList(circuit, lambda count: count <= most_vertices and budget.allows(reserve))
        self._sweeps = sweeps = Sweeps(circuit, vertices, spare / 2 / BYTES_PER_NUMBER)
        self.kernels = Kernels(sweeps, budget, spare / 2)
        self._least_evidence = least_evidence(sweeps) if circuit.query.is_ratio else 1.0
        if not self.kernels.lanes:
            raise Declined("one sweep would not fit the memory")
        if not self._least_evidence > 0:
            raise Declined("some network of the set may rule out the evidence")
        self.seconds_per_step, self._offered, self._all_passes = self.kernels.seconds_for(1), -math.inf, 0
        self.restart(-math.inf)

    def restart(self, least_level: float) -> None:
        """Go back to the whole set, and from now on spend no effort on proving a bound below that level."""
        circuit, vertices = self.circuit, self._vertices
        self._least_level = least_level
        self._limits: FlowLimits | None = None
        self.passes, self.nodes, self._tighten_at = 0, 0, _TIGHTENING_FIRST
        """These count the passes and the nodes since the start."""
        self.open: OpenNodes[bytes] = OpenNodes(circuit.spare_memory / 4)
        reference = vertices.nearest(weights_of_witness(circuit, self.problem.incumbent.witness))
        self._push(np.full((2, 1), circuit.query.limits[1], float), Nodes.root(vertices, reference))

    @property
    def level(self) -> float:
        """Return the bound that it is trying to prove."""
        return max(self.problem.incumbent.cutoff, self._least_level)

    def raise_level(self, level: float) -> None:
        """Spend no further effort on proving a bound below that level."""
        self._least_level = max(self._least_level, level)

    def estimates(self) -> ByLane:
        """Estimate the level at which each open node would close at once, for a sample that has the best."""
        return estimates_of(self.open.sample(_SAMPLE))

    def step(self) -> Iterator[Finding]:
        """Bound the best open nodes, and close, narrow or cut each."""
        self.kernels.look_for_better()
        if self.passes >= max(self._tighten_at, _COMPILED_SPACING * self.kernels.is_compiled):
            self._tighten_flows()
        # The kernel bounds one batch while the last is cut. None is left under way when the step ends.
        batch = self._start_batch()
        for left in reversed(range(self._batches_per_step())):
            following = self._start_batch() if left and len(self.open) >= self.kernels.lanes else None
            if batch:
                yield from self._expand(batch)
            if (batch := following) is None:
                break
        self.open.keep_within_memory()
        self.seconds_per_step = self.kernels.seconds_for(min(len(self.open), self.kernels.lanes))
        yield Proof(self.upper, self.name, {"plan": self.circuit.plan, "level": self.level})

    def _batches_per_step(self) -> int:
        budget, kernels = self.problem.budget, self.kernels
        if budget.counts_nodes or not kernels.is_compiled or len(self.open) < _CROWDED * kernels.lanes:
            return 1
        in_time = _STEP_TAKES * budget.seconds_left / kernels.seconds_for(kernels.lanes)
        return int(max(min(in_time, self._all_passes / _SHORT_SEARCH, _MOST_BATCHES), 1))

    def _start_batch(self) -> _Batch | None:
        budget, level = self.problem.budget, self.level
        ceilings, packed = self.open.pop_best(min(self.kernels.lanes, budget.nodes_left), level)
        self.passes, self._all_passes = self.passes + 1, self._all_passes + 1
        if not packed:
            return None
        nodes, limits = unpack(self._vertices, packed), self._limits.limits if self._limits else None
        target = 0.0 if self.circuit.query.is_ratio else level
        return _Batch(nodes, np.array(ceilings), level, self.kernels.start(nodes, level, target, limits))

    def _push(self, ends: Ends, nodes: Nodes) -> None:
        if len(nodes.live):
            packed = pack(self._vertices, nodes, ends[1])
            self.open.push_all(ends[0].tolist(), packed, len(packed[0]))

    def _tighten_flows(self) -> None:
        sweeps = self._sweeps
        self._tighten_at = self.passes + (self.passes if self.kernels.is_compiled else _TIGHTENING_EVERY)
        self._limits = limits = self._limits or FlowLimits(sweeps)
        fits = limits.bytes + BYTES_PER_NUMBER * sweeps.size <= self.circuit.spare_memory / 2
        seconds = self.seconds_per_step + sweeps.size * _SECONDS_TO_TIGHTEN / _TIGHTENING_TAKES
        if fits and len(self.open) <= _MOST_NODES_FOR_LIMITS and self.problem.budget.allows(seconds):
            live, reference = unpack(self._vertices, list(self.open))
            with np.errstate(all="ignore"):
                limits.tighten(live_in_any(self._vertices, live), reference[0], self.level, _TIGHTENING_BATCHES)

    def _expand(self, batch: _Batch) -> Iterator[Witness]:
        nodes, ceilings, cutoff, pending = batch
        found, is_ratio = pending(), self.circuit.query.is_ratio
        with np.errstate(all="ignore"):
            bounds = np.fmin(self._objective(found.bound, found.least_evidence, cutoff), ceilings)
            ends = np.stack([bounds, np.fmin(self._objective(found.bound, found.evidence, cutoff), bounds)])
        shrunk = (found.kept != nodes.live).any(1)
        if shrunk.any():
            self.open.close(cutoff if is_ratio else float(found.dropped.max()))
        yield from self._try_reference(found, nodes)
        is_leaf = (found.scores.max(1) == -np.inf) | found.is_tight
        # A ratio's bound rests on the level at which it was taken, so a leaf may gain from a higher one.
        is_final = (found.is_tight | ~shrunk) & (self.level == cutoff)
        closes = (bounds <= self.level) | (is_leaf & is_final)
        self.open.close(float(bounds.max(initial=-np.inf, where=closes)))
        changed = shrunk | (found.responses != nodes.reference).any(1)
        again = ~closes & (is_leaf | (changed & (bounds - cutoff < _AGAIN_BELOW * (ceilings - cutoff))))
        self._push(ends[:, again], Nodes(found.kept[again], found.responses[again]))
        self._cut(found, np.flatnonzero(~closes & ~again), ends)
        self.nodes += len(ceilings)
        self.problem.budget.nodes_used += len(ceilings)

    def _cut(self, found: Verdicts, lanes: np.ndarray, ends: Ends) -> None:
        """Cut those lanes in their best rows, and then in their next best while the kernel has lanes to spare."""
        nodes, scores = Nodes(found.kept[lanes], found.responses[lanes]), found.scores[lanes]
        for cuts in range(1, _MOST_CUTS + 1):
            rows = scores.argmax(1)
            nodes, lanes = cut(self._vertices, nodes, found.runners_up[lanes, rows]), np.tile(lanes, 2)
            has_room = self.kernels.is_compiled and len(self.open) + 2 * len(lanes) <= self.kernels.lanes
            if not has_room or cuts == _MOST_CUTS:
                break
            scores[np.arange(len(rows)), rows] = -np.inf
            scores = np.tile(scores, (2, 1))
            if not (scores.max(1) > -np.inf).all():
                break
        self._push(ends[:, lanes], nodes)

    def _objective(self, bounds: ByLane, least_evidence: ByLane, level: float) -> ByLane:
        """Return the bounds on the objective itself, which for a ratio follow from those on its excess."""
        if not self.circuit.query.is_ratio:
            return bounds
        return level_from_excess(level, bounds, np.fmax(least_evidence, self._least_evidence))

    def _try_reference(self, found: Verdicts, nodes: Nodes) -> Iterator[Witness]:
        """Climb from the best reference network, if it beats the witness."""
        incumbent, lane = self.problem.incumbent, int(found.reference.argmax())
        to_beat = 0 if self.circuit.query.is_ratio else max(incumbent.value, self._offered) + incumbent.tolerance / 4
        if found.reference[lane] > to_beat:
            self._offered = found.reference[lane]
            yield from climb_from(self.problem, self.circuit, self._vertices.weights(nodes.reference[lane]))
