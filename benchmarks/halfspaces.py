"""CREPO's half-space networks against their vertex twins, on every marginal query.

Each network whose bounds differ by more than 1e-3 is listed with the cause. A file is faulty when a vertex of its twin
breaks one of the file's own constraints by more than rounding, which is checked here without our reader.

Usage: python -m benchmarks.halfspaces ../shared
"""

import csv
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

import jaxcredal as jc

from .common import arguments

AGREEMENT = 1e-3
ROUNDING = 1e-5


def marginal_queries(shared: Path) -> dict[str, list[dict[str, str]]]:
    """By the name of the vertex file; each query has a reference bracket on that file."""
    queries = defaultdict(list)
    with (shared / "expected" / "crepo-marginals.csv").open(newline="") as file:
        for query in csv.DictReader(file):
            queries[query["model"]].append(query)
    return queries


def largest_difference(network: jc.CredalNetwork, queries: list[dict[str, str]], seconds: float) -> float:
    """How far either end of our bracket is from the twin's optimum, at most."""
    solver, difference = jc.BranchAndBound(seconds=seconds, tolerance=AGREEMENT / 10), 0.0
    for query in queries:
        solve = jc.max_probability if query["sense"] == "max" else jc.min_probability
        bracket = solve(network, {query["target"]: query["state"]}, solver=solver)
        difference = max(difference, bracket.upper - float(query["lower"]), float(query["upper"]) - bracket.lower)
    return difference


def faulty_variables(half_spaces: Path, vertices: Path) -> list[int]:
    """The variables with a row whose vertices break its constraints. Both files list rows in the same order."""
    constraints, points = (iter(path.read_text().split()[1:]) for path in (half_spaces, vertices))

    def counted(words):
        return np.array([float(next(words)) for _ in range(int(next(words)))])

    for words in (constraints, points):
        sizes = counted(words).astype(int)
        scopes = [counted(words).astype(int) for _ in range(int(next(words)))]
    faulty = []
    for scope in sorted(scopes, key=lambda scope: scope[-1]):
        a, b = counted(constraints), counted(constraints)
        blocks = a.reshape(len(b), -1, sizes[scope[-1]]).swapaxes(0, 1)
        excess = [(counted(points).reshape(-1, block.shape[1]) @ block.T - b)[:, block.any(1)] for block in blocks]
        if max(row.max(initial=0) for row in excess) > ROUNDING:
            faulty.append(int(scope[-1]))
    return faulty


def main() -> None:
    options = arguments(__doc__, seconds=(2.0, "for each bound"), every=(1, "take only every nth network"))
    queries, tally, worst_sound = marginal_queries(options.shared), Counter(), 0.0
    for path in sorted((options.shared / "crepo" / "hmodel").iterdir())[:: options.every]:
        twin = path.parents[1] / "vmodel" / path.name.replace("hmodel", "vmodel")
        with warnings.catch_warnings(record=True, action="always") as doubts:
            network = jc.load(path)
        if not queries[twin.name]:
            tally["have no marginal query"] += 1
            continue
        difference = largest_difference(network, queries[twin.name], options.seconds)
        faulty = faulty_variables(path, twin)
        worst_sound = worst_sound if faulty else max(worst_sound, difference)
        if difference > AGREEMENT:
            cause = f"the twin's vertices break the constraints of variables {faulty}" if faulty else "unexplained"
            print(f"{path.name}: differs by {difference:.4f}; {cause}", flush=True)
        kind = f"{'faulty' if faulty else 'sound'} files, read {'with' if doubts else 'without'} a warning,"
        tally[f"{kind} {'differ' if difference > AGREEMENT else 'agree'}"] += 1
    for kind, count in sorted(tally.items()):
        print(f"{count:4} {kind}")
    print(f"The largest difference on a sound file is {worst_sound:.2g}.")


if __name__ == "__main__":
    main()
