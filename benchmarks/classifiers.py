"""Certifying classifiers: hepar2's reference events, and the worst-case error rate's gap against time.

Usage: python -m benchmarks.classifiers ../shared [--only hepar2|errors] [--draws 5]
"""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import jaxcredal as jc

from .common import arguments, peak_bytes, print_table, sampled
from .references import summarise

NETWORKS = ("child", "alarm", "insurance", "hepar2", "win95pts", "hailfinder")
MOMENTS = (0.3, 1, 3, 10)
AIM = 0.002
CONTAMINATION, FEATURES, RECORDS = 0.03, 4, 5000

Columns = dict[str, NDArray[np.intp]]

_COMPILING = """
import sys, time
started = time.process_time()
import jax
imported = time.process_time()
import jaxcredal as jc
network = jc.load(sys.argv[1]).with_decision("Yhat", jc.load_diagram(sys.argv[2])).perturb(0.1)
print(jc.compile(network).edges, imported - started, time.process_time() - imported)
"""


def hepar2(shared: Path) -> None:
    summarise(shared, ["hepar2-classifier.jsonl"], 2)
    files = [str(shared / "classifiers" / name) for name in ("hepar2.net", "hepar2.odd")]
    edges, importing, compiling = map(
        float, subprocess.check_output([sys.executable, "-c", _COMPILING, *files]).split()
    )
    print(f"Peak memory: {peak_bytes() / 1e9:.2f} GB")
    print(f"Files to a circuit of {edges:,.0f} edges: {compiling:.2f} s, {compiling / importing:.1f}x importing JAX\n")


def information(first: NDArray[np.intp], second: NDArray[np.intp]) -> float:
    joint = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(joint, (first, second), 1 / len(first))
    seen = joint > 0
    return float(joint[seen] @ np.log(joint[seen] / np.outer(joint.sum(1), joint.sum(0))[seen]))


def trained(network: jc.CredalNetwork, columns: Columns, label: str, features: list[str]) -> NDArray[np.intp]:
    """Logistic regression on one-hot features, as a table of classes."""
    sizes, classes = [len(network.states(name)) for name in features], len(network.states(label))
    grid = np.concatenate([np.eye(size)[at.ravel()] for size, at in zip(sizes, np.indices(sizes), strict=True)], 1)
    counts = np.zeros((len(grid), classes))
    np.add.at(counts, (np.ravel_multi_index([columns[name] for name in features], sizes), columns[label]), 1 / RECORDS)
    weights = np.zeros((grid.shape[1], classes))
    for _ in range(500):
        odds = np.exp(grid @ weights)
        weights -= grid.T @ (counts.sum(1, keepdims=True) * odds / odds.sum(1, keepdims=True) - counts)
    table: NDArray[np.intp] = (grid @ weights).argmax(1).reshape(sizes)
    return table


def classifiers(network: jc.CredalNetwork, draws: int) -> Iterator[tuple[str, jc.CredalNetwork]]:
    """Random labels, each predicted from a random four of the eight variables that tell most about it."""
    rng = np.random.default_rng(0)
    columns = sampled(network, RECORDS, rng)
    for label in rng.permutation(network.variables).tolist():
        others = sorted(set(columns) - {label}, key=lambda name: (-information(columns[name], columns[label]), name))
        features = rng.permutation(others[: 2 * FEATURES])[:FEATURES].tolist()
        table = trained(network, columns, label, features)
        if table.min() < table.max() and (draws := draws - 1) >= 0:
            shifted = network.contaminate(CONTAMINATION)
            yield label, shifted.with_decision("Yhat", features, table, states=network.states(label))


def gap_after(bracket: jc.Bracket, seconds: float) -> float:
    if seconds >= MOMENTS[-1]:
        return bracket.gap
    return min((moment.upper - moment.lower for moment in bracket.history if moment.seconds <= seconds), default=1)


def error_rates(shared: Path, name: str, draws: int) -> list[object]:
    solver = jc.BranchAndBound(MOMENTS[-1], progress=False)
    drawn = classifiers(jc.load(shared / "networks" / f"{name}.bif.gz"), draws)
    found = [jc.max_probability(network, jc.differs("Yhat", label), solver=solver) for label, network in drawn]
    gaps = (f"{max(gap_after(bracket, seconds) for bracket in found):.2g}" for seconds in MOMENTS)
    within = sum(each.gap <= AIM for each in found)
    return [name, f"{sum(each.exact for each in found)} of {len(found)}", within, *gaps]


def main() -> None:
    given = arguments(__doc__, only=("", "run one part", "hepar2", "errors"), draws=(5, "classifiers for each network"))
    if given.only != "errors":
        hepar2(given.shared)
    if given.only != "hepar2":
        header = ["Network", "Exact", f"Within {AIM}", *(f"Widest gap at {seconds} s" for seconds in MOMENTS)]
        print_table(header, (error_rates(given.shared, name, given.draws) for name in NETWORKS))


if __name__ == "__main__":
    main()
