"""Network files and other libraries' networks. Each format's module is imported only when it is needed."""

from .reading import load, load_diagram

__all__ = ["load", "load_diagram"]
