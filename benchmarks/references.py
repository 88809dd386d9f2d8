"""How many of the reference marginals and conditionals `BranchAndBound` closes, and how quickly.

Usage: python -m benchmarks.references ../shared [--seconds 2]
"""

import json
import statistics
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jaxcredal as jc

from .common import CLOSED, arguments, print_table

REFERENCE_ERROR = 1e-9

Record = dict[str, Any]


class Result(NamedTuple):
    record: Record
    bracket: jc.Bracket

    @property
    def seconds(self) -> float:
        return self.bracket.history[-1].seconds

    @property
    def overlaps(self) -> bool:
        lower, upper = max(self.bracket.lower, self.record["lower"]), min(self.bracket.upper, self.record["upper"])
        return bool(lower <= upper + REFERENCE_ERROR)

    @property
    def shortfall(self) -> float:
        """How much worse the attained end is than the reference's."""
        if self.record["sense"] == "max":
            return float(self.record["lower"] - self.bracket.lower)
        return float(self.bracket.upper - self.record["upper"])


@cache
def loaded(network: Path, decision: Path | None) -> jc.CredalNetwork:
    plain = jc.load(network)
    return plain.with_decision("Yhat", jc.load_diagram(decision)) if decision else plain


def network_of(shared: Path, record: Record) -> jc.CredalNetwork:
    network = loaded(shared / record["network"], shared / record["decision"] if "decision" in record else None)
    if "epsilon" in record:
        network = network.perturb(record["epsilon"])
    if "contaminate" in record:
        network = network.contaminate(record["contaminate"])
    return network.intervene(record["intervene"]) if "intervene" in record else network


def results(shared: Path, name: str, seconds: float) -> Iterator[Result]:
    solver = jc.BranchAndBound(seconds, progress=False)
    for line in (shared / "expected" / name).read_text().splitlines():
        record = json.loads(line)
        optimum = jc.max_probability if record["sense"] == "max" else jc.min_probability
        yield Result(record, optimum(network_of(shared, record), record["event"], record.get("given"), solver))


def summary(shared: Path, name: str, seconds: float) -> list[object]:
    found = list(results(shared, name, seconds))
    times = [each.seconds for each in found]
    return [
        f"`{name}`",
        f"{sum(each.bracket.gap <= CLOSED for each in found)} of {len(found)}",
        sum(each.record["upper"] - each.record["lower"] <= CLOSED for each in found),
        sum(each.overlaps for each in found),
        sum(each.shortfall > CLOSED for each in found),
        f"{statistics.fmean(each.bracket.gap for each in found):.2g}",
        f"{statistics.median(times):.2f}",
        f"{max(times):.2f}",
    ]


def summarise(shared: Path, names: list[str], seconds: float) -> None:
    counts = ["Closed to 1e-6", "Closed by the reference", "Overlap it", "Attain less than it"]
    header = ["File", *counts, "Mean gap", "Median seconds", "Most seconds"]
    print_table(header, (summary(shared, name, seconds) for name in names))


def main() -> None:
    given = arguments(__doc__, seconds=(2.0, "for each query"))
    summarise(given.shared, ["marginals.jsonl", "conditionals.jsonl", "interventions.jsonl"], given.seconds)


if __name__ == "__main__":
    main()
