"""From a plan to a circuit, once it is known to fit in memory."""

import math
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..circuit.circuit import Circuit
from ..circuit.layout import BankShape, Place, filled_banks, laid_out, pieces_of
from ..circuit.lowering import Bank
from ..circuit.outline import Outline
from ..circuit.program import Kernel, Program
from ..errors import MemoryLimitError, QueryError
from ..model.network import CredalNetwork
from .assembly import assemble, reachable, row_copies
from .constants import CONSTANTS, folded
from .elimination import eliminate
from .nodes import Nodes
from .orders import chosen_plan
from .plan import Plan
from .task import all_events

DEFAULT_MEMORY_LIMIT = 2 * 2**30

_MOST_EDGES = 2**28  # A program is indexed by 32-bit integers.
_ORDERS_TRIED = 24
_WORTH_FOLDING = 2_000  # Edges.
# Below these sizes, compiling one more operation costs more than padding rows to fit the others.
_SMALL_FOR_ALL_EVENTS, _SMALL_FOR_ONE_QUERY = 1_000, 50_000


@dataclass(frozen=True, eq=False)
class Compiled:
    """A program with its sets. `banks` hold the rows that it reads: `rows` says which, in the numbering of `places`."""

    plan: Plan
    program: Program
    shapes: tuple[BankShape, ...]
    places: Mapping[str, Place]
    banks: tuple[Bank, ...]
    rows: tuple[NDArray[np.intp], ...]
    copies: tuple[NDArray[np.intp], ...]
    """How many nodes read each of those rows."""


def compile(
    network: CredalNetwork,
    order: Iterable[str] | None = None,
    memory_limit: float | None = None,
    *,
    dtype: DTypeLike = "float64",
    kernel: Kernel | None = None,
) -> Circuit:
    """Compile a network into a circuit that bounds the probability of every conjunction.

    `order` lists the variables, parents first; by default a small one is found. A circuit that needs more than
    `memory_limit` bytes (2 GiB by default) is refused before it is built. `dtype="float32"` is quicker and still sound.
    `kernel` is "tape" on a CPU and "layers" elsewhere, unless it is given.
    """
    if not isinstance(network, CredalNetwork):
        raise QueryError(f"compile needs a CredalNetwork, not {type(network).__name__}; `load` reads one from a file")
    if kernel not in (None, "tape", "layers"):
        raise QueryError(f'kernel must be "tape" or "layers", not {kernel!r}')
    precision, task = checked_dtype(dtype), all_events(network)
    plan = chosen_plan(task, order, _ORDERS_TRIED)
    built = build(plan, checked_memory_limit(memory_limit), kernel)
    return as_circuit(network, plan.order, built.program, built.shapes, built.places, built.banks, precision)


def as_circuit(
    network: CredalNetwork,
    order: tuple[str, ...],
    program: Program,
    shapes: tuple[BankShape, ...],
    places: Mapping[str, Place],
    banks: tuple[Bank, ...],
    precision: str,
) -> Circuit:
    """A program for all events, with its names. Variables that have no place are rules within its structure."""
    states = tuple((name, network.states(name)) for name in network.variables)
    stamp = zlib.crc32(program.code.data, zlib.crc32(repr((states, shapes)).encode())) >> 1 | 1
    outline = Outline(states, order, shapes, tuple(places.items()), precision, stamp)
    rules: dict[str, Any] = {name: rows for name, rows in network.sets.items() if name not in places}
    return Circuit(program, banks, rules, np.array(stamp, np.int32), outline)


def default_kernel() -> Kernel:
    return "tape" if jax.default_backend() == "cpu" else "layers"


def checked_dtype(dtype: DTypeLike) -> str:
    if dtype not in ("float32", "float64", np.float32, np.float64):
        raise QueryError(f"dtype must be float32 or float64, not {dtype!r}")
    return np.dtype(dtype).name


def checked_memory_limit(limit: object) -> float:
    """A limit in bytes, or the default."""
    if limit is None:
        return DEFAULT_MEMORY_LIMIT
    if isinstance(limit, bool) or not isinstance(limit, Real) or not float(limit) > 0:
        raise QueryError(f"memory_limit must be a positive number of bytes, not {limit!r}")
    return float(limit)


def fits(plan: Plan, memory_limit: float) -> bool:
    return plan.memory <= memory_limit and plan.edges <= _MOST_EDGES


def build(plan: Plan, memory_limit: float, kernel: Kernel | None = None, fold_constants: bool = False) -> Compiled:
    """Raises `MemoryLimitError`, before anything is allocated, if the plan does not fit.

    With `fold_constants`, precise rows may leave the program, so they cannot be swapped and have no gradient.
    """
    if not fits(plan, memory_limit):
        raise MemoryLimitError(_too_large(plan, memory_limit))
    task = plan.task
    small = plan.edges < (_SMALL_FOR_ALL_EVENTS if task.every_event else _SMALL_FOR_ONE_QUERY)
    shapes, places = laid_out(task.tables, coarse=small)
    pieces = [piece for name, rows in task.tables.items() for piece in pieces_of(np, name, places[name], rows)]
    banks = filled_banks(np, shapes, pieces)
    nodes = Nodes(task.inputs, shapes, banks, fold=not task.every_event)
    root = eliminate(plan, places, nodes)
    steps = reachable(nodes, root)
    worked_out: Counter[int] = Counter()
    if fold_constants and plan.edges >= _WORTH_FOLDING and (found := folded(steps, root, banks)):
        worked_out.update(step.op.arity for step, _ in steps if step.op.kind != "box" and step.op.vertices < 2)
        steps, shapes, banks = found[0], (*shapes, CONSTANTS), (*banks, found[1])
    copies = row_copies(steps, [bank.shape[0] for bank in banks])
    rows = [np.flatnonzero(counts + task.every_event) for counts in copies]
    kernel = kernel or default_kernel()
    program = assemble(nodes, steps, root, shapes, rows, kernel, reuse=task.every_event, arities=worked_out)
    banks = tuple(
        jax.tree.map(lambda array, used=used: array[used], bank) for bank, used in zip(banks, rows, strict=True)
    )
    return Compiled(
        plan,
        program,
        shapes,
        places,
        banks,
        tuple(rows),
        tuple(counts[used] for counts, used in zip(copies, rows, strict=True)),
    )


def _too_large(plan: Plan, memory_limit: float) -> str:
    if plan.edges > _MOST_EDGES:
        return f"the circuit would have about 10^{int(math.log10(plan.edges))} edges, more than any memory limit allows"
    return (
        f"the circuit would have {plan.edges:,} edges and need {readable_bytes(plan.memory)}, but the memory limit is "
        f"{readable_bytes(memory_limit)}. Raise memory_limit, or ask about one event at a time."
    )


def readable_bytes(count: float) -> str:
    for unit, size in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            return f"{count / size:.3g} {unit}"
    return f"{count:.0f} bytes"
