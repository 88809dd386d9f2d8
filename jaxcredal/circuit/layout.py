"""Where each table's rows lie in the banks: the few arrays that hold all rows of one operation."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from ..errors import EnvelopeError
from ..sets import CredalSet, Deterministic, Interval, Mixture, Point, Vertices
from .lowering import Bank
from .program import DUAL_ARITY, PAIR, Op


class BankShape(NamedTuple):
    op: Op
    intervals: bool
    """Whether the rows are stored as limits. With two states, limits are evaluated as two vertices."""


@dataclass(frozen=True)
class Place:
    """One table's rows in one bank. For a mixture these are its weights, and each part has a place of its own."""

    kind: type[CredalSet]
    bank: int
    first: int
    shape: tuple[int, ...]
    vertices: int
    parts: tuple["Place", ...] = ()

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + math.prod(self.shape[:-1]))

    def with_parts(self) -> Iterator["Place"]:
        yield self
        for part in self.parts:
            yield from part.with_parts()


def laid_out(sets: Mapping[str, CredalSet], coarse: bool) -> tuple[tuple[BankShape, ...], dict[str, Place]]:
    """Give every table a place. `coarse` pads rows further, so that fewer operations have to be compiled."""
    filled: dict[BankShape, int] = {}

    def placed(rows: CredalSet) -> Place:
        parts = tuple(map(placed, rows.parts)) if isinstance(rows, Mixture) else ()
        shape = (*rows.shape[:-1], len(parts)) if parts else rows.shape
        vertices = rows.points.shape[-2] if isinstance(rows, Vertices) else 1
        bank = _bank_shape(isinstance(rows, Interval), _padded_arity(shape[-1], coarse), vertices)
        first = filled.setdefault(bank, 0)
        filled[bank] += math.prod(shape[:-1])
        kind = Point if isinstance(rows, Deterministic) else type(rows)
        return Place(kind, list(filled).index(bank), first, shape, vertices, parts)

    places = {name: placed(rows) for name, rows in sets.items()}
    return tuple(filled), places


def _padded_arity(states: int, coarse: bool) -> int:
    power = max(1 << (states - 1).bit_length(), 2)
    if coarse or states <= 2:
        return power
    return states if states <= DUAL_ARITY else power * 3 // 4 if states <= power * 3 // 4 else power


def _bank_shape(intervals: bool, arity: int, vertices: int) -> BankShape:
    if intervals:
        return BankShape(PAIR if arity == 2 else Op("box", arity), True)
    few = vertices == 1 or (vertices, arity) == (2, 2)
    return BankShape(Op("hull", arity, vertices if few else max(1 << (vertices - 1).bit_length(), 8)), False)


def pieces_of(xp: Any, name: str, place: Place, rows: CredalSet) -> Iterator[tuple[Place, tuple[Any, ...]]]:
    """The arrays that `rows` puts in each of its places, if it is of a kind that they can hold."""
    if isinstance(rows, Deterministic):
        labels = xp.zeros((), np.int32)
        for level in rows.levels:
            labels = xp.asarray(level)[labels]
        rows = Point(xp.eye(rows.states)[labels])
    if place.kind is Mixture and isinstance(rows, Point):
        rows = Mixture(np.broadcast_to(np.eye(len(place.parts))[0], place.shape), [rows] * len(place.parts))
    if isinstance(rows, Mixture) and len(rows.parts) == len(place.parts):
        for part, inner in zip(place.parts, rows.parts, strict=True):
            yield from pieces_of(xp, name, part, inner)
        rows = Point(rows.weights)
    if isinstance(rows, Point) and rows.shape == place.shape:
        table = rows.probabilities
        yield place, ((table, table) if place.kind is Interval else (table[..., None, :],))
    elif isinstance(rows, Interval) and place.kind is Interval and rows.shape == rows.upper.shape == place.shape:
        yield place, (rows.lower, rows.upper)
    elif (
        isinstance(rows, Vertices)
        and place.kind is Vertices
        and rows.shape == place.shape
        and rows.points.shape[-2] <= place.vertices
    ):
        yield place, (rows.points,)
    else:
        raise EnvelopeError(
            f"the circuit holds {name!r} as {place.kind.__name__} of shape {place.shape}, which has no room for "
            f"{type(rows).__name__} of shape {rows.shape}. Compile it from the network with the widest sets."
        )


def filled_banks(
    xp: Any, shapes: Sequence[BankShape], pieces: Sequence[tuple[Place, tuple[Any, ...]]], old: Sequence[Bank] = ()
) -> tuple[Bank, ...]:
    """Banks that hold `pieces`, and elsewhere what the `old` ones held."""
    banks = []
    for number, shape in enumerate(shapes):
        mine = sorted((piece for piece in pieces if piece[0].bank == number), key=lambda piece: piece[0].first)
        if not mine:
            banks.append(old[number])
            continue
        kept = jax.tree.leaves(old[number]) if old else []
        segments, end = [], 0
        for place, arrays in mine:
            if place.first > end:
                segments.append([array[end : place.first] for array in kept])
            segments.append([_padded(xp, array, shape) for array in arrays])
            end = place.rows.stop
        if kept and end < len(kept[0]):
            segments.append([array[end:] for array in kept])
        joined = [xp.concatenate(column) for column in zip(*segments, strict=True)]
        banks.append(Interval(*joined) if shape.intervals else Vertices(*joined))
    return tuple(banks)


def _padded(xp: Any, array: Any, shape: BankShape) -> Any:
    """Missing states are impossible, and missing vertices repeat the last one."""
    array = array.reshape(-1, *array.shape[-1 if shape.intervals else -2 :])
    if missing := shape.op.arity - array.shape[-1]:
        array = xp.concatenate([array, np.zeros((*array.shape[:-1], missing), array.dtype)], -1)
    if not shape.intervals and (missing := shape.op.vertices - array.shape[1]):
        array = xp.concatenate([array, xp.repeat(array[:, -1:], missing, 1)], 1)
    return array


def read_back(place: Place, banks: Sequence[Bank]) -> CredalSet:
    """The set that a place holds."""
    bank, states = banks[place.bank], place.shape[-1]
    if isinstance(bank, Interval):
        return Interval(*(limit[place.rows, :states].reshape(place.shape) for limit in (bank.lower, bank.upper)))
    points = bank.points[place.rows, : place.vertices, :states]
    if place.kind is Vertices:
        return Vertices(points.reshape(*place.shape[:-1], place.vertices, states))
    table = points.reshape(place.shape)
    return Mixture(table, [read_back(part, banks) for part in place.parts]) if place.parts else Point(table)


def blended(place: Place, table_at: Callable[[Place], Any]) -> Any:
    """One precise table, from a precise table for the place and for each of its parts."""
    table = table_at(place)
    return (
        sum(table[..., i, None] * blended(part, table_at) for i, part in enumerate(place.parts))
        if place.parts
        else table
    )
