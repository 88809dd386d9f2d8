"""Networks and brackets as HTML, for notebooks. Colours are inherited, so they suit light and dark themes."""

import math
from collections.abc import Iterable, Sequence

from ..model.network import CredalNetwork
from ..model.variable import Variable
from ..sets import Deterministic, Interval, Mixture, Point, Vertices
from ..solvers.bracket import Bracket
from .drawing import BOX_HEIGHT, FONT_SIZE, drawn
from .markup import Html, table, tag
from .text import counted, estimate

_MOST_DRAWN, _MOST_LISTED, _MOST_NAMES = 40, 100, 12
_KINDS: dict[type, str] = {Interval: "intervals", Vertices: "vertices", Mixture: "mixture"}


def network_html(network: CredalNetwork) -> str:
    """The graph, if it is small, and a line for each variable."""
    names = network.variables
    credal = {name for name in names if is_credal(network.variable(name))}
    edges = sum(map(len, network.graph.values()))
    kind = f"Credal network, {counted(len(credal), 'uncertain table')}" if credal else "Precise network"
    parts = [tag("p", tag("b", kind), f": {counted(len(names), 'variable')}, {counted(edges, 'edge')}")]
    if len(names) <= _MOST_DRAWN:
        parts.append(_graph(network, credal))
    listing = [variables_table(network, names[:_MOST_LISTED])]
    if len(names) > _MOST_LISTED:
        listing.append(tag("p", f"and {len(names) - _MOST_LISTED:,} more"))
    opened = {"open": ""} if len(names) <= _MOST_NAMES else {}
    return str(tag("div", *parts, tag("details", tag("summary", "Variables"), *listing, **opened)))


def bracket_html(bracket: Bracket) -> str:
    """The two ends, rounded outward, and what each of them means."""
    meanings = ["attained by the witness", "guaranteed for every network of the set"]
    lower, upper = meanings if bracket.sense == "max" else meanings[::-1]
    low, high = bracket.rounded()
    status = "exact" if bracket.exact else f"gap {bracket.gap:.2g}"
    status += ", on a circuit that was relaxed to fit the limits" if bracket.relaxed else ""
    heading = tag("p", tag("b", "Maximum" if bracket.sense == "max" else "Minimum"), f" in [{low}, {high}], {status}")
    return str(tag("div", heading, table([], [("lower", low, lower), ("upper", high, upper)])))


def is_credal(variable: Variable) -> bool:
    return not isinstance(variable.rows, Point | Deterministic)


def variables_table(network: CredalNetwork, names: Iterable[str]) -> Html:
    heading = ("Variable", "States", "Parents", "Rows", "Sets", "Widest entry")
    return table(heading, (_described(network.variable(name)) for name in names))


def _described(variable: Variable) -> tuple[str, ...]:
    kind, width = "decision" if variable.decision else _KINDS.get(type(variable.rows), "precise"), ""
    if is_credal(variable):
        lower, upper = variable.rows.limits()
        kind = "any rows at all" if not lower.any() and (upper == 1).all() else kind
        width = estimate(float((upper - lower).max()))
    rows = f"{math.prod(variable.rows.shape[:-1]):,}"
    return variable.name, _listed(variable.states), _listed(variable.parents), rows, kind, width


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def _graph(network: CredalNetwork, credal: set[str]) -> Html:
    """Uncertain tables are shaded, and decision nodes have square corners."""
    drawing = drawn(network.graph)
    shapes = []
    for points in drawing.edges:
        (before_x, before_y), (x, y) = points[-2:]
        angle = math.atan2(before_y - y, before_x - x)
        barbs = [(x + 7 * math.cos(angle + turn), y + 7 * math.sin(angle + turn)) for turn in (-0.4, 0.4)]
        path = " ".join(f"{a:.1f},{b:.1f}" for a, b in [*points, barbs[0], (x, y), barbs[1]])
        shapes.append(tag("polyline", points=path, fill="none", stroke="currentColor", opacity=0.5))
    for name, box in drawing.boxes.items():
        place = {"x": round(box.x - box.width / 2, 1), "y": box.y - BOX_HEIGHT / 2, "width": round(box.width, 1)}
        look = {"rx": 0 if network.variable(name).decision else 8, "fill": "#4c8fd640" if name in credal else "none"}
        shapes.append(tag("rect", height=BOX_HEIGHT, stroke="currentColor", **place, **look))
        shapes.append(tag("text", box.label, x=round(box.x, 1), y=box.y + 4, text_anchor="middle", fill="currentColor"))
    width, height = math.ceil(drawing.width), math.ceil(drawing.height)
    style = f"max-width:100%;height:auto;font:{FONT_SIZE}px sans-serif"
    return tag("svg", *shapes, width=width, height=height, viewBox=f"0 0 {width} {height}", style=style)
