"""Effective draws per second, with and without each optional move, and with the beam's slices.

    python experiments/mixing.py [--dogs maremma.csv] [--data short pack dogs]

All variants go on from the same warmed-up chains. The effective draws are ArviZ's bulk ESS of the
quantities in `run.diagnostics()`. Time is the processor's, on one thread, so a busy machine will do.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from timing import read_dogs, sampler_for, warmed_up

import torchstap as ts
from torchstap._model.draws import Draws
from torchstap._model.fitted import Fitted
from torchstap._model.simulation import pack_of_dogs
from torchstap._posterior.diagnostics import diagnose
from torchstap._runs.devices import held_settings
from torchstap._sampler.sweep import OPTIONAL_MOVES

CPU = torch.device("cpu")
THIN = 2
GROUPS = {
    name: {move for move in OPTIONAL_MOVES if move.startswith(name)}
    for name in ("nu", "relabel", "stretch", "split_states", "split_atoms", "regrow", "slide_rho")
}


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
    rate = table["ess_bulk"].dropna() / elapsed
    return {
        "ms a sweep": elapsed / sweeps * 1e3,
        "ESS/s, geometric mean": np.exp(np.log(rate).mean()),
        "ESS/s, least": rate.min(),
        "largest R-hat": table["r_hat"].max(),
    }


def study(tracks, settings, arguments):
    plan, sampler = sampler_for(tracks, CPU, tracks.planar.size > 40_000, warmup=arguments.warmup, **settings)
    swept = warmed_up(sampler)
    variants = {"all moves": (OPTIONAL_MOVES, False), "beam slices": (OPTIONAL_MOVES, True)}
    variants |= {f"without {name}": (OPTIONAL_MOVES - moves, False) for name, moves in GROUPS.items()}
    rows = {}
    for name, (sampler.moves, sampler.batch.slices) in variants.items():
        rows[name] = measure(plan, sampler, swept, arguments.sweeps)
    return pd.DataFrame(rows).T


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--dogs", type=Path, help="the paper's tracks; by default, simulated ones of that size"
    )
    parser.add_argument("--data", nargs="+", choices=("short", "pack", "dogs"), default=("short", "pack"))
    parser.add_argument("--warmup", type=int, default=400)
    parser.add_argument("--sweeps", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    studies = {
        "short": lambda: (ts.read_tracks(pack_of_dogs(3, 80, seed=arguments.seed)), {"chains": 8}),
        "pack": lambda: (ts.read_tracks(pack_of_dogs(6, 600, seed=arguments.seed)), {}),
        "dogs": lambda: (read_dogs(arguments.dogs), {"priors": "paper"}),
    }
    for name in arguments.data:
        with held_settings(CPU):
            torch.manual_seed(arguments.seed)
            print(f"{name}\n{study(*studies[name](), arguments).round(2).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
