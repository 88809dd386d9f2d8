"""BIF, in the dialects of JavaBayes, bnlearn, pgmpy and pyAgrum."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..errors import suggestion
from ..model.network import CredalNetwork
from ..sets import Point
from .draft import Draft, Table
from .names import Names
from .scanner import QUOTED, Fault, Scanner, first_non_number, numbers, quoted, shown, unquoted
from .spelling import number_rows

_COMMENT = r"//[^\n]*+|/\*[\s\S]*?\*/"
_GAP = re.compile(rf"(?:[\s;]++|{_COMMENT})*+")
_BLOCK = re.compile(r"(network|variable|probability)\b", re.IGNORECASE)
_TYPE = re.compile(r"type\b", re.IGNORECASE)
_DISCRETE = re.compile(r"discrete\b", re.IGNORECASE)
_COUNT = re.compile(r"[0-9]{1,18}")
_WHOLE_TABLE = re.compile(r"(table|default)\b", re.IGNORECASE)
# A property is free text, so `//` starts no comment in it, and a lone quote is only a character.
_PROPERTY = re.compile(rf'property\b\s*+(?:{QUOTED})?(?:[^;"]++|"[^"\n]*+"|")*+;', re.IGNORECASE)
_NUMBERS = re.compile(rf"(?:[^;/(){{}}]++|{_COMMENT})*+")
_PLAIN_ROW = re.compile(r'\(([^()"/]*+)\)([^;/(){}]*+);')
# A bare word may hold a slash or, after its first character, a quote.
_WORD = r'(?:[^\s,|/"STOP]|/(?![/*]))(?:[^\s,|/STOP]++|/(?![/*]))*+'
_IN_BRACES, _IN_BRACKETS = (
    re.compile(rf"(?:[\s,|]++|{_COMMENT}|{QUOTED}|{_WORD.replace('STOP', stop)})*+") for stop in ("{}", "(){}")
)
_PIECE = re.compile(rf"(\s++|{_COMMENT})|([,|])|({QUOTED}|{_WORD.replace('STOP', '')})")
_COMMENTS = re.compile(_COMMENT)
_BARE = re.compile(r'(?:[^\s,;|"/(){}\[\]]|/(?![/*]))+')
_UNUSUAL = re.compile(r'["/]')


@dataclass
class _Block:
    """A probability block, kept as text until every variable is known."""

    header: str
    line: int
    rows: list[tuple[str, str, int]] = field(default_factory=list)  # Labels, numbers and line.
    whole: dict[str, tuple[str, int]] = field(default_factory=dict)  # By "table" or "default": numbers and line.


def read(text: str) -> Draft:
    scanner, draft, blocks = Scanner(text, _GAP), Draft(), []
    while not scanner.at_end:
        scanner.context, line = "", scanner.line
        keyword = scanner.need(_BLOCK, "'variable' or 'probability'")[1].lower()
        if keyword == "probability":
            blocks.append(_probability(scanner, line))
            continue
        name = "".join(_by_commas(scanner.need(_IN_BRACES, "a name")[0], separators=""))
        scanner.context = f" in {keyword} {shown(name)}"
        scanner.need_mark("{")
        if keyword == "variable":
            draft.declare(name, _states(scanner, name), line)
        else:
            _skip_properties(scanner)
        scanner.need_mark("}")
    variables, indices = Names(draft.states), {name: Names(states) for name, states in draft.states.items()}
    for block in blocks:
        _define(draft, block, _family(block, variables), indices)
    return draft


def _skip_properties(scanner: Scanner) -> None:
    while scanner.take(_PROPERTY):
        pass


def _states(scanner: Scanner, name: str) -> list[str]:
    _skip_properties(scanner)
    line = scanner.line
    scanner.need(_TYPE, "'type'")
    scanner.need(_DISCRETE, "'discrete' (no other type is supported)")
    scanner.need_mark("[")
    count = int(scanner.need(_COUNT, "the number of states")[0])
    scanner.need_mark("]")
    scanner.need_mark("{")
    listed = scanner.need(_IN_BRACES, "the states")[0]
    scanner.need_mark("}")
    _skip_properties(scanner)
    states = _names(listed, count)
    if len(states) != count:
        raise Fault(f"variable {name!r} declares {count} states, but lists {len(states)}", line)
    return states


def _probability(scanner: Scanner, line: int) -> _Block:
    scanner.need_mark("(")
    block = _Block(scanner.need(_IN_BRACKETS, "a variable")[0], line)
    scanner.context = f" in the table of {shown(block.header.partition('|')[0].strip())}"
    scanner.need_mark(")")
    scanner.need_mark("{")
    while True:
        line = scanner.line
        if row := scanner.take(_PLAIN_ROW):
            block.rows.append((row[1], row[2], line))
        elif scanner.take_mark("}"):
            return block
        elif scanner.take_mark("("):
            labels = scanner.need(_IN_BRACKETS, "the parents' states")[0]
            scanner.need_mark(")")
            block.rows.append((labels, _number_text(scanner), line))
        elif keyword := scanner.take(_WHOLE_TABLE):
            if (kind := keyword[1].lower()) in block.whole:
                raise Fault(f"there are two {kind!r} entries{scanner.context}", line)
            block.whole[kind] = _number_text(scanner), line
        elif not scanner.take(_PROPERTY):
            scanner.fail("a row, 'table', 'default' or '}'")


def _number_text(scanner: Scanner) -> str:
    found = scanner.need(_NUMBERS, "numbers")
    if not scanner.text.startswith((";", "}"), found.end()):
        scanner.fail("';'")
    return _COMMENTS.sub(" ", found[0])


def _by_commas(listed: str, separators: str = ",") -> list[str]:
    """The names between separators; a bare one may hold blanks."""
    if separators == "," and not _UNUSUAL.search(listed):
        return [name for piece in listed.split(",") if (name := " ".join(piece.split()))]
    names = []
    pieces: list[str | None] = []
    for blank, mark, word in (*_PIECE.findall(listed), ("", "", "")):
        if blank:
            pieces.append(None)
        elif word or (mark and mark not in separators):
            pieces.append(word or mark)
        else:
            if any(pieces):
                names.append(" ".join(_joined(pieces)))
            pieces = []
    return names


def _joined(pieces: list[str | None]) -> list[str]:
    """The words that blanks (None) separate."""
    words: list[list[str]] = [[]]
    for piece in pieces:
        if piece is None:
            words.append([])
        else:
            words[-1].append(unquoted(piece))
    return ["".join(word) for word in words if word]


def _by_blanks(listed: str) -> list[str]:
    return [unquoted(word) for _, _, word in _PIECE.findall(listed) if word]


def _names(listed: str, count: int) -> list[str]:
    """bnlearn separates by commas and allows blanks in a name; JavaBayes treats commas as blanks."""
    names = _by_commas(listed)
    if len(names) == count:
        return names
    words = _by_blanks(listed)
    return words if len(words) == count or len(names) == 1 else names


def _family(block: _Block, variables: Names) -> list[str]:
    """The child, then its parents."""
    splits = _by_commas(block.header, ",|"), _by_blanks(block.header)
    names, words = (list(map(variables.meant, split)) for split in splits)
    if not names:
        raise Fault("a probability block names no variable", block.line)
    known, known_words = (sum(name in variables for name in found) for found in (names, words))
    return names if known == len(names) or known_words <= known else words


def _define(draft: Draft, block: _Block, family: list[str], indices: dict[str, Names]) -> None:
    name, *parents = family
    if "table" in block.whole:
        listed, line = block.whole["table"]
        if block.rows:
            raise Fault(f"variable {name!r} has both a 'table' and labelled rows", line)
        draft.define_flat(name, parents, numbers(listed.replace(",", " ").split(), name, line), line, "child-slowest")
        return
    shape = draft.shape(name, parents, block.line)
    lines = _row_lines(block, name, [(parent, indices[parent]) for parent in parents])
    listed_rows = [(listed, line) for _, listed, line in block.rows]
    if "default" in block.whole:
        listed_rows.append(block.whole["default"])
    elif len(lines) < math.prod(shape[:-1]):
        missing = next(row for row in range(len(lines) + 1) if row not in lines)
        row = f"the row {draft.setting(parents, missing)}" if parents else "its probabilities"
        raise Fault(f"the table of {name!r} is missing {row}", block.line)
    values = _row_values(listed_rows, name, shape[-1])
    table = np.empty((math.prod(shape[:-1]), shape[-1]))
    if "default" in block.whole:
        table[:] = values[-1]
    table[list(lines)] = values[: len(lines)]
    last_line = listed_rows[-1][1]
    rows = Point(table.reshape(shape))
    draft.define(name, Table(tuple(parents), rows, block.line, lambda row: lines.get(row, last_line)))


def _row_lines(block: _Block, name: str, parents: list[tuple[str, Names]]) -> dict[int, int]:
    """The line of each labelled row, by its flat index, in the order of the file."""
    lines: dict[int, int] = {}
    for listed, _, line in block.rows:
        labels, row = _names(listed, len(parents)), 0
        if len(labels) != len(parents):
            raise Fault(f"a row of {name!r} has {len(labels)} labels for {len(parents)} parents", line)
        for label, (parent, index) in zip(labels, parents, strict=True):
            if label not in index and (label := index.meant(label)) not in index:
                cause = f"a row of {name!r} names {label!r}, which is no state of {parent!r}"
                raise Fault(f"{cause}. {suggestion(label, index)}", line)
            row = row * len(index) + index[label]
        if row in lines:
            raise Fault(f"the table of {name!r} has the row ({', '.join(labels)}) twice", line)
        lines[row] = line
    return lines


def _row_values(rows: list[tuple[str, int]], name: str, states: int) -> np.typing.NDArray[np.float64]:
    words: list[str] = []
    for listed, line in rows:
        row = listed.replace(",", " ").split()
        if len(row) != states:
            raise Fault(f"a row of {name!r} has {len(row)} numbers for {states} states", line)
        words += row
    try:
        return numbers(words, name).reshape(-1, states)
    except Fault as fault:
        raise Fault(str(fault), rows[first_non_number(words) // states][1]) from None


def write(network: CredalNetwork) -> Iterator[str]:
    yield "network unknown {\n}\n"
    states = {name: [_spelt(state) for state in network.states(name)] for name in network.variables}
    for name, own in states.items():
        yield f"variable {_spelt(name)} {{\n  type discrete [ {len(own)} ] {{ {', '.join(own)} }};\n}}\n"
    for name in states:
        parents = network.parents(name)
        given = " | " + ", ".join(map(_spelt, parents)) if parents else ""
        yield f"probability ( {_spelt(name)}{given} ) {{\n"
        settings = itertools.product(*(states[parent] for parent in parents))
        for setting, listed in zip(settings, number_rows(network.table(name), ", "), strict=True):
            yield f"  ({', '.join(setting)}) {listed};\n" if parents else f"  table {listed};\n"
        yield "}\n"


def _spelt(name: str) -> str:
    """Quotes only where they are needed, as some readers take none."""
    return name if _BARE.fullmatch(name) else quoted(name)
