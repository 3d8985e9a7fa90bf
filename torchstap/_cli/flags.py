"""Arguments and flags that several commands have."""

import functools
import inspect
from collections.abc import Callable, Mapping
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from torchstap._base.checks import one_of
from torchstap._model.priors import typed_priors
from torchstap._model.settings import About, FitOptions, Settings, declared, require_auto

Command = Callable[..., None]

_OPTIONS = {option.name: option for option in (*declared(FitOptions), *declared(Settings))}


class _Answer(StrEnum):
    """For a switch that may be left to the program."""

    AUTO = "auto"
    YES = "yes"
    NO = "no"


def flag(text: str, metavar: str | None = None, panel: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=panel)


def fit_flag(name: str, *spellings: str) -> Any:
    """The flag for an option of a fit."""
    about = _OPTIONS[name].metadata[About]
    return typer.Option(*spellings, help=about.text, metavar=about.metavar, rich_help_panel=about.panel)


def with_flags(
    name: str, flags: Mapping[str, tuple[Any, Any]], gather: Callable[[dict[str, Any]], Any]
) -> Callable[[Command], Command]:
    """Put ``flags``, each an annotation and a default, in the place of a command's parameter ``name``.

    The command receives what ``gather`` makes of their values.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(*arguments: Any, **keywords: Any) -> None:
            given = {key: keywords.pop(key, default) for key, (_, default) in flags.items()}
            command(*arguments, **keywords, **{name: gather(given)})

        own = inspect.signature(command).parameters
        parameters, place = list(own.values()), list(own).index(name)
        parameters[place : place + 1] = [
            inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
            for key, (annotation, default) in flags.items()
        ]
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate


def _setting(name: str) -> tuple[Any, Any]:
    typed, default = _OPTIONS[name].metadata[About].typed, _OPTIONS[name].default
    if typed is bool and default == "auto":
        typed, default = _Answer, _Answer.AUTO
    return Annotated[typed | None if default is None else typed, fit_flag(name)], default


def _asked(given: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `Settings`."""
    meanings: dict[_Answer, Any] = {_Answer.AUTO: "auto", _Answer.YES: True, _Answer.NO: False}
    answers = {name: meanings[value] for name, value in given.items() if isinstance(value, _Answer)}
    options = given | answers | {name: number_typed(given[name]) for name in ("draws", "behaviors")}
    if pairs := options.pop("prior"):
        base = options["priors"] and one_of("--priors", options["priors"], ("auto", "paper"))
        options["priors"] = typed_priors(pairs, base)
    require_auto(options["draws"], options["max_draws"])
    return options


def number_typed(text: str | None) -> Any:
    """The number after a flag, or any other text as it stands, to be judged with the other options."""
    try:
        return text if text is None else int(text)
    except ValueError:
        return text


_PRIOR = flag("One number of the priors, as in sigma_scale=0.01. Repeat for more.", "NAME=VALUE", "Model")
_FLAGS = {option.name: _setting(option.name) for option in declared(Settings)}
with_settings_flags = with_flags(
    "asked", _FLAGS | {"prior": (Annotated[list[str] | None, _PRIOR], None)}, _asked
)

DEVICES = _OPTIONS["device"].metadata[About].text
RunFolder = Annotated[
    Path, typer.Argument(metavar="DIR", help="The folder of a run.", show_default=False, readable=False)
]
OtherBehaviors = Annotated[
    str | None, flag("Use exactly N behaviors, or all, and not those of the run's report.", "N")
]
