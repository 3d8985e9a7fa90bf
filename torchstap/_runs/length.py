"""How many draws a run aims at: as asked when it is resumed, or as the verdict asks."""

import logging
import math
from dataclasses import replace
from typing import Any

from torchstap._base.errors import InputError
from torchstap._base.wording import count
from torchstap._model.settings import AUTO_DRAWS, require_auto
from torchstap._runs.plan import Plan

logger = logging.getLogger(__name__)

_GROWTH = (1.25, 2.0)  # the least and the most, from one verdict to the next
_ROUNDED_TO = 50


def as_asked(plan: Plan, sweeps_made: int, draws: Any, max_draws: int | None) -> Plan:
    """With the options of `resume`, which may both be None."""
    if draws is None and max_draws is None:
        return plan
    made, asked = (
        plan.settings.draws_after(sweeps_made),
        replace(plan.settings, draws=draws, max_draws=max_draws),
    )
    require_auto(draws, max_draws)
    if asked.max_draws is None:
        if sweeps_made > asked.sweeps:
            raise InputError(
                f"Each chain already has {made} draws. "
                f"draws (--draws) is the number wanted in all, so it must be larger, not {draws}."
            )
        _warn_if_cut(plan, asked.draws)
        return replace(plan, settings=asked, provisional=False)
    most = max_draws or plan.settings.max_draws or AUTO_DRAWS[asked.model][1]
    if most <= made:
        raise InputError(
            f"Each chain already has {made} draws. To go on, give a max_draws (--max-draws) above that."
        )
    aim = min(plan.settings.draws, most)
    _warn_if_cut(plan, aim)
    return replace(plan, settings=replace(asked, draws=aim, max_draws=most), provisional=True)


def _warn_if_cut(plan: Plan, draws: int) -> None:
    if draws < plan.settings.draws:
        logger.warning(
            "The run was to have %s in each chain, and will now end with %s: the number given is of all its "
            "draws, not of further ones. Resume it with a larger one to go on.",
            "at least " * plan.provisional + count(plan.settings.draws, "draw"),
            f"{draws:,}",
        )


def lengthened(plan: Plan, wanted: float) -> Plan:
    """With about ``wanted`` times the draws. At 1, or at the limit, the length is settled."""
    draws, most = plan.settings.draws, plan.settings.max_draws or 0
    if wanted <= 1 or draws >= most:
        return replace(plan, provisional=False)
    aim = math.ceil(draws * min(max(wanted, _GROWTH[0]), _GROWTH[1]) / _ROUNDED_TO) * _ROUNDED_TO
    return replace(plan, settings=replace(plan.settings, draws=min(aim, most)))
