"""Passes in which every lane has its own parameters, on a kernel that was compiled earlier wherever one will do.

Compiling takes seconds, and most searches take milliseconds. Padding changes no result.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import jax
import numpy as np

from ..sets.base import Floats
from .host import aligned_zeros, compiled, padded_inputs
from .numbers import Pass
from .program import FIRST_STEP, STEP_COUNT, STEP_WORDS, Program, Signature

_LEAST_ROWS = 2**12
_MOST_WASTE = 4  # How many times a program's own buffers those of a borrowed kernel may be.
_LARGE_BUFFERS = 2**23  # Entries. Beyond this, the padding would cost more than the compiling.
_SHORT_CODE, _LONG_CODE = 2**17, 2**20  # Words. Unused ones cost nothing in a pass.

_frames: defaultdict[object, list["Frame"]] = defaultdict(list)


class Frame(NamedTuple):
    """All that a kernel is compiled for."""

    signature: Signature
    words: int
    parameters: int
    inputs: int
    lanes: int

    @classmethod
    def of(cls, program: Program, scaled: bool, lanes: int) -> "Frame":
        signature, code = program.with_backward(scaled)
        words = _SHORT_CODE if len(code) <= _SHORT_CODE else max(len(code), _LONG_CODE)
        slots, parameters = (max(rows, _LEAST_ROWS) for rows in (signature.slots, program.parameters))
        return cls(signature._replace(slots=slots), words, parameters, padded_inputs(program.inputs), lanes)

    @property
    def entries(self) -> int:
        """Of the buffers that every pass fills."""
        return (self.signature.slots + self.parameters) * self.lanes

    def serves(self, other: "Frame") -> bool:
        """Whether its kernel can run what the other's can, and is not much slower."""
        own, needed = self.signature, other.signature
        return self == other or (
            own._replace(ops=needed.ops, slots=needed.slots) == needed
            and set(own.ops) >= set(needed.ops)
            and own.slots >= needed.slots
            and self.words >= other.words
            and self.parameters >= other.parameters
            and self.inputs >= other.inputs
            and self.lanes == other.lanes
            and self.entries <= min(_MOST_WASTE * other.entries, _LARGE_BUFFERS)
        )


class LanePasses:
    """One of the jitted functions of `passes`, for one program in float64."""

    def __init__(self, function: Any, program: Program, needed: Frame, sense: int, dust: float) -> None:
        known = _frames[function]
        frame = min((each for each in known if each.serves(needed)), key=lambda each: each.entries, default=needed)
        if frame not in known:
            known.append(frame)
        self._inputs = aligned_zeros((frame.inputs, frame.lanes), np.float64)
        parameters = aligned_zeros((frame.parameters, frame.lanes), np.float64)
        with jax.enable_x64(True):
            code = jax.device_put(_fitted(program, frame))
            self._run = Pass(code, parameters, np.float64(sense), np.float64(dust))
            self._call = compiled(function, frame.signature, self._run, self._inputs)

    def __call__(self, parameters: Floats, inputs: Floats) -> Any:
        """The lanes are on the last axis of both, and of every result. There may be any number of them."""
        count, lanes, results = parameters.shape[1], self._inputs.shape[1], []
        with jax.enable_x64(True):
            for start in range(0, count, lanes):
                used = min(lanes, count - start)
                for block, given in ((self._run.parameters, parameters), (self._inputs, inputs)):
                    block[: len(given), :used] = given[:, start : start + used]
                found = self._call(self._run, self._inputs)
                results.append(jax.tree.map(lambda array, used=used: np.asarray(array)[..., :used], found))
        return results[0] if len(results) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts, -1), *results)


def _fitted(program: Program, frame: Frame) -> Any:
    """The program's code at the frame's length, with its operations numbered as the frame's are."""
    if (program.signature.ops, len(program.code)) == (frame.signature.ops, frame.words):
        return program.code
    code = aligned_zeros((frame.words,), np.int32)
    code[: len(program.code)] = program.code
    operations = code[FIRST_STEP : FIRST_STEP + STEP_WORDS * code[STEP_COUNT] : STEP_WORDS]
    operations[:] = np.array([frame.signature.ops.index(op) for op in program.signature.ops])[operations]
    return code
