"""Time to load large BIF files, beside pyAgrum's and pgmpy's readers, and how that time grows with a file's size.

Usage: python -m benchmarks.loading ../shared
"""

import gzip
import tempfile
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import jaxcredal as jc

from .common import arguments, best_times

NETWORKS = ("munin", "diabetes", "barley")
CHAINS = (1000, 8000)


def all_readers() -> dict[str, Callable[[str], object]]:
    readers: dict[str, Callable[[str], object]] = {"jaxcredal": jc.load}
    if find_spec("pyagrum"):
        import pyagrum

        readers["pyAgrum"] = pyagrum.loadBN
    if find_spec("pgmpy"):
        from pgmpy.readwrite import BIFReader

        readers["pgmpy"] = lambda path: BIFReader(path).get_model()
    return readers


def compare(shared: Path, scratch: Path, repeats: int) -> None:
    readers = all_readers()
    for name in NETWORKS:
        path = scratch / f"{name}.bif"  # Unzipped, as the other readers need.
        path.write_bytes(gzip.decompress((shared / "networks" / f"{name}.bif.gz").read_bytes()))
        times = best_times({each: partial(read, str(path)) for each, read in readers.items()}, repeats)
        line = f"{name:9} jaxcredal {(ours := times.pop('jaxcredal')):.3f} s"
        for library, theirs in times.items():
            line += f"   {library} {theirs:.3f} s (ours / theirs {ours / theirs:.2f})"
        print(line, flush=True)


def chain(length: int) -> jc.CredalNetwork:
    links = [jc.Variable(f"X{i}", ["a", "b"], [[0.9, 0.1], [0.2, 0.8]], [f"X{i - 1}"]) for i in range(1, length)]
    return jc.CredalNetwork([jc.Variable("X0", ["a", "b"], [0.5, 0.5]), *links])


def growth(scratch: Path, repeats: int) -> None:
    networks = [chain(length) for length in CHAINS]
    for suffix in ("bif", "net", "xmlbif", "xdsl", "uai", "json"):
        jobs = {}
        for length, network in zip(CHAINS, networks, strict=True):
            network.save(path := scratch / f"chain{length}.{suffix}")
            jobs[length] = partial(jc.load, path)
        short, long = best_times(jobs, repeats).values()
        ratio = long / short
        print(f"{suffix:7} a chain {CHAINS[1] // CHAINS[0]} times as long takes {ratio:.1f} times as long", flush=True)


def main() -> None:
    options = arguments(__doc__, repeats=(3, "how often to load each file"))
    with tempfile.TemporaryDirectory() as scratch:
        growth(Path(scratch), options.repeats)  # First, or the garbage collector would walk the other libraries too.
        compare(options.shared, Path(scratch), options.repeats)


if __name__ == "__main__":
    main()
