"""Where an animal will be, and where it was when its collar missed a fix."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from torchstap._model.draws import spread_draws
from torchstap._model.fitted import Fitted
from torchstap._posterior.grouping.groups import Grouping
from torchstap._prediction.covariates import planned_values
from torchstap._prediction.replicates import replicate, replicate_picks
from torchstap._tracks import Tracks

FORECAST_STEPS = 12
_PLACES = 4_000_000  # draws times places, within the bounds below
_FEWEST_DRAWS, _MOST_DRAWS = 100, 1000


def forecast(
    grouping: Grouping, steps: int = FORECAST_STEPS, seed: np.random.Generator | int = 0, given: Any = None
) -> pd.DataFrame:
    """A row for each animal and each of the ``steps`` fixes after its last.

    The behavior is that of the step which arrives at the fix. ``given`` has the covariates to come.
    """
    fitted, tracks = grouping.fitted, grouping.fitted.tracks
    animals = len(tracks.animals)
    last = fitted.observations.animal_steps.cumsum() - 1
    draws = _draws_for(animals * steps, _PLACES)
    picks = replicate_picks(fitted, draws)
    values = planned_values(fitted, fitted.observations.step_point[last] + 1, steps, given)
    covariates, rng = fitted.observations.inputs.design.covariates(values), np.random.default_rng(seed)
    made = replicate(grouping, picks, last, np.full(animals, steps), rng, onward=True, covariates=covariates)
    places = made.fixes.reshape(draws, animals, steps + 1, 2)[:, :, 1:].reshape(draws, -1, 2)
    likeliest, votes = stats.mode(made.labels, axis=0)

    frame = tracks.to_frame().iloc[np.repeat(fitted.observations.step_point[last] + 1, steps)]
    frame = frame[["animal", "time"]].reset_index(drop=True)
    frame.insert(1, "ahead", np.tile(np.arange(1, steps + 1), animals))
    frame["time"] += frame["ahead"] * (1 if tracks.interval is None else tracks.interval)
    frame = frame.assign(**_summary(fitted.scaling.restore(places), tracks))
    return frame.assign(behavior=pd.Index(grouping.names)[likeliest], probability=votes / draws)


def filled_fixes(fitted: Fitted) -> pd.DataFrame:
    """A row for each missing fix inside a segment."""
    missing = fitted.observations.missing
    picks = spread_draws(fitted.draws, _draws_for(len(missing), fitted.posterior.places_filled))
    places = fitted.posterior.missing(picks)
    frame = fitted.tracks.to_frame().iloc[missing][["animal", "segment", "time"]].reset_index(drop=True)
    return frame.assign(**_summary(fitted.scaling.restore(places), fitted.tracks))


def _draws_for(places: int, budget: int) -> int:
    return int(np.clip(budget // max(1, places), _FEWEST_DRAWS, _MOST_DRAWS))


def _summary(planar: np.ndarray, tracks: Tracks) -> dict[str, np.ndarray]:
    """The median of ``planar`` [draw, place, 2] in the input's coordinates, and the circles around it."""
    centre = np.median(planar, axis=0)
    half, most = np.quantile(np.linalg.norm(planar - centre, axis=-1), [0.5, 0.95], axis=0)
    place = dict(zip(tracks.coordinate_names, tracks.to_input(centre).T, strict=True))
    return place | {"radius_50": half, "radius_95": most}
