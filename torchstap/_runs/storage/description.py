"""run.json and tracks/: the plan of a run, on disk."""

import json
import platform
import zlib
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

from torchstap._base.errors import RunFolderError
from torchstap._base.files import DamageError, checksum, present, reading, replacing, sync, verify
from torchstap._base.version import __version__
from torchstap._base.wording import quoted
from torchstap._model.inputs.inputs import Inputs
from torchstap._model.observations import Scaling
from torchstap._model.priors import Priors
from torchstap._model.settings import Settings
from torchstap._models import MODELS
from torchstap._runs.machine.launch import Spread
from torchstap._runs.plan import Plan
from torchstap._runs.storage.formats import FORMAT, upgraded
from torchstap._tracks import load_tracks, save_tracks

DESCRIPTION = "run.json"
TRACKS = "tracks"
_HELD_OUT = "held-out"


def write_tracks(folder: Path, plan: Plan) -> dict[str, int]:
    """Save the tracks; return the checksum of each of their files."""
    paths = save_tracks(plan.tracks, folder / TRACKS)
    if plan.held_out is not None:
        paths += save_tracks(plan.held_out, folder / TRACKS / _HELD_OUT)
    for path in paths:
        sync(path)
    return {path.relative_to(folder / TRACKS).as_posix(): checksum(path) for path in paths}


def describe(plan: Plan, identity: str, tracks: dict[str, int]) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "torchstap": plan.version,
        "torch": metadata.version("torch"),
        "python": platform.python_version(),
        "id": identity,
        "settings": asdict(plan.settings),
        "model": {"name": plan.model.name, **plan.model.to_json()},
        "inputs": asdict(plan.inputs),
        "scaling": asdict(plan.scaling),
        **asdict(plan.spread),
        "compiled": plan.compiled,
        "provisional": plan.provisional,
        "tracks": tracks,
    }


def write_description(folder: Path, description: dict[str, Any]) -> None:
    with replacing(folder / DESCRIPTION) as file:
        file.write(json.dumps(description | {"checksum": _checksum(description)}, indent=2).encode() + b"\n")


def write_length(folder: Path, plan: Plan) -> None:
    """Note how many draws the run now aims at, if that has changed."""
    description = read_description(folder)
    settings = description["settings"]
    wanted = {"draws": plan.settings.draws, "max_draws": plan.settings.max_draws}
    if any(settings.get(name) != wanted[name] for name in wanted) or plan.provisional != description.get(
        "provisional", False
    ):
        write_description(
            folder, description | {"settings": settings | wanted, "provisional": plan.provisional}
        )


def is_run(folder: Path) -> bool:
    """Whether run.json is torchstap's, even if damaged, and not a namesake."""
    path = folder / DESCRIPTION
    with reading(folder):
        if not present(path) or not path.is_file():
            return False
        with path.open("rb") as file:
            return b'"torchstap":' in file.read(200)


def identity_in(folder: Path) -> str | None:
    """The id of the run that a folder holds now, if it holds one."""
    return str(read_description(folder)["id"]) if is_run(folder) else None


def read_description(folder: Path) -> dict[str, Any]:
    path = folder / DESCRIPTION
    with reading(folder):
        content = path.read_bytes() if present(path) and path.is_file() else None
    if content is None:
        problem = (
            f"has no {DESCRIPTION}"
            if folder.is_dir()
            else "is not a folder"
            if folder.exists()
            else "does not exist"
        )
        raise RunFolderError(
            f"{folder} {problem}, so it is not a run. Give the folder that was --out of a fit."
        )
    try:
        description = json.loads(content)
        if description["format"] > FORMAT:
            raise RunFolderError(
                f"{folder} is in run format {description['format']}, and torchstap {__version__} reads "
                f"formats up to {FORMAT}. Upgrade torchstap to open it."
            )
        intact = description.pop("checksum") == _checksum(description)
    except (ValueError, KeyError, TypeError):
        intact = False
    if not intact:
        raise DamageError(
            f"{path} has been truncated or altered. Undo the change, or restore it from a copy."
        )
    return description


def read_plan(folder: Path, description: dict[str, Any]) -> Plan:
    try:
        with reading(folder):
            for name, expected in description["tracks"].items():
                verify(folder / TRACKS / name, expected)
    except DamageError as error:
        raise DamageError(f"{error} Restore it from a copy.") from None
    options, saved = description["settings"], dict(upgraded(description)["model"])
    if isinstance(options["priors"], dict):
        options = options | {"priors": Priors(**options["priors"])}
    if (name := saved.pop("name")) not in MODELS:
        raise RunFolderError(
            f"{folder} holds a fit of the model {quoted(name)}, which torchstap {__version__} does not have. "
            "Upgrade torchstap to open it."
        )
    model, settings = MODELS[name].from_json(saved), Settings(**options)
    scaling = Scaling(tuple(description["scaling"]["centre"]), description["scaling"]["scale"])
    return Plan(
        load_tracks(folder / TRACKS),
        scaling,
        model,
        settings,
        load_tracks(folder / TRACKS / _HELD_OUT) if settings.holdout else None,
        Spread(description["processes"], int(description.get("nodes", 1)), description.get("srun", False)),
        description["compiled"],
        description["torchstap"],
        description.get("provisional", False),
        Inputs.from_json(upgraded(description)["inputs"]),
        description["format"],
    )


def _checksum(description: dict[str, Any]) -> int:
    # Of the content and not the bytes, so that a change of line ends in transit does no harm.
    return zlib.crc32(json.dumps(description, sort_keys=True).encode())
