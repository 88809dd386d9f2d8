"""The compiled circuit of a credal network."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import EnvelopeError, ModelError, QueryError
from ..model.events import EventLike
from ..sets import CredalSet, Deterministic, Interval, Point
from . import lowering
from .host import HostPasses
from .layout import Place, filled_banks, pieces_of, read_back
from .lowering import Bank
from .methods import quick_method
from .numbers import Numbers
from .outline import Outline
from .program import Program
from .rounding import Margin
from .transforms import is_tracing, traced_pass


class Circuit(eqx.Module):
    """A sum-product circuit that bounds the probability of every conjunction. Build one with `compile`.

    Under a JAX trace its methods give JAX arrays in the trace's precision, and are sound in it. Otherwise they give
    NumPy float64. Indicators, as `encode` makes them, may be any numbers from 0 to 1.
    """

    _program: Program
    _banks: tuple[Bank, ...]
    _rules: dict[str, Deterministic]
    """Decision nodes that are part of the structure, and so cannot be swapped."""
    _stamp: Any
    """The outline's stamp, or zero once traced sets were outside the envelope."""
    _outline: Outline = eqx.field(static=True)

    @property
    def edges(self) -> int:
        """The number of edges that leave sum nodes."""
        return self._program.edges

    @property
    def order(self) -> tuple[str, ...]:
        """The order that the circuit follows, parents first."""
        return self._outline.order

    @property
    def indicators(self) -> tuple[tuple[str, str], ...]:
        """The variable and the state that each indicator stands for."""
        return tuple((name, state) for name, states in self._outline.states for state in states)

    @property
    def sets(self) -> dict[str, CredalSet]:
        """The credal sets that can be swapped, by variable: all but those of large decision nodes."""
        return {name: read_back(place, self._banks) for name, place in self._outline.places}

    def encode(self, events: EventLike | Iterable[Any]) -> NDArray[np.float64]:
        """Indicators, (..., n), for one conjunction or for nested lists of them."""
        return self._outline.encode(events)

    @quick_method
    def upper(self, x: ArrayLike) -> Any:
        """A guaranteed upper bound on each event's probability, in every network of the set."""
        return _bound(self, x, 1, logarithm=False)

    @quick_method
    def lower(self, x: ArrayLike) -> Any:
        """A guaranteed lower bound on each event's probability."""
        return _bound(self, x, -1, logarithm=False)

    @quick_method
    def log_upper(self, x: ArrayLike) -> Any:
        """A guaranteed upper bound on the natural logarithm of each probability. It cannot underflow."""
        return _bound(self, x, 1, logarithm=True)

    @quick_method
    def log_lower(self, x: ArrayLike) -> Any:
        """A guaranteed lower bound on the natural logarithm of each probability."""
        return _bound(self, x, -1, logarithm=True)

    def evaluate(self, tables: Mapping[str, ArrayLike], x: ArrayLike) -> Any:
        """Ordinary inference at these tables, taken as they are. Precise variables may be left out."""
        for name, place in self._outline.places:
            if name not in tables and place.kind is not Point:
                raise QueryError(f"evaluate needs a table for {name!r}, whose rows are not precise")
        chosen = self._replaced({name: Point(table) for name, table in tables.items()})
        x = _indicators(self, x)
        xp = jnp if _is_traced(chosen._banks) else np
        blocks = [
            lowering.precise(xp, shape.op, bank.lower if isinstance(bank, Interval) else bank.points[:, 0])
            for shape, bank in zip(self._outline.banks, chosen._banks, strict=True)
        ]
        fits = chosen._fits()
        if not is_tracing():
            parameters = lowering.flattened(np, blocks, self._program.parameters, self._dtype())
            values = HostPasses(self._program, parameters, 0)(x.reshape(-1, x.shape[-1]), 1, False).mantissa
            return values.reshape(x.shape[:-1])[()]
        parameters = lowering.flattened(
            xp, blocks, self._program.parameters, jax.dtypes.canonicalize_dtype(self._dtype())
        )
        return jnp.where(fits, self._traced(parameters, x, 1, False, 0).mantissa, jnp.nan)

    def with_sets(self, sets: Mapping[str, CredalSet]) -> "Circuit":
        """The circuit with other sets for some or all variables. Nothing is compiled again.

        Each set must be of the kind that the circuit was compiled with, or precise. Under a trace, rows that are no
        credal sets make every bound 0 or 1; otherwise they raise an error.
        """
        if not isinstance(sets, Mapping):
            raise ModelError("with_sets takes a mapping from variables to sets, as `circuit.sets` is")
        checked = {}
        for name, given in sets.items():
            rows = given if isinstance(given, CredalSet) else Point(given)
            try:
                checked[name] = rows if _is_traced(rows) else rows.checked()
            except ModelError as error:
                raise ModelError(f"variable {name!r}: {error}") from None
        return self._replaced(checked)

    def with_table(self, variable: str, table: ArrayLike) -> "Circuit":
        """The circuit with a precise table, (parent states..., own states), for one variable."""
        return self.with_sets({variable: Point(table)})

    def _replaced(self, sets: Mapping[str, CredalSet]) -> "Circuit":
        xp = jnp if _is_traced((dict(sets), self._banks)) else np
        pieces: list[tuple[Place, tuple[Any, ...]]] = []
        stamp = self._stamp
        for name, rows in sets.items():
            self._outline.check(name)
            if name in self._rules:
                stamp = stamp * _same_rule(name, self._rules[name], rows)
            else:
                pieces.extend(pieces_of(xp, name, self._outline.place_of[name], rows))
        banks = filled_banks(xp, self._outline.banks, pieces, self._banks)
        return Circuit(self._program, banks, self._rules, stamp, self._outline)

    def _fits(self) -> Any:
        fits = self._stamp == self._outline.stamp
        if not _is_traced(fits) and not fits:
            raise EnvelopeError("these arrays belong to a circuit of another network, order, decision rule or version")
        return fits

    def _lowered(self, dtype: Any) -> tuple[Any, Any]:
        xp: Any = jnp if _is_traced(self._banks) else np
        banks = jax.tree.map(lambda array: xp.asarray(array, float), self._banks)
        with np.errstate(all="ignore"):
            blocks = [lowering.outward(xp, bank, dtype) for bank in banks]
            valid = self._fits() & lowering.are_valid(xp, banks)
            return lowering.flattened(xp, blocks, self._program.parameters, dtype), valid

    def _dtype(self) -> np.dtype[Any]:
        """Sets that JAX has cast to float32 carry its rounding, so they are used with its margins."""
        cast = any(leaf.dtype != np.float64 for leaf in jax.tree.leaves(self._banks))
        return np.dtype(np.float32 if cast else self._outline.dtype)

    def _traced(self, parameters: Any, x: Any, sense: int, scaled: bool, dust: float) -> Numbers:
        rows = jnp.asarray(x, parameters.dtype).reshape(-1, x.shape[-1])
        roots = traced_pass(
            self._program,
            jnp.asarray(parameters),
            rows if len(rows) else jnp.ones((1, x.shape[-1]), rows.dtype),
            sense,
            scaled,
            dust,
        )
        return roots.map(lambda array: array[: len(rows)].reshape(x.shape[:-1]))

    def __hash__(self) -> int:
        """Arrays have no hash, but `jax.jit(circuit.evaluate)` needs one."""
        return id(self)

    def __repr__(self) -> str:
        return f"Circuit({len(self._outline.states)} variables, {self.edges:,} edges)"


