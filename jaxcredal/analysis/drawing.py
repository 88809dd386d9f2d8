"""Where a graph's boxes and edges go: parents above children, and long edges routed between the boxes."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from statistics import fmean
from typing import NamedTuple

from ..model.graph import topological_order
from .text import shortened

FONT_SIZE, BOX_HEIGHT = 11, 22
_LETTER, _PADDING, _GAP, _LAYER = 7.2, 14, 12, 58
_WIDEST_LAYER, _LONGEST_LABEL, _SWEEPS = 680, 22, 8

Spot = str | tuple[str, str, int]
"""A variable, or the place where an edge crosses a layer."""


class Box(NamedTuple):
    label: str
    x: float
    y: float
    """Of its centre, downward."""
    width: float


class Drawing(NamedTuple):
    """Lengths are in pixels."""

    boxes: dict[str, Box]
    edges: list[list[tuple[float, float]]]
    width: float
    height: float


def drawn(graph: Mapping[str, Sequence[str]]) -> Drawing:
    """`graph` maps each variable to its parents. Parents that are not among its keys are left out."""
    graph = {name: [parent for parent in parents if parent in graph] for name, parents in graph.items()}
    labels = {name: shortened(name, _LONGEST_LABEL) for name in graph}
    # East Asian letters, from U+2E80 on, take about two places.
    widths: dict[Spot, float] = {
        name: _PADDING + _LETTER * sum(1 + (c >= "\u2e80") for c in label) for name, label in labels.items()
    }
    level = _levels(graph, widths)
    routes: list[list[Spot]] = []
    for child, parents in graph.items():
        for parent in parents:
            crossings = {(parent, child, at): at for at in range(level[parent] - 1, level[child], -1)}
            level.update(crossings.items())
            routes.append([parent, *crossings, child])
    x = _across(level, widths, routes)
    top, half = max(level.values()), BOX_HEIGHT / 2
    y = {spot: (top - at) * _LAYER + BOX_HEIGHT for spot, at in level.items()}
    edges = []
    for route in routes:
        points = [(x[spot], y[spot] + side) for spot in route for side in (-half, half)][1:-1]
        for end, beside, spot in ((0, 1, route[0]), (-1, -2, route[-1])):
            # Edges meet a box on the side that they come from, so that their heads stay apart.
            lean = points[beside][0] - x[spot]
            points[end] = (x[spot] + 0.45 * widths[spot] * lean / (abs(lean) + 60), points[end][1])
        edges.append(points)
    boxes = {name: Box(labels[name], x[name], y[name], widths[name]) for name in graph}
    return Drawing(boxes, edges, max(x[s] + widths.get(s, 0) / 2 for s in x) + _GAP, top * _LAYER + 2 * BOX_HEIGHT)


def _levels(graph: Mapping[str, Sequence[str]], widths: Mapping[Spot, float]) -> dict[Spot, int]:
    """Counted from the bottom. Each variable is as low as its children and the room in the layers allow."""
    level: dict[Spot, int] = dict.fromkeys(graph, 0)
    filled = [0.0] * len(graph)
    for name in reversed(topological_order(graph)):
        while filled[level[name]] + widths[name] > _WIDEST_LAYER:
            level[name] += 1
        filled[level[name]] += widths[name] + _GAP
        for parent in graph[name]:
            level[parent] = max(level[parent], level[name] + 1)
    return level


def _across(level: Mapping[Spot, int], widths: Mapping[Spot, float], routes: list[list[Spot]]) -> dict[Spot, float]:
    """Sweep up and down, moving each spot towards the mean of its neighbours."""
    neighbours: dict[Spot, list[Spot]] = {spot: [] for spot in level}
    for route in routes:
        for upper, lower in pairwise(route):
            neighbours[upper].append(lower)
            neighbours[lower].append(upper)
    layers = [[spot for spot in level if level[spot] == at] for at in sorted(set(level.values()))]
    x = dict.fromkeys(level, 0.0)
    for _ in range(_SWEEPS):
        for layer in layers:
            wanted = {spot: fmean(x[other] for other in neighbours[spot] or [spot]) for spot in layer}
            layer.sort(key=wanted.__getitem__)
            room = [widths[spot] + _GAP if spot in widths else _GAP / 2 for spot in layer]
            packed = [end - own / 2 for end, own in zip(accumulate(room), room, strict=True)]
            shift = fmean(wanted.values()) - fmean(packed)
            x.update((spot, place + shift) for spot, place in zip(layer, packed, strict=True))
        layers.reverse()
    left = min(x[spot] - widths.get(spot, 0) / 2 for spot in x) - _GAP
    return {spot: place - left for spot, place in x.items()}
