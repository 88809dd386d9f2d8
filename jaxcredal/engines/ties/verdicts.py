"""What a search needs to know of each node that was bounded."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from . import rules
from .arrays import namespace
from .bound import tied_bounds
from .sweeps import Limits, Reference, Sweeps

Bits = UInt8[Any, "lanes bytes"]
"""This has a bit for each vertex, as `numpy.packbits` orders them."""


class Verdicts(NamedTuple):
    """The first five fields are those of `TiedBounds`. The last three mean nothing if a lane keeps no vertex."""

    bound: Float[Any, " lanes"]
    reference: Float[Any, " lanes"]
    is_tight: Bool[Any, " lanes"]
    least_evidence: Float[Any, " lanes"]
    evidence: Float[Any, " lanes"]
    dropped: Float[Any, " lanes"]
    """This bounds the networks that have a vertex that was live and is not kept."""
    kept: Bits
    """These are the live vertices that may yet pass the target."""
    responses: Reference
    """These are the kept vertices that gain most on the reference's."""
    runners_up: Int[Any, "lanes rows"]
    """These are the best kept vertices that are no twins of those."""
    scores: Float[Any, "lanes rows"]
    """This estimates what cutting each row would gain. It is -inf if the row has no runner-up."""


Pending = Callable[[], Verdicts]
"""This waits for a kernel that has been started, and returns its verdicts. It may be called only once."""


def judge(
    sweeps: Sweeps,
    bits: Bits,
    reference: Reference,
    inputs: Float[Any, " classes"],
    target: Any,
    limits: Limits | None,
) -> Verdicts:
    """Bound each lane, layer by layer, and drop the vertices whose networks cannot pass the target."""
    xp, listed = namespace(bits), sweeps.vertices
    live = xp.unpackbits(bits, axis=1, count=len(listed.row_of)).astype(bool)
    tied = tied_bounds(sweeps, live, reference, inputs, limits)
    kept, gains = live & ~(tied.by_vertex <= target), xp.nan_to_num(tied.gains)
    responses = listed.best(xp.where(kept, gains, -np.inf))
    rivals = kept & (listed.twins != xp.take(listed.twins, responses).take(listed.row_of, 1))
    runners_up = listed.best(xp.where(rivals, gains, -np.inf))
    scores = xp.nan_to_num(rules.cut_score(tied.own_gap, tied.induced_gap))
    return Verdicts(
        tied.bound,
        tied.reference,
        tied.is_tight,
        tied.least_evidence,
        tied.evidence,
        xp.where(live & ~kept, tied.by_vertex, -np.inf).max(1),
        xp.packbits(kept, axis=1),
        responses,
        runners_up,
        xp.where(xp.take_along_axis(rivals, runners_up, 1), scores, -np.inf),
    )


def joined(parts: list[Verdicts]) -> Verdicts:
    """Return the verdicts of several blocks of lanes as one."""
    return Verdicts(*map(np.concatenate, zip(*parts, strict=True)))
