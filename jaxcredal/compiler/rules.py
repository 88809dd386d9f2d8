"""Functions of several variables, as the compiler meets them: decision nodes, and the target of a signed query.

A factor that depends on such a function has one axis for it, and none for its features. Each time a feature is
eliminated, that axis is renumbered to tell apart only what the features still to come can make different. The axes so
made are the levels of a reduced decision diagram, in the circuit's own order.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..sets.deterministic import Labels, merge_last_axis

_QUICK_GRID = 2**13


class Rule(ABC):
    """`features` are the axes that the function still depends on, and `width` is the length of its own axis."""

    features: Mapping[int, int]
    width: int
    transition: Labels
    """After `after`: the earlier rule's place, for each of this one's and each state of the feature."""

    @abstractmethod
    def after(self, feature: int) -> "Rule":
        """The rule once `feature` has an axis of its own."""

    def width_after(self, feature: int) -> int:
        return self.after(feature).width

    def sketched(self) -> "Rule":
        """A stand-in that is quick enough for trying many orders."""
        return self

    def constant(self) -> int:
        """The value of a rule that has no features."""
        return 0

    def _without(self, feature: int) -> dict[int, int]:
        rest = dict(self.features)
        del rest[feature]
        return rest


class Tabulated(Rule):
    """`labels` has an axis for each feature, and values below `width`."""

    def __init__(self, features: Mapping[int, int], labels: Labels, width: int) -> None:
        self.features, self.labels, self.width = features, labels, width
        self._next: dict[int, Tabulated] = {}
        self._widest = 0

    def after(self, feature: int) -> "Tabulated":
        if feature in self._next:
            return self._next[feature]
        labels, transition = merge_last_axis(np.moveaxis(self.labels, list(self.features).index(feature), -1))
        rule = Tabulated(self._without(feature), labels.astype(np.min_scalar_type(len(transition))), len(transition))
        rule.transition = transition
        if self.labels.size <= _QUICK_GRID:
            self._next[feature] = rule
        return rule

    def sketched(self) -> Rule:
        if self.labels.size <= _QUICK_GRID:
            return self
        self._widest = self._widest or _widest_level(self)
        return _Sketch(self.features, self.width, self._widest)

    def constant(self) -> int:
        return int(self.labels)


def _widest_level(rule: Tabulated) -> int:
    widest = rule.width
    while rule.labels.size > widest:
        rule = rule.after(list(rule.features)[-1])
        widest = max(widest, rule.width)
    return widest


class _Sketch(Rule):
    """Guesses that a diagram is as wide in any order as in that of its features."""

    def __init__(self, features: Mapping[int, int], width: int, widest: int) -> None:
        self.features, self.width, self._widest = features, width, widest

    def after(self, feature: int) -> Rule:
        rest = self._without(feature)
        grown = self.width * self.features[feature]
        return _Sketch(rest, min(grown, math.prod(rest.values()), self._widest), self._widest)


class Conjunction(Rule):
    """1 where every feature is in a state that its mask allows, and 0 elsewhere."""

    def __init__(self, masks: Mapping[int, NDArray[np.bool_]]) -> None:
        self.masks, self.width = masks, 2
        self.features = {feature: len(mask) for feature, mask in masks.items()}

    def after(self, feature: int) -> Rule:
        rule = Conjunction({})
        rule.masks, rule.features, rule.width = self.masks, self._without(feature), self.width_after(feature)
        rule.transition = np.outer([0, 1], self.masks[feature])[-rule.width :]
        return rule

    def width_after(self, feature: int) -> int:
        return 2 if len(self.features) > 1 else 1

    def constant(self) -> int:
        return 1
