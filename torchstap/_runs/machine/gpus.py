"""Why a GPU that the machine has cannot be used."""

import os
import re
import shutil
import subprocess

import torch

from torchstap._base.errors import first_line

NO_FLOAT64 = 'Apple\'s GPU ("mps") has no float64, which the sampler needs for its sums.'


def hidden() -> bool:
    """Whether the user, or a scheduler, has hidden all GPUs from this process."""
    return os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1", "NoDevFiles")


def out_of_reach() -> str:
    """Where torch has no CUDA device: the cause and the remedy, unless the driver lists none either."""
    if not (tool := shutil.which("nvidia-smi")):
        return ""
    try:
        query = [tool, "--query-gpu=name,driver_version", "--format=csv,noheader"]
        answer = subprocess.run(
            query, capture_output=True, text=True, errors="replace", timeout=20, check=False
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"NVIDIA's driver does not answer ({first_line(error)}). Check it with nvidia-smi."
    said = (answer.stdout + answer.stderr).strip().partition("\n")[0]
    if not said or said.startswith("No devices"):
        return ""
    if answer.returncode:
        return f"NVIDIA's driver does not work ({said}). Check it with nvidia-smi."
    name, _, driver = said.rpartition(", ")
    but = f"The machine has a GPU ({name}), but"
    if not torch.version.cuda:
        return f"{but} torch {torch.__version__} was built without CUDA. Install a CUDA build."
    if hidden():
        return f"{but} CUDA_VISIBLE_DEVICES hides it. Unset that, or ask the scheduler for a GPU."
    try:
        torch.cuda.init()
        cause = ""
    except Exception as error:
        cause = f" ({first_line(error)})"
    return (
        f"{but} torch cannot start CUDA {torch.version.cuda} on its driver {driver}{cause}. "
        "Update the driver, or install a build of torch for an earlier CUDA."
    )


def too_old(index: int) -> str:
    """Of a device that torch sees."""
    built = [int(found[0]) for name in torch.cuda.get_arch_list() if (found := re.search(r"\d+", name))]
    major, minor = torch.cuda.get_device_capability(index)
    if torch.version.hip or 10 * major + minor >= min(built, default=0):
        return ""
    return (
        f"This build of torch has no kernels for the {torch.cuda.get_device_name(index)}, which is too old. "
        "Install a build for an earlier CUDA."
    )
