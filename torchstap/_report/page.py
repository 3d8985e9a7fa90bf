"""Sections -> one HTML file that needs nothing else."""

import base64
import hashlib
import importlib.util
import io
import re
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from torchstap._report.facts import Facts
from torchstap._report.figures.style import styled
from torchstap._report.sections.cells import NOTHING, number
from torchstap._report.sections.parts import Caution, Explorer, Picture, Points, Section, Table, Verdict

_DOTS_PER_INCH = 150
_MOST_ROWS = 10_000
_NUMERIC = re.compile(rf"[<>\-]?\d.*|{NOTHING}")


def image(figure: Figure, kind: str = "png", dots_per_inch: int = _DOTS_PER_INCH) -> bytes:
    buffer = io.BytesIO()
    with styled():
        figure.savefig(buffer, format=kind, dpi=dots_per_inch)
    return buffer.getvalue()


def render(title: str, facts: Facts, sections: Sequence[Section], images: dict[Figure, bytes]) -> str:
    """``images`` holds each picture as a PNG."""
    scripts = [*map(_library, ("bokeh", "bokeh-api")), _asset("explorer.js"), _asset("report.js")]
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters |= {
        "prose": _prose,
        "grid": _grid,
        "stacked": _stacked,
        "encoded": lambda figure: _base64(images[figure]),
    }
    for kind in (Caution, Explorer, Picture, Points, Table, Verdict):
        environment.tests[kind.__name__.lower()] = lambda part, kind=kind: isinstance(part, kind)
    return environment.from_string(_asset("report.html")).render(
        title=title,
        facts=facts,
        sections=sections,
        style=Markup(_asset("report.css")),
        scripts={Markup(one): _base64(hashlib.sha256(one.encode()).digest()) for one in scripts},
    )


@cache
def _asset(name: str) -> str:
    return files(__package__).joinpath("templates", name).read_text(encoding="utf-8")


@cache
def _library(name: str) -> str:
    """A part of BokehJS, from Bokeh's package, which is too slow to import for it."""
    found = importlib.util.find_spec("bokeh")
    assert found is not None and found.origin is not None
    return (Path(found.origin).parent / "server" / "static" / "js" / f"{name}.min.js").read_text(
        encoding="utf-8"
    )


def _base64(data: bytes) -> Markup:
    return Markup(base64.b64encode(data).decode())


def _prose(text: str) -> Markup:
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _stacked(cell: str) -> Markup:
    """An interval goes under its mean, so that a table of them fits the page."""
    mean, bracket, rest = cell.partition(" (")
    return Markup("{} <small>({}</small>").format(mean, rest) if bracket else escape(cell)


def _grid(table: Table) -> dict[str, Any]:
    """The cells as text, and for each column whether it holds numbers, words or a sentence."""
    shown = table.frame.iloc[:_MOST_ROWS]
    columns = [[_cell(value) for value in column] for _, column in shown.items()]
    kinds = [_kind(heading, column) for heading, column in zip(shown.columns, columns, strict=True)]
    return {
        "headings": list(zip(shown.columns, kinds, strict=True)),
        "rows": list(zip(*columns, strict=True)),
        "hidden": len(table.frame) - len(shown),
    }


def _cell(value: Any) -> str:
    if pd.isna(value):
        return NOTHING
    if pd.api.types.is_integer(value):
        return f"{value:,}"
    return number(float(value)) if pd.api.types.is_float(value) else str(value)


def _kind(heading: str, column: list[str]) -> str:
    if heading not in ("Animal", "Behavior", "Chain", "From", "To") and all(map(_NUMERIC.fullmatch, column)):
        return "number"
    return "sentence" if max(map(len, column), default=0) > 30 else "word"
