"""Step the sampler on tensors, and log a quantity of your own without making the device wait for each sweep.

python experiments/examples/own_loop.py [WARMUP] [SWEEPS]
tensorboard --logdir logs/loop
"""

import sys

import torch
from torch.utils.tensorboard import SummaryWriter

import torchstap as ts

warmup, sweeps = map(int, sys.argv[1:]) if sys.argv[1:] else (60, 260)
BATCH = 50

torch.manual_seed(0)
fast = torch.arange(400) // 25 % 2 == 1
xy = (torch.randn(8, 400, 2) * torch.where(fast, 30.0, 2.0)[:, None]).cumsum(1)  # [animal, time, 2]
tracks = ts.Tracks.from_arrays(xy)

sampler = ts.Sampler(tracks, states=2, warmup=warmup)
state, draws, waiting = sampler.start(seed=0), [], []
with SummaryWriter("logs/loop") as writer:
    while state.number < sweeps:
        state, info = sampler.sweep(state)
        wide = state.at_steps("sigma")[..., 0, 0] > 10**2  # [chain, step]
        waiting.append(torch.stack([info.log_likelihood.mean(), wide.double().mean()]))
        if state.kept:
            draws.append(sampler.draw(state))
        if len(waiting) == BATCH or state.number == sweeps:
            rows = torch.stack(waiting).tolist()  # the one read from the device
            for sweep, (log_likelihood, share) in enumerate(rows, state.number - len(rows)):
                writer.add_scalar("log_likelihood", log_likelihood, sweep)
                writer.add_scalar("share_wide", share, sweep)
            waiting.clear()

found = sampler.collect(draws).behaviors()
labels = tracks.pad(found.steps["behavior"])  # [animal, time]
print(found, f"Right at {((labels[:, :-1] == 2) == fast[1:].numpy()).mean():.1%} of the steps.", sep="\n")
