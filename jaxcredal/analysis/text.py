"""Users' names and numbers as plain text. Nothing here imports NumPy, so the command line may use it at start-up."""

from collections.abc import Sequence

_WIDEST_COLUMN = 48
_HARMLESS = "\xa0\u202f\u3000\u200c\u200d"  # Spaces and joiners that ordinary writing has.


def printable(text: str) -> str:
    """With escapes for the characters that could steer a terminal, reorder a line or break an SVG file."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in _HARMLESS else c.encode("unicode_escape").decode() for c in text)


def shortened(text: str, most: int) -> str:
    """Printable, and cut in the middle: names often differ only at one end."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[len(text) - (most - 1) // 2 :]}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def estimate(value: float, digits: int = 3) -> str:
    """A number that is no bound, and so is rounded to the nearest."""
    return f"{value + 0.0:.{digits}g}" if value == value else "undefined"


def columns(rows: Sequence[Sequence[str]]) -> str:
    """A table, aligned."""
    cells = [list(map(printable, row)) for row in rows]
    widths = [min(max(map(len, column)), _WIDEST_COLUMN) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
