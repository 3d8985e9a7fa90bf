"""Whether to compile the sampler's kernels."""

import logging

import torch
from torch._dynamo.exc import TorchDynamoException

from torchstap._base.errors import InputError
from torchstap._runs.machine.team import Team
from torchstap._runs.plan import Plan

logger = logging.getLogger(__name__)

# Emissions (steps x states x chains x sweeps) at which faster sweeps repay a minute of compiling.
# A count and not a timing, so that one seed always gives the same draws.
BREAK_EVEN = 3e9
_LIKELY_DRAWS = 1250  # where the verdict is to choose
CompileError = TorchDynamoException


def worth_compiling(plan: Plan) -> bool:
    settings = plan.settings
    if settings.compile != "auto":
        return bool(settings.compile)
    draws = max(settings.draws, min(settings.max_draws or 0, _LIKELY_DRAWS))
    emissions = plan.model.cost(plan.observations, settings).emissions * (
        settings.warmup + draws * settings.thin
    )
    return emissions / plan.spread.processes >= BREAK_EVEN


def can_compile(device: torch.device, team: Team, insist: bool) -> bool:
    """Try a tiny kernel in every process, so that none finds out halfway through an exchange."""
    try:
        torch.compile(_trial, fullgraph=True)(torch.ones(8, device=device))
        problem = None
    except Exception as error:  # without a toolchain, torch fails in many ways and with many types
        problem = first_line(error)
    problem = next(filter(None, team.exchange(problem)), None)
    if problem and insist:
        raise InputError(
            f"compile=True (--compile yes) needs a working C++ compiler, or Triton on a GPU ({problem}). "
            'Install one, or use compile="auto".'
        )
    if problem and team.leads:
        give_notice(problem)
    return not problem


def give_notice(problem: str) -> None:
    logger.warning("Going on without compiling, which is slower (%s).", problem)


def first_line(error: Exception) -> str:
    error = getattr(error, "inner_exception", error)
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]


def _trial(values: torch.Tensor) -> torch.Tensor:
    return values.exp() + 1
