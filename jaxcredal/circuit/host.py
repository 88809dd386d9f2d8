"""Passes called from NumPy, outside any trace. Shapes are padded to a few classes, so that little is ever compiled."""

import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import passes
from .numbers import Numbers, Pass
from .program import Program, Signature

_BLOCK_ENTRIES = 2**17  # Inputs per call: enough to hide the dispatch, few enough to stay in the cache.
_WORTH_A_THREAD = 10**6  # Edges times queries.

_executables: dict[tuple[object, ...], Any] = {}
_compiling = threading.Lock()
_compile_seconds = 0.0
_of_thread = threading.local()


def compile_seconds() -> float:
    """How long this process has spent waiting for XLA to compile kernels."""
    return _compile_seconds


def compiled(function: Any, static: Any, *arguments: Any) -> Callable[..., Any]:
    """The executable of a jitted function whose first argument is static. Call this, and it, with x64 enabled."""
    global _compile_seconds
    leaves, form = jax.tree.flatten(arguments)
    key = (function, static, form, *((leaf.shape, leaf.dtype) for leaf in leaves))
    if key not in _executables:
        with _compiling:
            if key not in _executables:
                started = time.monotonic()
                _executables[key] = function.lower(static, *arguments).compile()
                _compile_seconds += time.monotonic() - started
    executable: Callable[..., Any] = _executables[key]
    return executable


def padded_inputs(count: int) -> int:
    """The width to which rows of inputs are padded."""
    return -(-max(count, 1) // 64) * 64


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """An array that XLA reads in place, as it starts on a cache line."""
    size = math.prod(shape)
    spare = np.zeros(size + 64, dtype)
    start = -spare.ctypes.data % 64 // spare.itemsize
    return spare[start : start + size].reshape(shape)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_cores(), thread_name_prefix="jaxcredal")


class HostPasses:
    """One program with one set of parameters, kept on the device, for any number of queries."""

    def __init__(self, program: Program, parameters: NDArray[Any], dust: float) -> None:
        self._program, self._dtype = program, parameters.dtype
        with jax.enable_x64(True):
            code, shared, dust, up, down = jax.device_put(
                (program.packed, parameters[:, None], *np.array([dust, 1, -1], self._dtype))
            )
            self._runs = {1: Pass(code, shared, up, dust), -1: Pass(code, shared, down, dust)}
        self._calls: dict[tuple[bool, bool, int], tuple[Callable[..., Numbers], tuple[int, int, int]]] = {}

    def __call__(self, inputs: NDArray[Any], sense: int, scaled: bool) -> Numbers:
        """The root's value for each row of `inputs`."""
        count = len(inputs)
        call, shape = self._call(count == 1, scaled, sense)
        turns, lanes, width = shape
        roots = Numbers(np.empty(count), np.empty(count, np.int32) if scaled else None)

        def work(first: int, last: int) -> None:
            block = _block(shape, self._dtype)
            with jax.enable_x64(True):
                for start in range(first, last, turns * lanes):
                    rows = inputs[start : min(start + turns * lanes, last)]
                    block.reshape(-1, width)[: len(rows), : rows.shape[1]] = rows
                    found = call(self._runs[sense], block, np.int32(-(-len(rows) // lanes)))
                    for whole, part in zip(roots, found, strict=True):
                        if whole is not None:
                            whole[start : start + len(rows)] = np.asarray(part).ravel()[: len(rows)]

        worthwhile = count * self._program.edges // _WORTH_A_THREAD if self._program.signature.kernel == "tape" else 1
        if worthwhile < 2:
            work(0, count)
            return roots
        share = -(-count // (min(worthwhile, _cores()) * lanes)) * lanes
        others = [_threads().submit(work, start, min(start + share, count)) for start in range(share, count, share)]
        work(0, min(share, count))
        for other in others:
            other.result()
        return roots

    def _call(self, alone: bool, scaled: bool, sense: int) -> tuple[Callable[..., Numbers], tuple[int, int, int]]:
        if (alone, scaled, sense) not in self._calls:
            signature: Signature = self._program.forward_only(scaled, sense)[0]
            lanes = passes.lanes_for(signature, 1 if alone else 2, self._dtype)
            width = padded_inputs(self._program.inputs)
            shape = (1 if alone else max(_BLOCK_ENTRIES // (lanes * width), 1), lanes, width)
            with jax.enable_x64(True):
                block = jax.ShapeDtypeStruct(shape, self._dtype)
                call = compiled(passes.forward_in_turn, signature, self._runs[1], block, np.int32(1))
            self._calls[alone, scaled, sense] = call, shape
        return self._calls[alone, scaled, sense]


def _block(shape: tuple[int, int, int], dtype: np.dtype[Any]) -> NDArray[Any]:
    """This thread's array for inputs. Stale entries go unused."""
    block: NDArray[Any] | None = getattr(_of_thread, "block", None)
    if block is None or block.shape != shape or block.dtype != dtype:
        block = _of_thread.block = aligned_zeros(shape, dtype)
    return block
