"""What the user chose for a run's behaviors, kept in its folder: their names, and how many to show."""

import json
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchstap._base.errors import RunFolderError
from torchstap._base.files import replacing, writing
from torchstap._posterior.grouping.grouper import Number
from torchstap._posterior.grouping.naming import Naming

FILE = "names.npz"


@dataclass
class Choices:
    """Groupings go by the number of behaviors that was asked for, None for the default.

    One without names is kept too once it has been written out, so that names given later go to the
    behaviors that the user saw.
    """

    shown: Number = None
    namings: dict[Number, Naming] = field(default_factory=dict)
    sources: dict[Number, str] = field(default_factory=dict)  # which draws each was grouped from

    def save(self, folder: Path) -> None:
        entries = [
            {"n": n, "names": naming.names, "column": naming.column, "source": self.sources[n]}
            for n, naming in self.namings.items()
        ]
        labels = np.array([naming.labels for naming in self.namings.values()], dtype=np.int32)
        with writing(folder), replacing(folder / FILE) as file:
            np.savez_compressed(
                file, about=json.dumps({"shown": self.shown, "groupings": entries}), labels=labels
            )

    @classmethod
    def load(cls, folder: Path | None, steps: int, states: bool = False) -> "Choices":
        """Every behavior has steps, unless the behaviors are the model's ``states``."""
        if folder is None or not (folder / FILE).exists():
            return cls()
        try:
            with (folder / FILE).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                about, labels = json.loads(str(arrays["about"])), arrays["labels"].astype(np.int64)
            choices = cls(about["shown"])
            for entry, own in zip(about["groupings"], labels, strict=True):
                used, named = set(np.unique(own).tolist()), set(range(len(entry["names"])))
                if len(own) != steps or not (used <= named if states else used == named):
                    raise ValueError("it does not fit this run's steps")
                choices.namings[entry["n"]] = Naming(own, tuple(entry["names"]), entry["column"])
                choices.sources[entry["n"]] = entry["source"]
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise RunFolderError(
                f"Cannot read {folder / FILE} ({error}). It holds only the names of the behaviors: delete it "
                "and name them again."
            ) from error
        return choices
