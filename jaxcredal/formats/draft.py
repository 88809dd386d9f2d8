"""A network as a reader finds it: declarations and tables with their lines, checked against the limits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import ModelError, suggestion
from ..model.network import CredalNetwork
from ..model.variable import Variable, with_checked_rows
from ..sets import CredalSet, Point, Vertices
from ..sets.base import Floats, RowError
from ..sets.halfspaces import constrained_rows
from .scanner import Fault

ENTRY_LIMIT = 2**25
"""The most table entries in one file. A short file can ask for many, through a default row or a noisy-MAX node."""
STATE_LIMIT = 2**20
"""The most states in one file, over all its variables."""
PARENT_LIMIT = 60
"""The most parents of one variable; NumPy allows 64 axes."""
NESTING_LIMIT = 100
"""The deepest nesting of brackets or XML elements."""


@dataclass
class Table:
    """One variable's rows, not yet checked. `row_line` gives the line of a row from its flat index."""

    parents: tuple[str, ...]
    rows: CredalSet
    line: int | None
    row_line: Callable[[int], int] | None = None
    decision: bool = False
    nominal: Floats | None = None


class Draft:
    """Declare every variable first; then, for each, ask for the `shape` of its table and `define` it."""

    def __init__(self) -> None:
        self.states: dict[str, tuple[str, ...]] = {}
        self.lines: dict[str, int | None] = {}
        self.tables: dict[str, Table] = {}
        self.doubts: list[str] = []  # What the user should be warned of.
        self.advice = ""  # Added to the message if a table is invalid.
        self._entries = self._state_count = 0

    def declare(self, name: str, states: Sequence[str], line: int | None) -> None:
        if not name:
            raise Fault("a variable has no name", line)
        if name in self.states:
            raise Fault(f"variable {name!r} is declared twice", line)
        if not states:
            raise Fault(f"variable {name!r} has no states", line)
        self._state_count += len(states)
        check_state_count(self._state_count, line)
        _refuse_repeats(states, f"variable {name!r} has the duplicate state", line)
        self.states[name], self.lines[name] = tuple(states), line

    def shape(self, name: str, parents: Sequence[str], line: int | None, *, dense: bool = True) -> tuple[int, ...]:
        """The table's shape. Unless it is stored in some compact form, its entries count towards the limit."""
        if name not in self.states:
            raise Fault(f"there is a table for the unknown variable {name!r}. {suggestion(name, self.states)}", line)
        if name in self.tables:
            raise Fault(f"variable {name!r} has two tables", line)
        for parent in parents:
            if parent not in self.states:
                hint = suggestion(parent, self.states)
                raise Fault(f"variable {name!r} has the unknown parent {parent!r}. {hint}", line)
        _refuse_repeats(parents, f"variable {name!r} has the duplicate parent", line)
        if len(parents) > PARENT_LIMIT:
            raise Fault(f"variable {name!r} has {len(parents)} parents; the limit is {PARENT_LIMIT}", line)
        shape = tuple(len(self.states[variable]) for variable in (*parents, name))
        if dense:
            self.reserve(name, math.prod(shape), line)
        return shape

    def reserve(self, name: str, entries: int, line: int | None) -> None:
        """Count entries towards the limit, before they are allocated."""
        self._entries += entries
        if self._entries > ENTRY_LIMIT:
            cause = f"the table of {name!r} is too large: with it, the file passes the limit of {ENTRY_LIMIT:,} entries"
            raise Fault(cause, line)

    def define(self, name: str, table: Table) -> None:
        self.tables[name] = table

    def define_flat(self, name: str, parents: Sequence[str], flat: Floats, line: int, order: str) -> None:
        """Define a precise table from its numbers, listed in one of the orders of `arranged`."""
        shape = self.shape(name, parents, line)
        check_count(name, len(flat), shape, line)
        self.define(name, Table(tuple(parents), Point(arranged(flat, shape, order)), line))

    def vertices(self, name: str, hulls: Sequence[Floats], shape: tuple[int, ...], line: int | None) -> Vertices:
        """One table from each row's points. Rows are padded to the longest, which counts towards the limit."""
        most = max(map(len, hulls))
        self.reserve(name, (most - 1) * math.prod(shape), line)
        points = np.array([hull[np.minimum(np.arange(most), len(hull) - 1)] for hull in hulls])
        return Vertices(points.reshape(*shape[:-1], most, shape[-1]))

    def constrained(
        self, name: str, parents: Sequence[str], systems: Sequence[tuple[Floats, Floats]], line: int | None
    ) -> CredalSet:
        """One table from each row's linear constraints."""
        sizes = tuple(len(self.states[parent]) for parent in parents)
        try:
            return constrained_rows(systems, sizes)
        except RowError as error:
            row = (
                f"the row {self.setting(parents, int(np.ravel_multi_index(error.row, sizes)))}" if sizes else "the row"
            )
            raise Fault(f"variable {name!r}: {row} {error.fault}", line) from None

    def setting(self, parents: Sequence[str], row: int) -> str:
        """The parents' states of a flat row index, for a message."""
        places = np.unravel_index(row, [len(self.states[parent]) for parent in parents])
        return "(" + ", ".join(self.states[parent][place] for parent, place in zip(parents, places, strict=True)) + ")"

    def check_complete(self) -> None:
        if not self.states:
            raise Fault("the file declares no variables")
        for name, line in self.lines.items():
            if name not in self.tables:
                raise Fault(f"variable {name!r} has no table", line)

    def network(self) -> CredalNetwork:
        self.check_complete()
        tables = [(name, states, self.tables[name]) for name, states in self.states.items()]
        variables = [Variable(n, s, t.rows, t.parents, decision=t.decision, nominal=t.nominal) for n, s, t in tables]
        try:
            return CredalNetwork(variables)
        except ModelError as error:
            raise self._located(error, variables) from None

    def _located(self, error: ModelError, variables: Sequence[Variable]) -> Fault:
        """The model knows no lines, so find the table at fault by checking each on its own."""
        for variable in variables:
            try:
                with_checked_rows(variable, [self.states[parent] for parent in variable.parents])
            except ModelError as own:
                return Fault(f"{own}{self.advice}", _line_at_fault(self.tables[variable.name]))
        on_cycle = self.tables.get(str(error).rpartition(" -> ")[2])
        return Fault(str(error), on_cycle.line if on_cycle else None)


