"""How long a search may go on."""

import math
import time

from ..circuit.host import compile_seconds


class Budget:
    """Seconds since it was made, without XLA's compiling, and a count of nodes. Either may be infinite."""

    def __init__(self, seconds: float = math.inf, nodes: float = math.inf) -> None:
        self.seconds, self.nodes, self.nodes_used = seconds, nodes, 0
        self._started = time.monotonic() - compile_seconds()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - compile_seconds() - self._started

    @property
    def seconds_left(self) -> float:
        return self.seconds - self.elapsed

    @property
    def used(self) -> float:
        """The share that is gone. A node budget goes by nodes, so that a run repeats, unless the time is up."""
        if self.seconds_left <= 0 or self.nodes_used >= self.nodes:
            return 1.0
        return self.nodes_used / self.nodes if self.nodes < math.inf else self.elapsed / self.seconds

    @property
    def is_spent(self) -> bool:
        return self.used >= 1
