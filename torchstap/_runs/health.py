"""Noticing a chain that has broken, before its numbers are kept."""

from collections.abc import Mapping

import numpy as np

from torchstap._base.errors import SamplingError
from torchstap._runs.machine.transfer import Pending
from torchstap._runs.plan import Plan
from torchstap._runs.storage.series import TRACES


def check_numbers(plan: Plan, batch: Pending, arrays: Mapping[str, np.ndarray]) -> None:
    """Stop at the earliest NaN in a batch, and say where it is."""
    settings, tags = plan.settings, batch.tags
    found = []
    for name, values in arrays.items():
        if values.dtype.kind != "f":
            continue
        broken = np.isnan(values)
        if name == TRACES:
            column = tags.index("log_likelihood")
            broken[..., column] |= np.isinf(values[..., column])
        if broken.any():
            row, chain, *place = map(int, np.unravel_index(broken.argmax(), broken.shape))
            sweep = (batch.sweeps if name == TRACES else batch.kept)[row]
            what = f"{_subject(plan, name, place, tags)} is {values[row, chain, *place]}"
            found.append((sweep, name == TRACES, chain, what))
    if found:
        sweep, _, chain, what = min(found)
        raise SamplingError(
            f"Chain {chain} broke at sweep {sweep:,} (seed {settings.seed}): {what}. Nothing from that sweep "
            "on has been kept. Look for wild fixes with `torchstap inspect`, and try the default priors with "
            "standardize=True."
        )


def _subject(plan: Plan, name: str, place: list[int], tags: tuple[str, ...]) -> str:
    if name == TRACES:
        return tags[place[0]]
    field = plan.fields[name]
    owner = field.owner(plan.observations)
    return (field.words or name) + (
        "" if owner is None else f" of animal {plan.tracks.animals[owner[place[0]]]!r}"
    )
