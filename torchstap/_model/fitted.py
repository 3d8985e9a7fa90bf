"""Everything that a summary of a fit reads."""

from dataclasses import dataclass

from torchstap._model.draws import Draws
from torchstap._model.observations import Observations, Scaling
from torchstap._model.spec import Model
from torchstap._tracks import Tracks


@dataclass(frozen=True)
class Fitted:
    """The data, the model and the draws so far."""

    tracks: Tracks
    scaling: Scaling
    observations: Observations
    model: Model
    draws: Draws


def observe(tracks: Tracks, scaling: Scaling) -> Observations:
    """The tracks in standardised units."""
    return Observations(scaling.standardise(tracks.planar), tracks._segment_points, tracks._segment_animal)
