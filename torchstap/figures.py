"""Figures of a run. Each function returns a matplotlib figure, to be shown in a notebook or saved.

``behaviors`` is what `Run.behaviors` returns. ``animals`` is a list of names; if it is None and there are
too many to draw, those with the most steps are taken, and the figure says so.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchstap._base.errors import InputError
from torchstap._model.draws import require_draws
from torchstap._model.law import Law
from torchstap._posterior.behaviors import Behaviors
from torchstap._report.figures import charts, diagrams, gallery
from torchstap._report.figures import effects as covariates
from torchstap._report.figures import streams as measurements
from torchstap._run import Run, record_of

__all__ = [
    "curve",
    "effects",
    "ethogram",
    "levels",
    "movement",
    "sharing",
    "space_use",
    "stap",
    "steps_and_turns",
    "streams",
    "time_budget",
    "traces",
    "tracks",
]


def tracks(behaviors: Behaviors, animals: Sequence[str] | None = None) -> Figure:
    """A map of each animal's track, coloured by behavior, with the attractors that are identified."""
    return gallery.tracks(behaviors, animals)


def space_use(behaviors: Behaviors, animals: Sequence[str] | None = None) -> Figure:
    """A map for each animal and behavior of the areas that hold 50% and 95% of its fixes' kernel density."""
    return gallery.space_use(behaviors, animals)


def movement(behaviors: Behaviors, animals: Sequence[str] | None = None) -> Figure:
    """Arrow-and-ellipse diagrams of the next step: a row per animal, or by default a panel per behavior."""
    return gallery.movement(behaviors, animals)


def ethogram(behaviors: Behaviors, animals: Sequence[str] | None = None) -> Figure:
    """Each animal's behaviors through time."""
    return gallery.ethogram(behaviors, animals)


def time_budget(
    behaviors: Behaviors, by: str | Sequence[str] = "animal", animals: Sequence[str] | None = None
) -> Figure:
    """The shares of time, ``by`` what `Behaviors.time_budget` takes, such as "hour" or ["sex", "season"]."""
    return gallery.time_budget(behaviors, by, animals)


def steps_and_turns(behaviors: Behaviors, animals: Sequence[str] | None = None) -> Figure:
    """The distributions of step length and turning angle in each behavior, as observed and as fitted."""
    return gallery.steps_and_turns(behaviors, animals)


def sharing(behaviors: Behaviors, animals: Sequence[str] | None = None) -> Figure:
    """For each parameter, a heat map of the probability that two animals' behaviors have one value of it."""
    return gallery.sharing(behaviors, animals)


def effects(behaviors: Behaviors) -> Figure:
    """Each term's effect on each switch, with its interval."""
    return covariates.effects(gallery.checked(behaviors))


def curve(behaviors: Behaviors, name: str, at: Mapping[str, Any] | None = None) -> Figure:
    """The shares of time and the chances of switching along one covariate, as in `Behaviors.curve`."""
    return covariates.curve(gallery.checked(behaviors), name, behaviors.curve(name, at))


def streams(behaviors: Behaviors) -> Figure:
    """The distribution of each other measurement in each behavior, as observed and as fitted."""
    return measurements.streams(gallery.checked(behaviors))


def traces(run: Run) -> Figure:
    """The chains' draws of the log-likelihood, and of the quantities on which they agree least."""
    return charts.traces(_checked(run).diagnostics())


def levels(run: Run) -> Figure:
    """How well each number of behaviors repeats, as in `Run.levels`."""
    return charts.levels(_checked(run).levels())


def _checked(run: Run) -> Run:
    if not isinstance(run, Run):
        raise InputError(f"This figure is drawn from a run, not from {type(run).__name__}.")
    require_draws(record_of(run).fitted.draws)
    return run


def stap(states: Mapping[str, Mapping[str, Any]], unit: str = "units") -> Figure:
    """Arrow-and-ellipse diagrams of given parameters, centred on the attractor.

    Args:
        states: For each panel's title, its ``eta`` (two numbers), ``sigma`` (2 by 2), ``tau`` and ``rho``.
        unit: Of length, for the scale bar.
    """
    if not isinstance(states, Mapping) or not states:
        raise InputError("Give at least one state to draw, as a mapping from its title to its parameters.")
    if not isinstance(unit, str):
        raise InputError(f'unit must be some text, such as "m", not {unit!r}.')
    return diagrams.given_states({name: _law(name, state) for name, state in states.items()}, unit)


def _law(name: str, state: Mapping[str, Any]) -> Law:
    try:
        eta, sigma, tau, rho = (np.array(state[key], dtype=float) for key in ("eta", "sigma", "tau", "rho"))
        (xx, xy), (yx, yy) = sigma
        valid = (eta.shape, sigma.shape, tau.shape, rho.shape) == ((2,), (2, 2), (), ())
        valid = valid and bool(np.isfinite([*eta, xx, xy, yy]).all() and np.isclose(xy, yx))
        valid = valid and xx > 0 and xx * yy > xy**2 and bool(0 <= tau <= 1 and 0 <= rho <= 1)
    except (KeyError, TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(
            f"State {name!r} needs eta (two numbers), sigma (a 2 by 2 covariance matrix), and tau and rho "
            "between 0 and 1."
        )
    return Law.of_stap(np.zeros(2), eta, np.array([xx, xy, yy]), tau, rho)
