"""The tightness theorem: the bound under an order is the optimum of the maximal enrichment for that order."""

import itertools

import numpy as np
import pytest

import jaxcredal as jc

from .. import oracle
from . import support


def cases(wanted):
    """Small networks with an order, in which the enrichment has more networks but few enough to enumerate."""
    for seed in itertools.count():
        rng = np.random.default_rng(seed)
        model = oracle.random_model(seed, ("interval",), size=4, zeros=0.05, most_networks=16)
        order = support.random_order(model.network, rng)
        enriched = support.enriched(model, order)
        if support.count(model) < support.count(enriched) <= 2000:
            yield model, order, enriched, rng
            if not (wanted := wanted - 1):
                return


def test_the_bound_is_the_optimum_of_the_maximal_enrichment():
    loose = 0
    for model, order, enriched, rng in cases(40):
        network, solver = model.network, jc.CUB(order)
        circuit, joints, own_joints = jc.compile(network, order), oracle.joints(*enriched), oracle.joints(*model)
        rule = rng.integers(2, size=[len(network.states(name)) for name in order[1:]])
        for event in [oracle.random_event(network, rng) for _ in range(3)]:
            truths = support.extremes(joints, oracle.indicator(network, event))
            found = [ask(network, event, solver=solver).guaranteed for ask in (jc.min_probability, jc.max_probability)]
            assert found == pytest.approx(truths, abs=1e-11)
            x = circuit.encode(event)
            assert (circuit.lower(x), circuit.upper(x)) == pytest.approx(truths, abs=1e-11)

        # A decision ties variables together, and that is where the enrichment gains.
        values = oracle.spread(network, order[1:], rule)
        truth = support.extremes(joints, values)[1]
        decided = network.with_decision("D", order[1:], rule)
        bound = jc.max_probability(decided, {"D": "1"}, solver=jc.CUB([*order, "D"])).upper
        assert bound == pytest.approx(truth, abs=1e-11)
        support.assert_exact(jc.max_expectation(enriched.network, order[1:], rule), truth)
        loose += truth > support.extremes(own_joints, values)[1] + 1e-6
    assert loose >= 5


def test_the_treatment_example_is_loose_by_what_the_enrichment_gains():
    network, event = jc.load("example:treatment"), {"S": "s3", "T": "0"}
    assert jc.max_probability(network, event, solver=jc.CUB(list("SRVT"))).upper == pytest.approx(0.07)
    support.assert_exact(jc.max_probability(network.enrich_maximally(list("SRVT")), event), 0.07)
    support.assert_exact(jc.max_probability(network, event), 0.05)
