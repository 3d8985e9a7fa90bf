"""The options of a fit. Their checks, `fit`'s signature and the command's flags all follow from this."""

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import Field, dataclass, field, fields
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from torchstap._base.checks import folder_path, number_below, one_of, size_in_bytes, switch, whole_number
from torchstap._base.errors import InputError
from torchstap._model.priors import Priors

if TYPE_CHECKING:
    import torch

SHARING = ("parameters", "behaviors", "none")
TAILS = ("student", "normal")
FAMILIES = ("normal", "gamma", "poisson", "bernoulli")
MOST_STATES, MOST_FIXED_STATES = 128, 16
# What each model takes for an option that is left at None.
DEFAULTS: dict[str, dict[str, Any]] = {
    "hdp": {
        "sharing": "parameters",
        "priors": "auto",
        "max_states": 16,
        "warmup": 1000,
        "draws": "auto",
        "thin": 2,
    },
    "fixed": {"tails": "student", "warmup": 60, "draws": "auto", "thin": 1},
}
AUTO_DRAWS = {"hdp": (500, 3000), "fixed": (100, 5000)}  # at the first verdict, and at most by default
_NOT_FOR = {
    "sharing": "every animal has all the states, and attractors and transitions of its own",
    "max_states": "that is the number of states",
    "atoms": "there are no atoms",
    "behaviors": "the behaviors are the states",
}

_ONLY_WITH_STATES = {
    "tails": "the paper's model has normal steps",
    **dict.fromkeys(("transitions", "varying"), "the paper's model has no covariates"),
    **dict.fromkeys(("known", "streams"), "the paper's model goes by the movement alone"),
}

Check = Callable[[str, Any], Any]


@dataclass(frozen=True)
class About:
    """All that there is to say of an option, beside its name, type and default."""

    text: str
    check: Check  # not made where the value and the default are both None
    panel: str | None  # of the command's help
    metavar: str | None
    typed: Any  # the type of what is typed after its flag


def _option(default: Any, text: str, check: Check, panel: str | None, metavar: str | None, typed: Any) -> Any:
    return field(default=default, metadata={About: About(text, check, panel, metavar, typed)})


def _count(default: int | None, text: str, panel: str | None, least: int = 1, most: float = math.inf) -> Any:
    return _option(default, text, partial(whole_number, least=least, most=most), panel, "N", int)


def _switch(default: bool, text: str, panel: str | None) -> Any:
    return _option(default, text, switch, panel, None, bool)


def _priors(name: str, value: object) -> str | Priors:
    if isinstance(value, Priors):
        return value
    return one_of(name, value, ("auto", "paper"), " or a torchstap.Priors")


def _number_or(word: str, name: str, value: object) -> int | str:
    if isinstance(value, str):
        return one_of(name, value, (word,), " or a whole number")
    return whole_number(name, value)


def _text(name: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{name} must be some text, not {value!r}.")
    return value


def _terms(name: str, value: object) -> str:
    """A formula, or a list of its terms."""
    listed = isinstance(value, list | tuple) and len(value) > 0
    return " + ".join(_text(name, term) for term in (value if listed else [value]))  # type: ignore[attr-defined]


def _streams(name: str, value: object) -> dict[str, str] | None:
    """A mapping, or as they are typed: COLUMN=FAMILY, with commas between or in a list."""
    if isinstance(value, str | list | tuple):
        typed = ",".join(map(str, [value] if isinstance(value, str) else value))
        pairs = re.findall(r"\s*(.+?)\s*=\s*(\w*)\s*(?:,|$)|(.+)", typed)
        value = value if any(rest for *_, rest in pairs) else {column: family for column, family, _ in pairs}
    if not isinstance(value, Mapping):
        raise InputError(f'{name} must be like {{"dives": "poisson"}} or dives=poisson, not {value!r}.')
    families = {_text(name, key): one_of(f"In {name}, a family", one, FAMILIES) for key, one in value.items()}
    return families or None


def _compile(name: str, value: object) -> bool | str:
    return "auto" if isinstance(value, str) and value == "auto" else switch(name, value, ' or "auto"')


def _callbacks(name: str, value: Any) -> tuple[Callable[[Any], object], ...]:
    listed = tuple(value) if isinstance(value, list | tuple) else () if value is None else (value,)
    if not all(map(callable, listed)):
        raise InputError(f"callbacks must be a list of functions, not {value!r}.")
    return listed


def _tensorboard(name: str, value: object) -> object:
    if value is False or hasattr(value, "add_scalar"):
        return value
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"tensorboard must be a folder, a SummaryWriter or False, not {value!r}.")
    return folder_path("tensorboard", value)