def _line_at_fault(table: Table) -> int | None:
    if table.row_line is not None:
        try:
            table.rows.checked()
        except RowError as error:
            return table.row_line(int(np.ravel_multi_index(error.row, table.rows.shape[:-1])) if error.row else 0)
    return table.line


def _refuse_repeats(names: Sequence[str], cause: str, line: int | None) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise Fault(f"{cause} {name!r}", line)
        seen.add(name)


def check_state_count(count: int, line: int | None) -> None:
    if count > STATE_LIMIT:
        raise Fault(f"the variables have more states than the limit of {STATE_LIMIT:,} in all", line)


def check_count(name: str, count: int, shape: tuple[int, ...], line: int | None) -> None:
    if count != math.prod(shape):
        needed = f"{math.prod(shape)} ({math.prod(shape[:-1])} rows of {shape[-1]})"
        raise Fault(f"the table of {name!r} has {count} numbers, but needs {needed}", line)


def row_places(sizes: tuple[int, ...], order: str) -> np.typing.NDArray[np.intp]:
    """For each row of a file in turn, its flat index with the last parent fastest."""
    places = np.arange(math.prod(sizes))
    if order == "last-fastest":
        return places
    first_fastest = places.reshape(sizes).ravel(order="F")
    return first_fastest[first_fastest] if order == "crema" else first_fastest


def arranged(flat: Floats, shape: tuple[int, ...], order: str) -> Floats:
    """A table of `shape` from numbers in one of the `ROW_ORDERS`, or "child-slowest" as in BIF."""
    if order == "child-slowest":
        return np.moveaxis(flat.reshape(shape[-1:] + shape[:-1]), 0, -1)
    if order == "pgmpy":
        return flat.reshape(shape, order="F")
    table = np.empty((math.prod(shape[:-1]), shape[-1]))
    table[row_places(shape[:-1], order)] = flat.reshape(table.shape)
    return table.reshape(shape)
