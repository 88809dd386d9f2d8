"""Check a network and describe it: its size, and each variable's kind of rows, states and parents."""

import argparse
import json
import math
from typing import Any

import jaxcredal as jc

from ..loading import add_network_argument, load_network

SUMMARY = "check a network and list its variables"

_KINDS = {"Point": "precise", "Interval": "intervals"}
_WIDEST_COLUMN = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_network_argument(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    network = load_network(arguments)
    variables = [_described(network.variable(name)) for name in network.variables]
    summary = {
        "precise": network.is_precise,
        "edges": sum(len(variable["parents"]) for variable in variables),
        "rows": sum(variable["rows"] for variable in variables),
        "entries": sum(variable["rows"] * len(variable["states"]) for variable in variables),
        "variables": variables,
    }
    print(json.dumps(summary) if arguments.json else _text(summary))
    return 0


def _described(variable: "jc.Variable") -> dict[str, Any]:
    kind, width = type(variable.rows).__name__, 0.0
    if not isinstance(variable.rows, jc.Point | jc.Deterministic):
        lower, upper = variable.rows.limits()
        width = float((upper - lower).max())
    return {
        "name": variable.name,
        "kind": _KINDS.get(kind, kind.lower()),
        "decision": variable.decision,
        "states": list(variable.states),
        "parents": list(variable.parents),
        "rows": math.prod(variable.rows.shape[:-1]),
        "width": width,
    }


def _text(summary: dict[str, Any]) -> str:
    counts = [_counted(len(summary["variables"]), "variable"), _counted(summary["edges"], "edge")]
    heading = f"A {'precise' if summary['precise'] else 'credal'} network: {', '.join(counts)}"
    table = [("variable", "kind", "rows", "widest entry", "states", "parents")]
    for variable in summary["variables"]:
        states, parents = (", ".join(map(_shown, variable[key])) for key in ("states", "parents"))
        kind = "decision" if variable["decision"] else variable["kind"]
        table.append(
            (_shown(variable["name"]), kind, f"{variable['rows']:,}", f"{variable['width']:.3g}", states, parents)
        )
    widths = [min(max(map(len, column)), _WIDEST_COLUMN) for column in zip(*table, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    return "\n".join([f"{heading}, {_counted(summary['rows'], 'table row')}", "", *lines])


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _shown(name: str) -> str:
    """Quoted where it could be taken for several names, or could steer the terminal."""
    return name if name.isprintable() and name == name.strip() != "" and "," not in name else repr(name)
