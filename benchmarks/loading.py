"""Time to load large BIF files, beside pyAgrum's and pgmpy's readers, and how that time grows with a file's size.

Usage: python -m benchmarks.loading ../shared
"""

import argparse
import gzip
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import jaxcredal as jc

NETWORKS = ("munin", "diabetes", "barley")
CHAINS = (1000, 8000)


def best_seconds(load: Callable[[], object], repeats: int) -> float:
    """The least CPU time of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        load()
        times.append(time.process_time() - start)
    return min(times)


def other_readers() -> dict[str, Callable[[str], object]]:
    readers: dict[str, Callable[[str], object]] = {}
    if find_spec("pyagrum"):
        import pyagrum

        readers["pyAgrum"] = pyagrum.loadBN
    if find_spec("pgmpy"):
        from pgmpy.readwrite import BIFReader

        readers["pgmpy"] = lambda path: BIFReader(path).get_model()
    return readers


def compare(shared: Path, scratch: Path, repeats: int) -> None:
    readers = other_readers()
    for name in NETWORKS:
        path = scratch / f"{name}.bif"  # Unzipped, as the other readers need.
        path.write_bytes(gzip.decompress((shared / "networks" / f"{name}.bif.gz").read_bytes()))
        ours = best_seconds(partial(jc.load, path), repeats)
        line = f"{name:9} jaxcredal {ours:.3f} s"
        for library, read in readers.items():
            theirs = best_seconds(partial(read, str(path)), repeats)
            line += f"   {library} {theirs:.3f} s (ours / theirs {ours / theirs:.2f})"
        print(line, flush=True)


def chain(length: int) -> jc.CredalNetwork:
    links = [jc.Variable(f"X{i}", ["a", "b"], [[0.9, 0.1], [0.2, 0.8]], [f"X{i - 1}"]) for i in range(1, length)]
    return jc.CredalNetwork([jc.Variable("X0", ["a", "b"], [0.5, 0.5]), *links])


def growth(scratch: Path) -> None:
    networks = [chain(length) for length in CHAINS]
    for suffix in ("bif", "net", "xmlbif", "xdsl", "uai", "json"):
        seconds = []
        for network in networks:
            network.save(path := scratch / f"chain.{suffix}")
            seconds.append(best_seconds(partial(jc.load, path), 1))
        ratio = seconds[1] / seconds[0]
        print(f"{suffix:7} a chain {CHAINS[1] // CHAINS[0]} times as long takes {ratio:.1f} times as long", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        compare(arguments.shared, Path(scratch), arguments.repeats)
        growth(Path(scratch))


if __name__ == "__main__":
    main()
