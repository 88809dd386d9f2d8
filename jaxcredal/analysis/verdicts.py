"""From a bracket to a verdict on a claim."""

import math
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ..model.events import EventLike
from ..model.graph import ancestors
from ..model.network import CredalNetwork
from ..sets import CredalSet, Interval, Mixture
from ..sets.base import row_rounding
from ..solvers.base import Solver
from ..solvers.bracket import Bracket
from ..solvers.branch_and_bound import BranchAndBound, Interrupted
from ..solvers.optima import solve
from .claims import Claim, Expectation, Limit, Quantity
from .markup import tag

Verdict = Literal["proved", "refuted", "undecided"]

_MOST_DIGITS = 17
_TIE = 1e-9  # A gap that is this share of the limit is no longer a matter of searching.


class AnalysisInterrupted(Interrupted):
    """Ctrl-C during `certify`, `tolerance` or `explain`. `result` is what they return, from what was known so far."""

    def __init__(self, bracket: Bracket, result: Any) -> None:
        super().__init__(bracket)
        self.result = result


@dataclass(frozen=True, repr=False)
class Certificate:
    """The verdict on a claim, and the bracket that it rests on. It is true only if the claim is proved."""

    claim: Claim
    bracket: Bracket
    network: CredalNetwork = field(compare=False)

    @cached_property
    def verdict(self) -> Verdict:
        """Only the guaranteed end can prove the claim, and only the attained end can refute it."""
        if self.claim.is_met_by(self.bracket.guaranteed):
            return "proved"
        if self._is_passed:
            allowance = _rounding_of_sets(self.network, self.claim.quantity, self.bracket.attained)
            if self.claim.is_broken_by(self.bracket.attained - math.copysign(allowance, self._sign)):
                return "refuted"
        return "undecided"

    @property
    def witness(self) -> CredalNetwork:
        """The worst network that was found. If the claim is refuted, this one breaks it."""
        return self.bracket.witness

    @property
    def is_tie(self) -> bool:
        """Whether it is undecided because the worst case equals the limit, up to rounding and tolerance."""
        closed = self.bracket.exact or self.bracket.gap <= _TIE * abs(float(self.claim.limit))
        return self.verdict == "undecided" and (closed or self._is_passed)

    @property
    def ends(self) -> tuple[str, str]:
        """The guaranteed and the attained end, rounded outward, with digits enough to show the verdict."""
        limit = Decimal(str(float(self.claim.limit)))
        for digits in range(6, _MOST_DIGITS + 1):
            attained, guaranteed = self.bracket.rounded(digits)[:: self._sign]
            shows = {
                "proved": self._sign * Decimal(guaranteed).compare(limit) <= 0,
                "refuted": self._sign * Decimal(attained).compare(limit) > 0,
                "undecided": not self.is_tie or digits >= 12,
            }
            if shows[self.verdict]:
                break
        return guaranteed, attained

    @property
    def reason(self) -> str:
        """Why the verdict is what it is, and what to do about an undecided one."""
        guaranteed, attained = self.ends
        beyond, or_worse = ("above", "or more") if self.claim.sense == "max" else ("below", "or less")
        if self.verdict == "proved":
            return f"No network of the set gives a value {beyond} {guaranteed}."
        if self.verdict == "refuted":
            return f"One network of the set, the witness, gives {attained} {or_worse}."
        between = "between {} and {}".format(*(attained, guaranteed)[:: self._sign])
        if self.is_tie:
            return (
                f"The worst case is {between}: it equals the limit, up to rounding and the solver's tolerance. "
                f"More time will not help; a limit a little {beyond} it can be proved."
            )
        advice = "More memory and time" if self.bracket.relaxed else "The exact method, with more time,"
        return f"The worst case is {between}, and so is the limit. {advice} may decide it."

    @property
    def _sign(self) -> int:
        return 1 if self.claim.sense == "max" else -1

    @property
    def _is_passed(self) -> bool:
        return self.claim.is_broken_by(self.bracket.attained)

    def __bool__(self) -> bool:
        return self.verdict == "proved"

    def __str__(self) -> str:
        return f"{self.verdict.upper()}: {self.claim}\n{self.reason}"

    def __repr__(self) -> str:
        return f"Certificate({self.verdict}: {self.claim}, {self.bracket})"

    def _repr_html_(self) -> str:
        return str(tag("div", tag("p", tag("b", self.verdict.capitalize()), f": {self.claim}"), tag("p", self.reason)))


