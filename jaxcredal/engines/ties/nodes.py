"""A node of the search is a set of live vertices, with a reference network among them."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .sweeps import Reference
from .verdicts import Bits
from .vertices import VertexList


class Nodes(NamedTuple):
    """These are some nodes, as lanes."""

    live: Bits
    reference: Reference

    @classmethod
    def root(cls, vertices: VertexList, reference: Int[np.ndarray, " rows"]) -> "Nodes":
        """Return the one node in which every vertex is live."""
        return cls(np.packbits(np.ones((1, len(vertices.row_of)), bool), axis=1), reference[None])

    def only(self, lanes: Any) -> "Nodes":
        """Return the nodes that an index or a mask selects."""
        return Nodes(self.live[lanes], self.reference[lanes])

    def blocks(self, lanes: int) -> list["Nodes"]:
        """Split the nodes into blocks of at most so many."""
        return [self.only(slice(start, start + lanes)) for start in range(0, len(self.live), lanes)]


def pack(vertices: VertexList, nodes: Nodes, estimates: Float[np.ndarray, " lanes"]) -> list[bytes]:
    """Return each node as an estimate of its bound, its bits, and its reference's vertices, numbered by row."""
    places = (nodes.reference - vertices.starts).astype(np.uint16, order="C")
    first = estimates.astype(float)[:, None].view(np.uint8)
    joined = np.ascontiguousarray(np.concatenate([first, nodes.live, places.view(np.uint8)], 1))
    packed: list[bytes] = joined.view(f"V{joined.shape[1]}").ravel().tolist()
    return packed


def unpack(vertices: VertexList, packed: Sequence[bytes]) -> Nodes:
    """Undo `pack`."""
    joined, split = np.frombuffer(b"".join(packed), np.uint8).reshape(len(packed), -1), -2 * len(vertices.starts)
    return Nodes(joined[:, 8:split], joined[:, split:].copy().view(np.uint16) + vertices.starts.astype(np.int32))


def estimates_of(packed: Iterable[bytes]) -> Float[np.ndarray, " lanes"]:
    """Return the estimates that were packed with the nodes."""
    return np.frombuffer(b"".join(node[:8] for node in packed))


def live_in_any(vertices: VertexList, live: Bits) -> Bool[np.ndarray, " vertices"]:
    """Tell which vertices are live in at least one lane."""
    return np.unpackbits(np.bitwise_or.reduce(live), count=len(vertices.row_of)).view(bool)


def cut(vertices: VertexList, nodes: Nodes, runners_up: Int[np.ndarray, " lanes"]) -> Nodes:
    """Cut each node in the row of its runner-up, which must be live and no twin of the reference's vertex.

    The first half of the children keep the row's other vertices, and the second half the reference's and its twins.
    """
    lanes, rows = np.arange(len(runners_up)), vertices.row_of[runners_up]
    counts = vertices.counts[rows, None]
    own = vertices.starts[rows, None] + np.minimum(np.arange(counts.max(initial=1)), counts - 1)
    is_twin = vertices.twins[own] == vertices.twins[nodes.reference[lanes, rows], None]
    marked = np.zeros((2, len(lanes), len(vertices.row_of)), bool)
    marked[:, lanes[:, None], own] = is_twin, ~is_twin
    reference = np.concatenate([nodes.reference] * 2)
    reference[lanes, rows] = runners_up
    return Nodes(np.concatenate(nodes.live & ~np.packbits(marked, axis=2)), reference)
