"""What can be told from the numbers while they are sampled: a broken chain, or atoms that run short."""

from collections.abc import Mapping

import numpy as np

from torchstap._base.errors import SamplingError
from torchstap._runs.plan import Plan
from torchstap._runs.record import RunRecord
from torchstap._runs.storage.series import TRACES

CROWDED = 0.75  # the share of the atoms in use beyond which their finite number shapes the posterior


def check_numbers(plan: Plan, first: int, tags: tuple[str, ...], arrays: Mapping[str, np.ndarray]) -> None:
    """Stop at the earliest NaN in a batch that begins at sweep ``first``, and say where it is."""
    settings = plan.settings
    found = []
    for name, values in arrays.items():
        if values.dtype.kind != "f":
            continue
        broken = np.isnan(values)
        if name == "log_beta":
            broken &= arrays["counts"] > 0
        elif name == TRACES:
            column = tags.index("log_likelihood")
            broken[..., column] |= np.isinf(values[..., column])
        if broken.any():
            row, chain, *place = map(int, np.unravel_index(broken.argmax(), broken.shape))
            kept_at = settings.warmup + (settings.draws_after(first) + row + 1) * settings.thin - 1
            sweep = first + row if name == TRACES else kept_at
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
    observations = plan.observations
    if name == TRACES:
        return tags[place[0]]
    if name == "missing":
        segment = np.searchsorted(
            np.cumsum(observations.segment_points), observations.missing[place[0]], "right"
        )
        return f"a missing fix of animal {plan.tracks.animals[observations.segment_animal[segment]]!r}"
    if name == "first_bearing":
        return f"a first bearing of animal {plan.tracks.animals[observations.segment_animal[place[0]]]!r}"
    if name in ("log_likelihood", "log_beta") or not plan.model.pooled:
        return f"{name} of animal {plan.tracks.animals[place[0]]!r}"
    return name


def atom_shortage(record: RunRecord) -> str | None:
    """A warning if some chain's kept sweeps use most of the atoms of some parameter."""
    atoms, warmup = record.fitted.model.atoms, record.settings.warmup
    if record.sweeps <= warmup:
        return None
    used, tag = max(
        (float(trace[:, warmup:].mean(axis=1).max()), tag)
        for tag, trace in record.traces.items()
        if tag.startswith("atoms/")
    )
    if used < CROWDED * atoms:
        return None
    return (
        f"The atoms run short: {used:.0f} of the {atoms} for {tag.removeprefix('atoms/')} are in use, "
        "so animals may be made to share values that differ. "
        f"Fit again with atoms={4 * atoms} (--atoms {4 * atoms})."
    )
