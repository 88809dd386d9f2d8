"""One pass against the reference brackets."""

import csv
import json
from functools import cache

import numpy as np

import jaxcredal as jc

load = cache(jc.load)


def solved(record, network, event):
    optimum = jc.max_probability if record["sense"] == "max" else jc.min_probability
    bracket = optimum(network, event, solver=jc.CUB())
    assert bracket.lower <= float(record["upper"]) + 1e-9 and bracket.upper >= float(record["lower"]) - 1e-9, record
    return bracket


def test_crepo_marginals(shared):
    with (shared / "expected" / "crepo-marginals.csv").open(newline="") as file:
        records = list(csv.DictReader(file))
    errors = []
    for record in records:
        bracket = solved(
            record, load(shared / "crepo" / "vmodel" / record["model"]), {record["target"]: record["state"]}
        )
        errors.append(abs(bracket.guaranteed - float(record["lower"])))
    assert len(errors) == 2214 and np.mean(errors) < 0.005


def test_marginals_on_real_networks(shared):
    gaps = []
    for record in map(json.loads, (shared / "expected" / "marginals.jsonl").read_text().splitlines()):
        network = load(shared / record["network"])
        network = (
            network.perturb(record["epsilon"]) if "epsilon" in record else network.contaminate(record["contaminate"])
        )
        gaps.append(solved(record, network, record["event"]).gap)
    assert np.mean(gaps) < 0.01
