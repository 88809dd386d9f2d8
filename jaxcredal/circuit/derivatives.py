"""How a sum node's value depends on its parameters, given its choice.

Edges lie along the first axis. The arrays returned follow one another in the parameters' order; any others are zero.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array


def hull_derivatives(edges: Array, chosen: Array, vertices: int) -> list[Array]:
    """Only the chosen vertex matters."""
    places = jnp.arange(vertices, dtype=chosen.dtype).reshape(-1, *(1,) * edges.ndim)
    return [jnp.where(places == chosen, edges, 0).reshape(-1, *edges.shape[1:])]


def box_derivatives(edges: Array, left: Array, room: Array, add_up: Callable[[Array], Array]) -> list[Array]:
    """`left` is the mass not yet shared out when an edge's turn comes. More room for one edge takes from the last."""
    full = left > room
    last = add_up(jnp.where((left > 0) & ~full, edges, 0))[None]
    return [edges, jnp.where(full, edges - last, 0), last]
