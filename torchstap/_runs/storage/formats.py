"""The earlier formats of a run folder. They are read as they stand, and a resumed run keeps its format."""

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchstap._base.errors import InputError
from torchstap._model.inputs.inputs import Inputs
from torchstap._model.priors import Priors, given_numbers
from torchstap._model.settings import Settings

FORMAT = 4

# What the moves that format 1 traced are called now.
_MOVES = {
    "visitors": "birth_death",
    "refill": "multiple_try",
    "split_states": "split_merge_states",
    "split_atoms": "split_merge_atoms",
    "regrow": "reparameterize",
    "regrow_ridge": "reparameterize_collapsed",
    "swap_mu": "label_swap",
    "slide_rho": "block_rho",
    "scan_rho_eta": "griddy_rho",
    **{f"relabel_{name}": f"reassign_{name}" for name in ("mu", "eta", "sigma", "tau", "state")},
}


def upgraded(description: dict[str, Any]) -> dict[str, Any]:
    """The content of run.json as the present format has it."""
    present = {"inputs": asdict(Inputs())} | description | {"format": FORMAT}
    if description["format"] == 1:
        model = {name: description["settings"][name] for name in ("sharing", "atoms", "max_states")}
        present["model"] = {"name": "hdp", "priors": present.pop("priors"), **model}
    return present


def require_continuable(number: int, settings: Settings, folder: Path | None) -> None:
    """Before format 4, a fixed number of states had another prior and a sampler that is gone."""
    if number >= 4 or settings.states is None:
        return
    streams = ",".join(f"{name}={family}" for name, family in (settings.streams or {}).items())
    options = {
        name: getattr(settings, name) for name in ("states", "tails", "transitions", "varying", "known")
    }
    words = ["torchstap", "fit", str(folder)]
    for name, value in (options | {"streams": streams}).items():
        words += [f"--{name}", str(value)] if value else []
    if isinstance(settings.priors, Priors):
        words += [f"--prior={name}={value}" for name, value in given_numbers(settings.priors).items()]
    words += ["--no-standardize"] * (not settings.standardize)
    command = shlex.join([*words, "--out", f"{folder}-refit"])
    raise InputError(
        f"{folder} was made by an earlier sampler, in run format {number}. Its draws can be read and "
        f"reported, but its chains cannot go on. To fit the same tracks again: {command}"
    )


def present_tag(tag: str) -> str:
    """The trace that goes on in the column that a run began under this tag."""
    group, _, move = tag.partition("/")
    if group in ("scatter", "share", "pull", "drift_ahead", "df"):  # format 2's, of one state
        return f"Behavior/{group}_{move}"
    return f"{group}/{_MOVES[move]}" if group in ("accepted", "proposed") and move in _MOVES else tag
