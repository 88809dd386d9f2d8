"""Hard conditionals: wide sets, and two to eight observed variables whose states are drawn from the network.

Usage: python -m benchmarks.conditionals ../shared
"""

from functools import partial

import numpy as np

import jaxcredal as jc

from .common import arguments, print_table, sampled

NETWORKS = "child,alarm,win95pts,hepar2,insurance,hailfinder,water,andes"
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


def row(shared, name, seconds):
    asked = list(queries(jc.load(shared / "networks" / f"{name}.bif.gz"), np.random.default_rng(0)))
    first = np.array([ask(jc.CUB()).gap for ask in asked])
    gaps = np.array([ask(jc.BranchAndBound(seconds, progress=False)).gap for ask in asked])
    figures = (f"{figure:.2g}" for figure in (first.mean(), gaps.mean(), gaps.max()))
    return [name, f"{(gaps <= 1e-6).sum()} of {len(gaps)}", *figures]


def main():
    options = arguments(__doc__, seconds=(2.0, "for each query"), networks=(NETWORKS, "which to ask"))
    rows = (row(options.shared, name, options.seconds) for name in options.networks.split(","))
    print_table(["Network", "Closed to 1e-6", "Mean gap of CUB", "Mean gap", "Widest gap"], rows)


if __name__ == "__main__":
    main()
