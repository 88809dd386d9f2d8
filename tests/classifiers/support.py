"""Operations on the oracle's models, done on its own lists of vertices."""

import itertools
import math

import numpy as np

import jaxcredal as jc

from .. import oracle


def count(model):
    """How many vertex networks there are."""
    return math.prod(len(row) for rows in model.vertices.values() for row in rows)


def random_order(network, rng):
    order = []
    while len(order) < len(network.variables):
        ready = [v for v in network.variables if v not in order and set(network.parents(v)) <= set(order)]
        order.append(ready[rng.integers(len(ready))])
    return order


def enriched(model, order):
    """The maximal enrichment. Added parents come last, so each row is repeated in place."""
    network, vertices = model.network.enrich_maximally(order), {}
    for place, name in enumerate(order):
        own = model.network.parents(name)
        added = () if model.network.variable(name).decision else tuple(v for v in order[:place] if v not in own)
        assert network.parents(name) == own + added
        copies = math.prod(len(network.states(parent)) for parent in added)
        vertices[name] = [row for row in model.vertices[name] for _ in range(copies)]
    return oracle.Model(network, vertices)


def with_table(model, name, features, rule, states):
    """The model with a rule written out as an ordinary table of zeros and ones."""
    network = model.network
    sizes = [len(network.states(feature)) for feature in features]
    rows = np.eye(len(states))[[int(rule(np.array(x))) for x in itertools.product(*map(range, sizes))]]
    variable = jc.Variable(name, states, rows.reshape(*sizes, -1), features)
    network = jc.CredalNetwork([*map(network.variable, network.variables), variable])
    return oracle.Model(network, model.vertices | {name: [[row] for row in rows]})


def differing(network, first, second):
    """`differs` as a table over all the variables."""
    table = [[int(mine != other) for other in network.states(second)] for mine in network.states(first)]
    return oracle.spread(network, [first, second], table)


def extremes(joints, values, evidence=1):
    """The least and the greatest `E[values | evidence]`, both given as tables, or nothing if that is impossible."""
    weights = (joints * evidence).reshape(len(joints), -1)
    mass = weights.sum(1)
    found = (weights @ values.ravel())[mass > 0] / mass[mass > 0]
    return (found.min(), found.max()) if len(found) else None


def assert_exact(bracket, truth):
    assert bracket.lower - 1e-13 <= truth <= bracket.upper + 1e-13
    assert bracket.gap <= 1e-8
