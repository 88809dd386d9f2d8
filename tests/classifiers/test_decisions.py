"""A decision node against the same rule written out as a table, and both against enumeration."""

import numpy as np
import pytest

import jaxcredal as jc

from .. import oracle
from . import support

BOUNDERS = [jc.CUB(), jc.CUBMax(orders=3), jc.CLB()]


def decided_twice(seed):
    """Two decisions about one label, the second of which reads the first; with nodes, and with plain tables."""
    model, rng = oracle.random_model(seed, ("interval",), size=4, most_networks=200), np.random.default_rng(seed)
    network = model.network
    label, *others = sorted(network.variables, key=lambda name: len(network.states(name)) < 2)
    for name, features in (("D", others), ("E", ["D", others[-1]])):
        states = rng.permutation(network.states(label)).tolist()  # `differs` must go by name.
        labels = rng.integers(len(states), size=[len(network.states(feature)) for feature in features])
        network = network.with_decision(name, features, labels, states=states)
        model = support.with_table(model, name, features, lambda x, labels=labels: labels[tuple(x)], states)
    return network, model, label, rng


def check(network, model, joints, event, given, values, evidence, solvers=BOUNDERS):
    truths = support.extremes(joints, values, evidence)
    if truths is None:
        with pytest.raises(jc.ImpossibleEvidenceError):
            jc.max_probability(network, event, given)
        return
    for ask, truth in zip((jc.min_probability, jc.max_probability), truths, strict=True):
        bracket = ask(network, event, given)
        support.assert_exact(bracket, truth)
        support.assert_exact(ask(model.network, event, given), truth)
        assert network.contains(bracket.witness)
        reached = oracle.joints(bracket.witness, oracle.precise_vertices(bracket.witness))
        assert support.extremes(reached, values, evidence)[0] == pytest.approx(bracket.attained, abs=1e-10)
        for solver in solvers:
            bracket = ask(network, event, given, solver)
            assert bracket.lower - 1e-13 <= truth <= bracket.upper + 1e-13


@pytest.mark.parametrize("seed", range(10))
def test_every_kind_of_query(seed):
    network, model, label, rng = decided_twice(seed)
    joints = oracle.joints(*model)
    some, other = oracle.random_event(network, rng, 2), oracle.random_event(network, rng, 1)
    answer = {"E": network.states("E")[0]}
    wrong, apart = jc.differs("D", label), jc.differs("E", "D")
    is_some, is_other, is_answer = (oracle.indicator(network, event) for event in (some, other, answer))
    is_wrong, is_apart = support.differing(network, "D", label), support.differing(network, "E", "D")
    for event, given, values, evidence in [
        (answer, None, is_answer, 1),
        (some, answer, is_some, is_answer),
        (wrong, None, is_wrong, 1),
        (wrong & some, None, is_wrong * is_some, 1),
        (wrong & apart, None, is_wrong * is_apart, 1),
        (wrong, other, is_wrong, is_other),
        (some, wrong, is_some, is_wrong),
        (wrong, apart & other, is_wrong, is_apart * is_other),
        (wrong, wrong, is_wrong, is_wrong),
    ]:
        check(network, model, joints, event, given, values, evidence, [BOUNDERS[rng.integers(3)]])

    variables = [label, "D", "E"]
    costs = rng.integers(-9, 10, [len(network.states(name)) for name in variables])
    for given, evidence in ((None, 1), (apart, is_apart)):
        truths = support.extremes(joints, oracle.spread(network, variables, costs), evidence)
        for ask, truth in zip((jc.min_expectation, jc.max_expectation), truths or (), strict=False):
            support.assert_exact(ask(network, variables, costs, given), truth)
            support.assert_exact(ask(model.network, variables, costs, given), truth)


def check_circuits(network, model, joints, events, order):
    circuit, plain = jc.compile(network, order), jc.compile(model.network, order)
    x = circuit.encode(events)
    least, most = np.transpose([support.extremes(joints, oracle.indicator(network, event)) for event in events])
    assert (circuit.lower(x) <= least + 1e-15).all() and (circuit.upper(x) >= most - 1e-15).all()
    np.testing.assert_allclose([circuit.lower(x), circuit.upper(x)], [plain.lower(x), plain.upper(x)], atol=1e-11)
    nominal = network.nominal()
    joint = oracle.joints(nominal, oracle.precise_vertices(nominal))
    truths = [(joint * oracle.indicator(network, event)).sum() for event in events]
    tables = {name: nominal.table(name) for name in circuit.sets}
    np.testing.assert_allclose(circuit.evaluate(tables, x), truths, atol=1e-13)
    return circuit


