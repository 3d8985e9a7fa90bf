"""Make the tiny run of today's format that every later version must open. Run it once for each new format:

python -m tests.runs.storage.make_kept_run
"""

import json
import shutil
from pathlib import Path

import torchstap as ts
from tests.runs import support
from torchstap._runs.storage.formats import FORMAT

KEPT = Path(__file__).parent / "kept"
NAMES = {1: "slow", 2: "fast"}


def fingerprint(run):
    """What a reader must find in the run, as plain numbers and text."""
    frame = run.tracks.to_frame()
    means = {name: run.step_draws(name).mean((1, 2)) for name in ("mu", "eta", "sigma", "tau", "rho")}
    means["locations"] = run.location_draws().mean((1, 2))
    means["places"] = run.tracks.to_input(run.location_draws()[0, 0]).mean(0)
    return {
        "means": {name: values.tolist() for name, values in means.items()},
        "grid": [list(run.tracks.animals), str(frame.time.iloc[-1]), int(frame.observed.sum())],
    }


if __name__ == "__main__":
    frame = support.frame().assign(sex="f")
    frame = frame.assign(longitude=11 + frame.pop("x") / 1e4, latitude=46 + frame.pop("y") / 1e4)
    folder = KEPT / f"format-{FORMAT}"
    run = ts.fit(ts.read_tracks(frame), out=folder, device="cpu", **support.TINY | {"draws": 4})
    run.name_behaviors(NAMES, 2)
    shutil.rmtree(folder / "tensorboard")
    (folder / ".torchstap-lock").unlink(missing_ok=True)
    folder.with_suffix(".json").write_text(json.dumps(fingerprint(run)) + "\n")
