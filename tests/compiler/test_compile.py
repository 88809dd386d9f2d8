"""Orders, sizes and refusals."""

import tracemalloc

import pytest

import jaxcredal as jc


@pytest.mark.parametrize(
    ("order", "cause"),
    [
        (list("RSVT"), "'R' comes before its parent 'S'"),
        (list("SRT"), "leaves out 'V'"),
        (list("SRVTT"), "twice"),
        (["S", "R", "v", "T"], "Did you mean 'V'"),
        ("SRVT", "list of variable names"),
    ],
)
def test_bad_orders_are_refused(order, cause):
    network = jc.load("example:treatment")
    with pytest.raises(jc.QueryError, match=cause):
        jc.compile(network, order)
    with pytest.raises(jc.QueryError, match=cause):
        jc.max_probability(network, {"T": "0"}, solver=jc.CUB(order))


@pytest.mark.parametrize("limit", [0, -1, float("nan"), "1GB", True])
def test_bad_memory_limits_are_refused(limit):
    with pytest.raises(jc.QueryError, match="memory_limit"):
        jc.compile(jc.load("example:treatment"), memory_limit=limit)


@pytest.mark.parametrize(
    ("name", "most"), [("alarm", 1.7e3), ("hepar2", 5.6e3), ("insurance", 9e4), ("pathfinder", 2.2e5)]
)
def test_the_chosen_order_is_small(shared, name, most):
    assert jc.compile(jc.load(shared / "networks" / f"{name}.bif.gz").perturb(0.1)).edges <= most


@pytest.mark.parametrize(("name", "limit"), [("water", 1e7), ("munin1", None)])
def test_a_large_circuit_is_refused_before_it_is_allocated(shared, name, limit):
    network = jc.load(shared / "networks" / f"{name}.bif.gz").perturb(0.1)
    tracemalloc.start()
    with pytest.raises(jc.MemoryLimitError, match=r"edges.*memory limit"):
        jc.compile(network, memory_limit=limit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7


def test_one_event_needs_only_its_ancestors(shared):
    network = jc.load(shared / "networks" / "munin1.bif.gz").perturb(0.1)
    root = next(name for name in network.variables if not network.parents(name))
    bracket = jc.max_probability(network, {root: network.states(root)[0]}, solver=jc.CUB(memory_limit=1e6))
    assert bracket.exact and not bracket.relaxed
    assert bracket.upper == pytest.approx(network.sets[root].upper[0])