@pytest.mark.parametrize("seed", range(10))
def test_circuits(seed):
    network, model, _, rng = decided_twice(seed)
    events = [oracle.random_event(network, rng) for _ in range(20)]
    check_circuits(network, model, oracle.joints(*model), events, support.random_order(network, rng))


def test_a_rule_that_is_folded_into_the_structure():
    rng, features = np.random.default_rng(0), [f"X{i}" for i in range(9)]
    variables = [jc.Variable("Y", ["no", "yes"], jc.Interval([0.25, 0.5], [0.5, 0.75]))]
    vertices = {"Y": [[[0.25, 0.75], [0.5, 0.5]]]}
    for place, name in enumerate(features):
        first = rng.uniform(0.1, 0.7, 2)
        ends = np.stack([first, first + 0.2 * (place in (2, 7))], 1)
        limits = jc.Interval(np.stack([ends[:, 0], 1 - ends[:, 1]], 1), np.stack([ends[:, 1], 1 - ends[:, 0]], 1))
        variables.append(jc.Variable(name, ["0", "1"], limits, [f"X{place - 1}" if place % 2 else "Y"]))
        vertices[name] = [[[p, 1 - p] for p in sorted(set(row))] for row in ends]
    model, weights = oracle.Model(jc.CredalNetwork(variables), vertices), rng.integers(-3, 4, 9)
    network = model.network
    for name, reads, rule in (("D", features, lambda x: x @ weights > 0), ("E", ["D", "X2"], lambda x: x[0] ^ x[1])):
        network = network.with_decision(name, reads, rule, states=["no", "yes"])
        model = support.with_table(model, name, reads, rule, ["no", "yes"])

    joints, wrong, is_wrong = oracle.joints(*model), jc.differs("D", "Y"), support.differing(network, "D", "Y")
    is_answer, is_seen = oracle.indicator(network, {"E": "yes"}), oracle.indicator(network, {"X7": "1"})
    check(network, model, joints, wrong, None, is_wrong, 1)
    check(network, model, joints, wrong & {"E": "yes"}, {"X7": "1"}, is_wrong * is_answer, is_seen)
    check(network, model, joints, {"X7": "1"}, wrong, is_seen, is_wrong)
    events = [oracle.random_event(network, rng) | {"D": str(rng.choice(["no", "yes"]))} for _ in range(20)]
    circuit = check_circuits(network, model, joints, events, support.random_order(network, rng))
    assert "D" not in circuit.sets and "E" in circuit.sets


def test_twenty_binary_features():
    """The features are independent given the label and the rule is a vote, so the worst case lowers each accuracy."""
    accuracies, features = np.linspace(0.6, 0.8, 20), [f"X{i}" for i in range(20)]
    variables = [
        jc.Variable(n, ["0", "1"], [[p, 1 - p], [1 - p, p]], ["Y"]) for n, p in zip(features, accuracies, strict=True)
    ]
    network = jc.CredalNetwork([jc.Variable("Y", ["0", "1"], [0.7, 0.3]), *variables])
    network = network.contaminate(0.1, variables=features).with_decision("D", features, lambda x: x.sum() > 10)
    correct = np.ones(1)
    for accuracy in 0.9 * accuracies:
        correct = np.convolve(correct, [1 - accuracy, accuracy])
    false_alarm, miss = correct[:10].sum(), correct[:11].sum()

    support.assert_exact(jc.max_probability(network, jc.differs("D", "Y")), 0.7 * false_alarm + 0.3 * miss)
    support.assert_exact(jc.max_probability(network, {"D": "0"}, {"Y": "1"}), miss)
    circuit = jc.compile(network)
    bounds = circuit.upper(circuit.encode([{"D": "1", "Y": "0"}, {"D": "0", "Y": "1"}]))
    np.testing.assert_allclose(bounds, [0.7 * false_alarm, 0.3 * miss], atol=1e-11)
    assert circuit.edges < 5000
