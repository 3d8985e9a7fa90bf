"""Are attractors found that belong to one animal among many, in a range far larger than a step?

    python experiments/homes.py [--tracks cats.csv] [--chains 2]

Thirty simulated animals have 400 fixes each, steps of tens of metres, and dens kilometres apart. With
--tracks, real animals are fitted, and each one's home is taken to be where its fixes are densest.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from worlds import three_behaviors, tracks_of

import torchstap as ts

LEAST_PULL, LEAST_STEPS = 0.05, 5


def densest_places(tracks, radius):
    """[animal, 2] the middle of the circle around a fix that holds most of the animal's fixes."""
    places = []
    for _, own in tracks.to_frame().dropna(subset="x").groupby("animal", sort=False):
        fixes = own[["x", "y"]].to_numpy()
        places.append(fixes[max(KDTree(fixes).query_ball_point(fixes, radius), key=len)].mean(0))
    return np.array(places)


def shares_at_home(run, homes, within):
    """[chain, animal] the share of draws in which some steps are pulled to a place ``within`` of the home."""
    animal, _ = pd.factorize(run.behaviors().steps["animal"])
    mu, tau, rho = (run.step_draws(name, slice(None, None, 10)) for name in ("mu", "tau", "rho"))
    pulled = (np.linalg.norm(mu - homes[animal], axis=-1) < within) & ((1 - rho) * tau > LEAST_PULL)
    return (pulled @ np.eye(len(homes))[animal] >= LEAST_STEPS).mean(1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tracks", type=Path)
    parser.add_argument("--within", type=float, default=20, help="metres")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.tracks:
        tracks = ts.read_tracks(arguments.tracks)
        homes = densest_places(tracks, arguments.within)
    else:
        homes = np.random.default_rng(arguments.seed).uniform(-10_000, 10_000, (30, 2))
        tracks = tracks_of(
            three_behaviors(homes, rest=6, travel=40, near_den=15, tau=0.3), 399, arguments.seed
        )
    run = ts.fit(tracks, chains=arguments.chains, draws=arguments.draws, seed=arguments.seed, progress=False)
    found = shares_at_home(run, homes, arguments.within) > 0.5
    print(f"Of {len(homes)} homes, the chains find {found.sum(1).tolist()}; all find {found.all(0).sum()}.")
    fixes = tracks.to_frame().groupby("animal", sort=False)["x"].count().to_numpy()
    by_length = pd.Series(found.mean(0)).groupby(pd.cut(fixes, [0, 75, 150, np.inf]), observed=True)
    print(by_length.agg(animals="size", found="sum").rename_axis("fixes").to_string())


if __name__ == "__main__":
    main()
