"""From a network to a safety claim: prove it, find how much uncertainty it can take, and see what drives it."""

import tempfile
from pathlib import Path

import jaxcredal as jc

# A pump fails more often under heavy load. The system trips if either of two sensors notices.
states = ["no", "yes"]
plant = jc.CredalNetwork(
    [
        jc.Variable("HeavyLoad", states, [0.7, 0.3]),
        jc.Variable("Fault", states, [[0.98, 0.02], [0.9, 0.1]], parents=["HeavyLoad"]),
        jc.Variable("Noise", states, [[0.95, 0.05], [0.15, 0.85]], parents=["Fault"]),
        jc.Variable("Leak", states, [[0.99, 0.01], [0.3, 0.7]], parents=["Fault"]),
    ]
).with_decision("Trip", ["Noise", "Leak"], [[0, 1], [1, 1]], states=states)
missed = {"Fault": "yes", "Trip": "no"}

uncertain = plant.perturb(0.02)
certificate = jc.certify(uncertain, missed, at_most=0.005)
print(certificate, end="\n\n")
print(jc.tolerance(plant, missed, at_most=0.005), end="\n\n")
print(jc.explain(uncertain, missed, rows=3), end="\n\n")

report = Path(tempfile.mkdtemp()) / "report.html"
jc.write_report(report, certificate, assumptions=["Each table entry may move by at most 0.02."])
print(f"For a reviewer: {report}")
