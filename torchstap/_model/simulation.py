"""Tracks simulated from given parameters.

Segments lie end to end on one step axis, as in `Observations`. A step needs the bearing of the one
before, so time is a loop; each round moves every segment of every replicate at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pyproj import Proj


@dataclass(frozen=True)
class Repertoires:
    """The states of each animal, and how it moves between them."""

    values: np.ndarray  # [replicate, animal, slot, 9], in the order of spec.COLUMNS
    transition: np.ndarray  # [replicate, animal, slot, slot], rows that sum to one


@dataclass(frozen=True)
class Departures:
    """How each segment begins, and how long it is."""

    animal: np.ndarray  # [segment]
    steps: np.ndarray  # [segment]
    position: np.ndarray  # [segment, 2]
    bearing: np.ndarray  # [replicate, segment] of the step before the first
    initial: np.ndarray  # [replicate, segment, slot] the probabilities of the first step's slot


@dataclass(frozen=True)
class Simulated:
    """Grid points and steps in the order of `Observations`."""

    fixes: np.ndarray  # [replicate, point, 2]
    path: np.ndarray  # [replicate, step] each step's slot


def simulate(repertoires: Repertoires, departures: Departures, rng: np.random.Generator) -> Simulated:
    """Draw the states, then the steps."""
    path = sample_path(repertoires.transition, departures, rng)
    return Simulated(sample_fixes(repertoires.values, path, departures, rng), path)


def sample_path(transition: np.ndarray, departures: Departures, rng: np.random.Generator) -> np.ndarray:
    """[replicate, step] slots of a Markov chain in each segment."""
    path = np.empty((len(transition), departures.steps.sum()), dtype=np.int16)
    replicate = np.arange(len(transition))[:, None]
    rows = transition.cumsum(-1, dtype=float)
    ahead = departures.initial.cumsum(-1, dtype=float)
    for segment, step in _rounds(departures.steps):
        cumulative = ahead[:, segment]
        level = rng.random((*cumulative.shape[:-1], 1)) * cumulative[..., -1:]
        path[:, step] = slot = (cumulative <= level).sum(-1)
        ahead[:, segment] = rows[replicate, departures.animal[segment], slot]
    return path


def sample_fixes(
    values: np.ndarray, path: np.ndarray, departures: Departures, rng: np.random.Generator
) -> np.ndarray:
    """[replicate, point, 2] positions, given each step's slot."""
    # As complex numbers, a rotation is a product.
    mu_x, mu_y, eta_x, eta_y, xx, xy, yy, tau, rho = np.moveaxis(values, -1, 0)
    with np.errstate(invalid="ignore", divide="ignore"):  # an empty slot may hold anything
        first, second = (xx + 1j * xy) / np.sqrt(xx), 1j * np.sqrt(yy - xy**2 / xx)
    terms = np.stack([mu_x + 1j * mu_y, (1 - rho) * tau, rho * (eta_x + 1j * eta_y), rho, first, second])

    segments = np.arange(len(departures.steps))
    fixes = np.empty((len(path), path.shape[1] + len(segments)), dtype=complex)
    fixes[:, departures.steps.cumsum() - departures.steps + segments] = departures.position @ [1, 1j]
    bearings = np.array(departures.bearing, dtype=float)
    replicate = np.arange(len(path))[:, None]
    for segment, step in _rounds(departures.steps):
        mu, pull, drift, turn, first, second = terms[:, replicate, departures.animal[segment], path[:, step]]
        here, bearing = fixes[:, step + segment], bearings[:, segment]
        noise = first * rng.standard_normal(here.shape) + second * rng.standard_normal(here.shape)
        move = pull * (mu - here) + drift * np.exp(1j * bearing) + noise * np.exp(1j * turn * bearing)
        fixes[:, step + segment + 1] = here + move
        bearings[:, segment] = np.angle(move)
    return np.stack([fixes.real, fixes.imag], axis=-1)


