"""The options of a fit, checked once."""

import math
import re
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from torchstap._base.errors import InputError
from torchstap._model.priors import Priors
from torchstap._model.spec import MOST_STATES, SHARING

# The least and the most that each whole-number option may be.
_RANGES = {
    "chains": (1, math.inf),
    "warmup": (0, math.inf),
    "draws": (1, math.inf),
    "thin": (1, math.inf),
    "max_states": (2, MOST_STATES),
    "atoms": (2, math.inf),
    "seed": (0, math.inf),
    "behaviors": (1, math.inf),
}
_BYTES = {"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40}


@dataclass(frozen=True)
class Settings:
    """The options of `torchstap.fit`. In a run's record, ``seed`` and ``atoms`` are the ones used."""

    sharing: str = "parameters"
    priors: str | Priors = "auto"
    chains: int = 4
    warmup: int = 1000
    draws: int = 500
    thin: int = 2
    max_states: int = 16
    atoms: int | None = None
    slices: bool = False
    standardize: bool = True
    holdout: float = 0.0
    seed: int | None = None
    device: str = "auto"
    compile: bool | str = "auto"
    memory_budget: int | None = None  # bytes
    checkpoint_every: float = 60.0  # seconds
    behaviors: int | None = None  # how many the commands write out when the run ends

    def __post_init__(self) -> None:
        checked: dict[str, object] = {
            name: whole_number(option(name), getattr(self, name), *limits)
            for name, limits in _RANGES.items()
            if getattr(self, name) is not None or name not in ("atoms", "seed", "behaviors")
        }
        _one_of("sharing", self.sharing, SHARING)
        if not isinstance(self.priors, Priors):
            _one_of("priors", self.priors, ("auto", "paper"), " or a torchstap.Priors")
        checked["slices"] = switch("slices", self.slices)
        checked["standardize"] = switch("standardize", self.standardize)
        if not (isinstance(self.compile, str) and self.compile == "auto"):
            checked["compile"] = switch("compile", self.compile, ' or "auto"')
        checked["device"] = str(self.device)
        checked["memory_budget"] = parse_bytes(self.memory_budget)
        checked["holdout"] = _number("holdout", self.holdout, 1, "a share of at least 0 and below 1")
        checked["checkpoint_every"] = _number(
            "checkpoint_every", self.checkpoint_every, math.inf, "0 or more seconds"
        )
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def sweeps(self) -> int:
        """How many sweeps each chain makes in all."""
        return self.warmup + self.draws * self.thin

    def draws_after(self, sweeps: int) -> int:
        """How many draws each chain has kept once it has made this many sweeps."""
        return max(sweeps - self.warmup, 0) // self.thin


def option(name: str) -> str:
    """An option as Python and the command line spell it."""
    return f"{name} (--{name.replace('_', '-')})"


def whole_number(name: str, value: object, least: float = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def parse_bytes(value: object) -> int | None:
    """A memory budget, given in bytes or as text such as ``"512MiB"`` or ``"2 GB"``."""
    if value is None:
        return None
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]?)(?:i?b)?\s*", str(value).lower())
    size = int(float(match[1]) * _BYTES[match[2]]) if match else 0
    if size < _BYTES["m"]:
        raise InputError(
            f'{option("memory_budget")} must be a size of at least 1 MiB, such as "512MiB" or "2GiB", '
            f"not {value!r}."
        )
    return size


def _number(name: str, value: object, limit: float, wanted: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < limit:
        raise InputError(f"{option(name)} must be {wanted}, not {value!r}.")
    return float(value)


def switch(name: str, value: object, other: str = "") -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False{other}, not {value!r}.")
    return bool(value)


def _one_of(name: str, value: object, choices: tuple[str, ...], other: str = "") -> None:
    if not (isinstance(value, str) and value in choices):
        listed = ", ".join(f'"{choice}"' for choice in choices)
        raise InputError(f"{option(name)} must be one of {listed}{other}, not {value!r}.")
