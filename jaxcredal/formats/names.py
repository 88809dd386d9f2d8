"""Matches a reference in a file, such as a parent or a row's label, to a declared name."""

import unicodedata
from collections.abc import Iterable
from functools import cached_property


class Names(dict[str, int]):
    """The place of each declared name."""

    def __init__(self, names: Iterable[str]) -> None:
        super().__init__((name, place) for place, name in enumerate(names))

    def meant(self, reference: str) -> str:
        """The reference itself, unless it is undeclared and one name alone differs from it only in how it is typed."""
        if reference in self:
            return reference
        matches = self._by_folded.get(_folded(reference), ())
        return matches[0] if len(matches) == 1 else reference

    @cached_property
    def _by_folded(self) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        for name in self:
            groups.setdefault(_folded(name), []).append(name)
        return groups


def _folded(name: str) -> str:
    """Without letter case, outer blanks, or the choice between composed and separate accents."""
    return unicodedata.normalize("NFD", name.strip()).casefold()
