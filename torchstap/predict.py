"""Put a run to work: label and score new tracks, simulate, forecast, and check the model.

Every function returns a DataFrame. Where one takes ``behaviors``, that is what `Run.behaviors` returned;
the default is the behaviors of the run's own files, with any names that were given to them.
"""

import logging
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from torchstap._base.checks import whole_number
from torchstap._base.errors import InputError
from torchstap._posterior.behaviors import Behaviors, grouping_of, observed_column_of
from torchstap._posterior.grouping.groups import Grouping
from torchstap._prediction import checks, decoding, given, places, simulated
from torchstap._prediction import held_out as scoring
from torchstap._prediction.new_tracks import new_tracks
from torchstap._prediction.residuals import residual_frame
from torchstap._run import Run, chosen_behaviors, record_of
from torchstap._runs.machine.devices import choose_device
from torchstap._tracks import Tracks
from torchstap._tracks.extras import require_observations

__all__ = ["agreement", "check", "decode", "filled_fixes", "forecast", "held_out", "residuals", "simulate"]


def decode(
    run: Run,
    source: Any,
    *,
    behaviors: Behaviors | None = None,
    draws: int = decoding.DRAWS,
    device: str = "auto",
    **reading: Any,
) -> pd.DataFrame:
    """Label the steps of new tracks with the run's behaviors.

    An animal whose name the run knows keeps its own states and transitions; any other draws on those of
    all the fitted animals. After a fit with ``states``, a new animal gets attractors and transitions of its
    own. The run's covariates and streams are used, and known behaviors are not.

    Args:
        source: What `read_tracks` takes or returns. It is read as the run's own tracks were, into the same
            plane, and must have the same time step.
        draws: About how many draws to average over.
        reading: Options of `read_tracks`, where the new tracks need others than the run's.

    Returns:
        The columns of `Behaviors.steps`, with ``viterbi`` (the most probable path) and
        ``probability_NAME`` for each of the 16 commonest behaviors.
    """
    draws, chosen = whole_number("draws", draws), choose_device(device)
    tracks = new_tracks(record_of(run).fitted.tracks, source, reading)
    return decoding.decode(_grouping(run, behaviors), tracks, draws=draws, device=chosen)


def held_out(
    run: Run, source: Any = None, *, draws: int = scoring.DRAWS, device: str = "auto", **reading: Any
) -> pd.DataFrame:
    """Score the run's one-step predictions of steps that it was not fitted to.

    Args:
        source: More tracks of the run's animals, read as in `decode`. By default, what ``holdout`` kept
            out of the fit.
        draws: About how many draws to average over.

    Returns:
        A row per animal: the ``steps`` that were scored and their ``log_likelihood``, in planar units.
    """
    draws, chosen = whole_number("draws", draws), choose_device(device)
    return scoring.by_animal(record_of(run).fitted, _unseen(run, source, reading), draws=draws, device=chosen)


def agreement(
    run: Run, source: Any = None, *, draws: int = decoding.DRAWS, device: str = "auto", **reading: Any
) -> pd.DataFrame:
    """Score the run's labels against behaviors that were observed at steps that it was not fitted to.

    Args:
        source: Tracks with the column that the run's behaviors were named from, read as in `decode`. By
            default, what ``holdout`` kept out of the fit.
        draws: About how many draws to average over.

    Returns:
        A row per ``behavior`` that was observed: its ``steps``, ``recall`` and ``precision``.
    """
    draws, chosen, tracks = whole_number("draws", draws), choose_device(device), _unseen(run, source, reading)
    found = chosen_behaviors(run)
    if (column := observed_column_of(found)) is None:
        raise InputError(
            "This run's behaviors were not named from a column. Fit with known, or use name_behaviors."
        )
    require_observations(tracks, column)
    return decoding.decoded_agreement(grouping_of(found), tracks, column, draws=draws, device=chosen).scores


