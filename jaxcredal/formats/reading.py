"""Recognises a file by its content and hands it to its reader."""

import re

from ..errors import FormatError, suggestion
from ..model.network import CredalNetwork
from .draft import Draft
from .files import PathLike, decode_text, path_name, read_bytes
from .scanner import naming

ROW_ORDERS = ("last-fastest", "first-fastest", "pgmpy", "crema")

_FIRST_WORD = re.compile(r"(?:\s++|(?://|[#%])[^\n]*+|/\*[\s\S]*?\*/)*+([\w-]++|\S?)")


def load(path: PathLike, *, upper: PathLike | None = None, row_order: str | None = None) -> CredalNetwork:
    """Read a network."""
    name = path_name(path)
    if name.startswith("example:"):
        if name != "example:treatment":
            raise FormatError(f"there is no example {name!r}. {suggestion(name, ['example:treatment'])}")
        from ..model.treatment import treatment

        return treatment()
    with naming(name):
        return _draft(name, row_order).network()


def _draft(name: str, row_order: str | None) -> Draft:
    text = decode_text(read_bytes(name)).replace("\r\n", "\n").replace("\r", "\n")
    start = _FIRST_WORD.match(text)
    if start and start[1].lower() in ("network", "variable", "probability"):
        from . import bif

        return bif.read(text)
    from . import uai

    return uai.read(text, row_order)
