"""Network files and other libraries' networks. Each format's module is imported only when it is needed."""

from .libraries import from_pgmpy, from_pyagrum
from .reading import load, load_diagram
from .writing import save

__all__ = ["from_pgmpy", "from_pyagrum", "load", "load_diagram", "save"]
