"""What the page is made of. Every string is plain text, which the page escapes."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Picture:
    """A figure, with a caption that says how to read it."""

    figure: Figure
    caption: str
    name: str = ""  # of its file, without the ending


@dataclass(frozen=True)
class Table:
    """A frame whose column names are headings for a reader. Its index is not shown."""

    frame: pd.DataFrame
    caption: str
    folded: bool = False  # shown only after a click on its caption
    colours: tuple[str, ...] = ()  # [row] marks the cells of the column "Behavior"


@dataclass(frozen=True)
class Caution:
    """A paragraph that is set apart, because the reader should act on it."""

    text: str


@dataclass(frozen=True)
class Points:
    """A list of short statements."""

    lines: tuple[str, ...]


@dataclass(frozen=True)
class Explorer:
    """The map that the page's script draws, with its controls."""

    data: dict[str, Any]
    caption: str


@dataclass(frozen=True)
class Verdict:
    """Where the verdict on the chains stands, with ``lead`` in sight and the rest a click away."""

    lead: str


Part = str | Points | Caution | Picture | Table | Explorer | Verdict


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it, in order. A string is a paragraph, `with code` in backticks."""

    title: str
    parts: tuple[Part, ...]
    folded: bool = False
