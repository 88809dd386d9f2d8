"""This checkout's solvers beside those of another, on samples of the benchmarks' queries.

Each cell gives the queries closed to 1e-6 and the mean gap. A search's seconds are those of the queries that both
close, as one that stays open takes whatever time it is given. The two take turns in new processes, and each query
counts with its best time and its best gap.

Usage: python -m benchmarks.releases ../shared --other PATH_OF_THE_OTHER_CLONE
"""

from pathlib import Path

import numpy as np

import jaxcredal as jc

from .common import HERE, arguments, in_checkout, print_table
from .suites import CLOSED, SUITES, gaps_of, solver_for


def one_suite(shared, suite, method, seconds):
    solver = solver_for(suite, seconds) if method == "BranchAndBound" else getattr(jc, method)()
    brackets = [ask(solver) for ask in SUITES[suite](Path(shared))]
    return gaps_of(suite, brackets).tolist(), [each.history[-1].seconds for each in brackets]


def row(options, suite, method):
    given, checkouts = (str(options.shared), suite, method, options.seconds), (options.other, HERE)
    turns = [[in_checkout(checkout, one_suite, *given) for checkout in checkouts] for _ in range(options.turns)]
    gaps, seconds = np.min(turns, 0).swapaxes(0, 1)
    is_alike = (gaps <= CLOSED).all(0) if method == "BranchAndBound" else slice(None)
    theirs, ours = seconds[:, is_alike].sum(1)
    cells = (f"{(own <= CLOSED).sum()}, {own.mean():.2g}" for own in gaps)
    return f"{suite} ({gaps.shape[1]})", method, *cells, f"{theirs:.2f}", f"{ours:.2f}", f"{ours / theirs:.2f}"


def main():
    options = arguments(
        __doc__, other=("", "the other clone"), seconds=(1.0, "for each query"), turns=(2, "for each clone")
    )
    if not options.other:
        raise SystemExit("--other must name another clone of jaxcredal")
    jobs = [("CREPO", "CUB"), ("CREPO", "CUBMax"), ("CREPO", "CLB"), *((suite, "BranchAndBound") for suite in SUITES)]
    print_table(
        ["Suite", "Solver", "The other", "This one", "Its seconds", "Ours", "Ratio"],
        (row(options, *job) for job in jobs),
    )


if __name__ == "__main__":
    main()
