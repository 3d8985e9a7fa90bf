"""Simulated tracks whose parameters are known, from a walk that shares no code with the package."""

import numpy as np
import pandas as pd

import torchstap as ts

# Near a den of the animal's own; and travelling.
PULL, DRIFT, SCATTER, DF, LEAVING = (0.4, 0), (0, 60), (10, 25), 6, 0.08
DENS = np.array([[0, 0], [0, 0], [4000, -3000], [-5000, 800]])
SHORT = {"chains": 2, "warmup": 24, "draws": 10, "thin": 1}


def walk(dens=DENS, steps=300, seed=0, leaving=LEAVING):
    rng, animals = np.random.default_rng(seed), len(dens)
    position, bearing, state, rows = dens @ [1, 1j], np.zeros(animals), np.zeros(animals, int), []
    for _ in range(steps + 1):
        state = state ^ (rng.random(animals) < leaving)
        rows.append(np.c_[np.arange(animals), position.real, position.imag, state + 1])
        noise = rng.normal(size=(animals, 2)) @ [1, 1j] * np.sqrt(DF / rng.chisquare(DF, animals))
        own = np.take(DRIFT, state) + np.take(SCATTER, state) * noise
        step = np.take(PULL, state) * (dens @ [1, 1j] - position) + own * np.exp(1j * bearing)
        position, bearing = position + step, np.angle(step)
    frame = pd.DataFrame(np.stack(rows, 1).reshape(-1, 4), columns=["animal", "x", "y", "truth"])
    times = pd.Timestamp("2024-05-01") + pd.to_timedelta(frame.groupby("animal").cumcount(), unit="h")
    return frame.astype({"truth": int}).assign(
        animal=[f"a{number:.0f}" for number in frame["animal"]], time=times
    )


def read(frame):
    return ts.read_tracks(frame, id="animal", crs="planar")


def fit(frame, states=2, **options):
    return ts.fit(read(frame), states=states, **{"seed": 0, "progress": False, "device": "cpu"} | options)
