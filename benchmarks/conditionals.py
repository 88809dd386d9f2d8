"""Hard conditionals: wide sets, and two to eight observed variables whose states are drawn from the network.

A set has 48 queries. This checkout asks them twice in one process: the first time includes all the wait for its tied
kernels, which compile meanwhile. Another clone asks them once, and then again with more time where they stayed open.
It needs only one core, so the sets take one each.

Usage: python -m benchmarks.conditionals ../shared --other PATH_OF_THE_OTHER_CLONE
"""

import itertools
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

import jaxcredal as jc

from .common import CLOSED, HERE, arguments, in_checkout, print_table, sampled

NETWORKS = ("alarm", "hepar2", "insurance", "hailfinder", "water", "andes")
SEEDS = {"tuning": 0, "fresh": 31415}
OBSERVED = (2, 3, 5, 8)
WIDENINGS = (
    partial(jc.CredalNetwork.perturb, epsilon=0.05),
    partial(jc.CredalNetwork.contaminate, epsilon=0.05),
    partial(jc.CredalNetwork.perturb, epsilon=0.1),
    partial(jc.CredalNetwork.perturb, epsilon=0.05, keep_zeros=True),
)


def queries(nominal, rng):
    for widen in WIDENINGS:
        network = widen(nominal)
        for observed in OBSERVED:
            world, names = sampled(nominal, 1, rng), rng.choice(nominal.variables, 1 + observed, False).tolist()
            given = {name: nominal.states(name)[world[name][0]] for name in names}
            event = {names[0]: given.pop(names[0])}
            yield partial(rng.choice([jc.min_probability, jc.max_probability]), network, event, given)


def hard(shared, name, seed=0):
    """A network's eight queries, at epsilon 0.05 and at contamination 0.05."""
    return list(itertools.islice(queries(jc.load(f"{shared}/networks/{name}.bif.gz"), np.random.default_rng(seed)), 8))


def ends(shared, seed, first, second, only_open):
    """Return each query's bracket after `first` seconds, and after a new search of `second`."""
    asked = [ask for name in NETWORKS for ask in hard(shared, name, seed)]
    before = [ask(jc.BranchAndBound(first, progress=False)) for ask in asked]
    after = [
        old if only_open and old.gap <= CLOSED else ask(jc.BranchAndBound(second, progress=False))
        for ask, old in zip(asked, before, strict=True)
    ]
    return [[(each.lower, each.upper) for each in brackets] for brackets in (before, after)]


def cell(gaps):
    return f"{(gaps <= CLOSED).sum()}, {gaps.mean():.2g}, {gaps.max():.2g}"


def main():
    options = arguments(__doc__, other=("", "another clone"), seconds=(2.0, "for each query"), long=(30.0, "its more"))
    shared, short = str(options.shared), options.seconds
    runs = [in_checkout(HERE, ends, shared, seed, short, short, False) for seed in SEEDS.values()]
    columns = [f"New process, {short:g} s", f"{short:g} s"]
    if options.other:
        with ThreadPoolExecutor(len(SEEDS)) as pool:
            ask = partial(in_checkout, options.other, ends, shared)
            others = pool.map(lambda seed: ask(seed, short, options.long, True), SEEDS.values())
        runs = [ours + theirs for ours, theirs in zip(runs, others, strict=True)]
        columns += [f"Other, {short:g} s", f"Other, {options.long:g} s"]
    print("Each cell has the queries closed to 1e-6, the mean gap and the widest.\n")
    for title, brackets in zip(SEEDS, np.array(runs), strict=True):
        assert (brackets[..., 0].max(0) <= brackets[..., 1].min(0)).all(), "two brackets of one query do not overlap"
        gaps = brackets[..., 1] - brackets[..., 0]
        parts = [*zip(NETWORKS, np.split(gaps, len(NETWORKS), 1), strict=True), ("all", gaps)]
        print_table([title, *columns], ([name, *map(cell, own)] for name, own in parts))
        if options.other:
            print(
                f"Closed by the other in {short:g} s, but not here:", ((gaps[2] <= CLOSED) & (gaps[:2] > CLOSED)).sum(1)
            )


if __name__ == "__main__":
    main()