# These three are on the path of every query, where binding a method would be a large part of the cost.
def _indicators(circuit: Circuit, x: Any) -> Any:
    try:
        x = x if isinstance(x, jax.core.Tracer) else np.asarray(x)
    except jax.errors.TracerArrayConversionError:
        x = jnp.asarray(x)
    if x.shape[-1:] != (circuit._program.inputs,) or x.dtype.kind in "OUS":
        raise QueryError(f"expected indicators of shape (..., {circuit._program.inputs}), as `encode` makes them")
    return x


def _bound(circuit: Circuit, x: Any, sense: int, logarithm: bool) -> Any:
    x = _indicators(circuit, x)
    prepared = None if is_tracing() else _prepared(circuit)
    xp: Any = np if prepared else jnp
    if prepared:
        run, margin, valid = prepared
        root = run(x.reshape(-1, x.shape[-1]), sense, logarithm)
    else:
        dtype = jax.dtypes.canonicalize_dtype(circuit._dtype())
        parameters, valid = circuit._lowered(dtype)
        root = circuit._traced(parameters, x, sense, logarithm, lowering.dust_in(parameters, dtype))
        margin = Margin.of(circuit._program, dtype)
    if logarithm:
        bound, trivial = margin.log(xp, root, sense), (0 if sense > 0 else -math.inf)
    else:
        bound, trivial = (margin.upper(xp, root), 1) if sense > 0 else (margin.lower(xp, root), 0)
    # NaN comes only from NaN indicators, about which nothing is known.
    return xp.where(valid & (root.mantissa == root.mantissa), bound, trivial).reshape(x.shape[:-1])[()]


def _prepared(circuit: Circuit) -> tuple[HostPasses, Margin, bool] | None:
    """What a call from NumPy needs, or nothing if the circuit is being traced."""
    parts = (circuit._program, circuit._banks, circuit._stamp)
    known = circuit._outline.prepared.get("last")
    if known is None or any(old is not new for old, new in zip(known[0], parts, strict=True)):
        if _is_traced(parts):
            return None
        dtype = circuit._dtype()
        parameters, valid = circuit._lowered(dtype)
        run = HostPasses(circuit._program, parameters, lowering.dust_in(parameters, dtype))
        known = circuit._outline.prepared["last"] = parts, (run, Margin.of(circuit._program, dtype), bool(valid))
    prepared: tuple[HostPasses, Margin, bool] = known[1]
    return prepared


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _same_rule(name: str, rule: Deterministic, rows: CredalSet) -> Any:
    """Whether `rows` is the rule that was compiled in. Where that can be known at once, anything else is an error."""
    if _is_traced((rule, rows)):
        if isinstance(rows, Deterministic) and jax.tree.map(np.shape, rows.levels) == jax.tree.map(
            np.shape, rule.levels
        ):
            return jnp.array([(a == b).all() for a, b in zip(rule.levels, rows.levels, strict=True)]).all()
    elif rows.shape == rule.shape:
        if isinstance(rows, Deterministic) and np.array_equal(rows.labels(), rule.labels()):
            return True
        if isinstance(rows, Point) and np.array_equal(rows.probabilities, rule.centre()):
            return True
    raise EnvelopeError(
        f"the rule of {name!r} is part of this circuit's structure. To swap tables, compile a network in which it is "
        "a stochastic decision node."
    )
