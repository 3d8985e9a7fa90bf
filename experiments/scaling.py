"""How a sweep's time and memory grow with the animals, the tracks' length and their unevenness.

    python experiments/scaling.py [--out scaling.png] [--device cuda] [--compile]

One chain with shared parameters, on simulated tracks. Each size runs in a process of its own, whose
peak memory covers the data, the warm-up search and the sweeps.
"""

import argparse
import logging
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import torch
from matplotlib.figure import Figure
from timing import cycle_of_sweeps, sampler_for, side_by_side, warmed_up

import torchstap as ts
from torchstap._model.simulation import pack_of_dogs
from torchstap._runs.devices import choose_device, held_settings
from torchstap._sampler import working_bytes
from torchstap._sampler.turns import CYCLE

UNEVEN = [200_000] + [500] * 200
CASES = {
    **{("animals", count): [2000] * count for count in (10, 100, 300, 1000)},
    **{("steps per animal", steps): [steps] * 100 for steps in (200, 2000, 20_000)},
    ("shape", "even"): [len(part) for part in np.array_split(range(sum(UNEVEN)), len(UNEVEN))],
    ("shape", "uneven"): UNEVEN,
}


def tracks_of(lengths):
    """Simulated tracks of 2,000 fixes, laid end to end and cut to these numbers of steps."""
    fixes = np.array(lengths) + 1
    frame = pack_of_dogs(-(-fixes.sum() // 2000), 2000, missing=0).head(fixes.sum())
    frame = frame[["longitude", "latitude"]].assign(animal=np.repeat(np.arange(len(fixes)), fixes))
    frame.loc[np.random.default_rng(0).random(len(frame)) < 0.02, ["longitude", "latitude"]] = np.nan
    logging.getLogger("torchstap").setLevel(logging.ERROR)  # the reader points out the joins as wild fixes
    return ts.read_tracks(frame)


def measure(lengths, device_name, compiled):
    peak, done = [0], threading.Event()

    def watch():
        while not done.wait(0.05):
            peak[0] = max(peak[0], psutil.Process().memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    device = choose_device(device_name)
    with held_settings(device):
        torch.manual_seed(0)
        plan, sampler = sampler_for(tracks_of(lengths), device, compiled, chains=1, warmup=16)
        cycle = cycle_of_sweeps(sampler, warmed_up(sampler))
        each = side_by_side({"cycle": cycle}, device, 2 if sum(lengths) > 10**6 else 5)["cycle"] / CYCLE
    done.set()
    used = torch.cuda.max_memory_allocated(device) if device.type == "cuda" else peak[0]
    estimate = working_bytes(plan.observations, plan.model, 1, None)
    return {"ms a sweep": each * 1e3, "peak GiB": used / 2**30, "sampler's estimate, GiB": estimate / 2**30}


def draw(table, path):
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, name in zip(figure.subplots(1, 3), ("animals", "steps per animal", None), strict=True):
        rows = table.loc[name or "animals"]
        column = "ms a sweep" if name else "peak GiB"
        sizes = rows.index.to_numpy(float)
        axes.plot(sizes, rows[column], "o-")
        axes.set(xlabel=name or "animals", ylabel=column, xscale="log")
        if name:
            axes.plot(
                sizes, sizes / sizes[-1] * rows[column].iloc[-1], ":", color="grey", label="proportional"
            )
            axes.set(yscale="log")
            axes.legend()
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("scaling.png"))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--compile", action="store_true")
    arguments = parser.parse_args()
    results = {}
    for lengths in dict.fromkeys(map(tuple, CASES.values())):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results[lengths] = pool.submit(measure, lengths, arguments.device, arguments.compile).result()
    table = pd.DataFrame({case: results[tuple(lengths)] for case, lengths in CASES.items()}).T
    print(table.round(2).to_string())
    time = table["ms a sweep"]
    print(f"1,000 animals over 100: {time['animals', 1000] / time['animals', 100]:.1f}")
    print(f"ten times the length: {time['steps per animal', 20_000] / time['steps per animal', 2000]:.1f}")
    print(f"uneven over even: {time['shape', 'uneven'] / time['shape', 'even']:.2f}")
    draw(table, arguments.out)


if __name__ == "__main__":
    main()
