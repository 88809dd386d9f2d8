"""One compiled circuit: many events at once, a sweep over epsilon, and the slope of a bound."""

import jax
import jax.numpy as jnp

import jaxcredal as jc

net = jc.load("example:treatment")
circuit = jc.compile(net)

events = [{"S": strain, "T": "0"} for strain in net.states("S")]
x = circuit.encode(events)
for event, lower, upper in zip(events, circuit.lower(x), circuit.upper(x), strict=True):
    print(f"P({event}) lies within about [{lower:.4f}, {upper:.4f}]")


def severe_and_untreated(epsilon):
    """The guaranteed bound, if each limit on the symptoms moves out by `epsilon`."""
    symptoms = circuit.sets["V"]
    wider = jc.Interval(jnp.maximum(symptoms.lower - epsilon, 0), jnp.minimum(symptoms.upper + epsilon, 1))
    return circuit.with_sets({"V": wider}).upper(x[-1])


epsilons = jnp.linspace(0, 0.3, 7)
bounds, slopes = jax.jit(jax.vmap(jax.value_and_grad(severe_and_untreated)))(epsilons)
for epsilon, bound, slope in zip(epsilons, bounds, slopes, strict=True):
    print(f"epsilon {epsilon:.2f}: bound {bound:.4f}, slope {slope:.3f}")
