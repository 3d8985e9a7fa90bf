"""How a model's quantities are called where a person reads them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from torchstap._base.errors import InputError


@dataclass(frozen=True)
class Column:
    """A column of the table of behaviors, as the report shows it."""

    name: str
    heading: str  # in which {unit} stands for the unit of length
    share: bool = False  # it lies from 0 to 1
    probability: bool = False  # it is the mean of something true or false in each draw, and has no interval
    idle: str | None = None  # the column with the probability that it has no effect


@dataclass(frozen=True)
class Words:
    variant: Mapping[str, str]  # the options that tell this fit from others, in a comparison
    parameters: Mapping[str, str]  # what each means
    quantities: Mapping[str, str]  # what to call each that is monitored
    columns: tuple[Column, ...]
    about_columns: str
    shared: tuple[str, ...]  # the parameters that animals may or may not have in common
    shares: bool  # whether they can
    about_sharing: str  # how to read the probabilities of that, or why there are none
    on_equal_modes: str  # what to do when chains that fit equally well disagree
    on_poor_chains: str  # how the advice begins that ends in "only what fits best"
    instead: Mapping[str, str] = field(default_factory=dict)  # what to use for a parameter that it lacks

    def refusal(self, name: object, offered: Iterable[str]) -> InputError:
        *first, last = offered
        choice = f"one of {', '.join(first)} or {last}" if first else last
        remedy = self.instead.get(name, "") if isinstance(name, str) else ""
        return InputError(f"name must be {choice}, not {name!r}. {remedy}".rstrip())
