"""Network and order in, circuit out, in NumPy."""

from .building import compile

__all__ = ["compile"]
