"""The kernels on JAX's default device, whatever it is, against the CPU kernel in the same run.

Usage: python -m benchmarks.accelerator ../shared [--networks A,B] [--events N]
"""

import equinox as eqx
import jax
import numpy as np

import jaxcredal as jc

from .batch import indicators_of, random_codes
from .common import arguments, best_times, print_table


@eqx.filter_jit
def forward(circuit, x):
    return circuit.upper(x)


@eqx.filter_jit
def backward(circuit, x):
    return jax.grad(lambda x: circuit.upper(x).sum())(x)


def microseconds(function, circuit, x, device):
    """Per event, with the arrays already on the device; and the result."""
    arrays, rest = eqx.partition((circuit, x), eqx.is_array)
    placed = eqx.combine(jax.device_put(arrays, device), rest)
    result = np.asarray(function(*placed))  # Compiles it.
    (seconds,) = best_times({function: lambda: function(*placed).block_until_ready()}, rounds=2).values()
    return seconds / len(x) * 1e6, result


def measured(options, device):
    cpu = jax.devices("cpu")[0]
    for name in options.networks.split(","):
        network = jc.load(options.shared / "networks" / f"{name}.bif.gz").contaminate(0.01)
        x = indicators_of(network, random_codes(network, options.events, np.random.default_rng(0)))
        first = None
        for kernel, where, dtype in [
            ("tape", cpu, "float64"),
            ("layers", device, "float64"),
            ("layers", device, "float32"),
        ]:
            circuit = jc.compile(network, dtype=dtype, kernel=kernel)
            with jax.enable_x64(True):
                there, bounds = microseconds(forward, circuit, x.astype(dtype), where)
                back = microseconds(backward, circuit, x.astype(dtype), where)[0]
            first = first or (there, bounds)
            assert np.allclose(bounds, first[1], rtol=1e-9 if dtype == "float64" else 1e-2, atol=1e-6)
            assert (bounds >= first[1] * (1 - 1e-9)).all()
            yield name, kernel, where.platform, dtype, f"{there:.1f}", f"{back:.1f}", f"{first[0] / there:.2f}x"


def main():
    options = arguments(__doc__, networks=("hepar2,win95pts", "which to time"), events=(2048, "in the batch"))
    device = jax.devices()[0]
    print(f"Default device: {device.device_kind}. Times are microseconds per event.\n")
    header = ["Network", "Kernel", "Device", "Precision", "Forward", "With backward", "Forward speed against the first"]
    print_table(header, measured(options, device))


if __name__ == "__main__":
    main()
