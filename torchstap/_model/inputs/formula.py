"""From a formula's text to its terms.

formulaic parses the operators and never evaluates anything. A call is taken apart here, and must be one of
our functions on a column and plain constants. A run keeps the result, so opening one parses nothing.
"""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torchstap._base.errors import InputError
from torchstap._base.wording import quoted
from torchstap._model.inputs.factors import FUNCTIONS, USAGE
from torchstap._model.inputs.variables import BUILT_IN
from torchstap._tracks import Tracks
from torchstap._tracks.extras import no_such_column


@dataclass(frozen=True)
class Call:
    """A column, or one of `FUNCTIONS` on it."""

    variable: str
    function: str = ""
    arguments: tuple[Any, ...] = ()
    keywords: tuple[tuple[str, Any], ...] = ()

    def __str__(self) -> str:
        given = [self.variable, *map(repr, self.arguments), *(f"{k}={v!r}" for k, v in self.keywords)]
        return f"{self.function}({', '.join(given)})" if self.function else self.variable


Term = tuple[Call, ...]  # a product


def parse(formula: str, tracks: Tracks) -> list[Term]:
    """The terms, from the fewest factors to the most. The intercept is not among them."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    names = list(dict.fromkeys([*tracks.extras.columns, *BUILT_IN]))
    masked = _masked(formula.strip().removeprefix("~"), names, tracks)
    try:
        parsed: Any = DefaultFormulaParser(feature_flags=set()).get_terms(masked)
    except (FormulaicError, SyntaxError, ValueError, AttributeError, TypeError, KeyError) as error:
        raise _unreadable(
            formula, "Join columns and functions with +, : and *, and close every bracket."
        ) from error
    terms = [[factor.expr for factor in term.factors] for term in parsed.root]
    if ["1"] not in terms:
        raise _unreadable(formula, "Every switch has an intercept, so leave out `0 +` and `- 1`.")
    calls = [tuple(_call(text, names, formula) for text in term) for term in terms if term != ["1"]]
    return sorted(dict.fromkeys(calls), key=len)


def _masked(formula: str, names: list[str], tracks: Tracks) -> str:
    """With `v0`, `v1` and so on for the columns, whose own names may hold spaces, dots and operators."""
    bare = sorted((name for name in names if not re.fullmatch(r"[\d.]+|\W+", name)), key=len, reverse=True)
    tokens = {
        "column": rf"`[^`]*`|(?:{_either(bare)})(?![\w.]|\s*[(=])",
        "kept": r"""'[^']*'|"[^"]*"|\d+\.?\d*(?:e-?\d+)?(?![\w.])|%in%|\w+(?=\s*=)""",
        "function": r"[\w.]+(?=\s*\()",
        "unknown": r"[\w.]+(?:[- ][\w.]+)*",
    }

    def mask(found: re.Match[str]) -> str:
        name = found[0].strip("`")
        if found.lastgroup == "kept" or (found.lastgroup == "function" and name in FUNCTIONS):
            return found[0]
        if found.lastgroup == "function":
            raise _unreadable(
                formula, f"It may use {USAGE}, but not {quoted(name)}. Work other columns out first."
            )
        if name == "animal" and name not in names:
            raise _unreadable(
                formula, "Each animal has its own chances of switching already: leave out animal."
            )
        if name not in names:
            raise no_such_column(tracks, name, BUILT_IN)
        return f"v{names.index(name)}"

    return re.sub("|".join(f"(?P<{kind}>{pattern})" for kind, pattern in tokens.items()), mask, formula)


def _either(names: Iterable[str]) -> str:
    return "|".join(map(re.escape, names))


def _call(text: str, names: list[str], formula: str) -> Call:
    try:
        match ast.parse(text, mode="eval").body:
            case ast.Name(id=column):
                return Call(names[int(column[1:])])
            case ast.Call(ast.Name(id=name), [ast.Name(id=column), *rest], keywords) if name in FUNCTIONS:
                named = tuple((str(keyword.arg), _constant(keyword.value)) for keyword in keywords)
                return Call(names[int(column[1:])], name, tuple(map(_constant, rest)), named)
    except (SyntaxError, ValueError):
        pass
    raise _unreadable(formula, f"A term is a column, or one of {USAGE} on a column and constants.")


def _constant(node: ast.expr) -> Any:
    if not isinstance(node, ast.Constant):
        raise ValueError(node)
    return node.value


def _unreadable(formula: str, remedy: str) -> InputError:
    return InputError(f"The formula {quoted(formula)} cannot be used. {remedy}")