def _rounds(steps: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each tick of the clock, the segments that are still going and the step that each takes."""
    first = steps.cumsum() - steps
    going = np.arange(len(steps))
    for tick in range(steps.max()):
        going = going[steps[going] > tick]
        yield going, first[going] + tick


def state_values(
    *, spread: ArrayLike, mu: ArrayLike = (0, 0), eta: ArrayLike = (0, 0), tau: float = 0.5, rho: float = 1
) -> np.ndarray:
    """[9] a state whose Sigma is diagonal, with the standard deviations ``spread``."""
    xx, yy = np.square(spread)
    return np.hstack([mu, eta, xx, 0, yy, tau, rho]).astype(float)


DOG_NAMES = ("Ash", "Bramble", "Clover", "Dusty", "Ember", "Fern")
_HOME_RANGE = "+proj=aeqd +lon_0=13.6 +lat_0=42.4 +ellps=WGS84"
_SHARED_DENS = {"east den": (1200, -600), "west den": (-1500, 900)}
_DENS = ("east den", "east den", None, "east den", "west den", "west den")  # None: a den of its own
_RESTING = state_values(spread=(15, 15))
_TRAVELLING = state_values(eta=(260, 0), spread=(80, 55))
_SWITCHING = np.array([[0.92, 0.04, 0.04], [0.06, 0.84, 0.10], [0.08, 0.04, 0.88]])


def pack_of_dogs(dogs: int = 6, fixes: int = 1000, *, missing: float = 0.02, seed: int = 0) -> pd.DataFrame:
    """What the collars of an imaginary pack would export, with the true behavior beside each fix.

    Every dog rests, travels and keeps near a den. The third of each six has a den of its own and the
    others share two. A fix is due every 30 minutes, ``fixes`` times; the share ``missing`` have no row.
    The columns are ``animal, timestamp, longitude, latitude, sex, truth``.
    """
    rng = np.random.default_rng(seed)
    names = [DOG_NAMES[dog % 6] + (f" {dog // 6 + 1}" if dog >= 6 else "") for dog in range(dogs)]
    dens = [_DENS[dog % 6] or f"{name}'s den" for dog, name in enumerate(names)]
    # Successive multiples of the golden angle keep the private dens apart.
    apart = [(2000 + 50 * dog) * np.exp(2.4j * (dog // 6) + 1j) for dog in range(dogs)]
    places = np.array([_SHARED_DENS.get(den, (z.real, z.imag)) for den, z in zip(dens, apart, strict=True)])
    values = [[_RESTING, _TRAVELLING, state_values(mu=mu, spread=(75, 75), tau=0.25, rho=0)] for mu in places]
    simulated = simulate(
        Repertoires(np.array([values]), np.broadcast_to(_SWITCHING, (1, dogs, 3, 3))),
        Departures(np.arange(dogs), np.full(dogs, fixes), places, np.zeros((1, dogs)), np.ones((1, dogs, 3))),
        rng,
    )
    x, y = simulated.fixes.reshape(dogs, fixes + 1, 2)[:, :-1].reshape(-1, 2).T
    longitude, latitude = Proj(_HOME_RANGE)(x, y, inverse=True)
    dog, tick = np.divmod(np.arange(dogs * fixes), fixes)
    frame = pd.DataFrame(
        {
            "animal": np.array(names)[dog],
            "timestamp": pd.Timestamp("2024-05-01", tz="UTC") + pd.to_timedelta(30 * tick, unit="min"),
            "longitude": longitude.round(7),
            "latitude": latitude.round(7),
            "sex": np.array(["female", "male"])[dog % 2],
            "truth": np.array([("resting", "travelling", den) for den in dens])[dog, simulated.path[0]],
        }
    )
    lost = (rng.random(len(frame)) < missing) & (tick > 0) & (tick < fixes - 1)
    return frame[~lost].reset_index(drop=True)
