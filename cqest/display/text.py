"""An `Estimate` and a `Plan` as text and as HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from html import escape

from cqest.display.picture import fanout_text, printable, tree_svg
from cqest.model.estimate import Estimate
from cqest.model.plan import Plan, PlanNode
from cqest.model.shown import as_html, as_text

_LONGEST_ESTIMATE = 10**18
_LONGEST_EXACT = 10**60
_CARD = "display:inline-block;max-width:100%;padding:8px 14px;border:1px solid #8886;border-radius:6px"


def format_count(count: int, *, exact: bool = False, rounding: str = ROUND_HALF_EVEN) -> str:
    """All the digits while they can be read, and else five of them."""
    if count < (_LONGEST_EXACT if exact else _LONGEST_ESTIMATE):
        return f"{count:,}"
    return f"{Context(prec=5, rounding=rounding, Emax=10**17).plus(Decimal(count)):.4e}"


def format_interval(estimate: Estimate) -> str:
    return f"[{', '.join(_ends(estimate))}]"


def _ends(estimate: Estimate) -> tuple[str, str]:
    """The ends of the interval, rounded outwards."""
    return format_count(estimate.low, rounding=ROUND_FLOOR), format_count(
        estimate.high, rounding=ROUND_CEILING
    )


def format_seconds(seconds: float) -> str:
    return f"{seconds * 1000:.0f} ms" if seconds < 0.9995 else f"{seconds:,.1f} s"


@as_text.register
def estimate_text(estimate: Estimate) -> str:
    """One line, such as `about 1,204 (95% interval [1,150, 1,260], proven; within 5%; walk, 31 ms)`."""
    return f"{_headline(estimate)} ({'; '.join(_details(estimate))})"


@as_html.register
def estimate_html(estimate: Estimate) -> str:
    details = " &middot; ".join(escape(detail) for detail in _details(estimate))
    return (
        f'<div style="{_CARD}">'
        f'<div style="font-size:1.5em;font-weight:600;overflow-wrap:anywhere">{_headline(estimate)}</div>'
        f'<div style="opacity:.8">{details}</div></div>'
    )


def _is_wide(estimate: Estimate) -> bool:
    """Whether "about" would say more than is known."""
    return not estimate.converged and 2 * estimate.high > 3 * estimate.low


def _headline(estimate: Estimate) -> str:
    # Plain ASCII, so that printing works in every console.
    if _is_wide(estimate):
        low, high = _ends(estimate)
        return f"between {low} and {high}"
    return ("" if estimate.exact else "about ") + format_count(estimate.value, exact=estimate.exact)


def _details(estimate: Estimate) -> list[str]:
    seconds = format_seconds(estimate.seconds)
    if estimate.exact:
        return ["exact", seconds if estimate.method == "exact" else f"{estimate.method}, {seconds}"]
    accuracy = f"within {percent(Decimal(repr(estimate.epsilon)))}"
    confidence = percent(1 - Decimal(repr(estimate.delta)))
    interval = f"{confidence} interval {format_interval(estimate)}, {estimate.bounds}"
    if _is_wide(estimate):
        interval = f"{confidence} interval, {estimate.bounds}; best guess {format_count(estimate.value)}"
    return [
        interval,
        accuracy if estimate.converged else f"NOT converged to {accuracy}",
        f"{estimate.method}, {seconds}",
    ]


def percent(fraction: Decimal) -> str:
    return f"{(100 * fraction).normalize():f}%"


@as_text.register
def plan_text(plan: Plan) -> str:
    lines = [_labelled(label, text) for label, text in _facts(plan)]
    for number, branch in enumerate(plan.branches, 1):
        lines.append("")
        if len(plan.branches) > 1:
            lines.append(f"Branch {number} of {len(plan.branches)}, width {branch.width}")
        lines.extend(_tree_lines(branch.root))
        lines.extend(_labelled("Check", check) for check in branch.checks)
    if _has_outputs(plan):
        lines.extend(["", "* marks a variable that tells answers apart."])
    return "\n".join(lines)


@as_html.register
def plan_html(plan: Plan) -> str:
    parts = [f"<div><b>{label}:</b> {_plain_html(text)}</div>" for label, text in _facts(plan)]
    for number, branch in enumerate(plan.branches, 1):
        if len(plan.branches) > 1:
            parts.append(f"<div><b>Branch {number} of {len(plan.branches)}</b>, width {branch.width}</div>")
        parts.append(f'<div style="overflow-x:auto;margin:8px 0">{tree_svg(branch.root)}</div>')
        parts.extend(f"<div><b>Check:</b> <code>{_plain_html(check)}</code></div>" for check in branch.checks)
    if _has_outputs(plan):
        parts.append('<div style="opacity:.8">* marks a variable that tells answers apart.</div>')
    # The classes keep Jupyter's MathJax from reading a parameter such as $1 as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore" style="{_CARD}">{"".join(parts)}</div>'


def _facts(plan: Plan) -> list[tuple[str, str]]:
    return [
        ("Counts", plan.counted),
        ("Method", f"{plan.method}: {plan.reason}"),
        ("Width", str(plan.width)),
        *(("In full", fallback) for fallback in plan.fallbacks),
        *((plan.engine, step) for step in plan.pushdown),
    ]


def _labelled(label: str, text: str) -> str:
    lead = f"{label + ':':<9}"
    return textwrap.fill(
        printable(text), 100, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )


def _plain_html(text: str) -> str:
    return escape(printable(text))


def _tree_lines(root: PlanNode) -> Iterator[str]:
    pending = [(root, "", "")]
    while pending:
        node, lead, indent = pending.pop()
        variables = ", ".join(name + "*" * (name in node.outputs) for name in node.variables)
        rows = f"{node.rows:,} row{'s' * (node.rows != 1)}"
        yield (
            lead
            + printable(
                f"{' x '.join(node.atoms) or '-'} ({variables})  {rows}  {fanout_text(node)}"
            ).rstrip()
        )
        for position, child in enumerate(reversed(node.children)):
            fork, stem = ("`- ", "   ") if position == 0 else ("|- ", "|  ")
            pending.append((child, indent + fork, indent + stem))


def _has_outputs(plan: Plan) -> bool:
    nodes = [branch.root for branch in plan.branches]
    for node in nodes:
        nodes.extend(node.children)
    return any(node.outputs for node in nodes)
