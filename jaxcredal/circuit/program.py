"""A circuit's structure as one integer array, so that one compiled kernel serves every circuit of a size class.

Values live in numbered slots: ZERO, ONE, the inputs, then the nodes. A step is a run of independent nodes of one
operation. The array holds the number of steps, the root's slot, four words per step (operation, sense, first word,
nodes), and then a record per node: its slot, where its parameters start, and the two slots that each edge multiplies.
"""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import equinox as eqx
import numpy as np
from numpy.typing import NDArray

ZERO, ONE, FIRST_INPUT = 0, 1, 2
STEP_COUNT, ROOT, FIRST_STEP, STEP_WORDS = 0, 1, 2, 4
SLOT, PARAMETERS, FIRST_EDGE = 0, 1, 2

DUAL_ARITY = 8
"""Up to this arity a box may be evaluated in its dual form, which needs a wider margin on the slack."""

Kernel = Literal["tape", "layers"]


class Op(NamedTuple):
    """What a node does with its `arity` edges.

    A product passes its one edge on. A hull takes the best of `vertices` weightings. A box takes the best weighting
    between limits; its parameters are the lower limits, the room above each, and the mass left to share, rounded up
    and rounded down.
    """

    kind: Literal["product", "hull", "box"]
    arity: int
    vertices: int = 0

    @property
    def parameters(self) -> int:
        return 2 * self.arity + 2 if self.kind == "box" else self.arity * self.vertices

    @property
    def words(self) -> int:
        return FIRST_EDGE + 2 * self.arity


PRODUCT = Op("product", 1)
PAIR = Op("hull", 2, 2)
EITHER = (1.0, 0.0, 0.0, 1.0)
"""The first parameters of every program: with them, a `PAIR` node takes the better of its two edges."""


class Signature(NamedTuple):
    """All that a kernel is specialised to, besides the shapes of its arrays."""

    kernel: Kernel
    ops: tuple[Op, ...]
    slots: int
    tile: int
    scaled: bool = False
    sense: int = 0
    """If it is not 0, the sense of every node; no value may then be negative."""


class Program(eqx.Module):
    """The nodes of a circuit. `code` keeps every value, as gradients need; `packed` reuses slots once they are dead."""

    code: NDArray[np.int32]
    packed: NDArray[np.int32]
    signature: Signature = eqx.field(static=True)
    packed_slots: int = eqx.field(static=True)
    parameters: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)
    edges: int = eqx.field(static=True)
    arities: tuple[tuple[int, int], ...] = eqx.field(static=True)
    """How many steps there are of each arity, which is all that the rounding bound needs."""

    def steps(self) -> Iterator[tuple[Op, int, NDArray[np.int32]]]:
        """Each step's operation, sense and records."""
        headers = self.code[FIRST_STEP : FIRST_STEP + STEP_WORDS * self.code[STEP_COUNT]]
        for which, sense, start, count in headers.reshape(-1, STEP_WORDS).tolist():
            op = self.signature.ops[which]
            yield op, sense, self.code[start : start + count * op.words].reshape(count, op.words)

    def forward_only(self, scaled: bool, sense: int) -> tuple[Signature, Any]:
        """For a circuit of all events, whose nodes all have the sense of the pass."""
        return self.signature._replace(
            slots=self.packed_slots, scaled=scaled, sense=0 if scaled else sense
        ), self.packed

    def with_backward(self, scaled: bool) -> tuple[Signature, Any]:
        return self.signature._replace(scaled=scaled), self.code


def size_class(size: int, least: int) -> int:
    """A padded size. Classes are far apart while padding is cheap, so that few kernels are ever compiled."""
    padded = least
    while padded < size:
        padded *= 4 if padded < 2**15 else 2
    return padded
