"""The `jaxcredal` command. Nothing here imports JAX until a command runs, so that `--help` is quick."""

from .main import main

__all__ = ["main"]
