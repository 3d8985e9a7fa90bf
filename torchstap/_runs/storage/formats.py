"""The earlier formats of a run folder. They are read as they stand, and a resumed run keeps its format."""

from dataclasses import asdict
from typing import Any

from torchstap._model.inputs.inputs import Inputs

FORMAT = 3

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


def present_tag(tag: str) -> str:
    """The trace that goes on in the column that a run began under this tag."""
    group, _, move = tag.partition("/")
    if group in ("scatter", "share", "pull", "drift_ahead", "df"):  # format 2's, of one state
        return f"Behavior/{group}_{move}"
    return f"{group}/{_MOVES[move]}" if group in ("accepted", "proposed") and move in _MOVES else tag
