"""How a model's quantities are called where a person reads them."""

from collections.abc import Mapping
from dataclasses import dataclass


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
    shares: bool  # whether animals can have a parameter in common
    about_sharing: str  # how to read the probabilities of that, or why there are none
