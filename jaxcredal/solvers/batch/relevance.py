"""For each of many queries: which tables matter, and whether the evidence is possible. No circuit is needed."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formats.query_chunks import Flags, Space
from ...sets import CredalSet, Deterministic


class Relevance(NamedTuple):
    """Flags by variable and query."""

    tables: Flags
    """Whether the variable's table can change the conditional."""
    variables: Flags
    """Whether its state can. An observed parent of a table that matters is such a variable."""


def relevance(space: Space, targets: Iterable[str], given: Flags) -> Relevance:
    """What `compiler.task.signed_sum` keeps, for all queries at once. A set of queries is the bits of an integer."""
    network, count = space.network, given.shape[1]
    everywhere = (1 << count) - 1
    ancestral = dict(zip(space.names, map(_bits, space.restricted(given)), strict=True))
    unknown = {name: _bits(given[span].sum(0, np.int32) > 1) for name, span in space.spans.items()}
    tables, reached = dict.fromkeys(space.names, 0), dict.fromkeys(space.names, 0)
    pending = set(targets)
    for name in pending:
        ancestral[name] = reached[name] = everywhere
    families = {name: [name] for name in space.names}
    for name in reversed(network.topological_order):
        for parent in network.graph[name]:
            ancestral[parent] |= ancestral[name]
            families[parent].append(name)
    while pending:
        name = pending.pop()
        for member in families[name]:
            if fresh := reached[name] & unknown[name] & ancestral[member] & ~tables[member]:
                tables[member] |= fresh
                for other in (member, *network.graph[member]):
                    if fresh & ~reached[other]:
                        reached[other] |= fresh
                        pending.add(other)
    return Relevance(*(np.array([_flags(bits, count) for bits in each.values()]) for each in (tables, reached)))


def _bits(flags: Flags) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def _flags(bits: int, count: int) -> Flags:
    packed = np.frombuffer(bits.to_bytes(-(-count // 8), "little"), np.uint8)
    return np.unpackbits(packed, count=count, bitorder="little").view(bool)


class Possibility(NamedTuple):
    """For each query. Where neither holds, only inference can tell."""

    possible: Flags
    impossible: Flags


def possibility(space: Space, given: Flags) -> Possibility:
    """Tries, parents first, to pick a state of each variable that the evidence and some network both allow."""
    network = space.network
    impossible: Any = ~space.by_variable(given, np.logical_or).all(0)
    stuck = impossible.copy()
    supports = {name: _support(rows) for name, rows in network.sets.items()}
    with_zeros = {name for name, support in supports.items() if support.dtype != bool or not support.all()}
    needed = with_zeros.union(*map(network.graph.__getitem__, with_zeros))
    picked: dict[str, NDArray[np.intp]] = {}
    forced: dict[str, Flags] = {}
    for name in filter(needed.__contains__, network.topological_order):
        allowed = given[space.spans[name]].T
        forced[name] = allowed.sum(1) == 1
        if name in with_zeros:
            rows = supports[name][tuple(picked[parent] for parent in network.graph[name])]
            narrowed = allowed & (rows if rows.dtype == bool else rows[..., None] == np.arange(allowed.shape[1]))
            no_choice = np.all([forced[parent] for parent in network.graph[name]], axis=0)
            blocked = ~narrowed.any(1)
            stuck |= blocked
            impossible |= blocked & no_choice
            forced[name] |= no_choice & (narrowed.sum(1) == 1)
            allowed = np.where(blocked[:, None], allowed, narrowed)
        picked[name] = allowed.argmax(1)
    return Possibility(~stuck, impossible)


def _support(rows: CredalSet) -> NDArray[Any]:
    """Which entries can be positive; for a rule, whose table may be huge, the one state of each row."""
    return rows.labels() if isinstance(rows, Deterministic) else rows.centre() > 0
