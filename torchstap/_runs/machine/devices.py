"""Choosing a device, and the global torch settings that a fit holds and then gives back."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import torch

from torchstap._base.errors import InputError
from torchstap._runs.machine import gpus

logger = logging.getLogger(__name__)


def choose_device(asked: object, local_rank: int | None = None) -> torch.device:
    """The device that is asked for. The processes of a sharded run take a GPU each."""
    name = str(asked)
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
        if name == "cpu" and not local_rank and not gpus.hidden() and (problem := gpus.out_of_reach()):
            logger.warning("%s Going on with the CPU.", problem)
    kind, colon, number = name.lower().partition(":")
    if kind == "mps":
        raise InputError(f'{gpus.NO_FLOAT64} Use device="cpu" (--device cpu).')
    if kind not in ("cpu", "cuda") or (colon and not number.isdecimal()):
        raise InputError(f'device (--device) must be "auto", "cpu", "cuda" or "cuda:N", not {name!r}.')
    if kind == "cpu":
        return torch.device("cpu")
    if not torch.cuda.is_available():
        cause = (
            "torch finds no GPU"
            if torch.version.cuda
            else f"torch {torch.__version__} was built without CUDA"
        )
        remedy = f"{problem} Or use" if (problem := gpus.out_of_reach()) else "Use"
        raise InputError(
            f'The device {name!r} is not available: {cause}. {remedy} device="cpu" (--device cpu).'
        )
    if number:
        index = int(number)
    else:  # a task that is bound to one GPU sees it as number 0, whatever its rank
        index = (
            torch.cuda.current_device()
            if local_rank is None or torch.cuda.device_count() == 1
            else local_rank
        )
    if index >= torch.cuda.device_count():
        raise InputError(
            f"There is no device cuda:{index}: this machine has {torch.cuda.device_count()}, numbered from 0."
        )
    if problem := gpus.too_old(index):
        if str(asked) != "auto":
            raise InputError(f'{problem} Or use device="cpu" (--device cpu).')
        logger.warning("%s Going on with the CPU.", problem)
        return torch.device("cpu")
    return torch.device("cuda", index)


def machine(device: torch.device) -> dict[str, str]:
    """What the draws depend on beside the plan, as far as it can be named."""
    if device.type == "cuda":
        return {"torch": str(torch.__version__), "device": torch.cuda.get_device_name(device)}
    kind = f"cpu ({torch.backends.cpu.get_cpu_capability()})"
    return {"torch": str(torch.__version__), "device": kind, "threads": str(torch.get_num_threads())}


def seed_stream(device: torch.device, seed: int, rank: int, stream: int) -> None:
    """Give a sweep a random stream of its own, so that a checkpoint need not hold a generator's state."""
    value = int(np.random.SeedSequence(seed, spawn_key=(rank, stream)).generate_state(1, np.uint64)[0])
    torch.default_generator.manual_seed(value)
    if device.type == "cuda":
        torch.cuda.default_generators[device.index].manual_seed(value)


@contextmanager
def held_settings(device: torch.device, deterministic: bool = True) -> Iterator[None]:
    """Shield a fit from the caller's torch settings and random state, and leave those as they were."""
    with ExitStack() as stack:
        cuda = [device.index] if device.type == "cuda" else []
        stack.enter_context(torch.random.fork_rng(devices=cuda, device_type="cuda"))
        stack.enter_context(torch.no_grad())
        stack.enter_context(torch.autocast(device.type, enabled=False))
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        if cuda:
            stack.enter_context(torch.cuda.device(device))
        _hold_precision(stack)
        _hold_determinism(stack, deterministic and bool(cuda))
        yield


def _hold_precision(stack: ExitStack) -> None:
    """No TF32 or bfloat16 in matrix products: they keep three digits of a message."""
    for backend in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
        stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
    with suppress(RuntimeError):  # torch declines to answer once only the settings above have been changed
        stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")


def _hold_determinism(stack: ExitStack, wanted: bool) -> None:
    """Scatter-adds in a fixed order on CUDA, where they otherwise race. The CPU's already have one."""
    from torch._inductor import config as inductor
    from torch.utils import deterministic

    stack.callback(setattr, inductor, "deterministic", inductor.deterministic)
    fills = deterministic.fill_uninitialized_memory  # type: ignore[attr-defined]
    stack.callback(setattr, deterministic, "fill_uninitialized_memory", fills)
    stack.callback(
        torch.use_deterministic_algorithms,
        torch.are_deterministic_algorithms_enabled(),
        warn_only=torch.is_deterministic_algorithms_warn_only_enabled(),
    )
    torch.use_deterministic_algorithms(wanted, warn_only=True)
    deterministic.fill_uninitialized_memory = False  # type: ignore[attr-defined]
    if wanted and "CUBLAS_WORKSPACE_CONFIG" not in os.environ:
        os.environ["CUBLAS_WORKSPACE_CONFIG"] = ":4096:8"
        stack.callback(os.environ.pop, "CUBLAS_WORKSPACE_CONFIG")
