"""How fast is a sweep, beside jax-moseq and dynamax, on the same machine in the same run?

    python experiments/benchmark.py [--dogs maremma.csv] [--device cuda] [--parts sweep compile fit]

The workload is six tracks of 4,800 steps, 4 chains and 16 states, with shared parameters. The peers
come from the `benchmark` extra and are left out if it is not installed. With --device cuda, the
sampler's correctness tests run on the GPU first (they need the `test` extra).
"""

import argparse
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import peers
import psutil
import torch
from timing import cycle_of_sweeps, read_dogs, sampler_for, seconds, side_by_side, warmed_up
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchstap as ts
from torchstap._hdp.conditionals.paths import resample_paths
from torchstap._runs.machine.devices import choose_device, held_settings

CHAINS, STATES = 4, 16
REPEATS = 16  # of a call that is the same each time
PARTS = ("sweep", "compile", "fit")


class Traffic(TorchDispatchMode):
    """Counts operations that are not views, and the bytes that they read and write."""

    operations = bytes = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            tensors = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, torch.Tensor)]
            self.operations += 1
            self.bytes += sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors)
        return result


def repeated(call):
    return lambda: [call() for _ in range(REPEATS)]


def peer_calls(plan):
    if not all(importlib.util.find_spec(name) for name in ("jax_moseq", "dynamax")):
        print('The peers are left out: pip install ".[benchmark]" brings them.')
        return {}
    fixes = pd.DataFrame(plan.observations.fixes).interpolate().to_numpy()
    tracks = np.tile(fixes.reshape(plan.observations.animals, -1, 2), (CHAINS, 1, 1))
    return {
        "jax-moseq sweep": repeated(peers.moseq_sweep(tracks, STATES)),
        "dynamax paths": repeated(peers.dynamax_paths(len(tracks), tracks.shape[1] - 1, STATES)),
    }


def time_sweeps(tracks, device, rounds):
    plan, compiled = sampler_for(tracks, device, True, priors="paper", warmup=160)
    _, eager = sampler_for(tracks, device, False, priors="paper", warmup=160)
    swept = warmed_up(compiled)
    work = {
        "compiled sweep": cycle_of_sweeps(compiled, swept),
        "eager sweep": cycle_of_sweeps(eager, swept),
        "compiled paths": repeated(lambda: resample_paths(compiled.batch, swept.state)),
        **peer_calls(plan),
    }
    calls = dict.fromkeys(work, REPEATS) | dict.fromkeys(("compiled sweep", "eager sweep"), eager.cycle)
    each = {name: total / calls[name] for name, total in side_by_side(work, device, rounds).items()}
    for name, value in each.items():
        print(f"{name:18}{value * 1e3:8.1f} ms")
    pairs = [
        ("compiled sweep", "jax-moseq sweep"),
        ("eager sweep", "jax-moseq sweep"),
        ("compiled paths", "dynamax paths"),
    ]
    for ours, theirs in pairs:
        if theirs in each:
            print(f"{ours}: {each[theirs] / each[ours]:.1f} times as fast as {theirs}")
    report_traffic(work["eager sweep"], eager.cycle, swept.state, each, device)


def report_traffic(eager_cycle, sweeps, state, each, device):
    source, target = torch.ones(2, 2**27, device=device)
    bandwidth = 2 * source.nbytes / side_by_side({"copy": lambda: target.copy_(source)}, device, 5)["copy"]
    with Traffic() as traffic:
        eager_cycle()
    moved = traffic.bytes / sweeps
    # The least: the steps read for the paths and for the moments; emissions and messages written and read.
    least = 2 * state.steps.nbytes + 4 * state.path.slot.numel() * STATES * 4
    print(f"a copy moves {bandwidth / 1e9:.1f} GB/s")
    print(
        f"an eager sweep: {traffic.operations / sweeps:,.0f} operations on {moved / 1e6:,.0f} MB, "
        f"{moved / each['eager sweep'] / bandwidth:.0%} of that rate"
    )
    floor = least / bandwidth
    print(
        f"the {least / 1e6:.0f} MB that a sweep must move take {floor * 1e3:.1f} ms; "
        f"a compiled sweep takes {each['compiled sweep'] / floor:.0f} times that"
    )


def first_cycle(tracks, device):
    """Seconds that the first compiled sweeps take beyond later ones."""
    _, sampler = sampler_for(tracks, device, True, priors="paper", warmup=0)
    began = time.perf_counter()
    cycle = cycle_of_sweeps(sampler, sampler.start())
    seconds(cycle, device)
    return time.perf_counter() - began - seconds(cycle, device)


def time_compiling(environment):
    for label in ("cold", "cached"):
        command = [sys.executable, *sys.argv, "--first-cycle"]
        done = subprocess.run(command, env=environment, check=True, capture_output=True, text=True)
        print(f"compiling, {label}: {float(done.stdout):.0f} s")


def time_fit(tracks, device, environment, scratch):
    """`torchstap fit` at its defaults, from the command to the report."""
    source, out = scratch / "tracks.csv", scratch / "run"
    tracks.to_frame()[["animal", "time", "x", "y"]].to_csv(source, index=False)
    options = [
        "--crs",
        "planar",
        "--max-gap",
        "48",
        "--priors",
        "paper",
        "--seed",
        "0",
        "--device",
        str(device),
    ]
    command = [sys.executable, "-m", "torchstap", "fit", source, "--out", out, *options]
    began, peak = time.perf_counter(), 0
    with psutil.Popen(command, env=environment, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.2)
    elapsed = time.perf_counter() - began
    if process.returncode:
        sys.exit("The fit failed.")
    effective = ts.load(out).diagnostics().table["ess_bulk"]
    print(f"the default fit, command to report: {elapsed:.0f} s, at most {peak / 2**30:.2f} GiB")
    print(
        f"effective draws per second of that: median {effective.median() / elapsed:.2f}, "
        f"least {effective.min() / elapsed:.2f}"
    )


def check_on_gpu():
    root = Path(__file__).parents[1]
    if subprocess.run([sys.executable, "-m", "pytest", "-q", "-k", "cuda"], cwd=root, check=False).returncode:
        sys.exit("The correctness tests failed on this GPU, so nothing was timed.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--dogs", type=Path, help="the paper's tracks; by default, simulated ones of that size"
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--first-cycle", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    tracks, device = read_dogs(arguments.dogs), choose_device(arguments.device)
    if arguments.first_cycle:
        with held_settings(device):
            print(first_cycle(tracks, device))
        return
    if device.type == "cuda":
        check_on_gpu()
    print(f"torch {torch.__version__} on {device}, {torch.get_num_threads()} threads", flush=True)
    if "sweep" in arguments.parts:
        with held_settings(device):
            torch.manual_seed(0)
            time_sweeps(tracks, device, arguments.rounds)
    with tempfile.TemporaryDirectory() as scratch:
        # The fit finds its kernels cached if the compiling was timed, and compiles them otherwise.
        environment = os.environ | {"TORCHINDUCTOR_CACHE_DIR": str(Path(scratch) / "kernels")}
        if "compile" in arguments.parts:
            time_compiling(environment)
        if "fit" in arguments.parts:
            time_fit(tracks, device, environment, Path(scratch))


if __name__ == "__main__":
    main()
