import numpy as np
import pytest

from jaxcredal import Deterministic, ModelError


@pytest.mark.parametrize(("shape", "states"), [((5,), 2), ((2, 3, 4), 3), ((3, 1, 2, 5), 2), ((600, 3), 1000)])
def test_a_diagram_gives_its_labels_and_has_no_two_equal_nodes(shape, states):
    labels = np.random.default_rng(0).integers(states, size=shape)
    diagram = Deterministic.from_labels(labels, states).checked()
    for setting in np.ndindex(shape):
        node = 0
        for level, state in zip(diagram.levels, setting, strict=True):
            node = level[node, state]
        assert node == labels[setting]
    for depth, level in enumerate(diagram.levels):
        assert len(level) == len(np.unique(labels.reshape(np.prod(shape[:depth], dtype=int), -1), axis=0))
    np.testing.assert_array_equal(diagram.labels(), labels)
    np.testing.assert_array_equal(diagram.centre(), np.eye(states)[labels])


def test_it_acts_as_a_point():
    diagram, table = Deterministic.from_labels([True, False], 2).checked(), [[0, 1], [1, 0]]
    for result in (diagram.maximise([1, 0]), diagram.project([0.5, 0.5]), *diagram.limits()):
        assert result.tolist() == table
    assert diagram.contains(table)
    assert not diagram.contains(table[::-1])
    assert diagram.map_rows(lambda rows: rows[0]).probabilities.tolist() == table[0]


@pytest.mark.parametrize("labels", [[[1, 0], [-1, 0]], [[0.5, 0], [0, 0]], [0, 2], [], ["a"]])
def test_labels_that_are_no_states_are_refused(labels):
    with pytest.raises(ModelError, match="integers from 0 to 1"):
        Deterministic.from_labels(labels, 2)


@pytest.mark.parametrize(
    ("levels", "states", "cause"),
    [
        ([], 2, "one level per parent"),
        ([[0, 1]], 2, "2-d array"),
        ([[[0, 1], [1, 0]]], 2, "one root"),
        ([[[0, 1]], [[0, 1]]], 2, "next level"),
        ([[[0, 1]]], ["a", "b"], "number of states"),
        ([[[0, 0]]] * 27, 2, "limit"),
    ],
)
def test_a_broken_diagram_is_refused(levels, states, cause):
    with pytest.raises(ModelError, match=cause):
        Deterministic(levels, states).checked()
