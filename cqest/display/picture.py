"""A hypertree drawn as SVG, with no system program and no script."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass, field
from html import escape

from cqest.model.plan import PlanNode

LETTER_WIDTH = 7.3
LINE_HEIGHT = 17
PADDING = 8
GAP = 22
LINE_LETTERS = 40


@dataclass
class _Box:
    """A bag's text and place. `span` is the width of its whole subtree, which starts at `left`."""

    node: PlanNode
    depth: int
    lines: list[tuple[str, str]]
    children: list[_Box] = field(default_factory=list)
    span: float = 0.0
    left: float = 0.0
    top: float = 0.0

    @property
    def width(self) -> float:
        texts = [fanout_text(self.node), *(text for text, _ in self.lines)]
        return max(map(width_of, texts)) * LETTER_WIDTH + 2 * PADDING

    @property
    def height(self) -> float:
        return len(self.lines) * LINE_HEIGHT + PADDING

    @property
    def middle(self) -> float:
        return self.left + self.span / 2


def printable(text: str) -> str:
    """`text` on one line, with no control character that a terminal would obey."""
    return "".join(
        letter if letter.isprintable() else " " if letter.isspace() else ascii(letter)[1:-1]
        for letter in text
    )


def fanout_text(node: PlanNode) -> str:
    """Of the edge to the node's parent. Empty if it is not known."""
    mean = node.mean_fanout
    return (
        ""
        if mean is None
        else f"fan-out {f'{mean:,.0f}' if mean >= 100 else f'{mean:.3g}'}, max {node.max_fanout:,}"
    )


def tree_svg(root: PlanNode) -> str:
    """The tree from the top down. It takes the page's text colour, so it suits light and dark themes."""
    boxes = _lay_out(root)
    width, height = boxes[0].span + 2, max(box.top + box.height for box in boxes) + 2
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" role="img" aria-label="hypertree" width="{width:.0f}" '
        f'height="{height:.0f}" viewBox="-1 -1 {width:.0f} {height:.0f}" style="max-width:none" '
        'font-family="monospace" font-size="12" text-anchor="middle" fill="currentColor">'
        f"{''.join(map(_draw, boxes))}</svg>"
    )


def _lay_out(root: PlanNode) -> list[_Box]:
    boxes = [_Box(root, 0, _lines(root))]
    for box in boxes:
        box.children = [_Box(child, box.depth + 1, _lines(child)) for child in box.node.children]
        boxes.extend(box.children)
    tallest: dict[int, float] = {}
    for box in reversed(boxes):
        box.span = max(box.width, _children_span(box))
        tallest[box.depth] = max(tallest.get(box.depth, 0), box.height)
    for box in boxes:
        left = box.middle - _children_span(box) / 2
        for child in box.children:
            child.left, child.top = left, box.top + tallest[box.depth] + GAP + LINE_HEIGHT
            left += child.span + GAP
    return boxes


def _children_span(box: _Box) -> float:
    return sum(child.span + GAP for child in box.children) - GAP


def _lines(node: PlanNode) -> list[tuple[str, str]]:
    variables = [name + "*" * (name in node.outputs) for name in node.variables]
    return [
        *((line, 'font-weight="bold"') for line in _wrap(list(node.atoms), " ⋈ ")),
        *((line, "") for line in _wrap(variables, ", ")),
        (f"{node.rows:,} row{'s' * (node.rows != 1)}", 'opacity=".7"'),
    ]


def _wrap(names: list[str], separator: str) -> list[str]:
    lines: list[str] = []
    for name in map(printable, names):
        if lines and len(lines[-1]) + len(separator) + len(name) <= LINE_LETTERS:
            lines[-1] += separator + name
            continue
        if lines:
            lines[-1] += separator.rstrip()
        lines.append(name)
    return lines


def width_of(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in text)


def _draw(box: _Box) -> str:
    edges = "".join(
        f'<line x1="{box.middle:.0f}" y1="{box.top + box.height:.0f}" x2="{child.middle:.0f}" '
        f'y2="{child.top - LINE_HEIGHT * bool(fanout_text(child.node)):.0f}" stroke="#888"/>'
        for child in box.children
    )
    colour = "#2f7ed8" if box.node.outputs else "#888888"
    frame = (
        f'<rect x="{box.middle - box.width / 2:.0f}" y="{box.top:.0f}" width="{box.width:.0f}" '
        f'height="{box.height:.0f}" rx="6" fill="{colour}" fill-opacity=".12" stroke="{colour}"/>'
    )
    words = "".join(
        f'<text x="{box.middle:.0f}" y="{box.top + number * LINE_HEIGHT:.0f}" {style}>{escape(text)}</text>'
        for number, (text, style) in enumerate(box.lines, 1)
    )
    if label := fanout_text(box.node):
        edges += f'<text x="{box.middle:.0f}" y="{box.top - 5:.0f}" opacity=".7">{label}</text>'
    return edges + frame + words
