"""`circuit.upper` on 4,096 three-variable events at epsilon 0.1, against a scalar loop and against pyAgrum.

The scalar loop is compiled by numba, runs on one core, and reads the same program and parameters as the kernel.

Usage: python -m benchmarks.kernels ../shared
"""

import tempfile
from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import numba
import numpy as np

import jaxcredal as jc
from jaxcredal.circuit.program import FIRST_EDGE, FIRST_INPUT, FIRST_STEP, ONE, PARAMETERS, ROOT, SLOT, STEP_WORDS

from .common import arguments, best_times, print_table, random_events

PRODUCT, HULL, BOX = range(3)
EVENTS, ALONE = 4096, 200


@numba.njit(error_model="numpy")
def scalar_loop(code, ops, parameters, slots, inputs):
    values, edges, ranked = np.zeros(slots), np.zeros(ops[:, 1].max()), np.zeros(ops[:, 1].max(), np.int64)
    values[ONE] = 1
    results = np.empty(len(inputs))
    for query in range(len(inputs)):
        for index in range(inputs.shape[1]):
            values[FIRST_INPUT + index] = inputs[query, index]
        for step in range(code[0]):
            header = FIRST_STEP + STEP_WORDS * step
            kind, arity, vertices = ops[code[header], 0], ops[code[header], 1], ops[code[header], 2]
            at = code[header + 2]
            for _ in range(code[header + 3]):
                row, best = code[at + PARAMETERS], 0.0
                for edge in range(arity):
                    edges[edge] = values[code[at + FIRST_EDGE + edge]] * values[code[at + FIRST_EDGE + arity + edge]]
                if kind == PRODUCT:
                    best = edges[0]
                elif kind == HULL:
                    for vertex in range(vertices):
                        value = 0.0
                        for edge in range(arity):
                            value += parameters[row + vertex * arity + edge] * edges[edge]
                        best = max(best, value)
                else:
                    for edge in range(arity):
                        place = edge
                        while place and edges[ranked[place - 1]] < edges[edge]:
                            ranked[place] = ranked[place - 1]
                            place -= 1
                        ranked[place] = edge
                    left = parameters[row + 2 * arity]
                    for place in range(arity):
                        edge = ranked[place]
                        extra = min(left, parameters[row + arity + edge])
                        best += (parameters[row + edge] + extra) * edges[edge]
                        left -= extra
                values[code[at + SLOT]] = best
                at += FIRST_EDGE + 2 * arity
        results[query] = values[code[ROOT]]
    return results


def scalar_twin(circuit):
    program = circuit._program
    ops = np.array([(("product", "hull", "box").index(op.kind), *op[1:]) for op in program.signature.ops])
    # Unsigned indices spare numba its test for negative ones.
    code = program.packed.astype(np.uint32)
    return partial(scalar_loop, code, ops, circuit._lowered(np.float64)[0], program.packed_slots)


def compared(network):
    circuit, single = jc.compile(network), jc.compile(network, dtype="float32")
    x = circuit.encode(random_events(network, EVENTS, np.random.default_rng(0)))
    scalar, empty, token = scalar_twin(circuit), eqx.filter_jit(lambda array: array), jax.numpy.zeros(1)
    np.testing.assert_allclose(circuit.upper(x), scalar(x), rtol=1e-9, atol=1e-12)
    jobs = {
        "scalar": lambda: scalar(x),
        "float64": lambda: circuit.upper(x),
        "float32": partial(single.upper, x.astype(np.float32)),
        "alone": lambda: [circuit.upper(row) for row in x[:ALONE]],
        "scalar alone": lambda: [scalar(row[None]) for row in x[:ALONE]],
        "empty": lambda: [empty(token).block_until_ready() for _ in range(ALONE)],
    }
    times = best_times(jobs, rounds=6)
    return [
        f"{circuit.edges:,}",
        *(f"{times[name] / EVENTS / circuit.edges * 1e9:.2f}" for name in ("scalar", "float64")),
        f"{times['scalar'] / times['float64']:.1f}",
        f"{times['float64'] / times['float32']:.2f}",
        f"{times['alone'] / (2 * times['scalar alone'] + 2 * times['empty']):.2f}",
    ]


def against_pyagrum(precise):
    import pyagrum

    events = random_events(precise, EVENTS, np.random.default_rng(0))
    with tempfile.TemporaryDirectory() as folder:
        precise.save(path := Path(folder) / "network.net")
        inference = pyagrum.LazyPropagation(pyagrum.loadBN(str(path)))

    def propagate():
        found = []
        for event in events:
            inference.setEvidence(event)
            found.append(inference.evidenceProbability())
        return found

    circuit = jc.compile(precise.perturb(0.1))
    x = circuit.encode(events)
    tables = {name: precise.table(name) for name in precise.variables}
    np.testing.assert_allclose(propagate(), circuit.evaluate(tables, x), atol=1e-5)
    times = best_times({"pyagrum": propagate}, 1) | best_times({"ours": lambda: circuit.upper(x)}, 6)
    return times["pyagrum"] / times["ours"]


def main():
    options = arguments(__doc__, networks=("hepar2,insurance,win95pts", "which to time"))
    loaded = {name: jc.load(options.shared / "networks" / f"{name}.bif.gz") for name in options.networks.split(",")}
    header = ["Network", "Edges", "Scalar, ns an edge", "Ours", "Speed-up", "float32, further", "One query / allowance"]
    print_table(header, ([name, *compared(network.perturb(0.1))] for name, network in loaded.items()))
    print("The allowance for one query is twice the scalar loop's time, plus two empty filter_jit calls.")
    if "hepar2" in loaded:
        print(f"On hepar2, {against_pyagrum(loaded['hepar2']):,.0f} times pyAgrum's LazyPropagation.")


if __name__ == "__main__":
    main()
