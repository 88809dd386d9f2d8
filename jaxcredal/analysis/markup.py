"""HTML in which every string is text, unless it was built here."""

import html
from collections.abc import Iterable, Sequence

from .text import printable

_WITHOUT_CONTENT = ("img", "meta")


class Html(str):
    """Markup that is not escaped again."""


def joined(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(printable(part)) for part in parts))


def tag(element: str, /, *content: str, **attributes: object) -> Html:
    """An element. In an attribute's name `_` stands for `-`, and is dropped at the end, as in `class_`."""
    listed = "".join(f' {key.rstrip("_").replace("_", "-")}="{joined([str(v)])}"' for key, v in attributes.items())
    closing = "" if element in _WITHOUT_CONTENT else f"</{element}>"
    return Html(f"<{element}{listed}>{joined(content)}{closing}")


def table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """An empty `heading` is left out."""
    cell = {"style": "text-align:left"}  # Notebooks would align it to the right.
    head = [tag("thead", tag("tr", *(tag("th", text, **cell) for text in heading)))] if heading else []
    return tag("table", *head, tag("tbody", *(tag("tr", *(tag("td", text, **cell) for text in row)) for row in rows)))