def certify(
    network: CredalNetwork,
    event: EventLike | Expectation,
    given: EventLike | None = None,
    solver: Solver | None = None,
    *,
    at_most: Limit | None = None,
    at_least: Limit | None = None,
) -> Certificate:
    """Prove or refute that `P(event | given)` is `at_most`, or `at_least`, a limit in every network of the set.

    The search stops as soon as the verdict is known, so the bracket may be wider than `max_probability` would leave it.
    """
    return decided(network, Claim.of(Quantity.of(event, given), at_most, at_least), solver)


def decided(network: CredalNetwork, claim: Claim, solver: Solver | None) -> Certificate:
    query = replace(claim.quantity.query(network, claim.sense), threshold=claim.threshold)
    solver = BranchAndBound() if solver is None else solver
    if isinstance(solver, BranchAndBound) and query.is_probability and solver.tolerance < math.inf:
        # A gap of 1e-9 would settle nothing about a limit of 1e-12.
        solver = replace(solver, tolerance=solver.tolerance * float(claim.limit))
    try:
        return Certificate(claim, solve(query, solver), network)
    except Interrupted as stop:
        raise AnalysisInterrupted(stop.bracket, Certificate(claim, stop.bracket, network)) from None


def seconds_of(solver: Solver | None) -> float:
    """A solver's time limit. Only the exact search has one."""
    solver = BranchAndBound() if solver is None else solver
    return solver.seconds if isinstance(solver, BranchAndBound) and solver.seconds is not None else math.inf


def limited(solver: Solver | None, seconds: float) -> Solver:
    """The solver with at most that much time, if it is one that goes by the time."""
    solver = BranchAndBound() if solver is None else solver
    return replace(solver, seconds=min(seconds, seconds_of(solver))) if isinstance(solver, BranchAndBound) else solver


def _rounding_of_sets(network: CredalNetwork, quantity: Quantity, value: float) -> float:
    """How much of a witness's `value` may be owed to the outward rounding of the sets' limits.

    `perturb` stores 0.2 - 0.1 as a little less than 0.1, and a witness that goes there must not refute "at least 0.1".
    A lower limit is off by a few roundings of the number that epsilon was taken from, which may be far larger than it.
    """
    relative = absolute = 0.0
    for variable in map(network.variable, ancestors(network.graph, quantity.variables)):
        for box in _boxes(variable.rows):
            rounding, positive = 4 * row_rounding(box.shape[-1]), box.lower > 0
            before = box.upper if variable.nominal is None else np.minimum(box.upper, 2 * variable.nominal)
            with np.errstate(over="ignore"):
                relative += rounding * float((before[positive] / box.lower[positive]).max(initial=1))
            absolute += rounding * float(box.upper.sum(-1).max())
    subject = quantity.subject
    largest = float(np.abs(np.asarray(subject.values, float)).max()) if isinstance(subject, Expectation) else None
    # A ratio's dividend and divisor can both be off; without one, no entry can do more than its absolute error.
    allowance = 2 * min(relative, 1) * (largest or abs(value))
    if not quantity.is_conditional:
        return min(allowance, 2 * absolute * (largest or 1))
    return allowance


def _boxes(rows: CredalSet) -> list[Interval]:
    if isinstance(rows, Mixture):
        return [box for part in rows.parts for box in _boxes(part)]
    return [rows] if isinstance(rows, Interval) else []
