"""Simulated tracks as tables that `read_tracks` reads."""

import numpy as np
import pandas as pd

from torchstap._model.draws import require_draws
from torchstap._model.simulation import Departures, Repertoires, simulate
from torchstap._posterior.grouping.groups import Grouping
from torchstap._prediction.given import Given
from torchstap._prediction.replicates import replicate

GIVEN_STEPS = 1000


def from_posterior(
    grouping: Grouping, steps: int | None, replicates: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Each animal from its first fix, without gaps. Each replicate is made under one random draw."""
    fitted, tracks = grouping.fitted, grouping.fitted.tracks
    require_draws(fitted.draws)
    own = fitted.observations.animal_steps
    first, lengths = own.cumsum() - own, own if steps is None else np.full_like(own, steps)
    picks = (
        rng.integers(fitted.draws.chains, size=replicates),
        rng.integers(fitted.draws.length, size=replicates),
    )
    made = replicate(grouping, picks, first, lengths, rng)
    places = tracks.to_input(fitted.scaling.restore(made.fixes))
    behaviors = np.array(grouping.names, dtype=object)[made.labels]
    frame = _frame(np.array(tracks.animals), lengths, places, tracks.coordinate_names, behaviors)
    if tracks.interval is not None:
        begins = np.repeat(tracks.times[fitted.observations.step_point[first]], lengths + 1)
        origin = pd.DatetimeIndex(np.tile(begins, replicates), tz="UTC")
        frame.insert(1, "time", frame.groupby("animal").cumcount() * tracks.interval + origin)
    return frame


def from_parameters(
    given: Given, steps: int | None, replicates: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Each animal starts in its first behavior, facing anywhere, at its strongest attractor or at (0, 0)."""
    animal = np.arange(len(given.animals))
    lengths = np.full(len(animal), steps or GIVEN_STEPS)
    pull = np.nan_to_num(given.law.pull)
    position = given.law.attractor[animal, pull.argmax(1)] * (pull.max(1, keepdims=True) > 0)

    def repeated(part: np.ndarray) -> np.ndarray:
        return np.broadcast_to(part, (replicates, *part.shape))

    bearing = rng.uniform(-np.pi, np.pi, (replicates, len(animal)))
    departures = Departures(animal, lengths, position, bearing, repeated(np.eye(pull.shape[1])[0 * animal]))
    made = simulate(Repertoires(given.law.map(repeated), repeated(given.transition)), departures, rng)
    behaviors = given.behaviors[np.repeat(animal, lengths), made.path]
    return _frame(given.animals, lengths, made.fixes, ("x", "y"), behaviors)


def _frame(
    animals: np.ndarray, lengths: np.ndarray, places: np.ndarray, axes: tuple[str, str], behaviors: np.ndarray
) -> pd.DataFrame:
    """From ``places`` [replicate, point, 2] and ``behaviors`` [replicate, step]."""
    replicates = len(places)
    names = [
        f"{name} #{number + 1}" if replicates > 1 else str(name)
        for number in range(replicates)
        for name in animals
    ]
    starting = np.insert(behaviors, lengths.cumsum(), np.array(None), axis=1)  # no step starts at a last fix
    return pd.DataFrame(
        {
            "animal": np.repeat(names, np.tile(lengths + 1, replicates)),
            **dict(zip(axes, places.reshape(-1, 2).T, strict=True)),
            "behavior": pd.Series(starting.ravel()).convert_dtypes(),
        }
    )
