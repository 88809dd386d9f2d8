"""States that were taken from the data: their order, and what about them the user should check."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import FormatError
from .csv_columns import Records
from .csv_names import MISSING, folded, number

_USUALLY_MISSING = {"na", "n/a", "#n/a", "nan", "<na>", "null", "\\n", "?", "*", ".", "-"}
_FEWEST_FOR_RARITY = 20  # Among fewer records, most states occur once.


def settle_found_states(records: Records, names: Sequence[str]) -> None:
    """Sort these variables' states, so that the records' order does not matter, and add the notes on them."""
    single: list[str] = []
    for name in names:
        found, codes = records.states[name], records.codes[name]
        if not found:
            raise FormatError(f"the column {name!r} has no values, so its states are unknown; declare them")
        numeric = all(number(state) is not None for state in found)
        order = sorted(range(len(found)), key=lambda i: (number(found[i]) if numeric else 0, found[i]))
        records.states[name] = tuple(found[index] for index in order)
        records.codes[name] = np.append(np.argsort(order), MISSING).astype(np.int16).take(codes)
        records.notes.extend(_doubts(name, records.states[name]))
        if len(codes) >= _FEWEST_FOR_RARITY:
            single += [f"{name}={found[index]}" for index in np.flatnonzero(np.bincount(codes[codes >= 0]) == 1)]
    if single:
        records.notes.append(f"these states occur once, so check for typing errors or a row of totals: {_few(single)}")
    if names:
        records.notes.append(
            f"the states of {_few(list(map(repr, names)))} were taken from the data, so states that were never seen "
            "are not covered. To cover them, declare the states, or give a network as the structure."
        )


def _doubts(name: str, states: Sequence[str]) -> Iterator[str]:
    spellings: dict[object, str] = {}
    for state in states:
        value = number(state)
        if (twin := spellings.setdefault(folded(state) if value is None else value, state)) != state:
            yield f"{name!r} has both {twin!r} and {state!r}, as two states. If they are one, declare the states."
        if folded(state) in _USUALLY_MISSING:
            yield f"{state!r} counts as a state of {name!r}. If it means no value, list it in missing= (--missing)."


def _few(texts: Sequence[str]) -> str:
    return ", ".join(texts[:10]) + ", ..." * (len(texts) > 10)
