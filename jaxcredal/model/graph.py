"""Walks over a network's graph, given as a mapping from each variable to its parents. None of them recurses."""

from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from ..errors import ModelError, QueryError, suggestion

Parents = Mapping[str, Sequence[str]]


def topological_order(parents: Parents) -> tuple[str, ...]:
    """The variables, parents first."""
    try:
        return tuple(TopologicalSorter(parents).static_order())
    except CycleError as error:
        cycle = error.args[1]
        shown = cycle if len(cycle) <= 12 else [*cycle[:6], "...", *cycle[-6:]]
        raise ModelError("the graph has a cycle: " + " -> ".join(shown)) from None


def ancestors(parents: Parents, variables: Iterable[str]) -> set[str]:
    """The variables and all their ancestors."""
    found = set(variables)
    pending = list(found)
    while pending:
        fresh = set(parents[pending.pop()]) - found
        found |= fresh
        pending.extend(fresh)
    return found


def checked_order(parents: Parents, order: Iterable[str], needed: Iterable[str]) -> tuple[str, ...]:
    """`order` as a tuple, if it lists every needed variable once and puts parents first."""
    if isinstance(order, str) or not isinstance(order, Iterable):
        raise QueryError(f"an order must be a list of variable names, not {order!r}")
    place: dict[str, int] = {}
    for name in order:
        if not isinstance(name, str) or name not in parents:
            raise QueryError(f"the order names the unknown variable {name!r}. {suggestion(name, parents)}")
        if name in place:
            raise QueryError(f"the order lists {name!r} twice")
        place[name] = len(place)
    if missing := [name for name in needed if name not in place]:
        raise QueryError("the order leaves out " + ", ".join(map(repr, missing)))
    for name in place:
        for parent in parents[name]:
            if place.get(parent, -1) > place[name]:
                raise QueryError(f"the order is not topological: {name!r} comes before its parent {parent!r}")
    return tuple(place)