@dataclass(frozen=True, kw_only=True)
class _Options:
    states: int | None = _count(
        None,
        "Fit this many states, common to all animals. By default the paper's model finds the number.",
        "Model",
        1,
        MOST_FIXED_STATES,
    )
    tails: str | None = _option(
        None,
        'With states: steps are "student" (the default), which allows a few long ones, or "normal".',
        partial(one_of, choices=TAILS), "Model", "NAME", str,
    )  # fmt: skip
    transitions: str | None = _option(
        None,
        'With states: covariates of switching, as a formula such as "temp * cosinor(hour, 24) + sex".',
        _terms, "Model", "FORMULA", str,
    )  # fmt: skip
    varying: str | None = _option(
        None, "The terms of that formula whose slopes differ between animals.", _terms, "Model", "TERMS", str
    )
    known: str | None = _option(
        None,
        "With states: a column that names the behavior where it was seen, and is empty elsewhere.",
        _text, "Model", "COLUMN", str,
    )  # fmt: skip
    streams: Mapping[str, str] | None = _option(
        None,
        "With states: columns of other measurements, each normal, gamma, poisson or bernoulli.",
        _streams, "Model", "COLUMN=FAMILY", list[str],
    )  # fmt: skip
    sharing: str | None = _option(
        None,
        'What animals may share: single "parameters" (the default), whole "behaviors", or "none".',
        partial(one_of, choices=SHARING), "Model", "WHAT", str,
    )  # fmt: skip
    priors: str | Priors | None = _option(
        None,
        '"auto" (the default, scaled to the steps), "paper", or in Python a Priors with some numbers.',
        _priors, "Model", "NAME", str,
    )  # fmt: skip
    max_states: int | None = _count(
        None, "The most states that one animal may use (16).", "Model", 2, MOST_STATES
    )
    atoms: int | None = _count(
        None, "Values per parameter. By default it grows with the animals.", "Model", 2
    )
    standardize: bool = _switch(True, "Centre and scale the coordinates. Results stay in yours.", "Model")
    holdout: float = _option(
        0.0,
        "The share of each track, at its end, to keep out of the fit for scoring predictions.",
        partial(number_below, limit=1, wanted="a share of at least 0 and below 1"), "Model", "SHARE", float,
    )  # fmt: skip
    chains: int = _count(4, "Chains that run side by side.", "Sampling")
    warmup: int | None = _count(
        None, "Sweeps before the first that is kept (1,000, or 60 with states).", "Sampling", 0
    )
    draws: int | Literal["auto"] | None = _option(
        None,
        'Draws kept from each chain, or "auto" (the default) to go on until they converge.',
        partial(_number_or, "auto"), "Sampling", "N", str,
    )  # fmt: skip
    max_draws: int | None = _count(
        None, 'The most that "auto" may draw (3,000, or 5,000 with states).', "Sampling"
    )
    thin: int | None = _count(
        None, "Sweeps from one kept draw to the next (2, or 1 with states).", "Sampling"
    )
    slices: bool = _switch(
        False, "In the paper's model, update paths by the beam step: as exact, but slower.", "Sampling"
    )
    seed: int | None = _count(None, "Repeats a run on one machine. Drawn if not given.", "Sampling", 0)
    device: "str | torch.device" = _option(
        "auto",
        '"auto" (CUDA if there is one), "cpu", "cuda" or "cuda:N".',
        lambda _, device: str(device), "Running", "NAME", str,
    )  # fmt: skip
    compile: bool | Literal["auto"] = _option(
        "auto",
        'Whether to use torch.compile; "auto" does when the fit is long enough to repay it.',
        _compile, "Running", None, bool,
    )  # fmt: skip
    deterministic: bool = _switch(
        True, "Sum in a fixed order on CUDA. Without, a seed does not repeat.", "Running"
    )
    memory_budget: int | str | None = _option(
        None,
        'The size to which a sweep\'s work is chunked, such as "512MiB". By default it suits the device.',
        size_in_bytes, "Running", "SIZE", str,
    )  # fmt: skip
    checkpoint_every: float = _option(
        60.0,
        "Seconds between checkpoints.",
        partial(number_below, limit=math.inf, wanted="0 or more seconds"), "Running", "SECONDS", float,
    )  # fmt: skip

    def __post_init__(self) -> None:
        for option in declared(type(self)):
            if (value := getattr(self, option.name)) is not None or option.default is not None:
                self._set(option.name, option.metadata[About].check(spelled(option.name), value))
        for name, reason in _ONLY_WITH_STATES.items():
            if self.states is None and getattr(self, name) is not None:
                raise InputError(f"{spelled(name)} needs {spelled('states')}: {reason}.")
        if self.varying is not None and self.transitions is None:
            raise InputError(
                f"{spelled('varying')} chooses among the terms of {spelled('transitions')}. Give both."
            )
        if self.transitions is not None and self.states == 1:
            raise InputError(f"{spelled('transitions')} needs two states or more to switch between.")
        if self.states is not None and self.priors == "paper":
            raise InputError(
                f"{spelled('priors')} does not go with {spelled('states')} if it is the paper's: "
                "the priors are scaled to the steps. Leave one out."
            )
        for name, reason in _NOT_FOR.items():
            if self.states is not None and getattr(self, name, None) is not None:
                raise InputError(
                    f"{spelled(name)} does not go with {spelled('states')}: {reason}. Leave one out."
                )

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


