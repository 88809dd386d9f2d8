import pytest

from jaxcredal import CredalNetwork, Variable


@pytest.fixture
def net():
    """A -> B -> C, with unequal numbers of states and some zeros."""
    return CredalNetwork(
        [
            Variable("A", ["no", "yes"], [0.3, 0.7]),
            Variable("B", ["low", "mid", "high"], [[0.1, 0.9, 0], [0.25, 0.05, 0.7]], ["A"]),
            Variable("C", ["yes", "no"], [[1, 0], [0.4, 0.6], [0.2, 0.8]], ["B"]),
        ]
    )
