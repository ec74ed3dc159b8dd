"""The flow diagram, as SVG: compartments in a row, with strata and stages as one."""

from html import escape
from itertools import chain

from epiplume.model import Model, base_name
from epiplume.model.field import Field
from epiplume.model.infection import find_gains

_MOST = 14
_PITCH, _WIDTH, _HEIGHT = 150, 64, 44

Edges = dict[tuple[str | None, str | None], str]  # with each one's label


def _edges(model: Model) -> Edges:
    edges: Edges = {}
    for flow in model.flows:
        ends: list[list[str | None]] = [
            [base_name(x) for x, n in flow.changes.items() if n * sign > 0] or [None]
            for sign in (-1, 1)
        ]
        for pair in ((a, b) for a in ends[0] for b in ends[1] if a != b):
            edges[pair] = edges.get(pair) or (base_name(flow.word.text) if flow.word else "")
    if model.equations:  # a gain that another state loses is a flow between them
        field = Field(model, model.axis.start)
        names = [base_name(state) for state in field.states]
        for gain in find_gains(field):
            if gain.source is not None and names[gain.source] != names[gain.target]:
                edges.setdefault((names[gain.source], names[gain.target]), "")
    return edges


def _in_line(names: list[str], edges: Edges) -> list[str]:
    """Follow the flows from each compartment, so that most arrows join neighbours."""
    order: list[str] = []
    while left := [name for name in names if name not in order]:
        onward = (x for x in left if order and (order[-1], x) in edges)
        sources = (x for x in left if not any((other, x) in edges for other in left))
        order.append(next(chain(onward, sources, left)))
    return order


def flow_diagram(model: Model) -> str:
    """Empty if there is nothing to draw, or too much."""
    names = list(dict.fromkeys(map(base_name, model.states)))
    if not 0 < len(names) <= _MOST:
        return ""
    edges = _edges(model)
    x = {name: 75 + _PITCH * i for i, name in enumerate(_in_line(names, edges))}
    parts, top, bottom = [], -_HEIGHT, _HEIGHT
    for (source, target), label in edges.items():
        path, across, up = _route(x.get(source or ""), x.get(target or ""))
        top, bottom = min(top, up - 22), max(bottom, up + 18)
        parts.append(f'<path d="{path}" class="flow" marker-end="url(#head)"/>')
        parts.append(f'<text x="{across}" y="{up}" class="name">{escape(label[:14])}</text>')
    for name, centre in x.items():
        size = min(18, 100 // len(name[:12]))
        corner = f'x="{centre - _WIDTH / 2}" y="{-_HEIGHT / 2}"'
        parts.append(f'<rect {corner} width="{_WIDTH}" height="{_HEIGHT}" rx="7"/>')
        parts.append(
            f'<text x="{centre}" y="{size / 3:.1f}" font-size="{size}">{escape(name[:12])}</text>'
        )
    described = "; ".join(f"{a or 'outside'} to {b or 'outside'}" for a, b in edges)
    head = (
        '<marker id="head" viewBox="0 0 8 8" refX="7" refY="4" markerWidth="7" markerHeight="7" '
        'orient="auto"><path d="M0 0L8 4L0 8z"/></marker>'
    )
    width = _PITCH * len(names)
    return (
        f'<svg viewBox="0 {top} {width} {bottom - top}" style="max-width:{width}px" role="img" '
        f'aria-label="Flow diagram: {escape(described)}">{head}{"".join(parts)}</svg>'
    )


def _route(start: int | None, end: int | None) -> tuple[str, int, int]:
    """An arrow's path, and where its label goes. Detours forward go above, and back below."""
    side, edge = _WIDTH // 2, _HEIGHT // 2
    if start is None or end is None:
        if start is not None:
            return f"M{start} {edge}v30", start, edge + 43
        assert end is not None
        return f"M{end} {-edge - 30}v30", end, -edge - 35
    if end - start == _PITCH:
        return f"M{start + side} 0H{end - side}", (start + end) // 2, -7
    way = 1 if end > start else -1
    rise = -way * (edge + 40 + 24 * abs(end - start) // _PITCH)
    a, b, y = start + way * 20, end - way * 20, -way * edge
    peak = (y + 3 * rise) // 4
    path = f"M{a} {y}C{a + way * 15} {rise} {b - way * 15} {rise} {b} {y}"
    return path, (a + b) // 2, peak + 4 - 10 * way
