"""Interventions, mixed with other uncertainty, against every deterministic mechanism in turn."""

import math

import numpy as np
import pytest

import jaxcredal as jc

from .. import oracle
from . import support


def intervened(seed, structural):
    """A classifier in a network where one variable is free; the first draw that is small enough to enumerate."""
    rng = np.random.default_rng([seed, structural])
    while True:
        model = oracle.random_model(rng.integers(2**32), ("interval",), size=4, most_networks=8, decisions=0)
        network = model.network
        order = support.random_order(network, rng)
        place = rng.integers(4)
        free, (label, *features) = order[place], rng.permutation(order).tolist()
        added = [name for name in order[:place] if name not in network.parents(free)] if structural else []
        rows = math.prod(len(network.states(name)) for name in (*network.parents(free), *added))
        states, classes = len(network.states(free)), network.states(label)
        if min(states, len(classes)) > 1 and states**rows <= 300 and (added or not structural):
            break
    labels = rng.integers(len(classes), size=[len(network.states(feature)) for feature in features])
    vertices = support.with_table(model, "D", features, lambda x: labels[tuple(x)], classes).vertices
    network = network.with_decision("D", features, labels, states=classes).intervene([free], parents={free: added})
    assert network.parents(free) == (*model.network.parents(free), *added)
    return oracle.Model(network, vertices | {free: [list(np.eye(states))] * rows}), label, rng


@pytest.mark.parametrize("structural", [False, True])
@pytest.mark.parametrize("seed", range(15))
def test_against_enumeration(seed, structural):
    model, label, rng = intervened(seed, structural)
    network, joints = model.network, oracle.joints(*model)
    wrong, is_wrong = jc.differs("D", label), support.differing(network, "D", label)
    some = oracle.random_event(network, rng, 2)
    is_some = oracle.indicator(network, some)
    for event, given, values, evidence in [
        (wrong, None, is_wrong, 1),
        (some, None, is_some, 1),
        (wrong, some, is_wrong, is_some),
    ]:
        truths = support.extremes(joints, values, evidence)
        for ask, truth in zip((jc.min_probability, jc.max_probability), truths or (), strict=False):
            bracket = ask(network, event, given)
            support.assert_exact(bracket, truth)
            assert network.contains(bracket.witness)
    circuit, (least, most) = jc.compile(network), support.extremes(joints, is_some)
    assert circuit.lower(circuit.encode(some)) <= least + 1e-15 and circuit.upper(circuit.encode(some)) >= most - 1e-15


def test_a_further_parent_gives_an_intervention_more_power():
    coin = [0.5, 0.5]
    network = jc.CredalNetwork([jc.Variable("Y", ["0", "1"], coin), jc.Variable("X", ["0", "1"], coin)])
    network, wrong = network.with_decision("D", ["X"], [0, 1]), jc.differs("D", "Y")
    support.assert_exact(jc.max_probability(network.intervene(["X"]), wrong), 0.5)
    support.assert_exact(jc.max_probability(network.intervene(["X"], parents={"X": ["Y"]}), wrong), 1)
    with pytest.raises(jc.ModelError, match="cycle"):
        network.intervene(["X"], parents={"X": ["D"]})
