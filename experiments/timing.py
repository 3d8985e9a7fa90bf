"""What the benchmarks share: samplers built as `fit` builds them, and clocks."""

import statistics
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import torch

import torchstap as ts
from torchstap._hdp.kernel import Sampler
from torchstap._hdp.moves import JUMP, MOVES, Move, Swept
from torchstap._model.fitted import Fitted
from torchstap._model.pack import pack_of_dogs
from torchstap._model.settings import Settings
from torchstap._runs.plan import Plan, make_plan


def read_dogs(path: Path | None) -> ts.Tracks:
    """The paper's six dogs, or without their file a simulated pack of the same size."""
    if path is None:
        return ts.read_tracks(pack_of_dogs(6, 4801), max_gap=48)
    return ts.read_tracks(path, crs="planar", max_gap=48)


def sampler_for(tracks: ts.Tracks, device: torch.device, compiled: bool, **settings) -> tuple[Plan, Sampler]:
    plan = make_plan(tracks, Settings(**settings))
    sampler = plan.model.kernel(plan.observations, plan.settings, device)
    sampler.compiled = compiled
    return plan, sampler


def without(moves: tuple[Move, ...], names: Iterable[str]) -> tuple[Move, ...]:
    names = set(names)
    if unknown := names - {move.name for move in MOVES if move.kind is JUMP}:
        raise SystemExit(f"Only jumps can be left out, not {', '.join(sorted(unknown))}.")
    return tuple(move for move in moves if move.name not in names)


def fitted_of(plan: Plan, records: list[dict[str, torch.Tensor]]) -> Fitted:
    """From what `Sampler.record` returned."""
    fields = {
        name: torch.stack([one[name] for one in records], 1).numpy().astype(field.dtype)
        for name, field in plan.fields.items()
    }
    return Fitted(plan.tracks, plan.scaling, plan.observations, plan.model, plan.model.draws(**fields))


def warmed_up(sampler: Sampler) -> Swept:
    swept = sampler.start()
    for number in range(sampler.warmup):
        swept, _ = sampler.advance(swept, number)
    return swept


def cycle_of_sweeps(sampler: Sampler, swept: Swept) -> Callable[[], None]:
    """A call that makes a cycle of sweeps after warm-up, so that every move has its turn, traces included."""

    def cycle() -> None:
        nonlocal swept
        for number in range(sampler.warmup, sampler.warmup + sampler.cycle):
            swept, _ = sampler.advance(swept, number)

    return cycle


def seconds(work: Callable[[], object], device: torch.device) -> float:
    wait = torch.cuda.synchronize if device.type == "cuda" else lambda: None
    wait()
    began = time.perf_counter()
    work()
    wait()
    return time.perf_counter() - began


def side_by_side(
    work: dict[str, Callable[[], object]], device: torch.device, rounds: int
) -> dict[str, float]:
    """Median seconds of each call. They take turns, so a change in the machine's load reaches all alike."""
    times: dict[str, list[float]] = {name: [] for name in work}
    for _ in range(rounds + 1):
        for name, call in work.items():
            times[name].append(seconds(call, device))
    return {name: statistics.median(own[1:]) for name, own in times.items()}
