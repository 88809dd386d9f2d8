"""What the benchmarks share: their arguments, timing, tables and random inputs."""

import argparse
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

MAXRSS_UNIT = 1 if sys.platform == "darwin" else 1024
HERE = Path(__file__).resolve().parents[1]

CLOSED = 1e-6  # A gap this small counts as closed.

_CALL = """
import importlib, json, sys
checkout, here, module, name, given = sys.argv[1:]
sys.path.insert(0, checkout)
import jaxcredal
sys.path.insert(0, here)
print(json.dumps(getattr(importlib.import_module("benchmarks." + module), name)(*json.loads(given))))
"""


def arguments(description, **options):
    """The shared folder, and further options given as `name=(default, help, *choices)`."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shared", type=Path, help="the folder of networks and reference values")
    for name, (default, text, *choices) in options.items():
        text += " (default: %(default)s)"
        parser.add_argument(f"--{name}", type=type(default), default=default, choices=choices or None, help=text)
    return parser.parse_args()


def command_in(checkout, function, *given):
    """The command that calls a benchmark's function with the jaxcredal of that clone. JSON carries the values."""
    if not Path(checkout, "jaxcredal").is_dir():
        raise SystemExit(f"{checkout} is not a clone of jaxcredal")
    words = str(checkout), str(HERE), Path(function.__code__.co_filename).stem, function.__name__, json.dumps(given)
    return [sys.executable, "-c", _CALL, *words]


def in_checkout(checkout, function, *given):
    """Run that command, and return the function's result."""
    return json.loads(subprocess.check_output(command_in(checkout, function, *given)))


def best_times(jobs, rounds):
    """Each job's least time. The jobs take turns, so that a busy spell on the machine falls on all alike."""
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(rounds):
        for name, job in jobs.items():
            started = time.perf_counter()
            job()
            best[name] = min(best[name], time.perf_counter() - started)
    return best


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * MAXRSS_UNIT


def print_table(header, rows):
    """As Markdown, a row at a time."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def random_events(network, count, rng, size=3):
    return [
        {name: str(rng.choice(network.states(name))) for name in rng.choice(network.variables, size, False).tolist()}
        for _ in range(count)
    ]


def sampled(network, count, rng):
    """Complete records from a precise network, as a column of state indices for each variable."""
    columns = {}
    for name in network.topological_order:
        rows = network.table(name)[tuple(columns[parent] for parent in network.parents(name))]
        columns[name] = (rng.random((count, 1)) > rows.cumsum(-1)[..., :-1]).sum(-1)
    return columns