def simulate(
    source: Run | pd.DataFrame | str | PathLike[str],
    *,
    steps: int | None = None,
    replicates: int = 1,
    behaviors: Behaviors | None = None,
    seed: int | None = None,
    covariates: Any = None,
) -> pd.DataFrame:
    """Simulate tracks from a run's posterior or from given parameters.

    Args:
        source: A run; or a DataFrame or CSV file with a row for each behavior of each ``animal`` (optional):
            ``behavior, mu_x, mu_y, eta_x, eta_y, sigma_xx, sigma_xy, sigma_yy, tau, rho``, and either the
            mean ``bout_steps`` or a transition probability ``to_NAME`` for each behavior. In place of
            eta, tau and rho it may have ``pull, drift_ahead, drift_left``, and maybe ``df`` and
            ``p_turning``.
        steps: Of each track. By default as many as the animal has in the run, or 1,000 from parameters.
        replicates: Tracks of each animal. More than one are named "Ash #1", "Ash #2" and so on.
        covariates: As in `forecast`. Without these and ``steps``, a run's own covariates and gaps are used.

    Returns:
        A row per fix, as `read_tracks` reads it, with the ``behavior`` of the step that starts there,
        and a run's covariates and streams.
    """
    steps = None if steps is None else whole_number("steps", steps)
    replicates, rng = whole_number("replicates", replicates), _generator(seed)
    if isinstance(source, pd.DataFrame | str | PathLike):
        if behaviors is not None:
            raise InputError("behaviors belongs to a run. A table of parameters names its own: leave it out.")
        if covariates is not None:
            raise InputError(
                "covariates belong to a run. A table of parameters has no effects: leave them out."
            )
        return simulated.from_parameters(given.read_parameters(source), steps, replicates, rng)
    return simulated.from_posterior(_grouping(source, behaviors), steps, replicates, rng, covariates)


def forecast(
    run: Run,
    steps: int = places.FORECAST_STEPS,
    *,
    behaviors: Behaviors | None = None,
    seed: int | None = 0,
    covariates: Any = None,
) -> pd.DataFrame:
    """Say where each animal will be at the ``steps`` fixes after its last fitted one.

    Args:
        covariates: Those that follow neither from the clock nor from who the animal is. A mapping, DataFrame
            or file, with one value or one for each step; for each ``animal`` apart if it has that column.

    Returns:
        A row per ``animal`` and steps ``ahead``: the ``time``; the median place, in the input's coordinates;
        ``radius_50`` and ``radius_95`` of the circles around it that hold the animal with those chances; and
        the likeliest ``behavior`` of the step that arrives there, with its ``probability``.
    """
    steps, rng = whole_number("steps", steps), _generator(seed)
    return places.forecast(_grouping(run, behaviors), steps, rng, covariates)


def filled_fixes(run: Run) -> pd.DataFrame:
    """Say where each animal was at its missing fixes: a row each, with place and radii as in `forecast`."""
    return places.filled_fixes(record_of(run).fitted)


def residuals(run: Run) -> pd.DataFrame:
    """The one-step pseudo-residuals: independent standard normals if the model is right.

    Returns:
        The rows of `Behaviors.steps`, with the residuals ``along`` and ``across`` the previous bearing. They
        are NaN where the step or that bearing was not observed.
    """
    return residual_frame(record_of(run).fitted)


def check(run: Run, *, behaviors: Behaviors | None = None, seed: int | None = 0) -> pd.DataFrame:
    """Test the model against the tracks, as the report does.

    Returns:
        A row per ``check``: its ``verdict``, its ``p_value``, and a ``finding`` that says how large the
        departure is.
    """
    rng = _generator(seed)
    found = checks.check(_grouping(run, behaviors), rng)
    if found.advice:
        logging.getLogger(__name__).warning(found.advice)
    return found.table


def _unseen(run: Run, source: Any, reading: dict[str, Any]) -> Tracks:
    record = record_of(run)
    tracks = record.held_out if source is None else new_tracks(run.tracks, source, reading)
    if tracks is None:
        raise InputError("This run held nothing out. Fit with holdout=0.2, or give later tracks to score.")
    return tracks


def _grouping(run: Run, behaviors: Behaviors | None) -> Grouping:
    fitted = record_of(run).fitted
    if behaviors is None:
        return grouping_of(chosen_behaviors(run))
    if not isinstance(behaviors, Behaviors) or grouping_of(behaviors).fitted is not fitted:
        raise InputError("behaviors must be what this run's behaviors() returned, such as run.behaviors(3).")
    return grouping_of(behaviors)


def _generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else whole_number("seed", seed, least=0))
