"""Effective draws per second with and without each optional move, and with the beam's slices.

    python experiments/mixing.py [--worlds pack brief] [--seeds 0 1] [--dogs maremma.csv]

For each data set, all variants go on from the same warmed-up chains. The effective draws are ArviZ's
bulk ESS of the quantities in `run.diagnostics()`. A variant's figures are ratios to those with all moves:
geometric means over the data sets, with standard errors in logs. Time is the processor's, on one thread.
"""

import argparse
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from timing import read_dogs, sampler_for, warmed_up
from worlds import WORLDS

from torchstap._model.draws import Draws
from torchstap._model.fitted import Fitted
from torchstap._posterior.diagnostics import diagnose
from torchstap._runs.devices import held_settings

CPU = torch.device("cpu")
THIN = 2
SLOWEST = 5  # quantities
GROUPS = (
    "visitors",
    "second_path",
    "refill",
    "split_states",
    "nu",
    "relabel",
    "regrow",
    "split_atoms",
    "slide_rho",
)


def measure(plan, sampler, swept, sweeps):
    sampler.advance(swept, sampler.warmup)  # compiles whatever this variant adds
    records, began = [], time.process_time()
    for number in range(sampler.warmup, sampler.warmup + sweeps):
        swept, _ = sampler.advance(swept, number)
        if number % THIN:
            records.append(sampler.record(swept))
    elapsed = time.process_time() - began
    draws = Draws(**{name: torch.stack([one[name] for one in records], 1).numpy() for name in records[0]})
    table = diagnose(Fitted(plan.tracks, plan.scaling, plan.observations, plan.model, draws)).table
    log_rate = np.log(table["ess_bulk"].dropna() / elapsed)
    return {
        "time": np.log(elapsed / sweeps),
        "ESS/s, all": log_rate.mean(),
        "ESS/s, slowest": log_rate.nsmallest(SLOWEST).mean(),
    }


def study(tracks, arguments, **settings):
    """The logs of each variant's figures."""
    compiled = tracks.planar.size > 40_000
    plan, sampler = sampler_for(tracks, CPU, compiled, warmup=arguments.warmup, **settings)
    swept, every = warmed_up(sampler), sampler.moves
    variants = {"all moves": (every, False), "beam slices": (every, True)}
    variants |= {
        f"without {name}": (frozenset(move for move in every if not move.startswith(name)), False)
        for name in arguments.without
    }
    rows = {}
    for name, (sampler.moves, sampler.batch.slices) in variants.items():
        rows[name] = measure(plan, sampler, swept, arguments.sweeps)
    return pd.DataFrame(rows).T


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--dogs", type=Path, help="measure on the paper's tracks instead")
    parser.add_argument("--worlds", nargs="+", choices=WORLDS, default=("pack", "brief"))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(2))
    parser.add_argument("--without", nargs="*", choices=GROUPS, default=GROUPS)
    parser.add_argument("--warmup", type=int, default=500)
    parser.add_argument("--sweeps", type=int, default=640)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    ratios = []
    for seed, name in product(arguments.seeds, ["dogs"] if arguments.dogs else arguments.worlds):
        with held_settings(CPU):
            torch.manual_seed(seed)
            if arguments.dogs:
                logs = study(read_dogs(arguments.dogs), arguments, priors="paper")
            else:
                logs = study(WORLDS[name](seed), arguments)
        print(f"{name}, seed {seed}\n{np.exp(logs).round(3).to_string()}\n", flush=True)
        ratios.append(logs - logs.loc["all moves"])
    by_variant = pd.concat(ratios).groupby(level=0, sort=False)
    print(
        np.exp(by_variant.mean()).join(by_variant.sem().iloc[:, 1:], rsuffix=" (error)").round(2).to_string()
    )


if __name__ == "__main__":
    main()
