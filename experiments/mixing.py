"""Effective draws per second with and without each optional move, and with the beam's slices.

    python experiments/mixing.py [--worlds pack brief] [--seeds 0 1 2] [--dogs maremma.csv] [--workers 2]

Each variant warms up with its own moves, since a chain that lacks one may stay in the mode that it first
finds. Then all take turns, sweep by sweep, on one thread. The effective draws are ArviZ's bulk ESS, as
geometric means over three sets of quantities:

  all      those in `run.diagnostics()`
  slowest  the five slowest of them
  sharing  the entropy of each animal's steps over its states, and of all steps over each parameter's atoms

A variant's figures are ratios to those of two runs with all moves: geometric means over the data sets, with
standard errors in logs.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.stats import entropy
from timing import read_dogs, sampler_for, warmed_up
from worlds import WORLDS

from torchstap._model.draws import Draws
from torchstap._model.fitted import Fitted
from torchstap._posterior.diagnostics import diagnose
from torchstap._posterior.monitored import arviz
from torchstap._runs.devices import held_settings

CPU = torch.device("cpu")
THIN = 2
SLOWEST = 5  # quantities
GROUPS = (
    "visitors",
    "more_paths",
    "refill",
    "split_twins",
    "split_states",
    "nu",
    "relabel",
    "regrow",
    "regrow_ridge",
    "split_atoms",
    "swap_mu",
    "slide_rho",
    "scan_rho_eta",
)


class Variant:
    """Warmed-up chains with their own moves and their own clock."""

    def __init__(self, tracks, without=(), **settings):
        self.plan, self.sampler = sampler_for(tracks, CPU, **settings)
        self.sampler.moves = frozenset(move for move in self.sampler.moves if not move.startswith(without))
        self.swept, self.records, self.seconds = warmed_up(self.sampler), [], 0.0

    def advance(self, number):
        began = time.process_time()
        self.swept, _ = self.sampler.advance(self.swept, number)
        if number % THIN:
            self.records.append(self.sampler.record(self.swept))
        self.seconds += time.process_time() - began

    def log_figures(self):
        plan, names = self.plan, self.records[0]
        draws = Draws(**{name: torch.stack([one[name] for one in self.records], 1).numpy() for name in names})
        table = diagnose(Fitted(plan.tracks, plan.scaling, plan.observations, plan.model, draws)).table
        log_rate = np.log(table["ess_bulk"].dropna() / self.seconds)
        sharing = [arviz().ess(values) for values in entropies(draws) if values.std() > 0]
        return {
            "time": np.log(self.seconds),
            "all": log_rate.mean(),
            "slowest": log_rate.nsmallest(SLOWEST).mean(),
            "sharing": np.log(sharing).mean() - np.log(self.seconds),
        }


def entropies(draws):
    """Each is [chain, draw]. They are rounded, so that the order of summing does not break ties."""
    counts = torch.as_tensor(draws.counts).flatten(2).double()
    yield from np.moveaxis(entropy(draws.counts, axis=-1).round(9), -1, 0)
    for labels in torch.as_tensor(draws.labels).flatten(2, 3).long().unbind(-1):
        per_atom = counts.new_zeros(draws.atoms.shape[:2] + draws.atoms.shape[3:4])
        yield entropy(per_atom.scatter_add_(2, labels, counts).numpy(), axis=-1).round(9)


def study(arguments, seed, name):
    """The logs of each variant's figures on one data set, less those with all moves."""
    torch.set_num_threads(1)
    tracks = read_dogs(arguments.dogs) if arguments.dogs else WORLDS[name](seed)
    settings = {"warmup": arguments.warmup, "chains": arguments.chains, "compiled": bool(arguments.dogs)}
    settings["priors"] = "paper" if arguments.dogs else "auto"
    options = {"all moves": {}, "all moves again": {}, "beam slices": {"slices": True}}
    options |= {f"without {move}": {"without": move} for move in arguments.without}
    with held_settings(CPU):
        torch.manual_seed(seed)
        variants = {label: Variant(tracks, **settings, **own) for label, own in options.items()}
        for number, variant in product(range(arguments.sweeps), variants.values()):
            variant.advance(arguments.warmup + number)
    logs = pd.DataFrame({label: variant.log_figures() for label, variant in variants.items()}).T
    print(f"{name}, seed {seed}\n{np.exp(logs).round(3).to_string()}\n", flush=True)
    return logs.iloc[2:] - logs.iloc[:2].mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--dogs", type=Path, help="measure on the paper's tracks instead")
    parser.add_argument("--worlds", nargs="+", choices=WORLDS, default=("pack", "brief"))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(3))
    parser.add_argument("--without", nargs="*", choices=GROUPS, default=GROUPS)
    parser.add_argument("--chains", type=int, default=8)
    parser.add_argument("--warmup", type=int, default=400)
    parser.add_argument("--sweeps", type=int, default=640)
    parser.add_argument("--workers", type=int, default=1, help="how many data sets to work on at once")
    arguments = parser.parse_args()
    names, seeds = zip(
        *product(["dogs"] if arguments.dogs else arguments.worlds, arguments.seeds), strict=True
    )
    with ProcessPoolExecutor(arguments.workers, get_context("spawn")) as pool:
        ratios = list(pool.map(partial(study, arguments), seeds, names))
    by_variant = pd.concat(ratios).groupby(level=0, sort=False)
    errors = by_variant.sem().drop(columns="time").add_suffix(" (error)")
    print(np.exp(by_variant.mean()).join(errors).round(2).to_string())


if __name__ == "__main__":
    main()
