"""The speed of the exact search: nodes a second beside another clone, time inside XLA, and large binary trees.

The other clone bounds a twentieth of the nodes that this one reached. Both leave out the time to compile.

Usage: python -m benchmarks.search ../shared --other PATH_OF_THE_OTHER_CLONE
"""

import threading
import time
from functools import partial

import numpy as np

import jaxcredal as jc

from .common import HERE, arguments, in_checkout, print_table
from .conditionals import OBSERVED, hard

QUERIES = [(name, OBSERVED.index(observed)) for name in ("hepar2", "insurance") for observed in (5, 8)]


def xla_seconds():
    """The processor time of the threads that are not Python's. They run XLA's programs, but do not dispatch them."""
    clocks = (time.pthread_getcpuclockid(thread.ident) for thread in threading.enumerate())
    return time.process_time() - sum(map(time.clock_gettime, clocks))


def timed(shared, seconds):
    """Return each search's nodes and seconds, and XLA's share of its processor time."""
    found = []
    for name, place in QUERIES:
        hard(shared, name)[place](jc.BranchAndBound(None, nodes=1_500, progress=False))  # This waits for the kernel.
    for name, place in QUERIES:
        ask, whole, inside = hard(shared, name)[place], time.process_time(), xla_seconds()
        statistics = ask(jc.BranchAndBound(seconds, progress=False)).statistics
        found.append((statistics.nodes, statistics.seconds, (xla_seconds() - inside) / (time.process_time() - whole)))
    return found


def seconds_for(shared, name, place, nodes):
    return hard(shared, name)[place](jc.BranchAndBound(None, nodes=nodes, progress=False)).history[-1].seconds


def observed_tree(size, states=("a", "b")):
    """The root's posterior at epsilon 0.01, with every leaf observed. A state keeps 0.6 to 0.9 from its parent's."""
    rng, count = np.random.default_rng(0), len(states)
    variables = [jc.Variable("V0", states, np.full(count, 1 / count))]
    for number, kept in enumerate(rng.uniform(0.6, 0.9, (size - 1, count, 1)), 1):
        rows = np.where(np.eye(count), kept, (1 - kept) / (count - 1))
        variables.append(jc.Variable(f"V{number}", states, rows, [f"V{(number - 1) // 2}"]))
    given = {f"V{number}": str(rng.choice(states)) for number in range(size // 2, size)}
    return partial(jc.max_probability, jc.CredalNetwork(variables).perturb(0.01), {"V0": "a"}, given)


def binary_tree(size):
    ask, started = observed_tree(size), time.perf_counter()
    bracket = ask(jc.BranchAndBound(progress=False))
    return f"{size:,}", f"{bracket.upper:.6f}", f"{bracket.gap:.0e}", f"{time.perf_counter() - started:.2f}"


def main():
    options = arguments(__doc__, other=("", "another clone"), seconds=(30.0, "for each search"))
    shared, rows = str(options.shared), []
    for (name, place), (nodes, seconds, in_xla) in zip(
        QUERIES, in_checkout(HERE, timed, shared, options.seconds), strict=True
    ):
        rows.append([name, OBSERVED[place], f"{seconds:.0f}", f"{in_xla:.0%}", f"{nodes / seconds:,.0f}"])
        if options.other:
            rate = nodes // 20 / in_checkout(options.other, seconds_for, shared, name, place, nodes // 20)
            rows[-1] += [f"{rate:,.0f}", f"{nodes / seconds / rate:.1f}"]
    print_table(["Network", "Observed", "Seconds", "In XLA", "Nodes a second", "The other's", "Ratio"], rows)
    print_table(["Variables", "Bound", "Gap", "Seconds"], map(binary_tree, (1_000, 10_000)))


if __name__ == "__main__":
    main()
