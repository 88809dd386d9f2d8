"""What each engine earns: the default solver with one engine switched off at a time.

Each cell gives the queries closed to 1e-6, the mean gap, and the seconds. Where an engine took no step in a
query with everything on, that result is used again.

Usage: python -m benchmarks.engines ../shared
"""

import time

from jaxcredal.circuit import background
from jaxcredal.solvers.base import with_engines

from .common import arguments, print_table
from .suites import CLOSED, SUITES, gaps_of, solver_for

ENGINES = (
    *("local search", "tied tree", "face tree", "ladder", "hull elimination", "table orders"),
    *("polytree", "pairwise odds"),
    *("table passes", "table climb", "tied tables", "entry limits", "reduction"),
)


def cell(suite, brackets):
    gaps, seconds = gaps_of(suite, brackets), sum(each.statistics.seconds for each in brackets)
    return f"{(gaps <= CLOSED).sum()}, {gaps.mean():.2g}, {seconds:.1f} s"


def warm_up(asked, solver):
    """Have the kernels compiled, so that the compiler's thread slows no later query."""
    for ask in asked:
        ask(solver)
    while background.is_compiling():
        time.sleep(0.1)


def main():
    options = arguments(__doc__, seconds=(1.0, "for each query"), only=("", "run one suite", *SUITES))
    columns = {}
    for suite in [options.only] if options.only else SUITES:
        asked, solver = list(SUITES[suite](options.shared)), solver_for(suite, options.seconds)
        warm_up(asked, solver)
        whole = [ask(solver) for ask in asked]
        column = columns[f"{suite} ({len(asked)})"] = [cell(suite, whole)]
        for engine in ENGINES:
            ran = [engine in each.statistics.engines and each.statistics.engines[engine].steps for each in whole]
            without = with_engines(solver, without=[engine])
            found = [ask(without) if has_run else old for ask, has_run, old in zip(asked, ran, whole, strict=True)]
            column.append(cell(suite, found) if any(ran) else "not used")
    print_table(["Switched off", *columns], zip(["nothing", *ENGINES], *columns.values(), strict=True))


if __name__ == "__main__":
    main()
