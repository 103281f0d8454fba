"""How results are printed. `display/` registers a renderer for each kind."""

from __future__ import annotations

from functools import singledispatch
from typing import Any


@singledispatch
def as_text(result: object) -> str:
    raise TypeError(f"{type(result).__name__} has no renderer for text")


@singledispatch
def as_html(result: object) -> str:
    raise TypeError(f"{type(result).__name__} has no renderer for HTML")


class Shown:
    """A result that prints as text, and shows as HTML in a notebook."""

    def __str__(self) -> str:
        return as_text(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return as_html(self)
