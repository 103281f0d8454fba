import io
import itertools
import sys
import threading
from dataclasses import replace
from xml.etree import ElementTree

import pytest

import cqest
from cqest.display.picture import tree_svg
from cqest.display.text import estimate_html, estimate_text
from cqest.model.plan import PlanNode
from cqest.runtime import progress

ESTIMATE = cqest.Estimate(
    value=1204,
    low=1150,
    high=1260,
    exact=False,
    converged=True,
    method="walk",
    bounds="proven",
    epsilon=0.05,
    delta=0.001,
    stderr=0.01,
    seconds=0.031,
)
SVG = "{http://www.w3.org/2000/svg}"


def test_estimate():
    expected = "about 1,204 (99.9% interval [1,150, 1,260], proven; within 5%; walk, 31 ms)"
    assert estimate_text(ESTIMATE) == str(ESTIMATE) == expected
    assert "NOT converged" in estimate_html(replace(ESTIMATE, converged=False))
    assert "[1,150, 1,260]" in ESTIMATE._repr_html_()


def test_a_huge_interval_is_rounded_outwards():
    huge = 10**5000
    text = estimate_text(replace(ESTIMATE, value=2 * huge, low=2 * huge - 1, high=2 * huge + 1))
    assert text.startswith("about 2.0000e+5000 (99.9% interval [1.9999e+5000, 2.0001e+5000]")


def test_names_from_the_query_stay_text(graph):
    name = '"<b>&\x1b[2J"'
    plan = cqest.explain(f"FROM edge b JOIN edge {name} ON {name}.dst = b.src", graph)
    assert "<b>&\\x1b[2" in str(plan)
    assert "<b>&\\x1b[2" in "".join(ElementTree.fromstring(plan._repr_html_()).itertext())


def node(name, *children):
    return PlanNode(atoms=(name,), variables=("x", "y"), outputs=("x",), rows=5, children=children)


def test_boxes_fit_the_picture_and_do_not_overlap():
    root = node("r", node("a" * 50, node("c")), node("b", node("d" * 30), node("e"), node("f")))
    picture = ElementTree.fromstring(tree_svg(root))
    boxes = [
        [float(box.get(key)) for key in ("x", "y", "width", "height")] for box in picture.iter(f"{SVG}rect")
    ]
    assert (len(boxes), len(picture.findall(f"{SVG}line"))) == (7, 6)
    for x, y, width, height in boxes:
        assert 0 <= x <= float(picture.get("width")) - width
        assert 0 <= y <= float(picture.get("height")) - height
    for (x, y, width, height), (x2, y2, width2, height2) in itertools.combinations(boxes, 2):
        assert x + width < x2 or x2 + width2 < x or y + height < y2 or y2 + height2 < y


class Stream(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty = lambda: terminal
        self.shown = threading.Event()

    def write(self, text):
        if "[10, 20]" in text:
            self.shown.set()
        return super().write(text)


@pytest.mark.parametrize(
    ("terminal", "enabled", "delay", "shows"),
    [
        (True, None, 0, True),
        (True, None, 60, False),
        (False, None, 0, False),
        (True, False, 0, False),
        (False, True, 0, True),
    ],
)
def test_when_the_bar_shows(monkeypatch, terminal, enabled, delay, shows):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal))
    with progress.progress_bar(enabled) as report:
        report("walk [10, 20]")
        assert stream.shown.wait(30 if shows else 0.3) == shows
    assert bool(stream.getvalue()) == shows
    assert "cqest-progress" not in [thread.name for thread in threading.enumerate()]
