"""Bound a probability: how low and how high can it be, in any network of the set?"""

from __future__ import annotations

import argparse
import json
import math
from typing import Any

import jaxcredal as jc

from .. import options
from ..loading import add_network_argument
from ..main import INTERRUPTED

SUMMARY = "the guaranteed range of a probability"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_network_argument(parser)
    options.add_query_options(parser)
    options.add_model_options(parser)
    options.add_solver_options(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    event, given = options.event_of(arguments), options.evidence_of(arguments)
    options.solver_of(arguments)
    network = options.uncertain_network(arguments)
    brackets: list[jc.Bracket] = []
    seconds, interrupted = arguments.seconds / 2, False
    for optimum in (jc.min_probability, jc.max_probability):
        try:
            brackets.append(optimum(network, event, given, options.solver_of(arguments, seconds)))
            seconds = max(arguments.seconds - brackets[0].history[-1].seconds, seconds)
        except jc.Interrupted as interruption:
            brackets.append(interruption.bracket)
            seconds, interrupted = 0, True
    name = f"P({event}{f' | {given}' if given else ''})"
    least, most = brackets
    if arguments.json:
        print(json.dumps({"query": name, "min": _fields(least), "max": _fields(most), "interrupted": interrupted}))
    else:
        print(_text(name, least, most) + ("\nInterrupted: the brackets hold, but may be wide." if interrupted else ""))
    return INTERRUPTED if interrupted else 0


def _fields(bracket: jc.Bracket) -> dict[str, Any]:
    names = ("lower", "upper", "exact", "guaranteed", "attained", "relaxed", "log_lower", "log_upper")
    values = {name: getattr(bracket, name) for name in names}
    return {name: value if math.isfinite(value) else None for name, value in values.items()}


def _text(name: str, least: jc.Bracket, most: jc.Bracket) -> str:
    (floor, low), (high, ceiling) = least.rounded(), most.rounded()
    width = max(map(len, (floor, high)))
    lines = [
        f"{name} is in [{floor}, {ceiling}] in every network of the set.",
        f"  min: {floor:<{width}} (guaranteed) to {low} (attained), {_status(least)}",
        f"  max: {high:<{width}} (attained)   to {ceiling} (guaranteed), {_status(most)}",
    ]
    if least.relaxed or most.relaxed:
        lines.append("The circuit was relaxed to fit the limits; more --memory-limit and --seconds narrow the gap.")
    return "\n".join(lines)


def _status(bracket: jc.Bracket) -> str:
    return "exact" if bracket.exact else f"gap {bracket.gap:.2g}"