def declared(options: type[_Options]) -> list["Field[Any]"]:
    """Those that a user can give."""
    return [option for option in fields(options) if About in option.metadata]


def spelled(name: str) -> str:
    """An option as Python and the command line have it."""
    return f"{name} (--{name.replace('_', '-')})"


@dataclass(frozen=True, kw_only=True)
class Settings(_Options):
    """The options that a run keeps, with its model's defaults filled in.

    ``draws`` is a number. With ``max_draws`` the verdict chooses it, and it is the number aimed at so far. In
    a run's record, ``seed`` and ``atoms`` are the ones used.
    """

    behaviors: int | str | None = _option(  # only the commands do
        None, 'Report exactly N behaviors, or "all".', partial(_number_or, "all"), None, "N", str
    )
    earlier_sweeps: int = 0  # of the runs that this one started from

    if TYPE_CHECKING:
        warmup: int = 0
        draws: int = 0
        thin: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.draws is None and self.max_draws is not None:
            self._set("draws", "auto")
        for name, value in DEFAULTS[self.model].items():
            if getattr(self, name) is None:
                self._set(name, value)
        if self.draws == "auto":
            first, most = AUTO_DRAWS[self.model]
            self._set("max_draws", self.max_draws or most)
            self._set("draws", min(first, self.max_draws or most))

    @property
    def model(self) -> str:
        """The name of the model that is asked for."""
        return "hdp" if self.states is None else "fixed"

    @property
    def memory_bytes(self) -> int | None:
        return None if self.memory_budget is None else int(self.memory_budget)

    @property
    def sweeps(self) -> int:
        """How many sweeps each chain makes in all."""
        return self.warmup + self.draws * self.thin

    def draws_after(self, sweeps: int) -> int:
        """How many draws each chain has kept once it has made this many sweeps."""
        return max(sweeps - self.warmup, 0) // self.thin

    def keeps(self, sweeps: int) -> bool:
        """Whether the state after this many sweeps is a draw."""
        return self.draws_after(sweeps) > self.draws_after(sweeps - 1)

    @property
    def search_sweeps(self) -> int:
        """The warm-up as a kernel plans it. Chains that begin where others ended need no search."""
        return 0 if self.earlier_sweeps else self.warmup

    def as_asked(self) -> dict[str, Any]:
        """The keywords of a `fit` that would be this one."""
        options = {option.name: getattr(self, option.name) for option in fields(_Options)}
        return options | ({} if self.max_draws is None else {"draws": "auto"})


@dataclass(frozen=True, kw_only=True)
class SamplerOptions(_Options):
    """The keyword arguments of `torchstap.Sampler`."""

    distributed: bool | None = _option(
        None,
        "Share the animals among the processes of torchrun or srun. By default they do, but for tasks of "
        "srun that have no folder in common.",
        switch, "Running", None, bool,
    )  # fmt: skip

    @property
    def settings(self) -> Settings:
        require_auto(self.draws, self.max_draws)
        return Settings(**{option.name: getattr(self, option.name) for option in fields(_Options)})


@dataclass(frozen=True, kw_only=True)
class FitOptions(SamplerOptions):
    """The keyword arguments of `torchstap.fit`."""

    out: str | os.PathLike[str] | None = _option(
        None,
        "A folder for the draws, checkpoints and TensorBoard log. With None, nothing is written.",
        folder_path, None, "DIR", str,
    )  # fmt: skip
    overwrite: bool = _switch(False, "Replace a run in the folder, or put this one beside other files.", None)
    progress: bool = _switch(True, "Show how far the chains have come. Warnings show either way.", "Running")
    start: Any = _option(
        None,
        "An earlier run of the same tracks, or its folder. The chains begin where its chains ended.",
        lambda _, run: run, "Sampling", "DIR", str,
    )  # fmt: skip
    callbacks: Sequence[Callable[[Any], object]] = _option(
        (), "Functions to call with an Update after each batch of sweeps. True ends the fit.",
        _callbacks, None, None, None,
    )  # fmt: skip
    tensorboard: Any = _option(
        None,
        "A folder or a SummaryWriter for the curves, or False for none. By default the run's folder.",
        _tensorboard, None, None, None,
    )  # fmt: skip


def require_auto(draws: object, max_draws: int | None) -> None:
    if max_draws is not None and draws not in (None, "auto"):
        raise InputError(f'{spelled("max_draws")} limits draws="auto", so it does not go with {draws} draws.')
