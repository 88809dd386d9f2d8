"""The names and shapes of a circuit, and events as its indicators."""

import dataclasses
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import QueryError, suggestion
from ..model.events import EventLike, as_event, state_index
from .layout import BankShape, Place


@dataclasses.dataclass(frozen=True)
class Outline:
    """It never reaches a kernel, so other names cost no compilation."""

    states: tuple[tuple[str, tuple[str, ...]], ...]
    order: tuple[str, ...]
    banks: tuple[BankShape, ...]
    places: tuple[tuple[str, Place], ...]
    dtype: str
    stamp: int
    """A checksum of the structure, by which arrays that were stored from another circuit are noticed."""
    prepared: dict[str, Any] = dataclasses.field(default_factory=dict, compare=False, repr=False)
    """The last sets that were lowered for calls from NumPy, to be used again if the next call has the same ones."""

    @cached_property
    def columns(self) -> dict[str, tuple[int, tuple[str, ...]]]:
        starts = np.cumsum([0] + [len(states) for _, states in self.states]).tolist()
        return {name: (start, states) for (name, states), start in zip(self.states, starts, strict=False)}

    @cached_property
    def place_of(self) -> dict[str, Place]:
        return dict(self.places)

    def __hash__(self) -> int:
        return self.stamp

    def __reduce__(self) -> tuple[Any, ...]:
        return Outline, (self.states, self.order, self.banks, self.places, self.dtype, self.stamp)

    def check(self, name: str) -> None:
        if name not in self.columns:
            raise QueryError(f"unknown variable {name!r}. {suggestion(name, self.columns)}")

    def encode(self, events: EventLike | Iterable[Any]) -> NDArray[np.float64]:
        width = sum(len(states) for _, states in self.states)
        nested = np.array(events if isinstance(events, Mapping | str) else _listed(events), dtype=object)
        indicators = np.ones((nested.size, width))
        for row, event in zip(indicators, nested.flat, strict=True):
            parsed = as_event(event)
            if parsed.differing:
                raise QueryError("encode takes conjunctions only; give differs to max_probability or min_probability")
            for name, allowed in parsed.conditions:
                self.check(name)
                start, states = self.columns[name]
                kept = {state_index(name, states, state) for state in allowed}
                for state in range(len(states)):
                    if state not in kept:
                        row[start + state] = 0
        return indicators.reshape(*nested.shape, width)


def _listed(events: Any) -> Any:
    several = isinstance(events, Iterable) and not isinstance(events, Mapping | str)
    return [_listed(event) for event in events] if several else as_event(events)
