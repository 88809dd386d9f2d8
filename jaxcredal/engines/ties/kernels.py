"""Runs the tied bound on open nodes: in NumPy at first, and in a compiled kernel once one is ready."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ...circuit import background
from ...circuit.devices import SEARCH_LANES, Device, devices_for_search
from ...circuit.launch import kernel_key, kernel_settings
from ...circuit.native import uses_native_loops
from ..budget import Budget
from .nodes import Nodes
from .sweeps import Limits, Sweeps
from .tape.code import MOST_STATES, CodeShape
from .tape.runner import Tape
from .verdicts import Pending, Verdicts, joined, judge

BYTES_PER_NUMBER = 120
"""A lane of the layered sweeps takes this much memory for each number that it goes through."""

_MOST_HOST_LANES = 16
_NUMBERS_PER_LAYER = 3_000  # A layer of this size takes as long as NumPy's overhead on it.
_HOST_SECONDS, _DEVICE_SECONDS = 5e-8, 1e-10  # For each number of each lane.
_DEVICE_SECONDS_PER_LAYER = 1e-4
_SECONDS_TO_COMPILE = 5.0
_SECONDS_BEFORE_COMPILING = 0.3  # Most searches end sooner.
_SECONDS_THAT_REPAY_COMPILING = 1.5  # Over all the searches of a process.
_SECONDS_BEFORE_BUFFERS = 0.15
_NODES_BEFORE_WAITING = 1_000

_seconds_without: defaultdict[CodeShape, float] = defaultdict(float)


class Kernels:
    """It takes up to `lanes` nodes at a time. No search waits for XLA here, unless it must repeat exactly."""

    def __init__(self, sweeps: Sweeps, budget: Budget, memory: float) -> None:
        self._sweeps, self._budget, self._memory = sweeps, budget, memory
        self._host = Host(sweeps, memory)
        self._best: Kernel = self._host
        self._spent = self._last_finish = 0.0
        self._paces = defaultdict[Kernel, float](lambda: 1.0)

    @property
    def lanes(self) -> int:
        return self._best.lanes

    @property
    def is_compiled(self) -> bool:
        return self._best is not self._host

    def seconds_for(self, nodes: int) -> float:
        """Estimate how long a call takes, going by the calls so far."""
        kernel = self._kernel_for(nodes)
        return self._paces[kernel] * kernel.seconds_for(nodes)

    def start(self, nodes: Nodes, level: float, target: float, limits: Limits | None) -> Pending:
        """Start to bound the nodes at a level, and to drop the vertices that cannot pass the target."""
        started, kernel = self._budget.elapsed, self._kernel_for(len(nodes.live))
        pending = kernel.start(nodes, self._sweeps.inputs(level), target, limits)

        def finish() -> Verdicts:
            found, pace, since = pending(), self._paces[kernel], max(started, self._last_finish)
            self._last_finish = self._budget.elapsed
            seconds = self._last_finish - since
            self._paces[kernel] = (pace + min(seconds / kernel.seconds_for(len(nodes.live)), 2 * pace)) / 2
            self._spent += seconds
            if self._is_worth_buffers and not self._budget.counts_nodes and self._better:
                self._consider_compiling(self._better[0], seconds)
            return found

        return finish

    def look_for_better(self) -> None:
        """Take up a quicker kernel if one is ready, and the search has run long enough to repay its buffers."""
        budget = self._budget
        if budget.counts_nodes:
            if budget.nodes_used >= _NODES_BEFORE_WAITING and self._better:
                best = self._better[-1]
                best.prepare(background.wait_for(best.key), waits=True)
                self._best, self._better = best, []
        elif self._is_worth_buffers and self._better:
            executable = background.compiled(self._better[0].key)
            if executable and self._better[0].prepare(executable):
                self._best = self._better.pop(0)

    @property
    def _is_worth_buffers(self) -> bool:
        return self._budget.elapsed > _SECONDS_BEFORE_BUFFERS

    def _kernel_for(self, nodes: int) -> "Kernel":
        """Return the quickest for so many nodes. A compiled kernel takes as long for one as for a whole block."""
        return min(self._best, self._host, key=lambda kernel: kernel.seconds_for(nodes))

    @cached_property
    def _better(self) -> "list[Tape | Layers]":
        """List the compiled kernels that fit the memory, from the slowest to the quickest."""
        sweeps, kernels = self._sweeps, list[Tape | Layers]()
        cpu, accelerator = devices_for_search(sweeps.circuit.program, sweeps.size / len(sweeps.layers))
        if cpu and uses_native_loops() and sweeps.vertices.points.shape[1] <= MOST_STATES:
            kernels.append(Tape(sweeps, cpu, self._budget, self._memory))
        if accelerator:
            kernels.append(Layers(sweeps, accelerator, self._memory))
        return [kernel for kernel in kernels if kernel.lanes]

    def _consider_compiling(self, kernel: "Tape | Layers", seconds: float) -> None:
        is_long = self._spent > _SECONDS_BEFORE_COMPILING and self._budget.seconds_left > _SECONDS_TO_COMPILE
        if isinstance(kernel, Tape):  # It serves other circuits too, so short searches can add up to a reason.
            _seconds_without[kernel.shape] += seconds
            is_long |= _seconds_without[kernel.shape] > _SECONDS_THAT_REPAY_COMPILING
        if is_long and not background.compiled(kernel.key):
            background.start_compiling(kernel.key)


class Host:
    """This runs the layered sweeps in NumPy."""

    def __init__(self, sweeps: Sweeps, memory: float) -> None:
        self._sweeps, self._fitting = sweeps, int(min(memory / (BYTES_PER_NUMBER * sweeps.size), _MOST_HOST_LANES))
        self.lanes = min(1 + _NUMBERS_PER_LAYER * len(sweeps.layers) // sweeps.size, self._fitting)

    def seconds_for(self, nodes: int) -> float:
        overhead = _NUMBERS_PER_LAYER * len(self._sweeps.layers) * math.ceil(nodes / max(self._fitting, 1))
        return _HOST_SECONDS * (nodes * self._sweeps.size + 2 * overhead)

    def start(self, nodes: Nodes, inputs: Any, target: float, limits: Limits | None) -> Pending:
        with np.errstate(all="ignore"):
            found = [judge(self._sweeps, *each, inputs, target, limits) for each in nodes.blocks(self._fitting)]
        return lambda: joined(found)


class Layers:
    """This runs the layered sweeps under `jax.jit`, for an accelerator. Each circuit needs an executable of its own."""

    def __init__(self, sweeps: Sweeps, device: Device, memory: float) -> None:
        self.lanes = int(min(memory / (BYTES_PER_NUMBER * sweeps.size), SEARCH_LANES))
        self._seconds = _DEVICE_SECONDS_PER_LAYER * len(sweeps.layers) + _DEVICE_SECONDS * sweeps.size * self.lanes
        self._sweeps, root = sweeps, Nodes.root(sweeps.vertices, sweeps.vertices.starts)
        self.example = self._arguments(root, sweeps.inputs(0.0), 0.0, None)
        self.key = kernel_key(judge, sweeps, self.example, device)

    def prepare(self, executable: Callable[..., Any], waits: bool = False) -> bool:
        """Take the executable for `key`, and tell whether the kernel can run."""
        self._executable = executable
        return True

    def seconds_for(self, nodes: int) -> float:
        return self._seconds

    def start(self, nodes: Nodes, inputs: Any, target: float, limits: Limits | None) -> Pending:
        with jax.enable_x64(True), kernel_settings():
            found = self._executable(*self._arguments(nodes, inputs, target, limits))
        return lambda: Verdicts(*(each[: len(nodes.live)] for each in jax.device_get(found)))

    def _arguments(self, nodes: Nodes, inputs: Any, target: float, limits: Limits | None) -> tuple[Any, ...]:
        live, reference = nodes.only(np.arange(self.lanes) % len(nodes.live))
        limits = self._sweeps.no_limits if limits is None else limits
        return live, reference.astype(np.int32), inputs, np.float64(target), limits


Kernel = Host | Layers | Tape
