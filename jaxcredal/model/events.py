"""Events: conjunctions of conditions on variables."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import QueryError, suggestion
from ..sets import Deterministic
from .network import CredalNetwork
from .variable import Variable

Masks = dict[str, NDArray[np.bool_]]
"""For each variable that a conjunction names, which of its states are allowed."""


@dataclass(frozen=True)
class Event:
    """A conjunction that may include `differs`. Build one with `differs(a, b) & {"C": "yes"}`."""

    conditions: tuple[tuple[str, tuple[str, ...]], ...] = ()
    differing: tuple[tuple[str, str], ...] = ()

    def __and__(self, other: "EventLike") -> "Event":
        more = as_event(other)
        return Event(self.conditions + more.conditions, self.differing + more.differing)

    def __rand__(self, other: "EventLike") -> "Event":
        return as_event(other) & self

    def __str__(self) -> str:
        parts = [f"{first} != {second}" for first, second in self.differing]
        for name, states in self.conditions:
            parts.append(f"{name}={states[0]}" if len(states) == 1 else f"{name} in {{{', '.join(states)}}}")
        return ", ".join(parts) or "anything"


EventLike = Event | Mapping[str, Any]


def differs(first: str, second: str) -> Event:
    """The event that two variables are in states of different names: a misclassification, say."""
    return Event(differing=((first, second),))


def as_event(event: EventLike | None) -> Event:
    """An `Event` from a mapping of each variable to a state, or to a list of states meaning "one of"."""
    if event is None or isinstance(event, Event):
        return event or Event()
    if not isinstance(event, Mapping):
        raise QueryError(f'an event is a mapping such as {{"A": "yes", "B": ["low", "high"]}}, not {event!r}')
    return Event(tuple((name, _state_names(states)) for name, states in event.items()))


def _state_names(states: object) -> tuple[str, ...]:
    several = isinstance(states, Iterable) and not isinstance(states, str) and getattr(states, "ndim", None) != 0
    return tuple(map(str, states)) if several and isinstance(states, Iterable) else (str(states),)


def state_index(variable: str, states: tuple[str, ...], state: str) -> int:
    """The position of a state, by name."""
    if state not in states:
        raise QueryError(f"variable {variable!r} has no state {state!r}. {suggestion(state, states)}")
    return states.index(state)


def resolve(network: CredalNetwork, event: EventLike | None) -> tuple[CredalNetwork, Masks]:
    """The event as masks, on a network that has gained one deterministic node for each `differs`."""
    parsed = as_event(event)
    masks: Masks = {}
    for name, allowed in parsed.conditions:
        states = network.states(name)
        mask = np.zeros(len(states), bool)
        mask[[state_index(name, states, state) for state in allowed]] = True
        masks[name] = masks.get(name, True) & mask
    for first, second in parsed.differing:
        node = _difference_node(network, first, second)
        network = network._with([node])
        masks[node.name] = np.array([False, True])
    return network, masks


def _difference_node(network: CredalNetwork, first: str, second: str) -> Variable:
    ours, theirs = network.states(first), network.states(second)
    if first == second:
        raise QueryError(f"differs needs two variables, but was given {first!r} twice")
    if set(ours) != set(theirs):
        raise QueryError(
            f"differs compares states by name, but {first!r} has {ours} and {second!r} has {theirs}. "
            "Name a decision's classes with states= (--decision-states on the command line)."
        )
    name = f"{first} != {second}"
    while name in network.graph:
        name += "'"
    labels = np.array([[mine != other for other in theirs] for mine in ours], np.uint8)
    return Variable(name, ("same", "different"), Deterministic.from_labels(labels, 2), (first, second))
