"""Fixtures that tests of several parts of the package share."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # workers that each start a thread per core slow each other badly
    os.environ.setdefault("OMP_NUM_THREADS", "1")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real tracks, which belong to others and so are not in the repository."""
    if not SHARED_DATA.is_dir():
        reason = f"the real tracks are not at {SHARED_DATA}"
        if os.environ.get("TORCHSTAP_REQUIRE_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED_DATA


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    """Each device that this machine has."""
    import torch

    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")
    return torch.device(request.param)


@dataclass(frozen=True)
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def command(capsys, monkeypatch):
    """Run the command line in this process: ``command("inspect", path)`` gives its code, out and err."""
    from torchstap._cli import main

    def run(*arguments):
        capsys.readouterr()
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as stopped:
            # Cut off from pytest's handlers, the log goes to the console as it does for a user.
            patch.setattr(logging.getLogger("torchstap"), "propagate", False)
            patch.setattr(logging.getLogger("torchstap"), "handlers", [])
            main([str(argument) for argument in arguments])
        return Outcome(stopped.value.code or 0, *capsys.readouterr())

    return run
